"""Newtonised orthogonal matching pursuit, in direction and delay.

After Mamandipoor, Ramasamy and Madhow, "Newtonized Orthogonal Matching Pursuit: Frequency
Estimation over the Continuum", IEEE TSP 2016: detect on an oversampled grid, refine the newcomer,
refine all paths in turn, solve for the gains by least squares, and stop at the noise level. For
speed a round detects one path for each device, and the Hessian is Gauss-Newton's.

With ``near_field`` the grid is polar, as in Cui and Dai, "Channel Estimation for Extremely
Large-Scale MIMO: Far-Field or Near-Field?", IEEE Trans. Commun. 2022.
"""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, hermitian_inverse, in_batches, power
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.axes import FurtherAxis
from pymanopt_mras.signal_model.curvature import Curvature
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator

_SINGLE_STEPS = 3
_SHARE = 0.5  # a device's best peak waits for a later round if it is under this share of the best
_LARGEST_STEP = 0.3  # cells
_LATE = 0.8  # what a late peak counts for, since there are many more of them
_FOR_AN_AXIS = 4.0  # noise variances
_NOISE_FLOOR = 1e-12


@dataclass
class _Path:
    """Its (d,) point, its polarisation, and its atom's two sides, (blocks, 1, R) and (1, P)."""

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
    late: bool = True,
    motion: bool | None = None,
    near_field: bool | None = None,
) -> Solution:
    """Add paths until no peak stands out from the noise.

    Args:
        operator: The normalised measurement operator.
        received: (R, P), the normalised signal.
        noise_variance: Taken from the residual if absent.
        stop_level: The least power of a peak, in noise variances. By default the log of the number
            of cells, less one; and more with each further axis.
        max_atoms: Stop once this many paths are in.
        late: Whether the devices found are searched past the window too.
        motion: Whether paths have Doppler shifts.
        near_field: Whether they have distances.
    """
    told: dict[type[FurtherAxis], bool | None] = {Doppler: motion, Curvature: near_field}
    axes = tuple(x for x in told if told[x] and x.can_show(operator.space, operator.frequency))
    operator = operator.under(Effects(axes=axes))
    most = min(checks.integer("max_atoms", max_atoms, 1), max(operator.size // 4, 1))
    level = np.log(np.prod(operator.shape, dtype=float) + 20) - 1
    level += _FOR_AN_AXIS * len(operator.atoms.further)
    level = level if stop_level is None else checks.number("stop_level", stop_level, 0, strict=True)
    paths, noise, history = pursued(operator, received, level, most, noise_variance, late=late)
    reason = StopReason.MAX_ITERATIONS if len(paths) >= most else StopReason.NOISE_LEVEL
    solution = Solution({}, noise, history, reason)
    for device in {path.device for path in paths}:
        own = [path for path in paths if path.device == device]
        places = np.array([path.coordinates for path in own])
        gains = np.array(
            [path.gain * (np.arange(operator.space.num_labels) == path.label) for path in own]
        )
        solution.channels[device] = operator.atoms.paths(device, places, gains)
    return solution


def pursued(
    operator: Operator,
    received: np.ndarray,
    level: float,
    most: int,
    noise_variance: float | None = None,
    *,
    late: bool = True,
) -> tuple[list[_Path], float, list[float]]:
    """Up to ``most`` paths whose peaks pass ``level``; the noise; and each round's cost."""
    paths: list[_Path] = []
    residual, history = received, []
    while True:
        noise = energy(residual) / max(operator.size - 2 * len(paths), 1)
        noise = max(noise if noise_variance is None else noise_variance, _NOISE_FLOOR)
        count, known = len(paths), {path.device for path in paths if late}
        for path, least in _peaks(operator, residual, level * noise, known)[: most - count]:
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
        residual = _least_squares(operator, paths, received)
        history.append(energy(residual) / 2)
    return paths, noise, history


def _atom(operator: Operator, device: int, coordinates: np.ndarray, label: int) -> _Path:
    atoms = operator.atoms
    point = atoms.wrapped(coordinates[None])
    rows = atoms.rows(point)[:, label : label + 1]
    return _Path(device, point[0], label, rows, atoms.columns(device, point))


def _peaks(
    operator: Operator, residual: np.ndarray, least: float, known: set[int]
) -> list[tuple[_Path, float]]:
    """Each device's best grid point, strongest first, with what it must explain to be taken."""
    atoms, frequency, devices = operator.atoms, operator.frequency, np.arange(operator.shape[0])
    heights, found = np.zeros(len(devices)), np.zeros((len(devices), 2 + len(atoms.further)))
    timely, delays = frequency.num_timely, frequency.search_delays
    beliefs = np.zeros((len(atoms.further), 2))
    for values, space, seen in atoms.scans(residual / np.sqrt(least), beliefs, widely=True):
        beams = space.beams(seen.astype(np.complex64))
        groups = [(batch, timely) for batch in in_batches(devices, len(beams) * timely)]
        groups += [(np.array([n]), len(delays)) for n in sorted(known) if not any(values)]
        for batch, count in groups:
            matched = power(frequency.matches(beams, batch, count))
            if count > timely:
                matched[..., timely:] *= ~frequency.is_alias(batch[0], delays[timely:]) * _LATE
            matched = matched.reshape(len(batch), -1)
            better = matched.max(axis=1) > heights[batch]
            cells = np.divmod(matched[better].argmax(axis=1), count)
            heights[batch[better]] = matched[better].max(axis=1)
            found[batch[better], :2], found[batch[better], 2:] = np.transpose(cells), values
    peaks, bar = [], max(1.0, _SHARE * heights.max())
    for device in np.argsort(heights)[::-1][: np.count_nonzero(heights >= bar)].tolist():
        place, label = divmod(int(found[device, 0]), operator.space.num_labels)
        point = atoms.points(
            operator.space.search_grid.places[[place]], delays[int(found[device, 1])]
        )
        point[:, atoms.delay + 1 :] = found[device, 2:]
        for axis in atoms.further:
            point[:, axis.index] = axis.started(atoms.wrapped(point), 0, axis.cell)
        peaks.append((_atom(operator, device, point[0], label), bar * least))
    return peaks


def _refined(operator: Operator, path: _Path, residual: np.ndarray) -> tuple[_Path, np.ndarray]:
    """One Newton step on one path with the others held, taken if it explains more."""
    space, atoms, labels = operator.space, operator.atoms, operator.space.num_labels
    target = residual + space.synthesize(path.space, path.gain * path.frequency)
    both = path.space.repeat(labels, axis=1), path.frequency.repeat(labels, axis=0)
    left, right = atoms.derivatives(path.coordinates[None], *both)
    left = np.concatenate(
        [path.space, left[:, path.label :: labels] * atoms.cells[:, None]], axis=1
    )
    right = np.concatenate([path.frequency, right[path.label :: labels]])
    gram = space.gram((left, right), (left, right))
    matches, norm = np.vecdot(right, space.project(left, target)), max(gram[0, 0].real, 1e-30)
    path.gain = matches[0] / norm
    slope = (np.conj(path.gain) * (matches - path.gain * gram[:, 0]))[1:].real
    curvature = abs(path.gain) ** 2 * (gram - np.outer(gram[:, 0], gram[0]) / norm)[1:, 1:].real
    ridge = (1e-9 * abs(path.gain) ** 2 + 1e-200) * np.eye(len(slope))
    step = np.clip(np.linalg.solve(curvature + ridge, slope), -_LARGEST_STEP, _LARGEST_STEP)
    moved = _atom(operator, path.device, path.coordinates + step * atoms.cells, path.label)
    both = moved.space, moved.frequency
    length = max(space.gram(both, both)[0, 0].real, 1e-30)
    moved.gain = np.vdot(moved.frequency, space.project(moved.space, target)) / length
    if abs(moved.gain) ** 2 * length > abs(path.gain) ** 2 * norm:
        path = moved
    return path, target - space.synthesize(path.space, path.gain * path.frequency)


def _least_squares(operator: Operator, paths: list[_Path], received: np.ndarray) -> np.ndarray:
    """Set all gains, and return the residual."""
    space, left = operator.space, np.concatenate([path.space for path in paths], axis=1)
    right = np.concatenate([path.frequency for path in paths])
    matches = np.vecdot(right, space.project(left, received))
    gains = hermitian_inverse(space.gram((left, right), (left, right)), 1e-6)[0] @ matches
    for path, gain in zip(paths, gains, strict=True):
        path.gain = gain
    return received - space.synthesize(left, gains[:, None] * right)
