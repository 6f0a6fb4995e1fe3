"""The operator on all devices side by side, ``Y = B X A`` with ``X`` of shape (M1, N D)."""

from functools import cached_property

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator

NOISE_FLOOR = 1e-11  # what single precision can resolve of a unit-power signal


class Stacked:
    """The two factors of the Kronecker dictionary, which itself is never formed.

    Attributes:
        left: ``B``, (Mp, M1).
        right: ``A``, (N D, Bp).
    """

    def __init__(self, operator: Operator, dtype: type = np.complex64) -> None:
        self.operator, self.dtype = operator, dtype
        self.left: np.ndarray = operator.angles.T.astype(dtype)
        right: np.ndarray = operator.pilots.astype(dtype)[:, None, :] * operator.delays.astype(
            dtype
        )
        self.right = right.reshape(-1, right.shape[2])
        self.shape = (self.left.shape[1], len(self.right))

    def forward(self, unknowns: np.ndarray) -> np.ndarray:
        """``B X A``."""
        return self.left @ (unknowns @ self.right)

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        """``B^H Y A^H``."""
        matches = (self.left.T @ signal.conj()) @ self.right.T
        return np.conjugate(matches, out=matches)

    def blocks(self, unknowns: np.ndarray) -> np.ndarray:
        """A view of shape (M1, N, D)."""
        return unknowns.reshape(self.shape[0], self.operator.shape[0], -1)

    def solution(
        self, unknowns: np.ndarray, noise: float, history: list[float], reason: StopReason
    ) -> Solution:
        """Split an estimate by device."""
        matrices = self.blocks(unknowns).swapaxes(0, 1).astype(complex)
        return Solution(dict(enumerate(matrices)), noise, history, reason)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``U``, ``V`` and ``g``, with ``forward(adjoint(Y)) = U (g * (U^H Y V)) V^H``.

        Where ``B`` is unitary, ``U`` is ``B``, so that row i of ``U^H Y V`` belongs to angle i.
        """
        left_values, left = np.ones(len(self.left)), self.left
        if not self.operator.separates_angles:
            left_values, left = np.linalg.eigh(left.astype(complex) @ left.conj().T)
        pilots, delays = self.operator.pilots, self.operator.delays
        if 2 * len(self.right) < pilots.shape[1]:  # then V has only the columns that A reaches
            values, vectors = np.linalg.eigh((self.right @ self.right.conj().T).astype(complex))
            reached = values > 1e-5 * values[-1]
            values, vectors = values[reached], vectors[:, reached] / np.sqrt(values[reached])
            right = (vectors.conj().T.astype(self.dtype) @ self.right).conj().T
        else:
            values, right = np.linalg.eigh((pilots.conj().T @ pilots) * (delays.conj().T @ delays))
        gains = np.outer(left_values, np.where(values > 1e-6 * values[-1], values, 0))
        return (
            left.astype(self.dtype),
            right.astype(self.dtype, copy=False),
            gains.astype(self.left.real.dtype),
        )

    def to_spectrum(self, signal: np.ndarray) -> np.ndarray:
        """``U^H Y V``."""
        left, right, _ = self.spectrum
        return (left.conj().T @ signal) @ right

    def unreached(self, signal: np.ndarray) -> float:
        """The energy of a signal outside the columns of ``V``."""
        right = self.spectrum[1]
        return (
            energy(signal - signal @ right @ right.conj().T) if right.shape[1] < len(right) else 0.0
        )

    def adjoint_of_spectrum(self, rotated: np.ndarray) -> np.ndarray:
        """The adjoint applied to ``U rotated V^H``."""
        left, right, gains = self.spectrum
        return self.adjoint(((left @ (rotated * (gains > 0))).conj() @ right.T).conj())


def soft_threshold(values: np.ndarray, threshold: float) -> np.ndarray:
    """The proximal map of ``threshold * |values|_1``."""
    magnitude = np.abs(values)
    np.maximum(magnitude, threshold + 1e-30, out=magnitude)
    return values * (1 - (threshold + 1e-30) / magnitude)


def lasso_weight(stacked: Stacked, level: float) -> float:
    """The l1 weight for a residual of rms ``level``, in units of that level.

    It lets about one noise match pass for each measurement, and fewer when the signal, whose rms
    is 1, is mostly noise.
    """
    unknowns = stacked.shape[0] * stacked.shape[1]
    weight = float(np.sqrt(max(np.log(unknowns / stacked.operator.size), 1.0)))
    return max(weight, min(weight * (1 + 0.4 * level), 2.0))


def settled(change: np.ndarray, noise: float, tolerance: float) -> bool:
    """Whether an update moved the estimate by little next to the noise."""
    return bool(power(change).sum() <= tolerance * max(noise, NOISE_FLOOR))
