"""Detect the devices' data, after any method has estimated their channels.

``track`` cuts the packet into stretches. In each, ``refining`` uses the data as a long pilot, and
``calibration`` equalises once more and checks the variances. ``diagnosis`` then looks for causes
of bad bits.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import decibels, rms
from ..checks import InputError, MrasWarning
from ..signal_model.data_layout import Layout, checked_layout, pilot_symbols, rows_of
from ..signal_model.modulation import Constellation, constellations
from ..signal_model.received import checked_grid
from ..signal_model.system import System
from ..threads import blas_threads
from .calibration import calibrated
from .data import Data
from .diagnosis import Evidence, diagnose
from .equaliser import Alphabets, Prior, diagonal, equalise
from .noise import Noise
from .refining import refine
from .rows import View
from .silence import silent_values
from .stretch import Stretch
from .track import Estimate, Span, Track, spans

DEFAULT_ROUNDS = 20
_SINGLE_RANGE = 1e4  # the signal's power over the noise's, up to which single precision will do
_MOST_RANGE = 1e11  # and the most that double precision can hold
_SEED = 0  # of the draws that stand for expectations, so that a call is repeatable


def detect_data(
    result: Estimate,
    grid: ArrayLike,
    modulation: Any,
    *,
    data_mask: ArrayLike | None = None,
    known: ArrayLike | None = None,
    rounds: int = DEFAULT_ROUNDS,
) -> Data:
    """Detect the active devices' data, and use it to refine their channels.

    Args:
        result: Of any method. A ``Trial`` in its place gives a receiver that knows the channels.
        grid: (Mp, symbols, B), the whole slot with its pilots. The masked values of a ``numpy.ma``
            array were not measured.
        modulation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``, as in 5G NR
            and of unit power; an array of points, whose indices are their labels; or a list or a
            dict with one of these for each device.
        data_mask: (symbols, B) or (N, symbols, B), true where data is sent. By default that is all
            of each symbol that has no pilot, but for the ``known`` values.
        known: (N, symbols, B) or (symbols, B): values that are known, such as tracking pilots,
            with zeros elsewhere.
        rounds: A cap on the rounds that refine the channels. 0 gives the textbook receiver, which
            is an LMMSE equaliser on the result's channels, noise and error variances.

    Returns:
        Each device's equalised ``symbols``, ``llr`` and ``bits``, and its refined channel.

    Raises:
        InputError: An argument cannot be used.

    Example:
        >>> import pymanopt_mras as mras
        >>> trial = mras.simulate(mras.setting("small", data_symbols=4), rng=0)
        >>> data = mras.detect_data(mras.estimate(trial.system, trial.received), trial.grid, "qpsk")
        >>> data.bits.shape
        (4, 2048)
    """
    if not isinstance(system := getattr(result, "system", None), System):
        raise InputError(f"result is a {type(result).__name__}; a Result is wanted")
    values, is_measured = checked_grid(system, grid)
    rounds = checks.integer("rounds", rounds, 0)
    points = constellations(modulation, result.active, system.num_devices)
    layout = checked_layout(system, result.active, values.shape[1], data_mask, known)
    if data_mask is None and len(pilot_symbols(system)) == values.shape[1]:
        raise InputError(
            f"each of the grid's {values.shape[1]} symbol(s) holds pilots; give the whole slot, or "
            "say with data_mask where the data lies"
        )
    with blas_threads():
        data = _detected(result, values, is_measured, layout, points, rounds)
    for message in data.warnings:
        warnings.warn(message, MrasWarning, stacklevel=2)
    return data


class _Slot(NamedTuple):
    """A whole slot in the order (B, T, ...), in units of the noise's amplitude, ``scale``."""

    received: np.ndarray
    is_measured: np.ndarray
    is_data: np.ndarray
    known: np.ndarray
    scale: float
    view: View
    beams: np.ndarray
    alphabets: Alphabets


def _detected(
    result: Estimate,
    grid: np.ndarray,
    is_measured: np.ndarray,
    layout: Layout,
    points: list[Constellation],
    rounds: int,
) -> Data:
    system, length = result.system, grid.shape[1]
    view = View(system, length, is_measured.sum(axis=(1, 2)) > 0)
    received, is_measured = view.received(grid, is_measured)
    size = rms(received) or 1.0
    scale = max(np.sqrt(result.noise_variance), size / np.sqrt(_MOST_RANGE))
    kind = np.complex64 if size / scale < np.sqrt(_SINGLE_RANGE) else np.complex128
    received = np.ascontiguousarray(received / scale, kind)
    is_data, known = (np.ascontiguousarray(x.T) for x in layout)
    beams = view.beams(system, getattr(result, "antenna_gains", None)).astype(kind)
    slot = _Slot(received, is_measured, is_data, known, scale, view, beams, Alphabets(points))
    track, found = Track(result, view, scale), Evidence.blank(is_data.shape)
    rng = np.random.default_rng(_SEED)
    for span in spans(length, int(pilot_symbols(system)[0])) if points else ():
        _detect_span(result, slot, span, track, found, rounds, rng)
    rows = [_row(found, is_data, row, each) for row, each in enumerate(points)]
    symbols, variances, llrs = zip(*rows, strict=True) if rows else ((), (), ())
    sinr = [
        decibels(each.power / np.median(row) if len(row) else 0)
        for each, row in zip(points, variances, strict=True)
    ]
    return Data(
        system=system,
        devices=result.active.copy(),
        symbols=rows_of(symbols, complex),
        noise_variance=rows_of(variances, float),
        llr=rows_of(llrs, float),
        bits=rows_of([row > 0 for row in llrs], np.uint8),
        sinr_db=np.array(sinr),
        warnings=tuple(diagnose(result.active, found, is_data, points, llrs)),
        _num_symbols=length,
        _channel=track.channel,
    )


