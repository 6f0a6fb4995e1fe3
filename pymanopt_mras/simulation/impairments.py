"""What the simulator can make wrong with a receiver."""

from dataclasses import dataclass

import numpy as np

from ..arrays import complex_normal, phasors
from ..signal_model.paths import Paths
from ..signal_model.responses import response
from ..signal_model.system import System
from .scenario import Scenario


@dataclass(frozen=True, eq=False)
class Impairments:
    """One draw.

    Attributes:
        gains: (M,) each antenna's; None if all are 1.
        interference: (M, Bp) on the antennas, in units of the noise's amplitude; or 0.
        offsets: (N,) in cycles a symbol.
    """

    gains: np.ndarray | None
    interference: np.ndarray | float
    offsets: np.ndarray


def draw_impairments(scenario: Scenario, system: System, rng: np.random.Generator) -> Impairments:
    """Nothing is drawn for an effect that is off, so the ideal receiver gets the same channels."""
    size, gains, interference = system.num_antennas, None, np.float64(0)
    offsets = np.zeros(system.num_devices)
    if most := system.max_frequency_offset:
        offsets = rng.uniform(-most, most, system.num_devices)
    if scenario.gain_error_db or scenario.phase_error_deg or scenario.num_dead_antennas:
        levels, phases = rng.standard_normal((2, size))
        gains = 10 ** (scenario.gain_error_db * levels / 20)
        gains = gains * phasors(np.radians(scenario.phase_error_deg) * phases)
        gains[rng.choice(system.antennas, scenario.num_dead_antennas, replace=False)] = 0
    shape = (size, len(system.subcarriers))
    if scenario.spur_db is not None:
        hit = system.subcarriers == rng.choice(system.subcarriers)
        interference = 10 ** (scenario.spur_db / 20) * complex_normal(rng, *shape) * hit
    if scenario.interferer_db is not None:
        azimuth, labels = rng.uniform(-np.pi / 2, np.pi / 2), _num_labels(system)
        direction = np.array([[np.cos(azimuth), np.sin(azimuth), 0]])
        wave = Paths._arriving(system, np.ones((1, labels)), np.zeros(1), direction)
        arriving = response(system, wave, system.subcarriers) * complex_normal(rng, shape[1])
        arriving *= 10 ** (scenario.interferer_db / 20)
        interference = interference + (arriving if gains is None else gains[:, None] * arriving)
    return Impairments(gains, interference, offsets)


def _num_labels(system: System) -> int:
    labels = system.antenna_polarizations
    return 1 if labels is None else len(np.unique(labels))
