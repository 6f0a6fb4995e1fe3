"""OFDM symbols and their time samples.

With F the size of the transform, and n counted from the end of its prefix, symbol s is::

    x[n] = exp(j phase[s]) / sqrt(F) * sum_b grid[s, b] * exp(2j pi (b - B // 2 + shift) n / F)

for ``-prefix[s] <= n < F``. The shift is 0, or 1/2 on LTE's uplink.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import phasors
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.data_layout import (
    DataFormat,
    checked_num_symbols,
    sent_grid,
    with_every_column,
)
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.system import MAX_SUBCARRIERS, System
from .recording import SAME_RATE, Samples, as_samples


@dataclass(frozen=True, repr=False)
class Ofdm:
    """How subcarriers become time samples. Subcarrier b lies in bin ``b - B // 2``.

    Attributes:
        fft_size: The samples in a symbol, without its prefix. It is at least B.
        prefix: The cyclic prefix in samples: one number, or one for each symbol, repeating.
            Wi-Fi's long training field has ``[32, 0]``, and LTE ``[160] + [144] * 6`` of 2048.
        half_subcarrier_shift: Whether all subcarriers lie half a spacing higher, as on LTE's
            uplink.
        symbol_phases: The radians that the sender adds to each symbol, repeating.
        sample_rate_hz: If given, a recording that is known to have another rate is refused.
    """

    fft_size: int
    prefix: Any
    _: KW_ONLY
    half_subcarrier_shift: bool = False
    symbol_phases: Any = 0.0
    sample_rate_hz: float | None = None

    def __post_init__(self) -> None:
        size = checks.integer("fft_size", self.fft_size, 1, MAX_SUBCARRIERS, "the size limit")
        prefix = _numbers("prefix", self.prefix)
        rate = self.sample_rate_hz
        checked = {
            "fft_size": size,
            "prefix": tuple(checks.integer("prefix", x, 0, size, "in samples") for x in prefix),
            "half_subcarrier_shift": bool(self.half_subcarrier_shift),
            "symbol_phases": _numbers("symbol_phases", self.symbol_phases),
            "sample_rate_hz": (
                None if rate is None else checks.number("sample_rate_hz", rate, 0, strict=True)
            ),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def prefix_of(self, symbol: int) -> int:
        return self.prefix[symbol % len(self.prefix)]

    def body_start(self, symbol: int) -> int:
        """The sample at which a symbol's prefix ends."""
        rounds, rest = divmod(symbol + 1, len(self.prefix))
        return symbol * self.fft_size + rounds * sum(self.prefix) + sum(self.prefix[:rest])

    def span(self, symbol: int) -> slice:
        """A symbol's samples, with its prefix."""
        return slice(
            self.body_start(symbol) - self.prefix_of(symbol),
            self.body_start(symbol) + self.fft_size,
        )

    def turns(self, symbol: int, times: np.ndarray) -> np.ndarray:
        """The symbol's phase and the half subcarrier, at times from the end of its prefix."""
        phase = self.symbol_phases[symbol % len(self.symbol_phases)]
        return phasors(phase + np.pi * self.half_subcarrier_shift * times / self.fft_size)

    def __repr__(self) -> str:
        prefix = self.prefix[0] if len(set(self.prefix)) == 1 else list(self.prefix)
        more = ", half_subcarrier_shift=True" * self.half_subcarrier_shift
        more += ", symbol_phases=..." * any(self.symbol_phases)
        more += f", sample_rate_hz={self.sample_rate_hz:.10g}" if self.sample_rate_hz else ""
        return f"Ofdm({self.fft_size}, {prefix}{more})"


def _numbers(name: str, value: Any) -> tuple[float, ...]:
    array = checks.numeric_array(name, value, real=True)
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name} has shape {array.shape}; a number or a list of them is wanted")
    return tuple(array.ravel().tolist())


