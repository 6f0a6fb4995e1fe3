"""mras-plus from end to end.

The model is ``Y = sum_n s_n + Z``. Each active device's ``s_n`` is a *term*: linear in Gaussian
gains, under a prior that is learnt from the data. The kinds of term are in ``terms/``, and one
evidence compares them (``cavity.py``). The steps here only decide where the climb starts:

1. Clusters, for all devices at once. On the paper's channels that is the answer.
2. Otherwise rays, and the soft fit of delay profiles unless rays have plainly done the job.
3. From the start with the greatest evidence, each device is offered the other kinds.
4. What is left is searched for faults of the receiver; if there are any, all runs again.
"""

import numpy as np

from ... import checks, detection
from ...checks import InputError
from ...signal_model.operator import Operator
from ...solution import Solution
from .cavity import Cavity, Term
from .clusters.fit import ClusterFit
from .clusters.moves import improve_by_moves, is_doubtful
from .clusters.quick import is_off_grid, is_settled, search_clusters
from .diagnosis import diagnose
from .fit import Fit
from .hardware import AnyFit, fit_with_faults, hardware_report
from .profile import soft_fit
from .report import report_clusters, report_fit
from .search import offer, settle
from .starts import (
    best,
    from_cells,
    from_clusters,
    from_rays,
    has_no_direction,
    rays_and_profiles,
    rays_from_clusters,
)
from .terms.cells import Cells, first_cells
from .terms.diffuse import diffuse_from
from .terms.free import Free, low_rank_from
from .terms.mixture import mix
from .terms.rays import Rays

MODELS = ("auto", "clusters", "cells", "rays", "diffuse", "free")
_CELL_STEPS = 4
_MIXING_SWEEPS = 2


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
    if model == "auto" and _obstacle(operator, "rays") and _obstacle(operator, "free"):
        raise InputError("mras-plus cannot use a combiner for each symbol on so vast an array")
    if model != "auto" and (obstacle := _obstacle(operator, model)):
        raise InputError(f"model={model!r} cannot be used with {obstacle}; leave it at 'auto'")

    def describe(operator: Operator, received: np.ndarray) -> AnyFit:
        return _describe(ClusterFit(operator, received, noise_variance), model, rank)

    fit = fit_with_faults(operator, received, describe)
    report = report_clusters if isinstance(fit, ClusterFit) else report_fit
    solution = report(fit, false_alarm_rate)  # type: ignore[arg-type]
    solution.operator, solution.hardware = fit.operator, hardware_report(fit)
    solution.notes = diagnose(fit, solution, noise_variance)
    return solution


def _describe(clusters: ClusterFit, model: str, rank: int | None) -> AnyFit:
    """Steps 1 to 3, from a blank fit."""
    operator, received, noise = clusters.operator, clusters.received, clusters.least_noise
    kinds = {kind for kind in MODELS if model in ("auto", kind) and not _obstacle(operator, kind)}
    turning = operator.system.max_frequency_offset > 0 and model == "auto"
    starts, doubtful, hopeful = [], False, False
    if "clusters" in kinds:
        hopeful = search_clusters(clusters, forced=model == "clusters")
        if is_off_grid(clusters):
            kinds -= {"cells"}
        doubtful = hopeful and is_doubtful(clusters, rank)
        if doubtful and (model == "clusters" or ("cells" in kinds and clusters.explains)):
            clusters, doubtful = improve_by_moves(clusters), False
        if model == "clusters" or (hopeful and not (doubtful or turning) and is_settled(clusters)):
            return clusters
        starts.append(from_clusters(clusters))
    if {"free", "rays"} <= kinds:
        starts += rays_and_profiles(operator, received, noise)
    elif model == "free" or _obstacle(operator, "rays"):
        starts.append(soft_fit(operator, received, noise))
    else:
        starts.append(from_rays(operator, received, noise))
    if doubtful and best(starts) is starts[0]:  # the costlier search is worth its time after all
        clusters = improve_by_moves(clusters)
        if not turning and is_settled(clusters):
            return clusters
        starts[0] = from_clusters(clusters)
    if (
        "cells" not in kinds
        and "clusters" in kinds
        and len(clusters.clusters)
        and not best(starts).explains
    ):
        starts.append(rays_from_clusters(clusters))
    found = max(len(start.terms) for start in starts)
    if "cells" in kinds and operator.shape[2] > 1 and found:
        starts.append(from_cells(operator, received, noise, found))
    fit = best(starts)
    clustered = starts[0].terms if hopeful and "cells" in kinds and fit is not starts[0] else {}
    fit = _weigh_kinds(fit, clustered, model, cells="cells" in kinds)
    return fit




def _weigh_kinds(fit: Fit, clustered: dict[int, Term], model: str, *, cells: bool) -> Fit:
    """Step 3: offer each device its ``clustered`` term, cells, diffuse power and a low rank."""

    def own_clusters(cavity: Cavity, _: Term) -> Term | None:
        return clustered[cavity.device].refitted(cavity) if cavity.device in clustered else None

    def new_cells(cavity: Cavity, term: Term) -> Term | None:
        return term if isinstance(term, Cells) else first_cells(cavity)

    changed = offer(fit, own_clusters) if clustered else 0
    if cells and (model == "cells" or not has_no_direction(fit)):
        changed += offer(fit, new_cells, _CELL_STEPS, forced=model == "cells")
    if changed or (fit.terms and fit.operator.system.max_frequency_offset):
        fit = settle(fit)
    before = dict(fit.terms)
    for device, term in before.items():
        if isinstance(term, Rays) and (diffuse := diffuse_from(cavity := fit.cavity(device), term)):
            learnt = diffuse.refitted(cavity)
            fit.put(cavity, learnt if model == "diffuse" else mix(cavity, term, learnt))
        elif isinstance(term, Free) and len(term.delays) > 1:
            cavity = fit.cavity(device)
            fit.put(cavity, mix(cavity, term.refitted(cavity), low_rank_from(cavity, term)))
    softened = any(fit.terms.get(device) is not term for device, term in before.items())
    return settle(fit, _MIXING_SWEEPS) if softened else fit


def _obstacle(operator: Operator, kind: str) -> str:
    """What in the system rules a kind of term out, if anything."""
    space = operator.space
    if kind in ("rays", "diffuse"):
        return "" if len(space.search_grid.places) else "an array too vast to search by direction"
    if space.block_combiners.any():
        return "a combiner for each symbol"
    return "beam squint" if space.squint and kind != "free" else ""
