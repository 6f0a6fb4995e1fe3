"""Draw a system, its channels and the received signal."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks, ram
from pymanopt_mras._helpers.arrays import complex_normal, phasors, rms
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.data_layout import (
    DataFormat,
    Rows,
    of_the_format,
    with_every_column,
)
from pymanopt_mras.signal_model.mirror import mirrored
from pymanopt_mras.signal_model.packet import PacketFormat, checked_payloads
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.receiver import FrontEnd
from pymanopt_mras.signal_model.system import System
from .bits import draw_data, packet_of
from .channel_set import ChannelSet
from .impairments import DrawnSlot, impair
from .links import Link, cluster_sizes, draw_links, set_in_motion
from .pilots import PILOT_KINDS, assign_subcarriers
from .scenario import Scenario

_WAVELENGTH = 299_792_458 / 73e9
_DISTANCES = (20.0, 500.0)

_VALUE_BYTES = 72  # for each value of a grid, beside each sender's channel


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One simulated slot: what a receiver sees, and the truth to score it against.

    Attributes:
        system: The drawn system.
        received: (Mp, Bp).
        active: Sorted indices of the devices that sent.
        noise_variance: Of one entry of ``received``, or of one antenna behind a combiner.
        frequency_offsets: (len(active),) in cycles a symbol.
        links: Each active device's paths or response, which ``channel`` reads.
        front_end: What the radios do to those.
        grid: (Mp, symbols, B), the whole slot. This and the rest are None if it has no data.
        bits: (len(active), n q) as in ``Data``: a list of rows if their lengths differ.
        data_format: How the data was sent: its ``modulation``, ``data_mask`` and ``dft_spread``.
        payloads: Each active device's bytes. This and the next are None if it sent no packets.
        packet: Their format.
    """

    system: System
    received: np.ndarray
    active: np.ndarray
    noise_variance: float
    frequency_offsets: np.ndarray
    links: dict[int, Link]
    front_end: FrontEnd = field(default_factory=FrontEnd)
    grid: np.ndarray | None = None
    bits: Rows | None = None
    data_format: DataFormat = field(default_factory=DataFormat)
    payloads: dict[int, bytes] | None = None
    packet: PacketFormat | None = None

    modulation = of_the_format("modulation")
    data_mask = of_the_format("data_mask")
    dft_spread = of_the_format("dft_spread")

    def channel(self, device: int, symbol: float = 0) -> np.ndarray:
        """The true (M, B) channel at any symbol, as in ``Result``; zeros for a silent device."""
        system, symbol = self.system, checks.number("symbol", symbol)
        link = self.links.get(checks.integer("device", device, 0, system.num_devices - 1))
        if link is None:
            return np.zeros((system.num_antennas, system.num_subcarriers), dtype=complex)
        offset = self.frequency_offsets[np.searchsorted(self.active, device)]
        factor = self.front_end.factor(system, device, symbol, np.arange(system.num_subcarriers))
        return link.response(system, None, symbol) * (factor * np.exp(2j * np.pi * offset * symbol))

    def paths(self, device: int) -> Paths | None:
        """A device's true paths, as in ``Result``; None if it is silent or has none."""
        link = self.links.get(device)
        found = link and link.description
        return found.moved(link.amplitude) if link and isinstance(found, Paths) else None

    def __repr__(self) -> str:
        return f"Trial({len(self.active)} active, {self.system!r})"


def simulate(
    scenario: Scenario,
    rng: np.random.Generator | int,
    *,
    system: System | None = None,
    active: ArrayLike | None = None,
    payloads: Mapping[int, bytes] | None = None,
) -> Trial:
    """Draw one slot from a Generator or a seed.

    Args:
        scenario: What to draw.
        rng: A Generator or a seed.
        system: Keep these pilots, subcarriers and antennas, such as an earlier trial's. They are
            otherwise drawn anew each time. Its sizes must be the scenario's.
        active: The devices that send, as indices or as a mask. They are otherwise drawn.
        payloads: Your own, as ``{device: bytes}``, for a scenario with ``payload_bytes``. These
            devices send, and any others in ``active`` send random bytes.

    Returns:
        The ``system``, the (Mp, Bp) ``received`` signal, the ``active`` devices, and each one's
        true (M, B) ``channel(n)``.

    Example:
        >>> import pymanopt_mras as mras
        >>> trial = mras.simulate(mras.setting("medium"), rng=0)
        >>> trial.received.shape
        (64, 100)
    """
    rng = checks.generator(rng)
    system, own = checked_system(scenario, system, rng), {}
    senders = None if active is None else checked_active(scenario, active)
    if payloads is not None:
        if scenario.payload_bytes is None:
            raise InputError("payloads needs a scenario with payload_bytes and data_symbols")
        own = checked_payloads(payloads, scenario.num_devices, scenario.payload_bytes)
        senders = np.union1d(list(own), [] if senders is None else senders).astype(np.int64)
    links = draw_links(scenario, system, rng, senders)
    return transmit(scenario, system, links, rng, packet_of(scenario, system), own)