def modulate(
    system: System,
    ofdm: Ofdm,
    *,
    bits: Any = None,
    modulation: Any = "qpsk",
    data_mask: ArrayLike | None = None,
    known: ArrayLike | None = None,
    dft_spread: bool = False,
    payloads: Mapping[int, bytes] | None = None,
    packet: PacketFormat | None = None,
) -> np.ndarray:
    """Each device's pilot, and its data, as a waveform to send from a radio.

    Args:
        system: Its pilots are sent.
        ofdm: The symbols' layout in time.
        bits: A row of zeros and ones for each of the N devices, or a dict with some devices' rows.
        modulation: As in :func:`detect_data`.
        data_mask: The same. By default the bits fill whole symbols that have no pilot.
        known: The same. These values are sent too.
        dft_spread: The same.
        payloads: ``{device: bytes}``, in the place of ``bits``.
        packet: Their format, which then says all else about the data.

    Returns:
        (N, samples), from the prefix of symbol 0 to the end of the last symbol that is used.
        Symbols with neither pilots nor data are silent.
    """
    check_fit(system, ofdm)
    data_format = DataFormat(modulation, data_mask, known, dft_spread)
    if payloads is not None or packet is not None:
        if payloads is None or not isinstance(packet, PacketFormat):
            raise InputError("payloads and packet, a PacketFormat, must be given together")
        if dft_spread or any(each is not None for each in (bits, data_mask, known)):
            raise InputError("packet describes the data; give only payloads beside it")
        packet.require(system)
        bits, data_format = packet.encode(payloads), packet.masked_format
    elif bits is None and data_mask is None and known is None:
        return waveforms(system.pilots, system, ofdm)
    if bits is None and data_mask is not None:
        raise InputError("data_mask was given without bits; give the bits to send")
    grid = sent_grid(system, {} if bits is None else bits, data_format)
    whole = with_every_column(system, grid.shape[1])
    return waveforms(grid[:, whole.symbols, whole.subcarriers], whole, ofdm)


def demodulate(
    samples: ArrayLike | Samples,
    system: System,
    ofdm: Ofdm,
    start: int = 0,
    frequency_offset: float = 0,
    *,
    num_symbols: int | None = None,
) -> np.ndarray:
    """Cut the pilot symbols out of a recording, and transform them.

    A path that arrives d samples after ``start`` has a delay of ``d * B / fft_size`` in the
    system's units.

    Args:
        samples: (antennas, time), or what :func:`load_samples` returns.
        system: Its pilots say which symbols and subcarriers are wanted.
        ofdm: The symbols' layout in time.
        start: The sample at which the prefix of symbol 0 begins.
        frequency_offset: In subcarriers. It is removed, with no change of phase at sample 0.
        num_symbols: Give the whole grid of so many symbols, for :func:`detect_data`.

    Returns:
        ``received``, of shape (Mp, Bp); or the grid, of shape (Mp, num_symbols, B). That is a
        ``numpy.ma`` array if some of its symbols lie outside the recording.
    """
    recording = checked_recording(samples, system, ofdm)
    start = checks.integer("start", start, -ofdm.body_start(int(system.symbols.min())))
    offset = checks.number("frequency_offset", frequency_offset)
    if (end := start + ofdm.span(int(system.symbols.max())).stop) > recording.shape[1]:
        raise InputError(
            f"with start = {start} the last pilot symbol ends at sample {end}, but the recording "
            f"has only {recording.shape[1]} samples"
        )
    if num_symbols is None:
        return columns(recording, system, ofdm, start, offset)
    return whole_grid(recording, system, ofdm, start, offset, num_symbols)


def check_fit(system: System, ofdm: Ofdm) -> None:
    """Refuse a system whose band the transform cannot hold."""
    for name, value, kind in (("system", system, System), ("ofdm", ofdm, Ofdm)):
        if not isinstance(value, kind):
            raise InputError(f"{name} is a {type(value).__name__}; {kind.__name__} is wanted")
    if ofdm.fft_size < system.num_subcarriers:
        raise InputError(
            f"fft_size is {ofdm.fft_size}; it must be at least the system's "
            f"{system.num_subcarriers} subcarriers"
        )


def needed_rate(system: System, ofdm: Ofdm) -> float | None:
    """The sample rate in Hz, if the symbols' layout or the system states it."""
    return ofdm.sample_rate_hz or (system.subcarrier_spacing_hz or 0) * ofdm.fft_size or None


def check_width(recording: Samples, system: System, ofdm: Ofdm) -> None:
    """Refuse a recording that was made at too low a rate to hold the pilots."""
    rate = needed_rate(system, ofdm)
    own, bins = recording.sample_rate_hz, system.subcarriers - system.num_subcarriers // 2
    share = 2 * np.abs(bins + ofdm.half_subcarrier_shift / 2).max() / ofdm.fft_size
    if own and (recorded := own * recording.file_step) < share * (rate or own) * (1 - SAME_RATE):
        raise InputError(
            f"the recording has {recorded:.10g} samples a second, but the pilots are "
            f"{share * (rate or own):.10g} Hz wide, so it cannot hold them; record at "
            f"{rate or own:.10g} Hz, or check the rate that the file states"
        )


