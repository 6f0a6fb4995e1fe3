"""The near field: the curvature of a ray's wavefront."""

from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import phasors
from .aperture import bending
from .axes import FurtherAxis
from .frequency import Frequency
from .space import Space, positions_of

_STEP = 0.7  # cells between scans
_LEAST_REACH = 3.0  # cells; a path beyond the scan would be split among several rays
_NEAREST = 1.5  # lengths of the array
_MOST_SCANS = (24, 7)  # by FFT, and behind a combiner
_GRAZING = 0.1  # the least share of the aperture's square that a direction is taken to see


class Curvature(FurtherAxis):
    """The inverse of the source's distance from the array's centre, in wavelengths."""

    least = 0.0
    usual_spread = 0.3

    def __init__(self, space: Space, frequency: Frequency, index: int) -> None:
        super().__init__(space, frequency, index)
        self._positions = positions_of(space.system) - positions_of(space.system).mean(axis=0)
        self.rates = -np.pi * np.square(self._positions).sum(axis=1)  # from broadside
        self.cell = 2 * np.pi / np.sqrt(12) / max(self.rates.std(), 1.0)
        self._spaces: dict[float, Space] = {}

    @staticmethod
    def can_show(space: Space, frequency: Frequency) -> bool:
        """It takes three antennas of each polarisation."""
        return len(space.system.antennas) >= 3 * space.num_labels

    def _directions(self, points: np.ndarray) -> np.ndarray:
        return self.space.aperture.directions(points[:, : len(self.space.aperture.axes)])

    def phases(self, points: np.ndarray) -> np.ndarray:
        """The phases of exact spherical waves."""
        return bending(self._positions, self._directions(points), points[:, self.index])

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The phases' derivatives, in Fresnel's approximation."""
        return self.rates + np.pi * np.square(self._directions(points) @ self._positions.T)

    def tried(self, centre: float, spread: float, *, widely: bool) -> np.ndarray:
        """The curvatures to scan, starting from that of a plane wave."""
        reach = max((centre + 3 * spread) / self.cell, _LEAST_REACH)
        if not centre:  # a device's first rays may be nearly as near as the array is long
            reach = max(reach, 1 / (_NEAREST * np.ptp(self._positions, axis=0).max() * self.cell))
        most = _MOST_SCANS[self.space.mixing is not None]
        return np.arange(min(round(reach / _STEP) + 1, most)) * _STEP * self.cell

    def undone(self, value: float, space: Space, signal: np.ndarray) -> tuple[Space, np.ndarray]:
        """One chirp serves all directions, each at its own distance."""
        chirp = phasors(value * self.rates)
        if space.mixing is None:
            return space, signal * chirp[space.system.antennas, None].conj().astype(signal.dtype)
        if value not in self._spaces:
            self._spaces[value] = space.with_gains(
                chirp * (1 if space.gains is None else space.gains)
            )
        return self._spaces[value], signal

    def started(self, points: np.ndarray, centre: float, spread: float) -> np.ndarray:
        """Away from broadside the array looks smaller, so the same chirp is a nearer source's."""
        seen = np.maximum(self.slopes(points).mean(axis=1) / self.rates.mean(), _GRAZING)
        half = _STEP * self.cell / 3 * bool(centre)
        return (
            np.clip(centre * seen, points[:, self.index] - half, points[:, self.index] + half)
            / seen
        )

    def describe(self, points: np.ndarray) -> dict[str, Any]:
        """Each path's ``distance``."""
        nearness = points[:, self.index]
        return {"distance": np.where(nearness > 0, 1 / np.maximum(nearness, 1e-300), np.inf)}
