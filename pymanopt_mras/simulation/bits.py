"""Draw the data of a simulated slot."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymanopt_mras.signal_model.data_layout import DataFormat, Rows, rows_of
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.system import System
from .scenario import Scenario


class Sent(NamedTuple):
    """The last fields of a ``Trial``."""

    bits: Rows
    data_format: DataFormat
    payloads: dict[int, bytes] | None
    packet: PacketFormat | None


def packet_of(scenario: Scenario, system: System) -> PacketFormat | None:
    """The format of the scenario's packets, if it has any."""
    if scenario.payload_bytes is None or (mask := scenario.mask_of_data()) is None:
        return None
    sizes = mask.shape[-2], scenario.modulation, scenario.payload_bytes
    return PacketFormat(system, *sizes, data_mask=mask, dft_spread=scenario.dft_spread)


def draw_data(
    scenario: Scenario,
    system: System,
    packet: PacketFormat | None,
    given: Mapping[int, bytes | None],
    rng: np.random.Generator,
) -> tuple[np.ndarray, Sent]:
    """The (K, symbols, B) values that the devices send, with their pilots; and what those hold.

    ``given`` has each active device, with its payload or with None for a random one.
    """
    data_format = DataFormat(
        scenario.modulation, scenario.mask_of_data(), None, scenario.dft_spread
    )
    layout = data_format.layout(system, np.array(list(given), int), data_format.num_symbols)
    if packet is None:
        payloads, bits = None, [rng.integers(2, size=count) for count in layout.bit_counts]
    else:
        payloads = {n: own or rng.bytes(packet.payload_bytes) for n, own in given.items()}
        bits = list(packet.encode(payloads).values())
    sent = Sent(rows_of(bits, np.uint8), data_format, payloads, packet)
    return layout.sent(dict(enumerate(bits))), sent
