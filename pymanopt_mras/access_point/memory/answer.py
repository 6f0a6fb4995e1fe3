"""From the remembered devices' posterior to a result, if that explains the slot."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymanopt_mras.detection.check import check, quality_notes
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.detection.result import Result
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.estimators.question import Question
from pymanopt_mras.signal_model.responses import Taps
from .device import Device
from .recall import Recalled

METHOD = "memory"


def checked_answer(
    question: Question, found: Recalled, known: Mapping[int, Device]
) -> Result | None:
    """The result; or None if the usual check shows that it lacks a part of the signal."""
    joint, whole, noise, scores = found
    operator, devices = joint.operator, [member.device for member in joint.members]
    least, evidences = -np.log(question.false_alarm_rate), joint.evidences()
    if evidences.min() < least or np.delete(scores, devices).max(initial=0) > least:
        return None
    scores[devices] = evidences
    solution = Solution(
        {}, noise, [], StopReason.NOISE_LEVEL, significance=scores, operator=operator
    )
    solution.offsets, solution.errors = np.zeros(len(scores)), {}
    for row, member in enumerate(joint.members):
        taps = joint.taps(row, whole.gains[row]).changed(1, -operator.given.first_delay)
        solution.channels[member.device] = Taps(taps.patterns.astype(complex), taps.delays)
        solution.errors[member.device] = _error_bar(found, row, known[member.device].missed)
        solution.offsets[member.device] = member.offset
    result = replace(question.concluded(solution), method=METHOD)
    outcome = check(result, operator, question.received, noise * operator.size * question.scale**2)
    if not outcome.agrees:
        return None
    return replace(result, warnings=(*result.warnings, *quality_notes(result, outcome, 0.0)))


def _error_bar(found: Recalled, row: int, missed: float) -> ErrorBar:
    """The posterior's error, with that of the timing, and the power of the waves that it lacks."""
    joint, whole, noise, _ = found
    member, frequency, errors = joint.members[row], joint.operator.frequency, whole.errors[row]
    used, band = member.waves.first(errors.shape[1]), frequency.system.num_subcarriers
    sent, span = (
        len(whole.residual) * frequency.norms[member.device] ** 2,
        frequency.span(member.device),
    )
    lacking = member.level * (member.waves.powers[errors.shape[1] :].sum() + missed)

    scale = member.level * (noise / joint.assumed_noise) ** 0.8  # faint waves' errors grow less

    def error(over: range) -> float:
        timing = noise / sent * frequency.reach_beyond_pilots(member.device, over) / 2
        return float(scale * used.mean_power(errors, over, band) + timing + lacking)

    everywhere, spread = error(range(band)), frequency.symbols.var()
    inside = everywhere if len(span) == band else min(error(span), everywhere)
    growth = 1 / (2 * spread * max(whole.unknowns[row], 1)) if spread else 0.0
    return ErrorBar(everywhere, inside, span, (growth, 0.0))
