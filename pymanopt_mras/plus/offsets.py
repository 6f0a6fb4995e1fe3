"""A device's frequency offset, from how its signal turns from symbol to symbol."""

import numpy as np

from ..arrays import phasors
from ..signal_model.frequency import Frequency

_TRIES = 17  # offsets tried in each round, which narrows the range eightfold
_ROUNDS = 6


def best_offset(
    frequency: Frequency, expected: np.ndarray, signal: np.ndarray
) -> tuple[float, complex]:
    """The offset, in cycles a symbol, and the phase that best turn ``expected`` into ``signal``.

    Both are (R, P). This is the peak of a periodogram, and so the maximum-likelihood estimate.
    """
    symbols, numbers = np.unique(frequency.symbols, return_inverse=True)
    matches = np.zeros(len(symbols), dtype=complex)
    np.add.at(matches, numbers, np.vecdot(expected.T, signal.T))
    most = frequency.system.max_frequency_offset
    offsets = np.linspace(-most, most, _TRIES + 4 * len(frequency.search_offsets))
    for _ in range(_ROUNDS):
        sums = phasors(-2 * np.pi * np.outer(offsets, symbols)) @ matches
        best, step = np.abs(sums).argmax(), np.diff(offsets).max()
        offset = float(offsets[best])
        offsets = np.clip(offset + np.linspace(-step, step, _TRIES), -most, most)
    return offset, np.exp(1j * np.angle(sums[best]))
