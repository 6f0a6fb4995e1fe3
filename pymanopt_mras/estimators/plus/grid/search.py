"""Find, refit and prune clusters."""

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.detection.significance import beam_noise
from .admission import admit
from .clusters import ANGLE, DELAY, SIDES, Clusters, gram_of, match
from .fit import ClusterFit
from .refit import refit_clusters
from .support import Observation, choose_support
from .untangle import untangle
from .windows import window_seeds

ROUGH = 2e-3  # a refit stops at a step that gains less than this share of the residual
FINE = 1e-4
POLISH = 2e-5
_SEED_WIDTH = 14


def add_clusters(fit: ClusterFit, devices: np.ndarray, *, bold: bool = False) -> int:
    """Give each device the cluster in its strongest window, if significant; return how many.

    A seed must stand out from what else is in its beam. A ``bold`` search only asks it to stand
    out from the common noise, and makes up for that by taking just the best few.
    """
    if not len(devices):
        return 0
    seeds = window_seeds(fit, devices)
    if not len(seeds):
        return 0
    seeds, noise = _shape_seeds(fit, seeds)
    if bold:
        noise = np.full(len(seeds), fit.noise)
    return _admit(fit, seeds, noise, 0.6 if bold else 0.1)


def _admit(fit: ClusterFit, seeds: Clusters, noise: np.ndarray, share: float) -> int:
    # The prior will shrink each seed by about a noise variance for each of its entries.
    needed = fit.cluster_costs(seeds, noise) + seeds.widths(ANGLE) + seeds.widths(DELAY) - 1
    rows, gains = admit(*seeds.images, fit.residual, needed * noise, share)
    seeds = seeds[rows]
    seeds = seeds.with_factor(fit.operator, ANGLE, seeds.factors[ANGLE] * gains[:, None])
    fit.residual = fit.residual - seeds.signal()
    fit.clusters += seeds
    return len(rows)


def refit(fit: ClusterFit, tolerance: float) -> None:
    """Refit all clusters together, and again if that shows the noise to be far lower."""
    noise = np.inf
    while len(fit.clusters) and fit.noise < noise / 300:
        noise = fit.noise
        fit.clusters, fit.residual = refit_clusters(
            fit.operator, fit.clusters, fit.residual, noise, tolerance
        )


def prune_clusters(fit: ClusterFit) -> bool:
    """Untangle, choose supports again, drop what is insignificant; say if a support changed."""
    before, residual = fit.clusters, fit.residual
    if not len(before):
        return False
    noise = fit.noise
    fit.clusters = untangle(fit.operator, before, noise)
    _drop_insignificant(fit, noise, 0.25)
    for side in SIDES:
        if len(fit.clusters):
            clusters, _ = _reselect(fit, fit.clusters, side, included=True)
            fit.set_clusters(clusters)
            fit.keep_clusters(clusters.energies() > 0)
    _drop_insignificant(fit, noise, 1.0)
    # Clusters are judged one by one, which misleads where they lean on each other.
    if not 0.7 < energy(fit.residual) / max(energy(residual), 1e-300) < 1.3:
        refit(fit, ROUGH)
        if fit.noise > 2 * noise:
            fit.clusters, fit.residual = before, residual
    fit.learn_priors()
    return len(before) != len(fit.clusters) or any(
        ((old != 0) != (new != 0)).any()
        for old, new in zip(before.factors, fit.clusters.factors, strict=True)
    )


def _shape_seeds(fit: ClusterFit, seeds: Clusters) -> tuple[Clusters, np.ndarray]:
    """Fit each seed on its own to the residual; also give the noise level in its beam."""
    noise = np.full(len(seeds), fit.noise)
    for side in (ANGLE, DELAY, ANGLE):
        seeds, level = _reselect(fit, seeds, side, included=False)
        alive = seeds.energies() > 0
        seeds, noise = seeds[alive], (level if side == DELAY else noise)[alive]
        if not len(seeds):
            break
    return seeds, noise


def _drop_insignificant(fit: ClusterFit, noise: float, strictness: float) -> None:
    clusters = fit.clusters
    fit.keep_clusters(
        clusters.energies() / noise + 1 > strictness * fit.cluster_costs(clusters, noise)
    )


def _reselect(
    fit: ClusterFit, clusters: Clusters, side: int, *, included: bool
) -> tuple[Clusters, np.ndarray]:
    """Choose one factor's support and values, the other factor held; also give its noise level.

    ``included`` says whether the clusters have been subtracted from the residual.
    """
    operator, common = fit.operator, fit.noise
    partner = np.sqrt(clusters.image_energies(1 - side))[:, None]
    residual = fit.residual if side == DELAY else fit.residual.T
    seen = clusters.images[1 - side].conj() @ residual / partner
    own = clusters.images[side] * partner
    left, seen = (seen, seen + own) if included else (seen - own, seen)
    length, widths = seen.shape[1], clusters.widths(side)
    local = np.vecdot(left, left).real / np.maximum(length - widths, length / 2)
    noise = np.maximum(common, local / (1 + 2.5 / np.sqrt(length)))
    loudness: np.ndarray | float = 1.0
    if side == ANGLE:
        loudness = beam_noise(operator.beams(fit.residual), common) / common
    observation = Observation(
        matches=match(operator, clusters.devices, side, seen),
        devices=clusters.devices,
        gram=gram_of(operator, side),
        noise=noise,
        variance=np.maximum(clusters.entry_variances(side) * partner[:, 0] ** 2, noise),
        loudness=loudness,
        wraps=side == ANGLE,
        prior=fit.priors[side],
    )
    if included:
        choice = choose_support(observation, clusters.factors[side] != 0, min(widths.max() + 3, 24))
    else:
        choice = choose_support(observation, None, _SEED_WIDTH)
    return clusters.with_factor(operator, side, choice.values / partner), noise
