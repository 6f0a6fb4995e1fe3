"""The table of methods. A method's options are its solver's keyword arguments."""

import inspect
from collections.abc import Callable

from .baselines.amp import amp
from .baselines.convex import convex
from .baselines.fista import fista
from .baselines.omp import omp
from .solution import Solution
from .solvers.paper import rc_mras, rg_mras
from .solvers.plus.pipeline import mras_plus

SOLVERS: dict[str, Callable[..., Solution]] = {
    "mras-plus": mras_plus,
    "rg-mras": rg_mras,
    "rc-mras": rc_mras,
    "amp": amp,
    "fista": fista,
    "omp": omp,
    "convex": convex,
}
METHODS = tuple(SOLVERS)
DEFAULT_METHOD = "mras-plus"
COMMON_OPTIONS = ("rank", "noise_variance", "false_alarm_rate", "threshold")


def solver_options(method: str) -> list[str]:
    """The options that a method's solver takes."""
    parameters = inspect.signature(SOLVERS[method]).parameters.values()
    return [p.name for p in parameters if p.kind is inspect.Parameter.KEYWORD_ONLY]


def known_options(method: str) -> list[str]:
    """Every option that ``estimate`` accepts for a method."""
    return list(dict.fromkeys([*COMMON_OPTIONS, *solver_options(method)]))
