"""Find the symbols and subcarriers on which a device sends nothing, though the mask says data."""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from .equaliser import Alphabets, Equalised

_EVIDENCE = 15.0  # nats, by which silence must be likelier than data
_FAINT = 0.1  # of the constellation's power; more is data whose channel is poorly known


def silent_values(estimate: Equalised, is_data: np.ndarray, alphabets: Alphabets) -> np.ndarray:
    """(B, T, K), true along each silent symbol or subcarrier, and for a device that is silent."""
    heard, noise = power(estimate.symbols) / alphabets.powers, estimate.variances / alphabets.powers
    nats = (np.log1p(1 / noise) - heard / (noise * (1 + noise))) * is_data
    excess = (heard - noise - _FAINT) / (1 + noise) ** 2 * is_data
    is_silent = np.zeros(is_data.shape, bool)
    for axes in (0, 1, (0, 1)):
        is_likely = nats.sum(axes, keepdims=True) > _EVIDENCE
        is_silent |= is_likely & (excess.sum(axes, keepdims=True) < 0)
    return is_silent & is_data
