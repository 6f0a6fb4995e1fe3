"""The response of a receiver, which is common to all devices."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..arrays import phasors
from .system import System

_STEADY = 0.1  # radians or samples rms from a line, within which a change counts as a drift


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Factors on the channels, each None where the receiver is ideal.

    Delays are in samples, and leave the phase of the band's centre as it is.

    Attributes:
        antenna_gains: (M,).
        antenna_delays: (M,).
        subcarrier_gains: (B,).
        symbol_gains: One for each symbol up to the last with a pilot.
        symbol_delays: The same.
    """

    antenna_gains: np.ndarray | None = None
    antenna_delays: np.ndarray | None = None
    subcarrier_gains: np.ndarray | None = None
    symbol_gains: np.ndarray | None = None
    symbol_delays: np.ndarray | None = None

    @classmethod
    def of(cls, values: dict[str, Any]) -> "FrontEnd":
        """From those of the values that have its fields' names."""
        return cls(**{field.name: values.get(field.name) for field in fields(cls)})

    def at(self, system: System, symbols: np.ndarray | float, subcarriers: np.ndarray) -> Any:
        """The factor, which broadcasts to (M, subcarriers), at one symbol or one for each."""
        factor: Any = 1.0
        slopes = centred_phases(system, subcarriers)
        if self.antenna_gains is not None:
            factor = factor * self.antenna_gains[:, None]
        if self.antenna_delays is not None:
            factor = factor * phasors(np.outer(self.antenna_delays, slopes))
        if self.subcarrier_gains is not None:
            factor = factor * self.subcarrier_gains[subcarriers]
        if (gains := self.symbol_gains) is not None:
            known = np.arange(len(gains))
            factor = factor * np.exp(at_symbols(known, logarithms(gains), symbols))
        if (delays := self.symbol_delays) is not None:
            factor = factor * phasors(at_symbols(np.arange(len(delays)), delays, symbols) * slopes)
        return factor


def centred_phases(system: System, subcarriers: np.ndarray) -> np.ndarray:
    """The radians that a sample of delay adds, about the band's centre."""
    return -2 * np.pi * (subcarriers - system.num_subcarriers // 2) / system.num_subcarriers


def logarithms(gains: np.ndarray) -> np.ndarray:
    """Of a series of gains, with their phases unwrapped."""
    return np.log(np.abs(gains)) + 1j * np.unwrap(np.angle(gains))


def at_symbols(known: np.ndarray, values: np.ndarray, symbols: np.ndarray | float) -> np.ndarray:
    """Values between and beyond the ``known`` symbols. A drift goes on; a jump is held."""
    steps = np.diff(values) / np.diff(known)
    drift = steps.mean() if len(steps) > 1 else 0
    if np.std(values - drift * known) > min(_STEADY, 0.2 * np.std(values)):
        drift = 0
    nearest = np.searchsorted(known[1:] + known[:-1], 2 * np.asarray(symbols))
    return values[nearest] + drift * (symbols - known[nearest])
