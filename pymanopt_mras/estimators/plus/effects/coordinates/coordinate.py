"""A candidate that gives every atom one more axis."""

from abc import abstractmethod
from typing import ClassVar

from pymanopt_mras.signal_model.axes import FurtherAxis
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import Candidate, Finding

# The terms' own costs overstate what an axis takes: a fit that has one estimates better than it
# scores. So it is credited with this many times the resolution of the score.
_CREDIT = 2.0


class OneMoreAxis(Finding):
    """It has no values of its own. Each ray has its own coordinate."""

    def further_cost(self, fit: Fit) -> float:
        """A credit."""
        return -_CREDIT * fit.resolution


class Coordinate(Candidate):
    """Motion or the near field."""

    axis: ClassVar[type[FurtherAxis]]
    finding: ClassVar[type[Finding]] = OneMoreAxis
    cost: ClassVar[float]

    @abstractmethod
    def gain(self, fit: Fit) -> float:
        """The nats that the axis would gain for a fit that lacks it."""

    def declared(self, operator: Operator) -> Finding | None:
        """The finding, if this capture could show the axis at all."""
        if not self.axis.can_show(operator.space, operator.frequency):
            return None
        return self.finding(Effects(axes=(self.axis,)), self.cost, promise=0.0)

    def propose(self, fit: Fit, present: Finding | None) -> Finding | None:
        """Once a fit has the axis, its rays do the rest."""
        if (found := self.declared(fit.operator)) is None or present:
            return found
        promise = self.gain(fit) - self.cost if fit.terms else 0.0
        return self.finding(found.effects, self.cost, promise=promise) if promise > 0 else None
