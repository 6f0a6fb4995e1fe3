"""mras-plus from end to end.

The model is ``Y = sum_n s_n + Z``. Each active device's ``s_n`` is a *term*: linear in Gaussian
gains, under a prior that is learnt from the data. One evidence compares the kinds of term, and one
posterior gives the estimate and its error. To read on:

1. ``cavity.py`` and ``term.py``: one device's view, and what is fitted to it.
2. ``grid/``, ``waves/`` and ``free/``: the kinds of term.
3. ``fit.py``: the messages between devices, and the score.
4. ``search/``: the sweeps, the loop that tries moves, and the choice among the ``effects/``.
5. ``report/`` and ``error_bars.py``: the test of each device, its error, and the warnings.
6. ``floors/``: the check of the result against the data, and the models to fall back on.
"""

from collections.abc import Collection, Iterable

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.caching import changed_copy
from pymanopt_mras._helpers.progress import Progress, unseen
from pymanopt_mras.detection import active_set
from pymanopt_mras.detection.solution import Solution
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.receiver import INDEPENDENT_SYMBOLS
from .effects.candidates import Candidate, Finding
from .effects.coordinates import MOTION, NEAR_FIELD, OFFSET
from .effects.holes import Holes
from .effects.impairments import TABLES
from .fit import Fit
from .report.solution import report
from .search.loop import Model, Search, climb
from .search.moves import REFINEMENTS
from .search.selection import Selection

_MOST_PLACES, _FEW_PLACES = 128, 8192  # of the search grid: for each antenna, and in any case
FAULTS = (
    *dict.fromkeys(row.name for rows in TABLES for row in rows),
    INDEPENDENT_SYMBOLS,
)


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
    faults: bool | Collection[str] = True,
    progress: Progress = unseen,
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
        faults: Whether to seek faults, or the names of those to seek.
        progress: Is told what has been found so far.
    """
    checks.choice("model", model, ["auto", *map(str, Model)])
    asked = list(Model) if model == "auto" else [Model(model)]
    if model == "auto" and _is_too_wide(operator) and not _obstacle(operator, Model.FREE):
        operator = changed_copy(operator, space=changed_copy(operator.space, is_searched=False))
        asked = [Model.FREE]
    obstacles = {kind: _obstacle(operator, kind) for kind in asked}
    if not (kinds := {kind for kind, obstacle in obstacles.items() if not obstacle}):
        raise InputError(
            f"model={model!r} cannot be used with {' and '.join(sorted(set(obstacles.values())))}"
        )
    blank = Fit(operator, received, noise_variance)
    blank.progress = progress
    told, holes = {MOTION: motion, NEAR_FIELD: near_field}, Holes()
    given: dict[Candidate, Finding | None] = {x: x.declared(operator) for x in told if told[x]}
    given[holes] = holes.propose(blank, None)
    if known := {candidate: finding for candidate, finding in given.items() if finding}:
        blank.set_findings(known)
    coordinates = [OFFSET] * (motion is not False) + [x for x in told if told[x] is None]
    names = sought_faults(faults)
    responses, *others = ([x for x in rows if x.name in names] for rows in TABLES)
    root = Search(blank, blank, kinds, rank, checks.integer("iterations", iterations, 1))
    search = Selection(root, [[*coordinates, *responses], *others]).run()
    climb(search, REFINEMENTS)
    losers = [fit for kind, fit in search.tried.items() if kind is not search.winner]
    return report(search.best, losers, false_alarm_rate, noise_variance)


def sought_faults(faults: object) -> set[str]:
    """The names that the argument ``faults`` stands for."""
    if isinstance(faults, bool | np.bool_):
        return set(FAULTS) if faults else set()
    if not isinstance(faults, Iterable):
        raise InputError(f"faults is {faults!r}; True, False or a collection of names is wanted")
    names = [faults] if isinstance(faults, str) else faults
    return {checks.choice("fault", name, [*FAULTS, "unmeasured"]) for name in names}


def _is_too_wide(operator: Operator) -> bool:
    """Whether the array has so many directions that some would fit any signal, as when it is made
    of arrays that lie far apart."""
    places = len(operator.space.search_grid.places)
    return not places or places > max(_MOST_PLACES * operator.system.num_antennas, _FEW_PLACES)


def _obstacle(operator: Operator, kind: Model) -> str:
    """What in the system rules a kind of term out, if anything."""
    space = operator.space
    if kind in (Model.RAYS, Model.DIFFUSE):
        return space.obstacle_to_search
    if space.block_combiners.any():
        return "a combiner for each symbol"
    return "beam squint" if space.squint and kind is not Model.FREE else ""
