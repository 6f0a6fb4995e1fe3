"""The first cluster search, and whether its answer can stand without a second opinion."""

import numpy as np

from ...arrays import energy, power
from .errors import cluster_loads
from .fit import ClusterFit
from .leakage import leaking_devices, mostly
from .pursuit import pursue

_FIRST_ROUNDS, _MOST_ROUNDS = 6, 150
_CROWDED = 0.4  # the share of a beam's columns, past which an early wrong cluster may have stuck
MOST_LEFT = 0.2  # of the energy; more than this may be a crowd of devices that looks like noise


def search_clusters(fit: ClusterFit, *, forced: bool) -> bool:
    """Search a blank fit, and say whether the channels look like clusters at all.

    Unless ``forced``, it gives up as soon as they are off the grid, of full rank or in all beams.
    """
    finished = pursue(fit, _FIRST_ROUNDS, watch_leaks=not forced)
    if not forced and (_is_fragmented(fit) or _is_spread(fit)):
        return False
    if not finished:
        pursue(fit, _MOST_ROUNDS, watch_leaks=not forced)
    return True


def is_settled(fit: ClusterFit) -> bool:
    """Whether clusters plainly are the right description of the signal."""
    if fit.is_exact:
        return True
    if energy(fit.residual) > MOST_LEFT * energy(fit.received) or not fit.explains:
        return False
    return cluster_loads(fit.clusters).max() < _CROWDED and not len(leaking_devices(fit))


def is_off_grid(fit: ClusterFit) -> bool:
    """Whether most devices leak."""
    return mostly(fit, leaking_devices(fit))


def _is_fragmented(fit: ClusterFit) -> bool:
    """Whether clusters are many, and single cells hold much of their energy."""
    angles, delays = (power(factor) for factor in fit.clusters.factors)
    peaks = angles.max(axis=1) / angles.sum(axis=1) * delays.max(axis=1) / delays.sum(axis=1)
    return len(peaks) >= 1.5 * len(fit.devices()) > 0 and bool(np.median(peaks) > 0.3)


def _is_spread(fit: ClusterFit) -> bool:
    """Whether there are no clusters, or only the one delay that makes every channel one."""
    return not len(fit.clusters) or fit.operator.shape[2] == 1
