"""From a solver's normalised solution to a result in the caller's units."""

import numpy as np

from ..arrays import energy
from ..result import Result, growth_terms
from ..signal_model.ambiguity import ambiguities, early_neighbours
from ..signal_model.front_end import centred_phases
from ..signal_model.operator import Operator
from ..signal_model.paths import Paths
from ..signal_model.responses import Taps, grid_projection, on_antennas, response
from ..signal_model.system import System
from ..solution import Solution
from . import active_set


def conclude(
    operator: Operator,
    received: np.ndarray,
    scale: float,
    solution: Solution,
    method: str,
    false_alarm_rate: float = active_set.DEFAULT_FALSE_ALARM_RATE,
    threshold: float | None = None,
) -> Result:
    """Detect the active devices, and undo the division of the (R, P) signal by ``scale``."""
    system, operator = operator.given, solution.operator or operator
    numbers: list = [
        solution.noise_variance,
        *solution.matrices.values(),
        *(solution.errors or {}).values(),
    ]
    numbers += [channel.gain for channel in solution.channels.values()]
    if not all(np.isfinite(number).all() for number in numbers):
        raise FloatingPointError(f"{method} diverged: its estimate is not finite")
    if threshold is None:
        scores, active = _detect(operator, received, solution, false_alarm_rate)
    else:
        scores = np.zeros(system.num_devices)
        for device in (*solution.matrices, *solution.channels):
            matrix = _described(operator, solution, device, operator.gains.min())[0]
            scores[device] = energy(matrix)
        active, largest = active_set.detect_by_threshold(scores, threshold), scores.max() or 1.0
        scores = _with_screened(solution, scores) / largest
    hardware, offsets = dict(solution.hardware), np.zeros(system.num_devices)
    offsets = offsets if solution.offsets is None else solution.offsets
    factor, delay = _relative_to_symbol_0(system, hardware)
    delay_angle = np.zeros((len(active), system.num_angles, system.num_delays), dtype=complex)
    channels = {}
    for row, device in enumerate(active.tolist()):
        delay_angle[row], channel = _described(operator, solution, device, scale * factor, delay)
        if channel is not None:
            channels[device] = channel._moved(doppler=offsets[device])
    errors = growth = None
    if solution.errors is not None:
        # A device that passed with no term is at most about as strong as one gain's noise.
        unseen = solution.noise_variance * scores / operator.gains**2
        errors = np.array([solution.errors.get(n, unseen[n]) for n in active.tolist()])
        errors *= abs(scale * factor) ** 2
        if solution.growth and len(active):
            growth = np.array([solution.growth.get(n, (0, 0)) for n in active.tolist()])
            errors *= 1 + growth @ growth_terms(system, 0)[1:]
    if operator.unmeasured is not None:
        hardware["unmeasured"] = operator.unmeasured
        hardware["faults"] = tuple(dict.fromkeys([*hardware.get("faults", ()), "unmeasured"]))
    notes = [*ambiguities(operator, active), *early_neighbours(operator, active, delay_angle)]
    return Result(
        system=system,
        method=method,
        active=active,
        scores=scores,
        delay_angle=delay_angle,
        noise_variance=float(solution.noise_variance) * scale**2,
        cost_history=np.array(solution.cost_history, dtype=float),
        stop_reason=solution.stop_reason,
        warnings=(*notes, *solution.notes),
        error_variance=errors,
        frequency_offsets=offsets[active] + [solution.dopplers.get(n, 0) for n in active.tolist()],
        **hardware,
        _channels=channels,
        _error_growth=growth,
    )


def _relative_to_symbol_0(system: System, hardware: dict) -> tuple[complex, float]:
    """Divide the receiver's response by that at symbol 0, and return that factor and delay."""
    if "symbol_gains" not in hardware:
        return 1.0, 0.0
    gain, delay = hardware["symbol_gains"][0], float(hardware["symbol_delays"][0])
    hardware["symbol_gains"] = hardware["symbol_gains"] / gain
    hardware["symbol_delays"] = hardware["symbol_delays"] - delay
    return gain * np.exp(1j * delay * centred_phases(system, np.zeros(1))[0]), delay


def _detect(
    operator: Operator, received: np.ndarray, solution: Solution, false_alarm_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    if solution.significance is not None:
        scores = solution.significance
        return scores, active_set.detect_by_significance(scores, false_alarm_rate)
    energies = np.zeros(operator.shape[0])
    for device in (*solution.matrices, *solution.channels):
        # Under short pilots, a fit of noise is loud as received, yet small as a matrix. A matrix
        # is a fair measure only where its delays are orthogonal.
        plain = device in solution.matrices and _has_plain_delays(operator)
        own = solution.matrices[device] if plain else solution.signal(operator, device)
        energies[device] = energy(own)
    active = active_set.detect_by_cancellation(
        operator,
        received,
        lambda n: solution.signal(operator, n),
        energies,
        false_alarm_rate,
        solution.least_share,
    )
    return _with_screened(solution, energies) / operator.size, active


def _with_screened(solution: Solution, energies: np.ndarray) -> np.ndarray:
    """Devices that were left out rank below the rest, in the order of their own tests."""
    if solution.screened is None or not (absent := energies == 0).any():
        return energies
    matches = solution.screened * solution.noise_variance
    least = energies.min(initial=np.inf, where=~absent)
    return np.where(
        absent, matches * min(1, least / (2 * matches[absent].max() + 1e-300)), energies
    )


def _has_plain_delays(operator: Operator) -> bool:
    return np.array_equal(operator.delay_grid, np.arange(operator.system.num_delays))


def _described(
    operator: Operator, solution: Solution, device: int, factor: complex, delay: float = 0.0
) -> tuple[np.ndarray, Paths | Taps | None]:
    """A device's (M1, D) matrix, and its paths or taps if the matrix is only their projection.

    Both are multiplied by a factor, and delayed.
    """
    system, channel = operator.given, solution.channels.get(device)
    if channel is None:
        matrix = solution.matrices.get(device, np.zeros(operator.shape[1:]))
        matrix = operator.physical(device, matrix)
        if _has_plain_delays(operator) and not delay:
            return factor * matrix, None
        if (gains := solution.hardware.get("antenna_gains")) is None:
            gains = 1.0
        channel = Taps(on_antennas(system, matrix).T * gains, operator.delay_grid)
    channel = channel._moved(factor, delay + system.first_delay)
    return grid_projection(system, response(system, channel)), channel
