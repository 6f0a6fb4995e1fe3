"""The last equaliser, with variances that can be believed.

The model's variances leave out the channels' remaining errors, so they are raised to what the
symbols' scatter shows. EP is better than the linear equaliser on most channels, but too sure of
itself on some. It is therefore rehearsed first, with known symbols sent through the same channels.
"""

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import complex_normal, power
from .equaliser import Alphabets, Equalised, Statistics, SymbolPrior, crowding, diagonal, equalise
from .leakage import leakage
from .stretch import Stretch

_SCALES = np.array([1, 1.25, 1.6, 2.2, 3.5, 8, 30, 300])  # by which a variance may be too small
_SENDER_SHARES = np.array([0, 0.5, 0.9])  # of the noise
_EVIDENT = 3.0  # nats, which such a share must gain
_TESTED_SUBCARRIERS = 64
_CROWDED = 1.2  # times the variance that a device would have alone, from which EP may help
_UNCANCELLED = 0.12  # of the linear variance: errors of the channels that its scatter cannot show
_WRONG_MOVES = 0.2  # the share of what EP cancels that rests on wrong decisions
_MIXED = 2.0  # the share by which mixing errors as large as the noise raise a variance
_EP_STEPS = 4
_REHEARSED = 1024  # values of the grid
_BY_CHANCE = 1e-3  # that a value on which EP is right falls back on the linear equaliser
_BETTER = 0.9  # of the linear equaliser's lost bits, which EP must stay under
_BOLDEST = 1.5  # times the bit errors that its LLRs expect, which EP may make


