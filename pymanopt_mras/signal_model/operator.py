"""The map from delay-angle matrices to the received signal, with unit-norm columns."""

from functools import cached_property

import numpy as np

from ..arrays import power, rms, steering
from .system import System

_CHUNK_ENTRIES = 2**18  # work on as many devices at a time as stay in the cache


class Operator:
    """``Y = sum_n B X_n A_n``, where ``A_n`` is one shared matrix times device n's pilot.

    Attributes:
        angles: (M1, Mp), the transpose of ``B``. Rows have unit norm.
        delays: (D, Bp), the shared part of ``A_n``.
        pilots: (N, Bp). Rows have unit norm.
        gains: (N,), the physical ``X_n`` is this operator's ``X_n`` divided by ``gains[n]``.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.shape = (system.num_devices, system.num_angles, system.num_delays)
        num_antennas, pilot_length = system.received_shape
        self.size = num_antennas * pilot_length
        self.angles = steering(np.arange(system.num_angles), system.antennas, system.num_angles)
        self.angles /= np.sqrt(num_antennas)
        self.delays = steering(
            np.arange(system.num_delays), system.subcarriers, system.num_subcarriers
        )
        norms = np.array([rms(pilot) for pilot in system.pilots]) * np.sqrt(pilot_length)
        self.pilots = system.pilots / norms[:, None]
        self.gains = norms * np.sqrt(num_antennas)

    @property
    def separates_angles(self) -> bool:
        """Whether ``B`` is unitary, so that each angle is a problem of its own."""
        return self.angles.shape[0] == self.angles.shape[1]

    @cached_property
    def angle_lags(self) -> np.ndarray:
        """(2 M1 - 1,): the inner product of angle atoms i and k stands at ``k - i + M1 - 1``."""
        return _two_sided(self.angles @ self.angles[0].conj())

    @cached_property
    def delay_lags(self) -> np.ndarray:
        """(N, 2 D - 1): the same for each device's delay atoms."""
        return _two_sided(power(self.pilots) @ self.delays.T)

    def beams(self, signal: np.ndarray) -> np.ndarray:
        """``B^H Y``, of shape (M1, Bp)."""
        return self.angles.conj() @ signal

    def forward(self, matrices: np.ndarray, devices: np.ndarray | None = None) -> np.ndarray:
        """The (Mp, Bp) signal of the (devices, M1, D) matrices; every device by default."""
        pilots = self.pilots if devices is None else self.pilots[devices]
        beams = np.zeros((self.shape[1], pilots.shape[1]), dtype=complex)
        for matrix, pilot in zip(matrices, pilots, strict=True):
            beams += (matrix @ self.delays) * pilot
        return self.angles.T @ beams

    def adjoint(self, signal: np.ndarray, devices: np.ndarray | None = None) -> np.ndarray:
        """``B^H Y A_n^H`` for the devices, of shape (devices, M1, D)."""
        pilots = self.pilots if devices is None else self.pilots[devices]
        return correlate(self.beams(signal), pilots, self.delays)


def correlate(beams: np.ndarray, pilots: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Match (angles, Bp) beams with every pilot at every delay, in the precision of ``beams``."""
    pilots, delays = pilots.conj().astype(beams.dtype), delays.conj().T.astype(beams.dtype)
    matches = np.empty((len(pilots), len(beams), delays.shape[1]), dtype=beams.dtype)
    step = max(1, _CHUNK_ENTRIES // beams.size)
    for start in range(0, len(pilots), step):
        despread = pilots[start : start + step, None, :] * beams
        out = matches[start : start + step].reshape(-1, delays.shape[1])
        np.matmul(despread.reshape(-1, beams.shape[1]), delays, out=out)
    return matches


def _two_sided(lags: np.ndarray) -> np.ndarray:
    return np.concatenate([lags[..., :0:-1].conj(), lags], axis=-1)
