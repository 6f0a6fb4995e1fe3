"""Each device's phase in each symbol, which oscillators and motion change after the pilots.

A linear equaliser's output for one device does not depend on the others' phases. So each device's
phase is found alone, as a hidden Markov chain over the symbols: a steady turn plus a random walk,
seen through the known values and the shape of the constellation.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from ..arrays import phasors, power
from ..signal_model.modulation import Constellation

_STATES = 128  # phases around the circle
_ANGLES = 2 * np.pi * fft.fftfreq(_STATES)
_RINGS, _REACH = 48, 2.0  # of the table of densities, out to so many rms amplitudes
_VARIANCES = 2.0 ** np.arange(-8, 4)  # of that table, in the constellation's power
_WIDER = (1, 2, 4)  # factors on the variances, of which the likeliest is taken
_OUTLIERS = 1e-3  # the share of the values that may lie anywhere
_MOST_VALUES = 128  # of one symbol, which are plenty for its phase
_STEPS = np.radians([0.0, 1.5, 6.0, 20.0, 360.0])  # the rms steps of the walks that are tried
_CHANGE_NATS = 4.0  # of evidence that a turn, or each faster walk, needs over none
_TURN_NATS = 10.0  # more for each cycle of the turn, so that the slowest of like turns wins
_LEAST_CHANCE = 1e-60  # of any phase or step, so that no product vanishes


def follow_phase(
    symbols: np.ndarray,
    variances: np.ndarray,
    is_data: np.ndarray,
    known: np.ndarray,
    points: Constellation,
    anchor: int | None,
    trust: float,
) -> tuple[np.ndarray, np.ndarray]:
    """One device's (T,) phases, and the chance that each has slipped by a turn of symmetry.

    Args:
        symbols: (B, T) equalised values, the known ones among them.
        variances: (B, T), of their errors.
        anchor: A symbol whose phase is known to be zero, if any.
        trust: The share of the data's evidence that counts.
    """
    told = np.sum(2 * symbols * known.conj() / variances, axis=0)
    # With too small a variance, a mere cloud of values would seem to have a phase.
    tried = [_data_nats(symbols, factor * variances, is_data, points) for factor in _WIDER]
    nats = trust * max(tried, key=lambda each: special.logsumexp(each, axis=1).sum())
    nats += (told[:, None] * phasors(-_ANGLES)).real
    if anchor is not None:
        nats[anchor] = np.where(_ANGLES == 0, 0, np.log(_LEAST_CHANCE))
    nats = np.maximum(nats - nats.max(axis=1, keepdims=True), np.log(_LEAST_CHANCE))
    shifts, (chances, still) = np.zeros(len(nats), int), _smoothed(np.exp(nats))
    if (turn := _steady_turn(nats)).any():
        places = (np.arange(_STATES) + turn[:, None]) % _STATES
        turned, evidence = _smoothed(np.exp(np.take_along_axis(nats, places, axis=1)))
        if evidence > still + _TURN_NATS:
            shifts, chances = turn, turned
    likeliest = _ANGLES[chances.argmax(axis=1)]
    apart = np.angle(phasors(_ANGLES - likeliest[:, None]))
    is_near = np.abs(apart) <= np.pi / max(points.symmetry, 2)
    near = np.sum(chances * is_near, axis=1)
    phases = likeliest + np.sum(chances * is_near * apart, axis=1) / near
    return phases + _ANGLES[1] * shifts, np.maximum(1 - near, 0)


@lru_cache(maxsize=16)
def _densities(points: Constellation) -> np.ndarray:
    """[variance, ring, angle, turn]: the log density of a value that is turned back by a state."""
    radii = (np.arange(_RINGS) + 0.5) * _REACH / _RINGS * np.sqrt(points.power)
    plane = np.broadcast_to(radii[:, None] * phasors(-_ANGLES), (len(_VARIANCES), _RINGS, _STATES))
    table = points.log_density(plane, points.power * _VARIANCES[:, None, None])
    table = np.logaddexp(table, np.float32(np.log(_OUTLIERS / np.pi / points.power / _REACH**2)))
    twice = np.concatenate([table, table], axis=-1)
    return np.lib.stride_tricks.sliding_window_view(twice, _STATES, axis=-1)


def _data_nats(
    symbols: np.ndarray, variances: np.ndarray, is_data: np.ndarray, points: Constellation
) -> np.ndarray:
    """(T, states), the log likelihood that the data gives each phase."""
    nats = np.zeros((symbols.shape[1], _STATES))
    levels = np.ceil(np.log2(variances / points.power / _VARIANCES[0])).clip(0, len(_VARIANCES) - 1)
    rings = np.sqrt(power(symbols) / points.power) * (_RINGS / _REACH)
    is_used = is_data & (rings < _RINGS)
    angles = np.rint(np.angle(symbols) / -_ANGLES[1]).astype(int) % _STATES
    for symbol in range(len(nats)):
        used = np.flatnonzero(is_used[:, symbol])
        at = used[:: len(used) // (_MOST_VALUES + 1) + 1], symbol
        rows = _densities(points)[levels[at].astype(int), rings[at].astype(int), angles[at]]
        nats[symbol] = rows.sum(axis=0)
    return nats


def _steady_turn(nats: np.ndarray) -> np.ndarray:
    """(T,) the states that the likeliest steady turn has passed at each symbol."""
    times = np.arange(len(nats))
    rates = fft.fftfreq(4 * _STATES)  # in cycles a symbol
    shifts = np.rint(_STATES * np.outer(rates, times)).astype(int)
    # The evidence of each step from one symbol to the next, whatever the phase is.
    spectra = fft.rfft(np.exp(nats))
    steps = fft.irfft(spectra[1:] * spectra[:-1].conj())
    steps = np.log(np.maximum(steps / steps.max(axis=1, keepdims=True), _OUTLIERS)).sum(axis=0)
    scores = np.interp(rates, fft.fftfreq(_STATES), steps, period=1)
    scores -= _TURN_NATS * np.abs(rates) * len(nats) + _CHANGE_NATS * (rates != 0)
    return shifts[scores.argmax()]


@lru_cache(maxsize=1)
def _transitions() -> np.ndarray:
    """(walks, states, states), the chances of a step."""
    apart = np.angle(phasors(_ANGLES - _ANGLES[:, None]))
    odds = np.exp(-0.5 * (apart / np.maximum(_STEPS, 1e-3)[:, None, None]) ** 2) + _LEAST_CHANCE
    return odds / odds.sum(axis=-1, keepdims=True)


def _smoothed(likelihoods: np.ndarray) -> tuple[np.ndarray, float]:
    """(T, states) posteriors by the forward-backward algorithm, and the best walk's evidence."""
    transitions = _transitions()
    forward = np.empty((len(likelihoods), len(_STEPS), _STATES))
    belief, evidence = np.ones(forward.shape[1:]), -_CHANGE_NATS * np.arange(len(_STEPS))
    for symbol, likelihood in enumerate(likelihoods):
        belief = belief * likelihood
        evidence += np.log(total := belief.sum(axis=1))
        forward[symbol] = belief / total[:, None]
        belief = (forward[symbol][:, None] @ transitions)[:, 0]
    walk, backward = evidence.argmax(), np.ones(_STATES)
    chances = forward[:, walk]
    for symbol in range(len(chances) - 2, -1, -1):
        backward = transitions[walk] @ (backward * likelihoods[symbol + 1])
        backward /= backward.max()
        chances[symbol] *= backward
    return chances / chances.sum(axis=1, keepdims=True), evidence[walk]
