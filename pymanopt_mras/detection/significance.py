"""Tests of whether a signal is more than noise.

The significance test matches a device's pilot against what the other devices leave, sums the
matched power over delay-angle tiles of several sizes, and asks how likely noise alone is to give
the best tile.
"""

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import in_batches, power, squared_singular_values
from pymanopt_mras.signal_model.operator import Operator

NOISE_FLOOR = 1e-27  # a little above the rounding of a unit-power signal
NEARLY_NOISE = 1.5  # times the power that noise reaches in its loudest direction
TILE_SIZES = (1, 2, 4, 8)


def beam_noise(beams: np.ndarray, noise_variance: float) -> np.ndarray:
    """The noise level in each beam: the common one, unless the beam is clearly louder.

    Signal that is not yet explained acts as noise on every other device, but only at its angle.
    """
    return np.maximum(
        noise_variance, power(beams).mean(axis=1) / (1 + 2.5 / np.sqrt(beams.shape[1]))
    )


def shrunk_levels(measured: np.ndarray, expected: np.ndarray | float, samples: int) -> np.ndarray:
    """Mean powers of so many samples each, drawn towards what was expected (James and Stein)."""
    scatter = np.mean((measured / expected - 1) ** 2)
    return expected + (measured - expected) * (1 - 1 / max(samples * scatter, 1))


def looks_like_noise(residual: np.ndarray, margin: float = 1.0, noise: float = 0.0) -> bool:
    """Whether the largest singular value is at most ``margin`` times white noise's, in power.

    The noise is taken to be as strong as the residual, or to have the variance ``noise`` if more.
    """
    return loudness(residual, noise) <= margin


def loudness(residual: np.ndarray, noise: float = 0.0) -> float:
    """The least ``margin`` at which a residual :func:`looks_like_noise`."""
    rows, columns = sorted(residual.shape)
    eigenvalues = squared_singular_values(residual)
    level = max(eigenvalues.mean() / columns, noise)
    return float(eigenvalues[-1] / (noise_edge(rows, columns) * level or 1))


def noise_edge(rows: int, columns: int) -> float:
    """The squared singular value that unit white noise passes about once in a million draws."""
    root = np.sqrt(rows) + np.sqrt(columns)
    return root**2 + 3 * root * (1 / np.sqrt(rows) + 1 / np.sqrt(columns)) ** (1 / 3)  # Tracy-Widom


def tile_scores(
    operator: Operator, beams: np.ndarray, noise: np.ndarray, devices: np.ndarray
) -> np.ndarray:
    """Minus the log of the chance that noise matches each device as well as its best tile does.

    Args:
        operator: Gives the grid.
        beams: (M1, P), the signal in the grid's beams.
        noise: (M1,) each beam's noise variance.
        devices: Those to test.
    """
    whitened, scores = (beams / np.sqrt(noise)[:, None]).astype(np.complex64), [np.zeros(0)]
    for batch in in_batches(devices, operator.shape[1] * operator.shape[2]):
        matched = power(operator.sides[1].match_pilots(whitened, operator.pilots[batch]))
        scores.append(match_scores(operator, matched, batch))
    return np.concatenate(scores)


def merge_tiles(tiles: np.ndarray, stride: int = 2) -> np.ndarray:
    """Sum squares of 2 x 2 tiles over the last two axes; at stride 1 the squares overlap."""
    tiles = tiles[:, :-1:stride] + tiles[:, 1::stride]
    return tiles[:, :, :-1:stride] + tiles[:, :, 1::stride]


def far_path(operator: Operator, residual: np.ndarray, devices: np.ndarray) -> float | None:
    """The delay of one path of these devices, past the window, that explains the loudest
    direction of an (R, P) residual; None if there is none."""
    band = 2 * operator.system.num_subcarriers
    row = np.linalg.svd(residual, full_matrices=False)[2][0]
    best, delay = max(0.3, 20 / len(row)), None
    for device in devices.tolist():
        spectrum = np.zeros(band, dtype=complex)
        np.add.at(spectrum, operator.frequency.subcarriers, row * operator.pilots[device].conj())
        shares = power(np.fft.ifft(spectrum, norm="forward"))
        window, steps = 2 * operator.system.num_delays, np.arange(-4, 5)
        timely = max(shares[:window].max(), shares[steps % band].max())
        if shares.max() > max(best, 1.1 * timely):
            best, delay = shares.max(), float(shares.argmax() / 2)
    if delay is not None and delay > band / 4:  # nearer to the window's start
        delay -= band / 2
    return delay


def match_scores(operator: Operator, matched: np.ndarray, devices: np.ndarray) -> np.ndarray:
    """:func:`tile_scores` from the (devices, M1, D) matched powers, in noise variances."""
    sizes = [size for size in TILE_SIZES if size <= min(matched.shape[1:])]
    log_chances, tiles = [], matched
    for size in sizes:
        if size > 1:
            tiles = merge_tiles(tiles)
        # Correlated cells widen the sum; a gamma law with the same two moments stands in for it.
        steps, starts = np.arange(size), np.arange(0, operator.shape[1] - size + 1, size)
        across = operator.angle_gram(
            starts[:, None, None] + steps, (starts[:, None] + steps)[..., None]
        )
        along = operator.delay_gram(devices[:, None, None], steps, steps[:, None])
        scale = power(across).mean() * power(along).sum(axis=(1, 2))
        one_tile = _log_gamma_tail(size**2 / scale, tiles.max(axis=(1, 2)).astype(float) / scale)
        log_chances.append(_log_any(one_tile, tiles.shape[1] * tiles.shape[2]))
    return np.abs(_log_any(np.min(log_chances, axis=0), len(sizes)))


def tap_scores(operator: Operator, matched: np.ndarray) -> np.ndarray:
    """Scores for tiles of one delay and all angles, which suit channels with no direction."""
    rows = np.float64(min(operator.space.num_rows, matched.shape[1]))
    one_tap = _log_gamma_tail(rows, rows * matched.mean(axis=1).max(axis=1).astype(float))
    return np.abs(_log_any(one_tap, matched.shape[2]))


def _log_gamma_tail(shape: np.ndarray | np.float64, value: np.ndarray) -> np.ndarray:
    tail = special.gammaincc(shape, value)
    far = (shape - 1) * np.log(np.maximum(value, 1)) - value - special.gammaln(shape)
    return np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), far)


def _log_any(log_chance: np.ndarray, count: int) -> np.ndarray:
    """The log of the chance that any of ``count`` independent events happens."""
    chance = np.exp(np.clip(log_chance, -30, -1e-12))
    exact = np.log(-np.expm1(count * np.log1p(-chance)))
    return np.where(log_chance < -30, log_chance + np.log(count), exact)
