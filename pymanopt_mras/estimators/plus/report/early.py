"""Paths just before a device's window, which the fit has put at the end of a window.

With cyclic shifts, an early path looks just like a late one of the neighbour. On a comb with the
widest window, it looks like the device's own. The pilots cannot tell, but a path beside a device's
other paths is far likelier than a lone one at the far end of a window.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, power
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.detection.solution import Solution
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps, on_antennas, response
from pymanopt_mras.signal_model.system import System

_EARLIEST = 3.5  # samples before the window
_PLAINLY = 0.75  # samples before it, which no error of a fitted delay explains
_BESIDE = 4.5  # samples from a device's other paths, within which a path is surely its own
_NEAR = 9.0  # and within which it is likely to be
_MATTERS = 0.03  # of a device's energy, which a path needs to draw others to itself
_FAINT = 0.25  # of a device's energy; less before its window is its own, however far from the rest
_EITHER = 0.3  # the chance that a path which two real devices could own is the other one's
_RARER = 0.5  # samples before the window in which that falls by e, in a slot with nothing early


class _Doubt(NamedTuple):
    """Late paths of ``device`` that would be early ones of ``owner``, ``shift`` samples sooner."""

    device: int
    owner: int
    shift: float


def move_early_paths(operator: Operator, solution: Solution) -> None:
    """Give such paths back, in place. The fitted signal stays as it is.

    A device that has other paths too keeps its late ones, unless the slot has shown early paths.
    Either way the data cannot decide, so both devices' error bars grow.
    """
    errors, pairs = solution.errors or {}, operator.frequency.before_a_window
    doubts = [_Doubt(n, *pair) for n in errors for pair in pairs(n, _EARLIEST)]
    is_early = bool(doubts) and any(_starts_early(_listed(operator, solution, n)) for n in errors)
    for is_last in (False, True):
        for doubt in (each for each in doubts if each.device in errors):
            device, owner, shift = doubt
            ours = _listed(operator, solution, device)
            is_late = _could_be_early(ours.delay, shift, operator.system.num_delays)
            if not _energies(ours)[is_late].any():
                continue
            is_alone = owner == device or not _has_more(ours, is_late, errors[device])
            if owner in errors:
                apart = _apart(ours, is_late, _listed(operator, solution, owner), shift)
            else:  # a device that arrives wholly before its window, as others partly do
                is_own = is_alone or _energies(ours)[is_late].sum() > _FAINT * _energies(ours).sum()
                apart = _BESIDE if is_own and is_last and is_early else np.inf
            if apart < _NEAR and (is_alone or (is_last and is_early)):
                _move(operator, solution, doubt, ours, is_late)
                solution.notes += [_guessed(operator, doubt)] * (
                    apart >= _BESIDE and owner != device
                )
                is_early = True
            if is_last and not is_alone and owner in errors:
                late = _chosen(ours, is_late)
                chances = _EITHER * np.exp((not is_early) * (late.delay + shift) / _RARER)
                chance = np.average(chances, weights=_energies(late))
                error = float(chance * power(response(operator.system, late)).mean())
                errors.update(
                    {n: errors[n].widened(error) for n in {device, owner} & errors.keys()}
                )


def _guessed(operator: Operator, doubt: _Doubt) -> Note:
    return Note(
        "early",
        f"paths just before the window were given to the device in row {doubt.owner} of pilots, "
        f"counting from 0, but may be late ones of its neighbour in row {doubt.device}; if devices "
        f"can arrive early, lower first_delay, as to {operator.given.first_delay - 3:g}",
    )


def _starts_early(channel: Paths | Taps) -> bool:
    """Whether the fit has itself put a path that matters before the window."""
    sizes = _energies(channel)
    return bool(sizes[channel.delay < -_PLAINLY].sum() > _FAINT * sizes.sum())


def _could_be_early(delays: np.ndarray, shift: float, window: int) -> np.ndarray:
    is_at_the_end = delays > window - min(_EARLIEST, window / 3) - 0.5
    return is_at_the_end & (delays + shift < 0) & (delays + shift > -_EARLIEST)


def _has_more(ours: Paths | Taps, is_late: np.ndarray, bar: ErrorBar) -> bool:
    """Whether a device shows itself apart from its late paths: by a share of its energy, or by
    paths far from those that are faint, but stronger than all the error on it. Taps leak, so faint
    ones show nothing."""
    sizes = _energies(ours)
    is_far = (ours.delay < ours.delay[is_late].min() - _BESIDE) & isinstance(ours, Paths)
    return bool(sizes[~is_late].sum() >= _MATTERS * sizes.sum() or sizes[is_far].sum() > bar.whole)


def _listed(operator: Operator, solution: Solution, device: int) -> Paths | Taps:
    if device in solution.channels:
        return solution.channels[device]
    taps = on_antennas(operator.system, operator.physical(device, solution.matrices[device])).T
    gains = solution.receiver.antenna_gains
    return Taps(taps if gains is None else taps * gains, operator.delay_grid)


def _energies(channel: Paths | Taps) -> np.ndarray:
    return power(channel.gain).mean(axis=tuple(range(1, channel.gain.ndim)))


def _apart(ours: Paths | Taps, is_late: np.ndarray, theirs: Paths | Taps, shift: float) -> float:
    """The samples from the late paths, made early, to the other device's; infinite if ours are
    nearer."""
    sizes, others = _energies(ours), _energies(theirs)
    centre = np.average(ours.delay[is_late], weights=sizes[is_late])
    rest = ours.delay[~is_late & (sizes > _MATTERS * sizes.sum())]
    apart = np.abs(theirs.delay[others >= _MATTERS * others.max()] - centre - shift).min()
    if apart >= np.abs(rest - centre).min(initial=np.inf):
        return np.inf
    return 0.0 if sizes[is_late].sum() < _FAINT * others.sum() else float(apart)


def _move(
    operator: Operator, solution: Solution, doubt: _Doubt, ours: Paths | Taps, is_late: np.ndarray
) -> None:
    (device, owner, shift), system = doubt, operator.system
    errors, scores = solution.errors or {}, np.asarray(solution.significance)
    copy = system.pilots[owner] * system.delay_factors(shift, system.subcarriers)
    gain = np.vdot(copy, system.pilots[device]) / np.vdot(copy, copy)
    moved = _chosen(ours, is_late).moved(gain, shift)
    solution.matrices.pop(device, None)
    solution.channels[device] = _chosen(ours, ~is_late)
    theirs = [_listed(operator, solution, owner)] if owner in errors else []
    solution.channels[owner] = _joined(system, *theirs, moved)
    solution.matrices.pop(owner, None)
    if owner == device:
        return
    bar = errors[device].scaled(float(abs(gain) ** 2 * is_late.mean()))
    errors[owner] = errors[owner].widened(bar.whole) if theirs else bar
    if not _has_more(ours, is_late, errors[device]):
        scores[owner], scores[device] = scores[owner] + scores[device], 0.0
        del solution.channels[device], errors[device]
    elif not theirs:
        scores[owner] += scores[device] * np.average(is_late, weights=_energies(ours))


def _chosen(channel: Paths | Taps, is_chosen: np.ndarray) -> Paths | Taps:
    arrays = {k: x[is_chosen] for k, x in vars(channel).items() if isinstance(x, np.ndarray)}
    return replace(channel, **arrays)


def _joined(system: System, *parts: Paths | Taps) -> Paths | Taps:
    """One list, strongest first. Paths beside taps become taps."""
    if len(set(map(type, parts))) > 1:
        parts = tuple(x if isinstance(x, Taps) else _as_taps(system, x) for x in parts)
    parts = tuple(part.moved() for part in parts)
    names = [name for name, x in vars(parts[0]).items() if isinstance(x, np.ndarray)]
    arrays: dict = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    whole = replace(parts[0], **arrays)
    return _chosen(whole, np.argsort(-_energies(whole), kind="stable"))


def _as_taps(system: System, paths: Paths) -> Taps:
    phases, gains = paths.on_antennas(system)
    return Taps((phasors(phases) * gains).T, paths.delay, paths.doppler)
