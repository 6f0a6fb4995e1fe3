"""The costlier search: take part of a fit apart, search again, and keep what is better.

With short pilots, a few wrong clusters can explain a right one down to the noise. They give
themselves away by sharing their angles, or by what they leave in their beam.
"""

import numpy as np

from ...arrays import power
from .clusters import ANGLE, DELAY
from .fit import ClusterFit
from .pursuit import pursue
from .search import ROUGH, prune_clusters, refit
from .subspace import add_subspace_clusters

_MOST_MOVES = 40
_WORK = 2e7  # shared among the moves, in measurements times terms handled
_PATIENCE = 4  # fruitless moves that end the search when nothing looks wrong
_ALIKE = 0.6  # the squared cosine above which two clusters' angles look like one


def is_doubtful(fit: ClusterFit, rank: int | None) -> bool:
    """Whether the clusters leave signal behind, pass the caller's ``rank``, or span so much of the
    pilot or the array that a wrong one could fit."""
    if not len(fit.clusters):
        return False
    if not fit.explains or (rank is not None and np.bincount(fit.clusters.devices).max() > rank):
        return True
    antennas, length = fit.residual.shape
    angles, delays = (np.quantile(fit.clusters.widths(side), 0.75) for side in (ANGLE, DELAY))
    return bool(
        6 * delays > length or (3 * angles > antennas and not fit.operator.separates_angles)
    )


def improve_by_moves(fit: ClusterFit) -> ClusterFit:
    """The best fit that a bounded number of moves reaches."""
    length, fruitless = fit.description_length(), 0
    for _ in range(_allowed_moves(fit)):
        suspects, alarming = _suspects(fit)
        if fruitless >= (max(2 * len(suspects), 2) if alarming else _PATIENCE):
            break
        trial = fit.copy()
        _move(trial, suspects[fruitless // 2 % len(suspects)] if suspects else None, fruitless % 2)
        gain = length - trial.description_length()
        if gain > 1:
            fit, length = trial, length - gain
        fruitless = 0 if gain > 10 else fruitless + 1
    return fit


def _allowed_moves(fit: ClusterFit) -> int:
    num_devices, _, num_delays = fit.operator.shape
    terms = len(fit.clusters) ** 2 / 2 + num_devices * num_delays / 20
    return int(np.clip(_WORK / (fit.operator.size * terms), 3, _MOST_MOVES))


def _suspects(fit: ClusterFit) -> tuple[list[int], bool]:
    """Clusters, most suspect first, and whether anything looks wrong."""
    clusters = fit.clusters
    space = clusters.images[ANGLE] / np.sqrt(clusters.image_energies(ANGLE))[:, None]
    alike = power(space.conj() @ space.T - np.eye(len(space))).max(axis=1, initial=0)
    left = power(space.conj() @ fit.residual).mean(axis=1) / fit.noise
    order = np.argsort(-(alike + np.maximum(left - 1, 0) / 2), kind="stable")
    return order.tolist(), bool((alike > _ALIKE).any()) or not fit.explains


def _move(fit: ClusterFit, suspect: int | None, by_window: int) -> None:
    """Release a cluster with all that share an angle with it, and search another way."""
    first = fit.candidates
    if suspect is not None:
        supports, device = fit.clusters.factors[ANGLE] != 0, fit.clusters.devices[suspect]
        fit.keep_clusters(~(supports & supports[suspect]).any(axis=1))
        first = first[first != device] if by_window else first
    if not by_window:
        add_subspace_clusters(fit, first)
        refit(fit, ROUGH)
        prune_clusters(fit)
    pursue(fit, 12, bold=True, first=first)
