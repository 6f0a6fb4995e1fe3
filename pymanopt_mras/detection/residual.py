"""A signal, usually what a fit leaves, and the ways to look into it.

The check of a result, the warnings, and the first guesses of faults all ask the same questions:
which pilots does it hold, and on which antennas, symbols, subcarriers or directions does it lie?
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import in_batches, power, rms
from pymanopt_mras.signal_model.operator import Operator
from .thresholds import SURE


class StrongestTaps(NamedTuple):
    """Each of k devices' best delay in the window, the (k, R) gains there, and their energy."""

    delays: np.ndarray
    gains: np.ndarray
    energies: np.ndarray


class Residual(NamedTuple):
    """(R, P) ``values``, in the form that the ``operator`` works on."""

    operator: Operator
    values: np.ndarray

    def strongest_taps(
        self, devices: np.ndarray, offsets: np.ndarray | None = None
    ) -> StrongestTaps:
        """The peaks of the devices' matched filters, at their frequency offsets if given."""
        frequency, values = self.operator.frequency, self.values.astype(np.complex64)
        delays, gains = np.zeros(len(devices)), np.zeros((len(devices), len(values)), complex)
        for batch in in_batches(np.arange(len(devices)), len(values) * frequency.num_timely):
            own = None if offsets is None else offsets[batch]
            matches = frequency.matches(values, devices[batch], frequency.num_timely, own)
            best = power(matches).sum(axis=1).argmax(axis=1)
            delays[batch] = frequency.search_delays[best]
            gains[batch] = matches[np.arange(len(batch)), :, best]
        return StrongestTaps(delays, gains, power(gains).sum(axis=1))

    def holds_a_device(self, direction: np.ndarray) -> bool:
        """Whether some pilot, at some delay, matches beyond chance in an (R,) direction."""
        beam, count = direction.conj() @ self.values, self.operator.shape[0]
        taps = Residual(self.operator, beam[None] / rms(beam)).strongest_taps(np.arange(count))
        return taps.energies.max() > np.log(count * self.operator.frequency.num_timely) + SURE

    def energy_along(self, signal: np.ndarray) -> float:
        """The energy that lies along an (R, P) signal, column by column."""
        matches = power(np.vecdot(signal.T, self.values.T))
        return float(np.sum(matches / (power(signal).sum(axis=0) + 1e-30)))

    def labels(self, by: str) -> np.ndarray:
        """The numbers of the groups of a split by "antenna", "symbol" or "subcarrier"."""
        return self.operator.system.antennas if by == "antenna" else np.unique(self._keys(by))

    def split(self, by: str, terms: np.ndarray) -> np.ndarray:
        """The sums of (R, P) ``terms``, such as its powers, over each of those groups."""
        return terms.sum(axis=1) if by == "antenna" else sums_by(self._keys(by), terms.sum(axis=0))

    def _keys(self, by: str) -> np.ndarray:
        return getattr(self.operator.frequency, f"{by}s")


def sums_by(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of (..., P) values over the columns that share a key, in the keys' sorted order."""
    order = np.argsort(keys, kind="stable")
    starts = np.unique(keys[order], return_index=True)[1]
    return np.add.reduceat(values[..., order], starts, axis=-1)
