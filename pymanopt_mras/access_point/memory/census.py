"""Weigh all remembered devices at once, where the pilots are too short to try them one by one.

In each beam the pilots' covariance is a sum over the devices, each with its remembered delays in
that beam. The devices' powers follow by maximum likelihood (Fengler, Haghighatshoar, Jung and
Caire, 2021), with MacKay's fixed point. Taking the beams to be independent leaves one small inverse
for each. No device is chosen before the others, so a crowd in one beam does not mislead it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pymanopt_mras._helpers.arrays import energy, mean_power, phasors, power
from pymanopt_mras.signal_model.operator import Operator
from .screen import Sighting, Timings
from .waves import WaveList

_MOST_VALUES, _MOST_DEVICES, _FEWEST_DEVICES = 4 * 10**6, 256, 48
_STEPS, _STRIDE = 6, 1.5  # of the fixed point; and the power to which its ratios are raised
_MOST_WAVES = 96  # of each device
_FOR_THE_BEAMS = 512  # waves
_STRENGTH = 0.1  # the power of its norm by which a strong wave is preferred as a beam


def capacity(operator: Operator) -> int:
    """The devices that one census can take; 0 where the pilots are long, or the rows change."""
    count = 2 * _MOST_VALUES // (operator.size * (len(operator.columns) + 1))
    is_possible = count >= _FEWEST_DEVICES and len(operator.space.blocks) == 1
    return min(count, _MOST_DEVICES) * is_possible


class Census:
    """Some devices' covariances in each beam, on the upper triangle of the pairs of columns."""

    def __init__(
        self, operator: Operator, devices: np.ndarray, waves: Sequence[WaveList], timings: Timings
    ) -> None:
        self.devices, self._timings, frequency = devices, timings, operator.frequency
        self._pairs = first, second = np.triu_indices(len(operator.columns))
        waves = [each.first(_MOST_WAVES) for each in waves]
        leading = np.vstack([each.patterns[: _FOR_THE_BEAMS // len(waves) + 1] for each in waves])
        self._beams = _beams(operator.space.on_rows(leading)[0]).conj()
        to_beams = operator.space.on_rows(np.eye(leading.shape[1]))[0] @ self._beams
        to_beams = to_beams.astype(np.complex64)
        taps = [np.unique(each.delays, return_inverse=True) for each in waves]
        counts = [len(delays) for delays, _ in taps]
        delays = np.concatenate([delays for delays, _ in taps]) - operator.given.first_delay
        pilots = frequency.pilots[devices] * frequency.norms[devices, None]
        sent = frequency.waves(delays, np.complex64) * pilots.astype("c8").repeat(counts, axis=0)
        products = np.ascontiguousarray(sent[:, first] * sent.conj()[:, second]).view(np.float32)
        table = np.empty((len(devices), to_beams.shape[1], products.shape[1]), np.float32)
        for row, own in enumerate(np.split(products, np.cumsum(counts)[:-1])):
            is_at = (taps[row][1][:, None] == np.arange(len(own))).astype(np.float32)
            np.matmul(power(waves[row].patterns @ to_beams).T @ is_at, own, out=table[row])
        self._table = np.ascontiguousarray(table.view(np.complex64).transpose(2, 0, 1))
        turns = phasors(timings.phases, np.complex64)
        self._turns = turns[:, first] * turns.conj()[:, second]
        self._sent = mean_power(pilots)

    def sightings(self, signal: np.ndarray, usual: np.ndarray) -> Sighting:
        """In an (R, P) signal. ``usual`` are the devices' remembered powers, or 0 for a silent one.

        In the place of nats it gives each level over the usual one, which ranks the devices best.
        """
        (first, second), heard = self._pairs, (self._beams.T @ signal).astype(np.complex64)
        whole, length = float(mean_power(signal).mean()), signal.shape[1]
        shares = usual * whole / (usual @ self._sent) / len(self._turns)
        levels, noise = np.outer(shares, np.ones(len(self._turns))), whole / 10
        weighted = self._turns * np.where(first == second, 1, 2).astype(np.float32)
        covariances = np.empty((len(heard), length, length), np.complex64)
        for _ in range(_STEPS):
            upper = ((levels.astype(np.float32) @ self._turns).T[:, None] @ self._table)[:, 0].T
            covariances[:, second, first], covariances[:, first, second] = upper.conj(), upper
            inverses = np.linalg.inv(covariances + np.float32(noise) * np.eye(length, dtype="f4"))
            white = (inverses @ heard[..., None])[..., 0]
            both = np.stack([white.T[second] * white.T[first].conj(), inverses.T[first, second]], 2)
            sums = weighted @ (self._table @ both).reshape(len(first), -1)
            found, expected = np.maximum(sums.real.reshape(len(sums), -1, 2).T, 1e-20)
            levels *= np.minimum(found / expected, 30) ** _STRIDE
            noise *= energy(white) / np.trace(inverses, axis1=1, axis2=2).real.sum()
            noise = max(noise, 1e-4 * whole)  # for single precision
        total, (timings, offsets) = levels.sum(axis=1), self._timings.at_peaks(levels)
        return Sighting(total / (usual + 1e-300), timings, offsets, total)


def _beams(patterns: np.ndarray) -> np.ndarray:
    """A unitary (R, R) matrix whose columns lie near the most distinct of (k, R) patterns.

    That needs no calibration, and keeps a strong path in one beam.
    """
    sizes = np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-30
    order = linalg.qr((patterns / sizes ** (1 - _STRENGTH)).T, pivoting=True, mode="r")[1]
    left, _, right = np.linalg.svd((patterns / sizes)[order[: patterns.shape[1]]].T)
    return np.hstack([left[:, : len(right)] @ right, left[:, len(right) :]])
