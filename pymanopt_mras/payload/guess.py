"""A guess of all the values that were sent, and what it leaves of the signal."""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors
from .equaliser import Equalised, diagonal
from .noise import GridNoise, learn_noise
from .stretch import Stretch

_LEAST_NOISE = 1e-3  # of the level that the pilots showed


class Guess(NamedTuple):
    """The (B, T, K) values' posterior means, and one draw of their errors.

    Devices whose channels are alike have errors that cancel. A draw carries that whole covariance
    into each sum, at the cost of one more signal.
    """

    means: np.ndarray
    errors: np.ndarray


def error_draw(estimate: Equalised, doubts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Errors with the variances ``doubts``, and the correlations of the Gaussian posterior."""
    sizes = np.sqrt(diagonal(estimate.covariance).real)
    correlations = estimate.covariance / (sizes[..., None] * sizes[..., None, :])
    diagonal(correlations)[...] += 1e-4  # which rounding cannot make indefinite
    white = phasors(rng.uniform(0, 2 * np.pi, doubts.shape), np.complex64)
    return np.einsum("...jk,...k->...j", np.linalg.cholesky(correlations), white) * np.sqrt(doubts)


def signals_of(
    stretch: Stretch, channels: np.ndarray, guess: Guess, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (B, T, 2, K) means and errors under their factors, and two (B, T, 2, R) signals: what
    the means leave of the received one, and the errors' own."""
    sent = (np.stack(guess, axis=2) * factors[:, :, None]).astype(channels.dtype)
    signals = sent @ channels
    np.subtract(stretch.received, signals[:, :, 0], out=signals[:, :, 0])
    return sent, signals


def noise_of(stretch: Stretch, signals: np.ndarray) -> GridNoise:
    """From the (B, T, 2, R) residual and the signal of the symbols' errors."""
    is_used = (stretch.is_data | (stretch.known != 0)).any(axis=2)
    left = signals[:, :, 0] + signals[:, :, 1]
    left[~is_used] = 0
    counts = stretch.is_measured.sum(axis=2) * is_used
    floor = _LEAST_NOISE * min(stretch.level.min(), 1)
    return learn_noise(left, counts, stretch.combiners is not None, floor)
