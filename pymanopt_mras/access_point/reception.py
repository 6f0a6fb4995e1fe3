"""What an access point heard in one slot."""

from collections.abc import Iterator

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.detection.check import listed
from pymanopt_mras.errors import Note, codes_of
from pymanopt_mras.payload.given import Channels
from pymanopt_mras.signal_model.responses import Taps, response
from .chain import Chain
from .memory.snapshot import Snapshot, snapshot_of
from .remainder import Remainder

# The searches' warnings that are passed on: always; while a sender is left unread; and while no
# packet at all has shown that the capture and the format are right.
_ALWAYS = {"ignored", "silent-antenna", "units", "noise-hint"}
_OF_THE_UNREAD = {"unmeasured", "late-path", "ambiguous-devices", "inseparable", "weak-data"}
_OF_THE_FORMAT = {
    *("real-valued", "fftshift", "mirrored", "conjugated", "modulation", "dft-spread", "rotated"),
    *("wrong-known", "phase-slip", "empty-mask"),
}
_MOST_EXPLAINED = 2.0  # times the undecoded devices' power; more than this is someone else's


class Reception:
    """The packets of one slot.

    Attributes:
        system: The access point's.
        payloads: ``{device: bytes}``, of the packets whose parity checks and CRC hold.
        undecoded: The sorted devices that were found, and not read.
        active: The sorted devices of both kinds.
        noise_variance: Of one entry of the grid, as what is left of it shows.
        passes: How many times devices were found and read.
        warnings: The text of every warning that the slot raised.
    """

    def __init__(self, remainder: Remainder, chain: Chain) -> None:
        self.system, self.passes, site = remainder.site.system, chain.passes, remainder.site
        self._view, self._length, self._found = (
            site.view,
            site.packet.num_symbols,
            chain.found.channels,
        )
        self.payloads = {n: own.payload for n, own in sorted(remainder.decoded.items())}
        self.undecoded = np.array(_undecoded(remainder, self._found), int)
        self.active = np.union1d(list(self.payloads), self.undecoded).astype(int)
        colour, scale = remainder.colour(), remainder.scale
        self.noise_variance = remainder.noise() * scale**2
        self.warnings = tuple(self._notes(remainder, chain.found.notes))
        self._channels, self._seen = {}, {}
        for device, own in remainder.decoded.items():
            self._channels[device] = own.channel * np.float64(own.pilot_gain * scale)
            channel = self._channels[device][:, own.channel.shape[1] // 2]
            step, energies = remainder.matched(own)
            # Whatever is left from the device's own directions is noise to it.
            level = (
                colour.along(own.channel[:, 0]).sum() / (power(own.channel[:, 0]).sum() + 1e-30)
                if not site.view.changes
                else 0
            )
            noise = max(float(level), remainder.noise()) * (own.pilot_gain * scale) ** 2
            self._seen[device] = (
                channel + step * np.float64(own.pilot_gain * scale),
                energies,
                noise,
            )

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A stable name for the kind of each of ``warnings``."""
        return codes_of(self.warnings)

    def channel(self, device: int, symbol: int = 0) -> np.ndarray:
        """The (M, B) channel at a symbol, on the pilots' scale; zeros for a silent device.

        A decoded device's is fitted to its whole packet.
        """
        system, view = self.system, self._view
        device = checks.integer("device", device, 0, system.num_devices - 1)
        symbol = checks.integer("symbol", symbol, 0, self._length - 1, "a symbol of the slot")
        if self._found is not None and device in self.undecoded:
            return np.array(self._found.channel(device, symbol))
        if (own := self._channels.get(device)) is None:
            return np.zeros((system.num_antennas, system.num_subcarriers), complex)
        own = own[:, symbol % own.shape[1]].T
        if view.size == system.num_antennas:
            return view.on_antennas(own)
        whole = self._on_all_antennas(device, own)
        return whole + view.on_antennas(own - view.in_space(whole))

    def snapshots(self) -> Iterator[tuple[int, Snapshot]]:
        """What a :class:`Memory` learns from: the decoded devices alone."""
        for device, (channel, energies, noise) in self._seen.items():
            yield (
                device,
                snapshot_of(
                    self.system, device, self._view.on_antennas(channel.T), energies, noise
                ),
            )

    def _on_all_antennas(self, device: int, own: np.ndarray) -> np.ndarray:
        """The plane waves in what the rows see say what the other antennas would."""
        _, energies, noise = self._seen[device]
        seen = snapshot_of(self.system, device, self._view.on_antennas(own), energies, noise)
        waves = seen.waves_in(seen.signal)
        return response(self.system, Taps(waves.patterns, waves.delays)) * seen.scale

    def _notes(self, remainder: Remainder, earlier: list[str]) -> Iterator[str]:
        excess, found = remainder.excess(), self._found
        is_unnamed = excess.is_a_sender
        if found is not None and len(self.undecoded):
            yield Note(
                "undecoded",
                f"the packets of device(s) {listed(self.undecoded)}, counting from 0, could not be "
                "read: they are too weak or too crowded, or were not sent in this format",
            )
            powers = [
                power(self._view.in_space(found.channel(n, 0) / remainder.scale)).sum(axis=0).mean()
                for n in self.undecoded.tolist()
            ]
            is_unnamed &= excess.power > _MOST_EXPLAINED * sum(powers)
        if is_unnamed:
            yield Note(
                "unnamed",
                "the data shows a sender that no pilot could name, so packets may be missing: the "
                "slot is too crowded for this pilot, or holds an interferer or an unlisted device",
            )
        wanted = set(_ALWAYS)
        if is_unnamed or len(self.undecoded):
            wanted |= _OF_THE_UNREAD | (set() if self.payloads else _OF_THE_FORMAT)
        yield from {
            code: x for x, code in zip(earlier, codes_of(earlier), strict=True) if code in wanted
        }.values()

    def __repr__(self) -> str:
        counts = f"{len(self.payloads)} packets, {len(self.undecoded)} undecoded"
        return f"Reception({counts}, {self.passes} passes)"


def _undecoded(remainder: Remainder, found: Channels | None) -> list[int]:
    """The last search's other devices, but for false ones, whose data is plainly not there."""
    if found is None:
        return []
    devices = [n for n in found.active.tolist() if n not in remainder.decoded]
    if remainder.site.view.changes or remainder.left.shape[2] == 1:
        return devices
    left, noise, kept = remainder.data(), remainder.noise(), []
    for device in devices:
        channel = remainder.site.view.in_space(found.channel(device, 0)).T / remainder.scale
        layout, sizes = remainder.site.packet.layout([device]), power(channel).sum(axis=1) + 1e-30
        is_data = layout.is_data[0, remainder.site.symbols].T
        heard = (power(np.vecdot(channel[:, None], left)) / sizes[:, None])[is_data].mean() - noise
        expected = layout.points[0].power * np.average(sizes, weights=is_data.sum(axis=1))
        kept += [device] * bool(heard > expected / 4 - 4 * noise / np.sqrt(is_data.sum()))
    return kept
