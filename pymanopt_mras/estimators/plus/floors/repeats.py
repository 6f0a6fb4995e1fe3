"""Merge the symbols of a pilot that is repeated.

The messages between devices take the other devices' errors to be independent from column to
column. Under a repeated pilot they repeat with it, so they lie in a few of the dimensions and are
that much stronger there. On one subcarrier the pilots form an (N, symbols) matrix. Its right
singular vectors turn those symbols into fewer columns, which hold all the signal, and others that
hold only noise. That covers repeats up to a sign or a phase, and cover codes.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, power
from pymanopt_mras.detection.residual import sums_by
from pymanopt_mras.detection.result import Result
from pymanopt_mras.detection.thresholds import BY_CHANCE
from pymanopt_mras.signal_model.operator import Operator

_NEGLIGIBLE = 1e-5  # of a subcarrier's largest singular value; pilots are often in single precision
_LEAST_SAVED = 0.25  # the share of the columns that merging must remove


class Merged(NamedTuple):
    """A capture with fewer columns, whose noise has the same variance.

    Attributes:
        operator: Of the merged system. Its symbols only number the columns of one subcarrier.
        received: (Mp, fewer), in the caller's units.
        rest: (Mp, the others), which holds no signal if nothing changes in time.
        is_steady: Whether ``rest`` is as unrelated to the signal as noise would be.
    """

    operator: Operator
    received: np.ndarray
    rest: np.ndarray
    is_steady: bool


def merged(operator: Operator, received: np.ndarray) -> Merged | None:
    """From the (Mp, Bp) signal; None if the pilots do not repeat, or cannot be merged."""
    system, frequency = operator.given, operator.frequency
    if operator.missing is not None or operator.space.block_combiners.any():
        return None
    order = operator.columns[np.lexsort((frequency.symbols, frequency.subcarriers))]
    subcarriers, firsts, counts = np.unique(
        system.subcarriers[order], return_index=True, return_counts=True
    )
    if len(subcarriers) > (1 - _LEAST_SAVED) * len(order):
        return None
    pilots, places, signals, rests, surprise = [], [], [], [], 0.0
    scale = np.abs(received).max() or 1.0
    for count in np.unique(counts).tolist():
        columns = order[firsts[counts == count, None] + np.arange(count)]
        sent, heard = (x[:, columns].swapaxes(0, 1) for x in (system.pilots, received))
        unit = sent / np.abs(system.pilots).max(axis=1, keepdims=True)
        values, turns = np.linalg.eigh(adjoint(unit) @ unit)
        is_kept = (values > _NEGLIGIBLE**2 * values[:, -1:])[:, ::-1]
        turns = turns[..., ::-1]
        # With a positive first entry, a plain repeat keeps the pilot's own values.
        turns = turns * np.exp(-1j * np.angle(turns[:, :1]))
        rows, numbers = np.nonzero(is_kept)
        turned = heard @ turns
        pilots.append((sent @ turns)[rows, :, numbers])
        places.append(np.column_stack([subcarriers[counts == count][rows], numbers]))
        signals.append(turned[rows, :, numbers])
        rests.append(turned.swapaxes(1, 2)[~is_kept])
        steady = turned * is_kept[:, None] @ adjoint(turns)
        surprise = max(surprise, _change_in_time(steady / scale, (heard - steady) / scale))
    if sum(map(len, places)) > (1 - _LEAST_SAVED) * len(order):
        return None
    fewer = copy.copy(system)
    fewer.pilots, fewer.max_frequency_offset = np.vstack(pilots).T.copy(), 0.0
    fewer.pilots[np.abs(fewer.pilots) < _NEGLIGIBLE * np.abs(fewer.pilots).max(1)[:, None]] = 0
    fewer.subcarriers, fewer.symbols = np.vstack(places).T
    if system.combiner is not None and system.combiner.ndim == 3:
        fewer.combiner = system.combiner[frequency.symbols[0]]
    lost = np.ones((len(received), len(fewer.symbols)), bool)
    lost[operator.rows] = False
    smaller = Operator(fewer, unmeasured=lost if lost.any() else None)
    return Merged(smaller, np.vstack(signals).T, np.vstack(rests).T, surprise < BY_CHANCE)


def _change_in_time(steady: np.ndarray, rest: np.ndarray) -> float:
    """How far the (subcarriers, rows, symbols) rest follows the steady part, in deviations.

    A change of gain or phase makes it follow on all subcarriers alike, and a change of delay makes
    it follow with a slope.
    """
    products, found = steady.conj() * rest, 0.0
    for weights in (np.ones(len(steady)), np.linspace(-1, 1, len(steady))):
        terms = products * weights[:, None, None]
        for sums in (terms, terms.sum(axis=1)):  # each antenna alone, and all together
            ratios = power(sums.sum(axis=0)) / (power(sums).sum(axis=0) + 1e-300)
            found = max(found, (ratios.sum() - ratios.size) / np.sqrt(2 * ratios.size))
    return found


def in_the_whole(operator: Operator, result: Result) -> Result:
    """The result of the merged capture, as one of the whole system."""
    system, faults = operator.given, set(result.faults)
    noisy = np.isin(system.subcarriers, result.system.subcarriers[result.noisy_columns])
    receiver = replace(
        result.receiver,
        faults=tuple(
            sorted(faults | {"unmeasured"} if operator.unmeasured is not None else faults)
        ),
        noisy_columns=np.flatnonzero(noisy & system.pilots.any(axis=0)),
        unmeasured=operator.unmeasured,
    )
    return replace(result, system=system, receiver=receiver)


def misfit_repeats(operator: Operator, fitted: np.ndarray, left: np.ndarray) -> float:
    """The share of an (R, P) residual that is the same in every symbol, beyond doubt.

    It is taken relative to the fitted signal's phase. Noise gives 0, and the ripple of a real
    radio's filters gives much more.
    """
    own = np.unique(operator.frequency.subcarriers, return_inverse=True)[1]
    turned = left * np.exp(-1j * np.angle(fitted))
    others = np.mean(np.bincount(own)[own]) - 1
    if not others or not left.any():
        return 0.0
    doubt = BY_CHANCE / np.sqrt(left.size * others)
    return max((energy(sums_by(own, turned)) / energy(turned) - 1) / others - doubt, 0.0)
