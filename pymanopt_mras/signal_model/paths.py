"""A channel as a list of waves."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, steering
from pymanopt_mras.errors import InputError
from .antennas import label_numbers
from .aperture import bending, line_positions
from .space import positions_of, stretches
from .system import System


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """``H[m, b] = sum(gain * exp(-2j pi m spatial_frequency) * exp(-2j pi b delay / B))``.

    On any other array than the default line, ``exp(2j pi positions[m] @ direction)`` takes the
    place of the middle factor.

    Attributes:
        gain: (paths,) complex amplitudes at the array's origin and subcarrier 0; with several
            polarisations (paths, labels), in the labels' sorted order.
        delay: (paths,) in samples of ``1 / (B * subcarrier spacing)`` seconds.
        spatial_frequency: (paths,) in cycles per antenna of the default line, which is
            ``-direction[:, 1] / 2``.
        doppler: (paths,) in cycles a symbol, the device's frequency offset included. A path is
            multiplied by ``exp(2j pi doppler symbol)``.
        distance: (paths,) in wavelengths from the array's centre; infinite for a plane wave.
            ``direction`` is then seen from the centre.
        given_direction: What ``direction`` reads, on any other array than the default line.
        system: The array and the band that the paths were found on, if any.
    """

    gain: np.ndarray
    delay: np.ndarray
    spatial_frequency: np.ndarray
    doppler: np.ndarray = field(default_factory=lambda: np.zeros(0), kw_only=True)
    distance: np.ndarray = field(default_factory=lambda: np.zeros(0), kw_only=True)
    given_direction: np.ndarray | None = field(default=None, kw_only=True)
    system: System | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, still in (("doppler", 0.0), ("distance", np.inf)):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.gain), still))

    @classmethod
    def arriving(
        cls,
        system: System,
        gain: np.ndarray,
        delay: np.ndarray,
        direction: np.ndarray,
        **more: np.ndarray,
    ) -> "Paths":
        """From (paths, labels) gains and (paths, 3) directions, on a system's own array."""
        gain = gain[:, 0] if gain.shape[1] == 1 else gain
        return cls(
            gain, delay, -direction[:, 1] / 2, given_direction=direction, system=system, **more
        )

    @property
    def angle(self) -> np.ndarray:
        """Radians from broadside, if the antennas are half a wavelength apart."""
        return np.arcsin(2 * ((self.spatial_frequency + 0.5) % 1 - 0.5))

    @property
    def direction(self) -> np.ndarray:
        """(paths, 3) unit vectors towards the source.

        A plane cannot tell front from back, and a line sees one component alone. The rest is
        then taken along x, or the first of y and z that is not in the array.
        """
        return self.wave_vectors / np.linalg.norm(self.wave_vectors, axis=1, keepdims=True)

    @property
    def wave_vectors(self) -> np.ndarray:
        """The same as the response has them. Older files and wide lines may give other lengths."""
        if self.given_direction is not None:
            return self.given_direction
        return np.column_stack([np.cos(self.angle), -np.sin(self.angle), 0 * self.angle])

    def response(self, num_antennas: int, num_subcarriers: int) -> np.ndarray:
        """The (M, B) frequency response at symbol 0, on the array that the paths were found on."""
        system = self.system
        if system is None or is_plain_line(system):
            bends = bending(line_positions(num_antennas), self.direction, 1 / self.distance)
            space = steering(self.spatial_frequency, np.arange(num_antennas), 1) * phasors(bends)
            frequency = steering(self.delay, np.arange(num_subcarriers), num_subcarriers)
            return (space.T * self.gain) @ frequency
        if (own := (system.num_antennas, system.num_subcarriers)) != (
            num_antennas,
            num_subcarriers,
        ):
            raise InputError(f"these paths belong to an array and a band of shape {own}")
        return self.at(system, np.arange(num_subcarriers))

    def on_antennas(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """The paths' (M, paths) phases at the carrier, and their gains on each antenna."""
        labels = label_numbers(system.antenna_polarizations, system.num_antennas)
        phases = 2 * np.pi * positions_of(system) @ self.wave_vectors.T
        if np.isfinite(self.distance).any():
            phases += bending(positions_of(system), self.wave_vectors, 1 / self.distance).T
        return phases, self.gain.T[labels] if self.gain.ndim == 2 else self.gain

    def at(self, system: System, subcarriers: np.ndarray) -> np.ndarray:
        """The (M, subcarriers) frequency response."""
        phases, gains = self.on_antennas(system)
        if system.carrier_hz is None:  # the waves of one cluster share a delay
            order = np.argsort(self.delay, kind="stable")
            delays, starts = np.unique(self.delay[order], return_index=True)
            taps = np.add.reduceat((_waves(phases, len(delays)) * gains)[:, order], starts, axis=1)
            return taps @ steering(delays, subcarriers, system.num_subcarriers)
        frequency = steering(self.delay, subcarriers, system.num_subcarriers)
        # From one subcarrier to the next, each wave turns by one product and not a new exponential.
        waves, last = phasors(stretches(system, np.zeros(1)) * phases) * gains, 0
        turn = phasors(np.diff(stretches(system, np.arange(2))) * phases)
        columns = np.empty((system.num_antennas, len(subcarriers)), dtype=complex)
        for column in np.argsort(subcarriers).tolist():
            if steps := subcarriers[column] - last:
                waves *= turn if steps == 1 else turn**steps
            columns[:, column], last = waves @ frequency[:, column], subcarriers[column]
        return columns

    def moved(self, factor: complex = 1, delay: float = 0, doppler: float = 0) -> "Paths":
        """The paths multiplied by a factor, with more delay and Doppler shift."""
        return replace(
            self, gain=factor * self.gain, delay=self.delay + delay, doppler=self.doppler + doppler
        )

    def __len__(self) -> int:
        return len(self.gain)

    def __repr__(self) -> str:
        return f"Paths({len(self)} paths)"


def _waves(phases: np.ndarray, taps: int) -> np.ndarray:
    """``exp(1j phases)``. Clusters have many waves for each tap, and need only single precision,
    which is ten times as fast."""
    if phases.shape[1] < 4 * taps:
        return phasors(phases)
    return phasors(phases - 2 * np.pi * np.rint(phases / (2 * np.pi)), np.complex64)


def is_plain_line(system: System) -> bool:
    """Whether the array is the paper's: the default line, of one polarisation, with no squint."""
    described = system.antenna_positions, system.antenna_polarizations, system.carrier_hz
    return all(value is None for value in described)
