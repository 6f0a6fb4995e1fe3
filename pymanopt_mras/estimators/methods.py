"""The table of methods. A method's options are its solver's keyword arguments."""

import copy
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError, Note
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.system import System
from .baselines.amp import amp
from .baselines.convex import convex
from .baselines.covariance import covariance
from .baselines.fista import fista
from .baselines.nomp import nomp
from .baselines.omp import omp
from .baselines.sbl import sbl
from .paper.solvers import rc_mras, rg_mras
from .plus.floors.answers import checked_result
from .plus.pipeline import mras_plus
from .preparation import DEFAULT_METHOD, ignored_features, require_grid_memory
from .question import Method

_EVERY_FEATURE = ("combiners", "squint", "offsets", "masks")
TABLE = {
    method.name: method
    for method in (
        Method(
            "mras-plus", mras_plus, checked_result, False, has_error_bars=True, uses=_EVERY_FEATURE
        ),
        Method("rg-mras", rg_mras, uses=("combiners",)),
        Method("rc-mras", rc_mras, uses=("combiners",)),
        Method("amp", amp),
        Method("fista", fista),
        Method("omp", omp),
        Method("convex", convex),
        Method("nomp", nomp, on_grid=False, uses=("directions", "combiners")),
        Method("sbl", sbl, on_grid=False, uses=("directions",)),
        Method("covariance", covariance),
    )
}
METHODS = tuple(TABLE)
COMMON_OPTIONS = ("rank", "noise_variance", "false_alarm_rate", "threshold")
EFFECTS = {"motion": "motion", "near_field": "the near field"}  # options that any method is told
GRID_OPTIONS = ("delay_oversampling", "early_samples")
# What suits channels off the grid, as ``benchmarks/yardsticks.py tuning ranks`` found.
_TUNED_DELAYS = {"delay_oversampling": 4, "early_samples": 2}
_TUNED_ANGLES, _TUNED_RANK = 2, 8  # the first is for each antenna


def known_options(method: str) -> list[str]:
    """Every option that ``estimate`` accepts for a method."""
    grid = GRID_OPTIONS if TABLE[method].on_grid else ()
    own = [name for name in TABLE[method].options if name != "progress"]
    return list(dict.fromkeys([*COMMON_OPTIONS, "tuned", *own, *grid, *EFFECTS]))


def tuned_for(method: str, system: System) -> tuple[System, dict[str, Any]]:
    """The system and the options that give a method its best shot at channels off the grid."""
    if not TABLE[method].on_grid:
        return system, {}
    finer, options = copy.copy(system), dict(_TUNED_DELAYS) if system.num_delays > 1 else {}
    if system.num_antennas > 1:
        finer.num_angles = max(system.num_angles, _TUNED_ANGLES * system.num_antennas)
    if "rank" in TABLE[method].options:
        options["rank"] = min(_TUNED_RANK, finer.num_angles, system.num_delays)
    return finer, options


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
        if declared and option not in TABLE[method].options:
            ignored.append(
                Note("ignored", f"{method} ignores {effect} ({option}); {DEFAULT_METHOD} models it")
            )
    return operator, ignored
