"""What ``mras estimate`` and ``mras receive`` share: the method's flags, and a log of results."""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.progress import shown_if_slow
from pymanopt_mras.detection.active_set import DEFAULT_FALSE_ALARM_RATE
from pymanopt_mras.errors import InputError, MrasWarning, Note, warn_of
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.estimators.methods import COMMON_OPTIONS, DEFAULT_METHOD, METHODS, known_options
from pymanopt_mras.files.data_format import FORMAT_NAMES, load_data_mask
from pymanopt_mras.files.header import SIZES
from pymanopt_mras.files.results import save_result, save_slots
from pymanopt_mras.files.writing import check_writable, index_base_for, is_matlab
from pymanopt_mras.payload.detect import DEFAULT_ROUNDS
from pymanopt_mras.signal_model.data_layout import DataFormat
from pymanopt_mras.signal_model.modulation import MODULATIONS, constellations
from pymanopt_mras.signal_model.system import System
from .arguments import add_output_flags, flag, given, pairs, value
from .findings import describe, describe_data
from .interruption import Interruption
from .slots import Outcome, Slot, Task, each_slot, in_words, solved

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
        "--tuned",
        action="store_true",
        default=None,
        help="give a baseline, or one of the paper's methods, the grid and rank for real channels",
    )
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
        help="also draw the scores, delay profiles, residual and constellations; of several "
        "results, the worst",
    )
    parser.add_argument(
        "-j", "--jobs", type=int, help="workers for a stack of slots (default: all cores)"
    )
    group = parser.add_argument_group("the data, in place of the file's variables")
    group.add_argument(
        "--modulation",
        metavar="NAME[,NAME...]",
        help=f"also detect the data: {', '.join(MODULATIONS)}, for all devices or for each",
    )
    group.add_argument(
        "--data-mask",
        metavar="FILE",
        help="a .npy, .npz or .mat file that is true where data is sent (default: where "
        "something was sent in the symbols that have no pilot)",
    )
    group.add_argument(
        "--dft-spread",
        action=argparse.BooleanOptionalAction,
        help="whether each device's data in a symbol passed a DFT, as in LTE's uplink",
    )
    group.add_argument(
        "--rounds", type=int, metavar="N", help="a cap on the rounds that refine the channels"
    )


