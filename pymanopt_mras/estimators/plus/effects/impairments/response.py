"""The family of responses, which multiply the signal: ``Y = F * S + Z``.

With the devices' (R, P) signal ``S`` held, the data are linear in the factor ``F``. So each
estimate is a weighted fit of a basis to the ratio of the data to ``S``, and the sweeps alternate
between that and the channels. A row says which indices ``F`` depends on, and gives its basis.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import energy, hermitian_inverse, power
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import on_columns
from ...fit import Fit
from ..candidates import RARITY, Finding, Impairment, added_cost, nats_absorbed, nats_gained
from .basis import Basis, FittedResponse, Index, Matched

_LEAST_HEARD = 100.0  # noise variances of fitted signal on each antenna, to tell a response by


@dataclass(frozen=True, eq=False)
class Factor(Finding):
    """A response's values, in the form that its basis gives them."""

    row: "Response"
    values: Any

    def further_cost(self, fit: Fit) -> float:
        """A fixed response cannot be told from the channel of a single or faint device."""
        heard = energy(fit.received - fit.residual) > _LEAST_HEARD * fit.noise * len(fit.residual)
        is_told_apart = heard and (fit.explains or len(fit.terms) > 1)
        return fit.resolution if Index.SYMBOL in self.row.by or is_told_apart else np.inf

    def jump(self, fit: Fit, device: int) -> float:
        """This is left to the row's basis."""
        return self.row.basis.jump(self.row.by, device, self.values)

    def report(self, operator: Operator) -> dict[str, Any]:
        """This is left to the row's basis."""
        return self.row.basis.report(operator, self.row.by, self.values)


@dataclass(frozen=True, eq=False)
class Response(Impairment):
    """A row of the table.

    Attributes:
        by: The indices that the factor depends on.
        basis: Its shape.
        start: Finds a response that the residual does not show, because the terms have mimicked it
            or could not be fitted at all.
    """

    by: Index
    basis: Basis
    start: Callable[["Response", Fit, Any], FittedResponse | None] | None = None

    def propose(self, fit: Fit, present: Factor | None) -> Factor | None:
        """The better of the estimate against the fit, and the start."""
        if not self._suits(fit.operator):
            return None
        values, estimates = present and present.values, []
        if fit.terms:
            seen = self.matched(fit, fit.signals(), fit.residual)
            estimates.append(self.basis.estimate(seen, values))
        elif present:
            return present
        if self.start and (present is None or fit.settled):
            estimates.append(self.start(self, fit, values))
        findings = [self._finding(fit, present, each) for each in estimates if each]
        return max(findings, key=lambda finding: finding.promise, default=None)

    def at_once(self, blank: Fit) -> Factor | None:
        """A response that all antennas and devices share may show with no fit."""
        return None if self.by & (Index.ANTENNA | Index.DEVICE) else self.propose(blank, None)

    def _suits(self, operator: Operator) -> bool:
        if Index.SYMBOL in self.by and not np.ptp(operator.frequency.symbols):
            return False
        if Index.ANTENNA in self.by:
            count, is_mixed = len(operator.system.antennas), operator.system.combiner is not None
            if count < (4 if self._is_array_gain else 2) or (is_mixed and not self._is_array_gain):
                return False
        return self.basis.suits(operator)

    @property
    def _is_array_gain(self) -> bool:
        """Whether it is one number for each antenna, which can then go into the atoms."""
        return self.by == Index.ANTENNA and not getattr(self.basis, "delay_field", None)

    def _units(self, operator: Operator, devices: np.ndarray) -> np.ndarray:
        if Index.DEVICE in self.by:
            return devices
        return operator.system.antennas if Index.ANTENNA in self.by else np.zeros(1, int)

    def matched(self, fit: Fit, signals: Mapping[int, np.ndarray], left: np.ndarray) -> Matched:
        """Compare the devices' (R, P) signals with what they leave of the data."""
        operator, effects, devices = fit.operator, fit.operator.effects, np.array(sorted(signals))
        if Index.ANTENNA in self.by and operator.system.combiner is not None:
            slopes, weights = _behind_a_combiner(fit)
        else:
            metric: Any = 1.0 if effects.column_weights is None else effects.column_weights**2
            if effects.whitening is not None:
                metric = metric * power(effects.whitening).sum(axis=1).mean(axis=0)[:, None]
            parts = (
                (signals[n] for n in devices) if Index.DEVICE in self.by else [fit.received - left]
            )
            back, rows = operator.discount(left), []
            for part in map(operator.restore, parts):
                pair = part.conj() * back, power(part) * metric
                rows.append(pair if Index.ANTENNA in self.by else [x.sum(axis=0) for x in pair])
            slopes, weights = (np.vstack(side) for side in zip(*rows, strict=True))
        freedom = max(operator.size - fit.unknowns, operator.size / 4)
        units = self._units(operator, devices)
        return Matched(operator, self.by, units, slopes, weights, energy(left), freedom)

    def _finding(self, fit: Fit, present: Factor | None, estimate: FittedResponse) -> Factor:
        """Put the factor into the model, and work out its promise."""
        operator, rescaled = fit.operator, 1.0
        units = self._units(operator, np.arange(0))
        if Index.DEVICE in self.by:
            units = np.flatnonzero(
                ((estimate.values.gains != 1) | (estimate.values.delays != 0)).any(1)
            )
        factor = self.basis.factor(operator, self.by, units, estimate.values)
        if Index.DEVICE in self.by:
            effects = Effects(device_gains=dict(zip(units.tolist(), factor, strict=True)))
        elif self._is_array_gain:
            effects = Effects(antenna_gains=estimate.values.gains[:, 0])
        else:
            effects, rescaled = _on_the_data(fit, present, factor)
        found = Factor(effects, RARITY + estimate.cost, self, estimate.values)
        gain = nats_gained(fit, (energy(fit.residual) - estimate.explained) * rescaled)
        gain += nats_absorbed(fit, estimate.absorbed)
        return replace(found, promise=gain - added_cost(fit, self, found))


