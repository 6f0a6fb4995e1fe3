"""The error that comes of choosing one kind of term, where another fits nearly as well.

A posterior is sure of its own kind of term. Two kinds can leave the same residual and still differ,
above all between the pilots and in what they call noise. Where they differ by more than both their
error bars allow, one of the bars is too small. The excess counts, times the chance that it is ours.
"""

from collections.abc import Iterable

from scipy import special

from pymanopt_mras._helpers.arrays import evenly, power
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.signal_model.responses import response
from .error_bars import error_bar, unseen_energies
from .fit import Fit

_SOFTNESS = 1.5  # resolutions of the score for each nat of odds, since scores are approximate
_LEAST_CHANCE = 0.05
_TESTED = 128  # subcarriers


def with_runners_up(
    bars: dict[int, ErrorBar], best: Fit, others: Iterable[Fit]
) -> dict[int, ErrorBar]:
    """The best fit's error bars, each widened for the other fit that adds most to it."""
    close = [(other, chance) for other in others if (chance := _chance(other, best))]
    if not close:
        return bars
    system, ours, widest = best.operator.system, best.channels(), dict(bars)
    tested = evenly(system.num_subcarriers, _TESTED)
    for other, chance in close:
        theirs, unseen = other.channels(), unseen_energies(other)[0]
        for device in bars.keys() & ours.keys() & theirs.keys():
            gap = response(system, ours[device], tested) - response(system, theirs[device], tested)
            apart, bar = power(gap).mean(axis=0), bars[device]
            if apart.mean() < bar.whole:
                continue
            rival = error_bar(other, other.cavity(device), unseen[device])
            inside = apart[(tested >= bar.span.start) & (tested < bar.span.stop)]
            wider = bar.widened(
                chance * max(apart.mean() - bar.whole - rival.whole, 0),
                chance * max(inside.sum() / max(len(inside), 1) - bar.inside - rival.inside, 0),
            )
            widest[device] = max(widest[device], wider, key=lambda each: each.whole)
    return widest


def _chance(other: Fit, best: Fit) -> float:
    """That the other fit is right.

    Under a fault, the kinds of term differ in how much of it their channels hold, so 0 is given.
    """
    if best.findings or other.findings or not other.terms:
        return 0.0
    chance = float(special.expit((best.score - other.score) / (_SOFTNESS * best.resolution)))
    return chance if chance > _LEAST_CHANCE else 0.0
