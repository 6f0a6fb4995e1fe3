"""Which remembered devices a signal may hold, from a few waves of each, at any timing."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import in_batches, phasors, power
from pymanopt_mras.signal_model.operator import Operator

_TIMING_STEP = 0.25  # samples
_SHARES = np.array([1, 1 / 4, 1 / 16], np.float32)  # of its loudest beam, that a device may hold


class Sighting(NamedTuple):
    """For each device: roughly its nats of evidence, and its timing, offset and level there."""

    nats: np.ndarray
    timings: np.ndarray
    offsets: np.ndarray
    levels: np.ndarray


class Timings:
    """The timings and frequency offsets that are tried, up to ``reach`` samples off.

    Attributes:
        tried: (2, k).
        phases: (k, P), what each does to the pilots.
    """

    def __init__(self, operator: Operator, reach: float) -> None:
        frequency = operator.frequency
        count = round(reach / _TIMING_STEP) * (operator.system.num_delays > 1)
        timings = _TIMING_STEP * np.arange(-count, count + 1)
        self.tried = np.reshape(np.meshgrid(timings, frequency.search_offsets), (2, -1))
        self.phases = self.tried.T @ [frequency.phases, 2 * np.pi * frequency.symbols]

    def at_peaks(self, heights: np.ndarray) -> np.ndarray:
        """(2, n), where each row of (n, k) heights is highest."""
        return self.tried[:, heights.argmax(axis=1)]


class Screen:
    """For devices with (n, s, M) leading patterns at (n, s) delays."""

    def __init__(
        self,
        operator: Operator,
        devices: np.ndarray,
        patterns: np.ndarray,
        delays: np.ndarray,
        timings: Timings,
    ) -> None:
        self.devices, self._operator, self._patterns = devices, operator, patterns
        self._delays, self.timings = delays - operator.given.first_delay, timings
        self._bank = phasors(-timings.phases.T, np.complex64)
        cells = self._delays.shape[1] * max(self._bank.shape)
        self._batches = list(in_batches(np.arange(len(devices)), cells))
        self._atoms = lru_cache(1)(self._atoms_of)  # most memories are one batch

    def sightings(self, signal: np.ndarray) -> Sighting:
        """In an (R, P) signal."""
        signal = signal.astype(np.complex64)
        parts = [self._of_some(x, signal) for x in range(len(self._batches))]
        return Sighting(*np.concatenate(parts, axis=1))

    def _atoms_of(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """(blocks, n s, R) on the rows, and the conjugates of (n, s, P) on the columns."""
        rows, frequency = self._batches[batch], self._operator.frequency
        patterns = self._patterns[rows].reshape(-1, self._patterns.shape[2])
        pilots = frequency.pilots[self.devices[rows], None].astype(np.complex64)
        columns = frequency.waves(-self._delays[rows], np.complex64) * pilots.conj()
        return self._operator.space.on_rows(patterns).astype(np.complex64), columns

    def _of_some(self, batch: int, signal: np.ndarray) -> np.ndarray:
        rows, (atoms, columns) = self._batches[batch], self._atoms(batch)
        space, frequency, devices = (
            self._operator.space,
            self._operator.frequency,
            self.devices[rows],
        )
        shape = *self._delays[rows].shape, -1
        sizes = power(atoms).sum(axis=2).mean(axis=0).reshape(shape) + np.float32(1e-20)
        heard = space.project(atoms, signal).reshape(shape)
        is_sent = (frequency.pilots[devices] != 0).astype(np.float32)[..., None]
        lengths = is_sent.sum(axis=1, keepdims=True)
        noises = power(heard) @ is_sent / lengths + 1e-30
        heard *= columns
        matches = power(heard.reshape(-1, heard.shape[2]) @ self._bank).reshape(shape) / noises
        # Each wave's energy over its beam's noise, if the device fills a share of its first beam.
        heights = sizes**2 / noises
        ratios = (heights / heights[:, :1] * lengths * _SHARES).swapaxes(1, 2)
        nats = (ratios / (1 + ratios)) @ matches - np.log1p(ratios).sum(axis=2, keepdims=True)
        share, best = np.unravel_index(nats.reshape(len(rows), -1).argmax(axis=1), nats.shape[1:])
        levels = _SHARES[share] * (lengths / heights)[:, 0, 0] / frequency.norms[devices] ** 2
        return np.array([nats.max(axis=(1, 2)), *self.timings.tried[:, best], levels])
