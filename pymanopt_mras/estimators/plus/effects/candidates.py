"""What the model may gain beyond its devices: an impairment of the radios, or a coordinate.

A candidate looks at a fit and proposes a finding. ``selection.py`` decides whether it stays.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.detection.thresholds import LEAST_NOISE
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ..fit import Fit

RARITY = 15.0  # nats: the prior odds against any one candidate, so that ideal data seldom show one


@dataclass(frozen=True, eq=False)
class Finding:
    """A candidate's estimated values.

    Attributes:
        effects: What it does to the model.
        cost: The nats that stating its values takes.
        promise: The nats that it is expected to gain, net of that cost, over the fit that it came
            from. Promises only decide what is tried, and in which order.
    """

    effects: Effects
    cost: float
    promise: float = field(default=-np.inf, kw_only=True)

    def further_cost(self, fit: Fit) -> float:
        """The part of its cost that depends on the settled fit, in nats.

        By default it is what a second search of the same data might gain by luck. It is infinite
        if the fit could not tell this finding from a failure to find the devices.
        """
        return fit.resolution

    def added_error(self, fit: Fit, device: int, error: float, channel_power: float) -> float:
        """What it adds to a device's expected ``error``, beyond what the posterior knows."""
        return 0.0

    def further_gain(self, fit: Fit, device: int) -> complex:
        """The factor on a device's channel that the sweeps are too slow to reach under it."""
        return 1.0

    def jump(self, fit: Fit, device: int) -> float:
        """The relative squared error that it leaves in a symbol between two pilot symbols."""
        return 0.0

    def notes(self, fit: Fit, scores: np.ndarray) -> list[str]:
        """Warnings of what it may have left wrong. ``scores`` are the (N,) devices'."""
        return []

    def report(self, operator: Operator) -> dict[str, Any]:
        """Its fields of ``Receiver``."""
        return {}


class Candidate(ABC):
    """Something that a capture may hold without anyone having said so."""

    needs_rays = False  # whether it shows only in rays, which wide clusters would absorb

    @abstractmethod
    def propose(self, fit: Fit, present: Any) -> Finding | None:
        """What a fit shows, in place of the ``present`` finding; None if it shows nothing."""

    def at_once(self, blank: Fit) -> Finding | None:
        """What the bare signal shows, before any device is fitted."""
        return None


@dataclass(frozen=True, eq=False)
class Impairment(Candidate, ABC):
    """A row of one of the families' tables. Its name is what ``Result.faults`` lists."""

    name: str


def nats_gained(fit: Fit, left: float) -> float:
    """The nats gained if the residual's energy falls to ``left``."""
    floor = LEAST_NOISE * fit.residual.size
    return float(
        fit.residual.size * np.log((energy(fit.residual) + floor) / (max(left, 0) + floor))
    )


def nats_absorbed(fit: Fit, absorbed: float) -> float:
    """The nats gained if the terms no longer have to mimic an effect of this much energy."""
    return float(fit.residual.size * np.log1p(absorbed / (energy(fit.residual) + LEAST_NOISE)))


def effects_with(fit: Fit, candidate: Candidate, effects: Effects) -> Effects:
    """The effects of all of a fit's findings, with one candidate's replaced."""
    return sum((x.effects for other, x in fit.findings.items() if other is not candidate), effects)


def added_cost(fit: Fit, candidate: Candidate, finding: Finding) -> float:
    """The nats that a finding costs beyond the candidate's present one, rescaling included."""
    shape = len(fit.residual), fit.operator.space.combiners
    rescaling = effects_with(fit, candidate, finding.effects).log_jacobian(*shape)
    present = fit.findings[candidate].cost if candidate in fit.findings else 0.0
    return finding.cost - present + rescaling - fit.operator.effects.log_jacobian(*shape)


def as_prepared(fit: Fit, signal: np.ndarray) -> np.ndarray:
    """An (R, P) part of the corrected signal, as it was before the corrections."""
    common = fit.operator.effects.common
    return fit.operator.restore(signal) * (1 if common is None else common)
