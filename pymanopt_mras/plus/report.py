"""From a finished fit to a solution: test each device, drop those that fail, and judge the rest."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..arrays import power
from ..detection.active_set import detect_by_significance
from ..detection.significance import beam_noise, shrunk_levels, tile_scores
from ..signal_model.operator import Operator
from ..solution import Solution, StopReason
from .clusters.clusters import ANGLE
from .clusters.errors import cluster_errors, cluster_loads
from .clusters.fit import ClusterFit
from .clusters.search import refit
from .fit import Fit
from .search import sweep
from .unseen import unseen_energies

_POLISH = 2e-5  # the last refit of clusters stops at a step that gains less than this share
_MARGIN = 2.0  # nats, for the approximations in a term's cost
_LOUD = 3.0  # over the median singular value, which white noise does not reach
_OVERWHELMING = 1000.0  # nats, past which the tiles could not change a decision


def report_clusters(fit: ClusterFit, false_alarm_rate: float) -> Solution:
    """The solution where clusters alone describe the signal."""
    refit(fit, _POLISH)
    operator, clusters = fit.operator, fit.clusters
    local = _cluster_noise(fit)
    each = clusters.energies() / local - fit.cluster_costs(clusters, local)
    evidence = {n: float(each[clusters.devices == n].sum()) for n in fit.devices().tolist()}

    def own_view(device: int) -> np.ndarray:
        return fit.residual + clusters[clusters.devices == device].signal()

    scores = _scores(operator, fit.residual, fit.least_noise, evidence, own_view)
    passed = np.isin(clusters.devices, detect_by_significance(scores, false_alarm_rate))
    if not passed.all():
        fit.keep_clusters(passed)
        refit(fit, _POLISH)
    clusters, errors = fit.clusters, {}
    if len(clusters):
        noise = _cluster_noise(fit) / np.maximum(1 - cluster_loads(clusters), 0.15)
        each = cluster_errors(operator, clusters, noise)
        errors = {n: float(each[clusters.devices == n].sum()) for n in fit.devices().tolist()}
    reason = StopReason.NOISE_LEVEL if fit.explains else StopReason.STALLED
    return Solution(
        clusters.matrices(), fit.noise, fit.history, reason, significance=scores, errors=errors
    )


def report_fit(fit: Fit, false_alarm_rate: float) -> Solution:
    """The solution from terms of any kind."""
    cavity_of = cache(fit.cavity)
    evidence = {n: cavity_of(n).evidence(term) for n, term in fit.terms.items()}
    level = (lambda signal: signal) if fit.explains else _leveller(fit.surprise)
    scores = _scores(
        fit.operator,
        level(fit.surprise),
        fit.least_noise,
        evidence,
        lambda n: level(cavity_of(n).signal),
    )
    if failed := set(fit.terms) - set(detect_by_significance(scores, false_alarm_rate).tolist()):
        for device in sorted(failed):
            fit.put(fit.cavity(device), None)
        sweep(fit)
        cavity_of.cache_clear()
    reason = StopReason.NOISE_LEVEL if fit.explains else StopReason.STALLED
    history = fit.history
    solution = Solution({}, fit.mean_noise, history, reason, significance=scores)
    solution.errors = {}
    unseen, solution.unclaimed = unseen_energies(fit)
    for device, term in fit.terms.items():
        cavity = cavity_of(device)
        channel = term.channel(cavity)
        if isinstance(channel, np.ndarray):
            solution.matrices[device] = channel
        else:
            solution.channels[device] = channel
        sent = len(fit.residual) * fit.operator.frequency.norms[device] ** 2
        solution.errors[device] = term.error(cavity) + unseen[device] / sent
    solution.offsets = fit.offsets
    return solution


def _leveller(left: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A map of (R, P) signals that lowers the loud directions of ``left`` to those of noise.

    One unexplained path leaks alike into many beams, which a tile would count as independent.
    """
    directions, values, _ = np.linalg.svd(left, full_matrices=False)
    typical = np.median(values)
    loud = values > _LOUD * typical
    directions, cuts = directions[:, loud], 1 - typical / values[loud]
    return lambda signal: signal - (directions * cuts) @ (directions.conj().T @ signal)


def _cluster_noise(fit: ClusterFit) -> np.ndarray:
    """(k,) the noise level in each cluster's own beam."""
    space = fit.clusters.images[ANGLE] / np.sqrt(fit.clusters.image_energies(ANGLE))[:, None]
    return beam_noise(space.conj() @ fit.residual, fit.noise)


def _scores(
    operator: Operator,
    left: np.ndarray,
    least_noise: float,
    evidence: dict[int, float],
    own_view: Callable[[int], np.ndarray],
) -> np.ndarray:
    """(N,) minus the log of each device's p-value, with all other devices cancelled.

    A Bayes factor bounds a p-value from above, so a term's evidence counts beside the tiles. It
    knows the term's shape, and so finds fainter devices than they do.
    """
    beams = operator.beams(left)
    measured = power(beams).mean(axis=1)
    levels = shrunk_levels(measured, max(measured.mean(), least_noise), beams.shape[1])
    levels, scores = np.maximum(levels, least_noise), np.zeros(operator.shape[0])
    silent = np.setdiff1d(np.arange(len(scores)), list(evidence))
    scores[silent] = tile_scores(operator, beams, levels, silent)
    for device, nats in evidence.items():
        scores[device] = nats - _MARGIN
        if nats < _OVERWHELMING:
            tiles = tile_scores(
                operator, operator.beams(own_view(device)), levels, np.array([device])
            )
            scores[device] = max(scores[device], tiles[0])
    return scores
