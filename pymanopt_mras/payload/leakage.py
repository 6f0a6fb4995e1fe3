"""What leaks into a subcarrier from its two neighbours, when a phase changes within a symbol.

A device's own frequency offset leaks alike in every symbol, and phase noise differently in each.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from .equaliser import Alphabets, Equalised

_BY_CHANCE = 4.0  # times its variance, which a coefficient's square passes in 2% of cases


def leakage(estimate: Equalised, is_data: np.ndarray, alphabets: Alphabets) -> np.ndarray:
    """(B, T, K), the part of the symbols' errors that their neighbours explain."""
    means = alphabets.moments(estimate.symbols, estimate.variances)[0] * is_data
    errors, weights = estimate.symbols - means, is_data / estimate.variances
    padded, found = np.pad(means, ((1, 1), (0, 0), (0, 0))), np.zeros_like(errors)
    for axes in ((0, 1), 0):  # first what all symbols share, and then each one's own
        for neighbours in (padded[2:], padded[:-2]):
            left = errors - found
            size = np.sum(weights * power(neighbours), axes) + 1e-30
            coefficient = np.sum(weights * neighbours.conj() * left, axes) / size
            scatter = np.sum(weights * power(left), axes) / np.maximum(is_data.sum(axes), 1)
            variance = np.maximum(scatter, 1) / size
            share = 1 - variance / (power(coefficient) + 1e-30)
            found += neighbours * coefficient * np.where(share > 1 - 1 / _BY_CHANCE, share, 0)
    return found * is_data
