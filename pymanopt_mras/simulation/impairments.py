"""Draw what a scenario's senders and receiver do to a slot."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import complex_normal, phasors, power
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.antennas import label_numbers
from pymanopt_mras.signal_model.mirror import mirrored
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import response
from pymanopt_mras.signal_model.system import System
from .scenario import Scenario

_EDGE_WIDTH = 0.1  # of the band, on each side, over which a filter falls off


@dataclass
class DrawnSlot:
    """A slot that is being simulated.

    Attributes:
        noise: (M, Bp) on the antennas, in units of the white noise's amplitude.
        sent: Each active device's (Bp,) pilot as it leaves the sender, the strongest first.
        front_end: The fields of the receiver's ``FrontEnd``.
        stages: What the receiver then does to the (Mp, Bp) signal, in order.
    """

    system: System
    noise: np.ndarray
    sent: dict[int, np.ndarray]
    front_end: dict[str, np.ndarray] = field(default_factory=dict)
    stages: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)


def impair(
    scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator, hardware: np.random.Generator
) -> None:
    """Add the scenario's impairments to a slot. One that is off draws no random number.

    The faults that an array keeps from slot to slot are drawn from ``hardware``.
    """
    lasting = _antenna_gains, _unequal_chains, _antenna_delays
    for draw in (
        _antenna_gains,
        _spur,
        _interferer,
        _unequal_chains,
        _symbol_response,
        _antenna_delays,
        _band_step,
        _distortion,
        _images,
        _lost_values,
        _antenna_jumps,
        _device_jumps,
        _band_edges,
    ):
        draw(scenario, slot, hardware if draw in lasting else rng)


def _drawn(scenario: Scenario, name: str, rng: np.random.Generator, *shape: int) -> np.ndarray:
    """A field's own values, or Gaussian ones if the field gives their rms."""
    if not np.ndim(size := getattr(scenario, name)):
        return size * rng.standard_normal(shape) if size else np.zeros(shape)
    if len(size) != shape[0]:
        raise InputError(f"{name} has {len(size)} values; one number or {shape[0]} are wanted")
    return np.asarray(size, dtype=float)


def _gains(decibels: Any, degrees: Any) -> Any:
    return 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))