def calibrated(
    statistics: Statistics,
    stretch: Stretch,
    is_data: np.ndarray,
    mixing: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The (B, T, K) points and their variances. ``mixing`` is that of ``Refined``."""
    alphabets = stretch.alphabets
    linear = equalise(statistics, SymbolPrior.flat(alphabets, is_data.shape))
    linear = Equalised(*stretch.points(linear.symbols, linear.variances), linear.covariance)
    leaked = leakage(linear, is_data, alphabets)
    even = linear._replace(symbols=linear.symbols - leaked)
    even = even._replace(variances=_evened(even, is_data, alphabets))
    symbols, scattered = even.symbols, even.variances * _scales(even, is_data, alphabets)
    crowded = crowding(linear, statistics.gram, is_data)
    mixing = 1 + _MIXED * mixing * (1 - 1 / crowded) ** 2
    variances = np.maximum(scattered, even.variances * mixing)
    if stretch.spreading is not None or crowded.max() < _CROWDED:
        return symbols, variances
    extra = np.maximum(scattered - linear.variances, _UNCANCELLED * linear.variances)
    trusted, inflation = _rehearsal(statistics.gram, extra, is_data, alphabets, rng)
    if not trusted.any():
        return symbols, variances
    better = _propagated(statistics, linear, extra, alphabets)
    better = better._replace(symbols=better.symbols - leaked)
    # EP can settle on wrong points and be sure of them. They then fit worse than noise allows.
    misfits = power(better.symbols - alphabets.moments(better.symbols, better.variances)[0])
    misfits = np.sum(misfits / (better.variances * inflation) * is_data, axis=2, keepdims=True)
    trusted = trusted & (misfits < special.gammainccinv(is_data.shape[2], _BY_CHANCE))
    return (
        np.where(trusted, better.symbols, symbols),
        np.where(trusted, better.variances * inflation * mixing, variances),
    )


def _evened(estimate: Equalised, is_data: np.ndarray, alphabets: Alphabets) -> np.ndarray:
    """The variances, if a share of the noise is the sender's own and so fades with its channel."""
    step = len(is_data) // _TESTED_SUBCARRIERS + 1
    symbols, variances, is_used = (
        estimate.symbols[::step],
        estimate.variances[::step],
        is_data[::step],
    )
    even = np.maximum(is_used.sum(axis=(0, 1)), 1) / (np.sum(is_used / variances, (0, 1)) + 1e-30)
    nats = np.array(
        [
            np.sum(
                alphabets.log_density(symbols, variances + share * (even - variances)) * is_used,
                (0, 1),
            )
            - _EVIDENT * (share > 0)
            for share in _SENDER_SHARES
        ]
    )
    shares = _SENDER_SHARES[nats.argmax(axis=0)] * (estimate.variances < alphabets.powers)
    return estimate.variances + shares * (even - estimate.variances)


def _scales(estimate: Equalised, is_data: np.ndarray, alphabets: Alphabets) -> np.ndarray:
    """(B, T, K) factors on the variances: the larger of each symbol's and each subcarrier's."""
    nats = [
        alphabets.log_density(estimate.symbols, estimate.variances * scale) * is_data
        for scale in _SCALES
    ]
    factors = []
    for axis in (0, 1):
        sums = np.array([each.sum(axis=axis, dtype=float) for each in nats])
        likelihoods = np.exp(sums - sums.max(axis=0))
        is_used, shares = is_data.any(axis=axis), np.ones((len(_SCALES), 1, 1))
        for _ in range(20):  # EM on how common each scale is among a device's lines
            chances = shares * likelihoods + 1e-300
            chances /= chances.sum(axis=0)
            shares = np.sum(chances * is_used, axis=1, keepdims=True)
        factors.append(np.expand_dims(np.exp(np.tensordot(np.log(_SCALES), chances, 1)), axis))
    return np.maximum(*factors)


def _propagated(
    statistics: Statistics, estimate: Equalised, extra: np.ndarray, alphabets: Alphabets
) -> Equalised:
    """EP from the linear estimate. ``extra`` is the variance that no cancellation removes."""
    prior, linear = SymbolPrior.flat(alphabets, extra.shape), estimate.symbols
    for _ in range(_EP_STEPS):
        estimate = estimate._replace(variances=estimate.variances + extra)
        prior = prior.improved(estimate, *alphabets.moments(estimate.symbols, estimate.variances))
        estimate = equalise(statistics, prior)
    moved = _WRONG_MOVES * power(estimate.symbols - linear)
    return estimate._replace(variances=estimate.variances + extra + moved)


def _rehearsal(
    gram: np.ndarray,
    extra: np.ndarray,
    is_data: np.ndarray,
    alphabets: Alphabets,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """(K,) whether EP serves each device better, and by what factor it understates its errors."""
    places = np.argwhere(is_data.any(axis=2))
    at = tuple(places[rng.integers(len(places), size=_REHEARSED)].T)
    gram, extra, is_data = gram[at].astype(complex), extra[at], is_data[at]
    bits = [rng.integers(2, size=(_REHEARSED, points.bits)) for points in alphabets.each]
    sent = np.hstack([points.mapped(x) for points, x in zip(alphabets.each, bits, strict=True)])
    loaded = gram.copy()
    diagonal(loaded)[...] += 1e-5 * diagonal(gram).real.max(axis=1, keepdims=True) + 1e-12
    noise = np.linalg.cholesky(loaded) @ complex_normal(rng, *sent.shape, 1)
    blurred = sent + np.sqrt(extra) * complex_normal(rng, *sent.shape)
    statistics = Statistics(gram, (gram @ blurred[..., None] + noise)[..., 0] * is_data)
    linear = equalise(statistics, SymbolPrior.flat(alphabets, sent.shape))
    better = _propagated(statistics, linear, extra, alphabets)
    ratios = power(better.symbols - sent) / better.variances * is_data
    inflation = np.maximum(ratios.sum(axis=0) / np.maximum(is_data.sum(axis=0), 1), 1)
    trusted = np.zeros(len(bits), bool)
    for device, points in enumerate(alphabets.each):
        own = is_data[:, device], device
        signs = 2 * bits[device][own[0]] - 1
        plain = signs * points.llrs(linear.symbols[own], (linear.variances + extra)[own])
        bold = signs * points.llrs(better.symbols[own], (better.variances * inflation)[own])
        is_better = np.logaddexp(0, -bold).sum() < _BETTER * np.logaddexp(0, -plain).sum()
        expected = np.exp(-np.logaddexp(0, np.abs(bold))).sum()
        trusted[device] = is_better and np.sum(bold < 0) <= _BOLDEST * expected + 1
    return trusted, inflation
