"""Small array operations that the numerical modules share."""

import numpy as np
from scipy.linalg import lapack


def power(array: np.ndarray) -> np.ndarray:
    """The squared magnitude of every entry."""
    return np.square(np.abs(array))


def energy(array: np.ndarray) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(array, array).real)


def rms(array: np.ndarray) -> float:
    """The root mean square, without overflow or underflow at extreme amplitudes."""
    peak = float(np.abs(array).max(initial=0.0))
    return peak * float(np.sqrt(energy(array / peak) / array.size)) if peak > 0 else 0.0


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent CN(0, 1) entries."""
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary) / np.sqrt(2)


def hermitian_inverse(matrix: np.ndarray, ridge: np.ndarray | float) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive semidefinite matrix plus a diagonal.

    Where atoms are so nearly parallel that rounding has made it indefinite, the diagonal grows.
    """
    if not len(matrix):
        return matrix, 0.0
    sizes = np.abs(matrix.diagonal())
    for guard in 10.0 ** np.arange(-13, 6, 3):
        loaded = np.array(matrix, dtype=complex, order="F")
        np.fill_diagonal(loaded, sizes * (1 + guard) + ridge)
        factor, failed = lapack.zpotrf(loaded, lower=1, overwrite_a=1)
        if not failed:
            log_determinant = 2 * float(np.log(factor.diagonal().real).sum())
            lower = lapack.zpotri(factor, lower=1, overwrite_c=1)[0]
            inverse = lower + lower.conj().T
            np.fill_diagonal(inverse, lower.diagonal().real)
            return inverse, log_determinant
    raise FloatingPointError("a covariance matrix is not finite")


def phasors(phases: np.ndarray) -> np.ndarray:
    """``exp(1j phases)``, twice as fast."""
    waves = np.empty(phases.shape, dtype=complex)
    np.cos(phases, out=waves.real)
    np.sin(phases, out=waves.imag)
    return waves


def steering(positions: np.ndarray, indices: np.ndarray, period: int) -> np.ndarray:
    """``exp(-2j pi position index / period)``, of shape (positions, indices)."""
    if positions.dtype.kind == "i" and positions.size * indices.size > period:
        return np.exp(-2j * np.pi * np.arange(period) / period)[
            np.multiply.outer(positions, indices) % period
        ]
    return np.exp(-2j * np.pi / period * (np.multiply.outer(positions, indices) % period))
