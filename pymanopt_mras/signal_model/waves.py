"""Plane waves in a solver's own coordinates, and their way back to physical paths."""

from dataclasses import dataclass

import numpy as np

from ..arrays import phasors
from .operator import Operator
from .paths import Paths


@dataclass(frozen=True)
class Waves:
    """k plane waves.

    Attributes:
        places: (k, q), in cells.
        delays: (k,), in samples.
        gains: (k, labels), on the operator's atoms.
    """

    places: np.ndarray
    delays: np.ndarray
    gains: np.ndarray

    def paths(self, operator: Operator, device: int) -> Paths:
        """The waves in physical units, strongest first."""
        system, aperture = operator.system, operator.space.aperture
        order = np.argsort(-np.linalg.norm(self.gains, axis=1), kind="stable")
        directions, delays = aperture.directions(self.places[order]), self.delays[order]
        cycles = aperture.origin_phases(directions)
        if system.carrier_hz and system.subcarrier_spacing_hz:  # squint makes that phase a delay
            slope = cycles * system.subcarrier_spacing_hz / system.carrier_hz
            delays = delays + slope * system.num_subcarriers
            cycles = cycles - slope * (system.num_subcarriers // 2)
        gains = self.gains[order] * phasors(-2 * np.pi * cycles)[:, None] / operator.gains[device]
        return Paths._arriving(system, gains, delays, directions)


def blend(parts: list[Waves], weights: np.ndarray) -> Waves:
    """The weighted sum, in which waves at the very same place are one."""
    keys = np.concatenate([np.column_stack([part.places, part.delays]) for part in parts])
    keys, numbers = np.unique(keys, axis=0, return_inverse=True)
    gains = np.zeros((len(keys), parts[0].gains.shape[1]), dtype=complex)
    weighted = [weight * part.gains for part, weight in zip(parts, weights, strict=True)]
    np.add.at(gains, numbers.ravel(), np.concatenate(weighted))
    return Waves(keys[:, :-1], keys[:, -1], gains)
