"""Each device's phase in each symbol, which oscillators and motion change after the pilots.

A linear equaliser's output for one device does not depend on the others' phases. So each device's
phase is found alone, as a hidden Markov chain over the symbols: a steady turn plus a random walk,
seen through the known values and the shape of the constellation.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from pymanopt_mras._helpers.arrays import phasors
from pymanopt_mras.signal_model.modulation import Constellation
from .turns import TurnPrior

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
_SLIGHT = 0.01  # cycles a symbol; a slower turn is taken as it is
_LEAST_CHANCE = 1e-60  # of any phase or step, so that no product vanishes


class Phases(NamedTuple):
    """One device's (T,) ``phases``, and the chance that each has slipped by a turn of symmetry.

    Attributes:
        evidence: In nats, of all that was seen.
        is_smooth: Whether the phases take only small steps beside their steady turn.
    """

    phases: np.ndarray
    slips: np.ndarray
    evidence: float
    is_smooth: bool

    @property
    def turn(self) -> float:
        """The usual step, in cycles."""
        return float(np.angle(phasors(np.diff(self.phases)).sum()) / (2 * np.pi))


def data_nats(
    symbols: np.ndarray, variances: np.ndarray, is_data: np.ndarray, points: Constellation
) -> np.ndarray:
    """(T, states), the log likelihood that (B, T) equalised points give each phase."""
    # With too small a variance, a mere cloud of values would seem to have a phase.
    tried = [_data_nats(symbols, factor * variances, is_data, points) for factor in _WIDER]
    return max(tried, key=lambda each: special.logsumexp(each, axis=1).sum())


def known_nats(symbols: np.ndarray, variances: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The same from the known values."""
    told = np.sum(2 * symbols * known.conj() / variances, axis=0)
    return (told[:, None] * phasors(-_ANGLES)).real


def follow_phase(nats: np.ndarray, symmetry: int, anchor: int | None, prior: TurnPrior) -> Phases:
    """The likeliest phases under (T, states) log likelihoods.

    Args:
        anchor: A symbol whose phase is known to be zero, if any.
    """
    tops = nats.max(axis=1, keepdims=True)
    nats = np.maximum(nats - tops, np.log(_LEAST_CHANCE))
    if anchor is not None:
        nats[anchor] = np.where(_ANGLES == 0, 0, np.log(_LEAST_CHANCE))
    likelihoods, rates = np.exp(nats), {0.0, _steady_turn(nats)}
    best = _along(likelihoods, 0.0, symmetry)
    if len(rates) == 1 and best.is_smooth and prior.expects_none and abs(best.turn) < _SLIGHT:
        return best._replace(evidence=best.evidence + tops.sum())
    # Turns that differ by the symmetry fit the data alike; the known values and the prior choose.
    tried = [(rate, alias / symmetry) for rate in sorted(rates) for alias in range(symmetry)]
    fits = [_along(likelihoods, rate + alias, symmetry) for rate, alias in tried]
    scores = np.array([fit.evidence for fit in fits]) - [_TURN_NATS * bool(x) for x, _ in tried]
    expected = prior.nats(np.array([fit.turn for fit in fits]))
    best, chances = fits[np.argmax(scores + expected)], special.softmax(scores + expected)
    slips = [np.where(_is_near(x.phases - best.phases, symmetry), x.slips, 1) for x in fits]
    return best._replace(slips=chances @ slips, evidence=scores.max() + tops.sum())


def _is_near(angles: np.ndarray, symmetry: int) -> np.ndarray:
    return np.cos(angles) >= np.cos(np.pi / max(symmetry, 2)) - 1e-9


def _along(likelihoods: np.ndarray, rate: float, symmetry: int) -> Phases:
    """The best random walk around a steady turn of so many cycles a symbol."""
    shifts = np.rint(_STATES * rate * np.arange(len(likelihoods))).astype(int)
    places = (np.arange(_STATES) + shifts[:, None]) % _STATES
    chances, evidence, walk = _smoothed(np.take_along_axis(likelihoods, places, axis=1))
    likeliest = _ANGLES[chances.argmax(axis=1)]
    apart = np.angle(phasors(_ANGLES - likeliest[:, None]))
    is_near = _is_near(apart, symmetry)
    near = np.sum(chances * is_near, axis=1)
    phases = likeliest + np.sum(chances * is_near * apart, axis=1) / near
    return Phases(phases + _ANGLES[1] * shifts, np.maximum(1 - near, 0), evidence, walk < 3)


def headings(symbols: np.ndarray, variances: np.ndarray, points: Constellation) -> np.ndarray:
    """What each value alone says of ``exp(1j * symmetry * phase)``: its posterior mean."""
    levels, rings = _places(symbols, variances, points)
    sizes = _harmonics(points)[levels, np.minimum(rings, _RINGS - 1)]
    return sizes * phasors(points.symmetry * np.angle(symbols), np.complex64)


@lru_cache(maxsize=16)
def _harmonics(points: Constellation) -> np.ndarray:
    """[variance, ring]: ``headings`` of a value on the real axis."""
    chances = special.softmax(_densities(points)[:, :, 0], axis=-1)
    return (chances @ phasors(points.symmetry * _ANGLES)).astype(np.complex64)


def _places(
    symbols: np.ndarray, variances: np.ndarray, points: Constellation
) -> tuple[np.ndarray, np.ndarray]:
    """The variances and rings of some values, in the table of densities."""
    levels = np.ceil(np.log2(variances / points.power / _VARIANCES[0])).clip(0, len(_VARIANCES) - 1)
    rings = np.abs(symbols) * (_RINGS / _REACH / np.sqrt(points.power))
    return levels.astype(int), np.minimum(rings, _RINGS).astype(int)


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
    levels, rings = _places(symbols, variances, points)
    is_used = is_data & (rings < _RINGS)
    angles = np.rint(np.angle(symbols) / -_ANGLES[1]).astype(int) % _STATES
    for symbol in range(len(nats)):
        used = np.flatnonzero(is_used[:, symbol])
        at = used[:: len(used) // (_MOST_VALUES + 1) + 1], symbol
        rows = _densities(points)[levels[at], rings[at], angles[at]]
        nats[symbol] = rows.sum(axis=0)
    return nats


def _steady_turn(nats: np.ndarray) -> float:
    """The likeliest steady turn, in cycles a symbol."""
    rates = fft.fftfreq(4 * _STATES)
    # The evidence of each step from one symbol to the next, whatever the phase is.
    spectra = fft.rfft(np.exp(nats))
    steps = fft.irfft(spectra[1:] * spectra[:-1].conj())
    steps = np.log(np.maximum(steps / steps.max(axis=1, keepdims=True), _OUTLIERS)).sum(axis=0)
    scores = np.interp(rates, fft.fftfreq(_STATES), steps, period=1)
    scores -= _TURN_NATS * np.abs(rates) * len(nats) + _CHANGE_NATS * (rates != 0)
    return float(rates[scores.argmax()])


@lru_cache(maxsize=1)
def _transitions() -> np.ndarray:
    """(walks, states, states), the chances of a step."""
    apart = np.angle(phasors(_ANGLES - _ANGLES[:, None]))
    odds = np.exp(-0.5 * (apart / np.maximum(_STEPS, 1e-3)[:, None, None]) ** 2) + _LEAST_CHANCE
    return odds / odds.sum(axis=-1, keepdims=True)


def _smoothed(likelihoods: np.ndarray) -> tuple[np.ndarray, float, int]:
    """(T, states) posteriors by forward-backward, the best walk's evidence, and its number."""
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
    return chances / chances.sum(axis=1, keepdims=True), evidence[walk], int(walk)
