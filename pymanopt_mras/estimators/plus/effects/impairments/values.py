"""A response with one gain, phase and delay for each unit, or for each unit and symbol.

The delay is the peak of a periodogram, and the complex gain is then a least-squares fit. Each of
the three parts has a Gaussian prior of a learnt variance, round what all units have in common. A
value far outside it, such as a dead antenna's gain, gets a variance of its own.
"""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, power
from pymanopt_mras.detection.residual import sums_by
from pymanopt_mras.detection.thresholds import LEAST_COLUMNS
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.receiver import at_symbols, centred_phases, logarithms, nearest
from ..candidates import RARITY
from ..coordinates.offset import FASTEST_FOR_TWO
from .basis import Basis, FittedResponse, Index, Matched

_OUTLIER = 24.0  # variances; about one value in a million passes it by chance
_FOR_A_PART = 4.0  # nats: the odds against a part, and the cost of its variance
_FOR_A_FAR_PEAK = 12.0  # nats by which a peak must beat the one at the present delay
_REACH = (16, 64)  # samples of delay that are searched, either way: the window, within these
_FAINTEST = 1e-3  # gain; the terms could not be carried through a smaller one
_MIDDLE = (0.5 - 1e-6, 0.5 + 1e-6)  # quantiles, whose mean is a weighted median
_DEAD = 0.25  # of the median antenna's amplitude


class Part(enum.Flag):
    """What a unit may have of its own."""

    NONE = 0
    GAIN = enum.auto()
    PHASE = enum.auto()
    DELAY = enum.auto()


class Table(NamedTuple):
    """Complex gains, and delays in samples: a row for each unit, and a column for each symbol."""

    gains: np.ndarray
    delays: np.ndarray

    @classmethod
    def ideal(cls, operator: Operator, by: Index) -> "Table":
        """The values of a receiver that has no such response."""
        system, count = operator.system, len(np.unique(operator.frequency.symbols))
        rows = system.num_antennas if Index.ANTENNA in by else 1
        shape = (
            system.num_devices if Index.DEVICE in by else rows,
            count if Index.SYMBOL in by else 1,
        )
        return cls(np.ones(shape, complex), np.zeros(shape))


