"""mras-plus from end to end.

The model is ``Y = sum_n s_n + Z``. Each active device's ``s_n`` is a *term*: linear in Gaussian
gains, under a prior that is learnt from the data. One evidence compares the kinds of term, and one
posterior gives the estimate and its error. To read on:

1. ``cavity.py``: one device's view. ``terms/``: the kinds of term.
2. ``fit.py`` and ``sweeps.py``: the messages between devices, the score, and the sweeps.
3. ``search.py``: the loop that tries moves and faults. ``moves.py``: the moves.
4. ``report.py`` and ``diagnosis.py``: the test of each device, its error, and the warnings.
"""

from typing import Any

import numpy as np

from .. import checks
from ..checks import InputError
from ..detection import active_set
from ..signal_model.faults import FAULTS, Motion, NearField
from ..signal_model.operator import Operator
from ..solution import Solution
from .fit import Fit
from .moves import REFINEMENTS, STARTS
from .report import report
from .search import Search, climb, climb_with_faults

MODELS = ("auto", "clusters", "cells", "rays", "diffuse", "free")


def mras_plus(
    operator: Operator,
    received: np.ndarray,
    *,
    model: str = "auto",
    iterations: int = 40,
    rank: int | None = None,
    noise_variance: float | None = None,
    false_alarm_rate: float = active_set.DEFAULT_FALSE_ALARM_RATE,
    motion: bool | None = None,
    near_field: bool | None = None,
) -> Solution:
    """Describe each active device by the kind of term that has the greatest evidence.

    Args:
        operator: The normalised measurement operator.
        received: (R, P), the normalised signal.
        model: ``"auto"`` for the data's choice, or the one kind to use.
        iterations: The cap on each move's sweeps over the devices.
        rank: A hint: if a device ends with more clusters than this, the costlier search runs.
        noise_variance: A hint: the noise is taken to be no lower than this.
        false_alarm_rate: Of the test that each device must pass.
        motion: Whether rays have Doppler shifts; None to find out.
        near_field: The same for distances.
    """
    asked = MODELS[1:] if checks.choice("model", model, MODELS) == "auto" else (model,)
    obstacles = {kind: _obstacle(operator, kind) for kind in asked}
    if not (kinds := {kind for kind, obstacle in obstacles.items() if not obstacle}):
        raise InputError(
            f"model={model!r} cannot be used with {' and '.join(sorted(set(obstacles.values())))}"
        )
    blank = Fit(operator, received, noise_variance)
    told: dict[Any, bool | None] = {Motion: motion, NearField: near_field}
    if declared := {kind: x for kind in told if told[kind] and (x := kind.declared(operator))}:
        blank.set_faults(declared)
    sought = [kind for kind in FAULTS if told.get(kind) is None]
    search = Search(blank, blank, kinds, rank, checks.integer("iterations", iterations, 1))
    search = climb(climb_with_faults(search, STARTS, sought), REFINEMENTS)
    return report(search.best, false_alarm_rate, noise_variance)


def _obstacle(operator: Operator, kind: str) -> str:
    """What in the system rules a kind of term out, if anything."""
    space = operator.space
    if kind in ("rays", "diffuse"):
        return space.obstacle_to_search
    if space.block_combiners.any():
        return "a combiner for each symbol"
    return "beam squint" if space.squint and kind != "free" else ""
