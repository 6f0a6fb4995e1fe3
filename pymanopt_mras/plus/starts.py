"""Where the climb of the evidence starts: from clusters, rays, delay profiles or cells.

The evidence has many peaks, so several starts are tried, cheapest first, and each only while the
earlier ones leave room for doubt.
"""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import energy, power
from ..detection.significance import far_path, tile_scores
from ..signal_model.operator import Operator
from .clusters.fit import ClusterFit
from .clusters.moves import improve_by_moves, is_doubtful
from .clusters.pursuit import pursue
from .clusters.quick import MOST_LEFT, is_off_grid, is_settled, search_clusters
from .fit import Fit
from .profile import soft_fit
from .search import offer, settle
from .terms.cells import first_cells
from .terms.clustered import clustered_terms
from .terms.free import Free
from .terms.rays import first_rays

SATURATED = 0.75  # the mean load from which free terms explain any signal
_MANY_ROWS = 1000  # from which a second opinion costs a hundred times the first
_EVEN = 1.1  # how much more than Rayleigh fading's the beams' powers may scatter
_OPEN_SWEEPS = 6  # in which no device is ruled out
_CELL_DAMPINGS = (0.0, 0.6)  # the slower climb is tried if the first leaves signal behind
_FEWEST_CANDIDATES = 32  # devices that start with cells; or three for each one found otherwise


@dataclass
class Starts:
    """The fits tried; None for those that were not.

    Attributes:
        on_grid: Whether cells and clusters may suit the channels.
    """

    on_grid: bool
    clusters: Fit | None = None
    rays: Fit | None = None
    soft: Fit | None = None
    others: list[Fit] = field(default_factory=list)

    def fits(self) -> list[Fit]:
        """All that were tried."""
        return [fit for fit in (self.clusters, self.rays, self.soft, *self.others) if fit]

    def best(self) -> Fit:
        """The one with the greatest evidence."""
        return min(self.fits(), key=lambda fit: fit.history[-1])

    def clusters_lead(self) -> bool:
        """Whether clusters are best, but for a soft fit so large that it would fit anything."""
        fits = [fit for fit in self.fits() if fit is not self.soft or fit.load.mean() < SATURATED]
        return min(fits, key=lambda fit: fit.history[-1]) is self.clusters

    def sparse_residual(self) -> np.ndarray:
        """(R, P) what the best fit leaves that is not soft, and has no more devices than rays."""
        most = len(self.rays.terms) if self.rays else np.inf
        sparse = [fit for fit in self.fits() if fit is not self.soft and len(fit.terms) <= most]
        return min(sparse, key=lambda f: f.history[-1]).residual if sparse else self.best().received

    def worth_offering(self) -> list[Fit]:
        """The losers whose terms may still suit some devices better than the winner's."""
        best = self.best()
        losers = [
            self.clusters if self.on_grid else None,
            self.rays if best is self.clusters else None,
        ]
        return [fit for fit in losers if fit and fit is not best and best is not self.soft]


def find_starts(clusters: ClusterFit, kinds: set[str], rank: int | None) -> ClusterFit | Starts:
    """From a blank fit: clusters if they plainly are the answer, and otherwise all starts tried.

    ``kinds`` are the kinds of term allowed, and ``rank`` is the caller's hint.
    """
    operator, received, noise = clusters.operator, clusters.received, clusters.least_noise
    starts, doubtful, forced = Starts("cells" in kinds), False, kinds == {"clusters"}
    still = not operator.system.max_frequency_offset  # clusters alone know nothing of offsets
    if "free" in kinds and operator.shape[2] == 1:
        starts.soft = soft_fit(operator, received, noise)
        if starts.soft.explains and _leaves_little(starts.soft) and has_no_direction(starts.soft):
            return starts
    if "clusters" in kinds:
        hopeful = search_clusters(clusters, forced=forced)
        starts.on_grid = not is_off_grid(clusters)
        doubtful = hopeful and is_doubtful(clusters, rank)
        if doubtful and (forced or (starts.on_grid and clusters.explains)):
            clusters, doubtful = improve_by_moves(clusters), False
        plausible = (hopeful and not doubtful) or len(received) > _MANY_ROWS
        settled = forced or is_settled(clusters)
        if still and settled and (forced or plausible):
            return clusters
        if settled:  # so few unknowns suffice that profiles, the costliest start, cannot win
            kinds = kinds - {"free"}
        starts.clusters = from_clusters(clusters)
    _add_rays_and_profiles(starts, operator, received, noise, kinds)
    if doubtful and starts.clusters_lead():  # then the costlier search is worth its time
        clusters = improve_by_moves(clusters)
        if still and is_settled(clusters):
            return clusters
        starts.clusters = from_clusters(clusters)
    found = max((len(fit.terms) for fit in starts.fits()), default=0)
    if starts.rays and len(clusters.clusters) and not (starts.on_grid or _is_enough(starts)):
        starts.others.append(_rays_from_clusters(clusters))
    if (
        starts.on_grid
        and "cells" in kinds
        and ((found and operator.shape[2] > 1) or not starts.fits())
    ):
        for damping in _CELL_DAMPINGS:
            starts.others.append(_from_cells(Fit(operator, received, noise), found, damping))
            if starts.best().explains:
                break
    starts.on_grid &= "cells" in kinds
    return starts


