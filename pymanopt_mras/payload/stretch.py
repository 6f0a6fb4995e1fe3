"""A run of symbols that is refined as one, and the model of its channels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, power
from pymanopt_mras.signal_model.spreading import Spreading
from .equaliser import Alphabets
from .offsets import Leak
from .spread import despread, spread_moments


class Habits(NamedTuple):
    """What each of K devices keeps through a packet.

    Attributes:
        gains: The amplitude of its data over that of its pilot.
        leak: Of its frequency offset, which is 0 if that leaks too little to be seen.
        turns: In cycles a symbol; NaN if unknown.
    """

    gains: np.ndarray
    leak: Leak
    turns: np.ndarray

    @classmethod
    def plain(cls, count: int) -> "Habits":
        """Before any data has been seen."""
        return cls(np.ones(count), Leak(np.zeros(count)), np.full(count, np.nan))


class Stretch(NamedTuple):
    """What is known of some adjacent symbols.

    Attributes:
        received: (B, T, R), in units of the noise's amplitude.
        is_measured: (B, T, R).
        start: (B, T, K, space), the channels before the data is used.
        steadying: (3, T, K), the drifts that took the jumps and the turn out of those.
        turns: (K,), that turn in cycles a symbol.
        window: The delays that a path may have, in samples.
        combiners: (T, R, space), or None if the rows are that space.
        beams: (space, beams), in which a channel is sparse.
        is_data: (B, T, K).
        known: (B, T, K), the pilots and the other known values.
        is_pilot: (B, T, K), which of those are the system's pilots.
        level: (T,) the noise variance, with the errors of ``start``.
        anchors: For each device, a symbol at which the phase of ``start`` is right, or None if its
            pilots say so.
        earlier: What an earlier stretch found. It counts for the devices that have an anchor.
        max_turn: The system's ``max_frequency_offset``.
    """

    received: np.ndarray
    is_measured: np.ndarray
    start: np.ndarray
    steadying: np.ndarray
    turns: np.ndarray
    window: tuple[float, float]
    combiners: np.ndarray | None
    beams: np.ndarray
    is_data: np.ndarray
    known: np.ndarray
    is_pilot: np.ndarray
    level: np.ndarray
    alphabets: Alphabets
    spreading: Spreading | None
    anchors: list[int | None]
    earlier: Habits
    max_turn: float

    def points(self, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Equalised values as estimates of the constellations' points, with their variances."""
        if self.spreading is None:
            return values, variances
        return despread(self.spreading, values, variances, self.alphabets.powers)

    def moments(self, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means and variances of equalised values."""
        if self.spreading is None:
            return self.alphabets.moments(values, variances)
        return spread_moments(self.spreading, values, variances, self.alphabets)

    def observed(self, channels: np.ndarray) -> np.ndarray:
        """(B, T, K, R), what the measured rows see of channels in the space."""
        if self.combiners is not None:
            channels = channels @ self.combiners.swapaxes(1, 2)
        return channels if self.is_measured.all() else channels * self.is_measured[:, :, None]


@dataclass(frozen=True)
class Refinement:
    """``channel[t] = factors[t] * (start[t] + sum_j basis[t, j] correction[j])``, for each device.

    Attributes:
        basis: (K, T, J) polynomials in time.
        correction: (J, K, B, space).
        drifts: (3, T, K): the phase, the logarithm of the gain, and the radians by which a delay
            turns the band's upper edge. They make the factors.
    """

    basis: np.ndarray
    correction: np.ndarray
    drifts: np.ndarray

    def factors(self, symbols: slice = slice(None)) -> np.ndarray:
        """(B, T, K)."""
        return factors_of(self.drifts[:, symbols], self.correction.shape[2])

    def corrected(self, start: np.ndarray) -> np.ndarray:
        """(B, T, K, space), the channels without their factors."""
        if not self.correction.any():
            return start
        whole = np.empty_like(start)
        basis = self.basis[..., : len(self.correction)].astype(start.real.dtype)
        parts = np.ascontiguousarray(self.correction.transpose(2, 1, 0, 3)).view(basis.dtype)
        np.matmul(basis, parts, out=whole.view(basis.dtype).swapaxes(1, 2))
        whole += start
        return whole

    def correction_at(self, device: int, symbol: int) -> np.ndarray:
        """(space, B)."""
        weights = self.basis[device, symbol, : len(self.correction)]
        return np.tensordot(weights, self.correction[:, device], 1).T


class Drifting(NamedTuple):
    """The channels of some devices through a whole packet.

    Attributes:
        drifts: (3, T, K), as in ``Refinement``.
        unturned: Gives a device's (M, B) channel at a symbol, without those.
    """

    devices: np.ndarray
    drifts: np.ndarray
    unturned: Callable[[int, int], np.ndarray]

    def at(self, device: int, symbol: int) -> np.ndarray:
        """(M, B)."""
        channel, row = self.unturned(device, symbol), np.searchsorted(self.devices, device)
        return channel * factors_of(self.drifts[:, symbol, row, None], channel.shape[1]).ravel()


def factors_of(drifts: np.ndarray, band: int) -> np.ndarray:
    """(B, T, K), from (3, T, K) drifts."""
    phases, levels, slopes = drifts
    return np.exp(levels) * phasors(phases + across_band(band) * slopes)


def across_band(band: int) -> np.ndarray:
    """(B, 1, 1), from -1 at the band's lower edge to 1 at its upper one."""
    return ((2 * np.arange(band) + 1) / band - 1)[:, None, None]


def sent_power(stretch: Stretch) -> np.ndarray:
    """(B, T, K), the expected power of each value."""
    return np.where(stretch.is_data, stretch.alphabets.powers, power(stretch.known))