def _antenna_gains(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    if scenario.gain_error_db or scenario.phase_error_deg or scenario.num_dead_antennas:
        levels, phases = rng.standard_normal((2, slot.system.num_antennas))
        gains = _gains(scenario.gain_error_db * levels, scenario.phase_error_deg * phases)
        gains[rng.choice(slot.system.antennas, scenario.num_dead_antennas, replace=False)] = 0
        slot.front_end["antenna_gains"] = gains


def _spur(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    if scenario.spur_db is not None:
        hit = slot.system.subcarriers == rng.choice(slot.system.subcarriers)
        slot.noise += 10 ** (scenario.spur_db / 20) * complex_normal(rng, *slot.noise.shape) * hit


def _interferer(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    if scenario.interferer_db is None:
        return
    system, azimuth = slot.system, rng.uniform(-np.pi / 2, np.pi / 2)
    labels = label_numbers(system.antenna_polarizations, system.num_antennas).max() + 1
    direction = np.array([[np.cos(azimuth), np.sin(azimuth), 0]])
    wave = Paths.arriving(system, np.ones((1, labels)), np.zeros(1), direction)
    heard = response(system, wave, system.subcarriers) * complex_normal(rng, slot.noise.shape[1])
    heard *= 10 ** (scenario.interferer_db / 20)
    slot.noise += np.reshape(slot.front_end.get("antenna_gains", 1), (-1, 1)) * heard


def _unequal_chains(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    for level, on_signal in ((scenario.hot_chain_db, True), (scenario.noisy_antenna_db, False)):
        if level:
            gains = np.ones(slot.system.num_antennas)
            gains[rng.choice(slot.system.antennas)] = 10 ** (level / 20)
            slot.noise *= gains[:, None]
            if on_signal:
                slot.front_end["antenna_gains"] = slot.front_end.get("antenna_gains", 1) * gains


def _symbol_response(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    names = "symbol_gain_db", "symbol_phase_deg", "symbol_delay"
    count = slot.system.symbols.max() + 1
    levels, phases, delays = (_drawn(scenario, name, rng, count) for name in names)
    if levels.any() or phases.any() or delays.any():
        gains = _gains(levels, phases)
        slot.front_end |= {"symbol_gains": gains, "symbol_delays": delays - delays[0]}
        slot.noise *= np.abs(gains)[slot.system.symbols]


def _antenna_delays(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    if (delays := _drawn(scenario, "antenna_delay", rng, slot.system.num_antennas)).any():
        slot.front_end["antenna_delays"] = delays


def _band_step(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    """The step lies in the middle half of the band."""
    if scenario.band_step_db or scenario.band_step_deg:
        used = np.unique(slot.system.subcarriers)
        edge = used[rng.integers(len(used) // 4, 3 * len(used) // 4 + 1)]
        step = _gains(scenario.band_step_db, scenario.band_step_deg)
        below = np.arange(slot.system.num_subcarriers) < edge
        slot.front_end["subcarrier_gains"] = np.where(below, 1, step)


def _distortion(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    system = slot.system

    def noisy(samples: np.ndarray) -> np.ndarray:
        walk = np.cumsum(rng.standard_normal(samples.shape[-1]))
        return samples * _gains(0, scenario.phase_noise_deg * (walk - walk.mean()) / walk.std())

    for device in list(slot.sent)[:1]:
        if scenario.sender_clipping:
            clipper = _clipper(scenario.sender_clipping)
            slot.sent[device] = _in_time(system, slot.sent[device], clipper)
        if scenario.phase_noise_deg:
            slot.sent[device] = _in_time(system, slot.sent[device], noisy)
    if level := scenario.receiver_clipping:
        slot.stages.append(lambda signal: _in_time(system, signal, _clipper(level)))


def _clipper(level: float) -> Callable[[np.ndarray], np.ndarray]:
    """A function that clips I and Q at this many times their rms."""

    def clipped(samples: np.ndarray) -> np.ndarray:
        most = level * np.sqrt(power(samples).mean() / 2)
        return np.clip(samples.real, -most, most) + 1j * np.clip(samples.imag, -most, most)

    return clipped


def _in_time(
    system: System, signal: np.ndarray, change: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A (..., Bp) signal, with a change made to each symbol's samples in time."""
    band, changed = system.num_subcarriers, np.zeros(signal.shape, dtype=complex)
    for symbol in np.unique(system.symbols):
        own = system.symbols == symbol
        spectrum = np.zeros((*signal.shape[:-1], band), dtype=complex)
        bins = system.subcarriers[own] - band // 2
        spectrum[..., bins] = signal[..., own]
        changed[..., own] = np.fft.fft(change(np.fft.ifft(spectrum)))[..., bins]
    return changed


def _images(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    def with_image(level: float, signal: np.ndarray) -> np.ndarray:
        leaks = 10 ** (level / 20) * phasors(rng.uniform(0, 2 * np.pi, (*signal.shape[:-1], 1)))
        return signal + leaks * mirrored(slot.system, signal)

    if scenario.sender_image_db is not None:
        for device, pilot in slot.sent.items():
            slot.sent[device] = with_image(scenario.sender_image_db, pilot)
    if (level := scenario.iq_image_db) is not None:
        slot.stages.append(lambda signal: with_image(level, signal))


def _lost_values(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    system, lost = slot.system, np.zeros(slot.system.received_shape, dtype=bool)
    if scenario.lost_symbols:
        symbols = rng.permutation(np.unique(system.symbols)[1:])[: scenario.lost_symbols]
        lost[:, np.isin(system.symbols, symbols)] = True
    if length := round(scenario.lost_share * lost.shape[1]):
        start = rng.integers(lost.shape[1] - length + 1)
        lost[rng.integers(len(lost)), start : start + length] = True
    if lost.any():
        slot.stages.append(lambda signal: np.where(lost, 0, signal))


def _antenna_jumps(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    """The array is calibrated at symbol 0."""
    shape = slot.system.num_antennas, slot.system.symbols.max() + 1
    if (phases := _drawn(scenario, "antenna_symbol_phase_deg", rng, *shape)).any():
        slot.front_end["antenna_symbol_gains"] = _gains(0, phases - phases[:, :1])


def _device_jumps(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    names = "device_symbol_gain_db", "device_symbol_phase_deg", "device_symbol_delay"
    shape = slot.system.num_devices, slot.system.symbols.max() + 1
    parts = np.array([_drawn(scenario, name, rng, *shape) for name in names])
    if parts.any():
        levels, phases, delays = parts - parts[..., :1]
        slot.front_end["device_symbol_gains"] = _gains(levels, phases)
        slot.front_end["device_symbol_delays"] = delays


def _band_edges(scenario: Scenario, slot: DrawnSlot, rng: np.random.Generator) -> None:
    """A filter that falls off as a parabola in dB, on signal and noise alike."""
    if scenario.edge_loss_db:
        outwards = np.abs(np.linspace(-0.5, 0.5, slot.system.num_subcarriers))
        depth = np.maximum(1 - (0.5 - outwards) / _EDGE_WIDTH, 0)
        slot.front_end["band_response"] = curve = _gains(-scenario.edge_loss_db * depth**2, 0)
        slot.noise *= curve[slot.system.subcarriers]
