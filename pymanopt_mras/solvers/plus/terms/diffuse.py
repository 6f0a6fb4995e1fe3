"""Diffuse power: paths too many and too faint to be placed one by one.

Scatterers arrive in clusters that share a delay and spread over a few degrees. So the prior is a
few *taps*, each with a smooth power over a grid of directions: ``g = K w``, where the columns of
``K`` are Gaussian bells. The weights ``w`` climb the evidence by MacKay's fixed point. Rays that
stand far above their surroundings stay beside it as single atoms.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....arrays import power
from ....signal_model.paths import Paths
from ....signal_model.waves import Waves
from ..cavity import Cavity, leverage_of
from ..place_prior import bell
from .rays import Rays

_SPREAD = 0.04  # a bell's rms width, in direction cosine
_SPECULAR = 10.0  # a ray with this many times its surroundings' power is not diffuse
_LEAST_RAYS = 8  # that are not specular, for diffuse power to be worth a try
_SAME_TAP = 0.22  # cells of delay
_SPARSITY = 1.3  # a weight must explain this many times what noise would, or it fades
_FAINTEST = 0.1  # of the noise; atoms with less variance are left out
_MOST_ATOMS = 1200
_FOR_A_BELL = 4.0  # nats that naming one bell's weight costs


@dataclass(frozen=True)
class _Map:
    """The prior: (n, q) places, (taps,) delays, (n, taps) weights, the bells, and the rays."""

    places: np.ndarray
    taps: np.ndarray
    weights: np.ndarray
    bells: np.ndarray
    rays: Waves
    ray_variances: np.ndarray
    ray_costs: np.ndarray


@dataclass(frozen=True)
class Diffuse:
    """A :class:`Term`."""

    _map: _Map
    waves: Waves
    signal: np.ndarray
    leverage: np.ndarray
    cost: float
    _error: float

    def refitted(self, cavity: Cavity) -> "Diffuse | None":
        """The posterior under the last map, and one step on the map."""
        return _step(cavity, self._map)

    def channel(self, cavity: Cavity) -> Paths:
        """The grid's atoms as paths. They describe the scattering as a whole."""
        return self.waves.paths(cavity.operator, cavity.device)

    def error(self, cavity: Cavity) -> float:
        """The posterior's."""
        return self._error


def diffuse_from(cavity: Cavity, rays: Rays) -> Diffuse | None:
    """Blur a device's faint rays over direction; None if it has few."""
    space, cell = cavity.operator.space, cavity.operator.frequency.cell
    (places, delays), variances = rays.rays, rays.variances.mean(axis=1)
    widths = np.clip(_SPREAD * space.aperture.extents, 0.4, 2.0)
    noise = variances / (rays.margins * rays.thresholds)
    near = bell(space.aperture.wrapped(places[:, None] - places), 2 * widths + 0.2)
    near *= bell(np.subtract.outer(delays, delays)[..., None], 0.7 * cell)
    np.fill_diagonal(near, 0.3)  # a ray counts for itself as faint noise
    logs = near @ np.log(variances) + 0.3 * np.log(0.3 * noise / variances)
    around = np.exp(logs / near.sum(axis=1))
    specular = variances > _SPECULAR * around
    if np.count_nonzero(~specular) < _LEAST_RAYS:
        return None
    powers = np.where(specular, around, variances)
    taps, members = _taps(
        delays, powers, cell * np.maximum(_SAME_TAP, np.sqrt(0.6 * noise / variances))
    )
    grid = space.aperture.wrapped(space.aperture.grid(np.minimum(1.25 * widths, 0.8)).places)

    def bells(centres: np.ndarray, share: float) -> np.ndarray:
        heights = bell(space.aperture.wrapped(grid[:, None] - centres), share * widths)
        return (heights / heights.sum(axis=0)).astype(float)

    weights = (bells(places, 0.6) * powers) @ (members[:, None] == np.arange(len(taps)))
    kept = Waves(places[specular], delays[specular], rays.waves.gains[specular])
    costs = (rays.thresholds + np.log(rays.margins))[specular]
    return _step(
        cavity, _Map(grid, taps, weights, bells(grid, 1.0), kept, rays.variances[specular], costs)
    )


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
    operator, rays = cavity.operator, prior.rays
    space, labels, count = operator.space, operator.space.num_labels, len(prior.rays.delays)
    places, delays = np.concatenate([prior.places, rays.places]), np.append(prior.taps, rays.delays)
    atoms, waves = space.atoms(places), operator.frequency.atoms(cavity.device, delays)
    powers = prior.bells @ prior.weights
    heard = powers / cavity.noise_at(atoms).reshape(-1, labels).min(axis=1)[: len(powers), None]
    most = min(_MOST_ATOMS // labels, heard.size - 1)
    cells = np.nonzero(heard > max(_FAINTEST, -np.partition(-heard, most, axis=None)[most]))
    if not (size := len(cells[0])):
        return None
    at_place = np.append(cells[0], len(prior.places) + np.arange(count))
    at_delay = np.append(cells[1], len(prior.taps) + np.arange(count))
    rows = (labels * at_place[:, None] + np.arange(labels)).ravel()
    columns = np.repeat(at_delay, labels)
    variances = np.append(np.repeat(powers[cells], labels), prior.ray_variances)
    posterior, signal = cavity.on_grid(atoms, waves, rows, columns, variances)
    gains, shares = posterior.mean.reshape(-1, labels), posterior.shares.reshape(-1, labels)
    found, expected = np.zeros((2, *powers.shape))
    found[cells] = power(gains[:size]).sum(axis=1) / powers[cells] ** 2
    expected[cells] = shares[:size].sum(axis=1) / powers[cells]
    expected = prior.bells.T @ expected
    weights = prior.weights * (prior.bells.T @ found) / (_SPARSITY * expected + 1e-100)
    ray_variances = power(gains[size:]) + posterior.spread.reshape(-1, labels)[size:]
    shares[size:] *= 1 + (places.shape[1] + 1) / 2 / labels
    per_bell = 1 / np.square(prior.bells).sum(axis=0).mean()  # atoms that share one weight
    whole = space.whole_gram(places)[np.ix_(rows, rows)]
    whole *= operator.frequency.whole_gram(delays)[np.ix_(columns, columns)]
    return Diffuse(
        replace(prior, weights=weights, ray_variances=ray_variances),
        Waves(places[at_place], delays[at_delay], gains),
        signal,
        leverage_of(atoms, np.bincount(rows, shares.ravel(), atoms.shape[1]), waves.shape[1]),
        posterior.cost + _FOR_A_BELL * size / per_bell + float(prior.ray_costs.sum()),
        np.vdot(whole, posterior.covariance).real / operator.gains[cavity.device] ** 2,
    )
