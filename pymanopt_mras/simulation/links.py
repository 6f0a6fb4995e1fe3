"""Draw the active devices and their channels, from a model or from imported links."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import complex_normal, power
from pymanopt_mras.errors import InputError, MrasWarning, Note
from pymanopt_mras.signal_model.antennas import label_numbers
from pymanopt_mras.signal_model.paths import Paths, is_plain_line
from pymanopt_mras.signal_model.responses import Taps, response
from pymanopt_mras.signal_model.space import positions_of
from pymanopt_mras.signal_model.system import System
from .channel_models import (
    CHANNEL_MODELS,
    FLAT,
    Cluster,
    cluster_paths,
    cluster_response,
    point_paths,
)
from .channel_set import LONGEST_DELAY, ChannelSet
from .scenario import Scenario


@dataclass(frozen=True, eq=False)
class Link:
    """A device's channel: its description, times an amplitude.

    The description is a model's clusters, paths, the one tap of flat fading, or a response of
    shape (M, B) or (symbols, M, B).
    """

    description: list[Cluster] | Paths | Taps | np.ndarray
    amplitude: float = 1.0

    def response(
        self, system: System, subcarriers: np.ndarray | None = None, symbol: float = 0
    ) -> np.ndarray:
        """(M, subcarriers); the whole band by default."""
        described = self.description
        if isinstance(described, Paths | Taps):
            whole = response(system, described, subcarriers, symbol)
        elif isinstance(described, list):
            whole = cluster_response(system, described, subcarriers)
        else:
            if described.ndim == 3:
                why = "the imported response has no more"
                described = described[checks.integer("symbol", symbol, 0, len(described) - 1, why)]
            whole = described if subcarriers is None else described[:, subcarriers]
        return self.amplitude * whole

    def on_columns(self, system: System, subcarriers: np.ndarray) -> np.ndarray:
        """(M, Bp) at the system's symbols, and these (Bp,) subcarriers."""
        described = self.description
        in_time = isinstance(described, np.ndarray) and described.ndim == 3
        if not (in_time or (isinstance(described, Paths) and described.doppler.any())):
            return self.response(system, subcarriers)
        whole = np.empty((system.num_antennas, len(subcarriers)), dtype=complex)
        for symbol in np.unique(system.symbols).tolist():
            own = system.symbols == symbol
            whole[:, own] = self.response(system, subcarriers[own], symbol)
        return whole


def draw_links(
    scenario: Scenario, system: System, rng: np.random.Generator, active: np.ndarray | None
) -> dict[int, Link]:
    """Each active device's link, in the order of the devices. They are drawn unless given."""
    if active is None and scenario.activity_probability is not None:
        active = some_devices(scenario, rng)
    if isinstance(scenario.channel, ChannelSet):
        return _imported_links(scenario, scenario.channel, system, rng, active)
    angles, delays, counts = cluster_sizes(scenario)
    plain = is_plain_line(system) and not (scenario.largest_doppler or scenario.distance_range)
    links, first = {}, system.first_delay
    for n in (some_devices(scenario, rng) if active is None else active).tolist():
        if scenario.channel == FLAT:
            links[n] = Link(Taps(complex_normal(rng, 1, system.num_antennas), np.full(1, first)))
            continue
        if scenario.channel == "points" and not is_plain_line(system):
            links[n] = Link(point_paths(rng, system, counts[n]).moved(delay=first))
            continue
        clusters = CHANNEL_MODELS[scenario.channel](rng, system, (angles[n], delays[n]), counts[n])
        if first:
            clusters = [replace(cluster, delays=cluster.delays + first) for cluster in clusters]
        links[n] = Link(clusters if plain else cluster_paths(system, clusters))
    return links


def some_devices(
    scenario: Scenario, rng: np.random.Generator, count: int | None = None
) -> np.ndarray:
    """The senders of one slot: so many, or else as the scenario says."""
    if count is None and scenario.activity_probability is not None:
        return np.flatnonzero(rng.random(scenario.num_devices) < scenario.activity_probability)
    count = scenario.num_active if count is None else count
    return np.sort(rng.choice(scenario.num_devices, count, replace=False))


def most_senders(scenario: Scenario) -> int:
    """How many devices can be drawn together, each with a link of its own."""
    if not isinstance(channels := scenario.channel, ChannelSet):
        return scenario.num_devices
    usable = _usable_links(channels, scenario.max_loss_db)
    return max(len(np.unique(usable if channels.user is None else channels.user[usable])), 1)


def set_in_motion(scenario: Scenario, link: Link, rng: np.random.Generator) -> Link:
    """The link with the scenario's Doppler shifts and distances, where it gives any."""
    if not isinstance(paths := link.description, Paths):
        return link
    if (most := scenario.largest_doppler) is not None:
        paths = replace(paths, doppler=most * np.cos(rng.uniform(0, 2 * np.pi, len(paths))))
    if ends := scenario.distance_range:
        paths = replace(paths, distance=rng.uniform(ends[0], ends[1], len(paths)))
    return replace(link, description=paths)


