"""The average of two terms, neither of which is the true model.

Evidence then says little of the error, so the weight minimises Mallows's estimate of it (Hansen,
2007): ``|r - w s1 - (1 - w) s2|^2 + 2 (w unknowns1 + (1 - w) unknowns2)``, in noise variances.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cavity import Cavity
from ..leverage import Leverage
from .term import Channel, Term

_SEARCHED = 1.2  # what an unknown of the first part counts for, since a search chose its taps
_LEAST_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Mixture(Term):
    """Two parts with the same taps: of full rank, and of a low one."""

    parts: tuple[Any, Any]
    weights: tuple[float, float]

    has_directions = False

    def refitted(self, cavity: Cavity) -> Term | None:
        """Refit both parts, and choose their weights again."""
        return mix(cavity, *(part.refitted(cavity) for part in self.parts))

    def channel(self, cavity: Cavity) -> Channel:
        """The weighted sum."""
        taps = [part.channel(cavity) for part in self.parts]
        return replace(taps[0], gain=_mean([part.gain for part in taps], self.weights))

    def error(self, cavity: Cavity, span: range) -> float:
        """The weighted mean of the two parts' errors."""
        return _mean([part.error(cavity, span) for part in self.parts], self.weights)


def _mean(values: list, weights: tuple[float, float]) -> Any:
    return weights[0] * values[0] + weights[1] * values[1]


def mix(cavity: Cavity, first: Term | None, second: Term | None) -> Term | None:
    """Both terms, weighted, or the one that has nearly all the weight."""
    if first is None or second is None:
        return first or second
    apart = first.signal - second.signal
    weighted = cavity.precision.weigh(apart)
    gain = np.vdot(weighted, cavity.signal - second.signal).real
    gain -= _SEARCHED * first.unknowns - second.unknowns
    distance = float(np.vdot(weighted, apart).real) + 1e-30
    weight, evidences = float(gain) / distance, (first.evidence(cavity), second.evidence(cavity))
    if (weight if evidences[0] < evidences[1] else 1 - weight) < _LEAST_WEIGHT:
        return second if evidences[0] < evidences[1] else first
    weight = min(max(weight, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
    weights = weight, 1 - weight
    # A prior that is either of two has the evidence of the better one. The average adds to that
    # what it gains over its nearer part.
    cost = _mean([first.cost, second.cost], weights) + _mean(list(evidences), weights)
    cost += distance * (weight * (1 - weight) - min(weights) ** 2) - max(evidences)
    return Mixture(
        _mean([first.signal, second.signal], weights),
        Leverage.total([first.leverage * weights[0], second.leverage * weights[1]]),
        cost,
        (first, second),
        weights,
    )
