"""Use the data as a long pilot, by expectation maximisation (EM).

A round equalises the data, and takes its posterior means for pilots. From what they leave of the
signal it learns each symbol's phase, gain and delay, a correction to the channels, and the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import phasors, power
from .correction import denoised, lone_subcarriers, time_basis
from .equaliser import Equalised, Prior, Statistics, diagonal, equalise
from .noise import Noise, learn_noise
from .ownership import pilot_gains
from .phases import follow_phase
from .silence import silent_values
from .stretch import Refinement, Stretch, across_band, sent_power

_MOST_ORDERS = 6  # of the polynomials in time
# The rounds end once the channels move by less than this share of the noise, and the mean variance
# of a device's values, in any symbol or part of the band, by less than this share of their power.
_SETTLED_CHANNELS, _SETTLED_SYMBOLS = 0.015, 8e-4
_STRONG = 30.0  # times the noise, from which an interferer is learnt before the phases are
_CROWDED = 2.0  # times the variance that a device would have alone
_BLIND_PASSES = 3
_MOST_LEVERAGE = 0.3  # a larger correction would add more noise than it removes bias
_LEAST_NOISE = 1e-3  # of the level that the pilots showed
_LOUDEST = 2.0  # times the data's power; a louder pilot counts no more than this in a correction


class Refined(NamedTuple):
    """What the rounds end with.

    Attributes:
        statistics: Of the data, under the refined channels and the learnt noise.
        is_silent: (B, T, K), where the mask has data but nothing was sent.
        slips: (T, K), the chance that a phase is wrong by a turn of the constellation's symmetry.
        pilot_gains: (K,), near 1 if a channel fits the device's pilot as it fits its data.
    """

    refinement: Refinement
    statistics: Statistics
    is_silent: np.ndarray
    slips: np.ndarray
    pilot_gains: np.ndarray


class _Guess(NamedTuple):
    """The (B, T, K) values' posterior means, and one draw of their errors.

    Devices whose channels are alike have errors that cancel. A draw carries that whole covariance
    into each sum, at the cost of one more signal.
    """

    means: np.ndarray
    errors: np.ndarray


def refine(stretch: Stretch, rounds: int, rng: np.random.Generator) -> Refined:
    """Take up to so many rounds, and fewer once they change little."""
    model, channels = _first_model(stretch), stretch.observed(stretch.start)
    plain, blind = _blind_pass(stretch, model, channels, rng)
    model, slips = _with_phases(stretch, model, blind, plain)
    prior, leverage = Prior.flat(stretch.alphabets, stretch.known.shape), 0.0
    doubt, is_sent = np.array(np.inf), stretch.is_data
    for _ in range(rounds):
        statistics = plain.turned(model.factors())
        estimate = equalise(statistics.of_unknowns(is_sent, stretch.known), prior)
        means, doubts = stretch.alphabets.moments(estimate.symbols, estimate.variances)
        prior = prior.improved(estimate, means, doubts)
        is_sent = is_sent & ~silent_values(estimate, is_sent, stretch.alphabets)
        errors = _error_draw(estimate, doubts, rng)
        guess = _Guess(np.where(is_sent, means, stretch.known), errors * is_sent)
        model = replace(model, drifts=_drifts(model.drifts, statistics, guess))
        sent, signals = _signals(stretch, channels, guess, model.factors())
        noise = _noise(stretch, signals)
        noisy = _stepped(stretch, model, sent, signals, noise)
        correction, weights = denoised(noisy, stretch.beams)
        orders = np.flatnonzero(weights.any(axis=(1, 2, 3))).max(initial=0) + 1
        model = replace(model, correction=correction[:orders])
        leverage = weights.sum(axis=(0, 2)).max(axis=1).sum() / max(_values_used(stretch), 1)
        last, channels = channels, stretch.observed(model.corrected(stretch.start))
        change = _change(channels, last, noise, stretch, estimate)
        plain = noise.statistics(channels, stretch.received)
        last_doubt, doubt = doubt, _local_means(doubts * is_sent / stretch.alphabets.powers)
        if change < _SETTLED_CHANNELS and np.abs(doubt - last_doubt).max() < _SETTLED_SYMBOLS:
            break
    # These come last, since in the rounds they would hold a few subcarriers to wrong decisions.
    if (
        lone := lone_subcarriers(noisy[0] - correction[0], stretch.is_data.sum(axis=1).T > 0)
    ).any():
        model.correction[0] += lone
        plain = noise.statistics(stretch.observed(model.corrected(stretch.start)), stretch.received)
    statistics = plain.turned(model.factors())
    gains = pilot_gains(statistics, guess.means, stretch.known, model.drifts[1])
    statistics = statistics.of_unknowns(is_sent, stretch.known)
    statistics = _left_out(statistics, guess.means * is_sent, min(leverage, _MOST_LEVERAGE))
    return Refined(model, statistics, stretch.is_data & ~is_sent, slips, gains)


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


def _values_used(stretch: Stretch) -> int:
    return int(np.sum((stretch.is_data | (stretch.known != 0)).any(axis=2)))


def _first_model(stretch: Stretch) -> Refinement:
    """No correction, and phases that join up the jumps which ``start`` may have between pilots."""
    band, length, count, size = stretch.start.shape
    weights = np.minimum(sent_power(stretch) / stretch.alphabets.powers, _LOUDEST)
    weights = weights.sum(axis=0) / np.maximum(weights.any(axis=1).sum(axis=0), 1)
    basis = time_basis(weights.T, min(_MOST_ORDERS, (length + 2) // 3))
    drifts, some = np.zeros((3, length, count)), stretch.start[:: band // 16 + 1]
    if length > 2:
        steps = np.angle(np.vecdot(some[:, :-1], some[:, 1:]).sum(axis=0))
        drifts[0, 1:] = np.cumsum(np.median(steps, axis=0) - steps, axis=0)
    return Refinement(basis, np.zeros((1, count, band, size), stretch.start.dtype), drifts)


def _blind_pass(
    stretch: Stretch, model: Refinement, channels: np.ndarray, rng: np.random.Generator
) -> tuple[Statistics, Equalised]:
    """The first statistics, and all values equalised as if they were Gaussian and unknown.

    That needs no phases, so a strong interferer is learnt here, before it can mislead their search.
    """
    factors = model.factors() * np.sqrt(sent_power(stretch) / stretch.alphabets.powers)
    noise, flat = Noise(stretch.level[None]), Prior.flat(stretch.alphabets, factors.shape)
    for passes_left in range(_BLIND_PASSES, -1, -1):
        plain = noise.statistics(channels, stretch.received)
        estimate = equalise(statistics := plain.turned(factors), flat)
        if not passes_left:
            break
        means = np.einsum("...jk,...k->...j", estimate.covariance, statistics.match)
        errors = _error_draw(estimate, diagonal(estimate.covariance).real, rng)
        noise = _noise(stretch, _signals(stretch, channels, _Guess(means, errors), factors)[1])
        if noise.strongest_excess < _STRONG:
            break
    return plain, estimate


def _signals(
    stretch: Stretch, channels: np.ndarray, guess: _Guess, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (B, T, 2, K) means and errors under their factors, and two (B, T, 2, R) signals: what
    the means leave of the received one, and the errors' own."""
    sent = (np.stack(guess, axis=2) * factors[:, :, None]).astype(channels.dtype)
    signals = sent @ channels
    np.subtract(stretch.received, signals[:, :, 0], out=signals[:, :, 0])
    return sent, signals


