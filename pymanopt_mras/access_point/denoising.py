"""Free a correction to a channel from its noise, quickly enough to do so in every round.

Paths are few, so over delay and direction a channel is sparse. Both are sampled twice as finely as
they are resolved, and a Wiener filter is read off the smoothed periodogram.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, power, steering
from pymanopt_mras.signal_model.system import System

_MARGIN = 4  # samples on each side of the window
_NEGLIGIBLE = 3e-3  # of the largest singular value, from which a shape is kept
_RANGE = 1e-6  # the least eigenvalue of a covariance over the largest, in single precision
# Two smoothings, one for single paths and one for diffuse ones. Each has its width in half beams,
# and the level that smoothed noise seldom passes.
_SMOOTHINGS = ((1.0, 4.0), (4.0, 2.5))


class Colour(NamedTuple):
    """The mean of ``x^H x`` over row vectors x. ``x @ whitener`` is white, and ``colourer`` undoes
    that."""

    matrix: np.ndarray
    whitener: np.ndarray
    colourer: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Colour":
        """From that (R, R) mean."""
        values, vectors = np.linalg.eigh(matrix.astype(complex))
        roots = np.sqrt(np.maximum(values, _RANGE * values[-1] + 1e-12))
        colourer = adjoint(vectors * roots)
        parts = adjoint(colourer) @ colourer, vectors / roots, colourer
        return cls(*(part.astype(np.complex64) for part in parts))

    def along(self, vectors: np.ndarray) -> np.ndarray:
        """(k,) the variance of ``x @ conj(v)``, for each row v."""
        return power(vectors @ adjoint(self.colourer)).sum(axis=-1)


def mean_square(signal: np.ndarray, count: float) -> np.ndarray:
    """(R, R), the sum of ``x^H x`` over the vectors along the last axis, divided by a count."""
    rows = signal.reshape(-1, signal.shape[-1])
    return adjoint(rows) @ rows / np.float32(count)


class ChannelDenoiser:
    """For channels on some subcarriers, and on rows that see these (beams, R) waves."""

    def __init__(self, system: System, is_used: np.ndarray, waves: np.ndarray) -> None:
        band = system.num_subcarriers
        delays = np.arange(-2 * _MARGIN, 2 * (system.num_delays + _MARGIN))[: 2 * band] / 2
        shapes = steering(system.first_delay + delays, np.arange(band), band) * is_used
        self._taps, self._basis = _tight_frame(shapes)
        self._beams = np.matmul(*_tight_frame(waves))
        self._sizes = power(self._taps).sum(axis=1, keepdims=True)
        self._over_delays = _smoothing(len(delays), 1.0)
        self._over_beams = [_smoothing(len(waves), width) for width, _ in _SMOOTHINGS]

    def __call__(self, noisy: np.ndarray, colour: Colour, repeats: float) -> np.ndarray:
        """A (B, R) channel without its noise, whose covariance is the colour's over ``repeats``."""
        cells = self._taps.conj() @ (self._basis.conj() @ noisy @ adjoint(self._beams))
        noise = self._sizes * colour.along(self._beams) / np.float32(repeats) + 1e-30
        ratios, weights = self._over_delays @ (power(cells) / noise), np.float32(0)
        for smoothing, (_, level) in zip(self._over_beams, _SMOOTHINGS, strict=True):
            weights = np.maximum(weights, 1 - level / (ratios @ smoothing + 1e-9))
        return self._basis.T @ (self._taps.T @ (cells * weights) @ self._beams)


def _tight_frame(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two factors of the nearest matrix whose singular values are 1, or 0 where these are small."""
    left, values, right = np.linalg.svd(rows.astype(np.complex64), full_matrices=False)
    is_kept = values > _NEGLIGIBLE * values[0]
    return left[:, is_kept], right[is_kept]


def _smoothing(count: int, width: float) -> np.ndarray:
    """A symmetric matrix that smooths by a Gaussian, round a circle."""
    apart = (np.subtract.outer(np.arange(count), np.arange(count)) + count / 2) % count - count / 2
    weights = np.exp(-0.5 * np.minimum(apart / width, 9) ** 2)
    return (weights / weights.sum(axis=1)).astype(np.float32)
