"""Take the jumps and the steady turn out of the channels that a stretch starts from.

An estimate knows only the pilot symbols, so it can only guess where between them the phase, the
gain or the timing jumped. The data shows that. A correction is simplest where nothing turns.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import phasors
from .stretch import across_band

_JUMPS = np.array([0.1, 0.03, 0.03])[:, None, None]  # of each drift; motion takes smaller steps


def steadying(start: np.ndarray, origin: int) -> tuple[np.ndarray, np.ndarray]:
    """The (3, T, K) drifts that do so for (B, T, K, space) channels, and the (K,) turns in cycles.

    The drifts are zero at the symbol ``origin``.
    """
    band, length, count, _ = start.shape
    if length < 2 or not np.ptp(start[:: band // 3 + 1].real, axis=1).any():
        return np.zeros((3, length, count)), np.zeros(count)
    products = np.vecdot(start[:, :-1], start[:, 1:]).astype(complex)
    slopes = np.angle(np.sum(products[1:] * products[:-1].conj(), axis=0)) * band / 2
    phases = np.angle(np.sum(products * phasors(-across_band(band) * slopes), axis=0))
    sizes = np.vecdot(start, start).real.sum(axis=0, dtype=float)
    steps = np.array([phases, np.diff(np.log(sizes + 1e-300), axis=0) / 2, slopes])
    usual = np.median(steps, axis=1, keepdims=True)
    is_jump = np.any(np.abs(steps - usual) > _JUMPS, axis=0)
    removed = np.where(is_jump, steps, usual * np.array([1, 0, 0])[:, None, None])
    drifts = np.pad(np.cumsum(removed, axis=1), ((0, 0), (1, 0), (0, 0)))
    return drifts[:, [origin]] - drifts, usual[0, 0] / (2 * np.pi)
