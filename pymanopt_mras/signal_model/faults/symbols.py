"""A gain, a phase and a delay for each symbol, common to all devices.

A gain control, an oscillator and a timing loop cause these. Each symbol's are the peak of the
periodogram of its data against the fitted signal.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse, special

from ...arrays import energy, in_batches, phasors, power
from ..effects import Effects
from ..front_end import at_symbols, centred_phases, logarithms
from ..operator import Operator
from .base import (
    RARITY,
    Explanation,
    Fault,
    Slot,
    drawn,
    promise_of,
)
from .columns import column_effects, without

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_ROUGH = 0.25  # of the energy; a fit that leaves more may be a blur of the symbols
_BLURRED = 0.3  # of the energy that aligned symbols explain, which is lost if they are not aligned
_COHERENT = 0.55  # of one symbol's amplitude, which the others must have once they are aligned
_LEAST_REACH = 16  # samples of delay that are searched, either way
_SLOW = 0.6  # radians a symbol, up to which one device's drift is taken for its own


@dataclass(frozen=True, eq=False)
class SymbolResponse(Fault):
    """A response that jumps or drifts from symbol to symbol.

    Attributes:
        gains: For each symbol with a pilot.
        delays: The same, in samples.
    """

    gains: np.ndarray = field(kw_only=True)
    delays: np.ndarray = field(kw_only=True)

    name = "symbol-response"
    shows_unfitted = True

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """Against the fit; or if that is poor, against the strongest taps of one symbol."""
        if len((symbols := _Symbols(fit.operator)).numbers) < 2:
            return None
        rough = present is None and energy(fit.residual) > _ROUGH * energy(fit.received)
        if rough and (fault := cls._from_one_symbol(fit, symbols)):
            return fault
        if not len(fit.devices()):
            return present
        data, fitted = without(fit, present)
        sizes = power(fitted).sum(axis=0)
        matches, delays = symbols.peaks(np.vecdot(fitted.T, data.T), present and present.delays)
        weights = symbols.sums @ sizes + 1e-30
        gains = matches / weights
        left = max(energy(data) - power(gains) @ weights, 1e-12 * data.size)
        precisions = 2 * weights * data.size / left
        if (parts := symbols.significant(fit, gains, delays, precisions)) is None:
            return None
        gains, delays, count = parts
        factor = symbols.factor(gains, delays)
        gains, factor = (x / np.exp(np.log(np.abs(factor)).mean()) for x in (gains, factor))
        shrink = np.vdot(factor * fitted, data).real / energy(factor * fitted)
        effects, left = column_effects(factor, data - shrink * factor * fitted)
        own = np.vdot(fit.received - fit.residual, fit.residual).real ** 2 / weights.sum()
        cost = RARITY + count * np.log1p(precisions).sum() / 2
        promise = promise_of(fit, present, effects, left + own, cost)
        gross = promise > fit.residual.size or abs(shrink - 1) > 0.1
        return cls(effects, cost, promise, bool(gross), gains=gains, delays=delays)

    @classmethod
    def _from_one_symbol(cls, fit: Explanation, symbols: "_Symbols") -> Self | None:
        operator, data = fit.operator, fit.received
        if (
            operator.system.max_frequency_offset
            or operator.space.block_combiners.any()
            or operator.effects.axes
        ):
            return None
        first = int(
            np.argmax(
                symbols.sums @ power(data).sum(axis=0) > energy(data) / len(symbols.numbers) / 2
            )
        )
        template = _strongest_taps(fit, symbols.own == first)
        products, weights = (
            np.vecdot(template.T, data.T),
            symbols.sums @ power(template).sum(axis=0),
        )
        if not weights.all():
            return None
        (matches, delays), others = symbols.peaks(products), np.arange(len(weights)) != first
        still = np.maximum((symbols.sums @ products).real, 0)
        gain = ((power(matches) - still**2) / weights)[others].sum()
        cost = RARITY + len(weights) * np.log(data.size)
        promise = -data.size * np.log1p(-min(gain / energy(data), 0.99)) - cost
        if promise < 0 or gain < _BLURRED * (power(matches) / weights)[others].sum():
            return None
        if np.mean((np.abs(matches) / weights)[others]) < _COHERENT:
            return None
        gains, delays = phasors(np.angle(matches)), delays - delays[first]
        effects = Effects(common=symbols.factor(gains, delays))
        return cls(effects, cost, promise + data.size, True, gains=gains, delays=delays)

    def report(self, operator: Operator) -> dict[str, Any]:
        """``symbol_gains`` and ``symbol_delays``, which the conclusion refers to symbol 0."""
        known, every = (
            np.unique(operator.frequency.symbols),
            np.arange(operator.system.symbols.max() + 1),
        )
        return {
            "symbol_gains": np.exp(at_symbols(known, logarithms(self.gains), every)),
            "symbol_delays": at_symbols(known, self.delays, every),
        }

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``symbol_gain_db``, ``symbol_phase_deg`` and ``symbol_delay``."""
        names, count = (
            ("symbol_gain_db", "symbol_phase_deg", "symbol_delay"),
            slot.system.symbols.max() + 1,
        )
        levels, phases, delays = (
            drawn(name, getattr(scenario, name), count, rng) for name in names
        )
        if levels.any() or phases.any() or delays.any():
            gains = 10 ** (levels / 20) * phasors(np.radians(phases))
            slot.front_end |= {"symbol_gains": gains, "symbol_delays": delays - delays[0]}
            slot.noise *= np.abs(gains)[slot.system.symbols]


