"""What a fault is, what it is estimated from, and what it is drawn into."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from ...arrays import energy
from ..effects import Effects
from ..operator import Operator
from ..paths import Paths
from ..responses import Taps
from ..system import System

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

RARITY = 15.0  # nats: the prior odds against any one fault, so that ideal data seldom show one


class Explanation(Protocol):
    """A fit, as a fault sees it. Signals are (R, P), corrected for the faults that it has.

    Attributes:
        offsets: (N,) frequency offsets, in cycles a symbol.
        load: (beams,) the share of each beam's dimensions that the terms use.
        settled: Whether the fit has stopped moving, so that what it leaves is not signal that it
            has yet to reach.
    """

    operator: Operator
    received: np.ndarray
    residual: np.ndarray
    noise: float
    offsets: np.ndarray
    settled: bool
    load: np.ndarray

    @property
    def explains(self) -> bool:
        """Whether what is left could be noise."""

    @property
    def has_directions(self) -> bool:
        """Whether all channels are sums of waves, and none is free on every antenna."""

    def devices(self) -> np.ndarray:
        """The active ones."""

    def channels(self) -> dict[int, Paths | Taps | np.ndarray]:
        """Theirs, in physical units."""


@dataclass
class Slot:
    """A slot that is being simulated.

    Attributes:
        noise: (M, Bp) on the antennas, in units of the white noise's amplitude.
        gains: (M,) each antenna's; None if all are 1.
    """

    system: System
    noise: np.ndarray
    gains: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Fault(ABC):
    """A fault with its estimated values.

    Attributes:
        effects: What it does to the model.
        cost: The nats that stating it takes.
        promise: The nats that it should gain, net of that, over the fit that it came from.
        is_gross: Whether terms that were fitted without it are not worth going on from.
        shows_unfitted: Whether it can be told from the devices before any is fitted.
    """

    effects: Effects
    cost: float
    promise: float
    is_gross: bool = False

    shows_unfitted = False

    @classmethod
    @abstractmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """The fault that a fit shows, in place of the one that it has; None if it shows none."""

    def is_credible(self, fit: Explanation) -> bool:
        """Whether a fit that has it may be believed. A fault can also excuse a fit that failed."""
        return True

    @abstractmethod
    def report(self, operator: Operator) -> dict[str, Any]:
        """Its fields of ``Result``."""

    @classmethod
    @abstractmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """Add it to a slot, if the scenario has it."""


def promise_of(
    fit: Explanation, present: Fault | None, effects: Effects, left: float, cost: float
) -> float:
    """The nats gained if other effects leave a residual of the energy ``left``."""
    rows, combiners = len(fit.residual), fit.operator.space.combiners
    if present is not None:
        cost -= present.cost + present.effects.log_jacobian(rows, combiners)
    floor = 1e-12 * fit.residual.size  # what is left of a signal of unit power is then rounding
    ratio = (energy(fit.residual) + floor) / (max(left, 0) + floor)
    return float(fit.residual.size * np.log(ratio) - cost - effects.log_jacobian(rows, combiners))
