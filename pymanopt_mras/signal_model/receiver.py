"""What the radios do to the channels, as plain values."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import phasors
from .system import System

_STEADY = 0.1  # radians or samples rms from a line, within which a change counts as a drift


def _optional(kind: type, *axes: str) -> Any:
    """A field that is None unless its fault was found, with the type and axes of its values."""
    return field(default=None, metadata={"kind": kind, "axes": axes})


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

    antenna_gains: np.ndarray | None = _optional(complex, "antenna")
    antenna_delays: np.ndarray | None = _optional(float, "antenna")
    subcarrier_gains: np.ndarray | None = _optional(complex, "subcarrier")
    band_response: np.ndarray | None = _optional(complex, "subcarrier")
    symbol_gains: np.ndarray | None = _optional(complex, "symbol")
    symbol_delays: np.ndarray | None = _optional(float, "symbol")
    antenna_symbol_gains: np.ndarray | None = _optional(complex, "antenna", "symbol")
    antenna_symbol_delays: np.ndarray | None = _optional(float, "antenna", "symbol")
    device_symbol_gains: np.ndarray | None = _optional(complex, "device", "symbol")
    device_symbol_delays: np.ndarray | None = _optional(float, "device", "symbol")

    def factor(
        self, system: System, device: int, symbols: np.ndarray | float, subcarriers: np.ndarray
    ) -> Any:
        """Their product, which broadcasts to (M, subcarriers), at one symbol or one for each."""
        gain: Any = 1.0
        delay: Any = 0.0
        symbols = np.atleast_1d(symbols)
        for name in (each.name for each in fields(FrontEnd)):
            if (values := getattr(self, name)) is None:
                continue
            kind, axes = FAULT_FIELDS[name]
            if axes == ("symbol",):  # only here is a steady drift continued
                known = np.arange(len(values))
                own = at_symbols(known, logarithms(values) if kind is complex else values, symbols)
                own = np.exp(own) if kind is complex else own
            elif axes[-1] == "symbol":
                held = np.clip(np.rint(symbols), 0, values.shape[1] - 1).astype(int)
                own = (values[device] if axes[0] == "device" else values)[..., held]
            else:
                own = values[subcarriers] if axes == ("subcarrier",) else values[:, None]
            gain, delay = (gain * own, delay) if kind is complex else (gain, delay + own)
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
    antenna_noise: np.ndarray | None = _optional(float, "antenna")
    unmeasured: np.ndarray | None = None
    distortion_db: float | None = _optional(float)
    iq_image_db: float | None = _optional(float)

    @property
    def independent_symbols(self) -> bool:
        """Whether each symbol was given a channel of its own, since no one channel fitted all."""
        return INDEPENDENT_SYMBOLS in self.faults

    def __repr__(self) -> str:
        return f"Receiver(faults: {', '.join(self.faults) or 'none'})"


INDEPENDENT_SYMBOLS = "independent-symbols"
# The one table of the faults' values, by which they are applied, saved and printed.
FAULT_FIELDS: dict[str, tuple[type, tuple[str, ...]]] = {
    each.name: (each.metadata["kind"], each.metadata["axes"])
    for each in fields(Receiver)
    if each.metadata
}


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
