"""The default method's choice among answers, each of which is checked against the data.

The full model comes first, unless the pilot is repeated and a cheaper one settles the matter. If
its answer is in doubt, two *floors* are fitted too. In both, each symbol has gains of its own, so
that more symbols cannot spoil what one would give. An answer with faults that fails its check
also has to beat the model without them.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power, rms
from pymanopt_mras.detection.axis_mistakes import fft_order_notes
from pymanopt_mras.detection.check import Check, check, quality_notes
from pymanopt_mras.detection.gaps import gap_notes
from pymanopt_mras.detection.result import Result, errors_at_the_pilots, with_warnings_first
from pymanopt_mras.detection.significance import far_path
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.detection.thresholds import POOR
from pymanopt_mras.signal_model.receiver import INDEPENDENT_SYMBOLS
from ...question import Question
from ..error_bars import widened
from . import repeats, symbols
from .shared_profile import with_shared_profile

_LOG = logging.getLogger(__name__)
_OUTLIER = 10.0  # times the best symbol's error, from which a symbol's own devices are doubted
_MOST_ROWS = 8  # on more, a model of the array gains too much for the shared floor to come first
_GOOD = 0.03  # the expected NMSE under which it may then stand
_REPEATED = 0.03  # if this share of its residual surely repeats
_FAR_LESS = 1.6  # times; expected errors that are closer than this do not overrule the score
_LOUDER = 2.0  # times the noise that the repeats show, from which a fit has left signal behind


class Answer(NamedTuple):
    """A result, the score and the claims of the solution behind it, its check, and the expected
    error by which it is compared with other answers. ``source`` is the run of the solver that it
    stands on."""

    result: Result
    score: float
    noise_energy: float
    unclaimed: float
    check: Check
    error: float
    source: "tuple[Question, Solution] | None" = None

    @property
    def has_stalled(self) -> bool:
        """Whether its fit ended with more than noise left."""
        return self.result.stop_reason is StopReason.STALLED


def checked_result(question: Question) -> Result:
    """The best result, with error bars and warnings that agree with what it leaves of the data."""
    answer = _of_a_repeated_pilot(question) or _best(question, question.solved())
    result = widened(answer.result, answer.check)
    notes = quality_notes(result, answer.check, answer.unclaimed)
    notes += gap_notes(result, question.operator, question.received)
    result = replace(result, warnings=(*result.warnings, *notes))
    assert answer.source is not None
    (asked, solution), mistakes = answer.source, list[str]()
    if solution.notes or {"poor", "misfit"} & set(result.warning_codes):
        mistakes += question.mistakes()
    if solution.channels:  # whole delays are alike in both orders
        mistakes += fft_order_notes(asked.operator, asked.normalised, solution, asked.solved)
    return with_warnings_first(result, mistakes)


def _answer(question: Question, solution: Solution) -> Answer:
    """Turn a solution into a result, and check it against the data."""
    claims = solution.score, solution.noise_energy, solution.unclaimed, solution.image
    return _checked(question, question.concluded(solution), *claims)


def _checked(
    question: Question,
    result: Result,
    score: float,
    noise_energy: float,
    unclaimed: float,
    image: np.ndarray | float = 0.0,
) -> Answer:
    claims = noise_energy * question.scale**2, image * question.scale
    outcome = check(result, question.operator, question.received, *claims)
    return Answer(result, score, noise_energy, unclaimed, outcome, outcome.error)


def _of_a_repeated_pilot(question: Question) -> Answer | None:
    """A cheaper model's answer, if the pilot is repeated and the full model cannot better that."""
    operator = question.operator
    if question.options.get("motion") or operator.system.max_frequency_offset:
        return None
    if (fewer := repeats.merged(operator, question.received)) is None:
        return None
    if fewer.is_steady:
        return _of_steady_repeats(question, fewer)
    is_plain_repeat = not fewer.operator.frequency.symbols.any()
    return (
        _of_a_real_radio(question) if is_plain_repeat and len(operator.rows) <= _MOST_ROWS else None
    )


