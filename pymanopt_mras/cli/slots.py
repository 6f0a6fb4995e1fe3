"""Estimate a stack of slots, on all cores once that is worth starting them."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checks import MrasWarning
from ..estimation import estimate
from ..result import Result
from ..signal_model.system import System

STARTING_SECONDS = 3.0  # about twice what workers take to start


def timed(system: System, received: np.ndarray, settings: dict[str, Any]) -> tuple[Result, float]:
    """One slot's result, and the seconds that it took."""
    start = time.perf_counter()
    return estimate(system, received, **settings), time.perf_counter() - start


def each_slot(
    system: System, stack: np.ndarray, settings: dict[str, Any], jobs: int | None
) -> Iterator[tuple[Result, float]]:
    """The same for each slot in order, on ``jobs`` workers; by default one for each core."""
    import joblib  # the other commands start faster without it

    done, spent, jobs = 0, 0.0, min(jobs or joblib.cpu_count(), len(stack))
    while done < len(stack):
        if jobs > 1 and done and spent / done * (len(stack) - done - 1) > STARTING_SECONDS:
            break
        result, seconds = timed(system, stack[done], settings)
        done, spent = done + 1, spent + seconds
        yield result, seconds
    else:
        return
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        tasks = (joblib.delayed(_quietly)(system, slot, settings) for slot in stack[done:])
        for result, seconds in joblib.Parallel(jobs, return_as="generator")(tasks):
            for message in result.warnings:
                warnings.warn(message, MrasWarning, stacklevel=2)
            yield result, seconds


def _quietly(
    system: System, received: np.ndarray, settings: dict[str, Any]
) -> tuple[Result, float]:
    with warnings.catch_warnings(action="ignore", category=MrasWarning):
        return timed(system, received, settings)
