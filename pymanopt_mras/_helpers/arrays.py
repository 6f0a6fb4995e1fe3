"""Small array operations that the numerical modules share."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

_FLOOR_DB = -320.0  # below the rounding of doubles
_CHUNK_ENTRIES = 2**18  # work on as many devices at a time as stay in the cache


def power(array: np.ndarray) -> np.ndarray:
    """The squared magnitude of every entry."""
    squares = np.abs(array)
    squares *= squares
    return squares


def mean_power(matrix: np.ndarray) -> np.ndarray:
    """The mean squared magnitude of each row."""
    return np.vecdot(matrix, matrix).real / matrix.shape[-1]


def energy(array: np.ndarray) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(array, array).real)


def rms(array: np.ndarray) -> float:
    """The root mean square, without overflow or underflow at extreme amplitudes."""
    peak = float(np.abs(array).max(initial=0.0))
    return peak * float(np.sqrt(energy(array / peak) / array.size)) if peak > 0 else 0.0


def decibels(ratio: float) -> float:
    """A power ratio in dB, finite even for zero."""
    return float(10 * np.log10(max(ratio, 10 ** (_FLOOR_DB / 10))))


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent CN(0, 1) entries."""
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix of a stack."""
    return matrices.conj().swapaxes(-1, -2)


def gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(k, k') the inner products of the rows of two matrices."""
    return left.conj() @ right.T


def squared_singular_values(matrix: np.ndarray) -> np.ndarray:
    """In rising order, from the smaller of the two Gram matrices."""
    short = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return np.maximum(np.linalg.eigvalsh(short @ adjoint(short)), 0)


def product_gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(k, k) the inner products of the k matrices ``outer(left[i], right[i])``."""
    return gram(left, left) * gram(right, right)


def inverse_root(matrix: np.ndarray, ridge: np.ndarray | float) -> tuple[np.ndarray, float]:
    """A lower triangular ``W`` with ``W^H W = (matrix + diag(ridge))^-1``, and the sum's log det.

    ``matrix`` is positive semidefinite, in either precision. Where atoms are so nearly parallel
    that rounding has made it indefinite, the diagonal grows.
    """
    if not len(matrix):
        return matrix, 0.0
    kind, sizes = np.result_type(matrix, np.complex64), np.abs(matrix.diagonal())
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), dtype=kind)
    for guard in 10.0 ** np.arange(-13 if kind == np.complex128 else -6, 6, 3):
        loaded = np.array(matrix, dtype=kind, order="F")
        np.fill_diagonal(loaded, sizes * (1 + guard) + ridge)
        factor, failed = factorise(loaded, lower=1, overwrite_a=1)
        if not failed:
            log_determinant = 2 * float(np.log(factor.diagonal().real, dtype=float).sum())
            return invert(factor, lower=1, overwrite_c=1)[0], log_determinant
    raise FloatingPointError("a covariance matrix is not finite")


def from_root(root: np.ndarray) -> np.ndarray:
    """``W^H W`` for a lower triangular ``W``."""
    if not len(root):
        return root
    lower = get_lapack_funcs("lauum", (root,))(root, lower=1)[0]
    whole = lower + lower.conj().T
    np.fill_diagonal(whole, lower.diagonal().real)
    return whole


def hermitian_inverse(matrix: np.ndarray, ridge: np.ndarray | float) -> tuple[np.ndarray, float]:
    """The inverse of :func:`inverse_root`'s sum, in double precision, and its log determinant."""
    root, log_determinant = inverse_root(matrix.astype(complex, copy=False), ridge)
    return from_root(root), log_determinant


def phasors(phases: np.ndarray, kind: DTypeLike = complex) -> np.ndarray:
    """``exp(1j phases)``, twice as fast, and ten times in single precision."""
    waves = np.empty(phases.shape, dtype=kind)
    phases = phases.astype(waves.real.dtype, copy=False)
    waves.real, waves.imag = np.cos(phases), np.sin(phases)
    return waves


def steering(positions: np.ndarray, indices: np.ndarray, period: int) -> np.ndarray:
    """``exp(-2j pi position index / period)``, of shape (positions, indices)."""
    if positions.dtype.kind == "i" and positions.size * indices.size > period:
        return np.exp(-2j * np.pi * np.arange(period) / period)[
            np.multiply.outer(positions, indices) % period
        ]
    return np.exp(-2j * np.pi / period * (np.multiply.outer(positions, indices) % period))


def mean_turn(delays: np.ndarray, span: range, band: int) -> np.ndarray:
    """The mean of ``exp(2j pi b delay / band)`` over the subcarriers b of a range."""
    turns = delays / band
    turns -= np.round(turns)
    sizes = np.sinc(len(span) * turns) / np.sinc(turns)
    return phasors(np.pi * (span[0] + span[-1]) * turns) * sizes


def correlate(beams: np.ndarray, pilots: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Match (angles, P) beams with every pilot at every delay, in the precision of ``beams``."""
    pilots, delays = pilots.conj().astype(beams.dtype), delays.conj().T.astype(beams.dtype)
    if 4 * delays.shape[1] <= len(beams):  # then the atoms are fewer to despread than the beams
        atoms = (pilots[:, None] * delays.T).reshape(-1, beams.shape[1])
        return (atoms @ beams.T).reshape(len(pilots), delays.shape[1], len(beams)).swapaxes(1, 2)
    matches = np.empty((len(pilots), len(beams), delays.shape[1]), dtype=beams.dtype)
    step = max(1, _CHUNK_ENTRIES // beams.size)
    for start in range(0, len(pilots), step):
        despread = pilots[start : start + step, None, :] * beams
        out = matches[start : start + step].reshape(-1, delays.shape[1])
        np.matmul(despread.reshape(-1, beams.shape[1]), delays, out=out)
    return matches


def highest_peaks(heights: np.ndarray, least: float, most: int) -> np.ndarray:
    """The indices of a vector's highest local maxima, ends included, that reach ``least``."""
    padded = np.pad(heights, 1, constant_values=least)
    peaks = np.flatnonzero(heights >= np.maximum(padded[:-2], padded[2:]).clip(least))
    return peaks[np.argsort(-heights[peaks])[:most]]


def evenly(count: int, most: int) -> np.ndarray:
    """At most so many indices below ``count``, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def in_batches(devices: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """The devices, so few at a time that ``cells`` numbers for each take little memory."""
    step = max(1, 4 * _CHUNK_ENTRIES // cells)
    return (devices[start : start + step] for start in range(0, len(devices), step))
