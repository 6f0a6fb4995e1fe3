"""mras-plus from end to end.

The model is ``Y = sum_n s_n + Z``. Each active device's ``s_n`` is a *term*: linear in Gaussian
gains, under a prior that is learnt from the data. One evidence compares the kinds of term, and one
posterior gives the estimate and its error. To read on:

1. ``cavity.py``: one device's view, the posterior and the evidence. ``terms/``: the kinds.
2. ``fit.py`` and ``search.py``: the messages between devices, and the sweeps that climb.
3. ``starts.py``: where the climb begins. On the paper's channels, ``clusters/`` ends it there.
4. ``hardware.py``: faults of the receiver are sought in what is left; if found, it starts again.
5. ``choice.py``: each device is offered the other kinds.
6. ``report.py`` and ``diagnosis.py``: the test of each device, its error, and the warnings.
"""

import numpy as np

from .. import checks
from ..checks import InputError
from ..detection import active_set
from ..signal_model.operator import Operator
from ..solution import Solution
from .choice import choose_kinds
from .clusters.fit import ClusterFit
from .diagnosis import diagnose
from .hardware import AnyFit, hardware_report, starts_with_faults
from .report import report_clusters, report_fit
from .starts import Starts, find_starts

MODELS = ("auto", "clusters", "cells", "rays", "diffuse", "free")


def mras_plus(
    operator: Operator,
    received: np.ndarray,
    *,
    model: str = "auto",
    rank: int | None = None,
    noise_variance: float | None = None,
    false_alarm_rate: float = active_set.DEFAULT_FALSE_ALARM_RATE,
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
    asked = MODELS[1:] if checks.choice("model", model, MODELS) == "auto" else (model,)
    obstacles = {kind: _obstacle(operator, kind) for kind in asked}
    if not (kinds := {kind for kind, obstacle in obstacles.items() if not obstacle}):
        raise InputError(
            f"model={model!r} cannot be used with {' and '.join(sorted(set(obstacles.values())))}"
        )

    def start(operator: Operator, received: np.ndarray) -> Starts | ClusterFit:
        return find_starts(ClusterFit(operator, received, noise_variance), kinds, rank)

    found = starts_with_faults(operator, received, start)
    fit: AnyFit
    if isinstance(found, ClusterFit):
        solution = report_clusters(fit := found, false_alarm_rate)
    else:
        solution = report_fit(fit := choose_kinds(found, model), false_alarm_rate)
    solution.operator, solution.hardware = fit.operator, hardware_report(fit)
    solution.notes = diagnose(fit, solution, noise_variance)
    return solution


def _obstacle(operator: Operator, kind: str) -> str:
    """What in the system rules a kind of term out, if anything."""
    space = operator.space
    if kind in ("rays", "diffuse"):
        return space.obstacle_to_search
    if space.block_combiners.any():
        return "a combiner for each symbol"
    return "beam squint" if space.squint and kind != "free" else ""
