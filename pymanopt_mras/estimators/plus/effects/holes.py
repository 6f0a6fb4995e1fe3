"""Values that were not measured.

The operator leaves out whole rows and columns. Any others are filled with the fit's own values,
sweep after sweep, which is the EM algorithm for missing data.
"""

from dataclasses import dataclass

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.signal_model.effects import Effects
from ..fit import Fit
from .candidates import Candidate, Finding, as_prepared, nats_gained


@dataclass(frozen=True, eq=False)
class _Filling(Finding):
    share: float

    def further_cost(self, fit: Fit) -> float:
        """It costs nothing, since every fit of this capture has it."""
        return 0.0

    def added_error(self, fit: Fit, device: int, error: float, channel_power: float) -> float:
        """The posterior counts the filled values as data, and as free of noise."""
        return error / max(1 - self.share, 0.1) ** 2 - error


class Holes(Candidate):
    """The candidate that fills the holes. It is always kept, since the mask is known."""

    def propose(self, fit: Fit, present: Finding | None) -> Finding | None:
        """The values that leave no residual in the holes."""
        if (missing := fit.operator.missing) is None:
            return None
        known = as_prepared(fit, fit.residual) * missing + (present.effects.known if present else 0)
        promise = nats_gained(fit, energy(fit.residual * ~missing))
        return _Filling(Effects(known=known), 0.0, float(missing.mean()), promise=promise)