def checked_active(scenario: Scenario, active: ArrayLike) -> np.ndarray:
    """The caller's senders, sorted."""
    is_empty = not np.size(active) or (np.asarray(active).dtype == bool and not np.any(active))
    given: Any = [] if is_empty else checks.indices("active", active, scenario.num_devices)
    return np.sort(given).astype(np.int64)


def simulate_groups(
    scenario: Scenario, num_groups: int, rng: np.random.Generator | int
) -> list[Trial]:
    """Draw one slot for groups of devices that share antennas, on exclusive subcarriers.

    Returns:
        A Trial for each of ``num_groups``, with that group's own (Mp, Bp) signal.
    """
    _check_scenario(scenario)
    num_groups, rng = checks.integer("num_groups", num_groups, 1), checks.generator(rng)
    return [simulate(scenario, rng, system=each) for each in _systems(scenario, num_groups, rng)]


def _check_scenario(scenario: Scenario) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario is {scenario!r}; a Scenario is wanted, as from setting(name)")


def checked_system(scenario: Scenario, system: System | None, rng: np.random.Generator) -> System:
    """The caller's, once it is known to suit the scenario; or else a drawn one."""
    _check_scenario(scenario)
    if system is None:
        return next(_systems(scenario, 1, rng))
    if not isinstance(system, System):
        raise InputError(f"system is a {type(system).__name__}; a System is wanted")
    for name in ("num_devices", "num_antennas", "num_subcarriers", "num_delays"):
        if (theirs := getattr(system, name)) != (ours := getattr(scenario, name)):
            raise InputError(
                f"system has {name} = {theirs}, and the scenario has {ours}; make them the same"
            )
    has_data = scenario.mask_of_data() is not None
    if has_data and not np.isin(system.symbols, scenario.pilot_symbols()).all():
        raise InputError(
            "system has pilots in other symbols than the scenario, which places the data"
        )
    return system


def _systems(scenario: Scenario, num_groups: int, rng: np.random.Generator) -> Iterator[System]:
    """Each group's, drawn only when it is asked for."""
    grid = scenario.pilot_grid()
    if grid is not None and num_groups > 1:
        raise InputError("pilots is a whole grid, which leaves no subcarriers for other groups")
    symbols = scenario.column_symbols()
    width = np.bincount(symbols).max()
    shares: Any = [None]
    if grid is None:
        layout = scenario.subcarrier_layout
        shares = assign_subcarriers(rng, layout, scenario.num_subcarriers, width, num_groups)
    if (mask := scenario.mask_of_data()) is not None and num_groups > 1:
        raise InputError("the scenario has data, which leaves no subcarriers for other groups")
    antennas = np.sort(rng.permutation(scenario.num_antennas)[: scenario.num_sampled_antennas])
    receiver = scenario.receiver_arguments() | {"num_delays": scenario.num_delays}
    if scenario.combiner is None:
        receiver["antennas"] = antennas
    elif np.ndim(scenario.combiner) == 0:
        count = symbols.max() + 1 if grid is None else grid.shape[1]
        count = count if mask is None else mask.shape[-2]
        shape = (count, int(scenario.combiner), scenario.num_antennas)
        phases = phasors(rng.uniform(0, 2 * np.pi, shape)) / np.sqrt(scenario.num_antennas)
        receiver["combiner"] = phases[0] if count == 1 else phases
    if grid is not None:
        yield System.from_grid(grid, **receiver)
        return
    within = np.empty_like(symbols)  # each column's place in its own symbol
    for symbol in np.unique(symbols):
        within[symbols == symbol] = np.arange(np.count_nonzero(symbols == symbol))
    for share in shares:
        pilots = scenario.pilots
        if isinstance(pilots, str):
            pilots = PILOT_KINDS[pilots](rng, scenario.num_devices, scenario.pilot_length)
        columns = {"subcarriers": share[within], "num_subcarriers": scenario.num_subcarriers}
        yield System(pilots=pilots, symbols=symbols, **columns, **receiver)


