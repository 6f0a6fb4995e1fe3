"""One entry to every method: check, normalise, solve, detect."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import InputError, MrasWarning
from .detection import active_set
from .detection.axis_mistakes import fft_order_notes, transformed_notes
from .detection.conclusion import conclude
from .detection.misfit import input_notes, late_device_notes, noise_hint_notes, silent_antenna_notes
from .methods import (
    DEFAULT_METHOD,
    SOLVERS,
    cap_note,
    known_options,
    operator_for,
    solver_options,
    tuned_for,
)
from .paper.initialization import checked_rank
from .plus.floors.answers import Question, checked_result
from .plus.pipeline import sought_faults
from .preparation import at_unit_rms
from .result import Result
from .signal_model.operator import Operator
from .signal_model.received import checked_received
from .signal_model.system import System
from .solution import Solution, StopReason
from .threads import blas_threads

_SYMPTOMS = ("residual", "unexplained", "nobody", "discounted", "ghost", "late-path", "misfit")
_CAUSES = {"fftshift", "mirrored", "conjugated", "real-valued"}


def estimate(
    system: System,
    received: ArrayLike,
    *,
    method: str = DEFAULT_METHOD,
    rank: int | None = None,
    noise_variance: float | None = None,
    false_alarm_rate: float = active_set.DEFAULT_FALSE_ALARM_RATE,
    threshold: float | None = None,
    faults: bool | Collection[str] = True,
    tuned: bool = False,
    **options: Any,
) -> Result:
    """Find which devices sent their pilot, and estimate their channels.

    Args:
        system: The pilots, subcarriers, antennas and grid.
        received: (Mp, Bp), in any units. The whole band, (Mp, B), or the whole grid,
            (Mp, symbols, B), will do too. The masked values of a ``numpy.ma`` array were not
            measured.
        method: One of ``METHODS``.
        rank: Clusters per device. ``rg-mras`` and ``rc-mras`` fit this rank, 2 by default.
            For ``mras-plus`` it is a hint, and the baselines have no use for it.
        noise_variance: Of one entry of ``received``, or of one antenna behind a combiner;
            estimated if absent.
        false_alarm_rate: The chance that the significance test passes a silent device.
        threshold: Detect by the paper's rule instead: active devices have at least this
            fraction of the largest energy. The paper's ``v1``; 0.1 suits equal powers.
        faults: Whether ``mras-plus`` seeks faults of the radios, or the names of those to seek.
            Masked values are left out either way.
        tuned: Give a method that works on a grid the finer grid and the rank that suit channels
            off it. Your own options come first. ``result.system`` then has that grid's angles.
        **options: The method's own options. ``motion`` and ``near_field`` may be True or False, to
            declare an effect or rule it out; by default ``mras-plus`` finds out.

    Returns:
        The ``active`` devices, their (M, B) ``channel(n)``, error bars, faults and warnings.

    Raises:
        InputError: An argument cannot be used.

    Example:
        >>> import pymanopt_mras as mras
        >>> trial = mras.simulate(mras.setting("medium"), rng=0)
        >>> result = mras.estimate(trial.system, trial.received)
        >>> len(result.active), result.channel(result.active[0]).shape
        (6, (64, 1280))
    """
    checks.choice("method", method, SOLVERS)
    for name in options:
        checks.choice(f"{method} option", name, known_options(method))
    signal, unmeasured = checked_received(system, received)
    if tuned not in (True, False):
        raise InputError(f"tuned is {tuned!r}; True or False is wanted")
    if tuned:
        system, suited = tuned_for(method, system)
        rank, options = suited.get("rank") if rank is None else rank, suited | options
    operator, ignored = operator_for(method, system, options, unmeasured)
    normalised, scale = at_unit_rms(operator, signal)
    checked_rank(operator, rank)
    false_alarm_rate = checks.number("false_alarm_rate", false_alarm_rate, 0, 1, strict=True)
    if threshold is not None:
        threshold = checks.number("threshold", threshold, 0, 1)
    if noise_variance is not None:
        noise_variance = checks.number("noise_variance", noise_variance, 0) / scale / scale
    options |= {
        "rank": rank,
        "faults": sought_faults(faults),
        "noise_variance": noise_variance,
        "false_alarm_rate": false_alarm_rate,
    }
    options = {name: options[name] for name in solver_options(method) if name in options}

    def solve(operator: Operator, normalised: np.ndarray, **options: Any) -> Solution:
        if not normalised.any():
            errors: dict | None = {} if method == DEFAULT_METHOD else None
            return Solution({}, 0.0, [], StopReason.NO_SIGNAL, errors=errors, score=0.0)
        solution = SOLVERS[method](operator, normalised, **options)
        if solution.stop_reason == StopReason.MAX_ITERATIONS:
            solution.notes.append(cap_note(method))
        return solution

    def concluded(operator: Operator, normalised: np.ndarray, solution: Solution) -> Result:
        return conclude(operator, normalised, scale, solution, method, false_alarm_rate, threshold)

    notes = [*input_notes(system, np.shape(received), signal), *ignored]
    notes += silent_antenna_notes(system, received, signal)
    if "noise_variance" in options and normalised.any():
        notes += noise_hint_notes(noise_variance, normalised.size)
    with blas_threads(np.prod(operator.shape, dtype=float) * len(operator.columns)):
        if method != DEFAULT_METHOD:
            solution = solve(operator, normalised, **options)
            result = concluded(operator, normalised, solution)
        else:
            question = Question(operator, signal, scale, options, solve, concluded)
            result, asked, solution = checked_result(question)
            if solution.channels:  # whole delays are alike in both orders
                again = partial(solve, normalised=asked.normalised, **asked.options)
                notes += fft_order_notes(asked.operator, asked.normalised, solution, again)
    is_doubted = bool(solution.notes or {"poor", "misfit"} & set(result.warning_codes))
    if normalised.any() and (is_doubted or method != DEFAULT_METHOD):
        # Devices that passed a test of their own, and explain most of it, rule a conjugate out.
        fits = solution.screened is not None and not is_doubted and solution.noise_variance < 0.5
        mistakes = [] if fits else transformed_notes(operator, signal, received)
        if not mistakes and method != DEFAULT_METHOD:
            mistakes = late_device_notes(operator, normalised, solution, result.active)
        notes = mistakes + notes
    result = replace(result, warnings=(*notes, *result.warnings))
    if _CAUSES & set(result.warning_codes):  # the rest are its effects
        codes = zip(result.warnings, result.warning_codes, strict=True)
        kept = tuple(note for note, code in codes if not code.startswith(_SYMPTOMS))
        result = replace(result, warnings=kept)
    for message in result.warnings:
        warnings.warn(message, MrasWarning, stacklevel=2)
    return result


def estimate_groups(
    systems: Sequence[System], received: ArrayLike | Sequence[ArrayLike], **options: Any
) -> list[Result]:
    """Estimate every group, with the options of :func:`estimate`.

    Args:
        systems: Groups on exclusive subcarriers.
        received: The whole band, (Mp, B), or a list of each group's own (Mp, Bp) signal.

    Returns:
        A Result for each group, whose devices count from 0 within it.
    """
    if not systems or not all(isinstance(system, System) for system in systems):
        raise InputError("systems must be a list of at least one System")
    used = np.concatenate([np.unique(system.subcarriers) for system in systems])
    band = max(system.num_subcarriers for system in systems)
    checks.indices("the groups' subcarriers", used, band)
    parts: Any = received
    if isinstance(received, np.ndarray) and received.ndim == 2:
        if received.shape[1] != band:
            raise InputError(f"received has shape {received.shape}; (antennas, {band}) is wanted")
        parts = [received[:, system.subcarriers] for system in systems]
    if not hasattr(parts, "__len__") or len(parts) != len(systems):
        raise InputError(
            f"received must be an (antennas, {band}) array, or a list of {len(systems)} signals"
        )
    return [estimate(system, part, **options) for system, part in zip(systems, parts, strict=True)]
