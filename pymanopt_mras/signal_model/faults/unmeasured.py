"""Values that were not measured.

The operator leaves out whole rows and columns. Any others are filled with the fit's own values,
sweep after sweep, which is the EM algorithm for missing data.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ...arrays import energy
from ..effects import Effects
from .base import (
    Explanation,
    Fault,
    Slot,
    as_prepared,
    promise_of,
)

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Unmeasured(Fault):
    """Holes in the signal.

    Attributes:
        share: Of all values.
    """

    share: float = 0.0

    name = "unmeasured"
    shows_unfitted = True

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """The values that leave no residual there."""
        if (missing := fit.operator.missing) is None:
            return None
        known = as_prepared(fit, fit.residual) * missing
        left = energy(fit.residual) - energy(fit.residual * missing)
        if present is not None:
            known = known + present.effects.known
        promise = promise_of(fit, None, Effects(), left, 0) + (present is None)
        return cls(Effects(known=known), 0.0, promise, share=float(missing.mean()))

    def error_with(
        self, fit: Explanation, device: int, error: float, channel_power: float
    ) -> float:
        """The posterior counts the filled values as data, and as free of noise."""
        return error / max(1 - self.share, 0.1) ** 2

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``lost_symbols`` and ``lost_share``."""
        system, lost = slot.system, np.zeros(slot.system.received_shape, dtype=bool)
        if scenario.lost_symbols:
            symbols = rng.permutation(np.unique(system.symbols)[1:])[: scenario.lost_symbols]
            lost[:, np.isin(system.symbols, symbols)] = True
        if length := round(scenario.lost_share * lost.shape[1]):
            start = rng.integers(lost.shape[1] - length + 1)
            lost[rng.integers(len(lost)), start : start + length] = True
        if lost.any():
            slot.stages.append(lambda signal: np.where(lost, 0, signal))