def checked_recording(samples: ArrayLike | Samples, system: System, ofdm: Ofdm) -> Samples:
    """The recording, with one row for each row of ``received`` and at the right rate."""
    check_fit(system, ofdm)
    recording, rows, rate = as_samples(samples), system.received_shape[0], needed_rate(system, ofdm)
    check_width(recording, system, ofdm)
    if rate and (own := recording.sample_rate_hz) and abs(own / rate - 1) > SAME_RATE:
        raise InputError(
            f"the recording has {own:.10g} samples a second, but these OFDM symbols need "
            f"{rate:.10g}; give load_samples resample_hz={rate:.10g}"
        )
    if len(recording) == rows:
        return recording
    if len(recording) == system.num_antennas and system.combiner is None:
        shape = rows, recording.shape[1]
        return Samples(lambda *ends: recording.read(*ends)[system.antennas], shape)
    advice = "; transpose it" if recording.shape[1] == rows else ""
    raise InputError(
        f"samples has shape {recording.shape}; ({rows}, time) is wanted, with one row for each of "
        f"the system's antennas or radio chains{advice}"
    )


def symbol_waveforms(values: np.ndarray, system: System, ofdm: Ofdm, symbol: int) -> np.ndarray:
    """(rows, prefix + fft_size), one symbol of (rows, Bp) values."""
    own, size = system.symbols == symbol, ofdm.fft_size
    bins = np.zeros((len(values), size), complex)
    bins[:, system.subcarriers[own] - system.num_subcarriers // 2] = values[:, own]
    times = np.arange(-ofdm.prefix_of(symbol), size)
    return np.fft.ifft(bins, norm="ortho")[:, times] * ofdm.turns(symbol, times)


def waveforms(values: np.ndarray, system: System, ofdm: Ofdm) -> np.ndarray:
    """(rows, samples), all symbols of (rows, Bp) values."""
    length = ofdm.span(int(system.symbols.max())).stop
    checks.within_limit("the size of the waveforms", len(values), length)
    whole = np.zeros((len(values), length), complex)
    for symbol in np.unique(system.symbols).tolist():
        whole[:, ofdm.span(symbol)] = symbol_waveforms(values, system, ofdm, symbol)
    return whole


def columns(
    recording: Samples, system: System, ofdm: Ofdm, start: int, offset: float
) -> np.ndarray:
    """(rows, Bp), the pilots' subcarriers. Samples outside the recording count as zeros."""
    received = np.empty((len(recording), len(system.symbols)), complex)
    for symbol in np.unique(system.symbols).tolist():
        own = system.symbols == symbol
        bins = system.subcarriers[own] - system.num_subcarriers // 2
        received[:, own] = _spectrum(recording, ofdm, start, offset, symbol)[:, bins]
    return received


def whole_grid(
    recording: Samples, system: System, ofdm: Ofdm, start: int, offset: float, num_symbols: int
) -> np.ndarray:
    """(rows, num_symbols, B), masked in the symbols that the recording does not hold."""
    count, band = checked_num_symbols(system, num_symbols), system.num_subcarriers
    grid: np.ndarray = np.empty((len(recording), count, band), complex)
    for symbol in range(count):
        grid[:, symbol] = _spectrum(recording, ofdm, start, offset, symbol)[
            :, np.arange(band) - band // 2
        ]
    firsts = start + np.array([ofdm.body_start(symbol) for symbol in range(count)])
    if (is_cut := (firsts < 0) | (firsts + ofdm.fft_size > recording.shape[1])).any():
        grid = np.ma.array(grid)
        grid[:, is_cut] = np.ma.masked
    return grid


def _spectrum(recording: Samples, ofdm: Ofdm, start: int, offset: float, symbol: int) -> np.ndarray:
    """(rows, fft_size), the bins of one symbol."""
    first, times = start + ofdm.body_start(symbol), np.arange(ofdm.fft_size)
    turns = ofdm.turns(symbol, times) * drift(offset, first + times, ofdm)
    return np.fft.fft(recording.block(first, first + len(times)) * turns.conj(), norm="ortho")


def drift(offset: float, times: np.ndarray, ofdm: Ofdm) -> np.ndarray:
    """What a frequency offset, in subcarriers, multiplies the samples at these times by."""
    return phasors(2 * np.pi * offset * times / ofdm.fft_size)
