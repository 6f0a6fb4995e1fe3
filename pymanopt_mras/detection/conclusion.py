"""From a solver's normalised solution to a result in the caller's units."""

from dataclasses import replace

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.signal_model.ambiguity import ambiguities, early_neighbours
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.receiver import Receiver, centred_phases
from pymanopt_mras.signal_model.responses import Taps, on_antennas, projected
from pymanopt_mras.signal_model.system import System
from . import active_set
from .error_bars import ErrorBar
from .result import Result, with_error_bars
from .solution import Solution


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
        *(bar.whole for bar in (solution.errors or {}).values()),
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
    offsets = np.zeros(system.num_devices) if solution.offsets is None else solution.offsets
    receiver, factor, delay = _relative_to_symbol_0(system, solution.receiver)
    delay_angle = np.zeros((len(active), system.num_angles, system.num_delays), dtype=complex)
    channels = {}
    for row, device in enumerate(active.tolist()):
        delay_angle[row], channel = _described(
            operator, solution, device, scale * factor, delay, offsets[device]
        )
        if channel is not None:
            channels[device] = channel
    if (lost := operator.unmeasured) is not None:
        receiver = replace(receiver, unmeasured=lost, faults=(*receiver.faults, "unmeasured"))
    notes = [*ambiguities(operator, active), *early_neighbours(operator, active, delay_angle)]
    result = Result(
        system=system,
        method=method,
        active=active,
        scores=scores,
        delay_angle=delay_angle,
        noise_variance=float(solution.noise_variance) * scale**2,
        cost_history=np.array(solution.cost_history, dtype=float),
        stop_reason=solution.stop_reason,
        warnings=(*notes, *solution.notes),
        frequency_offsets=offsets[active] + [solution.dopplers.get(n, 0) for n in active.tolist()],
        receiver=receiver,
        descriptions=channels,
    )
    if solution.errors is None:
        return result
    # A device that passed with no term is at most about as strong as one gain's noise.
    unseen = solution.noise_variance * scores / operator.gains**2
    bars = {
        n: solution.errors.get(n) or ErrorBar(unseen[n], unseen[n], operator.frequency.span(n))
        for n in active.tolist()
    }
    return with_error_bars(result, {n: x.scaled(abs(scale * factor) ** 2) for n, x in bars.items()})


def _relative_to_symbol_0(system: System, found: Receiver) -> tuple[Receiver, complex, float]:
    """The receiver with its response divided by that at symbol 0; and that factor and delay."""
    if found.symbol_gains is None or found.symbol_delays is None:
        return found, 1.0, 0.0
    gain, delay = found.symbol_gains[0], float(found.symbol_delays[0])
    gains, delays = found.symbol_gains / gain, found.symbol_delays - delay
    turn = np.exp(1j * delay * centred_phases(system, np.zeros(1))[0])
    return replace(found, symbol_gains=gains, symbol_delays=delays), gain * turn, delay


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
    operator: Operator,
    solution: Solution,
    device: int,
    factor: complex,
    delay: float = 0.0,
    offset: float = 0.0,
) -> tuple[np.ndarray, Paths | Taps | None]:
    """A device's (M1, D) matrix, and its paths or taps if the matrix is only their projection.

    Both are multiplied by a factor and delayed, and paths or taps get the frequency offset.
    """
    system, channel = operator.given, solution.channels.get(device)
    if channel is None:
        matrix = solution.matrices.get(device, np.zeros(operator.shape[1:]))
        matrix = operator.physical(device, matrix)
        if _has_plain_delays(operator) and not delay:
            return factor * matrix, None
        taps, gains = on_antennas(system, matrix).T, solution.receiver.antenna_gains
        channel = Taps(taps if gains is None else taps * gains, operator.delay_grid)
    channel = channel.moved(factor, delay + system.first_delay, offset)
    return projected(system, channel), channel
