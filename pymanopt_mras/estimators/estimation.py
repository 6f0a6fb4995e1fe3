"""One entry to every method: check, normalise, solve, detect."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.progress import Progress, unseen
from pymanopt_mras._helpers.threads import blas_threads
from pymanopt_mras.detection import active_set
from pymanopt_mras.detection.misfit import input_notes, noise_hint_notes, silent_antenna_notes
from pymanopt_mras.detection.result import Result, with_warnings_first
from pymanopt_mras.errors import InputError, warn_of
from pymanopt_mras.signal_model.received import checked_received
from pymanopt_mras.signal_model.system import System
from .methods import DEFAULT_METHOD, TABLE, known_options, operator_for, tuned_for
from .paper.initialization import checked_rank
from .plus.pipeline import sought_faults
from .preparation import at_unit_rms
from .question import Question

_SYMPTOMS = ("residual", "unexplained", "nobody", "discounted", "ghost", "late-path", "misfit")
_CAUSES = {"fftshift", "mirrored", "conjugated", "real-valued"}


@runtime_checkable
class Remembering(Protocol):
    """What ``estimate`` needs of a ``Memory``."""

    def answer(self, question: Question) -> Result: ...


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
    memory: Remembering | None = None,
    progress: Progress = unseen,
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
        memory: A :class:`Memory`, which is not changed. If the devices that it knows explain the
            slot, there is no search, and ``result.method`` is ``"memory"``.
        progress: Is called with a few words on what a long search has found so far.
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
    entry = TABLE[checks.choice("method", method, TABLE)]
    for name in options:
        checks.choice(f"{method} option", name, known_options(method))
    if memory is not None and not isinstance(memory, Remembering):
        raise InputError(f"memory is a {type(memory).__name__}; a Memory is wanted, or None")
    signal, unmeasured = checked_received(system, received)
    if checks.flag("tuned", tuned):
        system, suited = tuned_for(method, system)
        rank, options = suited.get("rank") if rank is None else rank, suited | options
    operator, ignored = operator_for(method, system, options, unmeasured)
    normalised, scale = at_unit_rms(operator, signal)
    checked_rank(operator, rank)
    rate = checks.number("false_alarm_rate", false_alarm_rate, 0, 1, strict=True)
    if threshold is not None:
        threshold = checks.number("threshold", threshold, 0, 1)
    if noise_variance is not None:
        noise_variance = checks.number("noise_variance", noise_variance, 0) / scale / scale
    options |= {"rank": rank, "noise_variance": noise_variance, "false_alarm_rate": rate}
    options |= {"faults": sought_faults(faults), "progress": progress}
    options = {name: options[name] for name in entry.options if name in options}
    notes = [*input_notes(system, np.shape(received), signal), *ignored]
    notes += silent_antenna_notes(system, received, signal)
    if "noise_variance" in options and normalised.any():
        notes += noise_hint_notes(noise_variance, normalised.size)
    question = Question(entry, operator, signal, received, scale, options, rate, threshold)
    with blas_threads(np.prod(operator.shape, dtype=float) * len(operator.columns)):
        result = (memory or entry).answer(question)
    result = _without_symptoms(with_warnings_first(replace(result, received=signal), notes))
    warn_of(result.warnings)
    return result


def _without_symptoms(result: Result) -> Result:
    """Where a mistake in the capture is named, the warnings of its effects are left out."""
    if not _CAUSES & set(result.warning_codes):
        return result
    codes = zip(result.warnings, result.warning_codes, strict=True)
    return replace(result, warnings=tuple(x for x, code in codes if not code.startswith(_SYMPTOMS)))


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
