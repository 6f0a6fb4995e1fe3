"""What the data adds to the pilots' channels, freed of noise.

A correction is a polynomial in time. Over delay and direction it is sparse, because paths are few,
so a Wiener filter that is read off its own smoothed periodogram removes most of the noise.
"""

import numpy as np
from scipy import fft, ndimage, special

from pymanopt_mras._helpers.arrays import power

# Two smoothings of the periodogram, one for single paths and one for diffuse ones. Each has its
# widths in delays and directions, and the level that smoothed noise seldom passes.
_SMOOTHINGS = ((0.7, 0.7, 2.6), (1.0, 3.0, 1.5))
_FLOOR_SPREAD = 1.3  # by which the noise floors of two orders may differ by chance
_LEAST_WEIGHT = 0.01  # of a symbol in which a device is silent, so that no polynomial runs away
_LONE_CHANCE = 0.01  # that noise makes a subcarrier stand out
_EVIDENT = 0.01  # noise floors in each cell, which a change in time must hold to be kept


def time_basis(weights: np.ndarray, count: int) -> np.ndarray:
    """(K, T, count) polynomials of rising degree, orthonormal under each row of (K, T) weights."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, weights.shape[1]), count - 1)
    roots = np.sqrt(weights + _LEAST_WEIGHT)[..., None]
    return polynomials @ np.linalg.inv(np.linalg.qr(roots * polynomials, mode="r"))


def denoised(
    noisy: np.ndarray, beams: np.ndarray, caution: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A (J, K, B, space) correction without its noise, and the Wiener weights that did that.

    ``caution`` (K,) multiplies the noise that is assumed.
    """
    spectrum = fft.ifft(noisy @ beams.conj(), axis=-2, overwrite_x=True)
    ratio = power(spectrum)
    # Other devices' errors make some directions noisier than the rest.
    floors = np.median(ratio[..., :: ratio.shape[-2] // 128 + 1, :], axis=-2, keepdims=True)
    if len(floors) > 1:  # the highest order is mostly noise, even where a lower one is dense
        floors = np.minimum(floors, _FLOOR_SPREAD * floors[-1])
    ratio /= np.maximum(floors, np.median(floors, axis=-1, keepdims=True)) / np.log(2) + 1e-30
    ratio /= caution[:, None, None].astype(ratio.dtype)
    weights = np.zeros_like(ratio)
    for *widths, level in _SMOOTHINGS:
        smooth = ndimage.gaussian_filter(ratio, widths, mode="wrap", axes=(-2, -1), truncate=2.0)
        np.maximum(weights, 1 - level / (smooth + 1e-9), out=weights)
    is_evident = np.mean(weights**2 * ratio, axis=(-2, -1), keepdims=True) > _EVIDENT
    weights[1:] *= is_evident[1:]
    spectrum *= weights
    return fft.fft(spectrum, axis=-2, overwrite_x=True) @ beams.T, weights


def lone_subcarriers(left: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """What stands out on single subcarriers, of the (K, B, space) part that ``denoised`` dropped.

    A filter's edge or a step changes few subcarriers, and so is not sparse in delay.
    """
    energies, size = np.vecdot(left, left).real * is_used, left.shape[2]
    usual = energies.sum(axis=1, keepdims=True) / np.maximum(is_used.sum(axis=1, keepdims=True), 1)
    level = usual * max(special.gammainccinv(size, _LONE_CHANCE) / size, 2.0)
    shares = np.where(energies > level, 1 - usual / (energies + 1e-30), 0)
    return left * shares[..., None].astype(left.real.dtype)
