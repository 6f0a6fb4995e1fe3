"""Rays: single paths at continuous angles and delays."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import energy, power
from ...signal_model.operator import Operator
from ...signal_model.paths import Paths

_SMALLEST_RIDGE = 1e-11
_STEP_VARIANCE = 0.1  # of a ray's move in one step, in squared resolution cells
_LARGEST_STEP = 0.5


class Geometry:
    """The phase that one cell of angle or delay adds on each antenna and subcarrier.

    Phases are taken about the middle of the array and of the band, so that moving a ray
    leaves the phase of its gain alone.
    """

    def __init__(self, operator: Operator) -> None:
        system = self.system = operator.system
        self.pilots = operator.pilots
        self.centres = system.antennas.mean(), system.subcarriers.mean()
        self.slopes = (
            -2 * np.pi * (system.antennas - self.centres[0]) / system.num_antennas,
            -2 * np.pi * (system.subcarriers - self.centres[1]) / system.num_subcarriers,
        )

    def waves(self, side: int, places: np.ndarray) -> np.ndarray:
        """(places, Mp) unit-norm array responses, or (places, Bp) responses before the pilot."""
        phases = np.multiply.outer(places, self.slopes[side])
        waves = np.empty(phases.shape, dtype=complex)
        np.cos(phases, out=waves.real)
        np.sin(phases, out=waves.imag)
        return waves if side else waves / np.sqrt(phases.shape[1])

    def rays(self, device: int, places: np.ndarray, gains: np.ndarray) -> "Rays":
        """Rays at (k, 2) places, each with its own power as its prior variance."""
        space, frequency = self.waves(0, places[:, 0]), self.waves(1, places[:, 1])
        return Rays(
            self, device, places, gains, power(gains), space, frequency * self.pilots[device]
        )


@dataclass(frozen=True)
class Rays:
    """One device's rays.

    Attributes:
        places: (k, 2), the angle in cells of ``1 / M`` and the delay in samples.
        gains: (k,).
        variances: (k,) the prior variance of each gain, which shrinks the weak ones. After a
            refit it is the gain's power plus its error variance.
        space: (k, Mp), and
        frequency: (k, Bp), the unit-norm atoms.
    """

    geometry: Geometry
    device: int
    places: np.ndarray
    gains: np.ndarray
    variances: np.ndarray
    space: np.ndarray
    frequency: np.ndarray

    def __len__(self) -> int:
        return len(self.gains)

    def __getitem__(self, rows: np.ndarray) -> "Rays":
        return Rays(self.geometry, self.device, *(array[rows] for array in self._arrays()))

    def __add__(self, other: "Rays") -> "Rays":
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return Rays(self.geometry, self.device, *(np.concatenate(pair) for pair in pairs))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.places, self.gains, self.variances, self.space, self.frequency

    def signal(self) -> np.ndarray:
        """(Mp, Bp)."""
        return (self.space.T * self.gains) @ self.frequency

    def cost(self, noise: float) -> float:
        """The nats that it takes to describe each gain, and each place to the precision it has."""
        system = self.geometry.system
        room = np.log(system.num_antennas * system.num_delays / max(len(self), 1))
        return float(np.sum(max(room, 0) + 2 * np.log1p(power(self.gains) / noise)))

    def paths(self) -> Paths:
        """The rays, strongest first, with phases taken at antenna 0 and subcarrier 0."""
        system, centres = self.geometry.system, self.geometry.centres
        order = np.argsort(-np.abs(self.gains), kind="stable")
        frequency, delay = self.places[order, 0] / system.num_antennas, self.places[order, 1]
        turns = frequency * centres[0] + delay * centres[1] / system.num_subcarriers
        gains = self.gains[order] * np.exp(2j * np.pi * turns)
        return Paths(gains, delay, (frequency + 0.5) % 1 - 0.5)


class RayFit:
    """The posterior of the gains of rays at fixed places, given a target signal.

    The Gram matrix of rays is the elementwise product of an angle and a delay Gram matrix.
    """

    def __init__(self, rays: Rays, target: np.ndarray, noise: float) -> None:
        self.target, self.noise = target, noise
        self._grams = rays.space.conj() @ rays.space.T, rays.frequency.conj() @ rays.frequency.T
        ridge = np.maximum(noise / rays.variances, _SMALLEST_RIDGE)
        self.inverse = np.linalg.inv(self._grams[0] * self._grams[1] + np.diag(ridge))
        gains = self.inverse @ np.vecdot(rays.frequency, rays.space.conj() @ target)
        self.rays = replace(rays, gains=gains)
        self.residual = target - self.rays.signal()
        self.value = energy(self.residual) + float(ridge @ power(gains))

    def moved(self) -> "RayFit":
        """The fit after one damped Gauss-Newton step on the places, the gains eliminated."""
        rays, (space_gram, frequency_gram) = self.rays, self._grams
        angle_slope, delay_slope = rays.geometry.slopes
        space_turn, frequency_turn = (
            rays.space * (1j * angle_slope),
            rays.frequency * (1j * delay_slope),
        )
        space_cross = rays.space.conj() @ space_turn.T
        frequency_cross = rays.frequency.conj() @ frequency_turn.T
        mixed = space_cross.conj().T * frequency_cross
        curvature = np.block(
            [
                [(space_turn.conj() @ space_turn.T) * frequency_gram, mixed],
                [mixed.conj().T, space_gram * (frequency_turn.conj() @ frequency_turn.T)],
            ]
        )
        cross = np.hstack([space_cross * frequency_gram, space_gram * frequency_cross])
        curvature -= cross.conj().T @ (self.inverse @ cross)
        gains = np.tile(rays.gains, 2)
        curvature = (curvature * np.outer(gains.conj(), gains)).real
        curvature += np.diag(self.noise / (2 * _STEP_VARIANCE) + 1e-7 * power(gains))
        matches = np.append(
            np.vecdot(rays.frequency, space_turn.conj() @ self.residual),
            np.vecdot(frequency_turn, rays.space.conj() @ self.residual),
        )
        step = np.linalg.solve(curvature, (gains.conj() * matches).real).reshape(2, -1).T
        step = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        for length in (1.0, 0.35, 0.1):
            shifted = rays.geometry.rays(rays.device, rays.places + length * step, rays.gains)
            candidate = RayFit(replace(shifted, variances=rays.variances), self.target, self.noise)
            if candidate.value < self.value:
                return candidate
        return self

    def pruned(self, thresholds: np.ndarray) -> Rays:
        """Drop rays below their thresholds, weakest first, and learn the others' variances.

        Each drop updates the posterior, so that of two rays which say the same, one stays.
        """
        inverse, gains = self.inverse.copy(), self.rays.gains.copy()
        kept = np.ones(len(gains), dtype=bool)
        while True:
            spread = self.noise * np.maximum(inverse.diagonal().real, 1e-300)
            margin = np.where(kept, (1 + power(gains) * kept / spread) / thresholds, np.inf)
            weakest = margin.argmin()
            if margin[weakest] >= 1:
                return replace(self.rays, gains=gains, variances=power(gains) + spread)[kept]
            column = inverse[:, weakest] / inverse[weakest, weakest]
            gains -= column * gains[weakest]
            inverse -= np.outer(column, inverse[weakest])
            kept[weakest] = False
