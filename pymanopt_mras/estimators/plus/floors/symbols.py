"""Split a capture into its pilot symbols, and join their results into one."""

import copy
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymanopt_mras.detection.result import Result, renumbered, with_error_bars
from pymanopt_mras.detection.solution import StopReason
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.receiver import INDEPENDENT_SYMBOLS
from ..error_bars import across_symbols

_OF_THE_LAYOUT = {"ambiguous-delays", "ambiguous-angles"}  # warnings that say nothing of the data
_LEAST_PILOTS = 4  # of a device's pilot in one symbol, to estimate its channel there


class PilotSymbol(NamedTuple):
    """One symbol: its number, its columns in ``received``, the devices that have a pilot in it, and
    its operator, in which those devices count from 0."""

    symbol: int
    columns: np.ndarray
    devices: np.ndarray
    operator: Operator


def share_subcarriers(operator: Operator) -> bool:
    """Whether each device's pilot lies on the same subcarriers in all of its symbols."""
    frequency = operator.frequency
    for sent in np.unique(frequency.pilots != 0, axis=0):
        sides = (len(np.unique(x[sent])) for x in (frequency.symbols, frequency.subcarriers))
        if np.prod(list(sides)) != sent.sum():
            return False
    return True


def split(operator: Operator) -> list[PilotSymbol]:
    """The pilot symbols; none if there is only one, or if they are too short to stand alone."""
    system, parts = operator.given, []
    for symbol in np.unique(operator.frequency.symbols).tolist():
        columns = operator.columns[operator.frequency.symbols == symbol]
        counts = np.count_nonzero(system.pilots[:, columns], axis=1)
        if np.median(counts[devices := np.flatnonzero(counts)]) < _LEAST_PILOTS:
            return []
        alone = copy.copy(system)
        alone.pilots = system.pilots[devices][:, columns]
        alone.subcarriers = system.subcarriers[columns]
        alone.symbols, alone.max_frequency_offset = 0 * columns, 0.0
        if system.combiner is not None and system.combiner.ndim == 3:
            alone.combiner = system.combiner[symbol]
        lost = None if operator.unmeasured is None else operator.unmeasured[:, columns]
        if lost is not None and lost.all():
            continue
        lost = lost if lost is not None and lost.any() else None
        parts.append(PilotSymbol(symbol, columns, devices, Operator(alone, unmeasured=lost)))
    return parts if len(parts) > 1 else []


def joined(
    operator: Operator, parts: list[PilotSymbol], results: list[Result], are_sound: list[bool]
) -> Result:
    """One result that gives, for each pilot symbol, that symbol's own channels.

    ``are_sound`` says which of the symbols' results have small expected errors.
    """
    system = operator.given
    by_symbol = {
        part.symbol: _in_the_whole(operator, part, result)
        for part, result in zip(parts, results, strict=True)
    }
    each = list(by_symbol.values())
    active = _believed(parts, each, are_sound)
    delay_angle = np.zeros((len(active), system.num_angles, system.num_delays), complex)
    for result in reversed(each):
        kept = np.isin(result.active, active)
        delay_angle[np.searchsorted(active, result.active[kept])] = result.delay_angle[kept]
    notes: dict[str, str] = {}
    for symbol, result in by_symbol.items():
        for code, text in zip(result.warning_codes, result.warnings, strict=True):
            notes.setdefault(code, Note(code, f"in symbol {symbol}, counting from 0, {text}"))
    scores = np.max([result.scores for result in each], axis=0)
    doubted = np.setdiff1d(np.concatenate([result.active for result in each]), active)
    scores[doubted] = np.min([result.scores[doubted] for result in each], axis=0)
    faults = {*each[0].faults, INDEPENDENT_SYMBOLS}
    faults |= {"unmeasured"} if operator.unmeasured is not None else set()
    whole = replace(
        each[0],
        active=active,
        scores=scores,
        delay_angle=delay_angle,
        noise_variance=float(np.median([result.noise_variance for result in each])),
        warnings=tuple(notes.values()),
        frequency_offsets=np.zeros(len(active)),
        receiver=replace(
            each[0].receiver, faults=tuple(sorted(faults)), unmeasured=operator.unmeasured
        ),
        descriptions={},
        by_symbol=by_symbol,
    )
    return with_error_bars(whole, {n: across_symbols(operator, n, each) for n in active.tolist()})


def _believed(parts: list[PilotSymbol], results: list[Result], are_sound: list[bool]) -> np.ndarray:
    """The devices found in most of their symbols, or in a symbol whose fit raised no doubt.

    Data or a burst in one symbol can look like several devices there.
    """
    found = np.concatenate([result.active for result in results])
    devices, counts = np.unique(found, return_counts=True)
    chances = np.sum([np.isin(devices, part.devices) for part in parts], axis=0)
    is_sure = 2 * counts > chances
    usual = np.median([len(result.active) for result in results])
    for result in compress(results, are_sound):
        if (
            len(result.active) <= 2 * usual + 1
            and not result.faults
            and result.stop_reason is StopReason.NOISE_LEVEL
            and set(result.warning_codes) <= _OF_THE_LAYOUT
        ):
            is_sure |= np.isin(devices, result.active)
    return devices[is_sure]


def _in_the_whole(operator: Operator, part: PilotSymbol, result: Result) -> Result:
    """A symbol's result, with its devices and columns numbered as in the whole system."""
    noisy = part.columns[result.noisy_columns]
    receiver = replace(result.receiver, noisy_columns=noisy, unmeasured=None)
    return renumbered(replace(result, receiver=receiver), operator.given, part.devices)
