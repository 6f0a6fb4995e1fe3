"""On which subcarriers each device sends data, if no mask says so.

A subcarrier that is wrongly left out moves all later bits, so that takes strong evidence. Guard
bands come in runs, which usually begin where a regular pilot ends, and the Viterbi algorithm weighs
that against the power that is heard.
"""

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import power
from .equaliser import Alphabets, SymbolPrior, equalise
from .noise import GridNoise

_EDGE_NATS = 7.0  # for each end of a silent run, unless a regular pilot ends there too
_GUARD_NATS = 0.7  # for silence, on each subcarrier that a regular pilot avoids
_MOST_NATS = 20.0  # of one subcarrier
_REGULAR = 0.9  # the share of a pilot's spacings that are equal, from which it is regular
_FADED = 0.25  # of the mean power; where less is expected, silence could be a deeper fade
_DOUBTS = (0.4, 1.0)  # the relative error of the expected power, among the pilots and beyond them
_NOISE_DOUBT = 0.1
_LEAKS = np.array([0.01, 0.06, 0.2])  # of a subcarrier's power, into the next one


def sent_subcarriers(
    received: np.ndarray,
    is_measured: np.ndarray,
    channels: np.ndarray,
    has_pilot: np.ndarray,
    alphabets: Alphabets,
) -> np.ndarray:
    """(B, K), true where a device is taken to send.

    Args:
        received: (B, T, R), the symbols that may hold data, in units of the noise's amplitude.
        is_measured: (B, T, R).
        channels: (B, K, R), at the first of those symbols.
        has_pilot: (B, K).
    """
    places, counts = np.arange(len(received)), is_measured.sum(axis=(1, 2))
    ends = np.array([np.flatnonzero(own)[[0, -1]] for own in has_pilot.T]).T
    held = np.clip(places[:, None], *ends)
    is_outside, avoided = held != places[:, None], _avoided(has_pilot.sum(axis=1) > 0)
    sizes = np.take_along_axis(power(channels).mean(axis=2), held, axis=0) * alphabets.powers
    is_beyond = is_outside.all(axis=1)
    apart = np.abs(held - places[:, None])
    expected = np.sum(sizes * (apart == apart.min(axis=1, keepdims=True)), axis=1)
    heard = np.sum(np.vecdot(received, received).real, axis=1) / np.maximum(counts, 1)
    usual = has_pilot.any(axis=1) & (counts > 0)
    expected *= max(np.sum(heard[usual] - 1), 0) / (expected[usual].sum() + 1e-300)
    nats = _silence_nats(heard, expected, counts, received.shape[1], is_beyond, avoided)
    is_sure = (avoided > 0) | (expected > _FADED * expected[usual].sum() / max(usual.sum(), 1))
    is_guard = (avoided > 0) & (is_beyond | (places == len(places) // 2))
    nats = np.where(is_sure, nats, np.minimum(nats, 0)) + _GUARD_NATS * is_guard
    nats = np.repeat(nats[:, None], len(ends.T), axis=1)
    costs = np.repeat(_EDGE_NATS * ~np.diff(avoided > 0)[:, None], len(ends.T), axis=1)
    for device, own in enumerate(has_pilot.T):
        # Within another device's allocation, the power that is heard is that one's.
        is_avoided = (_avoided(own) > 0) & is_outside[:, device]
        if (is_others := is_avoided & ~is_beyond).any():
            silence = _own_silence(received, is_measured, channels, alphabets)[:, device]
            nats[is_others, device] = silence[is_others] + _GUARD_NATS
            costs[np.diff(is_avoided), device] = 0
    return ~_best_runs(nats, costs) if (nats > 0).any() else np.ones(nats.shape, bool)


def _avoided(has_pilot: np.ndarray) -> np.ndarray:
    """(B,) how far each subcarrier lies beyond the reach of a regular pilot; 0 for other pilots."""
    own = np.flatnonzero(has_pilot)
    gaps = np.bincount(np.diff(own), minlength=1)
    if gaps.max() < _REGULAR * (len(own) - 2) or len(own) < 3:
        return np.zeros(len(has_pilot), int)
    places = np.arange(len(has_pilot))
    nearest = own[np.searchsorted((own[1:] + own[:-1]) / 2, places)]
    return np.maximum(np.abs(places - nearest) - gaps.argmax() + 1, 0)


def _silence_nats(
    heard: np.ndarray,
    expected: np.ndarray,
    counts: np.ndarray,
    length: int,
    is_beyond: np.ndarray,
    avoided: np.ndarray,
) -> np.ndarray:
    """(B,) for silence, from the mean power of so many values. It has a gamma distribution."""
    heard = np.maximum(heard, 1)

    def nats(signal: np.ndarray, doubt: np.ndarray | float) -> np.ndarray:
        mean = 1 + signal
        variance = (1 + 2 * signal) / np.maximum(counts, 1) + signal**2 * (1 / length + doubt**2)
        shape = mean**2 / (variance + _NOISE_DOUBT**2)
        return shape * (np.log(shape * heard / mean) - heard / mean) - special.gammaln(shape)

    leaks = np.where(avoided > 0, _LEAKS[:, None] / np.maximum(avoided, 1), _LEAKS[0])
    silent = special.logsumexp(nats(leaks * expected, _DOUBTS[1]), axis=0) - np.log(len(leaks))
    sent = nats(expected, np.where(is_beyond, _DOUBTS[1], _DOUBTS[0]))
    return np.clip(silent - sent, -_MOST_NATS, _MOST_NATS) * (counts > 0)


def _own_silence(
    received: np.ndarray, is_measured: np.ndarray, channels: np.ndarray, alphabets: Alphabets
) -> np.ndarray:
    """(B, K) nats for one device's silence, from the equaliser's output in the first symbol."""
    seen = channels[:, None] * is_measured[:, :1, None]
    statistics = GridNoise(np.ones((1, 1))).statistics(seen, received[:, :1])
    symbols, variances, _ = equalise(
        statistics, SymbolPrior.flat(alphabets, statistics.match.shape)
    )
    heard, noise = power(symbols[:, 0]) / alphabets.powers, variances[:, 0] / alphabets.powers
    noise = noise + _LEAKS[-1]  # a channel that is continued beyond its pilots lets others through
    return np.clip(np.log1p(1 / noise) - heard / (noise * (1 + noise)), -_MOST_NATS, _MOST_NATS)


def _best_runs(nats: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """(B, K), the runs that gather the most nats, less the (B - 1, K) costs of their ends."""
    lead = nats.copy()  # of the best path that ends silent, over the best that does not
    for place in range(1, len(nats)):
        lead[place] += np.clip(lead[place - 1], -costs[place - 1], costs[place - 1])
    is_silent = lead > 0
    for place in range(len(nats) - 2, -1, -1):
        is_silent[place] = lead[place] > np.where(is_silent[place + 1], -1, 1) * costs[place]
    return is_silent