def _detect_span(
    result: Estimate,
    slot: _Slot,
    span: Span,
    track: Track,
    found: Evidence,
    rounds: int,
    rng: np.random.Generator,
) -> None:
    """Fill in ``found`` for the symbols of a span."""
    own, held = slice(span.symbols[0], span.symbols[-1] + 1), track.held(span)
    stretch = _stretch(result, slot, span, track, held)
    slips: Any = 0.0
    if rounds:
        refined = refine(stretch, rounds, rng)
        track.add(span, refined.refinement, held)
        statistics, is_silent, slips = refined.statistics, refined.is_silent, refined.slips
        np.minimum(found.pilot_gains, refined.pilot_gains, out=found.pilot_gains)
        is_sent = stretch.is_data & ~is_silent
        symbols, variances = calibrated(statistics, is_sent, slot.alphabets, rng)
        if span.edge is not None:  # a slip lasts until a known value ends it
            slips = slips + found.slips[span.symbols[span.edge]] * ~stretch.known.any(axis=(0, 1))
    else:
        channels = stretch.observed(stretch.start)
        statistics = Noise(stretch.level[None]).statistics(channels, stretch.received)
        statistics = statistics.of_unknowns(stretch.is_data, stretch.known)
        estimate = equalise(statistics, Prior.flat(slot.alphabets, stretch.known.shape))
        symbols, variances = estimate.symbols, estimate.variances
        is_silent = silent_values(estimate, stretch.is_data, slot.alphabets)
    is_new = np.arange(len(span.symbols)) != span.edge
    parts = symbols, variances, diagonal(statistics.gram).real, is_silent
    for whole, part in zip(found[:4], parts, strict=True):
        whole[:, own][:, is_new] = part[:, is_new]
    found.slips[own][is_new] = np.broadcast_to(slips, found.slips[own].shape)[is_new]


def _stretch(
    result: Estimate, slot: _Slot, span: Span, track: Track, held: dict[int, np.ndarray]
) -> Stretch:
    own, kind = slice(span.symbols[0], span.symbols[-1] + 1), slot.received.dtype
    level = np.ones(len(span.symbols))
    if getattr(result, "error_variance", None) is not None:
        is_used = slot.is_data.any(axis=(1, 2))
        powers = slot.alphabets.powers * [device not in held for device in result.active.tolist()]
        for place, symbol in enumerate(span.symbols.tolist() if powers.any() else ()):
            errors = result.error_variance_at(symbol, is_used if is_used.any() else None)  # type: ignore[attr-defined]
            level[place] += errors @ powers / slot.scale**2
    combiners = slot.view.combiners(span.symbols)
    return Stretch(
        received=np.ascontiguousarray(slot.received[:, own]),
        is_measured=slot.is_measured[:, own],
        start=track.start(span, held, kind.type),
        combiners=None if combiners is None else combiners.astype(kind),
        beams=slot.beams,
        is_data=slot.is_data[:, own],
        known=slot.known[:, own] * (~slot.is_data[:, own]),
        level=level,
        alphabets=slot.alphabets,
        anchors=[
            None if track.has_pilots(device, span) else span.edge or 0
            for device in result.active.tolist()
        ],
    )


def _row(
    found: Evidence, is_data: np.ndarray, row: int, points: Constellation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One device's symbols, variances and LLRs, in the order of the mask."""
    own = is_data[..., row].T
    symbols, variances = found.symbols[..., row].T[own], found.variances[..., row].T[own]
    llrs = points.llrs(symbols, variances) * ~found.is_silent[..., row].T[own, None]
    # After a slip half of the bits are wrong, so no bit can be surer than a slip is unlikely.
    wrong = np.minimum(found.slips[np.nonzero(own)[0], row], 1)[:, None] / 2
    with np.errstate(divide="ignore"):
        most = np.where(wrong > 1e-9, np.log((1 - wrong) / wrong), np.inf)
    return symbols, variances, np.clip(llrs, -most, most).ravel()
