"""The variables of a result file that hold what ``detect_data`` gave."""

from functools import partial
from typing import Any

import numpy as np

from pymanopt_mras.detection.estimates import as_estimate
from pymanopt_mras.payload.data import Data
from pymanopt_mras.payload.stretch import Drifting
from pymanopt_mras.signal_model.data_layout import rows_of
from pymanopt_mras.signal_model.system import System
from .data_format import padded
from .header import whole_numbers
from .packet_format import payload_rows
from .shapes import stacked_channels
from .slot_variables import SlotVariables

_BLOCK = 32  # symbols whose channels share their modes
_NEGLIGIBLE = 1e-12  # of the strongest mode's power, which is about what single precision holds


def data_variables(data: Data, base: int, matlab: bool) -> dict[str, Any]:
    """One row for each of the result's active devices."""
    variables = {
        "bits": padded(data.bits),
        "llr": padded(data.llr),
        "bit_counts": whole_numbers(np.array([len(row) for row in data.bits]), matlab),
        "data_symbols": padded(data.symbols),
        "data_noise_variance": padded(data.noise_variance),
        "symbol_counts": whole_numbers(np.array([len(row) for row in data.symbols]), matlab),
        "sinr_db": data.sinr_db,
        "data_gain_db": data.gain_db,
        "data_channels": stacked_channels(data.system, as_estimate(data, 0)),
        "data_warnings": "\n".join(data.warnings),
        "data_warning_codes": "\n".join(data.warning_codes),
    }
    if data.payloads is not None:
        variables["payload_devices"] = whole_numbers(np.add(list(data.payloads), base), matlab)
        variables["payloads"] = payload_rows(data.payloads)
    if data.data_mask is None:  # it came from an older file
        return variables
    owners, weights, modes = _modes(data)
    return variables | {
        "data_mask": data.data_mask,
        "data_num_symbols": whole_numbers(data.data_mask.shape[1], matlab),
        "data_drifts": data.channels.drifts,
        "data_mode_owners": whole_numbers(owners + base, matlab),
        "data_mode_weights": weights,
        "data_modes": modes,
    }


def _modes(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channels of all symbols, without their drifts, as sums of a few (M, B) modes.

    Each mode has a device and a first symbol as its owners, and a weight in each symbol of a block.
    """
    system, length = data.system, data.channels.drifts.shape[1]
    shape = system.num_antennas, system.num_subcarriers
    owners, weights, modes = (
        list[tuple[int, int]](),
        [np.zeros((0, _BLOCK))],
        [np.zeros((0, *shape))],
    )
    for device in data.devices.tolist():
        for first in range(0, length, _BLOCK):
            symbols = range(first, min(first + _BLOCK, length))
            block = np.array([data.channels.unturned(device, x).ravel() for x in symbols])
            sizes, vectors = np.linalg.eigh(block @ block.conj().T)
            vectors = vectors[:, sizes >= _NEGLIGIBLE * sizes[-1]].T
            owners += [(device, first)] * len(vectors)
            weights.append(np.pad(vectors, ((0, 0), (0, _BLOCK - len(symbols)))))
            modes.append((vectors.conj() @ block).reshape(-1, *shape))
    return np.reshape(owners, (-1, 2)), np.vstack(weights), np.vstack(modes)


def _from_modes(
    owners: np.ndarray, weights: np.ndarray, modes: np.ndarray, device: int, symbol: int
) -> np.ndarray:
    is_own = np.all(owners == (device, symbol - symbol % _BLOCK), axis=1)
    return np.tensordot(weights[is_own, symbol % _BLOCK], modes[is_own], 1)


def data_of(slot: SlotVariables, system: System) -> Data | None:
    """The inverse of :func:`data_variables`; None if the slot has no data."""
    if not slot.has("llr"):
        return None
    devices, shape = slot.indices("active"), (system.num_antennas, system.num_subcarriers)

    def rows(name: str, counts: str, kind: type) -> Any:
        lengths = slot.array(counts, np.int64).tolist()
        whole = slot.array(name, kind).reshape(len(devices), max(lengths, default=0))
        return rows_of([row[:length] for row, length in zip(whole, lengths, strict=True)], kind)

    if slot.has("data_modes"):
        length = slot.array("data_num_symbols", np.int64).item()
        mask = slot.mask("data_mask", len(devices), length, shape[1])
        drifts = slot.array("data_drifts").reshape(3, length, len(devices))
        owners = slot.indices("data_mode_owners").reshape(-1, 2)
        weights, modes = (
            slot.array("data_mode_weights", complex, _BLOCK),
            slot.array("data_modes", complex, *shape),
        )
    else:  # version 5 holds no mask, and the channels at symbol 0 alone
        mask, drifts = None, np.zeros((3, 1, len(devices)))
        owners, weights = np.c_[devices, 0 * devices], np.ones((len(devices), 1))
        modes = slot.array("data_channels", complex, *shape)
    payloads = None
    if slot.has("payload_devices"):
        owners_of_payloads, flat = slot.indices("payload_devices"), slot.array("payloads", np.uint8)
        each = np.split(flat, len(owners_of_payloads)) if len(flat) else []
        payloads = dict(zip(owners_of_payloads.tolist(), map(bytes, each), strict=True))
    return Data(
        payloads=payloads,
        system=system,
        devices=devices,
        symbols=rows("data_symbols", "symbol_counts", complex),
        noise_variance=rows("data_noise_variance", "symbol_counts", float),
        llr=rows("llr", "bit_counts", float),
        bits=rows("bits", "bit_counts", np.uint8),
        sinr_db=slot.array("sinr_db"),
        gain_db=slot.array("data_gain_db") if slot.has("data_gain_db") else np.zeros(len(devices)),
        data_mask=mask,
        warnings=slot.notes("data_"),
        channels=Drifting(devices, drifts, partial(_from_modes, owners, weights, modes)),
    )
