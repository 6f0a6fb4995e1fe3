"""What a fault is, what it is estimated from, and what it is drawn into."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from ...arrays import energy
from ...checks import InputError
from ..effects import Effects
from ..operator import Operator
from ..paths import Paths
from ..responses import Taps
from ..system import System

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

RARITY = 15.0  # nats: the prior odds against any one fault, so that ideal data seldom show one
LONG_PILOT = 64  # columns; under fewer, devices not yet fitted can pass for a fault
_VAGUE = 0.4  # what the promise of a vague fault counts for


class Explanation(Protocol):
    """A fit, as a fault sees it. Signals are (R, P), corrected for the faults that it has.

    Attributes:
        prepared: The signal before any correction.
        offsets: (N,) frequency offsets, in cycles a symbol.
        load: (beams,) the share of each beam's dimensions that the terms use.
        settled: Whether the fit has stopped moving, so that what it leaves is not signal that it
            has yet to reach.
        derived: What faults have worked out from it, and share. It is emptied when the fit changes.
    """

    operator: Operator
    received: np.ndarray
    prepared: np.ndarray
    faults: Mapping[type["Fault"], "Fault"]
    residual: np.ndarray
    noise: float
    offsets: np.ndarray
    settled: bool
    derived: dict[str, Any]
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

    def rays(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The (k, d) points and (k, labels) gains of those that have single paths."""

    def signals(self) -> dict[int, np.ndarray]:
        """Their (R, P) shares of the fitted signal."""


@dataclass
class Slot:
    """A slot that is being simulated.

    Attributes:
        noise: (M, Bp) on the antennas, in units of the white noise's amplitude.
        sent: Each active device's (Bp,) pilot as it leaves the sender, the strongest first.
        front_end: The fields of the receiver's ``FrontEnd``.
        stages: What the receiver then does to the (Mp, Bp) signal, in order.
    """

    system: System
    noise: np.ndarray
    sent: dict[int, np.ndarray]
    front_end: dict[str, np.ndarray] = field(default_factory=dict)
    stages: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Fault(ABC):
    """A fault with its estimated values.

    Attributes:
        effects: What it does to the model.
        cost: The nats that stating it takes.
        promise: The nats that it should gain, net of that, over the fit that it came from.
        is_gross: Whether terms that were fitted without it are not worth going on from.
        name: Its name in ``Result.faults``.
        shows_unfitted: Whether it can be told from the devices before any is fitted.
        makes_ghosts: Whether to refine it without the weak devices too, which may be of its making.
        is_vague: Whether it is noise of some kind, as which nearly any other fault would pass.
        explains_away: The name of a fault that it may have been mistaken for.
    """

    effects: Effects
    cost: float
    promise: float
    is_gross: bool = False

    name: ClassVar[str]
    shows_unfitted = False
    makes_ghosts = False
    is_vague = False
    explains_away: ClassVar[str | None] = None

    @classmethod
    @abstractmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """The fault that a fit shows, in place of the one that it has; None if it shows none."""

    @classmethod
    def at_once(cls, blank: Explanation) -> Self | None:
        """The fault that the bare signal shows, before any device is fitted."""
        return cls.estimate(blank, None) if cls.shows_unfitted else None

    @property
    def priority(self) -> float:
        """Of several faults, the one with the highest is tried first."""
        return self.promise * (_VAGUE if self.is_vague else 1)

    def is_credible(self, fit: Explanation) -> bool:
        """Whether a fit that has it may be believed. A fault can also excuse a fit that failed."""
        return True

    def error_with(
        self, fit: Explanation, device: int, error: float, channel_power: float
    ) -> float:
        """A device's expected error, with what the posterior does not know of this fault."""
        return error

    def notes(self, fit: Explanation, scores: np.ndarray) -> list[str]:
        """Warnings of what it may have left wrong. ``scores`` are the (N,) devices'."""
        return []

    def report(self, operator: Operator) -> dict[str, Any]:
        """Its fields of ``Result``."""
        return {}

    @classmethod  # noqa: B027
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """Add it to a slot, if the scenario has it, and the channels do not hold it already."""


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


def promise_of_absorbed(fit: Explanation, absorbed: float, cost: float) -> float:
    """The nats gained over a fit that had not spent terms on this much energy of a fault."""
    return float(fit.residual.size * np.log1p(absorbed / (energy(fit.residual) + 1e-12)) - cost)


def as_prepared(fit: Explanation, signal: np.ndarray) -> np.ndarray:
    """An (R, P) part of the corrected signal, as it is in the prepared one."""
    common = fit.operator.effects.common
    return fit.operator.restore(signal) * (1 if common is None else common)


def drawn(name: str, size: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count,) a scenario's own values, or Gaussian ones if it gives their rms."""
    if not np.ndim(size):
        return size * rng.standard_normal(count) if size else np.zeros(count)
    if len(size) != count:
        raise InputError(f"{name} has {len(size)} values; one number or {count} are wanted")
    return np.asarray(size, dtype=float)
