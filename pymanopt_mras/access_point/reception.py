"""What an access point heard in one slot."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.check import listed
from pymanopt_mras.errors import Note, codes_of
from .chain import AtSymbol, Chain
from .denoising import Colour
from .memory.device import fitted_channel
from .memory.snapshot import Snapshot, snapshot_of
from .remainder import Cancelled, Remainder

# The searches' warnings that are passed on: always; while a sender is left unread; and while no
# packet at all has shown that the capture and the format are right.
_ALWAYS = {"ignored", "silent-antenna", "units", "noise-hint"}
_OF_THE_UNREAD = {"unmeasured", "late-path", "ambiguous-devices", "inseparable", "weak-data"}
_OF_THE_FORMAT = {
    *("real-valued", "fftshift", "mirrored", "conjugated", "modulation", "dft-spread", "rotated"),
    *("wrong-known", "phase-slip", "empty-mask"),
}
_MOST_EXPLAINED = 2.0  # times the undecoded devices' power; more than this is someone else's


class _Read(NamedTuple):
    """A decoded device's (B, 1 or T, R) channel; and a (B, R) one that still has its noise, as data
    of these (B,) energies has measured it. ``sent`` is (B, T)."""

    channel: np.ndarray
    unbiased: np.ndarray
    energies: np.ndarray
    noise: float
    sent: np.ndarray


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
        site, colour, decoded = remainder.site, remainder.colour(), remainder.decoded
        self.system, self.passes = site.system, chain.passes
        self._view, self._length = site.view, site.packet.num_symbols
        self._found = {
            device: channel
            for device, channel in sorted(chain.found.items())
            if device not in decoded and _sends_data(remainder, device, channel)
        }
        self.payloads = {device: decoded[device].payload for device in sorted(decoded)}
        self.undecoded = np.array(list(self._found), int)
        self.active = np.union1d(list(self.payloads), self.undecoded).astype(int)
        noise = remainder.noise()
        self.noise_variance = noise * remainder.scale**2
        self.warnings = tuple(self._notes(remainder, chain.notes))
        self._fitted: dict[int, np.ndarray] = {}
        self._read = {n: _read(remainder, own, colour, noise) for n, own in decoded.items()}

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A stable name for the kind of each of ``warnings``."""
        return codes_of(self.warnings)

    @property
    def is_whole(self) -> bool:
        """Whether every sender that the slot shows was read."""
        return not {"undecoded", "unnamed"} & set(self.warning_codes)

    def sent(self) -> dict[int, np.ndarray]:
        """The (symbols, B) values that each decoded device has sent through its ``channel``."""
        return {device: own.sent.T.astype(complex) for device, own in self._read.items()}

    def channel(self, device: int, symbol: int = 0) -> np.ndarray:
        """The (M, B) channel at a symbol, on the pilots' scale; zeros for a silent device.

        A decoded device's is fitted to its whole packet.
        """
        system, view = self.system, self._view
        device = checks.integer("device", device, 0, system.num_devices - 1)
        symbol = checks.integer("symbol", symbol, 0, self._length - 1, "a symbol of the slot")
        if device in self._found:
            return np.array(self._found[device](symbol))
        if device not in self._read:
            return np.zeros((system.num_antennas, system.num_subcarriers), complex)
        if device not in self._fitted:
            self._fitted[device] = fitted_channel(self._snapshot(device))
        each = self._read[device].channel
        change = each[:, symbol % each.shape[1]] - each[:, each.shape[1] // 2]
        return self._fitted[device] + view.on_antennas(change.T)

    def snapshots(self) -> dict[int, Callable[[], Snapshot]]:
        """What a :class:`Memory` learns from: the decoded devices alone."""
        return {device: partial(self._snapshot, device) for device in self._read}

    def _snapshot(self, device: int) -> Snapshot:
        own = self._read[device]
        channel = self._view.on_antennas(own.unbiased.T)
        return snapshot_of(self.system, device, channel, own.energies, own.noise)

    def _notes(self, remainder: Remainder, earlier: list[str]) -> Iterator[str]:
        excess = remainder.excess()
        is_unnamed = excess.is_a_sender
        if self._found:
            yield Note(
                "undecoded",
                f"the packets of device(s) {listed(self.undecoded)}, counting from 0, could not be "
                "read: they are too weak or too crowded, or were not sent in this format",
            )
            rows = (self._view.in_space(channel(0)) for channel in self._found.values())
            explained = sum(power(x / remainder.scale).sum(axis=0).mean() for x in rows)
            is_unnamed &= excess.power > _MOST_EXPLAINED * explained
        if is_unnamed:
            yield Note(
                "unnamed",
                "the data shows a sender that no pilot could name, so packets may be missing: the "
                "slot is too crowded for this pilot, or holds an interferer or an unlisted device",
            )
        wanted = set(_ALWAYS)
        if is_unnamed or len(self.undecoded):
            wanted |= _OF_THE_UNREAD | (set() if self.payloads else _OF_THE_FORMAT)
        by_code = dict(zip(codes_of(earlier), earlier, strict=True))
        yield from (text for code, text in by_code.items() if code in wanted)

    def __repr__(self) -> str:
        counts = f"{len(self.payloads)} packets, {len(self.undecoded)} undecoded"
        return f"Reception({counts}, {self.passes} passes)"


def _read(remainder: Remainder, own: Cancelled, colour: Colour, noise: float) -> _Read:
    unit, first = np.float64(own.pilot_gain * remainder.scale), own.channel[:, 0]
    step, energies = remainder.matched(own)
    if not remainder.site.view.changes:  # whatever is left from its own directions is noise to it
        noise = max(noise, float(colour.along(first).sum() / (energy(first) + 1e-30)))
    unbiased = own.channel[:, own.channel.shape[1] // 2] + step
    return _Read(
        own.channel * unit, unbiased * unit, energies, noise * unit**2, own.sent / own.pilot_gain
    )


def _sends_data(remainder: Remainder, device: int, channel: AtSymbol) -> bool:
    """False for a false device, whose data is plainly not there."""
    site, left, noise = remainder.site, remainder.data(), remainder.noise()
    if site.view.changes or left.shape[2] == 1:
        return True
    rows, layout = site.view.in_space(channel(0)).T / remainder.scale, site.packet.layout([device])
    sizes, is_data = power(rows).sum(axis=1) + 1e-30, layout.is_data[0, site.symbols].T
    heard = (power(np.vecdot(rows[:, None], left)) / sizes[:, None])[is_data].mean() - noise
    expected = layout.points[0].power * np.average(sizes, weights=is_data.sum(axis=1))
    return bool(heard > expected / 4 - 4 * noise / np.sqrt(is_data.sum()))
