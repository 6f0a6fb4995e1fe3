"""The average of two terms, neither of which is the true model.

Evidence then says little of the error, so the weight minimises Mallows's estimate of it (Hansen,
2007): ``|r - w s1 - (1 - w) s2|^2 + 2 (w unknowns1 + (1 - w) unknowns2)``, in noise variances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...signal_model.responses import Taps
from ...signal_model.waves import blend
from ..cavity import Cavity, Channel, Term, unknowns

_SEARCHED = 1.2  # what a ray's unknown counts for, since a search chose it among many
_LEAST_WEIGHT = 0.1


@dataclass(frozen=True)
class Mixture:
    """A :class:`Term` of two parts that give the same kind of channel: paths, or the same taps."""

    parts: tuple[Term, Term]
    weights: np.ndarray

    @cached_property
    def signal(self) -> np.ndarray:
        """(R, P)."""
        return self._mean([part.signal for part in self.parts])

    @cached_property
    def leverage(self) -> np.ndarray:
        """(samples, R, R)."""
        return self._mean([part.leverage for part in self.parts])

    @property
    def cost(self) -> float:
        """In nats."""
        return float(self._mean([part.cost for part in self.parts]))

    @property
    def rays(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The first part's places and delays, for the prior."""
        return getattr(self.parts[0], "rays", None)

    def _mean(self, values: list) -> np.ndarray:
        return float(self.weights[0]) * values[0] + float(self.weights[1]) * values[1]

    def refitted(self, cavity: Cavity) -> Term | None:
        """One step of each, and new weights."""
        return mix(cavity, *(part.refitted(cavity) for part in self.parts))

    def channel(self, cavity: Cavity) -> Channel:
        """The weighted sum."""
        if hasattr(self.parts[0], "waves"):
            waves = [part.waves for part in self.parts]  # type: ignore[attr-defined]
            return blend(waves, self.weights).paths(cavity.operator, cavity.device)
        taps: list[Taps] = [part.channel(cavity) for part in self.parts]  # type: ignore[misc]
        return replace(taps[0], gain=self._mean([part.gain for part in taps]))

    def error(self, cavity: Cavity) -> float:
        """The parts' mean."""
        return float(self._mean([part.error(cavity) for part in self.parts]))


def mix(cavity: Cavity, first: Term | None, second: Term | None) -> Term | None:
    """Both terms, weighted, or the one that has nearly all the weight."""
    if first is None or second is None:
        return first or second
    apart = first.signal - second.signal
    weighted = cavity.weigh(apart)
    gain = np.vdot(weighted, cavity.signal - second.signal).real
    gain -= _SEARCHED * unknowns(first) - unknowns(second)
    weight = float(gain) / (float(np.vdot(weighted, apart).real) + 1e-30)
    if min(weight, 1 - weight) < _LEAST_WEIGHT:
        return first if weight > 0.5 else second
    return Mixture((first, second), np.array([weight, 1 - weight]))
