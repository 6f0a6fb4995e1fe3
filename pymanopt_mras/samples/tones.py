"""Remove steady tones, such as a receiver's DC offset or a spur.

A tone counts only if it is a good share of an antenna's power where the air is quiet, and lasts.
The spectral lines of a packet's repeated pilots are therefore left alone.
"""

import numpy as np
from scipy import fft

from pymanopt_mras._helpers.arrays import phasors, power

_MOST_TONES = 6
_PIECES = 32  # of a block, each of which has its own power and its own amplitude of a tone
_LEAST_SHARE = 0.1  # of an antenna's power in the quiet pieces
_STEADY = 0.7  # the share of the pieces in which the tone must have about its mean amplitude
_NEWTON_STEPS = 3


def without_tones(block: np.ndarray) -> np.ndarray:
    """An (antennas, time) block less its tones; the same array if it has none."""
    size = block.shape[1] // _PIECES
    if size < 8 or not (peak := np.abs(block).max()):
        return block
    times, left = np.linspace(-1, 1, block.shape[1]), block / peak
    pieces = np.minimum(np.arange(len(times)) // size, _PIECES - 1)
    is_heard, frequencies = left.any(axis=0), list[float]()
    for _ in range(_MOST_TONES):
        weights = _quietness(left, pieces) * is_heard
        if (frequency := _strongest(left, weights, times, pieces)) is None:
            break
        frequencies.append(frequency)
        for _ in range(2):  # only without the tone can the quiet pieces be told from the others
            left = _less(block / peak, frequencies, weights, times) * is_heard
            weights = _quietness(left, pieces) * is_heard
    if not frequencies:
        return block
    return _less(block / peak, frequencies, weights, times) * (peak * (block != 0))


def _quietness(block: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Weights in time, so that a burst hardly enters the estimate of a tone."""
    levels = np.bincount(pieces, power(block).sum(axis=0)) / np.bincount(pieces)
    floor = np.quantile(levels[levels > 0], 0.25) if levels.any() else 1.0
    return (floor / np.maximum(levels, floor))[pieces]


def _strongest(
    block: np.ndarray, weights: np.ndarray, times: np.ndarray, pieces: np.ndarray
) -> float | None:
    """The radians that the strongest tone turns in half of the block, if it counts."""
    levels = power(block) @ weights / weights.sum() + 1e-30
    size = fft.next_fast_len(2 * len(times))
    shares = power(fft.fft((block * weights).astype(np.complex64), size)) / weights.sum() ** 2
    shares /= levels[:, None]
    row, place = np.unravel_index(shares.argmax(), shares.shape)
    if shares[row, place] < _LEAST_SHARE or levels[row] < 1e-13:
        return None
    frequency = np.pi * (len(times) - 1) * fft.fftfreq(size)[place]
    centred = times - np.average(times, weights=weights)
    for _ in range(_NEWTON_STEPS):
        turned = block[row] * weights * phasors(-frequency * times)
        frequency += (turned @ centred / turned.sum()).imag * weights.sum() / (weights @ centred**2)
    turned = block[row] * weights * phasors(-frequency * times)
    totals = np.bincount(pieces, weights)
    along = np.bincount(pieces, (turned * weights.sum() / turned.sum()).real)
    is_loud = totals < 0.5 * totals.max()  # a burst hides the tone there
    is_steady = np.abs(along - totals) < 0.6 * totals
    return float(frequency) if is_steady[~is_loud].mean() >= _STEADY else None


def _less(
    block: np.ndarray, frequencies: list[float], weights: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Each tone's amplitude is a parabola in time, which takes up an error or a drift."""
    waves = phasors(np.outer(frequencies, times))[:, None] * times ** np.arange(3)[:, None]
    waves = waves.reshape(-1, len(times))
    weighted = (waves.conj() * weights).T
    return block - block @ weighted @ np.linalg.pinv(waves @ weighted, rcond=1e-9) @ waves