def _on_the_data(fit: Fit, present: Factor | None, factor: np.ndarray) -> tuple[Effects, float]:
    """The effects of a factor that the data are divided by, and how it rescales the residual.

    A gain on whole columns may come before the noise or after it. The order that leaves the noise
    whiter is taken.
    """
    sizes, levels = np.abs(factor), power(fit.residual)
    now = 1 if present is None else power(np.asarray(present.effects.common))
    before, after = (np.sum(levels * now / x) / (levels.sum() + 1e-300) for x in (1, sizes**2))
    if (
        len(factor) == 1
        and np.ptp(sizes) > 1e-9
        and before < after * np.exp(np.log(sizes).mean() * 2)
    ):
        return Effects(common=factor / sizes, column_gains=sizes[0]), float(before)
    return Effects(common=factor), float(after)


def _behind_a_combiner(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """(M, P) slopes and weights, from a joint fit of all the gains that the combiner mixes."""
    operator, frequency, space = fit.operator, fit.operator.frequency, fit.operator.space
    count = operator.system.num_antennas
    signal = np.zeros((count, len(operator.columns)), complex)
    for device, channel in fit.channels().items():
        pilot = frequency.pilots[device] * frequency.rotation(fit.offsets[device])
        arriving = on_columns(operator.system, channel)[:, operator.columns]
        signal += arriving * pilot * frequency.norms[device]
    gram, slope = np.zeros((count, count), complex), np.zeros(count, complex)
    for number, mixing in enumerate(np.asarray(space.mixing)):
        own, left = (x[:, space.combiners == number] for x in (signal, fit.residual))
        gram += (mixing.conj().T @ mixing) * (own.conj() @ own.T)
        slope += np.vecdot(own, mixing.conj().T @ left)
    inverse = hermitian_inverse(gram, fit.noise)[0]
    gains = 1 if space.gains is None else space.gains
    weights = power(gains * np.ones(count)) / inverse.diagonal().real
    evenly = np.full(signal.shape[1], 1 / signal.shape[1])
    return np.outer(weights * (inverse @ slope) / gains, evenly), np.outer(weights, evenly)
