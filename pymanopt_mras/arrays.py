"""Small array operations that the numerical modules share."""

import numpy as np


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


def steering(positions: np.ndarray, indices: np.ndarray, period: int) -> np.ndarray:
    """``exp(-2j pi position index / period)``, of shape (positions, indices)."""
    if positions.dtype.kind == "i" and positions.size * indices.size > period:
        return np.exp(-2j * np.pi * np.arange(period) / period)[
            np.multiply.outer(positions, indices) % period
        ]
    return np.exp(-2j * np.pi / period * (np.multiply.outer(positions, indices) % period))
