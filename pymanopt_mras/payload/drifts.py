"""Each symbol's own phase, gain and delay, as the rounds improve them."""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from .equaliser import Statistics, diagonal
from .guess import Guess
from .stretch import across_band

_BY_CHANCE = 4.0  # times its variance, under which the square of a drift is taken for noise


def improved_drifts(
    drifts: np.ndarray, first: np.ndarray, statistics: Statistics, guess: Guess, known: np.ndarray
) -> np.ndarray:
    """A Newton step on each symbol's phase, gain and delay, shrunk towards a line in time.

    Data of which only a share is ``known`` says far less of them, so the line then stays at that of
    the ``first`` drifts unless it clearly differs.
    """
    (gram, match), (means, errors) = statistics, guess
    through = gram @ np.stack(guess, axis=-1).astype(gram.dtype)
    slope = means.conj() * (match - through[..., 0]) - errors.conj() * through[..., 1]
    size, places = diagonal(gram).real * (power(means) + power(errors)), across_band(len(gram))
    slopes = np.array([x.sum(axis=0) for x in (slope.imag, slope.real, places * slope.imag)])
    sizes = np.array([x.sum(axis=0) for x in (size, size, places**2 * size)]) + 1e-9
    measured, precisions = drifts + (slopes / sizes).clip(-0.5, 0.5), 2 * sizes * known**2
    # Few subcarriers cannot tell a delay from a phase, so each step is held back where they mix.
    mixing = np.abs((places * size).sum(axis=0)) / np.sqrt(sizes[0] * sizes[2])
    measured[2] += (drifts[2] - measured[2]) * (mixing > 0.5)
    times = np.linspace(-1, 1, drifts.shape[1])[:, None]
    shares = precisions / precisions.sum(axis=1, keepdims=True)
    times = times - np.sum(shares * times, axis=1, keepdims=True)
    times /= np.sqrt(np.sum(shares * times**2, axis=1, keepdims=True) + 1e-9)
    line, noise = 0.0, _BY_CHANCE * (1 - known) / precisions.sum(axis=1, keepdims=True)
    for shape in (1, times):
        old, new = (np.sum(shares * shape * x, axis=1, keepdims=True) for x in (first, measured))
        kept = np.maximum(1 - noise / ((new - old) ** 2 + 1e-30), 0)
        line = line + shape * (old + (new - old) * kept)
    count = np.sum(precisions > 1e-6, axis=1, keepdims=True)
    excess = np.sum(precisions * (measured - line) ** 2, axis=1, keepdims=True) - count
    wander = np.maximum(excess, 0) / precisions.sum(axis=1, keepdims=True) * precisions
    return line + (measured - line) * wander / (1 + wander)
