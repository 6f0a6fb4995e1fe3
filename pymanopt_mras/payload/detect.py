"""Detect the devices' data, after any method has estimated their channels.

``track`` cuts the packet into stretches. In each, ``refining`` uses the data as a long pilot, and
``calibration`` equalises once more and checks the variances. ``diagnosis`` then looks for causes
of bad bits.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks, ram
from pymanopt_mras._helpers.arrays import decibels, rms
from pymanopt_mras._helpers.threads import blas_threads
from pymanopt_mras.errors import InputError, warn_of
from pymanopt_mras.signal_model.data_layout import DataFormat, Layout, pilot_symbols, rows_of
from pymanopt_mras.signal_model.received import checked_grid
from pymanopt_mras.signal_model.spreading import Spreading
from pymanopt_mras.signal_model.system import System
from .calibration import calibrated
from .data import Data
from .diagnosis import Observations, diagnose
from .equaliser import Alphabets, SymbolPrior, diagonal, equalise
from .given import Channels, channels_of, system_of
from .noise import GridNoise
from .presence import sent_subcarriers
from .refining import refine
from .rows import View
from .silence import silent_values
from .steadying import steadying
from .stretch import Stretch, factors_of
from .track import Span, Track, spans

DEFAULT_ROUNDS = 20
_SINGLE_RANGE = 1e4  # the signal's power over the noise's, up to which single precision will do
_MOST_RANGE = 1e11  # and the most that double precision can hold
_MOST_AGEING = 2.0  # times the least level of the noise and the errors, in the rounds
_SYMBOLS_HEARD = 12  # to decide which subcarriers hold data
_GRID_BYTES, _SENDER_BYTES = 56, 160  # for each value received, and for each one sent
_SEED = 0  # of the draws that stand for expectations, so that a call is repeatable


def detect_data(
    result: Any,
    grid: ArrayLike,
    modulation: Any,
    *,
    data_mask: ArrayLike | None = None,
    known: ArrayLike | None = None,
    rounds: int = DEFAULT_ROUNDS,
    dft_spread: bool = False,
) -> Data:
    """Detect the active devices' data, and use it to refine their channels.

    Args:
        result: Of any method. A ``Trial`` in its place gives a receiver that knows the channels.
            ``(system, active, channels)`` gives your own: for each active device an (M, B)
            channel, or (symbols, M, B). The noise is then estimated.
        grid: (Mp, symbols, B), the whole slot with its pilots. The masked values of a ``numpy.ma``
            array were not measured.
        modulation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``, as in 5G NR
            and of unit power; an array of points, whose indices are their labels; or a list or a
            dict with one of these for each device.
        data_mask: (symbols, B) or (N, symbols, B), true where data is sent. By default that is
            where something was sent in the symbols that have no pilot, but for ``known`` values.
        known: (N, symbols, B) or (symbols, B): values that are known, such as tracking pilots,
            with zeros elsewhere.
        rounds: A cap on the rounds that refine the channels. 0 gives the textbook receiver, which
            is an LMMSE equaliser on the result's channels, noise and error variances.
        dft_spread: Whether each device's data in a symbol passed a unitary DFT, as in LTE's uplink
            and NR's transform precoding.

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
    return read_data(result, grid, DataFormat(modulation, data_mask, known, dft_spread), rounds)


def read_data(
    result: Any, grid: ArrayLike, data_format: DataFormat, rounds: int = DEFAULT_ROUNDS
) -> Data:
    """:func:`detect_data`, with the data's description as one value."""
    system, rounds = system_of(result), checks.integer("rounds", rounds, 0)
    _require_memory(
        system, grid, np.size(result[1] if isinstance(result, tuple) else result.active)
    )
    values, is_measured = checked_grid(system, grid)
    given = channels_of(result, values, is_measured)
    layout = data_format.layout(system, given.active, values.shape[1])
    if data_format.data_mask is None and len(pilot_symbols(system)) == values.shape[1]:
        raise InputError(
            f"each of the grid's {values.shape[1]} symbol(s) holds pilots, so it has no data; give "
            "the whole slot, or say with data_mask where the data lies"
        )
    if not values.imag.any() and any(each.points.imag.any() for each in layout.points):
        raise InputError(
            "grid has no imaginary part, so half of each value is lost; give complex values, and "
            "check that nothing cast them to real numbers"
        )
    with blas_threads():
        slot = _SlotReader(given, values, is_measured, layout)
        data = slot.detected(rounds, is_masked=data_format.data_mask is not None)
    warn_of(data.warnings, depth=2)
    return data


