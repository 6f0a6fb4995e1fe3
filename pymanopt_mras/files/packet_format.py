"""The variables of a file that describe its packets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.data_layout import DataFormat
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.system import System
from .data_format import data_format_in, format_variables
from .header import whole_numbers
from .reading import FilePath, open_source

FLAGGED_NAMES = ("payload_bytes", "code_rate", "rnti", "scrambling_id")
PACKET_NAMES = (*FLAGGED_NAMES, "num_symbols")


def load_formats(path: FilePath, names: Mapping[str, str]) -> tuple[DataFormat, dict[str, Any]]:
    """What a file says of its data and of its packets, not yet checked."""
    with open_source(path) as source:
        return data_format_in(source, names), source.values(PACKET_NAMES, names)


def packet_from(
    system: System, data_format: DataFormat, values: Mapping[str, Any], num_symbols: int | None
) -> PacketFormat:
    """The slot has ``num_symbols``, if nothing else says."""
    if data_format.modulation is None:
        raise InputError("the packets' modulation is not known; give modulation")
    told: dict = {"num_symbols": data_format.num_symbols or num_symbols} | dict(values)
    if told["num_symbols"] is None:
        raise InputError("the packets' length is not known; give --data-symbols or --data-mask")
    return PacketFormat(system, **told, **vars(data_format))


def packet_variables(packet: PacketFormat, matlab: bool) -> dict[str, Any]:
    """All that :func:`packet_from` needs."""
    whole = {name: getattr(packet, name) for name in PACKET_NAMES if name != "code_rate"}
    variables: dict[str, Any] = {name: whole_numbers(x, matlab) for name, x in whole.items()}
    if packet.nominal_rate is not None:
        variables["code_rate"] = packet.nominal_rate
    return format_variables(packet.system, packet.data_format) | variables


def payload_rows(payloads: Mapping[Any, bytes]) -> np.ndarray:
    """(packets, payload_bytes) of ``uint8``."""
    rows = np.frombuffer(b"".join(payloads.values()), np.uint8)
    return rows.reshape(len(payloads), len(rows) // max(len(payloads), 1))
