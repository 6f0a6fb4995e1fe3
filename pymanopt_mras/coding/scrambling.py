"""The pseudo-random sequence of 3GPP TS 38.211, clause 5.2.1."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

_DEGREE, _SKIPPED = 31, 1600
_FIRST_TAPS, _SECOND_TAPS = (0, 3), (0, 1, 2, 3)


def gold(seeds: ArrayLike, length: int) -> np.ndarray:
    """(..., length) bits, for each initial value ``c_init`` of the second register."""
    first, second = _registers(length)
    is_set = np.asarray(seeds)[..., None] >> np.arange(_DEGREE) & 1
    sums = np.bitwise_xor.reduce(is_set.astype(np.uint8)[..., None] * second, axis=-2)
    return np.unpackbits(sums ^ first, axis=-1, count=length)


@lru_cache(maxsize=16)
def _registers(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Packed in bytes: the first register's bits, and the second's from each single bit."""
    starts = np.eye(_DEGREE, dtype=np.uint8)
    first = _continued(starts[:1], _FIRST_TAPS, _SKIPPED + length)[0, _SKIPPED:]
    second = _continued(starts, _SECOND_TAPS, _SKIPPED + length)[:, _SKIPPED:]
    return np.packbits(first), np.packbits(second, axis=1)


def _continued(bits: np.ndarray, taps: tuple[int, ...], length: int) -> np.ndarray:
    """Rows with ``x[n + 31] = sum(x[n + tap])``, modulo 2.

    Squaring a polynomial over GF(2) doubles its powers, so the same holds with all distances
    doubled. Each step can therefore add nearly as many bits as there are.
    """
    while (known := bits.shape[1]) < length:
        stride = 1 << (known // _DEGREE).bit_length() - 1
        start, count = known - _DEGREE * stride, (_DEGREE - max(taps)) * stride
        parts = [bits[:, start + tap * stride :][:, :count] for tap in taps]
        bits = np.hstack([bits, np.bitwise_xor.reduce(parts)])
    return bits[:, :length]
