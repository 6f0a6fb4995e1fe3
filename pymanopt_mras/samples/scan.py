"""The first pass over a recording: matched filters, which show where a burst may be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from ..arrays import power
from ..signal_model.system import System
from .ofdm import Ofdm, symbol_waveforms
from .recording import Samples

_GATE = 1e-4  # the share of the samples of white noise that go on to the exact test
_BLOCK_VALUES = 2**17  # in the spectra of one block, which then stay in the processor's cache
_SILENCE = 1e-9  # of a block's greatest power; single precision cannot resolve less


class Peak(NamedTuple):
    """A device's waveform matches the recording from this start, this many times as well as noise
    does on average."""

    height: float
    start: int
    device: int


class Scanner:
    """Each device's matched filter for each symbol, applied by overlap and save.

    A filter's output power is summed over the antennas and divided by the power of the samples
    under it. A device's height is that of its worst symbol, so every symbol has to match.

    Args:
        is_sent: (N, symbols), whether each device's pilot in each of ``symbols`` counts.
    """

    def __init__(self, system: System, ofdm: Ofdm, symbols: list[int], is_sent: np.ndarray) -> None:
        self._spans, self._is_sent = [ofdm._span(symbol) for symbol in symbols], is_sent
        longest, rows = ofdm.fft_size + max(ofdm.prefix), system.received_shape[0]
        self._size = max(1024, 2 ** int(np.ceil(np.log2(3 * longest))))
        self._hop, self._radius = self._size - longest + 1, max(ofdm.fft_size // 2, 1)
        self._count = max(2, _BLOCK_VALUES // (self._size * rows * len(symbols)))
        self._filters = []
        for symbol in symbols:
            waves = symbol_waveforms(system.pilots, system, ofdm, symbol)
            waves /= np.abs(waves).max(axis=1, keepdims=True) + 1e-300
            waves /= np.sqrt(power(waves).mean(axis=1, keepdims=True)) + 1e-300
            self._filters.append(fft.fft(waves.astype(np.complex64), self._size).conj())
        rates = (_GATE / len(is_sent)) ** (1 / is_sent.sum(axis=1))
        self._gates = special.gammainccinv(rows, rates) / rows

    def blocks(self, recording: Samples) -> Iterator[tuple[list[Peak], int]]:
        """The peaks in each block of the recording, and the number of samples in that block."""
        step, radius = self._count * self._hop - 2 * self._radius, self._radius
        first = -self._spans[0].start - radius
        for begin in range(first, first + recording.shape[1] + radius, step):
            heights, devices = self.heights(recording, begin - radius)
            is_peak = (heights > 0) & (heights == ndimage.maximum_filter1d(heights, 2 * radius + 1))
            places = (np.flatnonzero(is_peak[radius:-radius]) + radius).tolist()
            peaks = [Peak(heights[x], begin - radius + x, int(devices[x])) for x in places]
            yield peaks, step

    def heights(self, recording: Samples, begin: int) -> tuple[np.ndarray, np.ndarray]:
        """For each start in one block, the best height that passes the gate, and its device."""
        spectra, weights = zip(
            *(self._prepared(recording, begin, x) for x in self._spans), strict=True
        )
        best = np.zeros(self._count * self._hop, np.float32)
        devices = np.zeros(len(best), int)
        for device, is_sent in enumerate(self._is_sent):
            worst = np.full(len(best), np.inf, np.float32)
            for number in np.flatnonzero(is_sent):
                outputs = fft.ifft(
                    spectra[number] * self._filters[number][device], overwrite_x=True
                )
                levels = power(outputs[..., : self._hop]).sum(axis=0).ravel()
                np.minimum(worst, levels * weights[number], out=worst)
                if not (worst > self._gates[device]).any():
                    break
            places = np.flatnonzero(worst > self._gates[device])
            places = places[worst[places] > best[places]]
            best[places], devices[places] = worst[places], device
        return best, devices

    def _prepared(
        self, recording: Samples, begin: int, span: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of one symbol's overlapping segments, and 1 / the energy at each start."""
        first, length, starts = begin + span.start, span.stop - span.start, self._count * self._hop
        block = recording._block(first, first + starts - self._hop + self._size)
        block = (block / (np.abs(block.view(float)).max() + 1e-300)).astype(np.complex64)
        sums = np.concatenate([[0], np.cumsum(power(block).sum(axis=0), dtype=float)])
        energies = sums[length : length + starts] - sums[:starts] + _SILENCE * length
        segments = np.lib.stride_tricks.sliding_window_view(block, self._size, axis=1)
        return fft.fft(segments[:, :: self._hop]), (1 / energies).astype(np.float32)
