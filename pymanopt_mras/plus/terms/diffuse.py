"""Diffuse power: paths too many and too faint to be placed one by one.

Scatterers arrive in clusters that share a delay and spread over a few degrees. So the prior is a
few *taps*, each with a smooth power over a grid of directions: ``g = K w``, where the columns of
``K`` are Gaussian bells. The weights ``w`` climb the evidence by MacKay's fixed point. Rays that
stand far above their surroundings stay beside it as single atoms.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from ...arrays import power
from ...signal_model.doppler import Doppler
from ..cavity import Cavity
from ..leverage import Leverage
from ..place_prior import bell
from .modes import MapFit
from .pooling import pooled
from .term import Waves

if TYPE_CHECKING:
    from .rays import Rays

_SPREAD = 0.055  # a bell's rms width, in direction cosine
_NARROWEST = 0.25  # cells
_SPECULAR = 300.0  # a ray with this many times its surroundings' power is not diffuse
_LEAST_RAYS = 16  # that are not specular, for diffuse power to be worth a try
_SAME_TAP = 0.22  # cells of delay
_SPARSITY = 1.3  # a weight must explain this many times what noise would, or it fades
_MOST_PLACES = 2500
_REACH = 4.0  # widths of a bell, from a ray, within which the grid is kept
_FOR_A_MODE = 0.5  # nats that learning the map from the same data gains for each of its modes


@dataclass(frozen=True)
class _Map:
    """The prior: (n, d) places, (taps, d) delays, (n, taps) weights, the bells, and the rays.

    ``spread`` is that of the Doppler shifts round each tap's own.
    """

    places: np.ndarray
    taps: np.ndarray
    weights: np.ndarray
    bells: np.ndarray
    rays: np.ndarray
    ray_variances: np.ndarray
    ray_costs: np.ndarray
    spread: float


@dataclass(frozen=True, eq=False)
class Diffuse(Waves):
    """A map of power. Its atoms lie on a grid, and describe the scattering as a whole."""

    _map: _Map
    _fit: MapFit

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean on the map's atoms."""
        return self._fit.waves()

    def refitted(self, cavity: Cavity) -> "Diffuse | None":
        """The posterior under the last map, and one step on the map."""
        return _step(cavity, self._map)

    def error(self, cavity: Cavity, span: range) -> float:
        """The posterior's."""
        return self._fit.error(span) / cavity.operator.gains[cavity.device] ** 2


def diffuse_from(cavity: Cavity, rays: "Rays", *, forced: bool = False) -> Diffuse | None:
    """Blur a device's faint rays over direction. If it has few: None, or all rays if ``forced``."""
    if len(rays.points) < _LEAST_RAYS and not forced:
        return None
    space, cell, atoms = (
        cavity.operator.space,
        cavity.operator.frequency.cell,
        cavity.operator.atoms,
    )
    (places, delays), variances = atoms.split(rays.points), rays.variances.mean(axis=1)
    widths = np.clip(_SPREAD * space.aperture.extents, _NARROWEST, 2.0)
    noise = variances / (rays.margins * rays.thresholds)
    near = bell(space.aperture.wrapped(places[:, None] - places), np.maximum(2 * widths, 0.7))
    near *= bell(np.subtract.outer(delays, delays)[..., None], 0.7 * cell)
    np.fill_diagonal(near, 0.3)  # a ray counts for itself as faint noise
    logs = near @ np.log(variances) + 0.3 * np.log(0.3 * noise / variances)
    around = np.exp(logs / near.sum(axis=1))
    specular = variances > _SPECULAR * around
    if np.count_nonzero(~specular) < _LEAST_RAYS:
        if not forced:
            return None
        specular[:] = False
    powers = np.where(specular, around, variances)
    taps, members = _taps(
        delays, powers, cell * np.maximum(_SAME_TAP, np.sqrt(0.6 * noise / variances))
    )
    grid = space.aperture.visible(space.aperture.grid(np.minimum(1.25 * widths, 0.8)).places)
    close = bell(space.aperture.wrapped(grid[:, None] - places), widths) > np.exp(-(_REACH**2) / 2)
    if not 0 < len(grid := grid[close.any(axis=1)]) <= _MOST_PLACES:
        return None

    def bells(centres: np.ndarray, share: float) -> np.ndarray:
        heights = bell(space.aperture.wrapped(grid[:, None] - centres), share * widths)
        return (heights / heights.sum(axis=0)).astype(float)

    weights = (bells(places, 0.6) * powers) @ (members[:, None] == np.arange(len(taps)))
    costs = (rays.thresholds + np.log(rays.margins))[specular]
    smooth = atoms.points(grid, 0), atoms.points(0, taps), weights, bells(grid, 1.0)
    beliefs, spread = pooled(cavity, rays.points, rays.variances).beliefs, 0.0
    for axis, belief in zip(atoms.further, beliefs, strict=True):
        smooth[0 if axis.on_rows else 1][:, axis.index] = belief[0]
        spread = spread if axis.on_rows else belief[1]
    singles = rays.points[specular], rays.variances[specular], costs
    return _step(cavity, _Map(*smooth, *singles, spread))