def from_clusters(clusters: ClusterFit) -> Fit:
    """The same clusters, as terms."""
    fit = Fit(clusters.operator, clusters.received, clusters.least_noise)
    fit.adopt(dict(clustered_terms(clusters)))
    fit.history = [*clusters.history[:-1], fit.description_length()]
    return fit


def _add_rays_and_profiles(
    starts: Starts, operator: Operator, received: np.ndarray, noise: float, kinds: set[str]
) -> None:
    """Both starts, or the likelier alone if the other plainly could not beat it."""
    if kinds & {"rays", "diffuse"}:
        rays = starts.rays = settle(Fit(operator, received, noise), admit=True)
        if _is_sparse_answer(rays):
            return
        # Enough free taps can mimic any one signal, and would hide that the window is too short.
        if not rays.explains and far_path(operator, rays.residual, rays.devices()) is not None:
            return
    if "free" in kinds and starts.soft is None:
        starts.soft = soft_fit(operator, received, noise)


def _rays_from_clusters(clusters: ClusterFit) -> Fit:
    """Rays that take over from clusters, which gather paths too faint to be found one by one."""
    clusters = clusters.copy()
    pursue(clusters, _OPEN_SWEEPS)
    fit = from_clusters(clusters)
    offer(fit, lambda cavity, _: first_rays(cavity), _OPEN_SWEEPS, forced=True)
    return settle(fit, admit=True)


def _from_cells(fit: Fit, found: int, damping: float) -> Fit:
    """Cells for the likeliest devices together; those without evidence leave after a while."""
    operator = fit.operator
    beams, everyone = operator.beams(fit.received), np.arange(operator.shape[0])
    scores = tile_scores(operator, beams, power(beams).mean(axis=1) + fit.least_noise, everyone)
    candidates = np.argsort(-scores, kind="stable")[: max(3 * found, _FEWEST_CANDIDATES)]
    fit.damping, sweeps = damping, round(_OPEN_SWEEPS / (1 - damping))
    for done in range(1, sweeps + 1):
        for device in candidates.tolist():
            cavity, term = fit.cavity(device), fit.terms.get(device)
            term = first_cells(cavity) if term is None else term.refitted(cavity)
            if term is not None and done == sweeps and cavity.evidence(term) < 0:
                term = None
            fit.put(cavity, term)
        fit.learn()
    return settle(fit)


def _leaves_little(fit: Fit) -> bool:
    return energy(fit.residual) < MOST_LEFT * energy(fit.received)


def _is_enough(starts: Starts) -> bool:
    best = starts.best()
    return best.explains or (best is starts.rays and _is_sparse_answer(best))


def _is_sparse_answer(fit: Fit) -> bool:
    """Whether it explains the signal with under half the unknowns that free terms would need."""
    if not (_leaves_little(fit) and fit.nearly_explains):
        return False
    values = (np.linalg.svd(term.signal, compute_uv=False) for term in fit.terms.values())
    ranks = sum(np.count_nonzero(value**2 > fit.noise * len(fit.residual)) for value in values)
    return bool(2 * fit.unknowns < ranks * len(fit.residual))


def has_no_direction(fit: Fit) -> bool:
    """Whether every device is one free tap, as strong in any beam as Rayleigh fading makes it."""
    taps = [t.gains for t in fit.terms.values() if isinstance(t, Free) and len(t.delays) == 1]
    if not 0 < len(taps) == len(fit.terms) or len(fit.operator.space.blocks) > 1:
        return False
    beams, rows = power(fit.operator.beams(np.concatenate(taps).T)), len(fit.residual)
    scatter = np.mean(np.mean(beams**2, axis=0) / np.mean(beams, axis=0) ** 2)
    return bool(scatter < _EVEN * 2 * rows / (rows + 1))
