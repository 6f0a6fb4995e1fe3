"""Clusters: rank-one terms with small supports on the grid."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import power
from ...signal_model.operator import Operator

ANGLE, DELAY = 0, 1
SIDES = (ANGLE, DELAY)


@dataclass(frozen=True)
class Clusters:
    """k clusters; cluster c adds the outer product of its two factors to its device's matrix.

    Attributes:
        devices: (k,).
        factors: The (k, M1) angle gains and the (k, D) delay gains, zero off their supports.
        images: The same as the receiver sees them: (k, Mp) and (k, Bp).
    """

    devices: np.ndarray
    factors: tuple[np.ndarray, np.ndarray]
    images: tuple[np.ndarray, np.ndarray]

    @classmethod
    def make(
        cls, operator: Operator, devices: np.ndarray, angles: np.ndarray, delays: np.ndarray
    ) -> "Clusters":
        """From the factors alone."""
        images = image(operator, devices, ANGLE, angles), image(operator, devices, DELAY, delays)
        return cls(devices, (angles, delays), images)

    @classmethod
    def none(cls, operator: Operator) -> "Clusters":
        """No clusters."""
        angles, delays = (np.zeros((0, size), dtype=complex) for size in operator.shape[1:])
        return cls.make(operator, np.zeros(0, dtype=int), angles, delays)

    def __len__(self) -> int:
        return len(self.devices)

    def __getitem__(self, rows: np.ndarray) -> "Clusters":
        (angles, delays), (space, frequency) = self.factors, self.images
        return Clusters(
            self.devices[rows], (angles[rows], delays[rows]), (space[rows], frequency[rows])
        )

    def __add__(self, other: "Clusters") -> "Clusters":
        angles, delays, space, frequency = (
            np.concatenate(pair)
            for pair in zip(self.factors + self.images, other.factors + other.images, strict=True)
        )
        return Clusters(
            np.append(self.devices, other.devices), (angles, delays), (space, frequency)
        )

    def with_factor(self, operator: Operator, side: int, values: np.ndarray) -> "Clusters":
        """The same clusters with one factor replaced."""
        seen = image(operator, self.devices, side, values)
        if side == ANGLE:
            return replace(self, factors=(values, self.factors[1]), images=(seen, self.images[1]))
        return replace(self, factors=(self.factors[0], values), images=(self.images[0], seen))

    def signal(self) -> np.ndarray:
        """(Mp, Bp)."""
        return self.images[ANGLE].T @ self.images[DELAY]

    def image_energies(self, side: int) -> np.ndarray:
        """(k,)."""
        return np.vecdot(self.images[side], self.images[side]).real

    def energies(self) -> np.ndarray:
        """(k,) the energy of each cluster's signal."""
        return self.image_energies(ANGLE) * self.image_energies(DELAY)

    def widths(self, side: int) -> np.ndarray:
        """(k,) the sizes of the supports."""
        return np.count_nonzero(self.factors[side], axis=1)

    def entry_variances(self, side: int) -> np.ndarray:
        """(k,) the mean power of a factor's nonzero entries."""
        return power(self.factors[side]).sum(axis=1) / np.maximum(self.widths(side), 1)

    def unknowns(self) -> int:
        """The number of free complex values."""
        return int(self.widths(ANGLE).sum() + self.widths(DELAY).sum()) - len(self)

    def matrices(self) -> dict[int, np.ndarray]:
        """Each device's (M1, D) matrix."""
        angles, delays = self.factors
        return {
            device: angles[self.devices == device].T @ delays[self.devices == device]
            for device in np.unique(self.devices).tolist()
        }


def image(operator: Operator, devices: np.ndarray, side: int, values: np.ndarray) -> np.ndarray:
    """Factors on the antennas or on the subcarriers."""
    if side == ANGLE:
        return values @ operator.angles
    return (values @ operator.delays) * operator.pilots[devices]


def match(operator: Operator, devices: np.ndarray, side: int, seen: np.ndarray) -> np.ndarray:
    """The adjoint of :func:`image`."""
    if side == ANGLE:
        return (seen.conj() @ operator.angles.T).conj()
    return ((seen.conj() * operator.pilots[devices]) @ operator.delays.T).conj()


def lags(operator: Operator, devices: np.ndarray, side: int) -> np.ndarray:
    """(k, 2 n - 1) the Toeplitz Gram matrix of each cluster's atoms."""
    if side == ANGLE:
        return np.tile(operator.angle_lags, (len(devices), 1))
    return operator.delay_lags[devices]