class _Groups:
    """The columns that share a value: each symbol's, or all of them."""

    def __init__(self, operator: Operator, by: Index) -> None:
        self.frequency = frequency = operator.frequency
        keys = frequency.symbols * (Index.SYMBOL in by)
        self.symbols, self.own = np.unique(keys, return_inverse=True)
        self.slopes = centred_phases(operator.system, frequency.subcarriers)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The (U, groups) sums of (U, P) values over each group's columns."""
        return sums_by(self.own, values)

    def waves(self, delays: np.ndarray) -> np.ndarray:
        """The (U, P) phase factors of (U, groups) delays."""
        return phasors(delays[:, self.own] * self.slopes) if delays.any() else np.ones((1, 1))

    def peaks(self, products: np.ndarray, bars: np.ndarray) -> np.ndarray:
        """(U, groups) the delays at which the sums of (U, P) products are greatest, to half a cell.

        A peak counts only if its power exceeds that at a delay of 0 by its bar.
        """
        frequency, cell = self.frequency, self.frequency.cell
        reach = min(np.clip(frequency.system.num_delays, *_REACH), frequency.period / 2 - 1)
        tried = cell / 2 * np.arange(-(count := max(int(2 * reach / cell), 0)), count + 1)
        waves, delays = phasors(-np.outer(self.slopes, tried), np.complex64), np.zeros(bars.shape)
        for group in range(len(self.symbols)):
            own = self.own == group
            heights = power(products[:, own].astype(np.complex64) @ waves[own])
            # Of peaks that are nearly alike, as a comb makes them, the nearest is taken.
            heights *= 1 - 0.3 * np.abs(tried) / (reach + 2)
            heights[:, count] += bars[:, group]
            delays[:, group] = tried[heights.argmax(axis=1)]
        return delays

    def refined(self, products: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Those delays after a few steps of Newton's method."""
        for _ in range(3):
            turned = products * self.waves(-delays)
            total, first, second = (self.sums(turned * self.slopes**k) for k in range(3))
            curvature = np.maximum((total.conj() * second).real - power(first), 1e-30)
            most = self.frequency.cell / 4
            delays = delays + np.clip((total.conj() * first).imag / curvature, -most, most)
        return delays


@dataclass(frozen=True)
class Values(Basis):
    """The basis.

    Attributes:
        parts: What a unit may have of its own.
        gain_field: The field of ``Receiver`` for the complex gains.
        delay_field: The same for the delays.
        beside: Further parts, which it may have only together with one of ``parts``.
    """

    parts: Part
    gain_field: str
    delay_field: str | None = None
    beside: Part = Part.NONE

    def suits(self, operator: Operator) -> bool:
        """A delay cannot be measured in flat fading."""
        return self.parts != Part.DELAY or operator.system.num_delays > 1

    def factor(self, operator: Operator, by: Index, units: np.ndarray, values: Table) -> np.ndarray:
        """Delays leave the phase at the band's centre as it is."""
        groups = _Groups(operator, by)
        return values.gains[units][:, groups.own] * groups.waves(values.delays[units])

    def estimate(self, seen: Matched, present: Table | None) -> FittedResponse | None:
        """First the delays, and then the complex gains at those delays."""
        operator, groups, units = seen.operator, _Groups(seen.operator, seen.by), seen.units
        table, parts = present or Table.ideal(operator, seen.by), self.parts | self.beside
        gains, delays = table.gains[units], table.delays[units]
        if gains.size > seen.freedom / 3 or (Index.DEVICE in seen.by and len(units) < 2):
            return None
        if operator.system.num_delays == 1 or np.bincount(groups.own).min() < LEAST_COLUMNS:
            parts &= ~Part.DELAY
        # Each device has its own channel, which takes what its symbols have in common.
        axis = 1 if Index.DEVICE in seen.by else None
        products, totals = seen.slopes + seen.weights, groups.sums(seen.weights) + 1e-30
        weights, steps = totals / power(gains), np.zeros(delays.shape)
        if present is None and not _stands_out(seen, groups, totals, parts):
            return None

        def ratios(steps: np.ndarray) -> np.ndarray:
            return groups.sums(products * groups.waves(-steps)) / totals

        def explained(change: np.ndarray, steps: np.ndarray) -> float:
            match = np.sum(change.conj() * ratios(steps) * totals, axis=axis)
            return float(np.sum(power(np.atleast_1d(match)) / np.sum(power(change) * totals, axis)))

        now = explained(np.ones(gains.shape), steps)
        if Part.DELAY in parts:
            if present is None:
                steps = groups.peaks(products, _FOR_A_FAR_PEAK * seen.noise(0, 0) * totals)
            steps = groups.refined(products, steps)
        raw = ratios(steps)
        noise = seen.noise(np.sum(power(raw) * totals) - now, gains.size * len(parts) / 2)
        prior = _Shrinkage(axis)
        if Part.DELAY in parts:
            mean, square = (groups.sums(seen.weights * groups.slopes**k) / totals for k in (1, 2))
            precisions = 2 * power(raw) * totals * np.maximum(square - mean**2, 0) / noise
            centre, apart = prior.shrunk(Part.DELAY, delays + steps, precisions)
            steps = centre + apart - delays
            raw = ratios(steps)
        raw, new = raw * gains, np.ones(gains.shape, complex)
        if Part.GAIN in parts:
            centre, apart = prior.shrunk(Part.GAIN, np.abs(raw), 2 * weights / noise)
            new *= np.maximum(1 + apart / (centre + 1e-30), _FAINTEST)
        precisions = 2 * power(raw) * weights / noise
        if Part.PHASE in parts and not _only_drifts(seen, groups.symbols, raw, precisions, prior):
            mean = np.sum(raw * weights, axis=axis, keepdims=True)
            new *= phasors(prior.shrunk(Part.PHASE, np.angle(raw * mean.conj()), precisions)[1])
        if not prior.kept & self.parts:
            return None
        gained = explained(new / gains, steps) - now
        # The common phase and delay stay as they are, so that the terms still fit.
        turn = np.sum(new.conj() * gains * weights, axis=axis, keepdims=True)
        steps = steps - np.sum(steps * totals, axis, keepdims=True) / totals.sum(
            axis, keepdims=True
        )
        values = Table.ideal(operator, seen.by)
        values.gains[units] = new * phasors(np.angle(turn))
        values.delays[units] = (delays + steps) * (Part.DELAY in prior.kept)
        # Extra rays take up about half of a response that never changes.
        return FittedResponse(
            values, prior.cost, gained, gained * (present is None and Index.SYMBOL not in seen.by)
        )

    def jump(self, by: Index, device: int, values: Table) -> float:
        """Half the mean squared change from one pilot symbol to the next, less a steady drift."""
        if Index.SYMBOL not in by:
            return 0.0
        gains, delays = (x[[device]] if Index.DEVICE in by else x for x in values)
        changes = [
            np.diff(np.angle(gains)),
            np.diff(np.abs(gains)),
            np.diff(delays) * np.pi / 3**0.5,
        ]
        changes[0] = np.angle(phasors(changes[0]))
        if by == Index.SYMBOL and gains.shape[1] > 2:
            changes = [change - change.mean() for change in changes]
        return min(float(np.square(changes).sum(axis=0).mean()) / 2, 2.0)

    def report(self, operator: Operator, by: Index, values: Table) -> dict[str, Any]:
        """A value for every symbol up to the last with a pilot."""
        gains, delays = values
        if Index.SYMBOL not in by:
            fields: dict[str, Any] = {self.gain_field: gains[:, 0]} if np.ptp(gains) else {}
            if Part.GAIN in self.parts:
                rows = operator.system.antennas
                fields["dead_antennas"] = dead_among(rows, np.abs(gains[rows, 0]))
            return fields | ({self.delay_field: delays[:, 0]} if self.delay_field else {})
        known = np.unique(operator.frequency.symbols)
        every = np.arange(operator.system.symbols.max() + 1)
        if by == Index.SYMBOL:
            gains = np.exp(at_symbols(known, logarithms(gains[0]), every))
            delays = at_symbols(known, delays[0], every)
        else:
            gains, delays = (x[:, nearest(known, every)] for x in values)
        return {self.gain_field: gains, str(self.delay_field): delays}


def _stands_out(seen: Matched, groups: _Groups, totals: np.ndarray, parts: Part) -> bool:
    """A quick first test: whether the residual follows the fit more than noise would."""
    nats, count = power(groups.sums(seen.slopes)) / totals, 1.0
    if Part.DELAY in parts:
        tilt = groups.slopes - groups.slopes.mean()
        sizes = groups.sums(seen.weights * tilt**2) + 1e-30
        nats, count = nats + groups.sums(seen.slopes * tilt).imag ** 2 / sizes, 1.5
    excess = nats / seen.noise(0, 0) - count
    return bool(excess.sum() > RARITY / 2 + 2 * nats.size**0.5 or excess.max() > RARITY)


def dead_among(antennas: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The antennas whose signal is far weaker than the others'."""
    return np.sort(antennas[amplitudes < _DEAD * np.median(amplitudes)])


class _Shrinkage:
    """Shrinks the parts one after another, and adds up their costs.

    ``axis`` is the one along which values share a centre and a variance; None for all of them.
    """

    def __init__(self, axis: int | None) -> None:
        self.axis, self.cost, self.kept = axis, 0.0, Part.NONE

    def shrunk(
        self, part: Part, values: np.ndarray, precisions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre, and the posterior means of the distances from it: 0 unless they pay."""
        along: dict[str, Any] = {"axis": self.axis, "keepdims": True}
        count, errors = values.shape[1] if self.axis else values.size, 1 / (precisions + 1e-30)
        # A value counts towards the centre unless it is measured far worse than the best one.
        votes = np.minimum(precisions / (precisions.max(**along) + 1e-300), 0.1) + 1e-12
        middle = np.quantile(values, _MIDDLE, weights=votes, method="inverted_cdf", **along)
        centre = middle.mean(axis=0)
        apart, best = values - centre, (np.zeros(centre.shape),) * 2
        shrunk, typical = np.zeros(values.shape), np.median(apart**2 - errors / 2.2, **along) * 2.2
        overall = np.sum((apart**2 - errors) * votes, **along) / votes.sum(**along)
        for common in (0 * typical, np.maximum(typical, 0), np.maximum(overall, 0)):
            is_far = apart**2 > _OUTLIER * (common + errors)
            variances = np.where(is_far, apart**2, common)
            shares = variances / (variances + errors)
            costs = (np.log1p(variances / errors) + shares * (1 - shares) * apart**2 / errors) / 2
            cost = np.sum(costs + is_far * np.log(count), **along) + _FOR_A_PART
            worth = np.sum(shares * (2 - shares) * apart**2 / errors / 2, **along) - cost
            better = worth > best[0]
            best = np.where(better, worth, best[0]), np.where(better, cost, best[1])
            shrunk = np.where(better, shares * apart, shrunk)
        self.cost += float(best[1].sum())
        self.kept |= part if shrunk.any() else Part.NONE
        return centre, shrunk


def _only_drifts(
    seen: Matched, symbols: np.ndarray, gains: np.ndarray, precisions: np.ndarray, prior: _Shrinkage
) -> bool:
    """Whether the phases turn steadily from symbol to symbol, as under a frequency offset."""
    if Index.SYMBOL not in seen.by or Index.ANTENNA in seen.by:
        return False
    phases, weights = np.unwrap(np.angle(gains)), precisions + 1e-30
    times = symbols - np.average(symbols + 0 * weights, 1, weights, keepdims=True)
    drifts = np.sum(weights * times * phases, 1) / (np.sum(weights * times**2, 1) + 1e-300)
    drifts[np.abs(drifts) > 2 * np.pi * FASTEST_FOR_TWO] = 0
    return (
        not _Shrinkage(prior.axis)
        .shrunk(Part.PHASE, phases - drifts[:, None] * times, weights)[1]
        .any()
    )
