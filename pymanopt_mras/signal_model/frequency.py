"""Frequency and time: how a device's path at any delay appears on the columns of the signal."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from pymanopt_mras._helpers.arrays import mean_turn, phasors, power
from pymanopt_mras._helpers.caching import changed_copy
from .system import System
from .transforms import PartialDft

EARLY = 2.0  # samples before the window that are searched too
_LEAST_REACH = 512  # samples; late paths are sought this far, or eight windows, or a quarter symbol
_FINE = 4  # shifts tried in each sample
_SAME = 0.93  # squared coherence of an atom with its own copy an eighth of a sample away
_SIMILAR = 0.4  # from here, a copy on the grid may match better than the true path off it
_SHARED = 0.6  # more than random pilots reach by chance


class Frequency:
    """The subcarriers, symbols and pilots of the columns in use.

    Args:
        system: The system.
        columns: The indices of the columns in use.

    Attributes:
        pilots: (N, P), weighted, each of unit norm.
        norms: (N,) the norms that they had.
        phases: (P,) the radians that one sample of delay adds.
        cell: The delay that the pilots resolve, in samples.
        period: The delay after which all atoms repeat, in samples.
    """

    def __init__(self, system: System, columns: np.ndarray) -> None:
        self.system, self._columns = system, columns
        self._known_copies: dict[int, tuple[np.ndarray, ...]] = {}
        self._searches: dict[int, PartialDft] = {}
        self.subcarriers, self.symbols = system.subcarriers[columns], system.symbols[columns]
        self.pilots, self.norms = _unit_rows(system.pilots[:, columns])
        self.phases = -2 * np.pi * self.subcarriers / system.num_subcarriers
        band = system.num_subcarriers
        self.period = _period(self.subcarriers, band)
        self.cell = max(band / (np.sqrt(12) * self.subcarriers.std() + 1), 1.0)

    def weighted(self, weights: np.ndarray | None, own: Mapping[int, np.ndarray]) -> "Frequency":
        """The same columns, with every pilot times (P,) weights, and some times their ``own``."""
        pilots = self.system.pilots[:, self._columns] * (1 if weights is None else weights)
        for device, gains in own.items():
            pilots[device] *= gains
        pilots, norms = _unit_rows(pilots)
        return changed_copy(self, pilots=pilots, norms=norms)

    def waves(self, delays: np.ndarray, kind: DTypeLike = complex) -> np.ndarray:
        """(k, P) the responses at delays in samples, before the pilot."""
        return phasors(np.multiply.outer(delays, self.phases), kind)

    def atoms(
        self, devices: np.ndarray | int, delays: np.ndarray, kind: DTypeLike = complex
    ) -> np.ndarray:
        """(k, P), of unit norm, for one device or one device a delay."""
        return self.waves(delays, kind) * self.pilots[devices].astype(kind, copy=False)

    def span(self, device: int) -> range:
        """The subcarriers from a device's first pilot to its last.

        It is the whole band if no more than a few pilot spacings are left over.
        """
        band, used = self.system.num_subcarriers, self.subcarriers[self.pilots[device] != 0]
        spacing = np.ptp(used) / max(len(np.unique(used)) - 1, 1)
        if band - np.ptp(used) <= 4 * spacing or self.system.num_delays == 1:
            return range(band)
        return range(used.min(), used.max() + 1)

    def mean_gram(self, delays: np.ndarray, span: range) -> np.ndarray:
        """(k, k) mean products of the waves at these delays, over a range of subcarriers."""
        return mean_turn(np.subtract.outer(delays, delays), span, self.system.num_subcarriers)

    def reach_beyond_pilots(self, device: int, span: range) -> float:
        """How many times worse an error in delay is over a range than on a device's pilots."""
        weights = power(self.pilots[device])
        middle = weights @ self.subcarriers
        whole = (len(span) ** 2 - 1) / 12 + (middle - (span[0] + span[-1]) / 2) ** 2
        return float(whole / (weights @ (self.subcarriers - middle) ** 2 + 1e-6))

    def repeats(self, device: int) -> float:
        """In how many symbols a device sends the same pilot on the same subcarriers, in effect."""
        sums = np.zeros(self.system.num_subcarriers, complex)
        np.add.at(sums, self.subcarriers, self.pilots[device])
        return max(float(power(sums).sum()), 1.0)

    def own_period(self, device: int) -> float:
        """The delay after which one device's atoms repeat, in samples."""
        return _period(self.subcarriers[self.pilots[device] != 0], self.system.num_subcarriers)

    def rotation(self, offset: float | np.ndarray) -> np.ndarray:
        """(..., P) what a frequency offset, in cycles a symbol, multiplies the columns by."""
        return phasors(2 * np.pi * np.multiply.outer(offset, self.symbols))

    def best_offset(self, expected: np.ndarray, signal: np.ndarray) -> tuple[float, complex]:
        """The offset and the phase that best turn one (R, P) signal into another.

        This is the peak of a periodogram, and so the maximum-likelihood estimate.
        """
        symbols, numbers = np.unique(self.symbols, return_inverse=True)
        matches = np.zeros(len(symbols), dtype=complex)
        np.add.at(matches, numbers, np.vecdot(expected.T, signal.T))
        most = self.system.max_frequency_offset
        offsets = np.linspace(-most, most, 17 + 4 * len(self.search_offsets))
        for _ in range(6):  # each round narrows the range eightfold
            sums = phasors(-2 * np.pi * np.outer(offsets, symbols)) @ matches
            best, step = np.abs(sums).argmax(), np.diff(offsets).max()
            offset = float(offsets[best])
            offsets = np.clip(offset + np.linspace(-step, step, 17), -most, most)
        return offset, np.exp(1j * np.angle(sums[best]))

    @cached_property
    def search_offsets(self) -> np.ndarray:
        """Offsets that leave at most an eighth of a cycle from the first symbol to the middle."""
        most = self.system.max_frequency_offset
        count = 2 * int(most * 2 * np.ptp(self.symbols) + 0.5) + 1
        return (2 * np.arange(count) + 1 - count) * most / count

    @cached_property
    def search_delays(self) -> np.ndarray:
        """Half a cell apart, from just before the window to well past it, within one period."""
        window, step = self.system.num_delays, np.floor(self.cell + 0.5) / 2
        reach = min(max(8 * window, _LEAST_REACH, self.system.num_subcarriers / 4), self.period)
        early = min(EARLY, max(reach - window, 0) / 2) // step
        return step * (np.arange(max(np.ceil(reach / step), 1)) - early)

    @cached_property
    def num_timely(self) -> int:
        """How many of the search delays are not yet late."""
        return int(np.searchsorted(self.search_delays, self.system.num_delays + 1, "right"))

    def matches(
        self, beams: np.ndarray, devices: np.ndarray, count: int, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """(devices, k, count): (k, P) beams matched at the first search delays, and at the devices'
        frequency offsets if they are given."""
        pilots = self.pilots[devices]
        if offsets is not None and offsets.any():
            pilots = pilots * self.rotation(offsets)
        if count not in self._searches:
            halves = np.round(2 * self.search_delays[:count]).astype(int)
            steps = range(halves[0], halves[-1] + 1, int(np.diff(halves).max(initial=1)))
            band = 2 * self.system.num_subcarriers
            self._searches[count] = PartialDft(steps, self.subcarriers, band)
        return self._searches[count].match_pilots(beams, pilots)

    def is_outside(self, delays: np.ndarray) -> np.ndarray:
        """Which delays lie outside the window, which runs from -1/2 to D - 1/2."""
        return np.abs(delays - (self.system.num_delays - 1) / 2) >= self.system.num_delays / 2

    def is_alias(self, device: int, delays: np.ndarray, *, nearly: bool = False) -> np.ndarray:
        """Which delays look exactly like one that is nearer to the window.

        That one may be the same device's or another's. ``nearly`` adds the delays outside the
        window that look much like one inside it, or like one far nearer to it.
        """
        aliased = self.is_outside(delays)
        if aliased.any():
            others, shifts, coherences = self._copies(device)
            own = self._distance(delays[aliased])[:, None]
            copies = self._distance(delays[aliased][:, None] + shifts)
            nearer = ((coherences > _SAME) | (others != device)) & (copies < own)
            # Where another device has near copies, late rays of the two could cancel each other.
            nearer |= (
                (own > EARLY) & (others != device) & (coherences > _SHARED) & (coherences <= _SAME)
            )
            aliased[aliased] = (nearer | ((copies <= np.maximum(own / 4, 0.5)) & nearly)).any(
                axis=1
            )
        return aliased

    def are_aliases(
        self, devices: np.ndarray, delays: np.ndarray, *, nearly: bool = False
    ) -> np.ndarray:
        """:meth:`is_alias` for delays that each belong to their own device."""
        aliased = self.is_outside(delays)
        for device in np.unique(devices[aliased]).tolist():
            aliased[devices == device] = self.is_alias(
                device, delays[devices == device], nearly=nearly
            )
        return aliased

    def near_copies(self, device: int) -> np.ndarray:
        """The shifts, in samples, that leave a device's own atoms much the same, but not quite."""
        others, shifts, coherences = self._copies(device)
        return np.unique(shifts[(others == device) & (coherences <= _SAME)] % (self.period or 1))

    def followers(self, device: int) -> list[int]:
        """The other devices into whose windows this one's paths fall, when up to a window late."""
        if len(self._twins(device)) == 1:
            return []
        others, shifts, coherences = self._copies(device)
        falls = (coherences > _SAME) & (others != device)
        return others[
            falls & (self._distance(shifts + self.system.num_delays + EARLY) < 1)
        ].tolist()

    def before_a_window(self, device: int, reach: float) -> list[tuple[int, float]]:
        """The devices and exact shifts that turn its last delays into theirs just before 0."""
        band, window, found = self.system.num_subcarriers, self.system.num_delays, []
        if len(self._twins(device)) == 1 and self.own_period(device) > window + reach:
            return []
        others, shifts, coherences = self._copies(device)
        shifts = (shifts + window + band / 2) % band - band / 2 - window
        is_near = (coherences > _SAME) & (np.abs(shifts + window + reach / 2) < reach / 2 + 1)
        for other, shift in zip(others[is_near].tolist(), shifts[is_near], strict=True):
            products = self.pilots[device] * self.atoms(other, np.array([shift]))[0].conj()
            turns, weights = np.angle(products * products.sum().conj()), np.abs(products)
            phases = self.phases - np.average(self.phases, weights=weights)
            found.append((other, shift + (weights * phases) @ turns / (weights @ phases**2)))
        return found

    def _twins(self, device: int) -> np.ndarray:
        """The devices whose pilots have nearly this one's magnitudes, itself included."""
        return np.flatnonzero(self.magnitudes @ self.magnitudes[device] > _SAME**0.5)

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """The (N, P) magnitudes of the pilots."""
        return np.abs(self.pilots)

    def _distance(self, delays: np.ndarray) -> np.ndarray:
        """Samples from the window, round the symbol; negative inside it."""
        band, window = self.system.num_subcarriers, self.system.num_delays
        return np.abs((delays - (window - 1) / 2 + band / 2) % band - band / 2) - window / 2

    def _copies(self, device: int) -> tuple[np.ndarray, ...]:
        """Devices, shifts and squared coherences: its atom at d is like theirs at d + shift."""
        if device not in self._known_copies:
            size, found = _FINE * self.system.num_subcarriers, []
            for other in self._twins(device).tolist():
                spectrum = np.zeros(size, dtype=np.complex64)
                np.add.at(
                    spectrum, self.subcarriers, self.pilots[device] * self.pilots[other].conj()
                )
                like = power(scipy.fft.ifft(spectrum, norm="forward"))
                peaks = np.flatnonzero(like > _SIMILAR)
                rises = (like[peaks] > like[peaks - 1]) & (like[peaks] >= like[(peaks + 1) % size])
                peaks = peaks[rises & ((peaks > 0) | (other != device))]
                found.append([np.full(len(peaks), other), peaks / _FINE, like[peaks]])
            others, shifts, coherences = np.concatenate(found, axis=1)
            self._known_copies[device] = others.astype(int), shifts, coherences
        return self._known_copies[device]


def _unit_rows(pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    peaks = np.abs(pilots).max(axis=1)  # taken out first, so that no square overflows
    norms = peaks * np.linalg.norm(pilots / peaks[:, None], axis=1)
    return pilots / norms[:, None], norms


def _period(subcarriers: np.ndarray, band: int) -> float:
    """0 for a single subcarrier, on which all delays look alike."""
    step = np.gcd.reduce(subcarriers - subcarriers[0])
    return band / step if step else 0.0