def cluster_sizes(scenario: Scenario) -> list[np.ndarray]:
    """(N,) each device's spread in angle, its spread in delay, and its number of clusters."""
    delay_spread = scenario.spread if scenario.delay_spread is None else scenario.delay_spread
    sizes = (scenario.spread, delay_spread, scenario.num_clusters)
    return [np.broadcast_to(size, scenario.num_devices).astype(int) for size in sizes]


def _imported_links(
    scenario: Scenario,
    channels: ChannelSet,
    system: System,
    rng: np.random.Generator,
    active: np.ndarray | None,
) -> dict[int, Link]:
    """With as many links as devices, device n has link n; otherwise links are drawn."""
    usable = _usable_links(channels, scenario.max_loss_db)
    count = scenario.num_active if active is None else len(active)
    if active is not None and len(channels) == scenario.num_devices:
        if (unusable := np.setdiff1d(active, usable)).size:
            raise InputError(
                f"device {unusable[0]} is to send, but its link is zero or has more loss than "
                "max_loss_db"
            )
        devices = drawn = active
    else:
        if channels.user is not None:
            users = channels.user[usable]
            usable = np.array([rng.choice(usable[users == user]) for user in np.unique(users)])
        if len(usable) < count:
            what = "link(s)" if channels.user is None else "user(s)"
            raise InputError(f"channel has {len(usable)} usable {what}; num_active is {count}")
        drawn = rng.choice(usable, count, replace=False)
        if len(channels) == scenario.num_devices:
            devices = drawn = np.sort(drawn)
        else:
            devices = some_devices(scenario, rng) if active is None else active
    band = np.arange(system.num_subcarriers) / system.num_subcarriers
    return {
        device: Link(
            _paths(scenario, channels, link, system, rng)
            if channels.response is None
            else channels.response[link] * np.exp(-2j * np.pi * scenario.response_delay * band)
        )
        for device, link in zip(devices.tolist(), drawn, strict=True)
    }


def _paths(
    scenario: Scenario, channels: ChannelSet, link: int, system: System, rng: np.random.Generator
) -> Paths:
    gain = channels.gain[link].reshape(channels.delay.shape[1], -1)
    real = gain.any(axis=1)
    seconds, spacing = channels.delay[link, real], system.subcarrier_spacing_hz
    delay = seconds * system.num_subcarriers * (spacing or scenario.subcarrier_spacing)
    if np.ptp(seconds) > LONGEST_DELAY and np.ptp(delay) > system.num_subcarriers:
        raise InputError(
            f"channel has paths {np.ptp(seconds):.3g} s apart, longer than an OFDM symbol; "
            "if delay is in nanoseconds, multiply it by 1e-9"
        )
    if scenario.first_arrival is not None:
        delay += rng.uniform(*scenario.first_arrival) - delay.min()
    if scenario.max_delay is not None:
        kept = delay <= max(scenario.max_delay, delay.min())
        real[real], delay = kept, delay[kept]
    numbers = label_numbers(system.antenna_polarizations, system.num_antennas)
    labels, positions = numbers.max() + 1, positions_of(system)
    places = positions.mean(axis=0)[None] if channels.at_centre else positions[:1]
    is_elsewhere = channels.at_first_antenna or channels.at_centre
    if is_elsewhere and gain.shape[1] == system.num_antennas > labels:
        firsts = np.unique(numbers, return_index=True)[1]  # each polarisation's first antenna
        gain, places = gain[:, firsts], positions[firsts]
    if gain.shape[1] not in (1, labels):
        raise InputError(
            f"channel has gains for {gain.shape[1]} polarisations or antennas; the scenario has "
            f"{labels} in antenna_polarizations, and {system.num_antennas} antennas"
        )
    direction = Paths(gain[real], delay, channels.spatial_frequency[link, real]).direction
    if channels.direction is not None:
        direction = channels.direction[link, real]
        if system.antenna_positions is None:  # the default line stands for one of any spacing
            direction[:, 1] = -2 * channels.spatial_frequency[link, real]
    units = {
        "doppler": 1,
        "doppler_hz": scenario.symbol_seconds,
        "distance": 1,
        "distance_m": 1 / scenario.wavelength,
    }
    more = {
        name.split("_")[0]: unit * values[link, real]
        for name, unit in units.items()
        if (values := getattr(channels, name)) is not None
    }
    gain = np.broadcast_to(gain[real], (len(delay), labels))
    if is_elsewhere:  # ours are the gains at the origin
        gain = gain * np.exp(-2j * np.pi * direction @ places.T)
    return Paths.arriving(system, gain, delay, direction, **more)


def _usable_links(channels: ChannelSet, max_loss_db: float | None) -> np.ndarray:
    if channels.response is not None:
        return np.flatnonzero(channels.response.reshape(len(channels), -1).any(axis=1))
    strengths = power(channels.gain).reshape(len(channels), -1).sum(axis=1)
    if max_loss_db is not None:
        if (strong := np.flatnonzero(strengths >= 10 ** (-max_loss_db / 10))).size:
            return strong
        message = Note(
            "weak-links",
            f"every link has more loss than max_loss_db = {max_loss_db:g}; none was dropped",
        )
        warnings.warn(message, MrasWarning, stacklevel=2)
    return np.flatnonzero(strengths > 0)
