"""The one loop of mras-plus: search, refit, prune."""

import numpy as np

from .cluster_search import FINE, ROUGH, add_cells, add_clusters, prune_clusters, refit
from .fit import Fit
from .leakage import leaking_devices, mostly
from .ray_search import RaySearch, refit_rays
from .support import SupportPrior

MAX_ROUNDS = 150
_LEAST_PROGRESS = 2.0  # nats
_LEAST_RAY_PROGRESS = 2e-3  # nats for each measurement; rays creep, and a round costs more


def pursue(
    fit: Fit,
    rays: RaySearch | None = None,
    *,
    watch_leaks: bool = False,
    bold: bool = False,
    first: np.ndarray | None = None,
    rounds: int = MAX_ROUNDS,
) -> None:
    """Improve a fit in place until its description length stops falling.

    Args:
        fit: The fit.
        rays: If given, a device that leaks moves off the grid, and is searched for rays.
        watch_leaks: Stop as soon as most devices leak.
        bold: As in :func:`add_clusters`.
        first: The only devices that may gain a cluster in the first round.
        rounds: At most this many.
    """
    best, fit.exhausted = np.inf, False
    for done in range(rounds):
        added = add_clusters(fit, fit.grid_devices() if first is None else first, bold=bold)
        first = None
        refit(fit, ROUGH if added else FINE)
        changed = prune_clusters(fit)
        moved = rays is not None and _move_off_grid(fit, rays)
        if rays is not None:
            added += rays.add(fit, list(fit.rays), fit.grid_devices())
            refit_rays(fit)
        length = fit.record()
        if fit.is_exact:
            return
        # Leaks show early, and cost a tenth of a round to look for.
        if watch_leaks and done % 3 == 0 and mostly(fit, leaking_devices(fit)):
            return
        least = _LEAST_PROGRESS
        if fit.rays:
            least += _LEAST_RAY_PROGRESS * fit.operator.size * max(1, (done / 8) ** 2)
        if moved:
            best = np.inf
        elif length > best - least or not (added or changed or fit.rays):
            return
        else:
            best = length
    fit.exhausted = True


def pursue_cells(fit: Fit, first: np.ndarray | None = None) -> None:
    """The same, starting from single cells: for channels whose rank equals their sparsity.

    ``first`` is as in :func:`pursue`.
    """
    fit.priors = [SupportPrior(per_run=2.0, per_entry=6.0)] * 2
    for _ in range(MAX_ROUNDS):
        if fit.is_exact:
            break
        added = add_cells(fit, fit.grid_devices() if first is None else first)
        # With short pilots, a few cells raise their beam's level enough to hide each other.
        if not (added or (len(fit.clusters) and add_cells(fit, fit.devices(), bold=True))):
            break
        first = None
        refit(fit, ROUGH)
    prune_clusters(fit)
    pursue(fit)


def _move_off_grid(fit: Fit, rays: RaySearch) -> bool:
    devices = np.unique(fit.clusters.devices) if rays.forced else leaking_devices(fit)
    for device in devices.tolist():
        rays.adopt(fit, device)
    return len(devices) > 0