def _taps(
    delays: np.ndarray, powers: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group rays, strongest first, with the nearest tap in reach: the taps, and each ray's."""
    taps, totals, members = (
        np.full(len(delays), np.inf),
        np.zeros(len(delays)),
        np.zeros(len(delays), int),
    )
    for ray in np.argsort(-powers, kind="stable"):
        tap = np.abs(taps - delays[ray]).argmin()
        if abs(taps[tap] - delays[ray]) > reach[ray]:
            tap = np.count_nonzero(totals)
            taps[tap] = delays[ray]
        totals[tap] += powers[ray]
        taps[tap] += (delays[ray] - taps[tap]) * powers[ray] / totals[tap]
        members[ray] = tap
    return taps[totals > 0], members


def _step(cavity: Cavity, prior: _Map) -> Diffuse | None:
    """The posterior under a map, and one step on the map. A ray is a tap with a single place."""
    operator, labels = cavity.operator, cavity.operator.space.num_labels
    axis, count = operator.atoms.find(Doppler), len(prior.taps)
    time = axis.modes(prior.spread) if axis else None
    by_mode = time.powers if time else np.ones(1)
    owners = np.append(np.arange(count).repeat(len(by_mode)), count + np.arange(len(prior.rays)))
    orders = np.append(np.tile(np.arange(len(by_mode)), count), np.full(len(prior.rays), -1))
    places, delays = (np.concatenate([part, prior.rays]) for part in (prior.places, prior.taps))
    powers = np.kron(np.repeat(prior.bells @ prior.weights, labels, axis=0), by_mode)
    variances = block_diag(powers, *prior.ray_variances[:, :, None])
    fit = MapFit(cavity, places, delays[owners], variances, prior.bells.max() / 2, time, orders)
    if not len(fit.numbers):
        return None
    (atoms, taps), shares, slips = powers.shape, fit.shares(), fit.slips(owners)
    found, expected = (
        (prior.bells.T @ x[:atoms, :taps].reshape(-1, labels, taps).sum(axis=1)).reshape(
            -1, count, len(by_mode)
        )
        for x in (power(fit.matches()), shares / (variances + 1e-100))
    )
    # The later modes' power goes with the square of the spread.
    later = [np.vdot(prior.weights, x[..., 1:] @ by_mode[1:]) + 1 for x in (found, expected)]
    moments = power(fit.gains()) + variances * np.maximum(1 - shares, 0)
    learnt = replace(
        prior,
        taps=prior.taps + slips[:count],
        weights=prior.weights * (found @ by_mode) / (_SPARSITY * expected @ by_mode + 1e-100),
        rays=prior.rays + slips[count:],
        ray_variances=moments[atoms:].sum(axis=1).reshape(-1, labels),
        spread=min(prior.spread * np.sqrt(later[0] / later[1]), axis.period / 3 if axis else 0),
    )
    coordinates = (fit.numbers >= taps) * places.shape[1]  # each is half a complex unknown
    counts = fit.posterior.shares * (1 + coordinates / 2 / labels)
    return Diffuse(
        fit.signal,
        Leverage.along(operator, operator.space.normalised(fit.modes, least=0)[0], counts),
        fit.posterior.cost + _FOR_A_MODE * len(fit.numbers) + float(prior.ray_costs.sum()),
        learnt,
        fit,
    )
