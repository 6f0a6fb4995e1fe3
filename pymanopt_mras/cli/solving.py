"""What ``mras estimate`` and ``mras receive`` share: the method's flags, and a log of results."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import checks
from ..files.header import SIZES
from ..files.writing import check_writable, index_base_for, is_matlab
from ..methods import COMMON_OPTIONS, DEFAULT_METHOD, METHODS, known_options
from ..result import Result
from ..signal_model.system import System
from .arguments import add_output_flags, flag, given, pairs, value
from .findings import describe
from .progress import shown_if_slow
from .slots import each_slot, timed

_HELP = {
    "rank": "clusters per device, for rg-mras and rc-mras (default: 2)",
    "noise_variance": "of one received entry (default: estimated)",
    "false_alarm_rate": "of the significance test, for each device (default: 1e-6)",
    "threshold": "detect by the paper's rule, with this v1",
}
OVERRIDES = (*SIZES, "first_delay")


def add_solver_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that :class:`Solver` reads."""
    add_output_flags(parser)
    parser.add_argument(
        "--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default: the first)"
    )
    for name in COMMON_OPTIONS:
        parser.add_argument(flag(name), type=float, metavar="X", help=_HELP[name])
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of the method's own options, as in model=rays",
    )
    parser.add_argument(
        "--faults",
        nargs="*",
        metavar="NAME",
        help="seek only these faults of the radios, or none if no name follows (default: all)",
    )
    for name in OVERRIDES:
        parser.add_argument(flag(name), type=float, metavar="N", help="in place of the file's")
    parser.add_argument(
        "--plot",
        metavar="PICTURE",
        help="also draw the scores, delay profiles and residual; of several results, the worst",
    )
    parser.add_argument(
        "-j", "--jobs", type=int, help="workers for a stack of slots (default: all cores)"
    )


class Solver:
    """Estimates as the flags say, and keeps a summary of each result.

    Args:
        inputs: The files that the command reads, which it must not overwrite.
    """

    def __init__(self, options: argparse.Namespace, inputs: list[str]) -> None:
        self.method = checks.choice("method", options.method, METHODS)
        settings = {name: value(text) for name, text in pairs("--option", options.option).items()}
        for name in settings:
            checks.choice(f"{self.method} option", name, known_options(self.method))
        settings |= given(options, (*COMMON_OPTIONS, "faults")) | {"method": self.method}
        self._jobs = None if options.jobs is None else checks.integer("--jobs", options.jobs, 1)
        self._settings, self._plot = settings, options.plot
        self.base = index_base_for(is_matlab(options.output), options.index_base)
        self.summaries: list[dict[str, Any]] = []
        self._worst: tuple[tuple[int, float], int, Result, np.ndarray] | None = None
        check_writable(options.output, inputs)
        if self._plot:
            from .picture import check_picture_name  # Matplotlib is slow to import

            check_picture_name(self._plot, inputs)

    def one(self, system: System, received: np.ndarray) -> Result:
        """The result of one slot."""
        with shown_if_slow(self.method):
            return self._noted(*timed(system, received, self._settings), received)

    def each(self, system: System, stack: np.ndarray, unit: str) -> Iterator[Result]:
        """The results of a stack of slots, in order."""
        solved = tqdm(
            each_slot(system, stack, self._settings, self._jobs), total=len(stack), unit=unit
        )
        return (self._noted(x, time, slot) for (x, time), slot in zip(solved, stack, strict=True))

    def _noted(self, result: Result, seconds: float, received: np.ndarray) -> Result:
        if self._plot:
            from .picture import share_left

            doubt = len(result.warnings), share_left(result.fitted_signal(), received)
            if self._worst is None or doubt > self._worst[0]:
                self._worst = doubt, len(self.summaries), result, received
        self.summaries.append(describe(result, self.base) | {"seconds": seconds})
        return result

    def draw(self, unit: str) -> None:
        """Write the picture of the result with the most warnings, if one was asked for."""
        if self._worst is not None:
            from .picture import save_picture

            (_, number, result, received), count = self._worst, len(self.summaries)
            which = f", on {unit} {number + self.base} (the worst of {count})," * (count > 1)
            save_picture(self._plot, result, received, self.method + which, self.base)
