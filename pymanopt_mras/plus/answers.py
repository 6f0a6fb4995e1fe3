"""The default method's last step: check its answer, and fall back on a simpler model if need be.

There are two floors. One has no fault. In the other, each symbol has gains of its own, so that
more symbols cannot spoil what one would give. They are fitted only if the first answer is in doubt.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import power
from ..detection.check import POOR, Check, check, quality_notes, widened
from ..result import Result
from ..signal_model.front_end import INDEPENDENT_SYMBOLS
from ..signal_model.operator import Operator
from ..solution import Solution, StopReason
from . import symbols
from .clusters.quick import MOST_LEFT
from .shared_profile import with_shared_profile

_LOG = logging.getLogger(__name__)
_BY_CHANCE = 1.3  # times an error bar, which the true error may reach
_OUTLIER = 10.0  # times the best symbol's error, from which a symbol's own devices are doubted
_FAR_LESS = 2.0  # times; forecasts that are closer than this do not overrule the score


class Answer(NamedTuple):
    """A result, the score and the claims of the solution behind it, its check, and the expected
    error by which it is compared with other answers."""

    result: Result
    score: float
    noise_energy: float
    unclaimed: float
    check: Check
    error: float

    @property
    def has_stalled(self) -> bool:
        """Whether its fit ended with more than noise left."""
        return self.result.stop_reason is StopReason.STALLED


@dataclass(frozen=True)
class Question:
    """A capture, and how to solve it.

    Attributes:
        received: (Mp, Bp), in the caller's units.
        scale: What the solver's signal is divided by.
        options: The solver's.
        solve: Runs the solver on an operator, a normalised signal and options.
        conclude: Makes a result from an operator, a normalised signal and a solution.
    """

    operator: Operator
    received: np.ndarray
    scale: float
    options: dict[str, Any]
    solve: Callable[..., Solution]
    conclude: Callable[[Operator, np.ndarray, Solution], Result]

    @property
    def normalised(self) -> np.ndarray:
        """(R, P), the solver's signal."""
        return self.operator.prepare(self.received) / self.scale

    def answer(self, solution: Solution) -> Answer:
        """Turn a solution into a result, and check it against the data."""
        result = self.conclude(self.operator, self.normalised, solution)
        return self.checked(result, solution.score, solution.noise_energy, solution.unclaimed)

    def checked(
        self, result: Result, score: float, noise_energy: float, unclaimed: float
    ) -> Answer:
        """Check a result against the data."""
        outcome = check(result, self.operator, self.received, noise_energy * self.scale**2)
        return Answer(result, score, noise_energy, unclaimed, outcome, outcome.error)


def checked_result(question: Question, solution: Solution) -> Result:
    """The best answer, with error bars and warnings that agree with what it leaves of the data."""
    answer = _best(question, solution)
    result = widened(answer.result, answer.check)
    notes = quality_notes(result, answer.check, answer.unclaimed)
    return replace(result, warnings=(*result.warnings, *notes))


def _best(question: Question, solution: Solution) -> Answer:
    """The answer with the best score, unless it fails its check or another has far less error."""
    answers, separate, shared = [first := question.answer(solution)], None, None
    has_faults = bool(set(first.result.faults) - {"unmeasured"})
    in_doubt = not first.check.agrees or solution.is_in_doubt
    in_doubt |= has_faults and first.check.error > POOR  # wide error bars agree with any misfit
    if has_faults and in_doubt:
        options = question.options | {"faults": ()}
        answers.append(
            question.answer(question.solve(question.operator, question.normalised, **options))
        )
    # Where symbols use different subcarriers, a jump between them can pass for a channel.
    if in_doubt or (has_faults and not symbols.share_subcarriers(question.operator)):
        separate, shared = _with_independent_symbols(question, first.result)
        answers += filter(None, (separate, shared))
    for each in answers:
        _LOG.debug("%s: %.0f nats, error %.2g", each.result, each.score, each.error)
    if shared and shared.check.agrees:
        answers = [each for each in answers if not _is_worse_than(shared, each)]
    # Symbols that are fitted apart each get a noise level, which flatters a fit that has stalled.
    last = separate if separate and separate.has_stalled else None
    best, *others = sorted(answers, key=lambda answer: (answer is last, answer.score))
    for other in others:
        if other is not shared and _overrules(other, best):
            best = other
    return best


def _overrules(other: Answer, best: Answer) -> bool:
    """Whether an answer with a worse score is better, by its expected error.

    A fit that stalled has error bars that are too small, and so has one that explains a fault by
    further devices. Either may only replace an answer that is poor and leaves much of the signal.
    """
    ours, theirs = set(other.result.active), set(best.result.active)
    if best.check.agrees:
        is_alike = ours == theirs or (best.has_stalled and ours < theirs)
        return is_alike and not other.has_stalled and _FAR_LESS * other.error < best.error
    is_sound = not other.has_stalled and len(ours) <= len(theirs)
    has_failed = best.error > POOR and best.check.left > MOST_LEFT
    return (is_sound or has_failed) and other.error < best.error


def _is_worse_than(floor: Answer, answer: Answer) -> bool:
    """Whether an answer lies so far from an unbiased floor that it must have the greater error.

    This is Hausman's test. An answer with no error differs from the floor by the floor's own error,
    and one with as much error as the floor differs by twice that. The test sees errors between the
    pilots, which no residual can show. Only the floor's devices are compared, since a wrong answer
    may have further ones that are ghosts.
    """
    ours, theirs = floor.result, answer.result
    if not np.isin(ours.active, theirs.active).all():
        return False
    apart = error = 0.0
    for device in ours.active.tolist():
        span = np.array(ours._error_bars[device].span)
        for symbol in ours._pilot_symbols(device).tolist():
            gap = ours.channel(device, symbol) - theirs.channel(device, symbol)
            apart += power(gap[:, span]).mean()
            error += ours._error(device, symbol, span)
    return apart > 2 * _BY_CHANCE * error


def _with_independent_symbols(
    question: Question, first: Result
) -> tuple[Answer | None, Answer | None]:
    """Each symbol solved alone; and all with free gains under one delay profile for each device.

    The first keeps the gain of the array. The second suits a few antennas and short pilots.
    """
    if INDEPENDENT_SYMBOLS not in question.options["faults"]:
        return None, None
    if not (parts := symbols.split(question.operator)):
        return None, None
    alone = [
        replace(question, operator=part.operator, received=question.received[:, part.columns])
        for part in parts
    ]

    def joined(answers: list[Answer]) -> Answer:
        errors = np.array([each.error for each in answers])
        are_sound = (errors < min(POOR, _OUTLIER * errors.min())).tolist()
        results = [widened(each.result, each.check) for each in answers]
        result = symbols.joined(question.operator, parts, results, are_sound)
        score, noise, unclaimed = np.sum([each[1:4] for each in answers], axis=0)
        whole = question.checked(result, score, noise, unclaimed / len(answers))
        # One later symbol that cannot be fitted does not spoil the others.
        return whole._replace(error=min(whole.error, max(errors[0], float(np.median(errors)))))

    separate = joined([_best(x, x.solve(x.operator, x.normalised, **x.options)) for x in alone])
    if question.options.get("model", "auto") not in ("auto", "free"):
        return separate, None
    devices = np.union1d(first.active, separate.result.active)
    signals, rate = [x.normalised for x in alone], question.options["false_alarm_rate"]
    if not (solutions := with_shared_profile(question.operator, parts, signals, devices, rate)):
        return separate, None
    return separate, joined([x.answer(each) for x, each in zip(alone, solutions, strict=True)])
