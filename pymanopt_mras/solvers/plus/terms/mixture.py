"""The average of two terms that the evidence cannot tell apart."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ....signal_model.responses import Taps
from ....signal_model.waves import blend
from ..cavity import Cavity, Channel, Term, unknowns

# Neither model is true, so their evidences differ by more than their errors do. The difference is
# therefore tempered, by so many nats for each unknown.
_TEMPERATURE = 1.0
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
        """(blocks, R, R)."""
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
        return self.weights[0] * values[0] + self.weights[1] * values[1]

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
    """Both terms weighted by their evidence, or the one that has nearly all the weight."""
    if first is None or second is None:
        return first or second
    lead = cavity.evidence(first) - cavity.evidence(second)
    weight = special.expit(lead / (_TEMPERATURE * max(unknowns(first), 1)))
    if min(weight, 1 - weight) < _LEAST_WEIGHT:
        return first if lead > 0 else second
    return Mixture((first, second), np.array([weight, 1 - weight]))
