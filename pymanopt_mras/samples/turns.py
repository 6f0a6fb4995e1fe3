"""Devices that send the same training in turn, so that one looks like another at another start.

The right start explains the most of them, finds the absent ones' turns quiet, and is followed by
the data, if there is any.
"""

import numpy as np
from scipy import fft

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.signal_model.system import System
from .ofdm import Ofdm, columns, waveforms
from .recording import Samples
from .timing import BurstFit

_ALIKE = 0.5  # of a waveform's energy, which another must match to be its twin
_TRAINING = 0.25  # of a symbol, which a pilot must match; another offset may spoil the rest
_QUIET = 0.2  # of a fit's power, above which no level is taken for the noise
_TIED = 0.003  # of the best start's energy
_BY_CHANCE = 5.0  # standard deviations of the noise's energy


class Turns:
    """Chooses among the starts of one system's twins."""

    def __init__(self, system: System, ofdm: Ofdm) -> None:
        self._system, self._ofdm = system, ofdm
        firsts = np.where(system.pilots != 0, system.symbols, system.symbols.max()).min(axis=1)
        self._bodies = np.array([ofdm.body_start(symbol) for symbol in firsts.tolist()])
        self._shifts: dict[int, set[int]] = {}

    def best_shifts(self, recording: Samples, fit: BurstFit, noise: float) -> list[int]:
        """The samples by which a fit's start should move, and any others that are as good.

        ``noise`` is the power of a quiet sample.
        """
        shifts = [0, *sorted(self.shifts_of(int(fit.devices[0])))]
        if len(shifts) == 1:
            return shifts
        # A recording that is cut close to its burst has no quiet part to show the noise.
        noise = min(
            noise,
            _QUIET * power(fit.gains).sum() / fit.gains.shape[0] / np.count_nonzero(fit.waveform()),
        )
        scores = {x: self._score(recording, fit.start + x, fit.offset, noise) for x in shifts}
        least = (top := max(scores.values())) - _TIED * abs(top)
        tied = [shift for shift in shifts if scores[shift] >= least]
        first = fit.start + self._ofdm.body_start(int(self._system.symbols.max()) + 1)
        after = (recording.padded(first + x, first + x + self._ofdm.fft_size) for x in tied)
        loud = [_excess(power(each).sum(), each.size, noise) > _TIED * top for each in after]
        return [shift for shift, is_loud in zip(tied, loud, strict=True) if is_loud] or tied

    def _score(self, recording: Samples, start: int, offset: float, noise: float) -> float:
        """The energy of the pilot symbols that hold a pilot, less that of the other loud ones."""
        system, total = self._system, 0.0
        received, band = (
            columns(recording, system, self._ofdm, start, offset),
            system.num_subcarriers,
        )
        taps = (np.arange(-1, system.num_delays + 1) + int(system.first_delay)) % band
        for symbol in np.unique(system.symbols).tolist():
            own = system.symbols == symbol
            pilots = system.pilots[:, own][system.pilots[:, own].any(axis=1)]
            heard = power(received[:, own]).sum()
            despread = np.zeros((len(pilots), len(received), band), complex)
            despread[..., system.subcarriers[own]] = (
                received[:, own] * np.sign(pilots[:, None]).conj()
            )
            inside = power(fft.ifft(despread, norm="ortho")[..., taps]).sum(axis=(1, 2))
            chance = min(len(taps) / own.sum(), 0.5)
            share = inside.max(initial=0) * band / own.sum() / (heard + 1e-300)
            excess = _excess(heard, received[:, own].size, noise)
            total += (
                excess
                if share - chance > _TRAINING * (1 - chance) * excess / (heard + 1e-300)
                else -excess
            )
        return total

    def shifts_of(self, device: int) -> set[int]:
        """The samples by which a start must move for a twin to take this device's place."""
        if device not in self._shifts:
            self._shifts[device] = set()
            for shift in np.setdiff1d(self._bodies[device] - self._bodies, 0).tolist():
                others = np.flatnonzero(self._bodies[device] - self._bodies == shift)
                waves = waveforms(
                    self._system.pilots[np.r_[device, others]], self._system, self._ofdm
                )
                waves /= np.linalg.norm(waves, axis=1, keepdims=True)
                if power(waves[1:] @ np.roll(waves[0], -shift).conj()).max() > _ALIKE:
                    self._shifts[device].add(shift)
        return self._shifts[device]


def _excess(energy: float, count: int, noise: float) -> float:
    """What so many values have beyond the most that noise could give them."""
    return max(energy - noise * (count + _BY_CHANCE * count**0.5), 0)