def _of_steady_repeats(question: Question, fewer: repeats.Merged) -> Answer:
    """The merged symbols' answer, unless it leaves more noise than the repeats show."""
    steady = _with_merged_symbols(question, fewer)
    is_quiet = steady.result.noise_variance < _LOUDER**2 * rms(fewer.rest) ** 2
    if not steady.check.agrees or not (is_quiet or len(steady.result.active)):
        return _best(question, question.solved(), steady)
    floor = None if is_quiet else _shared_floor(question, *_split(question), steady.result.active)
    if floor and floor.check.agrees and floor.score < steady.score:
        return floor._replace(source=steady.source)
    return steady


def _of_a_real_radio(question: Question) -> Answer | None:
    """The shared floor, if it fits a lone device well, and what it leaves repeats in every symbol.

    That is the misfit of a real radio, which no model of the symbols can average away. Beside other
    devices, or a path past the window, their errors would repeat too.
    """
    floor, operator = _shared_floor_alone(question), question.operator
    if not (floor and floor.check.agrees and floor.error < _GOOD and len(floor.result.active) == 1):
        return None
    fitted = operator.prepare(floor.result.fitted_signal()) / question.scale
    left = question.normalised - fitted
    if far_path(operator, left, floor.result.active) is not None:
        return None
    return floor if repeats.misfit_repeats(operator, fitted, left) > _REPEATED else None


def _with_merged_symbols(question: Question, fewer: repeats.Merged) -> Answer:
    """The merged symbols' answer. The columns that hold only noise judge what it leaves."""
    faults = {name for name in question.options["faults"] if "symbol" not in name}
    options = question.options | {"faults": faults, "motion": False}
    smaller = replace(question, operator=fewer.operator, received=fewer.received, options=options)
    rest = fewer.operator.space.whiten(fewer.rest[fewer.operator.rows]) / question.scale
    size, level = fewer.operator.size, energy(rest) / rest.size + 1e-300

    def noise_of(answer: Answer) -> float:
        return answer.result.noise_variance / question.scale**2 + 1e-300

    def whole_score(answer: Answer) -> float:
        """With one noise level for all columns."""
        pooled = (size * noise_of(answer) + rest.size * level) / (size + rest.size)
        return (
            answer.score
            + size * np.log(pooled / noise_of(answer))
            + rest.size * (1 + np.log(pooled))
        )

    own = _best(smaller, smaller.solved())
    # On a small array, a few rays can pass off what they miss as noise.
    is_small = len(rest) <= _MOST_ROWS and options.get("model", "auto") == "auto"
    if is_small and noise_of(own) > _LOUDER * level:
        free = _answer(smaller, smaller.solved(model="free", faults=()))._replace(source=own.source)
        # Taps that fill the beams would explain any signal, so their score alone says too little.
        is_full = "saturated" in free.result.warning_codes
        is_credible = not is_full or _FAR_LESS * free.error < own.error
        if is_credible and np.array_equal(free.result.active, own.result.active):
            own = min(own, free, key=whole_score)
    score, noise = whole_score(own), own.noise_energy * (1 + rest.size / size)
    result = repeats.in_the_whole(question.operator, own.result)
    return _checked(question, result, score, noise, own.unclaimed)._replace(source=own.source)


def _best(question: Question, solution: Solution, *given: Answer) -> Answer:
    """The solution's answer; or, if that is in doubt, the best of it, the floors and any given."""
    answers = [first := _answer(question, solution), *given]
    in_doubt = not first.check.agrees or solution.is_in_doubt
    if set(first.result.faults) - {"unmeasured"}:
        if not first.check.agrees:  # a false fault may have taken up part of the channels
            answers.append(_answer(question, question.solved(faults=())))
        in_doubt |= first.check.error > POOR  # wide error bars agree with any misfit
        # Where symbols use different subcarriers, a jump between them can pass for a channel.
        in_doubt |= not symbols.share_subcarriers(question.operator)
    parts, alone = _split(question) if in_doubt else ([], [])
    if parts:
        separate = _joined(question, parts, [_best(each, each.solved()) for each in alone])
        # Symbols that are fitted apart each get a noise level, which flatters a fit that stalled.
        answers.append(separate._replace(score=np.inf) if separate.has_stalled else separate)
        devices = np.union1d(first.result.active, separate.result.active)
        if shared := _shared_floor(question, parts, alone, devices):
            answers = [*(_measured_against(shared, each) for each in answers), shared]
    return _chosen(answers)._replace(source=(question, solution))


