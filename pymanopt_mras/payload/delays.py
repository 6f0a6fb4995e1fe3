"""Steps in the timing within a slot, as when a longer prefix is overlooked.

A delay turns the band's edges against its centre. Raised to the power of the constellation's
symmetry, a symbol's points add up only under the right delay, whatever its phase is. The Viterbi
algorithm then finds the few steps that these sums support.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, power
from .equaliser import Equalised
from .phases import headings
from .stretch import Stretch, across_band

_SLOPES = np.pi * np.arange(-128, 129) / 64  # radians at the band's edge; pi is one sample
_SPREAD_SLOPES = np.pi * np.arange(-40, 41) / 32  # each of these costs a transform
_STEP_NATS = 12.0  # of evidence that a step needs
_AWAY_NATS = 2.0  # for each symbol that is not timed as the pilots were
_EARLY_NATS = 0.25  # more if it comes sooner, since a prefix that is overlooked makes it late
_VISIBLE = 0.25  # radians at the band's edge, from which a change is a step
_PIVOT_DOUBT = 0.005  # that a step also turned the band's centre, by a turn of symmetry
_SHIFT_DOUBT = 0.6  # that a step also moved DFT-spread points by one place


def timing_steps(stretch: Stretch, blind: Equalised, is_sent: np.ndarray) -> np.ndarray:
    """(T, K) radians, by which each symbol's delay turns the band's upper edge."""
    symbols, variances, _ = blind
    slopes = _SLOPES if stretch.spreading is None else _SPREAD_SLOPES
    slopes = slopes[
        (slopes == 0) | (np.abs(slopes) > _VISIBLE / 2)
    ]  # the rounds find a smaller one
    slopes = slopes[np.abs(slopes) < np.pi * len(symbols) / 8]  # a narrow band has aliases
    turns = -slopes[:, None] * across_band(len(symbols)).ravel()
    matches = symbols * stretch.known.conj() / (variances + power(stretch.known))
    nats = _coherence(matches, turns)
    if stretch.spreading is None:
        for points, own in stretch.alphabets.groups.items():
            values = headings(symbols[..., own], variances[..., own], points) * is_sent[..., own]
            nats[..., own] += _coherence(values, points.symmetry * turns)
    else:
        for place, turn in enumerate(turns):
            turned, noise = stretch.points(symbols * phasors(turn)[:, None, None], variances)
            for points, own in stretch.alphabets.groups.items():
                values = headings(turned[..., own], noise[..., own], points) * is_sent[..., own]
                nats[place][:, own] += _coherence(values, 0 * turns[:1])[0]
    # The receiver's steps are common to all devices, which may each have further ones.
    costs = _AWAY_NATS * (slopes != 0) + _EARLY_NATS * (slopes > 0)
    common = _best_path(
        nats.sum(axis=2, keepdims=True) - costs[:, None, None] * nats.shape[2] ** 0.5
    )
    places = (np.arange(len(slopes))[:, None, None] - len(slopes) // 2 + common) % len(slopes)
    further = _best_path(np.take_along_axis(nats, places, axis=0) - costs[:, None, None])
    return slopes[np.take_along_axis(places, further[None], axis=0)[0]]


def step_doubts(stretch: Stretch, slopes: np.ndarray) -> np.ndarray:
    """(T, K) chances of a slip, where a step parts a symbol from all that hold known values."""
    runs = np.cumsum(np.abs(np.diff(slopes, axis=0, prepend=slopes[:1])) > _VISIBLE, axis=0)
    is_known = np.count_nonzero(stretch.known, axis=0) > 0
    for device, anchor in enumerate(stretch.anchors):
        is_known[anchor or 0, device] |= anchor is not None
    is_checked = np.any((runs[:, None] == runs) & is_known, axis=1)
    return ~is_checked * (_PIVOT_DOUBT if stretch.spreading is None else _SHIFT_DOUBT)


def _coherence(values: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """(turns, T, K) nats against chance, that (B, T, K) values add up under each row of turns."""
    columns = values.reshape(len(values), -1).astype(np.complex64)
    sums = power(phasors(turns, np.complex64) @ columns) / (power(columns).sum(axis=0) + 1e-30)
    return sums.reshape(-1, *values.shape[1:])


def _best_path(nats: np.ndarray) -> np.ndarray:
    """(T, K) states with the most of the (states, T, K) nats, less the cost of their steps."""
    totals = nats.copy()
    for symbol in range(1, nats.shape[1]):
        before = totals[:, symbol - 1]
        totals[:, symbol] += np.maximum(before, before.max(axis=0) - _STEP_NATS)
    path, devices = totals.argmax(axis=0), np.arange(nats.shape[2])
    for symbol in range(nats.shape[1] - 2, -1, -1):
        staying = totals[path[symbol + 1], symbol, devices]
        is_step = staying < totals[:, symbol].max(axis=0) - _STEP_NATS
        path[symbol] = np.where(is_step, path[symbol], path[symbol + 1])
    return path
