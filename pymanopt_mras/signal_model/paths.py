"""A channel as a list of plane waves."""

from dataclasses import dataclass

import numpy as np

from ..arrays import steering


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """``H[m, b] = sum(gain * exp(-2j pi m spatial_frequency) * exp(-2j pi b delay / B))``.

    Attributes:
        gain: (paths,) complex amplitudes at antenna 0 and subcarrier 0.
        delay: (paths,) in samples of ``1 / (B * subcarrier spacing)`` seconds.
        spatial_frequency: (paths,) in cycles per antenna.
    """

    gain: np.ndarray
    delay: np.ndarray
    spatial_frequency: np.ndarray

    @property
    def angle(self) -> np.ndarray:
        """Radians from broadside, if the antennas are half a wavelength apart."""
        return np.arcsin(2 * ((self.spatial_frequency + 0.5) % 1 - 0.5))

    def response(self, num_antennas: int, num_subcarriers: int) -> np.ndarray:
        """The (M, B) frequency response."""
        space = steering(self.spatial_frequency, np.arange(num_antennas), 1)
        frequency = steering(self.delay, np.arange(num_subcarriers), num_subcarriers)
        return (space.T * self.gain) @ frequency

    def __len__(self) -> int:
        return len(self.gain)

    def __repr__(self) -> str:
        return f"Paths({len(self)} paths)"
