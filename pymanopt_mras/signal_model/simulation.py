"""Draw a system, its channels and the received signal."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import checks
from ..arrays import complex_normal, power, rms
from ..checks import InputError, MrasWarning
from .channel_models import CHANNEL_MODELS, Cluster, cluster_response
from .channel_set import ChannelSet
from .paths import Paths
from .pilots import PILOT_KINDS, assign_subcarriers
from .scenario import Scenario
from .system import System

_WAVELENGTH = 299_792_458 / 73e9
_DISTANCES = (20.0, 500.0)


@dataclass(frozen=True, eq=False)
class _Link:
    """A device's channel: ``amplitude * response()``, and its clusters if a model made it."""

    response: Callable[[], np.ndarray]
    clusters: list[Cluster] | None = None
    amplitude: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One simulated slot: what a receiver sees, and the truth to score it against.

    Attributes:
        system: The drawn system.
        received: (Mp, Bp).
        active: Sorted indices of the devices that sent.
        noise_variance: Of one entry of ``received``.
    """

    system: System
    received: np.ndarray
    active: np.ndarray
    noise_variance: float
    _links: dict[int, _Link]

    @classmethod
    def _from_channels(
        cls,
        system: System,
        received: np.ndarray,
        active: np.ndarray,
        noise_variance: float,
        channels: np.ndarray,
    ) -> "Trial":
        links = {int(n): _Link(channel.copy) for n, channel in zip(active, channels, strict=True)}
        return cls(system, received, active, noise_variance, links)

    def channel(self, device: int) -> np.ndarray:
        """The true (M, B) channel; zeros for a silent device."""
        system = self.system
        link = self._links.get(checks.integer("device", device, 0, system.num_devices - 1))
        if link is None:
            return np.zeros((system.num_antennas, system.num_subcarriers), dtype=complex)
        return link.amplitude * link.response()

    def __repr__(self) -> str:
        return f"Trial({len(self.active)} active, {self.system!r})"


def simulate(scenario: Scenario, rng: np.random.Generator | int) -> Trial:
    """Draw one slot from a Generator or a seed."""
    return simulate_groups(scenario, 1, rng)[0]


def simulate_groups(
    scenario: Scenario, num_groups: int, rng: np.random.Generator | int
) -> list[Trial]:
    """Draw one slot for groups of devices that share antennas, on exclusive subcarriers."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario is {scenario!r}; a Scenario is wanted, as from setting(name)")
    num_groups = checks.integer("num_groups", num_groups, 1)
    rng = checks.generator(rng)
    subcarriers = assign_subcarriers(
        rng, scenario.subcarrier_layout, scenario.num_subcarriers, scenario.pilot_length, num_groups
    )
    antennas = np.sort(rng.permutation(scenario.num_antennas)[: scenario.num_sampled_antennas])
    trials = []
    for group_subcarriers in subcarriers:
        pilots = scenario.pilots
        if isinstance(pilots, str):
            pilots = PILOT_KINDS[pilots](rng, scenario.num_devices, scenario.pilot_length)
        system = System(
            pilots=pilots,
            subcarriers=group_subcarriers,
            num_subcarriers=scenario.num_subcarriers,
            antennas=antennas,
            num_antennas=scenario.num_antennas,
            num_delays=scenario.num_delays,
            num_angles=scenario.num_angles,
        )
        trials.append(_transmit(scenario, system, rng))
    return trials


def _transmit(scenario: Scenario, system: System, rng: np.random.Generator) -> Trial:
    if isinstance(scenario.channel, ChannelSet):
        links = _imported_links(scenario, scenario.channel, rng)
    else:
        links = _modelled_links(scenario, scenario.channel, system, rng)
    sampled = np.ix_(system.antennas, system.subcarriers)
    signals = {n: link.response()[sampled] * system.pilots[n] for n, link in links.items()}
    levels = np.array([rms(signal) for signal in signals.values()])
    if not levels.all():
        raise InputError(
            "channel holds a link that is zero on every sampled antenna and subcarrier"
        )
    amplitudes, reference = _amplitudes(scenario, system, levels, rng)
    noise_variance = reference**2 * 10 ** (-scenario.snr_db / 10)
    received = np.sqrt(noise_variance) * complex_normal(rng, *system.received_shape)
    for (device, signal), amplitude in zip(signals.items(), amplitudes, strict=True):
        received += amplitude * signal
        links[device] = replace(links[device], amplitude=amplitude)
    return Trial(system, received, np.array(list(links), dtype=np.int64), noise_variance, links)