class Solver:
    """Solves slots as the flags say, writes their results, and keeps a summary of each.

    Args:
        inputs: The files that the command reads, which it must not overwrite.

    Attributes:
        told: What the flags say of the data.
        data_format: That, with what the file says; None if no data is to be read.
    """

    def __init__(self, options: argparse.Namespace, inputs: list[str]) -> None:
        self.method = checks.choice("method", options.method, METHODS)
        settings = {name: value(text) for name, text in pairs("--option", options.option).items()}
        for name in settings:
            checks.choice(f"{self.method} option", name, known_options(self.method))
        settings |= given(options, (*COMMON_OPTIONS, "faults", "tuned")) | {"method": self.method}
        self._jobs = None if options.jobs is None else checks.integer("--jobs", options.jobs, 1)
        self._settings, self._options = settings, options
        self.base = index_base_for(is_matlab(options.output), options.index_base)
        self.summaries: list[dict[str, Any]] = []
        self.told = given(options, tuple(name for name in FORMAT_NAMES if name != "known"))
        self.data_format: DataFormat | None = None
        self._worst: tuple[tuple[int, float], int, Outcome] | None = None
        if "," in self.told.get("modulation", ""):
            self.told["modulation"] = options.modulation.split(",")
        if options.data_mask:
            self.told["data_mask"] = load_data_mask(options.data_mask)
            inputs = [*inputs, options.data_mask]
        rounds = DEFAULT_ROUNDS if options.rounds is None else options.rounds
        self._rounds = checks.integer("--rounds", rounds, 0)
        check_writable(options.output, inputs)
        if options.plot:
            from .picture import check_picture_name  # Matplotlib is slow to import

            check_picture_name(options.plot, inputs)

    def take_format(self, system: System, of_the_file: DataFormat) -> None:
        """Add what the file says of the data to what the flags say."""
        both = replace(of_the_file, **self.told)
        try:
            if both.modulation is None:
                raise InputError("the data's modulation is not known; give --modulation")
            constellations(both.modulation, np.arange(system.num_devices), system.num_devices)
            self.data_format = both
        except InputError as error:
            if self.told or self._options.rounds is not None:
                raise
            if both.modulation is not None or both.num_symbols or both.dft_spread:
                warn_of([Note("ignored", f"no data is read: {error}")])

    def check_settings(self, system: System) -> None:
        """Refuse bad options now, by trying them, and not after a long search.

        A method reads its own options only when it has a signal, so it then gets the simplest one.
        """
        signal = np.ones((system.received_shape[0], 1)) * system.pilots[0]
        with warnings.catch_warnings(action="ignore", category=MrasWarning):
            estimate(system, signal * bool(self._options.option), **self._settings)

    def solve_one(self, system: System, slot: Slot) -> Outcome:
        """Solve one slot and write its result."""
        with shown_if_slow(self.method) as progress:
            settings = self._settings | {"progress": progress}
            outcome = solved(Task(system, settings, self.data_format, self._rounds), slot)
        if outcome.error is not None or outcome.result is None:
            raise outcome.error or RuntimeError
        self._note(outcome, "slot")
        version = self._options.mat_version
        save_result(
            self._options.output,
            outcome.result,
            index_base=self.base,
            mat_version=version,
            data=outcome.data,
        )
        self._draw("slot")
        return outcome

    def solve_each(
        self, system: System, slots: Iterable[Slot], count: int, unit: str, more: dict
    ) -> None:
        """Solve ``count`` slots and write their results; after Ctrl-C, the finished ones."""
        task, stop = Task(system, self._settings, self.data_format, self._rounds), Interruption()
        outcomes = stop.until_then(each_slot(task, slots, count, self._jobs))

        def finished() -> Iterator[tuple]:
            error, has_result = None, False
            for outcome in tqdm(outcomes, total=count, unit=unit):
                self._note(outcome, unit)
                error, has_result = error or outcome.error, has_result or bool(outcome.result)
                yield outcome.result, outcome.data
            if not has_result:  # an older file of this name is then left as it is
                raise error or KeyboardInterrupt(f"no {unit} was finished, so nothing was written")

        path = self._options.output
        with stop.held_back():
            save_slots(path, system, finished(), self.base, self._options.mat_version, more)
        if stop.happened:
            done = sum("active" in summary for summary in self.summaries)
            raise KeyboardInterrupt(f"{done} of {count} {unit}s were finished, and are in {path}")
        self._draw(unit)

    @property
    def status(self) -> int:
        """The command's exit status: 1 if a slot has failed."""
        return int(any("error" in summary for summary in self.summaries))

    def _note(self, outcome: Outcome, unit: str) -> None:
        received, result, data, seconds, error = outcome
        summary: dict[str, Any] = {"seconds": seconds}
        if error is not None:
            summary["error"] = in_words(error)
            name = f"{'the data of ' * bool(result)}{unit} {len(self.summaries) + self.base}"
            text = f"{name} could not be solved: {in_words(error)}"
            warn_of([Note("failed-slot", text)])
        if result is not None:
            summary = describe(result, self.base) | (describe_data(data) if data else {}) | summary
        if result is not None and self._options.plot:
            from .picture import share_left

            count = len(result.warnings) + len(data.warnings if data else ())
            doubt = count, share_left(result.fitted_signal(), received)
            if self._worst is None or doubt > self._worst[0]:
                self._worst = doubt, len(self.summaries), outcome
        self.summaries.append(summary)

    def _draw(self, unit: str) -> None:
        """Write the picture of the result with the most warnings, if one was asked for."""
        if self._worst is None:
            return
        from .picture import picture, save_picture

        (_, number, outcome), count = self._worst, len(self.summaries)
        title = self.method + f", on {unit} {number + self.base} (the worst of {count})," * (
            count > 1
        )
        if outcome.result is not None:
            shown = outcome.result, outcome.received, title, self.base, outcome.data
            figure = picture(*shown, least_score=self._least_score())
            save_picture(self._options.plot, figure)

    def _least_score(self) -> float | None:
        """The score from which a device is found; None if the method has no one threshold."""
        if "threshold" in self._settings or self.method != DEFAULT_METHOD:
            return self._settings.get("threshold")
        return -np.log(self._settings.get("false_alarm_rate", DEFAULT_FALSE_ALARM_RATE))
