"""What the data adds to the pilots' channels, freed of noise.

A correction is a polynomial in time. Over delay and direction it is sparse, because paths are few,
so a Wiener filter that is read off its own smoothed periodogram removes most of the noise. The
directions are the eigenvectors of the device's own channel, which suit any array or combiner.
"""

import numpy as np
from scipy import fft, ndimage

from ..arrays import power

# Two smoothings of the periodogram, one for single paths and one for diffuse ones. Each has its
# widths in delays and directions, and the level that smoothed noise seldom passes.
_SMOOTHINGS = ((0.7, 0.5, 2.8), (2.0, 2.0, 1.5))
_LEAST_WEIGHT = 0.01  # of a symbol in which a device is silent, so that no polynomial runs away
_EVIDENT = 0.01  # noise floors in each cell, which a change in time must hold to be kept


def time_basis(weights: np.ndarray, count: int) -> np.ndarray:
    """(K, T, count) polynomials of rising degree, orthonormal under each row of (K, T) weights."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, weights.shape[1]), count - 1)
    roots = np.sqrt(weights + _LEAST_WEIGHT)[..., None]
    return polynomials @ np.linalg.inv(np.linalg.qr(roots * polynomials, mode="r"))


def own_directions(channels: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """(K, R, R) unitary matrices, whose columns are each device's directions in rising strength.

    Args:
        channels: (K, B, R) from the pilots.
        noisy: (K, B, R), what the data would add. It counts at the delays that hold paths.
    """
    taps = fft.ifft(channels + noisy, axis=1)
    profile = power(taps).sum(axis=2, keepdims=True)
    taps *= np.maximum(1 - 1.2 * np.median(profile, axis=1, keepdims=True) / (profile + 1e-30), 0)
    return np.linalg.eigh(taps.swapaxes(1, 2) @ taps.conj())[1]


def denoised(noisy: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A (J, K, B, R) correction without its noise, and the Wiener weights that did that."""
    spectrum = fft.ifft(noisy @ directions.conj(), axis=-2, overwrite_x=True)
    ratio = power(spectrum)
    # Other devices' errors make some directions noisier than the rest.
    floors = np.median(ratio[..., :: ratio.shape[-2] // 128 + 1, :], axis=-2, keepdims=True)
    ratio /= np.maximum(floors, np.median(floors, axis=-1, keepdims=True)) / np.log(2) + 1e-30
    weights = np.zeros_like(ratio)
    for *widths, level in _SMOOTHINGS:
        modes = "wrap", "reflect"
        smooth = ndimage.gaussian_filter(ratio, widths, mode=modes, axes=(-2, -1), truncate=2.0)
        np.maximum(weights, 1 - level / (smooth + 1e-9), out=weights)
    is_evident = np.mean(weights**2 * ratio, axis=(-2, -1), keepdims=True) > _EVIDENT
    weights[1:] *= is_evident[1:]
    spectrum *= weights
    return fft.fft(spectrum, axis=-2, overwrite_x=True) @ directions.swapaxes(1, 2), weights
