"""The table of methods. A method's options are its solver's keyword arguments."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .baselines.amp import amp
from .baselines.convex import convex
from .baselines.covariance import covariance
from .baselines.fista import fista
from .baselines.nomp import nomp
from .baselines.omp import omp
from .baselines.sbl import sbl
from .checks import InputError, Note
from .paper.solvers import rc_mras, rg_mras
from .plus.pipeline import mras_plus
from .preparation import DEFAULT_METHOD, ignored_features, require_grid_memory
from .signal_model.operator import Operator
from .signal_model.system import System
from .solution import Solution


class Method(NamedTuple):
    """A solver, and what it can do.

    Attributes:
        on_grid: Whether it fits every cell of the grid, and so takes the ``GRID_OPTIONS``.
        uses: Of ``"combiners"`` that change with the symbol, ``"squint"``, ``"offsets"``,
            ``"masks"``, and ``"directions"`` if it cannot do without a search over them.
    """

    solver: Callable[..., Solution]
    on_grid: bool = True
    uses: tuple[str, ...] = ()


TABLE = {
    "mras-plus": Method(mras_plus, on_grid=False, uses=("combiners", "squint", "offsets", "masks")),
    "rg-mras": Method(rg_mras, uses=("combiners",)),
    "rc-mras": Method(rc_mras, uses=("combiners",)),
    "amp": Method(amp),
    "fista": Method(fista),
    "omp": Method(omp),
    "convex": Method(convex),
    "nomp": Method(nomp, on_grid=False, uses=("directions", "combiners")),
    "sbl": Method(sbl, on_grid=False, uses=("directions",)),
    "covariance": Method(covariance),
}
SOLVERS = {name: method.solver for name, method in TABLE.items()}
METHODS = tuple(TABLE)
COMMON_OPTIONS = ("rank", "noise_variance", "false_alarm_rate", "threshold")
_CAPS = ("stages", "iterations", "max_atoms")
EFFECTS = {"motion": "motion", "near_field": "the near field"}  # options that any method is told
GRID_OPTIONS = ("delay_oversampling", "early_samples")
# What suits channels off the grid, as ``benchmarks/yardsticks.py tuning ranks`` found.
_TUNED_DELAYS = {"delay_oversampling": 4, "early_samples": 2}
_TUNED_ANGLES, _TUNED_RANK = 2, 8  # the first is for each antenna


def solver_options(method: str) -> list[str]:
    """The options that a method's solver takes."""
    parameters = inspect.signature(SOLVERS[method]).parameters.values()
    return [p.name for p in parameters if p.kind is inspect.Parameter.KEYWORD_ONLY]


def known_options(method: str) -> list[str]:
    """Every option that ``estimate`` accepts for a method."""
    grid = GRID_OPTIONS if TABLE[method].on_grid else ()
    return list(dict.fromkeys([*COMMON_OPTIONS, "tuned", *solver_options(method), *grid, *EFFECTS]))


def tuned_for(method: str, system: System) -> tuple[System, dict[str, Any]]:
    """The system and the options that give a method its best shot at channels off the grid."""
    if not TABLE[method].on_grid:
        return system, {}
    finer, options = copy.copy(system), dict(_TUNED_DELAYS) if system.num_delays > 1 else {}
    if system.num_antennas > 1:
        finer.num_angles = max(system.num_angles, _TUNED_ANGLES * system.num_antennas)
    if "rank" in solver_options(method):
        options["rank"] = min(_TUNED_RANK, finer.num_angles, system.num_delays)
    return finer, options


def cap_note(method: str) -> str:
    """The warning of a method that a cap has stopped."""
    caps = " or ".join(name for name in solver_options(method) if name in _CAPS)
    note = f"{method} stopped at a cap before it converged, so its estimate may be poor"
    return Note("capped", f"{note}; raise {caps}, or use longer pilots" if caps else note)


def operator_for(
    method: str, system: System, options: dict[str, Any], unmeasured: np.ndarray | None = None
) -> tuple[Operator, list[str]]:
    """A method's operator, and a sentence for each feature of the system that it ignores."""
    entry, delays = TABLE[method], None
    if entry.on_grid:
        steps = checks.integer("delay_oversampling", options.get("delay_oversampling", 1), 1, 16)
        early = checks.integer(
            "early_samples", options.get("early_samples", 0), 0, system.num_delays + 16
        )
        delays = np.arange(-early * steps, system.num_delays * steps) / steps
        require_grid_memory(method, system, len(delays))
    operator = Operator(
        system, squint="squint" in entry.uses, delay_grid=delays, unmeasured=unmeasured
    )
    if len(operator.space.blocks) > 1 and "combiners" not in entry.uses:
        able = ", ".join(name for name in TABLE if "combiners" in TABLE[name].uses)
        raise InputError(f"{method} cannot use a combiner that changes with the symbol; {able} can")
    if "directions" in entry.uses and (obstacle := operator.space.obstacle_to_search):
        raise InputError(f"{method} cannot use {obstacle}")
    ignored = ignored_features(method, operator, entry.uses)
    for option, effect in EFFECTS.items():
        if (declared := options.get(option)) not in (None, True, False):
            raise InputError(f"{option} is {declared!r}; True, False or None is wanted")
        if declared and option not in solver_options(method):
            ignored.append(
                Note("ignored", f"{method} ignores {effect} ({option}); {DEFAULT_METHOD} models it")
            )
    return operator, ignored