def _with_phases(
    stretch: Stretch, model: Refinement, blind: Equalised, plain: Statistics
) -> tuple[Refinement, np.ndarray]:
    """The model with each device's phases found, and their (T, K) chances of a slip."""
    (symbols, variances, _), powers = blind, sent_power(stretch)
    amplitudes = np.sqrt(powers / stretch.alphabets.powers)
    # Interference that has not been learnt yet shows as power beyond the constellation's.
    count = np.maximum(np.sum(powers > 0, axis=(0, 1)), 1)
    excess = (
        np.sum(
            (power(symbols) - variances) * (powers > 0) * (variances < stretch.alphabets.powers),
            axis=(0, 1),
        )
        / count
    )
    variances = variances + np.maximum(
        excess - stretch.alphabets.powers * (1 + 2 / np.sqrt(count)), 0
    )
    # Where the error is mostly other devices' symbols, it has a shape and a phase of its own.
    crowding = np.sum(variances * diagonal(plain.gram).real * (powers > 0), axis=(0, 1)) / count
    trusts = _CROWDED / np.maximum(crowding, _CROWDED)
    known = stretch.known / np.where(powers > 0, amplitudes, 1)
    drifts, slips = model.drifts.copy(), np.zeros(powers.shape[1:])
    for device, points in enumerate(stretch.alphabets.each):
        own, anchor = np.s_[..., device], stretch.anchors[device]
        is_data = stretch.is_data[own] & (known[own] == 0)
        phases, slips[own] = follow_phase(
            symbols[own], variances[own], is_data, known[own], points, anchor, trusts[device]
        )
        drifts[0, :, device] = np.unwrap(drifts[0, :, device] + phases)
    return replace(model, drifts=drifts), slips


