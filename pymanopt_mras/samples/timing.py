"""A burst's frequency offset, and where its first symbol should be taken to start.

The strongest device need not be the earliest. So the burst is taken apart into paths, by orthogonal
least squares on the time samples, and the start is put a little before the earliest of them.

On the subcarriers, a pilot that is a cyclic shift of another looks just like that other one with a
delay. In time they differ at the two ends of each symbol, which is why this works on time samples.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from ..arrays import adjoint, energy, power
from ..signal_model.system import System
from .ofdm import Ofdm, drift, waveforms
from .recording import Samples

_MOST_PATHS = 96
_MOST_ROWS = 16  # the strongest combinations of the antennas are enough for the timing
_FAINTEST = 1e-4  # of the strongest path's energy
_BY_CHANCE = 1e-2  # the probability that noise gives a further path
_RIVAL = 0.5  # of the best match, from which a lag may be that of the strongest path
_NEW = 0.02  # of a waveform's energy, which must lie outside those of the paths so far
_FIRST, _LAST = 0.03, 0.01  # of a device's strongest path, from which its first and last count
_SETTLED = 0.01  # subcarriers; after a smaller step in the offset, the paths stay as they are
_ROUNDS = 4
_MOST_VALUES = 2**21  # in one batch of transforms


class Timing(NamedTuple):
    """The start, and the offset in subcarriers."""

    start: int
    offset: float


class _Paths(NamedTuple):
    devices: np.ndarray
    lags: np.ndarray
    energies: np.ndarray


def offset_from_prefixes(recording: Samples, system: System, ofdm: Ofdm, start: int) -> float:
    """The turn of phase between the prefixes and the ends of their symbols, in subcarriers.

    It is taken where the two agree best, within half a symbol of ``start``.
    """
    size, reach = ofdm.fft_size, ofdm.fft_size // 2
    totals = np.zeros(2 * reach + 1, complex)
    for symbol in np.unique(system.symbols).tolist():
        span = ofdm._span(symbol)
        block = recording._block(start + span.start - reach, start + span.stop + reach)
        sums = np.r_[0, np.cumsum(np.vecdot(block[:, :-size].T, block[:, size:].T))]
        totals += sums[-len(totals) :] - sums[: len(totals)]
    best = totals[np.abs(totals).argmax()] * (-1) ** ofdm.half_subcarrier_shift
    return float(np.angle(best) / (2 * np.pi)) if best else 0.0


class Synchroniser:
    """The devices' whole waveforms, at each lag near the place where one of them matched.

    Attributes:
        window: The system's delay window, in samples of the recording.
        length: The samples from the first pilot symbol to the last.
    """

    def __init__(self, system: System, ofdm: Ofdm) -> None:
        self._system, self._ofdm = system, ofdm
        self._unit = ofdm.fft_size / system.num_subcarriers  # samples in one of the system's delays
        self.window = int(np.ceil(system.num_delays * self._unit))
        self._reach = ofdm.fft_size // 2 + self.window
        self._first = ofdm._span(int(system.symbols.min())).start
        pilots = system.pilots / np.abs(system.pilots).max(axis=1, keepdims=True)
        waves = waveforms(pilots, system, ofdm)[:, self._first :]
        self._waves = (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.complex64)
        self.length = waves.shape[1]
        self._size = fft.next_fast_len(self.length + 2 * self._reach)
        self._spectra = fft.fft(self._waves, self._size).conj()

    def timing(self, recording: Samples, anchor: int) -> Timing:
        """That of the burst in which some waveform matched from ``anchor``."""
        begin = anchor + self._first - self._reach
        block = recording._block(begin, begin + self.length + 2 * self._reach)
        block /= np.abs(block).max() + 1e-300
        if len(block) > _MOST_ROWS:
            block = adjoint(np.linalg.eigh(block @ adjoint(block))[1][:, -_MOST_ROWS:]) @ block
        times = np.arange(block.shape[1]) - block.shape[1] / 2
        offset = offset_from_prefixes(recording, self._system, self._ofdm, anchor)
        for _ in range(_ROUNDS):
            turned = block * drift(-offset, times, self._ofdm)
            paths, basis = self._paths(turned)
            step = self._offset_step(turned, basis, times)
            step += self._offset_step(turned * drift(-step, times, self._ofdm), basis, times)
            offset += step
            if abs(step) < _SETTLED:
                break
        earliest, latest = _ends(paths, self.window)
        # Channels have a sharp start and a long tail, so most of the spare room goes to the tail.
        room = min(self.window - self._unit, max(self._ofdm.prefix)) - (latest - earliest)
        lead = max(room / 3, self._unit / 2) + self._system.first_delay * self._unit
        return Timing(anchor - self._reach + earliest - round(lead), offset)

    def _matches(self, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """(N, rows, lags), the inner products of the rows with each waveform at these lags."""
        spectra = fft.fft(rows.astype(np.complex64), self._size)
        step = max(1, _MOST_VALUES // spectra.size)
        parts = np.split(self._spectra, range(step, len(self._spectra), step))
        return np.concatenate([fft.ifft(x[:, None] * spectra)[..., lags] for x in parts])

    def _paths(self, block: np.ndarray) -> tuple[_Paths, np.ndarray]:
        """The paths, and an orthonormal basis of their waveforms, as rows."""
        lags = np.arange(2 * self._reach + 1)
        best = sum(power(self._matches(row[None], lags))[:, 0] for row in block)
        is_rival = np.max(best, axis=0) >= _RIVAL * np.max(best)
        lags = lags[ndimage.maximum_filter1d(is_rival, 2 * self.window + 1)]
        matches, left = self._matches(block, lags), block.copy()
        outside = np.ones((len(matches), len(lags)), np.float32)
        basis = np.zeros((_MOST_PATHS, block.shape[1]), complex)
        triangle, picked, bar = np.zeros((_MOST_PATHS,) * 2, complex), [], 0.0
        for count in range(_MOST_PATHS):
            heights = power(matches).sum(axis=1) * (outside > _NEW) / np.maximum(outside, _NEW)
            device, place = np.unravel_index(heights.argmax(), heights.shape)
            wave = np.zeros(block.shape[1], complex)
            wave[lags[place] : lags[place] + self.length] = self._waves[device]
            if not count:
                faintest = _FAINTEST * heights.max()
            bar = max(self._by_chance(left, wave, heights.size), faintest)
            if count and heights.max() <= bar:
                break
            triangle[count, :count] = (basis[:count] @ wave.conj()).conj()
            wave -= triangle[count, :count] @ basis[:count]
            triangle[count, count] = np.linalg.norm(wave)
            basis[count] = wave = wave / triangle[count, count]
            gains, overlaps = left @ wave.conj(), self._matches(wave[None], lags)
            left -= np.outer(gains, wave)
            matches -= overlaps * gains[:, None].astype(np.complex64)
            outside -= power(overlaps[:, 0])
            picked.append((device, lags[place]))
        basis, triangle = basis[: len(picked)], triangle[: len(picked), : len(picked)]
        kept, energies = _needed(triangle, block @ adjoint(basis), bar)
        devices, places = np.array(picked)[kept].T
        return _Paths(devices, places, energies), basis

    def _by_chance(self, left: np.ndarray, wave: np.ndarray, tries: int) -> float:
        """The energy that noise could give to a waveform, if it came from few directions."""
        weighted = left[:, wave != 0] * np.abs(wave[wave != 0])
        level = energy(weighted)
        directions = max(level**2 / (energy(weighted @ adjoint(weighted)) + 1e-300), 1)
        return level * special.gammainccinv(directions, _BY_CHANCE / tries) / directions

    def _offset_step(self, block: np.ndarray, basis: np.ndarray, times: np.ndarray) -> float:
        """A Gauss-Newton step in subcarriers, with the paths' gains free to follow."""
        fitted = block @ adjoint(basis) @ basis
        slope = 2j * np.pi / self._ofdm.fft_size * times * fitted
        slope -= slope @ adjoint(basis) @ basis
        return float(np.vdot(slope, block - fitted).real / (energy(slope) + 1e-300))


def _needed(waves: np.ndarray, signal: np.ndarray, bar: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of ``waves`` that the signal cannot do without, and the energies of their gains.

    An early choice of the wrong cyclic shift is needless once the right one has been found.
    """
    kept = np.arange(len(waves))
    while True:
        inverse = np.linalg.inv(waves[kept] @ adjoint(waves[kept]))
        energies = power(signal @ adjoint(waves[kept]) @ inverse).sum(axis=0)
        losses = energies / inverse.diagonal().real
        if len(kept) == 1 or losses.min() > bar:
            return kept, energies
        kept = np.delete(kept, losses.argmin())


def _ends(paths: _Paths, window: int) -> tuple[int, int]:
    """The lags of the earliest and the latest path that matter to their own devices, among those
    in the delay window that holds the most energy."""
    gaps = paths.lags - paths.lags[:, None]
    inside = (gaps >= 0) & (gaps < window)
    devices, lags, energies = (x[inside[np.argmax(inside @ paths.energies)]] for x in paths)
    shares = energies / np.max((devices == devices[:, None]) * energies, axis=1)
    return int(lags[shares >= _FIRST].min()), int(lags[shares >= _LAST].max())
