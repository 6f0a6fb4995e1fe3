"""A frequency offset that all devices share, as when the receiver's oscillator is off."""

import numpy as np

from pymanopt_mras._helpers.arrays import energy, in_batches, phasors, power
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import RARITY, Candidate, Finding, nats_gained

# Two symbols cannot tell an offset from a jump in phase. Up to this many cycles a symbol, it is
# taken for an offset.
FASTEST_FOR_TWO = 0.2
_MOST_BEAMS = 4  # principal components of the signal, in which an offset is first sought
_BLURRED = (
    0.7  # the share of its match that a device keeps, under which the offset is taken off first
)
_STEADY = 0.8  # the share of the match with a free phase in each symbol, which an offset must reach


class CommonOffset(Candidate):
    """The peak of the periodogram, over the symbols, of the data against the fit."""

    def propose(self, fit: Fit, present: Finding | None) -> Finding | None:
        """Devices that have offsets or Doppler shifts of their own need no common one."""
        operator = fit.operator
        if not fit.terms or not len(tried := _offsets(operator)) or operator.effects.axes:
            return present
        fitted, symbols = fit.received - fit.residual, operator.frequency.symbols
        products = np.vecdot(fitted.T, fit.received.T)
        step, now = 0.0, present.effects.offset if present else 0.0
        steps = tried - now
        for _ in range(8):  # each round narrows the range fourfold
            heights = power(phasors(-2 * np.pi * np.outer(steps, symbols)) @ products)
            step, width = steps[heights.argmax()], steps[1] - steps[0]
            steps = step + np.linspace(-width, width, 9)
        explained = (heights.max() - abs(products.sum()) ** 2) / energy(fitted)
        gain = nats_gained(fit, energy(fit.residual) - explained)
        return _found(operator, now + step, gain - RARITY * (present is None))

    def at_once(self, blank: Fit) -> Finding | None:
        """An offset so large that it would hide the devices.

        It is sought together with their delays, since a hopping pilot confuses the two.
        """
        operator, frequency = blank.operator, blank.operator.frequency
        if not len(tried := _offsets(operator)) or operator.space.block_combiners.any():
            return None
        _, values, rows = np.linalg.svd(blank.received.astype(np.complex64), full_matrices=False)
        beams, symbols = (values[:, None] * rows)[:_MOST_BEAMS], np.unique(frequency.symbols)
        parts = (beams[:, None] * (frequency.symbols == symbols[:, None])).reshape(
            -1, rows.shape[1]
        )
        turns = phasors(-2 * np.pi * np.outer(tried, symbols), np.complex64)
        heights, free, count = np.zeros(len(tried)), 0.0, frequency.num_timely
        bar = (RARITY + np.log(operator.shape[0] * count * len(tried))) * power(beams).mean()
        cells = len(beams) * max(len(tried), len(symbols)) * count
        for batch in in_batches(np.arange(operator.shape[0]), cells):
            matches = frequency.matches(parts, batch, count)
            matches = matches.reshape(len(batch), len(beams), len(symbols), count)
            peaks = power(turns @ matches).sum(axis=1).max(axis=2)
            heard = peaks.max(axis=1) > bar
            heights += peaks[heard].sum(axis=0)
            free += (np.abs(matches[heard]).sum(axis=2) ** 2).sum(axis=1).max(axis=1).sum()
        best, still = heights.max(), heights[np.abs(tried).argmin()]
        if still >= _BLURRED * best or best < _STEADY * free:
            return None
        gain = nats_gained(blank, energy(blank.residual) - best + still)
        return _found(operator, tried[heights.argmax()], gain)


def _offsets(operator: Operator) -> np.ndarray:
    """Those that the pilots can tell apart, finely spaced; none if each device has its own."""
    symbols = np.unique(operator.frequency.symbols)
    if len(symbols) < 2 or operator.system.max_frequency_offset:
        return np.zeros(0)
    most = 0.5 / np.gcd.reduce(np.diff(symbols))
    most = min(most, FASTEST_FOR_TWO) if len(symbols) == 2 else most
    return np.linspace(-most, most, 2 * min(int(6 * most * np.ptp(symbols)) + 2, 256) + 1)


def _found(operator: Operator, offset: float, promise: float) -> Finding:
    effects = Effects(common=operator.frequency.rotation(offset), offset=float(offset))
    return Finding(effects, RARITY, promise=promise)
