"""Clusters: rank-one terms with small supports on the grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.signal_model.transforms import Transform

ANGLE, DELAY = 0, 1
SIDES = (ANGLE, DELAY)


class Dictionary(Protocol):
    """The atoms that the two factors are made of, as an ``Operator`` offers them."""

    @property
    def sides(self) -> tuple[Transform, Transform]: ...

    @property
    def pilots(self) -> np.ndarray: ...

    def angle_gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray: ...

    def delay_gram(
        self, devices: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray: ...


Gram = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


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
        cls, operator: Dictionary, devices: np.ndarray, angles: np.ndarray, delays: np.ndarray
    ) -> "Clusters":
        """Make clusters from their factors alone."""
        images = image(operator, devices, ANGLE, angles), image(operator, devices, DELAY, delays)
        return cls(devices, (angles, delays), images)

    @classmethod
    def none(cls, operator: Dictionary) -> "Clusters":
        """No clusters."""
        angles, delays = (np.zeros((0, len(x)), complex) for x in operator.sides)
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

    def with_factor(self, operator: Dictionary, side: int, values: np.ndarray) -> "Clusters":
        """The same clusters with one factor replaced."""
        seen = image(operator, self.devices, side, values)
        if side == ANGLE:
            return replace(self, factors=(values, self.factors[1]), images=(seen, self.images[1]))
        return replace(self, factors=(self.factors[0], values), images=(self.images[0], seen))

    def signal(self) -> np.ndarray:
        """The (Mp, Bp) signal of all clusters together."""
        return self.images[ANGLE].T @ self.images[DELAY]

    def image_energies(self, side: int) -> np.ndarray:
        """(k,) the energy of one side's images."""
        return np.vecdot(self.images[side], self.images[side]).real

    def unit_images(self, side: int) -> np.ndarray:
        """One side's images, each of unit norm."""
        return self.images[side] / np.sqrt(self.image_energies(side))[:, None]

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


def image(operator: Dictionary, devices: np.ndarray, side: int, values: np.ndarray) -> np.ndarray:
    """Factors on the antennas or on the subcarriers."""
    seen = operator.sides[side].image(values)
    return seen if side == ANGLE else seen * operator.pilots[devices]


def match(operator: Dictionary, devices: np.ndarray, side: int, seen: np.ndarray) -> np.ndarray:
    """The adjoint of :func:`image`."""
    despread = seen if side == ANGLE else seen * operator.pilots[devices].conj()
    return operator.sides[side].match(despread)


def gram_of(operator: Dictionary, side: int) -> Gram:
    """Gives the inner products of one side's atoms, from broadcast devices and two indices."""
    if side == DELAY:
        return operator.delay_gram
    return lambda devices, first, second: operator.angle_gram(first + 0 * devices, second)
