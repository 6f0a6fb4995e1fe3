"""What every device sends in a slot: a payload, coded as on NR's shared channel."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.coding.scrambling import gold
from pymanopt_mras.coding.transport import TransportCode
from pymanopt_mras.errors import InputError
from .data_layout import DataFormat, Layout, checked_mask, checked_num_symbols, of_the_format
from .modulation import constellations
from .system import System

_HIGHEST_RATE = 0.95  # NR's receivers need not decode more
_IDENTITIES, _SCRAMBLING_IDS = 2**16, 1024
_CHECKED_AT_ONCE = 256  # devices


class PacketFormat:
    """A payload's way into a slot: a CRC, NR's LDPC code, scrambling and a modulation.

    Args:
        system: The devices and their pilots.
        num_symbols: The length of a slot, pilots included.
        modulation: As in :func:`detect_data`.
        payload_bytes: The length of every payload.
        data_mask: As in :func:`detect_data`. By default the data fills the symbols that have no
            pilot, but for ``known`` values.
        known: The same.
        dft_spread: The same.
        code_rate: The nominal rate, which picks the base graph. By default it is the payload's bits
            over the coded bits.
        rnti: (N,) each device's identity, which seeds its scrambling; by default its index plus 1.
        scrambling_id: The cell's identity, which does too.

    Raises:
        InputError: An argument cannot be used, or the payload does not fit.

    Example:
        >>> import pymanopt_mras as mras
        >>> system = mras.simulate(mras.setting("small"), rng=0).system
        >>> packet = mras.PacketFormat(system, 3, "qpsk", payload_bytes=5)
        >>> packet.encode({7: b"hello"})[7].shape
        (1024,)
    """

    def __init__(
        self,
        system: System,
        num_symbols: int,
        modulation: Any,
        payload_bytes: int,
        *,
        data_mask: ArrayLike | None = None,
        known: ArrayLike | None = None,
        dft_spread: bool = False,
        code_rate: float | None = None,
        rnti: ArrayLike | None = None,
        scrambling_id: int = 0,
    ) -> None:
        if not isinstance(system, System):
            raise InputError(f"system is a {type(system).__name__}; a System is wanted")
        self.system, self.num_symbols = system, checked_num_symbols(system, num_symbols)
        self.payload_bytes = checks.integer("payload_bytes", payload_bytes, 1)
        self.nominal_rate = (
            code_rate
            if code_rate is None
            else checks.number("code_rate", code_rate, 0, 1, strict=True)
        )
        self.rnti = _checked_rnti(rnti, system.num_devices)
        self.scrambling_id = checks.integer("scrambling_id", scrambling_id, 0, _SCRAMBLING_IDS - 1)
        mask = None if data_mask is None else checked_mask(data_mask)
        known = None if known is None else checks.numeric_array("known", known)
        self.data_format = DataFormat(
            modulation, mask, known, checks.flag("dft_spread", dft_spread)
        )
        self.is_used = np.zeros((self.num_symbols, system.num_subcarriers), bool)
        sizes = self._sizes()
        self._codes = [self._code(*each, device) for device, each in enumerate(sizes)]
        self.efficiency = 8 * self.payload_bytes / max(sizes)[0]  # the fewest bits in a symbol

    modulation = of_the_format("modulation")
    data_mask = of_the_format("data_mask")
    known = of_the_format("known")
    dft_spread = of_the_format("dft_spread")

    @property
    def code_rate(self) -> float:
        """The nominal rate. Where the devices' data differ in length, the default is device 0's."""
        return self.nominal_rate or 8 * self.payload_bytes / self._codes[0].coded_bits

    @cached_property
    def masked_format(self) -> DataFormat:
        """The data's format with its mask spelt out, so that detection leaves nothing out."""
        if self.data_mask is not None:
            return self.data_format
        is_each = np.ndim(self.known) == 3
        masks = self.layout(range(self.system.num_devices if is_each else 1)).is_data
        return replace(self.data_format, data_mask=masks if is_each else masks[0])

    def require(self, system: System) -> None:
        """Raise an ``InputError`` unless a system has the pilots that this format was made for."""
        names = "num_subcarriers", "subcarriers", "symbols", "pilots"
        if not all(np.array_equal(getattr(system, x, ()), getattr(self.system, x)) for x in names):
            raise InputError("packet was made for other pilots than system has; make one for it")

    def layout(self, devices: ArrayLike) -> Layout:
        """Where some devices send their data, their pilots and their known values."""
        return self.data_format.layout(self.system, np.asarray(devices, int), self.num_symbols)

    def encode(self, payloads: Mapping[int, bytes]) -> dict[int, np.ndarray]:
        """Each device's coded and scrambled bits, as ``modulate`` and ``map_bits`` take them."""
        given = checked_payloads(payloads, self.system.num_devices, self.payload_bytes)
        bits: dict[int, np.ndarray] = {}
        for code, devices in self._by_code(given).items():
            rows = code.encode([given[n] for n in devices]) ^ self._scrambling(devices)
            bits.update(zip(devices, rows, strict=True))
        return {device: bits[device] for device in given}

    def decode(self, data: Any) -> dict[int, bytes]:
        """The payloads whose parity checks and CRC hold.

        Args:
            data: What :func:`detect_data` gave, or ``{device: LLRs}``.
        """
        if not isinstance(data, Mapping):
            data = self._llrs_of(data)
        llrs = {}
        for key, row in data.items():
            device = checks.integer("a device in data", key, 0, self.system.num_devices - 1)
            llrs[device] = checks.numeric_array("llr", np.clip(row, -1e9, 1e9), real=True)
            if llrs[device].shape != (wanted := (self._codes[device].coded_bits,)):
                raise InputError(
                    f"device {device} has LLRs of shape {llrs[device].shape}, but its packet has "
                    f"{wanted[0]} coded bits; check modulation, data_mask and num_symbols"
                )
        return self.read(llrs)[0]

    def read(
        self, llrs: Mapping[int, np.ndarray], **options: int
    ) -> tuple[dict[int, bytes], dict[int, np.ndarray]]:
        """``decode`` of LLRs that need no checks; and each device's posterior LLRs."""
        payloads, beliefs = dict[int, bytes | None](), dict[int, np.ndarray]()
        for code, devices in self._by_code(llrs).items():
            signs = 1 - 2 * self._scrambling(devices).astype(np.float32)
            decoded = code.decode(np.array([llrs[n] for n in devices]) * signs, **options)
            payloads.update(zip(devices, decoded.payloads, strict=True))
            beliefs.update(zip(devices, decoded.llrs * signs, strict=True))
        return {n: x for n, x in sorted(payloads.items()) if x is not None}, beliefs

    def _sizes(self) -> list[tuple[int, int]]:
        """Each device's symbols of data, and the bits in one. It also fills in ``is_used``."""
        everyone, counts = np.arange(self.system.num_devices), list[int]()
        for devices in np.array_split(everyone, len(everyone) // _CHECKED_AT_ONCE + 1):
            is_data = self.layout(devices).is_data
            counts += is_data.sum(axis=(1, 2)).tolist()
            self.is_used |= is_data.any(axis=0)
        points = constellations(self.modulation, everyone, len(everyone))
        return list(zip(counts, (each.bits for each in points), strict=True))

    def _code(self, symbols: int, order: int, device: int) -> TransportCode:
        if code := _fitting_code(self.payload_bytes, symbols, order, self.nominal_rate):
            return code
        raise InputError(
            f"a payload of {self.payload_bytes} bytes and its CRC do not fit in the "
            f"{symbols * order} coded bits of device {device}; use fewer payload_bytes, more "
            "symbols of data, or a larger modulation"
        )

    def _by_code(self, devices: Mapping[int, Any]) -> dict[TransportCode, list[int]]:
        groups: dict[TransportCode, list[int]] = {}
        for device in devices:
            groups.setdefault(self._codes[device], []).append(device)
        return groups

    def _scrambling(self, devices: list[int]) -> np.ndarray:
        """TS 38.211, clause 6.3.1.1, for devices of one code."""
        seeds = self.rnti[devices] * 2**15 + self.scrambling_id
        return gold(seeds, self._codes[devices[0]].coded_bits)

    def _llrs_of(self, data: Any) -> dict[int, np.ndarray]:
        """With zeros where detection, which was given no mask, has left values out."""
        if not hasattr(data, "llr"):
            raise InputError(f"data is a {type(data).__name__}; what detect_data returns is wanted")
        layout = self.layout(data.devices)
        llrs = dict(zip(data.devices.tolist(), data.llr, strict=True))
        masks = [] if data.data_mask is None else data.data_mask
        for device, read, sent, points in zip(
            llrs, masks, layout.is_data, layout.points, strict=False
        ):
            if read.shape[1:] == sent.shape[1:] and len(llrs[device]) == read.sum() * points.bits:
                whole = np.zeros((max(len(read), len(sent)), sent.shape[1], points.bits))
                whole[: len(read)][read] = llrs[device].reshape(-1, points.bits)
                llrs[device] = whole[: len(sent)][sent].ravel()
        return llrs

    def __repr__(self) -> str:
        sizes = f"{self.payload_bytes} bytes in {self.num_symbols} symbols"
        return f"PacketFormat({sizes}, rate {self.code_rate:.3g})"


@lru_cache(maxsize=64)
def _fitting_code(size: int, symbols: int, order: int, rate: float | None) -> TransportCode | None:
    """None if too few bits are sent for the decoder to find the rest, even with no noise."""
    if 8 * size > _HIGHEST_RATE * symbols * order:
        return None
    code = TransportCode(size, symbols, order, rate or 8 * size / (symbols * order))
    is_found = code.decode(np.full((1, code.coded_bits), -100.0)).payloads[0] is not None
    return code if is_found else None


def _checked_rnti(rnti: ArrayLike | None, count: int) -> np.ndarray:
    if rnti is None:
        return (np.arange(count) + 1) % _IDENTITIES
    values = checks.indices("rnti", np.ravel(rnti), _IDENTITIES, if_repeated=None)
    if len(values) != count:
        raise InputError(f"rnti has {len(values)} values; {count} are wanted, one for each device")
    return values


def checked_payloads(payloads: Any, num_devices: int, size: int) -> dict[int, bytes]:
    """The caller's payloads, from bytes or from arrays of ``uint8``."""
    if not isinstance(payloads, Mapping):
        raise InputError(f"payloads is a {type(payloads).__name__}; {{device: bytes}} is wanted")
    found = {}
    for key, payload in payloads.items():
        device = checks.integer("a device in payloads", key, 0, num_devices - 1)
        is_array = isinstance(payload, np.ndarray) and payload.dtype == np.uint8
        if not (is_array or isinstance(payload, bytes | bytearray | memoryview)):
            advice = ", as from text.encode()" * isinstance(payload, str)
            raise InputError(
                f"device {device}'s payload is a {type(payload).__name__}; bytes are wanted{advice}"
            )
        found[device] = payload.tobytes() if is_array else bytes(payload)
        if len(found[device]) != size:
            advice = f"; pad it, as with payload.ljust({size})" * (len(found[device]) < size)
            raise InputError(
                f"device {device}'s payload has {len(found[device])} bytes, but payload_bytes is "
                f"{size}{advice}"
            )
    return found
