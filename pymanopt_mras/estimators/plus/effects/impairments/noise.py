"""The family of noises, whose covariance is not a multiple of the identity.

A row measures the noise's level from the residual, by column, by antenna, by direction, or along
a device's own signal. The model then weights the data so that the noise is white. What that gains
is worked out here, in the same way for every row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import RARITY, Finding, Impairment, added_cost, effects_with, nats_gained

LOUD = 3.0  # times what white noise reaches, which leaves room for errors of the fit
LONG_PILOT = 64  # columns; under fewer, devices that were missed can pass for noise
_BEYOND_A_CROWD = 0.6  # nats for each value, which discounting missed devices does not gain


@dataclass(frozen=True, eq=False)
class Noise(Impairment):
    """A row of the table. ``measure`` takes a fit, which may be blank, and the present finding."""

    measure: Callable[[Fit, Any], Finding | None]

    def propose(self, fit: Fit, present: Finding | None) -> Finding | None:
        """The row's levels, and what weighting the data by them would gain."""
        if (found := self.measure(fit, present)) is None or found is present:
            return found
        operator = fit.operator.under(effects_with(fit, self, found.effects))
        fitted = operator.carried(fit.received - fit.residual, fit.operator)
        gain = nats_gained(fit, energy(operator.corrected(fit.prepared) - fitted))
        return replace(found, promise=max(found.promise, gain - added_cost(fit, self, found)))

    def at_once(self, blank: Fit) -> Finding | None:
        """Noise that is louder than the devices shows in the bare signal."""
        return self.propose(blank, None)


class Directional(Finding):
    """Noise from some directions. Devices that the fit has missed look much the same."""

    def is_credible(self, fit: Fit) -> bool:
        """Whether a settled fit could tell the two apart."""
        return True

    def further_cost(self, fit: Fit) -> float:
        """Under short pilots, it must gain more than treating missed devices as noise would."""
        if not self.is_credible(fit):
            return np.inf
        is_short = fit.residual.shape[1] < LONG_PILOT
        return _BEYOND_A_CROWD * fit.residual.size if is_short else fit.resolution


def without(fit: Fit, present: Finding | None) -> tuple[np.ndarray, np.ndarray]:
    """The (combiners, R, R) whitening of the fit's other findings, and the residual under it."""
    operator, rows = fit.operator, len(fit.residual)
    whitening, excess = operator.effects.whitening, operator.effects.excess
    if whitening is None or excess is None:
        count = 1 if operator.space.mixing is None else len(operator.space.mixing)
        return np.tile(np.eye(rows, dtype=complex), (count, 1, 1)), fit.residual
    if present is None:
        return whitening, fit.residual
    others = np.asarray(Effects(excess=excess - np.asarray(present.effects.excess)).whitening)
    change = (others @ np.linalg.inv(whitening))[operator.space.block_combiners]
    return others, operator.space.apply(change, fit.residual)


class _NoisyColumns(Finding):
    def report(self, operator: Operator) -> dict[str, Any]:
        return {"noisy_columns": operator.columns[np.asarray(self.effects.column_weights) < 1]}


def by_column(fit: Fit, present: Finding | None) -> Finding | None:
    """Columns with more noise than the rest, as a spur makes.

    Each column's level is the median over the beams, which a few paths do not move.
    """
    operator, (rows, columns), devices = fit.operator, fit.residual.shape, fit.devices()
    left = fit.residual if present is None else fit.residual / present.effects.column_weights
    levels = np.median(power(operator.space.beams(left)), axis=0)
    usual = np.median(levels) + 1e-12
    samples = max(rows / 2, 1)  # a median is worth about half of a mean
    reach = special.gammainccinv(samples, np.exp(-RARITY) * 30 / columns) / samples
    sent = power(operator.pilots[devices]).sum(axis=0) * columns / max(len(devices), 1)
    if not len(devices):  # then the signal is in them too, with the peaks of any pilot
        sent = LOUD * power(operator.pilots).max(axis=0) * columns
    if not (loud := levels > usual * LOUD * np.maximum(reach, sent)).any():
        return None
    # Before any fit, the columns in which a device sends most of its pilot are loud too.
    if not len(devices) and power(operator.pilots[:, loud]).sum(axis=1).max() > 0.25:
        return None
    effects = Effects(column_weights=np.sqrt(usual / np.where(loud, levels, usual)))
    return _NoisyColumns(effects, RARITY + np.log(columns) * loud.sum())
