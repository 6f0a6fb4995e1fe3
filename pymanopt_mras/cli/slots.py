"""Solve a stack of slots, on all cores once that is worth starting them."""

import pickle
import time
import warnings
from collections.abc import Generator, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras.access_point.memory.memory import Memory
from pymanopt_mras.access_point.point import AccessPoint
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import InputError, MrasWarning, warn_of
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.payload.data import Data
from pymanopt_mras.payload.detect import read_data
from pymanopt_mras.signal_model.data_layout import DataFormat
from pymanopt_mras.signal_model.system import System
from .packets import as_data, as_result

STARTING_SECONDS = 3.0  # about twice what workers take to start
# The pilots' columns; and the grid if it has data, or why that could not be read.
Slot = tuple[np.ndarray, np.ndarray | InputError | None]


class Task(NamedTuple):
    """The options of ``estimate`` and of ``detect_data`` for every slot of a system.

    Attributes:
        point: If the slots hold packets, what reads them in the place of those two.
        memory: What is carried from one slot to the next.
    """

    system: System
    estimating: dict[str, Any]
    data_format: DataFormat | None
    rounds: int
    point: AccessPoint | None = None
    memory: Memory | None = None


class Outcome(NamedTuple):
    """What became of one slot. With an ``error``, its data or its whole result is missing."""

    received: np.ndarray
    result: Result | None
    data: Data | None
    seconds: float
    error: Exception | None


def solved(task: Task, slot: Slot) -> Outcome:
    """One slot's outcome. Whatever goes wrong is kept, so that it costs no other slot."""
    (received, grid), result, data, error = slot, None, None, None
    start = time.perf_counter()
    try:
        if task.point is not None and isinstance(grid, np.ndarray):
            heard = task.point.receive(grid)
            result = as_result(heard, task.estimating["method"])
            data = as_data(heard, grid, task.point.packet) if np.ma.filled(grid, 0).any() else None
        else:
            result = estimate(task.system, received, memory=task.memory, **task.estimating)
            if task.memory is not None:
                task.memory.learn(result)
            if isinstance(grid, InputError):
                raise grid
            if grid is not None and task.data_format is not None:
                data = read_data(result, grid, task.data_format, task.rounds)
    except Exception as caught:
        error = caught
    return Outcome(received, result, data, time.perf_counter() - start, error)


def in_words(error: Exception) -> str:
    """An outcome's error, with its kind unless it is one of ours."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def each_slot(
    task: Task, slots: Iterable[Slot], count: int, jobs: int | None
) -> Generator[Outcome, None, None]:
    """The outcomes of ``count`` slots in order, on ``jobs`` workers or on all cores. With a memory
    they are solved one after another.

    After a ``KeyboardInterrupt`` it still gives those that had finished out of turn.
    """
    import joblib  # the other commands start faster without it

    slots, spent, jobs = iter(slots), 0.0, min(jobs or joblib.cpu_count(), count)
    jobs = jobs if task.memory is None else 1
    for done, slot in enumerate(slots, 1):
        yield (outcome := solved(task, slot))
        spent += outcome.seconds
        if jobs > 1 and spent / done * (count - done - 1) > STARTING_SECONDS:
            break
    else:
        return
    from pymanopt_mras.experiments.workers import open_pool, run_jobs  # slow to import

    early: dict[int, Outcome] = {}

    def pickled(numbered: tuple[int, Slot]) -> bytes:
        return pickle.dumps(partial(_quietly, task, numbered[1]))

    try:
        with open_pool(jobs, None) as pool:
            for (number, slot), answer in run_jobs(pool, enumerate(slots, done), pickled):
                early[number] = answer or _lost(
                    slot[0], "its worker died twice, as for lack of memory"
                )
                while done in early:
                    done += 1
                    yield _with_warnings(early.pop(done - 1))
    except KeyboardInterrupt:
        for number in range(done, max(early, default=-1) + 1):
            yield _with_warnings(early.get(number) or _lost(np.zeros(0), "it was interrupted"))
        raise


def _lost(received: np.ndarray, why: str) -> Outcome:
    return Outcome(received, None, None, 0.0, InputError(why))


def _with_warnings(outcome: Outcome) -> Outcome:
    """Raise here what a worker kept quiet."""
    for part in (outcome.result, outcome.data):
        warn_of(part.warnings if part else ())
    return outcome


def _quietly(task: Task, slot: Slot) -> Outcome:
    with warnings.catch_warnings(action="ignore", category=MrasWarning):
        return solved(task, slot)
