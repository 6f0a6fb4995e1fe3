"""Mistakes in a capture's axes. They are named, and never corrected on a guess."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers.arrays import power, rms
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.received import masked_numbers
from pymanopt_mras.signal_model.system import System
from pymanopt_mras.signal_model.transforms import PartialDft
from .significance import tile_scores
from .solution import Solution, StopReason

_CLEARLY = 3.0  # times better that another reading must match, and
_LEAST_SCORE = 30.0  # nats that it must reach
_SHARPER = 0.04  # the mean log ratio of the delay profiles' sharpness, from which to solve again
_FEW_PATHS = 4  # a device, which cannot be blurred ones
_SIMPLER = 0.1  # nats for each value, by which two searches of the same data do not differ
_MOST_DEVICES = 8  # whose profiles are compared

_CONJUGATED = Note(
    "conjugated",
    "received does not fit the pilots, but its complex conjugate would: it may have been saved as "
    "MATLAB's Y', which conjugates, and not as Y.'; conjugate it",
)
_SWAPPED_IQ = Note(
    "mirrored",
    "received does not fit the pilots, but would if it were mirrored about DC and conjugated: I "
    "and Q may have been swapped before the FFT; swap them back",
)
_REVERSED = Note(
    "mirrored",
    "received does not fit the pilots, but would if its spectrum were mirrored: the subcarriers "
    "may run backwards, as after an inverse FFT in place of an FFT; reverse them",
)
_SHIFTED = Note(
    "fftshift",
    "received does not fit the pilots, but would with the halves of the band swapped: it may be in "
    "FFT order; apply fftshift to its subcarriers",
)
_RELABELLED = Note(
    "fftshift",
    "the channels are much simpler with the halves of the band swapped: received and the pilots "
    "may be in FFT order, where frequency order is wanted; apply fftshift to the subcarriers of "
    "both",
)


def transformed_notes(operator: Operator, signal: np.ndarray, received: ArrayLike) -> list[str]:
    """A sentence if the pilots match a reordered or conjugated signal far better than the signal.

    ``signal`` is (Mp, Bp), and ``received`` is what the caller gave, which may have more columns.
    """

    def match(values: np.ndarray) -> float:
        beams = operator.beams(operator.prepare(values) / (rms(values) or 1))
        levels = power(beams).mean(axis=1) + 1e-12 * power(beams).mean() + 1e-300
        return np.sort(tile_scores(operator, beams, levels, np.arange(operator.shape[0])))[
            -5:
        ].sum()

    own = match(signal)
    best, notes = max(_LEAST_SCORE, _CLEARLY * own), list[str]()
    for note, values in _readings(operator.given, signal, received):
        if (score := match(values)) > best:
            best, notes = 1.2 * score, [note]
    return notes


def _readings(
    system: System, signal: np.ndarray, received: ArrayLike
) -> Iterator[tuple[Note, np.ndarray]]:
    """(Mp, Bp) signals that undo each mistake, where the values for that are at hand."""
    yield _CONJUGATED, signal.conj()
    band, own, whole = system.num_subcarriers, system.subcarriers, masked_numbers(received)
    if whole.shape == signal.shape:
        values = np.nan_to_num(whole.filled(0), posinf=0, neginf=0)
        keys = system.symbols * band + own
    else:
        rows = whole.filled(0).reshape(len(signal), -1)
        values, keys = np.nan_to_num(rows, posinf=0, neginf=0), np.arange(rows.shape[1])
    order = np.argsort(keys)
    maps = [(_SHIFTED, own + shift) for shift in {band // 2, -(band // 2) % band}]
    maps += [(_REVERSED, total - own) for total in {band, band - 1, own.min() + own.max()}]
    for note, moved in maps:
        wanted = system.symbols * band + moved % band
        places = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
        if (there := keys[places] == wanted).mean() > 0.5:
            yield note, values[:, places] * there
            if note is _REVERSED:
                yield _SWAPPED_IQ, values[:, places].conj() * there


def fft_order_notes(
    operator: Operator,
    received: np.ndarray,
    solution: Solution,
    solve: Callable[[Operator], Solution],
) -> list[str]:
    """A sentence if the (R, P) signal has a better fit when the band's halves are swapped.

    The devices are then found either way, but each path has a jump in phase at the band's middle,
    which blurs it in delay. So ``solve`` runs again only if the other order sharpens the paths.
    """
    system, frequency = operator.given, operator.frequency
    band, own = system.num_subcarriers, frequency.subcarriers
    if system.num_delays == 1 or not own.min() < band // 2 <= own.max():
        return []
    counts = [len(channel.delay) for channel in solution.channels.values()]
    if solution.stop_reason == StopReason.NOISE_LEVEL and np.mean(counts) <= _FEW_PATHS:
        return []
    scores = np.asarray(solution.significance)
    devices = sorted(solution.errors or {}, key=lambda n: -scores[n])[:_MOST_DEVICES]
    first = round(2 * system.first_delay)
    halves = range(first - 4, first + min(2 * system.num_delays + 2, 2 * band - 4))
    beams = operator.space.beams(received.astype(np.complex64))
    beams = beams[np.argsort(-power(beams).sum(axis=1))[: 4 * len(devices)]]
    pilots = system.pilots[devices][:, operator.columns]
    beams, pilots = beams / (rms(beams) or 1), pilots / rms(pilots)
    sharpness = []
    for labels in (own, (own + band // 2) % band):
        matches = PartialDft(halves, labels, 2 * band).match_pilots(beams, pilots)
        profiles = power(matches).astype(float)
        sharpness.append(np.square(profiles).sum(axis=(1, 2)) + 1e-300)
    if np.log(sharpness[1] / sharpness[0]).mean() < _SHARPER:
        return []
    twin = copy.copy(system)
    twin.subcarriers = (system.subcarriers + band // 2) % band
    other = solve(Operator(twin, unmeasured=operator.unmeasured))
    gain = min(solution.cost_history, default=-np.inf) - min(other.cost_history, default=np.inf)
    return [_RELABELLED] if gain > _LEAST_SCORE + _SIMPLER * received.size else []