class _Symbols:
    """The symbols that hold pilots.

    Attributes:
        numbers: (S,) theirs.
        own: (P,) each column's place among them.
        sums: (S, P), which adds up each symbol's columns.
    """

    def __init__(self, operator: Operator) -> None:
        self._frequency = frequency = operator.frequency
        self.numbers, self.own = np.unique(frequency.symbols, return_inverse=True)
        if len(self.numbers) > 1:
            self.sums = sparse.csr_array(
                (np.ones(len(self.own)), (self.own, np.arange(len(self.own))))
            )
            self._slopes = centred_phases(operator.system, frequency.subcarriers)
            self._has_delays = operator.system.num_delays > 1 and np.bincount(self.own).min() >= 8

    def factor(self, gains: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """(P,) the response."""
        return gains[self.own] * phasors(delays[self.own] * self._slopes)

    def peaks(self, products: np.ndarray, near: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Each symbol's greatest sum of (P,) products at any delay, and that delay."""
        frequency, delays = self._frequency, np.zeros(len(self.numbers)) if near is None else near
        if not self._has_delays:
            return self.sums @ products, delays
        if near is None:
            reach = min(max(frequency.system.num_delays, _LEAST_REACH), frequency.period / 2 - 1)
            tried = (
                frequency.cell
                / 2
                * np.arange(-(count := int(2 * reach / frequency.cell)), count + 1)
            )
            waves = phasors(-np.outer(self._slopes, tried), np.complex64)
            # Of peaks that are nearly alike, as a comb makes them, the nearest is taken.
            heights = np.abs(self.sums @ (products[:, None] * waves)) * (
                1 - 0.2 * np.abs(tried) / (reach + 1)
            )
            delays = tried[heights.argmax(axis=1)]
        for _ in range(3):  # Newton's method
            turned = products * phasors(-delays[self.own] * self._slopes)
            total, first, second = (self.sums @ (turned * self._slopes**k) for k in range(3))
            curvature = np.maximum((total.conj() * second).real - power(first), 1e-30)
            most = frequency.cell / 4
            delays = delays + np.clip((total.conj() * first).imag / curvature, -most, most)
        return self.sums @ (products * phasors(-delays[self.own] * self._slopes)), delays

    def significant(
        self, fit: Explanation, gains: np.ndarray, delays: np.ndarray, precisions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        """The gains and delays, with each of the three parts levelled unless it varies beyond
        chance; and how many parts are left. None if none is."""
        bar, weights = 2 * RARITY + 3 * len(gains), precisions / precisions.sum()
        middle = self._slopes.mean() * (
            delays - weights @ delays
        )  # the phase at the pilots' middle
        sizes, turns = np.maximum(np.abs(gains), 1e-3), phasors(np.angle(gains) + middle)
        phases = np.unwrap(np.angle(turns))
        drift = np.polyfit(self.numbers, phases, 1, w=weights**0.5 + 1e-9)[0]
        # A steady drift is a frequency offset, if the devices have their own or there is only one.
        own = fit.operator.system.max_frequency_offset or fit.operator.effects.axes
        own = (own or len(fit.devices()) == 1) and abs(drift) < _SLOW
        parts = np.array(
            [
                sizes / (weights @ sizes),
                phases - own * drift * self.numbers,
                delays * self._slopes.std(),
            ]
        )
        parts -= (parts @ weights)[:, None]
        if not (kept := np.square(parts) @ precisions > bar).any():
            return None
        if not kept[1]:
            turns = phasors(np.full(len(gains), weights @ phases))
        if not kept[2]:
            delays, middle = np.full(len(gains), weights @ delays), 0 * middle
        return (sizes if kept[0] else 1) * turns * phasors(-middle), delays, int(kept.sum())


def _strongest_taps(fit: Explanation, columns: np.ndarray) -> np.ndarray:
    """(R, P) each device's strongest tap, if it is significant, as a mask of columns shows it."""
    frequency, data, count = (
        fit.operator.frequency,
        fit.received * columns,
        fit.operator.frequency.num_timely,
    )
    devices = fit.devices() if len(fit.devices()) else np.arange(len(frequency.pilots))
    bar = special.gammainccinv(len(data), 0.01 / (len(devices) * count))
    bar *= energy(data) / len(data) / columns.sum()
    template = np.zeros_like(data)
    for batch in in_batches(devices, len(data) * count):
        shares = power(frequency.pilots[batch]) @ columns + 1e-12
        matches = frequency.matches(data.astype(np.complex64), batch, count)
        heights = power(matches).sum(axis=1) / shares[:, None]
        rows = np.flatnonzero(heights.max(axis=1) > bar)
        taps = heights[rows].argmax(axis=1)
        gains = matches[rows, :, taps] / shares[rows, None]
        template += gains.T @ frequency.atoms(batch[rows], frequency.search_delays[taps])
    return template
