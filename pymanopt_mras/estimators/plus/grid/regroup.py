"""The costlier search: take part of a fit apart, search again, and keep what is better.

With short pilots, a few wrong clusters can explain a right one down to the noise. They give
themselves away by sharing their angles, or by what they leave in their beam.
"""

from collections.abc import Iterator

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.detection.thresholds import BY_CHANCE
from .clusters import ANGLE, DELAY
from .fit import ClusterFit
from .pursuit import pursue
from .quick import is_off_grid
from .search import ROUGH, prune_clusters, refit
from .subspace import add_subspace_clusters

_MOST_MOVES = 60
_PATIENCE = 12  # fruitless moves in a row, after which signal that is left has another cause
_WORK = 4e7  # shared among the moves, in measurements times terms handled
_TOO_MANY = 1.5  # clusters for each column; if so many leave signal behind, no move will mend that
_FRUITFUL = 3.0  # nats
_FILLED = 0.7  # of the columns
_ALIKE = 0.6  # the squared cosine above which two clusters' angles or delays look like one


def is_doubtful(fit: ClusterFit, rank: int | None) -> bool:
    """Whether the clusters leave signal behind, pass the caller's ``rank``, or span so much of the
    pilot or the array that a wrong one could fit."""
    if not len(fit.clusters):
        return False
    if not fit.explains or (rank is not None and np.bincount(fit.clusters.devices).max() > rank):
        return True
    antennas, length = fit.residual.shape
    if _leaves_a_trace(fit):
        return True
    angles, delays = (np.quantile(fit.clusters.widths(side), 0.75) for side in (ANGLE, DELAY))
    return bool(
        6 * delays > length or (3 * angles > antennas and not fit.operator.separates_angles)
    )


def regroup(fit: ClusterFit, *, forced: bool) -> ClusterFit:
    """The best fit that a bounded number of moves reaches.

    Unless ``forced``, it gives up once the channels prove to be off the grid.
    """
    length, releases, fruitless = fit.description_length(), _releases(fit), 0
    had_a_trace = _leaves_a_trace(fit)
    for _ in range(_allowed_moves(fit)):
        is_crowded = len(fit.clusters) > _TOO_MANY * fit.residual.shape[1]
        is_hopeless = not fit.explains and (is_crowded or fruitless >= _PATIENCE)
        if is_hopeless or (release := next(releases, None)) is None:
            break
        _search_again(trial := fit.copy(), *release)
        fruitless += 1
        if (gain := length - trial.description_length()) > _FRUITFUL:
            fit, length, releases, fruitless = trial, length - gain, _releases(trial), 0
            if not (forced or fit.explains) and is_off_grid(fit):
                break
            if had_a_trace and fit.explains and not (_leaves_a_trace(fit) or _is_split(fit)):
                break
    return fit


def _leaves_a_trace(fit: ClusterFit) -> bool:
    """Whether more than noise is left along some cluster, though too little to show elsewhere."""
    most = 1 + 2 * BY_CHANCE / np.sqrt(fit.residual.shape[1])
    return fit.explains and bool(_left_along(fit).max(initial=0) > most)


def _is_split(fit: ClusterFit) -> bool:
    """Whether two clusters of one device have the same pattern of delays, and so may be one."""
    delays, devices = fit.clusters.unit_images(DELAY), fit.clusters.devices
    are_alike = np.triu(power(delays.conj() @ delays.T) > _ALIKE, 1)
    return bool((are_alike & (devices[:, None] == devices)).any())


def _left_along(fit: ClusterFit) -> np.ndarray:
    """(k,) the residual's power along each cluster's pattern on the antennas, over the noise."""
    return power(fit.clusters.unit_images(ANGLE).conj() @ fit.residual).mean(axis=1) / fit.noise


def _allowed_moves(fit: ClusterFit) -> int:
    num_devices, _, num_delays = fit.operator.shape
    terms = len(fit.clusters) ** 2 / 2 + num_devices * num_delays / 20
    return int(np.clip(_WORK / (fit.operator.size * terms), 3, _MOST_MOVES))


def _releases(fit: ClusterFit) -> Iterator[tuple[np.ndarray, int | None]]:
    """Which clusters to release, and which device must then wait; None to search by subspace.

    Clusters of one device that fill their beam come first, since they can imitate any other device.
    Then comes the most suspect cluster, with all that share an angle with it; then with those
    that share one with these. If nothing looks wrong, only the first two of those are tried.
    """
    clusters, seen = fit.clusters, set()
    space = clusters.unit_images(ANGLE)
    cosines = power(space.conj() @ space.T)
    siblings = (cosines > _ALIKE) & (clusters.devices[:, None] == clusters.devices)
    are_filling = siblings @ clusters.widths(DELAY) > _FILLED * fit.residual.shape[1]
    for group in np.unique(siblings[are_filling & (siblings.sum(axis=1) > 1)], axis=0):
        yield group, int(clusters.devices[group][0])
    alike = (cosines - np.eye(len(space))).max(axis=1, initial=0)
    order = np.argsort(-(alike + np.maximum(_left_along(fit) - 1, 0) / 2), kind="stable")
    alarming = (alike > _ALIKE).any() or not fit.explains
    supports = clusters.factors[ANGLE] != 0
    beside = supports @ supports.T
    for suspect in order.tolist()[: None if alarming else 1]:
        near, device = beside[suspect], int(clusters.devices[suspect])
        tries = [(near, None), (near, device), (near @ beside, None), (near @ beside, device)]
        for released, waiting in tries[: None if alarming else 2]:
            if (key := (released.tobytes(), waiting)) not in seen:
                seen.add(key)
                yield released, waiting


def _search_again(fit: ClusterFit, released: np.ndarray, waiting: int | None) -> None:
    fit.keep_clusters(~released)
    if waiting is None:
        add_subspace_clusters(fit, fit.candidates)
        refit(fit, ROUGH)
        prune_clusters(fit)
    pursue(fit, 12, bold=True, first=fit.candidates[fit.candidates != waiting])