def _error_draw(estimate: Equalised, doubts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Errors with the variances ``doubts``, and the correlations of the Gaussian posterior."""
    sizes = np.sqrt(diagonal(estimate.covariance).real)
    correlations = estimate.covariance / (sizes[..., None] * sizes[..., None, :])
    diagonal(correlations)[...] += 1e-4  # which rounding cannot make indefinite
    white = phasors(rng.uniform(0, 2 * np.pi, doubts.shape), np.complex64)
    return np.einsum("...jk,...k->...j", np.linalg.cholesky(correlations), white) * np.sqrt(doubts)


def _drifts(drifts: np.ndarray, statistics: Statistics, guess: _Guess) -> np.ndarray:
    """A Newton step on each symbol's phase, gain and delay, shrunk towards a line in time."""
    (gram, match), (means, errors) = statistics, guess
    through = gram @ np.stack(guess, axis=-1).astype(gram.dtype)
    slope = means.conj() * (match - through[..., 0]) - errors.conj() * through[..., 1]
    size, places = diagonal(gram).real * (power(means) + power(errors)), across_band(len(gram))
    slopes = np.array([x.sum(axis=0) for x in (slope.imag, slope.real, places * slope.imag)])
    sizes = np.array([x.sum(axis=0) for x in (size, size, places**2 * size)]) + 1e-9
    measured, precisions = drifts + (slopes / sizes).clip(-0.5, 0.5), 2 * sizes
    # Few subcarriers cannot tell a delay from a phase, so each step is held back where they mix.
    mixing = np.abs((places * size).sum(axis=0)) / np.sqrt(sizes[0] * sizes[2])
    measured[2] += (drifts[2] - measured[2]) * (mixing > 0.5)
    times = np.linspace(-1, 1, drifts.shape[1])[:, None]
    shares = precisions / precisions.sum(axis=1, keepdims=True)
    times = times - np.sum(shares * times, axis=1, keepdims=True)
    line = np.sum(shares * measured, axis=1, keepdims=True)
    spread = np.sum(shares * times**2, axis=1, keepdims=True) + 1e-9
    line = line + times * np.sum(shares * times * measured, axis=1, keepdims=True) / spread
    count = np.sum(precisions > 1e-6, axis=1, keepdims=True)
    excess = np.sum(precisions * (measured - line) ** 2, axis=1, keepdims=True) - count
    wander = np.maximum(excess, 0) / precisions.sum(axis=1, keepdims=True) * precisions
    return line + (measured - line) * wander / (1 + wander)


def _noise(stretch: Stretch, signals: np.ndarray) -> Noise:
    """From the (B, T, 2, R) residual and the signal of the symbols' errors."""
    is_used = (stretch.is_data | (stretch.known != 0)).any(axis=2)
    left = signals[:, :, 0] + signals[:, :, 1]
    left[~is_used] = 0
    counts = stretch.is_measured.sum(axis=2) * is_used
    floor = _LEAST_NOISE * min(stretch.level.min(), 1)
    return learn_noise(left, counts, stretch.combiners is not None, floor)


def _stepped(
    stretch: Stretch, model: Refinement, sent: np.ndarray, signals: np.ndarray, noise: Noise
) -> np.ndarray:
    """The (J, K, B, space) correction after a gradient step, with one more order in time."""
    band, length, _, count = sent.shape
    for part in (0, 1):
        noise.suppress(signals[:, :, part])
    weights = np.minimum(np.median(noise.level) / noise.level, 1)[..., None]
    weights = weights / np.maximum(stretch.alphabets.powers, power(stretch.known) / _LOUDEST)
    if (combiners := stretch.combiners) is not None:  # each symbol sees a part of the space
        signals = signals @ combiners.conj()
        weights *= length / np.linalg.norm(combiners.reshape(-1, combiners.shape[2]), 2) ** 2
    orders = min(len(model.correction) + 1, model.basis.shape[2])
    sent = (sent.conj() * weights[:, :, None] * [[1], [-1]]).astype(sent.dtype)
    basis = model.basis[..., :orders].T.astype(sent.real.dtype)
    pilots = basis.swapaxes(1, 2)[..., None] * sent.transpose(0, 3, 1, 2)[:, None]
    step = pilots.reshape(band, orders * count, -1) @ signals.reshape(band, 2 * length, -1)
    noisy = np.ascontiguousarray(step.reshape(band, orders, count, -1).transpose(1, 2, 0, 3))
    noisy[: len(model.correction)] += model.correction
    return noisy


def _change(
    channels: np.ndarray, last: np.ndarray, noise: Noise, stretch: Stretch, estimate: Equalised
) -> float:
    """How far the channels have moved, as a share of the noise in the devices' own directions."""
    some = np.s_[:: len(channels) // 32 + 1]
    moved, own = channels[some] - last[some], channels[some]
    leaks = power(own.conj() @ moved.swapaxes(-1, -2)) @ stretch.alphabets.powers
    noises = np.vecdot(own, own).real * noise.level[some][..., None]
    is_data = stretch.is_data[some]
    return float(
        np.max(np.sum(leaks * is_data, (0, 1)) / (np.sum(noises * is_data, (0, 1)) + 1e-30))
    )