def _chosen(answers: list[Answer]) -> Answer:
    """The one rule: the best score wins, unless another answer has far less expected error.

    That other one must not have stalled, or have further devices. Its error bars would then be too
    small.
    """
    best, *others = sorted(answers, key=lambda answer: answer.score)
    for each in answers:
        _LOG.debug("%s: %.0f nats, error %.2g", each.result, each.score, each.error)
    for other in others:
        is_credible = not other.has_stalled and len(other.result.active) <= len(best.result.active)
        if is_credible and _FAR_LESS * other.error < best.error:
            best = other
    return best


def _measured_against(floor: Answer, answer: Answer) -> Answer:
    """An answer with the expected error that its distance from an unbiased floor implies.

    As in Hausman's test, the squared distance is the sum of the two errors. A far answer is wrong
    between the pilots, which no residual can show. A near one is no worse than the floor, however
    wide its own error bars are. Only the floor's devices are compared, since a wrong answer may
    have further ones that are ghosts.
    """
    ours, theirs = floor.result, answer.result
    if not floor.check.agrees or not np.isin(ours.active, theirs.active).all():
        return answer
    apart, errors = np.zeros((2, ours.system.symbols.max() + 1))
    for device in ours.active.tolist():
        for symbol, span, error in errors_at_the_pilots(ours, device):
            gap = ours.channel(device, symbol) - theirs.channel(device, symbol)
            apart[symbol] += power(gap[:, span]).mean()
            errors[symbol] += error
    # The median, since one symbol that no model fits says nothing of the others. Where two symbols
    # are in the middle, the first one's ratio settles it, but cannot raise it.
    ratios = apart[errors > 0] / errors[errors > 0] if errors.any() else np.zeros(1)
    ratio = np.clip(ratios[0], np.quantile(ratios, 0.5, method="lower"), np.median(ratios))
    least = float(ratio - 1) * floor.error
    return answer._replace(error=max(min(answer.error, floor.error), least))


def _split(question: Question) -> tuple[list[symbols.PilotSymbol], list[Question]]:
    """The pilot symbols, and each one's own question; none if they may not be solved apart."""
    is_allowed = INDEPENDENT_SYMBOLS in question.options["faults"]
    parts = symbols.split(question.operator) if is_allowed else []
    return parts, [
        replace(question, operator=part.operator, received=question.received[:, part.columns])
        for part in parts
    ]


def _shared_floor_alone(question: Question) -> Answer | None:
    """The shared floor, among the devices that free terms find in the first or the last symbol."""
    parts, alone = _split(question)
    if not parts or question.options.get("model", "auto") != "auto":
        return None
    runs = {at: alone[at].solved(model="free", faults=()) for at in (0, -1)}
    found = [parts[at].devices[list(run.errors or ())] for at, run in runs.items()]
    floor = _shared_floor(question, parts, alone, np.union1d(*found))
    return floor and floor._replace(source=(alone[0], runs[0]))


def _shared_floor(
    question: Question, parts: list[symbols.PilotSymbol], alone: list[Question], devices: np.ndarray
) -> Answer | None:
    if not parts or question.options.get("model", "auto") not in ("auto", "free"):
        return None
    signal, rate = question.normalised, question.false_alarm_rate
    if not (solutions := with_shared_profile(question.operator, parts, signal, devices, rate)):
        return None
    return _joined(question, parts, [_answer(x, y) for x, y in zip(alone, solutions, strict=True)])


def _joined(question: Question, parts: list[symbols.PilotSymbol], answers: list[Answer]) -> Answer:
    """One answer from each symbol's own."""
    errors = np.array([each.error for each in answers])
    are_sound = (errors < min(POOR, _OUTLIER * errors.min())).tolist()
    results = [widened(each.result, each.check) for each in answers]
    result = symbols.joined(question.operator, parts, results, are_sound)
    claims = [(each.score, each.noise_energy, each.unclaimed) for each in answers]
    score, noise, unclaimed = np.sum(claims, axis=0)
    whole = _checked(question, result, score, noise, unclaimed / len(answers))
    # One later symbol that cannot be fitted does not spoil the others.
    return whole._replace(error=min(whole.error, max(errors[0], float(np.median(errors)))))
