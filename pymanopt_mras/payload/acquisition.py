"""All that must be roughly right before a point can be decided.

Each step needs only those before it: the offsets' leak, a strong interferer, the data's gains, the
steps in the timing, and then the phases.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, power
from .delays import timing_steps
from .equaliser import Equalised, Statistics, SymbolPrior, crowding, diagonal, equalise
from .gains import blind_gain, common_gain, fine_gain
from .guess import Guess, error_draw, noise_of, signals_of
from .leaking_pilots import LeakingPilots, leaking_pilots
from .noise import GridNoise
from .phases import Phases, data_nats, follow_phase, known_nats
from .silence import silent_values
from .stretch import Habits, Stretch, across_band, sent_power
from .turns import TurnPrior

_STRONG = 30.0  # times the noise, from which an interferer is learnt before the phases are
_CROWDED = 2.0  # times the variance that a device would have alone
_BLIND_PASSES, _GAIN_PASSES = 3, 2
_REFITTED = 1.5  # times the noise: its level with the errors of channels that were fitted again
_UNSIGNED_NATS = 6.0  # of evidence that known values lack a sign
_UNSIGNED_DOUBT = 0.04  # that it was the whole symbol that changed its sign
_UNLIKE = 0.4  # of their power, by which known values may miss beyond thrice their noise


class Acquired(NamedTuple):
    """Where the rounds start.

    Attributes:
        stretch: With its known values on the data's scale and put right, and its leak taken off.
        correction: (B, K, space), if the leak had spoilt the channels that it starts from.
        plain: Its statistics, without the drifts.
        drifts: (3, T, K), as in ``Refinement``. They include the data's gain.
        slips: (T, K), the chance that a symbol's points are turned or moved.
        is_misled: (K,), whether the known values were not what was sent.
    """

    stretch: Stretch
    correction: np.ndarray | None
    plain: Statistics
    drifts: np.ndarray
    habits: Habits
    slips: np.ndarray
    is_misled: np.ndarray


def acquire(stretch: Stretch, channels: np.ndarray, rng: np.random.Generator) -> Acquired:
    """From the (B, T, K, R) channels that the stretch starts with."""
    is_held = np.array([anchor is not None for anchor in stretch.anchors])
    amplitudes = np.sqrt(sent_power(stretch) / stretch.alphabets.powers)
    gains = np.where(is_held, stretch.earlier.gains, 1.0)
    leaks = leaking_pilots(stretch, channels)
    leak = stretch.earlier.leak if is_held.any() else leaks.leak
    leak = leak._replace(
        offsets=np.where(is_held, stretch.earlier.leak.offsets, leaks.leak.offsets)
    )
    correction = leaks.correction if stretch.combiners is None else None
    if correction is not None:
        channels = stretch.observed(stretch.start + correction[:, None])
        stretch = stretch._replace(level=np.minimum(stretch.level, _REFITTED * leaks.noise))
    if leak.offsets.any():
        plain = GridNoise(stretch.level[None]).statistics(channels, stretch.received)
        weights, sizes = stretch.is_measured / stretch.level[:, None], np.sqrt(sent_power(stretch))
        leaked = leak.of_estimate(stretch.received, weights, channels, plain, sizes * gains)
        stretch = stretch._replace(received=stretch.received - leaked * stretch.is_measured)
    plain, blind = _blind_pass(stretch, channels, amplitudes * gains, rng)
    is_sent = stretch.is_data & ~silent_values(blind, stretch.is_data, stretch.alphabets)
    gains, blind = _with_gains(stretch, plain, blind, gains, is_sent)
    sizes = np.where(amplitudes > 0, amplitudes, 1)
    known = stretch.known * _tracking_scales(stretch, blind, gains)
    drifts = np.zeros((3, *amplitudes.shape[1:]))
    drifts[2] = timing_steps(stretch._replace(known=known / sizes), blind, is_sent)
    drifts[0] = np.outer(np.arange(len(stretch.level)), 2 * np.pi * stretch.turns)
    drifts[0] -= drifts[0, np.abs(stretch.steadying).sum(axis=(0, 2)).argmin()]
    turns = phasors(-drifts[0] - across_band(len(known)) * drifts[2])
    blind = blind._replace(symbols=blind.symbols * turns)
    is_misled = _are_unlike(blind, known / sizes * ~stretch.is_pilot)
    known *= stretch.is_pilot | ~is_misled
    tracks, signs = _phases(stretch._replace(known=known / sizes), blind, is_sent, plain, leaks)
    known *= np.where(stretch.is_pilot, 1, signs)
    phases, slips = (np.transpose(x) for x in zip(*(each[:2] for each in tracks), strict=True))
    drifts[0] = np.unwrap(drifts[0] + phases, axis=0)
    points, variances = stretch.points(blind.symbols * phasors(-phases), blind.variances)
    for device, sent in enumerate(stretch.alphabets.each):
        own = is_sent[..., device], device
        gains[device] *= fine_gain(points[own], variances[own], sent)
    drifts[1] = np.log(gains)
    slips = slips + _UNSIGNED_DOUBT * (signs < 0)
    return Acquired(
        stretch._replace(known=known / np.where(stretch.is_pilot, gains, 1)),
        correction,
        plain,
        drifts,
        Habits(gains, leak, stretch.turns + np.array([each.turn for each in tracks])),
        slips,
        is_misled | (signs < 0).any(axis=0),
    )


def _blind_pass(
    stretch: Stretch, channels: np.ndarray, amplitudes: np.ndarray, rng: np.random.Generator
) -> tuple[Statistics, Equalised]:
    """The first statistics, and all values equalised as if they were Gaussian and unknown.

    That needs no phases, so a strong interferer is learnt here, before it can mislead their search.
    """
    noise, flat = (
        GridNoise(stretch.level[None]),
        SymbolPrior.flat(stretch.alphabets, amplitudes.shape),
    )
    for passes_left in range(_BLIND_PASSES, -1, -1):
        plain = noise.statistics(channels, stretch.received)
        estimate = equalise(statistics := plain.turned(amplitudes), flat)
        if not passes_left:
            break
        means = np.einsum("...jk,...k->...j", estimate.covariance, statistics.match)
        errors = error_draw(estimate, diagonal(estimate.covariance).real, rng)
        noise = noise_of(
            stretch, signals_of(stretch, channels, Guess(means, errors), amplitudes)[1]
        )
        if noise.strongest_excess < _STRONG:
            break
    return plain, estimate


def _with_gains(
    stretch: Stretch, plain: Statistics, blind: Equalised, gains: np.ndarray, is_sent: np.ndarray
) -> tuple[np.ndarray, Equalised]:
    """The (K,) gains, and the values under those, with the interference that was not learnt."""
    alphabets, more = stretch.alphabets, np.ones(len(gains))
    amplitudes = np.sqrt(sent_power(stretch) / alphabets.powers)
    if len(gains) > 1:
        more *= common_gain(plain, is_sent, alphabets.powers * gains**2)
    for _ in range(_GAIN_PASSES + 1):  # a gain changes what the other devices hear
        if np.any(more != 1):
            sizes = np.where(stretch.is_pilot, amplitudes, amplitudes * (gains := gains * more))
            blind = equalise(plain.turned(sizes), SymbolPrior.flat(alphabets, sizes.shape))
        points, variances = stretch.points(blind.symbols, blind.variances)
        crowded = np.maximum(crowding(blind, plain.gram, is_sent) * gains**2, 1)
        more, extra = np.transpose(
            [
                blind_gain(
                    points[is_sent[..., k], k],
                    variances[is_sent[..., k], k],
                    crowded[k],
                    gains[k],
                    sent,
                )
                for k, sent in enumerate(alphabets.each)
            ]
        )
        if np.all(more == 1):
            break
    return gains, blind._replace(variances=blind.variances + extra)


def _tracking_scales(stretch: Stretch, blind: Equalised, gains: np.ndarray) -> np.ndarray:
    """(B, T, K) factors for tracking pilots, which may be on the data's scale or the pilots'."""
    is_tracking, powers = (stretch.known != 0) & ~stretch.is_pilot, stretch.alphabets.powers
    weights = is_tracking / (powers + blind.variances) ** 2
    heard = np.sum(weights * (power(blind.symbols) - blind.variances), axis=(0, 1)) / powers
    heard = np.sqrt(np.maximum(heard, 0) / (weights.sum(axis=(0, 1)) + 1e-300))
    return np.where(is_tracking & (np.abs(heard - 1 / gains) < np.abs(heard - 1)), 1 / gains, 1)


def _are_unlike(blind: Equalised, known: np.ndarray) -> np.ndarray:
    """(K,) whether the known values do not fit, even with a gain of their own in each symbol."""
    weights = (known != 0) / (power(known) + blind.variances)
    sizes = np.sum(weights * power(known), axis=0)
    gains = np.sum(weights * blind.symbols * known.conj(), axis=0) / (sizes + 1e-300)
    excess = power(blind.symbols - gains * known) - 3 * blind.variances - _UNLIKE * power(known)
    return np.sum(weights * excess, axis=(0, 1)) > 0


def _phases(
    stretch: Stretch,
    blind: Equalised,
    is_sent: np.ndarray,
    plain: Statistics,
    leaks: LeakingPilots,
) -> tuple[list[Phases], np.ndarray]:
    """Each device's phases, and the (T, K) signs that its tracking pilots turn out to lack."""
    symbols, variances, _ = blind
    points, noise = stretch.points(symbols, variances)
    # Where the error is mostly other devices' symbols, it has a shape and a phase of its own.
    trusts = _CROWDED / np.maximum(crowding(blind, plain.gram, is_sent), _CROWDED)
    tracks, signs = [], np.ones(symbols.shape[1:])
    for device, (sent, anchor) in enumerate(
        zip(stretch.alphabets.each, stretch.anchors, strict=True)
    ):
        own = np.s_[..., device]
        earlier = np.nan if anchor is None else stretch.earlier.turns[device]
        prior = TurnPrior(
            stretch.turns[device],
            leaks.offsets[device],
            leaks.doubts[device],
            stretch.max_turn,
            earlier,
        )
        pilots, tracking = (
            known_nats(symbols[own], variances[own], stretch.known[own] * where)
            for where in (stretch.is_pilot[own], ~stretch.is_pilot[own])
        )
        nats = pilots + trusts[device] * data_nats(points[own], noise[own], is_sent[own], sent)
        tracks.append(follow_phase(nats + tracking, sent.symmetry, anchor, prior))
        if tracking.any() and not tracks[-1].is_smooth:
            either = np.logaddexp(tracking, -tracking) - np.log(2)
            rival = follow_phase(nats + either, sent.symmetry, anchor, prior)
            if rival.evidence > tracks[-1].evidence + _UNSIGNED_NATS:
                matches = symbols[own] * (stretch.known[own] * ~stretch.is_pilot[own]).conj()
                heard = np.sum(matches / variances[own], axis=0) * phasors(-rival.phases)
                tracks[-1], signs[own] = rival, np.where(heard.real < 0, -1, 1)
    return tracks, signs
