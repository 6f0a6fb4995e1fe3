"""Curved wavefronts.

Several plane waves side by side take up a spherical one, so little of it is left in the residual.
Each strong bunch of rays is therefore fitted by one spherical wave. Scattering bends a bunch either
way, and leaves much over; a near source bends it one way, and leaves nothing.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pymanopt_mras._helpers.arrays import energy, phasors, power
from pymanopt_mras.signal_model.axes import Atoms
from pymanopt_mras.signal_model.curvature import Curvature
from ...fit import Fit
from ...waves.placing import distances
from ..candidates import nats_absorbed
from ..consensus import despread
from .coordinate import Coordinate

_FEWEST = 16  # antennas of one polarisation
_BUNCHES = 8
_WIDTH = 6.0  # cells of direction round a bunch's strongest ray
_CHIRPS = np.arange(-10, 11) * 0.4  # cells of curvature
_LARGE = np.arange(3, 32) / 2  # the same, beyond what a bunch holds
_SHARPER = 2.5
_LEAST_RAY = 100.0  # noise variances
_SELDOM = 1.0  # times the root of their number, which the bunches' signed shares seldom pass
_ODDS = 3.0  # nats against it, which are few since a needless axis does little harm
_HOPELESS = 0.3  # their mean, under which the rest are not looked at
_PLAIN = 0.97  # a share that needs no second bunch


class NearField(Coordinate):
    """The candidate that gives every atom a curvature."""

    axis, cost, needs_rays = Curvature, _ODDS, True

    def gain(self, fit: Fit) -> float:
        """The nats gained if each bunch of plane waves is replaced by one spherical wave."""
        space = fit.operator.space
        if len(space.system.antennas) < _FEWEST * space.num_labels:
            return 0.0
        axis = Curvature(space, fit.operator.frequency, 0)
        if not fit.explains and _is_large(fit, axis):
            return nats_absorbed(fit, 3 * energy(fit.residual))
        bends: list[tuple[float, float]] = []
        for bunch in islice(_bunches(fit), _BUNCHES):
            bends.append(_bend(fit, axis, *bunch))
            if sum(share for share, _ in bends) < _HOPELESS * (len(bends) - 1.5):
                return 0.0
        shares, gained = np.reshape(bends, (-1, 2)).T
        if shares.sum() < min(_SELDOM * len(shares) ** 0.5, _PLAIN * len(shares)):
            return 0.0
        return nats_absorbed(fit, gained[shares > 0].sum())


def _is_large(fit: Fit, axis: Curvature) -> bool:
    """Whether undoing a large curvature, and not its opposite, raises the devices' peaks."""
    space, antennas = fit.operator.space, fit.operator.system.antennas
    if space.mixing is not None or space.squint or not fit.derived(despread):
        return False
    chirps = phasors(np.outer(axis.rates[antennas], _LARGE * axis.cell), np.complex64)
    rises = []
    for own in fit.derived(despread)[:3]:
        tap = own.sum(axis=1, keepdims=True)
        undone, opposite = (power(space.beams(tap * x)).max() for x in (chirps.conj(), chirps))
        rises.append(undone / (max(opposite, power(space.beams(tap)).max()) + 1e-30))
    return bool(np.median(rises) > _SHARPER)


def _bunches(fit: Fit) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Devices, points and gains of rays that lie together, with the strongest ray first."""
    atoms, found = fit.operator.atoms, fit.rays()
    if not found:
        return
    devices = np.concatenate([np.full(len(points), n) for n, (points, _) in found.items()])
    points, gains = (np.concatenate(part) for part in zip(*found.values(), strict=True))
    powers = power(gains).sum(axis=1)
    while powers[first := powers.argmax()] > _LEAST_RAY * fit.noise:
        (across,), (along,) = distances(atoms, points[[first]], points)
        near = (across < _WIDTH) & (along < 1 / 3) & (devices == devices[first])
        rows = np.flatnonzero(near & (powers > 0))
        rows = rows[np.argsort(-powers[rows], kind="stable")]
        powers[rows] = 0
        yield int(devices[first]), points[rows], gains[rows]


def _bend(
    fit: Fit, axis: Curvature, device: int, points: np.ndarray, gains: np.ndarray
) -> tuple[float, float]:
    """The share that curvature explains, with its sign; and the energy."""
    atoms: Atoms = fit.operator.atoms
    space, label = atoms.space, power(gains[0]).argmax()
    own = np.flatnonzero(space.labels == label)
    linear, shape = space.aperture.phases, axis.slopes(points[:1])[0] * axis.cell
    linear = linear - linear[own].mean(axis=0)
    shape = shape - shape[own].mean()
    # The bunch on the antennas, over its strongest ray; with what the residual holds of a bend.
    phases, waves = atoms.phases(points), atoms.columns(device, points)
    seen = (gains[:, label] * (waves @ waves[0].conj())) @ phasors(phases - phases[0])
    bent = space.waves(phases[:1], slopes=shape[None])[:, label : label + 1]
    left = fit.residual * atoms.frequency.rotation(-fit.offsets[device])
    step = np.vdot(waves[0], space.project(bent, left)[0]) / (energy(bent) / len(bent) + 1e-30)
    seen, linear, shape = (seen + 1j * step * shape)[own], linear[own], shape[own]
    size = linear.shape[1]
    line = np.arange(-8, 9) / 2 if size == 1 else np.arange(-2, 3) / 1.5
    moves = np.stack(np.meshgrid(*[line] * size), axis=-1).reshape(-1, size)
    chirps = _CHIRPS if len(points) > 1 else np.zeros(1)
    heights = np.abs(
        (phasors(-np.outer(chirps, shape), np.complex64) * seen.astype(np.complex64))
        @ phasors(-linear @ moves.T, np.complex64)
    )
    chirp, move = np.unravel_index(heights.argmax(), heights.shape)
    plane = _climb(seen, linear, moves[heights[len(chirps) // 2].argmax()])[0]
    start = np.append(moves[move], chirps[chirp])
    curved, best = _climb(seen, np.column_stack([linear, shape]), start)
    gained = max(curved - plane, 0)
    return np.sign(best[-1]) * gained / (power(seen).mean() - plane + 2 * fit.noise), gained


def _climb(seen: np.ndarray, rates: np.ndarray, point: np.ndarray) -> tuple[float, np.ndarray]:
    """The power of the wave ``exp(1j rates @ point)`` in a vector, after Gauss-Newton steps."""
    inverse = np.linalg.pinv(rates.T @ rates) @ rates.T
    for _ in range(3):
        turned = seen * phasors(-rates @ point)
        point = point + np.clip(inverse @ (turned / (turned.mean() + 1e-30)).imag, -0.3, 0.3)
    return abs(np.mean(seen * phasors(-rates @ point))) ** 2, point
