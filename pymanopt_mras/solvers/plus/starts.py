"""Where the climb of the evidence starts: from clusters, from rays, or from the soft fit."""

import numpy as np

from ...arrays import energy, power
from ...signal_model.operator import Operator
from ...significance import tile_scores
from .clusters.fit import ClusterFit
from .clusters.pursuit import pursue
from .fit import Fit
from .profile import soft_fit
from .search import offer, settle
from .terms.cells import first_cells
from .terms.clustered import clustered_terms
from .terms.free import Free
from .terms.rays import first_rays

_MOST_LEFT = 0.2  # of the energy; more than this may be a crowd of devices that looks like noise
_EVEN = 1.1  # how much more than Rayleigh fading's the beams' powers may scatter
_OPEN_SWEEPS = 6  # in which no device is ruled out


def from_clusters(clusters: ClusterFit) -> Fit:
    """The same clusters, as terms."""
    fit = Fit(clusters.operator, clusters.received, clusters.least_noise)
    fit.adopt(dict(clustered_terms(clusters)))
    fit.history = [*clusters.history[:-1], fit.description_length()]
    return fit


def from_rays(operator: Operator, received: np.ndarray, noise: float | None) -> Fit:
    """Rays for every device that has a significant one."""
    return settle(Fit(operator, received, noise), admit=True)


def rays_from_clusters(clusters: ClusterFit) -> Fit:
    """Rays that take over from clusters, which gather paths too faint to be found one by one."""
    clusters = clusters.copy()
    pursue(clusters, _OPEN_SWEEPS)
    fit = from_clusters(clusters)
    offer(fit, lambda cavity, _: first_rays(cavity), _OPEN_SWEEPS, forced=True)
    return settle(fit, admit=True)


def from_cells(operator: Operator, received: np.ndarray, noise: float | None, found: int) -> Fit:
    """Cells for the likeliest devices together, well over the number ``found`` by other starts."""
    fit = Fit(operator, received, noise)
    beams, everyone = operator.beams(received), np.arange(operator.shape[0])
    scores = tile_scores(operator, beams, power(beams).mean(axis=1) + fit.least_noise, everyone)
    for done in range(_OPEN_SWEEPS):
        for device in np.argsort(-scores, kind="stable")[: max(3 * found, 32)].tolist():
            cavity, term = fit.cavity(device), fit.terms.get(device)
            term = first_cells(cavity) if term is None else term.refitted(cavity)
            if term is not None and done == _OPEN_SWEEPS - 1 and cavity.evidence(term) < 0:
                term = None
            fit.put(cavity, term)
        fit.learn()
    return settle(fit)


def rays_and_profiles(operator: Operator, received: np.ndarray, noise: float | None) -> list[Fit]:
    """Both starts, or the first alone if the second plainly could not beat it."""
    steps = [(from_rays, _is_sparse), (soft_fit, has_no_direction)]
    (first, suffices), (second, _) = steps if operator.shape[2] > 1 else steps[::-1]
    fit = first(operator, received, noise)
    if fit.explains and energy(fit.residual) < _MOST_LEFT * energy(received) and suffices(fit):
        return [fit]
    return [fit, second(operator, received, noise)]


def best(fits: list[Fit]) -> Fit:
    """The fit with the shortest description."""
    return min(fits, key=lambda fit: fit.history[-1])


def _is_sparse(fit: Fit) -> bool:
    """Whether the terms have under half the unknowns that free terms would need."""
    values = (np.linalg.svd(term.signal, compute_uv=False) for term in fit.terms.values())
    ranks = sum(np.count_nonzero(value**2 > fit.noise * len(fit.residual)) for value in values)
    return 2 * fit.unknowns < ranks * len(fit.residual)


def has_no_direction(fit: Fit) -> bool:
    """Whether every device is one free tap, as strong in any beam as Rayleigh fading makes it."""
    taps = [t.gains for t in fit.terms.values() if isinstance(t, Free) and len(t.delays) == 1]
    if not 0 < len(taps) == len(fit.terms) or len(fit.operator.space.blocks) > 1:
        return False
    beams, rows = power(fit.operator.beams(np.concatenate(taps).T)), len(fit.residual)
    scatter = np.mean(np.mean(beams**2, axis=0) / np.mean(beams, axis=0) ** 2)
    return bool(scatter < _EVEN * 2 * rows / (rows + 1))
