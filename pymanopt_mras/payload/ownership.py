"""Whether a channel that was refined on the data still belongs to the device's own pilot.

Where the pilots say little of a channel, the rounds can follow another sender's data instead,
such as one that was missed. Its symbols look as clean as any, so only the pilot shows the mistake.
"""

import numpy as np

from ..arrays import power
from .equaliser import Statistics, diagonal

_DOUBT = 4.0  # standard deviations, which are added to a gain


def pilot_gains(
    statistics: Statistics, means: np.ndarray, known: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """(K,) the most that each device's known values can have of the gain that its data has.

    Args:
        statistics: Under the refined channels, with no value taken out.
        means: (B, T, K), the best guess of all values.
        known: (B, T, K), the pilots and other known values, with zeros elsewhere.
        levels: (T, K), the logarithm of each symbol's own gain, which the channels hold.
    """
    at = np.nonzero(known.any(axis=2))
    gram, sent = statistics.gram[at], known[at]
    left = statistics.match[at] - np.einsum("...jk,...k->...j", gram, means[at])
    sizes = diagonal(gram).real * power(sent)
    heard = (sizes + (sent.conj() * left).real) * np.exp(levels - np.median(levels, axis=0))[at[1]]
    total = sizes.sum(axis=0, dtype=float) + 1e-30
    return heard.sum(axis=0) / total + _DOUBT / np.sqrt(2 * total)