def _require_memory(system: System, grid: ArrayLike, senders: int) -> None:
    """Before any copy of the grid is made."""
    rows, band = system.received_shape[0], system.num_subcarriers
    symbols = getattr(grid, "size", 0) // (rows * band)
    ram.require(
        symbols * band * (_GRID_BYTES * rows + _SENDER_BYTES * senders),
        f"detect_data, on {symbols} symbols of {senders} device(s),",
        "cut the grid into slots that each have pilots",
    )


class _SlotReader:
    """A whole slot in the order (B, T, ...), in units of the noise's amplitude."""

    def __init__(
        self, given: Channels, grid: np.ndarray, is_measured: np.ndarray, layout: Layout
    ) -> None:
        system, length = given.system, grid.shape[1]
        self._given, self._view = given, View(system, length, is_measured.sum(axis=(1, 2)) > 0)
        received, self._is_measured = self._view.received(grid, is_measured)
        size = rms(received) or 1.0
        self._scale = max(np.sqrt(given.noise_variance), size / np.sqrt(_MOST_RANGE))
        kind = np.complex64 if size / self._scale < np.sqrt(_SINGLE_RANGE) else np.complex128
        self._received = np.ascontiguousarray(received / self._scale, kind)
        self._is_data, self._known, self._is_pilot = (
            np.ascontiguousarray(x.T) for x in (layout.is_data, layout.known, layout.is_pilot)
        )
        self._beams = self._view.beams(system, given.antenna_gains).astype(kind)
        self._alphabets, self._is_spread = Alphabets(layout.points), layout.is_spread
        self._track = Track(given, self._view, self._scale, length)
        self._found = Observations.blank(self._is_data.shape)

    def detected(self, rounds: int, *, is_masked: bool) -> Data:
        """Unless the caller's mask says where the data is, it is where something was sent."""
        given, points, rng = self._given, self._alphabets.each, np.random.default_rng(_SEED)
        if not is_masked and self._is_data.any():
            self._is_data = self._is_data & self._sent_subcarriers()[:, None]
        first = int(pilot_symbols(given.system)[0])
        for span in spans(self._is_data.shape[1], first) if points else ():
            self._detect(span, rounds, rng)
        found, is_data = self._found, self._is_data
        if not is_masked:
            is_idle = np.all(found.is_silent == is_data, axis=0)
            is_data = is_data & ~(is_idle & ~is_idle.all(axis=0))
        rows, notes = diagnose(given.active, found, is_data, points, self._is_spread, rounds > 0)
        sinr = [
            decibels(each.power / np.median(row.variances) if len(row.variances) else 0)
            for each, row in zip(points, rows, strict=True)
        ]
        return Data(
            system=given.system,
            devices=given.active.copy(),
            symbols=rows_of([row.symbols for row in rows], complex),
            noise_variance=rows_of([row.variances for row in rows], float),
            llr=rows_of([row.llrs for row in rows], float),
            bits=rows_of([row.llrs > 0 for row in rows], np.uint8),
            sinr_db=np.array(sinr),
            gain_db=20 * np.log10(np.median(found.data_gains, axis=0)),
            data_mask=is_data.T,
            warnings=tuple(notes),
            channels=self._track.channels,
        )

    def _sent_subcarriers(self) -> np.ndarray:
        """(B, K), from the first symbols that may hold data."""
        symbols = np.flatnonzero(self._is_data.any(axis=(0, 2)))[:_SYMBOLS_HEARD]
        channels = self._track.start(Span(symbols[:1], None), {}, self._received.dtype.type)
        if (combiners := self._view.combiners(symbols[:1])) is not None:
            channels = channels @ combiners.swapaxes(1, 2)
        heard = self._received[:, symbols], self._is_measured[:, symbols]
        return sent_subcarriers(
            *heard, channels[:, 0], self._is_pilot.sum(axis=1) > 0, self._alphabets
        )

    def _detect(self, span: Span, rounds: int, rng: np.random.Generator) -> None:
        """Fill in the evidence for the symbols of a span."""
        held, found = self._track.held(span), self._found
        stretch = self._stretch(span, held, is_textbook=not rounds)
        part = Observations.blank(stretch.is_data.shape)
        if rounds:
            refined = refine(stretch, rounds, rng)
            self._track.add(span, held, stretch.steadying, refined)
            statistics, is_silent, slips = refined.statistics, refined.is_silent, refined.slips
            symbols, variances = calibrated(
                statistics, stretch, stretch.is_data & ~is_silent, refined.mixing, rng
            )
            part.data_gains[:], part.angles[:], part.foreign[:] = refined.agreement
            part.is_misled[:] = refined.is_misled
            if span.edge is not None:  # what went wrong lasts until a known value ends it
                edge, has_pilots = span.symbols[span.edge], stretch.is_pilot.any(axis=(0, 1))
                before = found.slips[max(edge - 3, 0) : edge + 4].max(axis=0)
                slips = slips + before * ~stretch.known.any(axis=(0, 1))
                part.angles[:] += found.angles[edge] * ~has_pilots
                part.foreign[:] += found.foreign[edge] * ~has_pilots
            part.slips[:] = slips
        else:
            channels = stretch.observed(stretch.start)
            statistics = GridNoise(stretch.level[None]).statistics(channels, stretch.received)
            statistics = statistics.of_unknowns(stretch.is_data, stretch.known)
            estimate = equalise(statistics, SymbolPrior.flat(self._alphabets, stretch.known.shape))
            symbols, variances = stretch.points(estimate.symbols, estimate.variances)
            is_silent = silent_values(estimate, stretch.is_data, self._alphabets)
        gains = diagonal(statistics.gram).real
        part = part._replace(symbols=symbols, variances=variances, gains=gains, is_silent=is_silent)
        is_new = np.arange(len(span.symbols)) != span.edge
        for whole, own in zip(found, part, strict=True):
            whole[..., span.symbols[is_new], :] = own[..., is_new, :]

    def _stretch(self, span: Span, held: dict[int, np.ndarray], *, is_textbook: bool) -> Stretch:
        given, kind = self._given, self._received.dtype
        own, devices = slice(span.symbols[0], span.symbols[-1] + 1), given.active.tolist()
        level, is_data = np.ones(len(span.symbols)), self._is_data[:, own]
        is_used = np.asarray(self._is_data.any(axis=(1, 2)))
        powers = self._alphabets.powers * [device not in held for device in devices]
        for place, symbol in enumerate(span.symbols.tolist() if powers.any() else ()):
            errors = given.error_variance_at(symbol, is_used if is_used.any() else None)
            level[place] += 0 if errors is None else errors @ powers / self._scale**2
        system, start = given.system, self._track.start(span, held, kind.type)
        undone, turns = np.zeros((3, *is_data.shape[1:])), np.zeros(len(devices))
        if not is_textbook:
            origin = (
                self._is_pilot[:, own].any(axis=(0, 2)).argmax() if span.edge is None else span.edge
            )
            undone, turns = steadying(start, int(origin))
            # The forecast for a symbol without pilots is mostly that of the drifts.
            level = np.minimum(level, _MOST_AGEING * level.min())
        if undone.any():
            start *= factors_of(undone, len(start)).astype(kind)[..., None]
        combiners = self._view.combiners(span.symbols)
        return Stretch(
            received=np.ascontiguousarray(self._received[:, own]),
            is_measured=self._is_measured[:, own],
            start=start,
            steadying=undone,
            turns=turns,
            window=(system.first_delay, system.first_delay + system.num_delays),
            combiners=None if combiners is None else combiners.astype(kind),
            beams=self._beams,
            is_data=is_data,
            known=self._known[:, own] * ~is_data,
            is_pilot=self._is_pilot[:, own],
            level=level,
            alphabets=self._alphabets,
            spreading=Spreading(is_data) if self._is_spread else None,
            anchors=[None if self._track.has_pilots(n, span) else span.edge or 0 for n in devices],
            earlier=self._track.habits(span),
            max_turn=system.max_frequency_offset,
        )
