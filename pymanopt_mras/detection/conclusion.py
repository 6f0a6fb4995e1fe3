"""From a solver's normalised solution to a result in the caller's units."""

import numpy as np

from ..arrays import energy
from ..result import Result
from ..signal_model.ambiguity import ambiguities
from ..signal_model.operator import Operator
from ..signal_model.paths import Paths
from ..signal_model.responses import Taps, on_angles, on_antennas, window_taps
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
    system, operator = operator.system, solution.operator or operator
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
    delay_angle = np.zeros((len(active), system.num_angles, system.num_delays), dtype=complex)
    channels = {}
    for row, device in enumerate(active.tolist()):
        delay_angle[row], channel = _described(operator, solution, device, scale)
        if channel is not None:
            channels[device] = channel
    errors = None
    if solution.errors is not None:
        # A device that passed with no term is at most about as strong as one gain's noise.
        unseen = solution.noise_variance * scores / operator.gains**2
        errors = np.array([solution.errors.get(n, unseen[n]) for n in active.tolist()]) * scale**2
    return Result(
        system=system,
        method=method,
        active=active,
        scores=scores,
        delay_angle=delay_angle,
        noise_variance=float(solution.noise_variance) * scale**2,
        cost_history=np.array(solution.cost_history, dtype=float),
        stop_reason=solution.stop_reason,
        warnings=(*ambiguities(operator, active), *solution.notes),
        error_variance=errors,
        frequency_offsets=np.zeros(len(active))
        if solution.offsets is None
        else solution.offsets[active],
        **solution.hardware,
        _channels=channels,
    )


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
    operator: Operator, solution: Solution, device: int, scale: float
) -> tuple[np.ndarray, Paths | Taps | None]:
    """A device's (M1, D) matrix, and its paths or taps if the matrix is only their projection."""
    system, channel = operator.system, solution.channels.get(device)
    if channel is None:
        matrix = solution.matrices.get(device, np.zeros(operator.shape[1:]))
        matrix = operator.physical(device, matrix)
        if _has_plain_delays(operator):
            return scale * matrix, None
        channel = Taps(on_antennas(system, matrix).T, operator.delay_grid)
    channel = channel._scaled(scale)
    return on_angles(system, window_taps(system, channel)), channel
