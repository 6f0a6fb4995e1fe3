"""Use the data as a long pilot, by expectation maximisation (EM).

A round equalises the data, and takes its posterior means for pilots. From what they leave of the
signal it learns each symbol's phase, gain and delay, a correction to the channels, and the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import power
from .acquisition import acquire
from .correction import denoised, lone_subcarriers, time_basis
from .delays import step_doubts
from .equaliser import Equalised, Prior, Statistics, crowding, diagonal, equalise
from .guess import Guess, error_draw, noise_of, signals_of
from .noise import Noise
from .ownership import Agreement, agreement
from .silence import silent_values
from .stretch import Habits, Refinement, Stretch, across_band, sent_power

_MOST_ORDERS = 6  # of the polynomials in time
# The rounds end once the channels move by less than this share of the noise, and the mean variance
# of a device's values, in any symbol or part of the band, by less than this share of their power.
_SETTLED_CHANNELS, _SETTLED_SYMBOLS = 0.015, 8e-4
_MOST_LEVERAGE = 0.3  # a larger correction would add more noise than it removes bias
_UNREAD = 0.2  # of its power; if the means of a device hold less, its channel stays as it is
_MIXING = 0.5  # nepers, by which unread devices with channels alike can trade their scales
_NEAR = 2.0  # subcarriers, over which a doubt is averaged
_WELL_READ = 0.8  # of its power, which the means of a device must hold to correct one subcarrier
_BY_CHANCE = 4.0  # times its variance, under which the square of a drift is taken for noise
_LOUDEST = 2.0  # times the data's power; a louder pilot counts no more than this in a correction


class Refined(NamedTuple):
    """What the rounds end with.

    Attributes:
        statistics: Of the data, under the refined channels and the learnt noise.
        mixing: (B, 1, 1), the errors that may mix devices whose channels are alike, over the noise.
        is_silent: (B, T, K), where the mask has data but nothing was sent.
        slips: (T, K), the chance that a symbol's points are turned or moved.
        is_misled: (K,), whether the known values were not what was sent.
    """

    refinement: Refinement
    habits: Habits
    statistics: Statistics
    mixing: np.ndarray
    is_silent: np.ndarray
    slips: np.ndarray
    is_misled: np.ndarray
    agreement: Agreement


def refine(stretch: Stretch, rounds: int, rng: np.random.Generator) -> Refined:
    """Take up to so many rounds, and fewer once they change little."""
    received, channels = stretch.received, stretch.observed(stretch.start)
    stretch, refitted, plain, first, habits, slips, is_misled = acquire(stretch, channels, rng)
    model, alphabets = _first_model(stretch, first), stretch.alphabets
    if refitted is not None:
        model.correction[0] = refitted.swapaxes(0, 1) / model.basis[:, :1, :1]
        channels = stretch.observed(model.corrected(stretch.start))
    prior, leverage = Prior.flat(alphabets, stretch.known.shape), 0.0
    doubt, is_sent = np.array(np.inf), stretch.is_data
    for _ in range(rounds):
        statistics = plain.turned(model.factors())
        estimate = equalise(statistics.of_unknowns(is_sent, stretch.known), prior)
        means, doubts = stretch.moments(estimate.symbols, estimate.variances)
        prior = prior.improved(estimate, means, doubts)
        is_sent = is_sent & ~silent_values(estimate, is_sent, alphabets)
        errors = error_draw(estimate, doubts, rng)
        guess = Guess(np.where(is_sent, means, stretch.known), errors * is_sent)
        shares = 1 - np.sum(doubts * is_sent, (0, 1)) / (sent_power(stretch).sum((0, 1)) + 1e-300)
        shares = np.where(shares > _UNREAD, shares, 1e-6)
        unsure = _scale_doubts(estimate, statistics, guess.means, is_sent, shares)
        model = replace(model, drifts=_drifts(model.drifts, first, statistics, guess, shares))
        if np.any(habits.gains != 1):  # the pilots must stay on the scale that the data comes to
            heard = stretch._replace(is_data=is_sent)
            gains = agreement(heard, plain.turned(model.factors()), guess.means, model.drifts, habits.gains, unsure).gains
            ratios = np.where(stretch.is_pilot, habits.gains / gains, 1)
            model.drifts[1] += np.log(gains / habits.gains) * ~is_sent.any(axis=0) * stretch.is_pilot.any(axis=0)
            stretch, habits = stretch._replace(known=stretch.known * ratios), habits._replace(gains=gains)
            guess = guess._replace(means=guess.means * ratios)
        factors = model.factors()
        if (leak := habits.leak).offsets.any():
            leaked = leak.total(channels, guess.means * factors) * stretch.is_measured
            stretch = stretch._replace(received=received - leaked)
        sent, signals = signals_of(stretch, channels, guess, factors)
        if leak.offsets.any():
            leaking, left = sent[:, :, 0] * (leak.offsets != 0), signals[:, :, 0]
            habits = habits._replace(leak=leak.improved(channels, leaking, left, stretch.is_measured)[0])
        noise = noise_of(stretch, signals)
        noisy = _step(stretch, model, sent, signals, noise)
        noisy *= (shares > _UNREAD)[:, None, None]
        kept = (1 - shares[:, None, None]).astype(noisy.real.dtype) * model.correction
        noisy[: len(kept)] += model.correction - kept
        correction, weights = denoised(noisy, stretch.beams, shares**-0.5)
        dropped = noisy[0] - correction[0]
        correction[: len(kept)] += kept
        orders = np.flatnonzero(weights.any(axis=(1, 2, 3))).max(initial=0) + 1
        model = replace(model, correction=correction[:orders])
        leverage = weights.sum(axis=(0, 2)).max(axis=1).sum() / max(_values_used(stretch), 1)
        last, channels = channels, stretch.observed(model.corrected(stretch.start))
        change = _change(channels, last, noise, stretch, habits.gains)
        plain = noise.statistics(channels, stretch.received)
        last_doubt, doubt = doubt, _local_means(doubts * is_sent / alphabets.powers)
        if change < _SETTLED_CHANNELS and np.abs(doubt - last_doubt).max() < _SETTLED_SYMBOLS:
            break
    # These come last, since in the rounds they would hold a few subcarriers to wrong decisions.
    is_read = stretch.is_data.any(axis=1).T & (shares > _WELL_READ)[:, None]
    if (lone := lone_subcarriers(dropped, is_read)).any():
        model.correction[0] += lone
        plain = noise.statistics(stretch.observed(model.corrected(stretch.start)), stretch.received)
    statistics, heard = plain.turned(factors), stretch._replace(is_data=is_sent)
    found = agreement(heard, statistics, guess.means, model.drifts, habits.gains, unsure)
    model.drifts[1] -= np.log(found.gains)  # the channel that is returned is on the pilots' scale
    statistics = statistics.of_unknowns(is_sent, stretch.known)
    statistics = _left_out(statistics, guess.means * is_sent, min(leverage, _MOST_LEVERAGE))
    mixing = _mixing(model, noise, doubts * is_sent * habits.gains**2)
    habits, is_silent = habits._replace(gains=found.gains), stretch.is_data & ~is_sent
    slips = slips + step_doubts(stretch, model.drifts[2])
    return Refined(model, habits, statistics, mixing, is_silent, slips, is_misled, found)


def _scale_doubts(
    estimate: Equalised, statistics: Statistics, means: np.ndarray, is_sent: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """(K,) the variance of the logarithm of the scale that the data gives each channel."""
    information = 2 * np.sum(power(means) / estimate.variances * is_sent, axis=(0, 1)) * shares**2
    mixing = _MIXING * (1 - shares) * (1 - 1 / crowding(estimate, statistics.gram, is_sent))
    return 1 / (information + 1e-30) + mixing**2


def _local_means(values: np.ndarray) -> np.ndarray:
    """Of (B, T, K) values over each symbol, and over each of as many parts of the band."""
    parts = np.array_split(values, min(values.shape[:2]))
    return np.vstack([values.mean(axis=0), *(part.mean(axis=(0, 1)) for part in parts)])


def _left_out(statistics: Statistics, means: np.ndarray, leverage: float) -> Statistics:
    """As if each value had been left out of the fit, so that no decision confirms itself.

    Channels that have followed a share h of a value's own noise leave 1 - h of its residual.
    """
    gram, match = statistics
    fitted = np.einsum("...jk,...k->...j", gram, means)
    return Statistics(gram * (1 - leverage), match - leverage * fitted)


def _mixing(model: Refinement, noise: Noise, doubts: np.ndarray) -> np.ndarray:
    """(B, 1, 1), the errors that would mix devices whose channels are alike, over the noise.

    Those errors lie in the devices' own directions, where no residual shows them. They are largest
    where the rounds had to move the channels furthest, as at the band's edges, and they go only as
    far as the data could be read.
    """
    moved = np.vecdot(model.correction[0], model.correction[0]).real.T * model.basis[:, 0, 0] ** 2
    unread = ndimage.gaussian_filter1d(doubts.mean(axis=1), _NEAR, axis=0)
    return np.mean(moved * np.sqrt(unread), axis=1)[:, None, None] / np.median(noise.level)


def _values_used(stretch: Stretch) -> int:
    return int(np.sum((stretch.is_data | (stretch.known != 0)).any(axis=2)))


def _first_model(stretch: Stretch, drifts: np.ndarray) -> Refinement:
    """These drifts, and no correction."""
    band, length, count, size = stretch.start.shape
    weights = np.minimum(sent_power(stretch) / stretch.alphabets.powers, _LOUDEST)
    weights = weights.sum(axis=0) / np.maximum(weights.any(axis=1).sum(axis=0), 1)
    basis = time_basis(weights.T, min(_MOST_ORDERS, (length + 2) // 3))
    return Refinement(basis, np.zeros((1, count, band, size), stretch.start.dtype), drifts)


def _drifts(
    drifts: np.ndarray, first: np.ndarray, statistics: Statistics, guess: Guess, known: np.ndarray
) -> np.ndarray:
    """A Newton step on each symbol's phase, gain and delay, shrunk towards a line in time.

    Data of which only a share is ``known`` says far less of them, so the line then stays at that of
    the ``first`` drifts unless it clearly differs.
    """
    (gram, match), (means, errors) = statistics, guess
    through = gram @ np.stack(guess, axis=-1).astype(gram.dtype)
    slope = means.conj() * (match - through[..., 0]) - errors.conj() * through[..., 1]
    size, places = diagonal(gram).real * (power(means) + power(errors)), across_band(len(gram))
    slopes = np.array([x.sum(axis=0) for x in (slope.imag, slope.real, places * slope.imag)])
    sizes = np.array([x.sum(axis=0) for x in (size, size, places**2 * size)]) + 1e-9
    measured, precisions = drifts + (slopes / sizes).clip(-0.5, 0.5), 2 * sizes * known**2
    # Few subcarriers cannot tell a delay from a phase, so each step is held back where they mix.
    mixing = np.abs((places * size).sum(axis=0)) / np.sqrt(sizes[0] * sizes[2])
    measured[2] += (drifts[2] - measured[2]) * (mixing > 0.5)
    times = np.linspace(-1, 1, drifts.shape[1])[:, None]
    shares = precisions / precisions.sum(axis=1, keepdims=True)
    times = times - np.sum(shares * times, axis=1, keepdims=True)
    times /= np.sqrt(np.sum(shares * times**2, axis=1, keepdims=True) + 1e-9)
    line, noise = 0.0, _BY_CHANCE * (1 - known) / precisions.sum(axis=1, keepdims=True)
    for shape in (1, times):
        old, new = (np.sum(shares * shape * x, axis=1, keepdims=True) for x in (first, measured))
        kept = np.maximum(1 - noise / ((new - old) ** 2 + 1e-30), 0)
        line = line + shape * (old + (new - old) * kept)
    count = np.sum(precisions > 1e-6, axis=1, keepdims=True)
    excess = np.sum(precisions * (measured - line) ** 2, axis=1, keepdims=True) - count
    wander = np.maximum(excess, 0) / precisions.sum(axis=1, keepdims=True) * precisions
    return line + (measured - line) * wander / (1 + wander)


def _step(
    stretch: Stretch, model: Refinement, sent: np.ndarray, signals: np.ndarray, noise: Noise
) -> np.ndarray:
    """The (J, K, B, space) gradient step on the correction, with one more order in time."""
    band, length, _, count = sent.shape
    for part in (0, 1):
        noise.suppress(signals[:, :, part])
    weights = np.minimum(np.median(noise.level) / noise.level, 1)[..., None]
    weights = weights / np.maximum(stretch.alphabets.powers, power(stretch.known) / _LOUDEST)
    weights *= np.exp(-2 * np.median(model.drifts[1], axis=0))
    if (combiners := stretch.combiners) is not None:  # each symbol sees a part of the space
        signals = signals @ combiners.conj()
        weights *= length / np.linalg.norm(combiners.reshape(-1, combiners.shape[2]), 2) ** 2
    orders = min(len(model.correction) + 1, model.basis.shape[2])
    sent = (sent.conj() * weights[:, :, None] * [[1], [-1]]).astype(sent.dtype)
    basis = model.basis[..., :orders].T.astype(sent.real.dtype)
    pilots = basis.swapaxes(1, 2)[..., None] * sent.transpose(0, 3, 1, 2)[:, None]
    step = pilots.reshape(band, orders * count, -1) @ signals.reshape(band, 2 * length, -1)
    return np.ascontiguousarray(step.reshape(band, orders, count, -1).transpose(1, 2, 0, 3))


def _change(
    channels: np.ndarray, last: np.ndarray, noise: Noise, stretch: Stretch, gains: np.ndarray
) -> float:
    """How far the channels have moved, as a share of the noise in the devices' own directions."""
    some = np.s_[:: len(channels) // 32 + 1]
    moved, own = channels[some] - last[some], channels[some]
    leaks = power(own.conj() @ moved.swapaxes(-1, -2)) @ (stretch.alphabets.powers * gains**2)
    noises = np.vecdot(own, own).real * noise.level[some][..., None]
    is_data = stretch.is_data[some]
    return float(
        np.max(np.sum(leaks * is_data, (0, 1)) / (np.sum(noises * is_data, (0, 1)) + 1e-30))
    )