def _amplitudes(
    scenario: Scenario, system: System, levels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each device's amplitude, and the received rms of a device at the stated SNR."""
    if scenario.power == "control":
        return 10 ** (rng.uniform(0, scenario.power_spread_db, len(levels)) / 20) / levels, 1.0
    if isinstance(scenario.channel, ChannelSet):
        return np.ones(len(levels)), float(levels.min()) if len(levels) else 1.0
    # The paper gives both factors of a cluster the free-space loss as their variance.
    distances = np.append(rng.uniform(*_DISTANCES, len(levels)), scenario.reference_distance)
    amplitudes = (_WAVELENGTH / (4 * np.pi * distances)) ** 2
    angles, delays, clusters = _cluster_sizes(scenario)
    rays = np.minimum(angles, delays) if scenario.channel == "clustered" else angles * delays
    return amplitudes[:-1], amplitudes[-1] * np.sqrt(np.mean(rays * clusters)) * rms(system.pilots)


def _cluster_sizes(scenario: Scenario) -> list[np.ndarray]:
    delay_spread = scenario.spread if scenario.delay_spread is None else scenario.delay_spread
    sizes = (scenario.spread, delay_spread, scenario.num_clusters)
    return [np.broadcast_to(size, scenario.num_devices).astype(int) for size in sizes]


def _modelled_links(
    scenario: Scenario, model: str, system: System, rng: np.random.Generator
) -> dict[int, _Link]:
    angles, delays, counts = _cluster_sizes(scenario)
    links = {}
    for n in np.sort(rng.choice(scenario.num_devices, scenario.num_active, replace=False)):
        clusters = CHANNEL_MODELS[model](rng, system, (angles[n], delays[n]), counts[n])
        links[int(n)] = _Link(partial(cluster_response, system, clusters), clusters)
    return links


def _imported_links(
    scenario: Scenario, channels: ChannelSet, rng: np.random.Generator
) -> dict[int, _Link]:
    """With as many links as devices, device n has link n; otherwise links are drawn."""
    usable = _usable_links(channels, scenario.max_loss_db)
    if len(usable) < scenario.num_active:
        raise InputError(
            f"channel has {len(usable)} usable link(s); num_active is {scenario.num_active}"
        )
    drawn = rng.choice(usable, scenario.num_active, replace=False)
    if len(channels) == scenario.num_devices:
        devices = drawn = np.sort(drawn)
    else:
        devices = np.sort(rng.choice(scenario.num_devices, scenario.num_active, replace=False))
    links = {}
    for device, link in zip(devices.tolist(), drawn, strict=True):
        if channels.response is not None:
            links[device] = _Link(partial(np.take, channels.response, link, 0))
            continue
        real = channels.gain[link] != 0
        delay = channels.delay[link, real] * scenario.num_subcarriers * scenario.subcarrier_spacing
        if scenario.first_arrival is not None:
            delay += rng.uniform(*scenario.first_arrival) - delay.min()
        paths = Paths(channels.gain[link, real], delay, channels.spatial_frequency[link, real])
        links[device] = _Link(
            partial(paths.response, scenario.num_antennas, scenario.num_subcarriers)
        )
    return links


def _usable_links(channels: ChannelSet, max_loss_db: float | None) -> np.ndarray:
    if channels.response is not None:
        return np.flatnonzero(channels.response.any(axis=(1, 2)))
    strengths = power(channels.gain).sum(axis=1)
    if max_loss_db is not None:
        if (strong := np.flatnonzero(strengths >= 10 ** (-max_loss_db / 10))).size:
            return strong
        message = f"every link has more loss than max_loss_db = {max_loss_db:g}; none was dropped"
        warnings.warn(message, MrasWarning, stacklevel=2)
    return np.flatnonzero(strengths > 0)
