"""What the radios do to the channels, as plain values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import phasors
from .system import System

_STEADY = 0.1  # radians or samples rms from a line, within which a change counts as a drift


@dataclass(frozen=True, eq=False, kw_only=True)
class FrontEnd:
    """Factors on the channels, each None where the radios are ideal.

    Delays are in samples, and leave the phase of the band's centre as it is. S counts the symbols
    up to the last one with a pilot.

    Attributes:
        antenna_gains: (M,) each antenna's complex gain. A common factor and a tilt of the phases
            cannot be seen.
        antenna_delays: (M,).
        subcarrier_gains: (B,) a response with steps.
        band_response: (B,) a response without steps, such as a filter's.
        symbol_gains: (S,) the receiver's complex gain in each symbol.
        symbol_delays: (S,) its delay.
        antenna_symbol_gains: (M, S) each antenna's own complex gain in each symbol.
        antenna_symbol_delays: (M, S) its delay.
        device_symbol_gains: (N, S) each device's own complex gain in each symbol. It is near 0
            where a device did not send its pilot.
        device_symbol_delays: (N, S) its delay.
    """

    antenna_gains: np.ndarray | None = None
    antenna_delays: np.ndarray | None = None
    subcarrier_gains: np.ndarray | None = None
    band_response: np.ndarray | None = None
    symbol_gains: np.ndarray | None = None
    symbol_delays: np.ndarray | None = None
    antenna_symbol_gains: np.ndarray | None = None
    antenna_symbol_delays: np.ndarray | None = None
    device_symbol_gains: np.ndarray | None = None
    device_symbol_delays: np.ndarray | None = None

    def _factor(
        self, system: System, device: int, symbols: np.ndarray | float, subcarriers: np.ndarray
    ) -> Any:
        """Their product, which broadcasts to (M, subcarriers), at one symbol or one for each."""
        gain: Any = 1.0
        delay: Any = 0.0
        symbols = np.atleast_1d(symbols)
        tables = [self.antenna_symbol_gains, self.antenna_symbol_delays]
        tables += [self.device_symbol_gains, self.device_symbol_delays]
        count = max((table.shape[1] for table in tables if table is not None), default=1)
        held = np.clip(np.rint(symbols), 0, count - 1).astype(int)
        for gains, place in (
            (self.antenna_gains, np.s_[:, None]),
            (self.subcarrier_gains, subcarriers),
            (self.band_response, subcarriers),
            (self.antenna_symbol_gains, np.s_[:, held]),
            (self.device_symbol_gains, np.s_[device, held]),
        ):
            gain = gain if gains is None else gain * gains[place]
        for delays, place in (
            (self.antenna_delays, np.s_[:, None]),
            (self.antenna_symbol_delays, np.s_[:, held]),
            (self.device_symbol_delays, np.s_[device, held]),
        ):
            delay = delay if delays is None else delay + delays[place]
        if (gains := self.symbol_gains) is not None:
            gain = gain * np.exp(at_symbols(np.arange(len(gains)), logarithms(gains), symbols))
        if (delays := self.symbol_delays) is not None:
            delay = delay + at_symbols(np.arange(len(delays)), delays, symbols)
        return (
            gain * phasors(delay * centred_phases(system, subcarriers)) if np.any(delay) else gain
        )


def _no_indices() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class Receiver(FrontEnd):
    """All that an estimate found out about the radios: the factors of ``FrontEnd``, and these.

    Attributes:
        faults: The names of the faults that were found.
        dead_antennas: The indices of the antennas that seem to give noise alone.
        noisy_columns: The indices of the columns of ``received`` that were discounted.
        interferer_directions: (interferers, 3) unit vectors, as in ``Paths.direction``, of the
            plane waves nearest to what was discounted.
        antenna_noise: (M,) each antenna's noise variance over ``noise_variance``, or None.
        unmeasured: (Mp, Bp) true where ``received`` was masked or filled with zeros; or None.
        distortion_db: The power of distortion over that of the strong devices, or None.
        iq_image_db: The same for an IQ image.
    """

    faults: tuple[str, ...] = ()
    dead_antennas: np.ndarray = field(default_factory=_no_indices)
    noisy_columns: np.ndarray = field(default_factory=_no_indices)
    interferer_directions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    antenna_noise: np.ndarray | None = None
    unmeasured: np.ndarray | None = None
    distortion_db: float | None = None
    iq_image_db: float | None = None

    @property
    def independent_symbols(self) -> bool:
        """Whether each symbol was given a channel of its own, since no one channel fitted all."""
        return INDEPENDENT_SYMBOLS in self.faults

    def __repr__(self) -> str:
        return f"Receiver(faults: {', '.join(self.faults) or 'none'})"


INDEPENDENT_SYMBOLS = "independent-symbols"


def centred_phases(system: System, subcarriers: np.ndarray) -> np.ndarray:
    """The radians that a sample of delay adds, about the band's centre."""
    return -2 * np.pi * (subcarriers - system.num_subcarriers // 2) / system.num_subcarriers


def logarithms(gains: np.ndarray) -> np.ndarray:
    """Of a series of gains, with their phases unwrapped."""
    return np.log(np.abs(gains)) + 1j * np.unwrap(np.angle(gains))


def nearest(known: np.ndarray, symbols: np.ndarray | float) -> np.ndarray:
    """For each symbol, the index of the nearest of some sorted ones; the earlier wins a tie."""
    return np.searchsorted(known[1:] + known[:-1], 2 * np.asarray(symbols))


def at_symbols(known: np.ndarray, values: np.ndarray, symbols: np.ndarray | float) -> np.ndarray:
    """Values between and beyond the ``known`` symbols.

    A steady drift is continued. Otherwise the value of the nearest known symbol is held.
    """
    steps = np.diff(values) / np.diff(known)
    drift = steps.mean() if len(steps) > 1 else 0
    if np.std(values - drift * known) > min(_STEADY, 0.2 * np.std(values)):
        drift = 0
    places = nearest(known, symbols)
    return values[places] + drift * (symbols - known[places])
