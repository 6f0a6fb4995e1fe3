"""What ``mras estimate`` and ``mras receive`` share: solving slots, and a log of results."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.progress import shown_if_slow
from pymanopt_mras.access_point.memory.memory import Memory
from pymanopt_mras.access_point.point import AccessPoint
from pymanopt_mras.detection.active_set import DEFAULT_FALSE_ALARM_RATE
from pymanopt_mras.errors import InputError, MrasWarning, Note, warn_of
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.estimators.methods import COMMON_OPTIONS, DEFAULT_METHOD, METHODS, known_options
from pymanopt_mras.files.data_format import FORMAT_NAMES, load_data_mask
from pymanopt_mras.files.memory import load_memory, save_memory
from pymanopt_mras.files.packet_format import FLAGGED_NAMES, packet_from
from pymanopt_mras.files.results import save_result, save_slots
from pymanopt_mras.files.writing import check_writable, index_base_for, is_matlab
from pymanopt_mras.payload.detect import DEFAULT_ROUNDS
from pymanopt_mras.signal_model.data_layout import DataFormat
from pymanopt_mras.signal_model.modulation import constellations
from pymanopt_mras.signal_model.system import System
from .arguments import flag, given, pairs, value
from .findings import describe, describe_data
from .interruption import Interruption
from .slots import Outcome, Slot, Task, each_slot, in_words, solved


class Solver:
    """Solves slots as the flags say, writes their results, and keeps a summary of each.

    Args:
        inputs: The files that the command reads, which it must not overwrite.

    Attributes:
        told: What the flags say of the data.
        data_format: That, with what the file says; None if no data is to be read.
        point: Reads the packets, if there are any.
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
        self.point: AccessPoint | None = None
        self._memory = None if options.memory is None else _opened_memory(options, inputs)
        if options.plot:
            from .picture import check_picture_name  # Matplotlib is slow to import

            check_picture_name(options.plot, inputs)

    def take_packets(self, system: System, of_the_file: dict, length: int | None) -> None:
        """The same for the packets, in slots of this length if nothing else says."""
        told = given(self._options, (*FLAGGED_NAMES, "passes"))
        values, passes = of_the_file | told, told.get("passes")
        values.pop("passes", None)
        if self._memory is not None:
            self._memory.require(system)
        if self.data_format is not None and "payload_bytes" in values:
            if "data_mask" in self.told:
                values.pop("num_symbols", None)
            packet = packet_from(system, self.data_format, values, length)
            settings: dict = self._settings | {"rounds": self._rounds}
            self.point = AccessPoint(system, packet, self._memory, passes, **settings)
        elif told:
            raise InputError(f"{flag(min(told))} needs --payload-bytes and --modulation")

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
            outcome = solved(self._task(system)._replace(estimating=settings), slot)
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
        self._save_memory()
        self._draw("slot")
        return outcome

    def solve_each(
        self, system: System, slots: Iterable[Slot], count: int, unit: str, more: Callable = dict
    ) -> None:
        """Solve ``count`` slots and write their results; after Ctrl-C, the finished ones."""
        task, stop = self._task(system), Interruption()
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
            try:
                save_slots(path, system, finished(), self.base, self._options.mat_version, more)
            finally:
                self._save_memory()
        if stop.happened:
            done = sum("active" in summary for summary in self.summaries)
            raise KeyboardInterrupt(f"{done} of {count} {unit}s were finished, and are in {path}")
        self._draw(unit)

    @property
    def status(self) -> int:
        """The command's exit status: 1 if a slot has failed."""
        return int(any("error" in summary for summary in self.summaries))

    @property
    def written(self) -> str:
        """The line that names the files."""
        names = self._options.output, self._options.memory, self._options.plot
        return "wrote " + " and ".join(filter(None, names))

    def _task(self, system: System) -> Task:
        reading = self.data_format, self._rounds, self.point
        return Task(system, self._settings, *reading, self._memory)

    def _save_memory(self) -> None:
        if self._memory is not None and self.summaries:
            save_memory(self._options.memory, self._memory, mat_version=self._options.mat_version)

    def _note(self, outcome: Outcome, unit: str) -> None:
        received, result, data, seconds, error = outcome
        summary: dict[str, Any] = {"seconds": seconds}
        if error is not None:
            summary["error"] = in_words(error)
            name = f"{'the data of ' * bool(result)}{unit} {len(self.summaries) + self.base}"
            text = f"{name} could not be solved: {in_words(error)}"
            warn_of([Note("failed-slot", text)])
        if result is not None:
            summary = (
                describe(result, self.base)
                | (describe_data(data, self.base) if data else {})
                | summary
            )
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
        from pymanopt_mras.experiments.report import save_figure
        from .picture import picture

        (_, number, outcome), count = self._worst, len(self.summaries)
        title = self.method + f", on {unit} {number + self.base} (the worst of {count})," * (
            count > 1
        )
        if outcome.result is not None:
            shown = outcome.result, outcome.received, title, self.base, outcome.data
            figure = picture(*shown, least_score=self._least_score())
            save_figure(figure, Path(self._options.plot))

    def _least_score(self) -> float | None:
        """The score from which a device is found; None if the method has no one threshold."""
        if self.point is not None:
            return None
        if "threshold" in self._settings or self.method != DEFAULT_METHOD:
            return self._settings.get("threshold")
        return -np.log(self._settings.get("false_alarm_rate", DEFAULT_FALSE_ALARM_RATE))


def _opened_memory(options: argparse.Namespace, inputs: list[str]) -> Memory:
    """A new one if the file is not there yet."""
    is_matlab(path := options.memory)
    if os.path.realpath(path) == os.path.realpath(options.output):
        raise InputError(f"cannot write {path}: --memory and --output must be two files")
    check_writable(path, inputs)
    return load_memory(path) if os.path.exists(path) else Memory()