def transmit(
    scenario: Scenario,
    pilot_system: System,
    links: dict[int, Link],
    rng: np.random.Generator,
    packet: PacketFormat | None,
    payloads: Mapping[int, bytes],
    hardware: np.random.Generator | None = None,
) -> Trial:
    """One slot through these links. With ``hardware``, it is one of many, and they move already.

    Data symbols are simulated as further columns, so they meet every effect that pilots do.
    """
    mask = scenario.mask_of_data()
    active, pilots = np.array(list(links), dtype=np.int64), pilot_system.pilots
    system, sent = pilot_system, pilots[active]
    if mask is not None:
        antennas, (symbols, band) = system.num_antennas, mask.shape[-2:]
        ram.require(
            symbols * band * (antennas + 1) * (_VALUE_BYTES + 16 * len(active)),
            f"simulating {symbols} symbols of {band} subcarriers on {antennas} antennas",
            "use fewer data_symbols, or several slots",
        )
        system = with_every_column(pilot_system, mask.shape[-2])
        given = {device: payloads.get(device) for device in links}
        values, data = draw_data(scenario, pilot_system, packet, given, rng)
        sent = values[:, system.symbols, system.subcarriers]
    band, length = system.num_subcarriers, pilots.shape[1]
    subcarriers = (system.subcarriers + band // 2 * (scenario.axis_mistake == "fftshift")) % band
    responses = {n: link.on_columns(system, subcarriers) for n, link in links.items()}
    levels = np.array([rms(x[system.antennas, :length] * pilots[n]) for n, x in responses.items()])
    if not levels.all():
        raise InputError(
            "channel holds a link that is zero on every sampled antenna and subcarrier"
        )
    amplitudes, reference = _amplitudes(scenario, system, levels, rng)
    noise_variance = reference**2 * 10 ** (-scenario.snr_db / 10)
    noise = np.zeros((system.num_antennas, len(system.subcarriers)), dtype=complex)
    noise[system.antennas] = complex_normal(rng, len(system.antennas), noise.shape[1])
    offsets = np.zeros(system.num_devices)
    if most := system.max_frequency_offset:
        offsets = rng.uniform(-most, most, system.num_devices)
    # What is off draws nothing, and the rest draws last, so an ideal slot has the same channels.
    for device, amplitude in zip(active.tolist(), amplitudes, strict=True):
        link = links[device] if hardware else set_in_motion(scenario, links[device], rng)
        if link.description is not links[device].description:
            responses[device] = link.on_columns(system, subcarriers)
        links[device] = replace(link, amplitude=amplitude)
    order = np.argsort(-amplitudes * levels, kind="stable")
    slot = DrawnSlot(system, noise, {int(active[row]): sent[row] for row in order})
    impair(scenario, slot, rng, hardware or rng)
    signal, front_end = np.zeros_like(noise), FrontEnd(**slot.front_end)
    for device, link in links.items():
        turns = phasors(2 * np.pi * offsets[device] * system.symbols)
        factor = front_end.factor(system, device, system.symbols, system.subcarriers)
        signal += responses[device] * slot.sent[device] * (link.amplitude * turns) * factor
    received = system.observe(signal + np.sqrt(noise_variance) * slot.noise)
    for stage in slot.stages:
        received = stage(received)
    if scenario.axis_mistake == "mirrored":
        received = 1j * np.where(
            (image := mirrored(system, received)) != 0,
            image,
            np.sqrt(noise_variance) * system.observe(noise),
        )
    truth = active, noise_variance, offsets[active], links, front_end
    if mask is None:
        return Trial(system, received, *truth)
    grid = np.zeros((len(received), mask.shape[-2], band), complex)
    grid[:, system.symbols, system.subcarriers] = received
    on_pilots = received[:, :length].copy()
    return Trial(pilot_system, on_pilots, *truth, grid, *data)


def _amplitudes(
    scenario: Scenario, system: System, levels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each device's amplitude, and the received rms of a device at the stated SNR."""
    if scenario.power == "control":
        excess = rng.uniform(0, scenario.power_spread_db, len(levels))
        excess[:1] += scenario.strongest_db
        return 10 ** (excess / 20) / levels, 1.0
    if isinstance(scenario.channel, ChannelSet) or scenario.channel in ("flat", "beams"):
        return np.ones(len(levels)), float(levels.min()) if len(levels) else 1.0
    # The paper gives both factors of a cluster the free-space loss as their variance.
    distances = np.append(rng.uniform(*_DISTANCES, len(levels)), scenario.reference_distance)
    amplitudes = (_WAVELENGTH / (4 * np.pi * distances)) ** 2
    angles, delays, clusters = cluster_sizes(scenario)
    rays = np.minimum(angles, delays) if scenario.channel == "clustered" else angles * delays
    return amplitudes[:-1], amplitudes[-1] * np.sqrt(np.mean(rays * clusters)) * rms(system.pilots)
