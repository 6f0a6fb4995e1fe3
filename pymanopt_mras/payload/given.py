"""The channels that detection starts from: a result's, a trial's, or the caller's own."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import fft

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.detection.estimates import as_estimate
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.system import System
from .data import Data


@dataclass(frozen=True)
class Channels:
    """All that detection reads of a ``Result``. A trial, or plain arrays, have the first four."""

    system: System
    active: np.ndarray
    noise_variance: float
    channel: Callable[[int, float], np.ndarray]
    faults: tuple[str, ...] = ()
    antenna_gains: np.ndarray | None = None
    error_variance_at: Callable[[float, np.ndarray | None], np.ndarray | None] = lambda *_: None

    def without(self, devices: Collection[int]) -> "Channels":
        """The same, with these devices left out."""
        is_kept = ~np.isin(self.active, list(devices))

        def errors(symbol: float, subcarriers: np.ndarray | None) -> np.ndarray | None:
            whole = self.error_variance_at(symbol, subcarriers)
            return None if whole is None else whole[is_kept]

        return replace(self, active=self.active[is_kept], error_variance_at=errors)


def channels_of(result: Any, grid: np.ndarray, is_measured: np.ndarray) -> Channels:
    """From ``detect_data``'s first argument."""
    source = _OwnChannels(result, grid, is_measured) if isinstance(result, tuple) else result
    names = [each.name for each in fields(Channels) if hasattr(source, each.name)]
    return Channels(**{name: getattr(source, name) for name in names})


class _OwnChannels:
    """Arrays of the caller's, with the noise that they leave of a grid's pilots."""

    def __init__(self, answer: tuple, grid: np.ndarray, is_measured: np.ndarray) -> None:
        self.system = system = answer[0]
        arrays = as_estimate(answer[1:], system.num_devices)
        self.active, shape = np.sort(arrays.active), (system.num_antennas, system.num_subcarriers)
        self._channels = {}
        for device in self.active.tolist():
            channel = checks.numeric_array(f"device {device}'s channel", arrays.channel(device))
            if channel.shape not in (shape, (grid.shape[1], *shape)):
                raise InputError(
                    f"device {device}'s channel has shape {channel.shape}; (antennas, subcarriers) "
                    f"= {shape} is wanted, or one of those for each of the {grid.shape[1]} symbols"
                )
            self._channels[device] = np.broadcast_to(channel, (grid.shape[1], *shape))
        self.noise_variance = self._misfit(grid, is_measured) + self._roughness()

    def channel(self, device: int, symbol: float, /) -> np.ndarray:
        """(M, B)."""
        return self._channels[device][int(symbol)]

    def _misfit(self, grid: np.ndarray, is_measured: np.ndarray) -> float:
        system = self.system
        columns = np.s_[:, system.symbols, system.subcarriers]
        signal = np.zeros((system.num_antennas, len(system.symbols)), complex)
        for device, channel in self._channels.items():
            signal += channel.swapaxes(0, 1)[columns] * system.pilots[device]
        left = power(grid[columns] - system.observe(signal))
        is_used = is_measured[columns] & system.pilots[self.active].any(axis=0)
        return float(left[is_used].sum() / max(is_used.sum(), 1))

    def _roughness(self) -> float:
        """The noise that the channels took in, as least squares does. It lies beyond the window."""
        system, total = self.system, 0.0
        band = system.num_subcarriers
        if 2 * system.num_delays > band - 8:
            return total
        for device, channel in self._channels.items():
            own = channel[system.symbols[0]]
            taper = np.hanning(band + 2)[1:-1] * own.any(axis=0)
            taps = power(fft.ifft(own * taper, norm="forward")) / (np.sum(taper**2) + 1e-300)
            pilot = system.pilots[device]
            total += np.median(taps) / np.log(2) * power(pilot[pilot != 0]).mean()
        return float(total)


def system_of(result: Any) -> System:
    """That of ``detect_data``'s first argument, which is refused unless it is of a right kind."""
    if isinstance(result, Data):
        raise InputError(
            "result is the Data that detect_data gave; give the Result of estimate, or "
            "(system, active, channels) to start from channels of your own"
        )
    is_arrays = isinstance(result, tuple) and len(result) == 3
    if not isinstance(system := result[0] if is_arrays else getattr(result, "system", 0), System):
        raise InputError(
            f"result is a {type(result).__name__}; a Result is wanted, or the tuple "
            "(system, active, channels)"
        )
    return system
