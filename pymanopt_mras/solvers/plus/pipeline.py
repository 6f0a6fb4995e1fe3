"""mras-plus from end to end.

The model is ``Y = sum_n s_n + Z``. Each active device's ``s_n`` is a *term*: linear in Gaussian
gains, under a prior that is learnt from the data. The kinds of term are in ``terms/``, and one
evidence compares them (``cavity.py``). The steps here only decide where the climb starts:

1. Clusters, for all devices at once. On the paper's channels that is the answer.
2. Otherwise rays, and the soft fit of delay profiles unless rays have plainly done the job.
3. From the start with the greatest evidence, each device is offered the other kinds.
4. What is left is searched for faults of the receiver; if there are any, all runs again.
"""

from collections.abc import Callable

import numpy as np

from ... import checks, detection
from ...checks import InputError
from ...signal_model.operator import Operator
from ...solution import Solution
from .cavity import Cavity, Term
from .clusters.fit import ClusterFit
from .clusters.moves import improve_by_moves, is_ambiguous
from .clusters.quick import is_off_grid, is_settled, search_clusters
from .fit import Fit
from .profile import soft_fit
from .report import report_clusters, report_fit
from .search import offer, settle
from .starts import best, from_cells, from_clusters, from_rays, has_no_direction, rays_and_profiles
from .terms.cells import Cells, first_cells
from .terms.diffuse import diffuse_from
from .terms.free import Free, low_rank_from
from .terms.mixture import mix
from .terms.rays import Rays

MODELS = ("auto", "clusters", "cells", "rays", "diffuse", "free")
_CELL_STEPS = 4
_MIXING_SWEEPS = 3


def mras_plus(
    operator: Operator,
    received: np.ndarray,
    *,
    model: str = "auto",
    rank: int | None = None,
    noise_variance: float | None = None,
    false_alarm_rate: float = detection.DEFAULT_FALSE_ALARM_RATE,
) -> Solution:
    """Describe each active device by the kind of term that has the greatest evidence.

    Args:
        operator: The normalised measurement operator.
        received: (R, P), the normalised signal.
        model: ``"auto"`` for the data's choice, or the one kind to use.
        rank: A hint: if a device ends with more clusters than this, the costlier search runs.
        noise_variance: A hint: the noise is taken to be no lower than this.
        false_alarm_rate: Of the test that each device must pass.
    """
    checks.choice("model", model, MODELS)
    if model != "auto" and (obstacle := _obstacle(operator, model)):
        raise InputError(f"model={model!r} cannot be used with {obstacle}; leave it at 'auto'")
    found = describe(operator, received, model, rank, noise_variance)
    if isinstance(found, ClusterFit):
        return report_clusters(found, false_alarm_rate)
    return report_fit(found, false_alarm_rate)


def describe(
    operator: Operator, received: np.ndarray, model: str, rank: int | None, noise: float | None
) -> Fit | ClusterFit:
    """Steps 1 to 3."""

    def allowed(kind: str) -> bool:
        return model in ("auto", kind) and not _obstacle(operator, kind)

    starts, clusters, on_grid = [], ClusterFit(operator, received, noise), allowed("cells")
    hopeful = False
    if allowed("clusters"):
        hopeful = search_clusters(clusters, forced=model == "clusters")
        on_grid &= not is_off_grid(clusters)
        crowded = rank is not None and np.bincount(clusters.clusters.devices, minlength=1).max() > rank
        doubtful = hopeful and (crowded or is_ambiguous(clusters) or not clusters.explains)
        if doubtful and (model == "clusters" or (on_grid and clusters.explains)):
            clusters, doubtful = improve_by_moves(clusters), False
        offsets = operator.system.max_frequency_offset
        if model == "clusters" or (hopeful and not (doubtful or offsets) and is_settled(clusters, received)):
            return clusters
        starts.append(from_clusters(clusters, received))
    if allowed("free") and allowed("rays"):
        starts += rays_and_profiles(operator, received, noise, rays_first=len(clusters.clusters) > 0 and operator.shape[2] > 1 or not on_grid)
    elif model == "free" or _obstacle(operator, "rays"):
        starts.append(soft_fit(operator, received, noise))
    else:
        starts.append(from_rays(operator, received, noise))
    if hopeful and doubtful and best(starts) is starts[0]:
        clusters = improve_by_moves(clusters)
        if not offsets and is_settled(clusters, received):
            return clusters
        starts[0], on_grid = from_clusters(clusters, received), not is_off_grid(clusters)
    if on_grid and operator.shape[2] > 1 and (found := max(len(start.terms) for start in starts)):
        starts.append(from_cells(operator, received, noise, max(3 * found, 32)))
    fit = best(starts)
    clustered = starts[0].terms if on_grid and hopeful else {}
    if DEBUG: print([(round(s.history[-1]), len(s.terms), round(s.unknowns), len(s.history), s.explains) for s in starts], on_grid)
    changed = 0
    if clustered and fit is not starts[0]:
        changed += offer(fit, lambda cavity, _: _refitted(clustered.get(cavity.device), cavity))
    if on_grid and (model == "cells" or not has_no_direction(fit)):
        changed += offer(fit, lambda cavity, term: None if isinstance(term, Cells) and model != "cells" else first_cells(cavity), _CELL_STEPS, forced=model == "cells")
    if changed or (fit.terms and operator.system.max_frequency_offset):
        fit = settle(fit)
    if _soften(fit, forced=model == "diffuse"):
        fit = settle(fit, _MIXING_SWEEPS)
    if DEBUG: print(round(fit.description_length()), len(fit.history), [type(t).__name__[:2] + (str(t.weights.round(1)[0]) if hasattr(t, "parts") else "") for t in fit.terms.values()][:12])
    return fit

DEBUG = False

def _refitted(term: Term | None, cavity: Cavity) -> Term | None:
    return term and term.refitted(cavity)


def _obstacle(operator: Operator, kind: str) -> str:
    """What in the system rules a kind of term out, if anything."""
    space = operator.space
    if kind in ("rays", "diffuse"):
        return "" if len(space.search_grid.places) else "an array too vast to search by direction"
    if space.block_combiners.any():
        return "a combiner for each symbol"
    return "beam squint" if space.squint and kind != "free" else ""


def _soften(fit: Fit, *, forced: bool) -> bool:
    """Set diffuse power beside rays, and a low rank beside free taps; say if any was kept."""
    before = dict(fit.terms)
    for device, term in before.items():
        cavity = fit.cavity(device)
        if isinstance(term, Rays) and (diffuse := diffuse_from(cavity, term)):
            better = diffuse.refitted(cavity)
            fit.put(cavity, better if forced else mix(cavity, term, better))
        elif isinstance(term, Free) and (low_rank := low_rank_from(cavity, term)):
            fit.put(cavity, mix(cavity, term.refitted(cavity), low_rank))
    return any(fit.terms.get(device) is not term for device, term in before.items())
