"""Newtonised orthogonal matching pursuit, in direction and delay.

After Mamandipoor, Ramasamy and Madhow, "Newtonized Orthogonal Matching Pursuit: Frequency
Estimation over the Continuum", IEEE TSP 2016: detect on an oversampled grid, refine the newcomer,
refine all paths in turn, solve for the gains by least squares, and stop at the noise level. For
speed a round detects one path for each device, and the Hessian is Gauss-Newton's.
"""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..arrays import energy, hermitian_inverse, in_batches, power, product_gram
from ..signal_model.operator import Operator
from ..solution import Solution, StopReason

_SINGLE_STEPS = 3
_SHARE = 0.5  # a device's best peak waits for a later round if it is under this share of the best
_LARGEST_STEP = 0.3  # cells
_NOISE_FLOOR = 1e-12


@dataclass
class _Path:
    """Its place and then its delay, its polarisation, and its atom's two sides."""

    device: int
    coordinates: np.ndarray
    label: int
    space: np.ndarray
    frequency: np.ndarray
    gain: complex = 0j


def nomp(
    operator: Operator,
    received: np.ndarray,
    *,
    noise_variance: float | None = None,
    stop_level: float | None = None,
    max_atoms: int = 1500,
) -> Solution:
    """Add paths until no peak stands out from the noise.

    Args:
        operator: The normalised measurement operator.
        received: (R, P), the normalised signal.
        noise_variance: Taken from the residual if absent.
        stop_level: The least power of a peak, in noise variances. By default the log of the number
            of cells, less one.
        max_atoms: Stop once this many paths are in.
    """
    space = operator.space
    most = min(checks.integer("max_atoms", max_atoms, 1), max(operator.size // 4, 1))
    level = np.log(np.prod(operator.shape, dtype=float) + 20) - 1
    level = level if stop_level is None else checks.number("stop_level", stop_level, 0, strict=True)
    paths: list[_Path] = []
    residual, history = received, []
    while True:
        noise = energy(residual) / max(operator.size - 2 * len(paths), 1)
        noise = max(noise if noise_variance is None else noise_variance, _NOISE_FLOOR)
        count = len(paths)
        for path, least in _peaks(operator, residual, level * noise)[: most - count]:
            tried, left = path, residual
            for _ in range(_SINGLE_STEPS):
                tried, left = _refined(operator, tried, left)
            if energy(residual) - energy(left) > least:
                paths.append(tried)
                residual = left
        if len(paths) == count:
            break
        for number, path in enumerate(paths):
            paths[number], residual = _refined(operator, path, residual)
        residual = _least_squares(paths, received)
        history.append(energy(residual) / 2)
    reason = StopReason.MAX_ITERATIONS if len(paths) >= most else StopReason.NOISE_LEVEL
    solution = Solution({}, noise, history, reason)
    for device in {path.device for path in paths}:
        own = [path for path in paths if path.device == device]
        places = np.array([path.coordinates for path in own])
        gains = np.array([path.gain * (np.arange(space.num_labels) == path.label) for path in own])
        solution.channels[device] = operator.atoms.paths(device, places, gains)
    return solution


def _atom(operator: Operator, device: int, coordinates: np.ndarray, label: int) -> _Path:
    coordinates = np.append(operator.space.aperture.wrapped(coordinates[:-1]), coordinates[-1])
    space = operator.space.atoms(coordinates[None, :-1])[0, label]
    return _Path(
        device, coordinates, label, space, operator.frequency.atoms(device, coordinates[-1:])[0]
    )


def _peaks(operator: Operator, residual: np.ndarray, least: float) -> list[tuple[_Path, float]]:
    """Each device's best grid point, strongest first, with what it must explain to be taken."""
    space, frequency = operator.space, operator.frequency
    beams = (space.beams(residual) / np.sqrt(least)).astype(np.complex64)
    count, cells, heights = frequency.num_timely, [], []
    for batch in in_batches(np.arange(operator.shape[0]), len(beams) * count):
        matched = power(frequency.matches(beams, batch, count)).reshape(len(batch), -1)
        cells += matched.argmax(axis=1).tolist()
        heights += matched.max(axis=1).tolist()
    peaks, bar = [], max(1.0, _SHARE * max(heights))
    for device in np.argsort(heights)[::-1][: np.count_nonzero(np.array(heights) >= bar)].tolist():
        place, label, delay = np.unravel_index(
            cells[device], (len(beams) // space.num_labels, space.num_labels, count)
        )
        coordinates = np.append(space.search_grid.places[place], frequency.search_delays[delay])
        peaks.append((_atom(operator, device, coordinates, int(label)), bar * least))
    return peaks


def _refined(operator: Operator, path: _Path, residual: np.ndarray) -> tuple[_Path, np.ndarray]:
    """One Newton step on one path with the others held, taken if it explains more."""
    target = residual + np.outer(path.gain * path.space, path.frequency)
    turns = [
        operator.space.waves(
            operator.atoms.phases(path.coordinates[None]), slopes=axis.rates[None]
        )[0, path.label]
        for axis in operator.atoms.axes[:-1]
    ]
    left = np.array([path.space, *turns, path.space])
    right = np.array(
        [path.frequency] * (len(turns) + 1) + [path.frequency * operator.frequency.slope]
    )
    gram = product_gram(left, right)
    matches, norm = np.vecdot(right, left.conj() @ target), max(gram[0, 0].real, 1e-30)
    path.gain = matches[0] / norm
    slope = (np.conj(path.gain) * (matches - path.gain * gram[:, 0]))[1:].real
    curvature = abs(path.gain) ** 2 * (gram - np.outer(gram[:, 0], gram[0]) / norm)[1:, 1:].real
    step = np.linalg.solve(
        curvature + (1e-9 * abs(path.gain) ** 2 + 1e-200) * np.eye(len(slope)), slope
    )
    moved = _atom(
        operator,
        path.device,
        path.coordinates + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP),
        path.label,
    )
    length = max(energy(moved.space), 1e-30)
    moved.gain = np.vdot(moved.frequency, moved.space.conj() @ target) / length
    if abs(moved.gain) ** 2 * length > abs(path.gain) ** 2 * norm:
        path = moved
    return path, target - np.outer(path.gain * path.space, path.frequency)


def _least_squares(paths: list[_Path], received: np.ndarray) -> np.ndarray:
    """Set all gains, and return the residual."""
    left, right = np.array([p.space for p in paths]), np.array([p.frequency for p in paths])
    gram = product_gram(left, right)
    gains = hermitian_inverse(gram, 1e-6)[0] @ np.vecdot(right, left.conj() @ received)
    for path, gain in zip(paths, gains, strict=True):
        path.gain = gain
    return received - (left.T * gains) @ right
