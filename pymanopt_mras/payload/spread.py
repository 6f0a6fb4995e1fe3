"""Equalised subcarriers of DFT-spread data, as estimates of the points and back.

One subcarrier's noise reaches all the points of its symbol. So the subcarriers are first weighted
as by a Wiener filter, and all those points then have one variance.
"""

import numpy as np

from pymanopt_mras.signal_model.spreading import Spreading
from .equaliser import Alphabets

_VAGUEST = 0.99  # a posterior's variance over its estimate's, so that precisions stay positive


def despread(
    spreading: Spreading, values: np.ndarray, variances: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unbiased (B, T, K) points, and the variances of their errors."""
    weights = powers / (powers + variances)
    gains = spreading.mean(weights)
    return spreading.despread(weights * values) / gains, spreading.mean(weights * variances) / gains


def spread_moments(
    spreading: Spreading, values: np.ndarray, variances: np.ndarray, alphabets: Alphabets
) -> tuple[np.ndarray, np.ndarray]:
    """The subcarriers' posterior means and variances, by a step of expectation propagation."""
    points, noise = despread(spreading, values, variances, alphabets.powers)
    means, doubts = alphabets.moments(points, noise)
    share = np.minimum(spreading.mean(doubts) / noise, _VAGUEST)
    # What the constellation adds is a Gaussian prior on each subcarrier.
    prior, doubt = (
        spreading.spread((means - share * points) / (1 - share)),
        noise * share / (1 - share),
    )
    weights = doubt / (doubt + variances)
    return prior + weights * (values - prior), weights * variances
