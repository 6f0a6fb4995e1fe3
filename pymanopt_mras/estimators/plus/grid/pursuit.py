"""The cluster search: add, refit, prune."""

import numpy as np

from .fit import ClusterFit
from .leakage import leaking_devices, mostly
from .search import FINE, ROUGH, add_clusters, prune_clusters, refit

_LEAST_PROGRESS = 2.0  # nats


def pursue(
    fit: ClusterFit,
    rounds: int,
    *,
    watch_leaks: bool = False,
    bold: bool = False,
    first: np.ndarray | None = None,
) -> bool:
    """Improve a fit in place; say whether its description length stopped falling.

    Args:
        fit: The fit.
        rounds: At most this many.
        watch_leaks: Stop as soon as most devices leak.
        bold: As in :func:`add_clusters`.
        first: The only devices that may gain a cluster in the first round.
    """
    best = np.inf
    for done in range(rounds):
        added = add_clusters(fit, fit.candidates if first is None or done else first, bold=bold)
        refit(fit, ROUGH if added else FINE)
        changed = prune_clusters(fit)
        length = fit.description_length()
        fit.progress(f"{len(fit.clusters)} clusters found")
        if fit.is_exact or length > best - _LEAST_PROGRESS or not (added or changed):
            return True
        # Leaks show early, and cost a tenth of a round to look for.
        if watch_leaks and (done < 3 or done % 3 == 0) and mostly(fit, leaking_devices(fit)):
            return True
        best = length
    return False
