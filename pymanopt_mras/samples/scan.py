"""Matched filters, which show where a burst may be."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from pymanopt_mras._helpers.arrays import phasors, power
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.system import System
from .ofdm import Ofdm, symbol_waveforms
from .recording import Samples

LEAST_PILOTS = 8  # subcarriers, for a symbol to be searched for
_GATE = 1e-4  # the share of the samples of white noise that go on to the exact test
_LONE_GATE = 1e-9  # the same for a match of one symbol alone
_BLOCK_VALUES = 2**17  # in the spectra of one block, which then stay in the processor's cache
_SILENCE = 1e-9  # of a block's greatest power; single precision cannot resolve less


class Peak(NamedTuple):
    """A device's waveform matches the recording from this start and at this offset, this many times
    as well as noise does on average."""

    height: float
    start: int
    device: int
    offset: float


class Peaks(NamedTuple):
    """Where all of a device's symbols match, and where one of them does."""

    whole: list[Peak]
    lone: list[Peak]


class Scanner:
    """Each device's matched filter for each symbol, applied by overlap and save.

    A filter's output power is summed over the antennas and divided by the power of the samples
    under it. A device's height is that of its worst symbol, so every symbol has to match.

    Attributes:
        symbols: Those that are searched for.
        step: The starts that one block covers.
    """

    def __init__(self, system: System, ofdm: Ofdm) -> None:
        self.symbols, self._is_sent = _searched_symbols(system)
        self._spans, self._fft_size = [ofdm.span(x) for x in self.symbols], ofdm.fft_size
        longest, rows = ofdm.fft_size + max(ofdm.prefix), system.received_shape[0]
        self._size = max(1024, 2 ** int(np.ceil(np.log2(3 * longest))))
        self._hop, self._radius = self._size - longest + 1, max(ofdm.fft_size // 2, 1)
        count = max(2, _BLOCK_VALUES // (self._size * rows * len(self.symbols)))
        self.step = count * self._hop - 2 * self._radius
        self._filters = []
        for symbol in self.symbols:
            waves = symbol_waveforms(system.pilots, system, ofdm, symbol)
            waves /= np.abs(waves).max(axis=1, keepdims=True) + 1e-300
            waves /= np.sqrt(power(waves).mean(axis=1, keepdims=True)) + 1e-300
            self._filters.append(fft.fft(waves.astype(np.complex64), self._size).conj())
        rates = (_GATE / system.num_devices) ** (1 / self._is_sent.sum(axis=1))
        self._gates = special.gammainccinv(rows, rates) / rows
        # Data on the pilots' own band matches better than white noise, as the band is narrower.
        narrowness = ofdm.fft_size / (np.ptp(system.subcarriers) + 1)
        self._lone_gate = special.gammainccinv(rows, _LONE_GATE) / rows * min(narrowness, 3)

    def peaks(
        self, recording: Samples, starts: range, offset: float, *, thorough: bool = False
    ) -> Peaks:
        """Those among some starts, at one frequency offset.

        Unless it is ``thorough``, a later symbol is tried only where the earlier ones match.
        """
        found, radius = Peaks([], []), self._radius
        for begin in range(starts.start, starts.stop, self.step):
            length = min(self.step, starts.stop - begin)
            count = -(-(length + 2 * radius) // self._hop)
            both = self._heights(recording, begin - radius, count, offset, thorough)
            for peaks, heights, devices in zip(found, *both, strict=True):
                if not heights.any():
                    continue
                is_peak = (heights > 0) & (
                    heights == ndimage.maximum_filter1d(heights, 2 * radius + 1)
                )
                for place in np.flatnonzero(is_peak[radius : radius + length]).tolist():
                    at = place + radius
                    peaks.append(Peak(float(heights[at]), begin + place, int(devices[at]), offset))
        return found

    def _heights(
        self, recording: Samples, begin: int, count: int, offset: float, thorough: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each start in ``count`` segments, the best height that passes its gate, and its
        device. The first row is for all symbols, and the second for one alone."""
        spectra, weights = zip(
            *(self._prepared(recording, begin, count, x, offset) for x in self._spans), strict=True
        )
        best = np.zeros((2, count * self._hop), np.float32)
        devices = np.zeros(best.shape, np.int32)

        def keep(row: int, heights: np.ndarray, gate: float, device: int) -> None:
            places = np.flatnonzero(heights > gate)
            places = places[heights[places] > best[row, places]]
            best[row, places], devices[row, places] = heights[places], device

        for device, is_sent in enumerate(self._is_sent):
            worst, numbers = np.full(best.shape[1], np.inf, np.float32), np.flatnonzero(is_sent)
            for number in numbers:
                outputs = fft.ifft(
                    spectra[number] * self._filters[number][device], overwrite_x=True
                )
                heights = power(outputs[..., : self._hop]).sum(axis=0).ravel() * weights[number]
                np.minimum(worst, heights, out=worst)
                if len(numbers) > 1:
                    keep(1, heights, self._lone_gate, device)
                if not (thorough or (worst > self._gates[device]).any()):
                    break
            keep(0, worst, self._gates[device], device)
        return best, devices

    def _prepared(
        self, recording: Samples, begin: int, count: int, span: slice, offset: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of one symbol's overlapping segments, and 1 / the energy at each start."""
        first, length, starts = begin + span.start, span.stop - span.start, count * self._hop
        block = recording.padded(first, first + starts - self._hop + self._size)
        block = (block / (np.abs(block.view(float)).max() + 1e-300)).astype(np.complex64)
        sums = np.concatenate([[0], np.cumsum(power(block).sum(axis=0), dtype=float)])
        energies = sums[length : length + starts] - sums[:starts] + _SILENCE * length
        segments = np.lib.stride_tricks.sliding_window_view(block, self._size, axis=1)
        segments = segments[:, :: self._hop]
        if offset:
            turns = -2 * np.pi * offset / self._fft_size * np.arange(self._size)
            segments = segments * phasors(turns, np.complex64)
        return fft.fft(segments), (1 / energies).astype(np.float32)


def _searched_symbols(system: System) -> tuple[list[int], np.ndarray]:
    """The symbols that are searched for, and (N, symbols) which devices have a pilot in each."""
    symbols = np.unique(system.symbols)
    counts = (system.pilots != 0).astype(int) @ (system.symbols[:, None] == symbols)
    is_sent = counts >= LEAST_PILOTS
    if not is_sent.any(axis=1).all():
        raise InputError(
            f"the pilot in row {is_sent.any(axis=1).argmin()}, counting from 0, has fewer than "
            f"{LEAST_PILOTS} subcarriers in each symbol, which is too few to search for; give its "
            "start to demodulate"
        )
    return symbols[is_sent.any(axis=0)].tolist(), is_sent[:, is_sent.any(axis=0)]
