"""The first cluster search, and whether its answer can stand without a second opinion."""

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.thresholds import CROWDED, FEW_ROWS, MOST_LEFT
from .clusters import ANGLE
from .errors import cluster_loads
from .fit import ClusterFit
from .leakage import leaking_devices, mostly
from .pursuit import pursue

_FIRST_ROUNDS = 6
_ONE_RAY = 0.5  # of its energy, which one ray always leaves in the cells round it
_STRONG = 1000.0  # noise variances in a cluster, from which a ray's tails would show
_WIDE = 0.7  # of the angles


def search_clusters(fit: ClusterFit, rounds: int, *, forced: bool) -> None:
    """Search a blank fit.

    Unless ``forced``, it gives up as soon as the channels are off the grid, of full rank or in all
    beams.
    """
    finished = pursue(fit, min(_FIRST_ROUNDS, rounds), watch_leaks=not forced)
    fit.is_hopeful = forced or not (_is_fragmented(fit) or _is_spread(fit))
    if fit.is_hopeful and not finished:
        fit.capped = not pursue(fit, rounds - _FIRST_ROUNDS, watch_leaks=not forced)


def is_plain(fit: ClusterFit) -> bool:
    """Whether clusters are settled, and rays could not have passed for them.

    Rays leak, but a few antennas or a weak cluster hide that. Then it must be wider than a ray.
    """
    if not is_settled(fit) or not len(fit.clusters) or fit.is_exact:
        return fit.is_exact
    space, clusters, shares = fit.operator.space, fit.clusters, 1.0
    nearest = 2 ** len(space.aperture.axes) * space.num_labels, 2
    for weights, count in zip(map(power, clusters.factors), nearest, strict=True):
        shares = shares * np.sort(weights)[:, -count:].sum(axis=1) / weights.sum(axis=1)
    strong = np.median(clusters.energies()) > _STRONG * fit.noise
    strong &= np.median(clusters.widths(ANGLE)) < len(fit.residual) / 3  # else it holds its tails
    strong &= len(fit.devices()) > 2  # the leaks of one or two may be missed
    narrow = len(fit.residual) > FEW_ROWS and not is_wide(fit)
    return narrow and bool(strong or np.median(shares) < _ONE_RAY)


def is_wide(fit: ClusterFit) -> bool:
    """Whether devices cover most angles, as they seem to on an array that is not calibrated."""
    angles, devices = fit.clusters.factors[ANGLE], fit.clusters.devices
    covered = [angles[devices == device].any(axis=0).mean() for device in np.unique(devices)]
    return bool(covered and np.median(covered) > _WIDE)


def is_settled(fit: ClusterFit) -> bool:
    """Whether clusters plainly are the right description of the signal."""
    if fit.is_exact:
        return True
    if energy(fit.residual) > MOST_LEFT * energy(fit.received) or not fit.explains:
        return False
    return cluster_loads(fit.clusters).max() < CROWDED and not len(leaking_devices(fit))


def is_off_grid(fit: ClusterFit) -> bool:
    """Whether most devices' signals leak out of their cells, as paths off the grid do."""
    return mostly(fit, leaking_devices(fit))


def _is_fragmented(fit: ClusterFit) -> bool:
    """Whether clusters are many, and single cells hold much of their energy."""
    angles, delays = (power(factor) for factor in fit.clusters.factors)
    peaks = angles.max(axis=1) / angles.sum(axis=1) * delays.max(axis=1) / delays.sum(axis=1)
    return len(peaks) >= 1.5 * len(fit.devices()) > 0 and bool(np.median(peaks) > 0.3)


def _is_spread(fit: ClusterFit) -> bool:
    """Whether there are no clusters, or only the one delay that makes every channel one."""
    return not len(fit.clusters) or fit.operator.shape[2] == 1
