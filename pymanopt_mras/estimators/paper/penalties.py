"""The penalties on (k, M1, D) matrices ``X``.

Each has a weight ``nu`` and a sharpness ``rho``: entries above ``1 / rho`` count as nonzero. Each
gradient is ``W * X``, with positive weights ``W``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import autograd.numpy as anp
import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import power


class WeightedPenalty(Protocol):
    """What a lifted cost asks of a penalty."""

    def evaluate(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the array that :meth:`weights` needs."""

    def weights(self, kept: np.ndarray) -> np.ndarray:
        """The penalty's weight ``W`` for each entry."""

    def weights_change(
        self, kept: np.ndarray, matrices: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The derivative of ``W`` along a change of ``X``."""


class Penalty(WeightedPenalty, Protocol):
    """One that also has a readable form."""

    def reference(self, matrix: np.ndarray) -> float:
        """The value for one (M1, D) matrix, in a form that autograd can differentiate."""


@dataclass(frozen=True)
class SmoothedL1:
    """The paper's: ``nu sum(|X| - log(1 + rho |X|) / rho)``."""

    nu: float
    rho: float

    def evaluate(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and ``1 + rho |X|``."""
        kept = np.abs(matrices)
        kept *= self.rho
        value = _total(kept)
        kept += 1
        return self.nu / self.rho * (value - _total(np.log(kept))), kept

    def weights(self, kept: np.ndarray) -> np.ndarray:
        """The penalty's weight ``W`` for each entry."""
        return self.nu * self.rho / kept

    def weights_change(
        self, kept: np.ndarray, matrices: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The derivative of ``W`` along a change of ``X``."""
        radial = (matrices.conj() * change).real / np.maximum(np.abs(matrices), 1e-300)
        return -self.weights(kept) * self.rho * radial / kept

    def reference(self, matrix: np.ndarray) -> float:
        """The value for one matrix."""
        # The tiny term keeps the derivative of the magnitude finite at zero.
        magnitude = anp.sqrt(anp.real(matrix * anp.conj(matrix)) + 1e-100)
        return self.nu * anp.sum(magnitude - anp.log1p(self.rho * magnitude) / self.rho)


@dataclass(frozen=True)
class Log:
    """``nu / 2 sum(log(1 + rho^2 P))``, where ``P`` is the mean of ``|X|^2`` over 3 x 3 cells.

    It stops shrinking an entry once its neighbourhood is strong.
    """

    nu: float
    rho: float

    def evaluate(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and ``1 + rho^2 P``."""
        kept = neighbourhood_sums(power(matrices))
        kept *= self.rho**2 / 9
        kept += 1
        return self.nu / 2 * _total(np.log(kept)), kept

    def weights(self, kept: np.ndarray) -> np.ndarray:
        """The penalty's weight ``W`` for each entry."""
        return neighbourhood_sums(self.nu * self.rho**2 / 9 / kept)

    def weights_change(
        self, kept: np.ndarray, matrices: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The derivative of ``W`` along a change of ``X``."""
        rise = self.rho**2 / 9 * neighbourhood_sums(2 * (matrices.conj() * change).real)
        return -neighbourhood_sums(self.nu * self.rho**2 / 9 * rise / kept**2)

    def reference(self, matrix: np.ndarray) -> float:
        """The value for one matrix."""
        angles, delays = (np.eye(size) for size in matrix.shape)
        angles = angles + np.roll(angles, 1, axis=0) + np.roll(angles, -1, axis=0)
        delays = delays + np.eye(len(delays), k=1) + np.eye(len(delays), k=-1)
        means = angles @ anp.real(matrix * anp.conj(matrix)) @ delays / 9
        return self.nu / 2 * anp.sum(anp.log1p(self.rho**2 * means))


@dataclass(frozen=True)
class GroupLog:
    """The log penalty with ``P`` the mean of ``|X|^2`` over a row, a column or a single entry.

    It is a sum of such terms. Each of its ``groups`` has the axes of that mean, ``nu`` and ``rho``.
    """

    groups: tuple[tuple[tuple[int, ...], float, float], ...]

    def evaluate(self, matrices: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and each group's ``1 + rho^2 P``."""
        powers, kept = power(matrices), np.empty((len(self.groups), *matrices.shape))
        for own, (axes, _, rho) in zip(kept, self.groups, strict=True):
            own[:] = 1 + rho**2 * powers.mean(axis=axes, keepdims=True)
        return self._value(np.log(kept).sum(axis=(1, 2, 3))), kept

    def _value(self, logs: Any) -> float:
        return sum(nu / 2 * total for (_, nu, _), total in zip(self.groups, logs, strict=True))

    def weights(self, kept: np.ndarray) -> np.ndarray:
        """The penalty's weight ``W`` for each entry."""
        return np.tensordot([nu * rho**2 for _, nu, rho in self.groups], 1 / kept, 1)

    def weights_change(
        self, kept: np.ndarray, matrices: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The derivative of ``W`` along a change of ``X``."""
        rise, total = 2 * (matrices.conj() * change).real, np.zeros(matrices.shape)
        for own, (axes, nu, rho) in zip(kept, self.groups, strict=True):
            total -= nu * rho**4 * rise.mean(axis=axes, keepdims=True) / own**2
        return total


PENALTIES: dict[str, Callable[[float, float], Penalty]] = {"l1": SmoothedL1, "log": Log}


def make_penalty(name: str, nu: float, rho: float) -> Penalty:
    """A penalty from the caller's arguments."""
    kind = PENALTIES[checks.choice("penalty", name, PENALTIES)]
    return kind(checks.number("nu", nu, 0), checks.number("rho", rho, 0, strict=True))


def neighbourhood_sums(cells: np.ndarray) -> np.ndarray:
    """Sums over 3 x 3 cells, circular in angle and cut off in delay. It is its own adjoint."""
    rows = cells.copy()
    rows[:, 1:] += cells[:, :-1]
    rows[:, :-1] += cells[:, 1:]
    rows[:, 0] += cells[:, -1]
    rows[:, -1] += cells[:, 0]
    # Shifting the flat array is twice as fast as shifting each row; the ends are then set right.
    flat, sums = rows.ravel(), rows.copy()
    sums.ravel()[1:] += flat[:-1]
    sums.ravel()[:-1] += flat[1:]
    if rows.shape[2] == 1:
        return rows
    sums[..., 0], sums[..., -1] = rows[..., 0] + rows[..., 1], rows[..., -1] + rows[..., -2]
    return sums


def _total(cells: np.ndarray) -> float:
    """Short sums first, so that single precision loses little."""
    return float(cells.sum(axis=1).sum(dtype=float))
