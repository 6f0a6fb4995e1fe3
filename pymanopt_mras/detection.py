"""From an estimate to an active set.

The significance test matches a device's pilot against what the other devices leave, sums the
matched power over delay-angle tiles of several sizes, and asks how likely noise alone is to give
the best tile.
"""

import numpy as np
from scipy import special

from .arrays import energy, power
from .signal_model.operator import Operator, correlate

DEFAULT_FALSE_ALARM_RATE = 1e-6
PAPER_THRESHOLD = 0.1
TILE_SIZES = (1, 2, 4, 8)


def beam_noise(beams: np.ndarray, noise_variance: float) -> np.ndarray:
    """The noise level in each beam: the common one, unless the beam is clearly louder.

    Signal that is not yet explained acts as noise on every other device, but only at its angle.
    """
    return np.maximum(
        noise_variance, power(beams).mean(axis=1) / (1 + 2.5 / np.sqrt(beams.shape[1]))
    )


def looks_like_noise(residual: np.ndarray, margin: float = 1.0) -> bool:
    """Whether the largest singular value is at most ``margin`` times white noise's, in power."""
    rows, columns = sorted(residual.shape)
    short = residual if len(residual) == rows else residual.T
    eigenvalues = np.linalg.eigvalsh(short @ short.conj().T)
    root = np.sqrt(rows) + np.sqrt(columns)
    edge = root**2 + 3 * root * (1 / np.sqrt(rows) + 1 / np.sqrt(columns)) ** (1 / 3)  # Tracy-Widom
    return bool(eigenvalues[-1] <= margin * edge * eigenvalues.mean() / columns)


def matched_power(
    operator: Operator, beams: np.ndarray, noise: np.ndarray, devices: np.ndarray
) -> np.ndarray:
    """(devices, M1, D): the power that each cell matches, in units of its beam's noise."""
    whitened = (beams / np.sqrt(noise)[:, None]).astype(np.complex64)
    return power(correlate(whitened, operator.pilots[devices], operator.delays))


def merge_tiles(tiles: np.ndarray, stride: int = 2) -> np.ndarray:
    """Sum squares of 2 x 2 tiles over the last two axes; at stride 1 the squares overlap."""
    tiles = tiles[:, :-1:stride] + tiles[:, 1::stride]
    return tiles[:, :, :-1:stride] + tiles[:, :, 1::stride]


def significance(operator: Operator, matched: np.ndarray, devices: np.ndarray) -> np.ndarray:
    """Minus the log of the chance that noise gives each device's :func:`matched_power`."""
    sizes = [size for size in TILE_SIZES if size <= min(matched.shape[1:])]
    log_chances, tiles = [], matched
    for size in sizes:
        if size > 1:
            tiles = merge_tiles(tiles)
        # Correlated cells widen the sum; a gamma law with the same two moments stands in for it.
        scale = _overlap(operator.angle_lags, size) * _overlap(operator.delay_lags[devices], size)
        one_tile = _log_gamma_tail(size**2 / scale, tiles.max(axis=(1, 2)).astype(float) / scale)
        log_chances.append(_log_any(one_tile, tiles.shape[1] * tiles.shape[2]))
    return np.abs(_log_any(np.min(log_chances, axis=0), len(sizes)))


def detect_by_significance(scores: np.ndarray, false_alarm_rate: float) -> np.ndarray:
    """The devices whose p-value is at most the rate."""
    return np.flatnonzero(scores >= -np.log(false_alarm_rate))


def detect_by_threshold(energies: np.ndarray, threshold: float) -> np.ndarray:
    """The paper's rule: the devices with at least ``threshold`` of the largest energy."""
    return np.flatnonzero((energies >= threshold * energies.max()) & (energies > 0))


def detect_by_cancellation(
    operator: Operator,
    received: np.ndarray,
    matrices: dict[int, np.ndarray],
    energies: np.ndarray,
    false_alarm_rate: float,
) -> np.ndarray:
    """Take devices strongest first, cancelling each, and keep all down to the last that passes.

    A device passes if it is significant in what is left, which covers unequal powers, or if it
    meets the paper's rule while more than noise is left, which covers short pilots. The walk ends
    at a drop in energy to a device that explains little of what is left, or among the faintest
    devices: from there on, the estimate only holds the echo of its errors on the stronger ones.
    """
    order = np.argsort(-energies, kind="stable")
    order = order[energies[order] > 1e-9 * energies.max()]  # below that lies rounding
    echo = 8 * np.quantile(energies, 0.1, method="lower") if len(energies) >= 10 else 0.0
    remainder, previous, count = received, 0.0, 0
    for place, device in enumerate(order):
        one, left = np.array([device]), energy(remainder)
        if energies[device] < min(previous / 4, left / 10):
            break
        passes = energies[device] >= PAPER_THRESHOLD * energies.max()
        if not passes and energies[device] < echo:
            break
        if not passes or looks_like_noise(remainder):
            beams = operator.beams(remainder)
            noise = beam_noise(beams, max(left / remainder.size, 1e-20))
            score = significance(operator, matched_power(operator, beams, noise, one), one)
            passes = detect_by_significance(score, false_alarm_rate).size > 0
        if passes:
            count = place + 1
        remainder = remainder - operator.forward(matrices[device][None], one)
        previous = energies[device]
    return np.sort(order[:count])


def _overlap(lags: np.ndarray, size: int) -> np.ndarray:
    """The squared Frobenius norm of the Gram matrix of ``size`` adjacent atoms, per atom."""
    offsets = np.arange(1 - size, size)
    return power(lags[..., lags.shape[-1] // 2 + offsets]) @ (1 - np.abs(offsets) / size)


def _log_gamma_tail(shape: np.ndarray, value: np.ndarray) -> np.ndarray:
    tail = special.gammaincc(shape, value)
    far = (shape - 1) * np.log(np.maximum(value, 1)) - value - special.gammaln(shape)
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), far)


def _log_any(log_chance: np.ndarray, count: int) -> np.ndarray:
    """The log of the chance that any of ``count`` independent events happens."""
    chance = np.exp(np.clip(log_chance, -30, -1e-12))
    exact = np.log(-np.expm1(count * np.log1p(-chance)))
    return np.where(log_chance < -30, log_chance + np.log(count), exact)
