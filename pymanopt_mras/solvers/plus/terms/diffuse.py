"""Diffuse power: paths too many and too faint to be placed one by one.

Scatterers arrive in clusters that share a delay and spread over a few degrees. So the prior is a
few *taps*, each with a smooth power over a grid of directions: ``g = K w``, where the columns of
``K`` are Gaussian bells. The weights ``w`` climb the evidence by MacKay's fixed point. Rays that
stand far above their surroundings stay beside it as single atoms.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ....arrays import power
from ....signal_model.paths import Paths
from ....signal_model.waves import Waves
from ..cavity import Cavity, Posterior, leverage_of
from ..place_prior import bell
from .rays import Rays

_SPREAD = 0.04  # a bell's rms width, in direction cosine
_NARROWEST = 0.12  # cells
_SPECULAR = 10.0  # a ray with this many times its surroundings' power is not diffuse
_LEAST_RAYS = 8  # that are not specular, for diffuse power to be worth a try
_SAME_TAP = 0.22  # cells of delay
_SPARSITY = 1.3  # a weight must explain this many times what noise would, or it fades
_FAINTEST = 0.1  # of the noise; modes with less variance are left out
_MOST_PLACES = 2500
_REACH = 4.0  # widths of a bell, from a ray, within which the grid is kept
_FOR_A_MODE = 0.5  # nats that learning the map from the same data gains for each of its modes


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
    widths = np.clip(_SPREAD * space.aperture.extents, _NARROWEST, 2.0)
    noise = variances / (rays.margins * rays.thresholds)
    near = bell(space.aperture.wrapped(places[:, None] - places), np.maximum(2 * widths, 0.7))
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
    close = bell(space.aperture.wrapped(grid[:, None] - places), widths) > np.exp(-(_REACH**2) / 2)
    if not 0 < len(grid := grid[close.any(axis=1)]) <= _MOST_PLACES:
        return None

    def bells(centres: np.ndarray, share: float) -> np.ndarray:
        heights = bell(space.aperture.wrapped(grid[:, None] - centres), share * widths)
        return (heights / heights.sum(axis=0)).astype(float)

    weights = (bells(places, 0.6) * powers) @ (members[:, None] == np.arange(len(taps)))
    kept = Waves(places[specular], delays[specular], rays.fitted.gains[specular])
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


def _modes(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (atoms, r) combinations of whitened atoms that stand above the noise, and their powers."""
    if len(seen) <= seen.shape[1]:
        values, vectors = np.linalg.eigh(seen.conj() @ seen.T)
        return vectors[:, values > _FAINTEST], values[values > _FAINTEST]
    values, vectors = np.linalg.eigh(seen.T @ seen.conj())
    heard = values > _FAINTEST
    return seen.conj() @ vectors[:, heard] / np.sqrt(values[heard]), values[heard]


def _step(cavity: Cavity, prior: _Map) -> Diffuse | None:
    """Each tap's atoms are far from independent, so the posterior is taken over their modes."""
    operator, rays = cavity.operator, prior.rays
    space, labels = operator.space, operator.space.num_labels
    places, delays = np.concatenate([prior.places, rays.places]), np.append(prior.taps, rays.delays)
    atoms, powers = space.atoms(places), prior.bells @ prior.weights
    whitened = (atoms @ cavity.whitening).swapaxes(0, 1).reshape(atoms.shape[1], -1)
    whitened /= np.sqrt(len(atoms))
    # A ray is a tap of its own, with one place.
    variances = block_diag(np.repeat(powers, labels, axis=0), *prior.ray_variances[:, :, None])
    heard = variances * power(whitened).sum(axis=1, keepdims=True)
    used = heard > _FAINTEST * prior.bells.max() / 2
    taps = [tap for tap in range(len(delays)) if used[:, tap].any()]
    modes = [_modes(np.sqrt(variances[used[:, t], t, None]) * whitened[used[:, t]]) for t in taps]
    owners = np.repeat(taps, [len(values) for _, values in modes])
    if not len(owners):
        return None
    basis = np.zeros((atoms.shape[1], len(owners)), dtype=complex)
    for tap, (vectors, _) in zip(taps, modes, strict=True):
        basis[np.ix_(used[:, tap], owners == tap)] = vectors
    scaled = basis * np.sqrt(variances[:, owners])
    mixed, waves = scaled.T @ atoms, operator.frequency.atoms(cavity.device, delays)
    gram = space.gram((mixed, waves[owners]), (cavity.weigh_atoms(mixed), waves[owners]))
    matches = np.vecdot(waves[owners], space.project(mixed, cavity.weighted))
    posterior = Posterior(gram, matches, np.ones(len(owners)))
    signal = space.synthesize(mixed, posterior.mean[:, None] * waves[owners])
    members = owners[:, None] == np.arange(len(delays))
    gains = (scaled * posterior.mean) @ members
    # An atom's share: what the modes give it, and what the faint modes left out would.
    decided = (np.eye(len(owners)) - posterior.covariance) * (owners[:, None] == owners)
    faint = heard - (power(basis) * np.concatenate([values for _, values in modes])) @ members
    shares = (((basis @ decided) * basis.conj()).real @ members + np.maximum(faint, 0)) * used
    left = space.project(atoms, cavity.weighted - cavity.weigh(signal)) @ waves.conj().T
    found, expected = (
        x[: labels * len(powers), : len(prior.taps)]
        .reshape(-1, labels, len(prior.taps))
        .sum(axis=1)
        for x in (power(left) * used, shares / (variances + 1e-100))
    )
    weights = (
        prior.weights * (prior.bells.T @ found) / (_SPARSITY * prior.bells.T @ expected + 1e-100)
    )
    moments = (power(gains) + variances * np.maximum(1 - shares, 0))[labels * len(powers) :]
    ray_variances = moments.sum(axis=1).reshape(-1, labels)
    whole = scaled.T @ space.whole_atoms(places)
    whole = (whole.conj() @ whole.T) * operator.frequency.whole_gram(delays)[np.ix_(owners, owners)]
    unheard = max(variances.sum() / labels - whole.trace().real, 0)
    counts = posterior.shares * (
        1 + (owners >= len(prior.taps)) * (places.shape[1] + 1) / 2 / labels
    )
    at_place, at_delay = np.nonzero(used.reshape(-1, labels, len(delays)).any(axis=1))
    return Diffuse(
        replace(prior, weights=weights, ray_variances=ray_variances),
        Waves(
            places[at_place],
            delays[at_delay],
            gains.reshape(-1, labels, len(delays))[at_place, :, at_delay],
        ),
        signal,
        leverage_of(space.normalised(mixed, least=0)[0], counts, waves.shape[1]),
        posterior.cost + _FOR_A_MODE * len(owners) + float(prior.ray_costs.sum()),
        (np.vdot(whole, posterior.covariance).real + unheard) / operator.gains[cavity.device] ** 2,
    )
