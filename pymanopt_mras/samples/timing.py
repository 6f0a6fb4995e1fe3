"""A burst's frequency offset, and where its first symbol should be taken to start.

The strongest device need not be the earliest. So the burst is taken apart into paths, by orthogonal
least squares on the time samples, and the start is put a little before the earliest of them.

On the subcarriers, a pilot that is a cyclic shift of another looks just like that other one with a
delay. In time they differ at the two ends of each symbol, which is why this works on time samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from pymanopt_mras._helpers.arrays import adjoint, energy, power
from pymanopt_mras.signal_model.system import System
from .ofdm import Ofdm, drift, waveforms
from .recording import Samples

_MOST_PATHS = 96
_MOST_ROWS = 16  # the strongest combinations of the antennas are enough for the timing
_FAINTEST = 1e-4  # of the strongest path's energy
_BY_CHANCE = 1e-2  # the probability that noise gives a further path
_RIVAL = 0.5  # of the best match, from which a lag may be that of the strongest path
_NEW = 0.02  # of a waveform's energy, which must lie outside those of the paths so far
_FIRST, _LAST = 0.03, 0.01  # of a device's strongest path, from which its first and last count
_SIDELOBE = 0.1  # of a device's path, under which one that lies very close to it does not count
_STRONG = 0.03  # of the strongest path's energy, from which an error of the offset shows in one
_APART = 0.75  # a path's weight far from the first one, where a cyclic shift of any path fits too
_SLOPE = -1  # stands for a device, where a waveform is no path
_SETTLED = 0.01  # subcarriers; after a smaller step in the offset, the paths stay as they are
_ROUNDS = 4
_LEAST_PREFIX_NATS = 12.0  # against chance, for the prefixes to give an offset
_MOST_VALUES = 2**21  # in one batch of transforms


class _Arrivals(NamedTuple):
    devices: np.ndarray
    lags: np.ndarray
    energies: np.ndarray


@dataclass(frozen=True, eq=False)
class BurstFit:
    """A burst, taken apart into paths.

    Attributes:
        start: Where its first symbol should be taken to start.
        offset: In subcarriers.
        devices: (paths,) each path's device, the strongest path first.
        arrivals: (paths,) the sample at which its waveform's first pilot symbol begins.
        gains: (antennas, paths).
        explained: The energy of the fit, with any other paths that were near.
        count: The number of all those paths.
        bar: The energy that noise could give to one path.
    """

    start: int
    offset: float
    devices: np.ndarray
    arrivals: np.ndarray
    gains: np.ndarray
    explained: float
    count: int
    bar: float
    _waves: np.ndarray
    _ofdm: Ofdm

    @cached_property
    def span(self) -> range:
        """The samples that its waveforms cover."""
        return range(int(self.arrivals.min()), int(self.arrivals.max()) + self._waves.shape[1])

    @property
    def reach(self) -> int:
        """About how far from its start any burst of the system extends."""
        return abs(self.span.stop - self.start) + self._ofdm.fft_size

    @property
    def senders(self) -> set[int]:
        """The devices that have more than a trace of its energy."""
        energies = np.bincount(self.devices, power(self.gains).sum(axis=0))
        return set(np.flatnonzero(energies > _LAST * energies.max()).tolist())

    def waveform(self) -> np.ndarray:
        """That of its strongest device, at its offset."""
        wave = self._waves[self.devices[0]]
        return wave * drift(self.offset, np.arange(len(wave)), self._ofdm)

    def signal(self, start: int, stop: int) -> np.ndarray:
        """(antennas, stop - start), the fitted samples."""
        places = np.arange(start, stop) - self.arrivals[:, None]
        is_inside = (places >= 0) & (places < self._waves.shape[1])
        waves = self._waves[self.devices[:, None], places * is_inside] * is_inside
        return self.gains @ waves * drift(self.offset, np.arange(start, stop), self._ofdm)


def offset_from_prefixes(
    recording: Samples, system: System, ofdm: Ofdm, start: int
) -> float | None:
    """The turn of phase between the prefixes and the ends of their symbols, in subcarriers.

    It is taken where the two agree best, within half a symbol of ``start``. It is None if they do
    not agree well enough anywhere.
    """
    size, reach, count = ofdm.fft_size, ofdm.fft_size // 2, 0
    totals = np.zeros((2, 2 * reach + 1), complex)
    for symbol in np.unique(system.symbols).tolist():
        span, count = ofdm.span(symbol), count + ofdm.prefix_of(symbol) * len(recording)
        block = recording.block(start + span.start - reach, start + span.stop + reach)
        powers = power(block).sum(axis=0)
        products = np.vecdot(block[:, :-size].T, block[:, size:].T)
        sums = np.cumsum(np.pad([products, powers[:-size] + powers[size:]], ((0, 0), (1, 0))), 1)
        totals += sums[:, -totals.shape[1] :] - sums[:, : totals.shape[1]]
    likeness = 2 * np.abs(totals[0]) / (totals[1].real + 1e-3 * totals[1].real.max() + 1e-300)
    if count * likeness.max() ** 2 < _LEAST_PREFIX_NATS:
        return None
    best = totals[0, likeness.argmax()] * (-1) ** ofdm.half_subcarrier_shift
    return float(np.angle(best) / (2 * np.pi))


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
        self._first = ofdm.span(int(system.symbols.min())).start
        pilots = system.pilots / np.abs(system.pilots).max(axis=1, keepdims=True)
        waves = waveforms(pilots, system, ofdm)[:, self._first :]
        self._waves = (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.complex64)
        self.length = waves.shape[1]
        self._size = fft.next_fast_len(self.length + 2 * self._reach)
        # Over a long burst, even a small step of the offset changes which paths fit.
        self._settled = _SETTLED * min(1, 8 * ofdm.fft_size / self.length)
        self._is_narrow = np.ptp(system.subcarriers) < ofdm.fft_size / 3
        self._ramps = np.zeros(self.length)  # the time within each symbol
        for symbol in np.unique(system.symbols).tolist():
            first, last = (
                x - self._first for x in (ofdm.span(symbol).start, ofdm.span(symbol).stop)
            )
            self._ramps[first:last] = np.linspace(-1, 1, last - first)
        self._spectra = fft.fft(self._waves, self._size).conj()

    def fit(self, recording: Samples, anchor: int, offset: float) -> BurstFit:
        """The burst in which some waveform matched from ``anchor``, at about this offset."""
        begin, ofdm = anchor + self._first - self._reach, self._ofdm
        whole = recording.block(begin, begin + self.length + 2 * self._reach)
        block = whole / (scale := np.abs(whole).max() + 1e-300)
        if len(block) > _MOST_ROWS:
            block = adjoint(np.linalg.eigh(block @ adjoint(block))[1][:, -_MOST_ROWS:]) @ block
        times = np.arange(block.shape[1]) - block.shape[1] / 2
        for _ in range(_ROUNDS):
            turned = block * drift(-offset, times, ofdm)
            paths, bar = self._paths(turned)
            waves = np.array(
                [self._placed(self._waves[n], lag) for n, lag, _ in zip(*paths, strict=True)]
            )
            basis = np.linalg.solve(np.linalg.cholesky(waves @ adjoint(waves)), waves)
            step = self._offset_jump(turned, basis)
            for _ in range(2):
                step += self._offset_step(turned * drift(-step, times, ofdm), basis, times)
            offset += step
            if abs(step) < self._settled:
                break
        matches = whole * drift(-offset, begin + np.arange(len(times)), ofdm) @ adjoint(waves)
        gains = matches @ np.linalg.inv(waves @ adjoint(waves))
        own, earliest, latest = _one_window(paths, self.window, self._unit)
        # Channels have a sharp start and a long tail, so most of the spare room goes to the tail.
        room = min(self.window - self._unit, max(ofdm.prefix)) - (latest - earliest)
        # A faint early path may be false, so it never pushes the strongest out of the window.
        most = self.window - self._unit / 2 - (paths.lags[own[0]] - earliest)
        lead = min(max(room / 3, self._unit / 2), most) + self._system.first_delay * self._unit
        return BurstFit(
            anchor - self._reach + earliest - round(lead),
            offset,
            paths.devices[own],
            begin + paths.lags[own],
            gains[:, own],
            float(np.vdot(gains, matches).real),
            len(waves),
            bar * scale**2,
            self._waves,
            ofdm,
        )

    def could_be_a_path(self, fit: BurstFit, other: BurstFit) -> bool:
        """Whether a fit is as good a path of one of another burst's senders, in that one's window.

        That happens with cyclic shifts, where the symbols' ends are too weak to tell.
        """
        first = int(other.arrivals[0]) - self._reach
        signal = fit.signal(first, first + self.length + 2 * self._reach)
        signal = signal * drift(-other.offset, np.arange(signal.shape[1]), self._ofdm)
        scale = np.sqrt(energy(signal)) + 1e-300
        matches = self._matches(
            signal / scale, self._reach + np.arange(-self.window, self.window + 1)
        )
        share = power(matches[list(other.senders)]).sum(axis=1).max()
        return bool(share > 0.5 and (1 - share) * scale**2 < 3 * fit.bar)

    def anchor(self, fit: BurstFit) -> int:
        """The start at which a burst's strongest path matches."""
        return int(fit.arrivals[0]) - self._first

    def _matches(self, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """(N, rows, lags), the inner products of the rows with each waveform at these lags."""
        spectra = fft.fft(rows.astype(np.complex64), self._size)
        step = max(1, _MOST_VALUES // spectra.size)
        parts = np.split(self._spectra, range(step, len(self._spectra), step))
        return np.concatenate([fft.ifft(x[:, None] * spectra)[..., lags] for x in parts])

    def _paths(self, block: np.ndarray) -> tuple[_Arrivals, float]:
        """The paths, and the energy that each had to pass.

        An error of the offset must not be taken for further paths. So each strong device's first
        path brings along its own slope, whose gain is free too.
        """
        lags = np.arange(2 * self._reach + 1)
        best = sum(power(self._matches(row[None], lags))[:, 0] for row in block)
        is_rival = np.max(best, axis=0) >= _RIVAL * np.max(best)
        lags = lags[ndimage.maximum_filter1d(is_rival, 2 * self.window + 1)]
        matches, left = self._matches(block, lags), block.copy()
        outside = np.ones((len(matches), len(lags)), np.float32)
        basis = np.zeros((2 * _MOST_PATHS, block.shape[1]), complex)
        triangle, picked = np.zeros((len(basis),) * 2, complex), list[tuple[int, int]]()

        def add(wave: np.ndarray, device: int, lag: int) -> None:
            count = len(picked)
            triangle[count, :count] = (basis[:count] @ wave.conj()).conj()
            wave = wave - triangle[count, :count] @ basis[:count]
            triangle[count, count] = np.linalg.norm(wave)
            basis[count] = wave = wave / triangle[count, count]
            gains, overlaps = left @ wave.conj(), self._matches(wave[None], lags)
            left[:] -= np.outer(gains, wave)
            matches[:] -= overlaps * gains[:, None].astype(np.complex64)
            outside[:] -= power(overlaps[:, 0])
            picked.append((device, lag))

        strongest = power(matches).sum(axis=1).max()
        while len(picked) < _MOST_PATHS:
            heights = power(matches).sum(axis=1) * (outside > _NEW) / np.maximum(outside, _NEW)
            is_apart = np.abs(lags - picked[0][1]) > self.window if picked else False
            liked = np.where(is_apart, _APART * heights, heights)
            device, place = map(int, np.unravel_index(liked.argmax(), liked.shape))
            wave = self._placed(self._waves[device], lags[place])
            # Only what is new in a waveform counts, and that may lie in the loud data next to it.
            new = wave - (basis[: len(picked)].conj() @ wave) @ basis[: len(picked)]
            new /= np.linalg.norm(new) + 1e-300
            bar = max(self._by_chance(left, new, heights.size), _FAINTEST * strongest)
            if picked and liked.max() <= bar:
                break
            is_first = all(device != other for other, _ in picked)
            add(wave, device, lags[place])
            if is_first and heights.max() > _STRONG * strongest:
                add(self._placed(self._waves[device] * self._ramps, lags[place]), _SLOPE, 0)
        count, (devices, places) = len(picked), np.array(picked).T
        signal = block @ adjoint(basis[:count])
        kept, energies = _needed(triangle[:count, :count], signal, bar, devices != _SLOPE)
        return _Arrivals(devices[kept], places[kept], energies), bar

    def _placed(self, wave: np.ndarray, lag: int) -> np.ndarray:
        whole = np.zeros(self.length + 2 * self._reach, complex)
        whole[lag : lag + self.length] = wave
        return whole

    def _by_chance(self, left: np.ndarray, wave: np.ndarray, tries: int) -> float:
        """The energy that noise could give to a waveform, if it came from few directions."""
        weighted = left[:, wave != 0] * np.abs(wave[wave != 0])
        level = energy(weighted)
        directions = max(level**2 / (energy(weighted @ adjoint(weighted)) + 1e-300), 1)
        if self._is_narrow:  # what is left may be data, which crowds into the pilots' own band
            shares = power(fft.fft(wave, self._size)) / self._size
            level = np.sum(power(fft.fft(left * np.abs(wave), self._size)) @ shares)
        return level * special.gammainccinv(directions, _BY_CHANCE / tries) / directions

    def _offset_jump(self, block: np.ndarray, basis: np.ndarray) -> float:
        """The best step of up to half a subcarrier, with the gains held.

        Symbols that lie far apart fit at several offsets, between which small steps cannot cross.
        """
        products = np.vecdot((block @ adjoint(basis) @ basis).T, block.T)
        size = fft.next_fast_len(8 * len(products))
        steps = fft.fftfreq(size) * self._ofdm.fft_size
        return float(steps[np.argmax(power(fft.fft(products, size)) * (np.abs(steps) <= 0.5))])

    def _offset_step(self, block: np.ndarray, basis: np.ndarray, times: np.ndarray) -> float:
        """A Gauss-Newton step in subcarriers, with the paths' gains free to follow."""
        fitted = block @ adjoint(basis) @ basis
        slope = 2j * np.pi / self._ofdm.fft_size * times * fitted
        slope -= slope @ adjoint(basis) @ basis
        return float(np.vdot(slope, block - fitted).real / (energy(slope) + 1e-300))


def _needed(
    waves: np.ndarray, signal: np.ndarray, bar: float, is_path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The paths among the rows of ``waves`` that the signal cannot do without, and their energies.

    An early choice of the wrong cyclic shift is needless once the right one has been found.
    """
    kept = np.arange(len(waves))
    while True:
        inverse = np.linalg.inv(waves[kept] @ adjoint(waves[kept]))
        energies = power(signal @ adjoint(waves[kept]) @ inverse).sum(axis=0)
        losses = np.where(is_path[kept], energies / inverse.diagonal().real, np.inf)
        if is_path[kept].sum() == 1 or losses.min() > bar:
            # Paths that are nearly alike can have large gains that cancel.
            added = power(signal @ np.linalg.qr(adjoint(waves[kept]))[0]).sum(axis=0)
            return kept[is_path[kept]], np.minimum(energies, added)[is_path[kept]]
        kept = np.delete(kept, losses.argmin())


def _one_window(paths: _Arrivals, window: int, unit: float) -> tuple[np.ndarray, int, int]:
    """The paths of the devices in the delay window that holds the most energy, strongest first; and
    the lags of the earliest and the latest in it that matter to their own devices."""
    gaps = paths.lags - paths.lags[:, None]
    windows = (gaps >= 0) & (gaps < window)
    is_inside = windows[np.argmax(windows @ paths.energies)]
    is_same = paths.devices == paths.devices[:, None]
    is_member = is_same @ (paths.energies * is_inside) > 0.5 * (is_same @ paths.energies)
    is_member |= paths.devices == paths.devices[np.argmax(paths.energies * is_inside)]
    shares = paths.energies / np.max(is_same * (paths.energies * is_inside), axis=1).clip(1e-300)
    beside = np.max((np.abs(gaps) <= 2.5 * unit) * paths.energies * is_inside * is_same, axis=1)
    shares *= paths.energies >= _SIDELOBE * beside
    first, last = (paths.lags[is_inside & is_member & (shares >= x)] for x in (_FIRST, _LAST))
    own = np.flatnonzero(is_member & (np.abs(paths.lags - first.min() - window / 2) < 2 * window))
    return own[np.argsort(-paths.energies[own])], int(first.min()), int(last.max())
