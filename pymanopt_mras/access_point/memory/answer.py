"""From the remembered devices' posterior to a result, unless a search would do better."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, gram, power
from pymanopt_mras.detection.check import check, quality_notes
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.detection.result import Result
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.estimators.question import Question
from pymanopt_mras.signal_model.responses import Taps
from .device import FAMILIAR, Device
from .recall import Recalled
from .snapshot import METHOD

_LACKING = 0.55  # of a result's error; if the waves' lack makes more of it, the search is tried
_MENDED = 0.2  # of the power that a slot has added to the waves, which counts as such a lack
_UNEXPECTED = 1.5  # the mean surprise, from which it is tried too
_BEYOND_CHANCE = 3.0  # standard deviations
_BEHIND = 1.8  # times the error that a search should have, from which it is tried
_WITH_THE_NOISE = 0.8  # the power of the noise by which errors grow; faint waves' grow less
_SURPRISES = (0.4, 5.0)  # the least and the most power of the gains, over that expected


def best_answer(question: Question, found: Recalled | None, known: Mapping[int, Device]) -> Result:
    """The method's search takes over if the memory fails, and has a say if it may do better."""
    if found is None or (recalled := _checked(question, found, known)) is None:
        return question.method.answer(question)
    wakings = min(known[x.device].wakings for x in found.joint.members)
    error = _total_error(recalled) / question.scale**2
    is_trusted = wakings >= FAMILIAR and _suffices(found, known, error)
    if is_trusted and not _has_other_gains(found, question.normalised):
        return recalled
    searched = question.method.answer(question)
    if wakings < FAMILIAR and not searched.warnings:  # early error bars cannot be trusted
        return searched
    if searched.error_variance is None or len(recalled.active) > len(searched.active):
        return recalled
    return min(recalled, searched, key=_total_error)


def _total_error(result: Result) -> float:
    return float(np.sum(np.asarray(result.error_variance)))


def _suffices(found: Recalled, known: Mapping[int, Device], error: float) -> bool:
    """Whether the devices' waves lack little, and earlier searches did not do far better."""
    members, left = found.joint.members, found.whole.residual
    lacking = sum(x.level * (known[x.device].missed + _MENDED * x.added) for x in members)
    unknowns = np.array([known[x.device].searched or np.inf for x in members])
    sent = found.joint.operator.frequency.norms[[x.device for x in members]] ** 2 * len(left)
    rival = found.noise * np.sum(unknowns / sent) / max(1 - 2 * unknowns.sum() / left.size, 1e-9)
    is_as_expected = _surprises(found).mean() < _UNEXPECTED
    return is_as_expected and lacking < _LACKING * error and error < _BEHIND * rival


def _has_other_gains(found: Recalled, signal: np.ndarray) -> bool:
    """Whether the residual follows the fit row by row, as when the antennas' phases have changed a
    little. Rich channels hide that from the usual check."""
    left = found.whole.residual
    fitted = signal - left
    matches = power(np.vecdot(fitted, left)) / (power(fitted).sum(axis=1) + 1e-30)
    return bool(matches.mean() > found.noise * (1 + _BEYOND_CHANCE / len(left) ** 0.5))


def _checked(question: Question, found: Recalled, known: Mapping[int, Device]) -> Result | None:
    """The result; or None if the usual check shows that it lacks a part of the signal."""
    joint, whole, noise, scores = found
    operator, devices = joint.operator, [member.device for member in joint.members]
    least, evidences = -np.log(question.false_alarm_rate), joint.evidences
    if evidences.min() < least or np.delete(scores, devices).max(initial=0) > least:
        return None
    scores[devices] = evidences
    solution = Solution(
        {}, noise, [], StopReason.NOISE_LEVEL, significance=scores, operator=operator
    )
    solution.offsets, solution.errors = np.zeros(len(scores)), {}
    missed = np.array([known[device].missed for device in devices])
    bars = list(_error_bars(found, missed))
    for row, member in enumerate(joint.members):
        taps = joint.taps(row, whole.gains[row]).changed(1, -operator.given.first_delay)
        solution.channels[member.device] = Taps(taps.patterns.astype(complex), taps.delays)
        solution.errors[member.device] = bars[row]
        solution.offsets[member.device] = member.offset
    result = replace(question.concluded(solution), method=METHOD)
    outcome = check(result, operator, question.received, noise * operator.size * question.scale**2)
    if not outcome.agrees:
        return None
    return replace(result, warnings=(*result.warnings, *quality_notes(result, outcome, 0.0)))


def _surprises(found: Recalled) -> np.ndarray:
    """The power of each member's gains over that expected. It is large if the memory is off."""
    ratios = np.array([energy(each) for each in found.whole.gains]) / (found.whole.unknowns + 1e-9)
    return np.where([x.prior is None for x in found.joint.members], ratios.clip(*_SURPRISES), 1)


def _error_bars(found: Recalled, missed: np.ndarray) -> Iterator[ErrorBar]:
    """Each member's posterior error, that of its timing, and the power of the waves that it lacks.

    ``missed`` is each one's share outside its waves. That is noise to all who share its beam.
    """
    joint, whole, noise, _ = found
    frequency, members = joint.operator.frequency, joint.members
    band, spread = frequency.system.num_subcarriers, frequency.symbols.var()
    levels, devices = np.array([x.level for x in members]), [x.device for x in members]
    rows = [joint.operator.space.on_rows(x.waves.patterns)[0] for x in members]
    shapes = np.array([(adjoint(x) @ x).ravel() / energy(x) for x in rows])
    lost = levels * missed * frequency.norms[devices] ** 2 * len(whole.residual)
    noises = noise + gram(shapes, shapes).real @ lost / whole.residual.shape[1]
    surprises = _surprises(found)
    growths = (noises / joint.assumed_noise) ** _WITH_THE_NOISE * np.sqrt(surprises)
    timings = noises / frequency.norms[devices] ** 2 / len(whole.residual)
    for row, (member, errors) in enumerate(zip(members, whole.errors, strict=True)):
        used, span = member.waves.first(errors.shape[1]), frequency.span(member.device)
        lacking = member.waves.powers[errors.shape[1] :].sum()
        lacking += surprises[row] * missed[row]
        sizes = []
        for over in dict.fromkeys([range(band), span]):
            own = growths[row] * used.mean_power(errors, over, band) + lacking
            slip = timings[row] * frequency.reach_beyond_pilots(member.device, over)
            sizes.append(float(member.level * own + slip))
        growth = 1 / (2 * spread * max(whole.unknowns[row], 1)) if spread else 0.0
        yield ErrorBar(sizes[0], min(sizes), span, (growth, 0.0))
