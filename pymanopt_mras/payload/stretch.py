"""A run of symbols that is refined as one, and the model of its channels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import phasors, power
from .equaliser import Alphabets


class Stretch(NamedTuple):
    """What is known of some adjacent symbols.

    Attributes:
        received: (B, T, R), in units of the noise's amplitude.
        is_measured: (B, T, R).
        start: (B, T, K, space), the channels before the data is used.
        combiners: (T, R, space), or None if the rows are that space.
        beams: (space, beams), in which a channel is sparse.
        is_data: (B, T, K).
        known: (B, T, K).
        level: (T,) the noise variance, with the errors of ``start``.
        anchors: For each device, a symbol at which the phase of ``start`` is right, or None if its
            pilots say so.
    """

    received: np.ndarray
    is_measured: np.ndarray
    start: np.ndarray
    combiners: np.ndarray | None
    beams: np.ndarray
    is_data: np.ndarray
    known: np.ndarray
    level: np.ndarray
    alphabets: Alphabets
    anchors: list[int | None]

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
        phases, levels, slopes = self.drifts[:, symbols]
        return np.exp(levels) * phasors(phases + across_band(self.correction.shape[2]) * slopes)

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


def across_band(band: int) -> np.ndarray:
    """(B, 1, 1), from -1 at the band's lower edge to 1 at its upper one."""
    return ((2 * np.arange(band) + 1) / band - 1)[:, None, None]


def sent_power(stretch: Stretch) -> np.ndarray:
    """(B, T, K), the expected power of each value."""
    return np.where(stretch.is_data, stretch.alphabets.powers, power(stretch.known))
