"""Use the data as a long pilot, by expectation maximisation (EM).

A round equalises the data, and takes its posterior means for pilots. From what they leave of the
signal it learns each symbol's phase, gain and delay, a correction to the channels, and the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymanopt_mras._helpers.arrays import power
from .acquisition import acquire
from .correction import denoised, lone_subcarriers, time_basis
from .delays import step_doubts
from .drifts import improved_drifts
from .equaliser import Statistics, SymbolPrior, crowding, equalise
from .guess import Guess, error_draw, noise_of, signals_of
from .noise import GridNoise
from .ownership import Agreement, agreement
from .silence import silent_values
from .stretch import Habits, Refinement, Stretch, sent_power

_MOST_ORDERS = 6  # of the polynomials in time
# The rounds end once the channels move by less than this share of the noise, and the mean variance
# of a device's values, in any symbol or part of the band, by less than this share of their power.
_SETTLED_CHANNELS, _SETTLED_SYMBOLS = 0.015, 8e-4
_MOST_LEVERAGE = 0.3  # a larger correction would add more noise than it removes bias
_UNREAD = 0.2  # of its power; if the means of a device hold less, its channel stays as it is
_MIXING = 0.5  # nepers, by which unread devices with channels alike can trade their scales
_NEAR = 2.0  # subcarriers, over which a doubt is averaged
_WELL_READ = 0.8  # of its power, which the means of a device must hold to correct one subcarrier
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
    state = _Rounds(stretch, rng)
    for _ in range(rounds):
        if state.step():
            break
    return state.finished()


class _Rounds:
    """The state of the rounds. Its stretch has the pilots on the data's scale, and no leak."""

    def __init__(self, stretch: Stretch, rng: np.random.Generator) -> None:
        self._rng, self._received = rng, stretch.received
        self._channels = stretch.observed(stretch.start)
        self._first = first = acquire(stretch, self._channels, rng)
        self._stretch, self._plain, self._habits = first.stretch, first.plain, first.habits
        self._model = _first_model(first.stretch, first.drifts)
        if first.correction is not None:
            self._model.correction[0] = (
                first.correction.swapaxes(0, 1) / self._model.basis[:, :1, :1]
            )
            self._channels = stretch.observed(self._model.corrected(stretch.start))
        self._prior = SymbolPrior.flat(stretch.alphabets, stretch.known.shape)
        self._is_sent, self._local_doubts = stretch.is_data, np.array(np.inf)

    def step(self) -> bool:
        """One round. True if it changed little."""
        statistics = self._plain.turned(self._model.factors())
        self._guess_values(statistics)
        drifts = improved_drifts(
            self._model.drifts, self._first.drifts, statistics, self._guess, self._shares
        )
        self._model = replace(self._model, drifts=drifts)
        if np.any(self._habits.gains != 1):
            self._rescale_pilots()
        sent, signals = self._signals()
        self._noise, last = noise_of(self._stretch, signals), self._channels
        self._correct(_step(self._stretch, self._model, sent, signals, self._noise))
        change = _change(self._channels, last, self._noise, self._stretch, self._habits.gains)
        doubts = _local_means(self._doubts / self._stretch.alphabets.powers)
        moved, self._local_doubts = np.abs(doubts - self._local_doubts).max(), doubts
        return change < _SETTLED_CHANNELS and moved < _SETTLED_SYMBOLS

    def finished(self) -> Refined:
        """What the rounds so far come to."""
        stretch, model, is_sent = self._stretch, self._model, self._is_sent
        # These come last, since in the rounds they would hold a few subcarriers to wrong decisions.
        is_read = stretch.is_data.any(axis=1).T & (self._shares > _WELL_READ)[:, None]
        if (lone := lone_subcarriers(self._dropped, is_read)).any():
            model.correction[0] += lone
            self._take_model()
        statistics = self._plain.turned(model.factors())
        found = self._agreement(statistics)
        model.drifts[1] -= np.log(found.gains)  # the returned channel is on the pilots' scale
        statistics = statistics.of_unknowns(is_sent, stretch.known)
        return Refined(
            refinement=model,
            habits=self._habits._replace(gains=found.gains),
            statistics=_left_out(statistics, self._guess.means * is_sent, self._leverage),
            mixing=_mixing(model, self._noise, self._doubts * self._habits.gains**2),
            is_silent=stretch.is_data & ~is_sent,
            slips=self._first.slips + step_doubts(stretch, model.drifts[2]),
            is_misled=self._first.is_misled,
            agreement=found,
        )

    def _guess_values(self, statistics: Statistics) -> None:
        """Equalise, and find the share of each device's power that the means hold."""
        stretch = self._stretch
        self._estimate = estimate = equalise(
            statistics.of_unknowns(self._is_sent, stretch.known), self._prior
        )
        means, doubts = stretch.moments(estimate.symbols, estimate.variances)
        self._prior = self._prior.improved(estimate, means, doubts)
        self._is_sent = self._is_sent & ~silent_values(estimate, self._is_sent, stretch.alphabets)
        errors = error_draw(estimate, doubts, self._rng) * self._is_sent
        self._guess = Guess(np.where(self._is_sent, means, stretch.known), errors)
        self._doubts = doubts * self._is_sent
        shares = 1 - self._doubts.sum(axis=(0, 1)) / (sent_power(stretch).sum(axis=(0, 1)) + 1e-300)
        self._shares = np.where(shares > _UNREAD, shares, 1e-6)

    def _agreement(self, statistics: Statistics) -> Agreement:
        means, shares, is_sent = self._guess.means, self._shares, self._is_sent
        information = 2 * np.sum(power(means) / self._estimate.variances * is_sent, axis=(0, 1))
        mixing = (
            _MIXING * (1 - shares) * (1 - 1 / crowding(self._estimate, statistics.gram, is_sent))
        )
        doubts = 1 / (information * shares**2 + 1e-30) + mixing**2
        heard = self._stretch._replace(is_data=is_sent)
        return agreement(heard, statistics, means, self._model.drifts, self._habits.gains, doubts)

    def _rescale_pilots(self) -> None:
        """Keep the pilots on the scale that the data comes to."""
        stretch, gains = (
            self._stretch,
            self._agreement(self._plain.turned(self._model.factors())).gains,
        )
        changes = gains / self._habits.gains
        is_all_pilot = stretch.is_pilot.any(axis=0) & ~self._is_sent.any(axis=0)
        self._model.drifts[1] += np.log(changes) * is_all_pilot
        divisors = np.where(stretch.is_pilot, changes, 1)
        self._stretch = stretch._replace(known=stretch.known / divisors)
        self._guess = self._guess._replace(means=self._guess.means / divisors)
        self._habits = self._habits._replace(gains=gains)

    def _signals(self) -> tuple[np.ndarray, np.ndarray]:
        """``signals_of`` the guess, once its leak is taken off. That improves the offsets too."""
        factors, leak, is_measured = (
            self._model.factors(),
            self._habits.leak,
            self._stretch.is_measured,
        )
        if not leak.offsets.any():
            return signals_of(self._stretch, self._channels, self._guess, factors)
        leaked = leak.total(self._channels, self._guess.means * factors) * is_measured
        self._stretch = self._stretch._replace(received=self._received - leaked)
        sent, signals = signals_of(self._stretch, self._channels, self._guess, factors)
        leaking = sent[:, :, 0] * (leak.offsets != 0)
        leak, _ = leak.improved(self._channels, leaking, signals[:, :, 0], is_measured)
        self._habits = self._habits._replace(leak=leak)
        return sent, signals

    def _correct(self, step: np.ndarray) -> None:
        """Add a gradient step to the correction, and remove its noise.

        Data of which only a share is known tests only that share of the correction. The rest is
        kept out of the filter, where it would pass for evidence of itself.
        """
        shares, old = self._shares[:, None, None], self._model.correction
        untested = (1 - shares).astype(step.real.dtype) * old
        step *= shares > _UNREAD
        step[: len(old)] += old - untested
        correction, weights = denoised(step, self._stretch.beams, self._shares**-0.5)
        self._dropped = step[0] - correction[0]
        correction[: len(old)] += untested
        orders = np.flatnonzero(weights.any(axis=(1, 2, 3))).max(initial=0) + 1
        fitted = weights.sum(axis=(0, 2)).max(axis=1).sum()
        self._leverage = min(fitted / max(_values_used(self._stretch), 1), _MOST_LEVERAGE)
        self._model = replace(self._model, correction=correction[:orders])
        self._take_model()

    def _take_model(self) -> None:
        self._channels = self._stretch.observed(self._model.corrected(self._stretch.start))
        self._plain = self._noise.statistics(self._channels, self._stretch.received)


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


def _mixing(model: Refinement, noise: GridNoise, doubts: np.ndarray) -> np.ndarray:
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


def _step(
    stretch: Stretch, model: Refinement, sent: np.ndarray, signals: np.ndarray, noise: GridNoise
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
    channels: np.ndarray, last: np.ndarray, noise: GridNoise, stretch: Stretch, gains: np.ndarray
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
