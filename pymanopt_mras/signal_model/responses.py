"""From a channel's description to its frequency response, and back to the grid."""

from dataclasses import dataclass, replace

import numpy as np

from pymanopt_mras._helpers.arrays import mean_turn, phasors, steering
from .antennas import label_numbers
from .paths import Paths
from .space import aperture_of
from .system import System

_FEW_DELAYS = 64  # up to which a sum over them is faster than an FFT of the whole band


@dataclass(frozen=True, eq=False)
class Taps:
    """A channel with any gains on the antennas: ``H = gain.T @ exp(-2j pi b delay / B)``.

    Attributes:
        gain: (taps, M).
        delay: (taps,) in samples.
        doppler: (taps,) in cycles a symbol; None for zeros.
    """

    gain: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray | None = None

    def at(self, system: System, subcarriers: np.ndarray) -> np.ndarray:
        return self.gain.T @ steering(self.delay, subcarriers, system.num_subcarriers)

    def moved(self, factor: complex = 1, delay: float = 0, doppler: float = 0) -> "Taps":
        """The taps multiplied by a factor, with more delay and Doppler shift."""
        shifts = np.zeros(len(self.delay)) if self.doppler is None else self.doppler
        return Taps(factor * self.gain, self.delay + delay, shifts + doppler)


def response(
    system: System,
    channel: Paths | Taps | np.ndarray,
    subcarriers: np.ndarray | None = None,
    symbol: float = 0,
) -> np.ndarray:
    """(M, subcarriers) from paths, taps or an (M1, D) matrix; the whole band by default."""
    if isinstance(channel, np.ndarray):
        if subcarriers is None:
            return grid_response(system, channel)
        if len(delays := np.flatnonzero(channel.any(axis=0))) > _FEW_DELAYS:
            return grid_response(system, channel)[:, subcarriers]
        taps = Taps(on_antennas(system, channel[:, delays]).T, delays).at(system, subcarriers)
        return (
            taps * system.delay_factors(system.first_delay, subcarriers)
            if system.first_delay
            else taps
        )
    if symbol and channel.doppler is not None:
        turned = (channel.gain.T * phasors(2 * np.pi * symbol * channel.doppler)).T
        channel = replace(channel, gain=turned)
    return channel.at(
        system, np.arange(system.num_subcarriers) if subcarriers is None else subcarriers
    )


def on_columns(system: System, channel: Paths | Taps | np.ndarray) -> np.ndarray:
    """(M, Bp) the response at each column's own subcarrier and symbol."""
    if isinstance(channel, np.ndarray) or channel.doppler is None or not channel.doppler.any():
        return response(system, channel, system.subcarriers)
    whole = np.empty((system.num_antennas, len(system.symbols)), dtype=complex)
    for symbol in np.unique(system.symbols).tolist():
        own = system.symbols == symbol
        whole[:, own] = response(system, channel, system.subcarriers[own], symbol)
    return whole


def grid_places(system: System) -> np.ndarray:
    """(M1 / labels, q) the places of the on-grid methods."""
    counts = np.bincount(label_numbers(system.antenna_polarizations, system.num_antennas))
    return aperture_of(system).dictionary(system.num_angles // len(counts), counts.max())


def grid_atoms(system: System) -> np.ndarray:
    """(M1, M) the grid's waves on all antennas, ordered by polarisation and then by place."""
    labels = label_numbers(system.antenna_polarizations, system.num_antennas)
    waves = phasors(grid_places(system) @ aperture_of(system).phases.T)
    return np.concatenate([waves * (labels == label) for label in range(labels.max() + 1)])


def on_antennas(system: System, delay_angle: np.ndarray) -> np.ndarray:
    """(M, D) the taps of an (M1, D) delay-angle matrix."""
    if _is_dft(system):
        return np.fft.fft(delay_angle, axis=0)[: system.num_antennas]
    return grid_atoms(system).T @ delay_angle


def grid_response(system: System, delay_angle: np.ndarray) -> np.ndarray:
    """The (M, B) frequency response of an (M1, D) delay-angle matrix."""
    whole = np.fft.fft(on_antennas(system, delay_angle), system.num_subcarriers)
    return whole * system.delay_factors(system.first_delay) if system.first_delay else whole


def grid_projection(system: System, responses: np.ndarray) -> np.ndarray:
    """The (..., M1, D) delay-angle matrices of least norm nearest to (..., M, B) responses."""
    taps = np.fft.ifft(responses * system.delay_factors(-system.first_delay))
    return on_angles(system, taps[..., : system.num_delays])


def projected(system: System, channel: Paths | Taps) -> np.ndarray:
    """The :func:`grid_projection` of a channel's response. A tap's is known in closed form."""
    if isinstance(channel, Paths):
        return grid_projection(system, response(system, channel))
    apart = np.arange(system.num_delays) + system.first_delay - channel.delay[:, None]
    return on_angles(
        system,
        channel.gain.T @ mean_turn(apart, range(system.num_subcarriers), system.num_subcarriers),
    )


def on_angles(system: System, taps: np.ndarray) -> np.ndarray:
    """(..., M1, D) from (..., M, D): the least-norm inverse of :func:`on_antennas`."""
    if _is_dft(system):
        return np.fft.ifft(taps, system.num_angles, axis=-2)
    return np.linalg.pinv(grid_atoms(system).T, rtol=1e-3) @ taps


def _is_dft(system: System) -> bool:
    return system.antenna_positions is None and system.antenna_polarizations is None
