"""Write a capture."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras.errors import InputError
from pymanopt_mras.samples.ofdm import Ofdm, check_fit
from pymanopt_mras.signal_model.data_layout import DataFormat
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.received import finite_at, masked_numbers
from pymanopt_mras.signal_model.system import System
from . import shapes
from .data_format import FORMAT_NAMES, format_variables, padded
from .header import header_variables, whole_numbers
from .packet_format import packet_variables, payload_rows
from .reading import FilePath
from .systems import ofdm_variables
from .writing import index_base_for, is_matlab, write_variables

if TYPE_CHECKING:
    from pymanopt_mras.simulation.trial import Trial


def save_capture(
    path: FilePath,
    system: System,
    received: ArrayLike | None = None,
    *,
    truth: "Trial | None" = None,
    index_base: int | None = None,
    mat_version: str = "7",
    grid: ArrayLike | None = None,
    modulation: Any = None,
    data_mask: ArrayLike | None = None,
    known: ArrayLike | None = None,
    dft_spread: bool | None = None,
    packet: PacketFormat | None = None,
    ofdm: Ofdm | None = None,
) -> None:
    """Write a capture as .npz or .mat, atomically.

    Args:
        path: The file; its extension decides the format.
        system: The system.
        received: (Mp, Bp), or (slots, Mp, Bp). A mask is saved as ``unmeasured``. Without
            it and a grid, the file describes a testbed for ``mras receive``.
        truth: If given, ``true_active``, ``true_channels`` and ``true_noise_variance`` are added.
            One with data also gives ``true_bits``, and the defaults of the data's arguments.
        index_base: 0 or 1. By default 1 for .mat and 0 for .npz.
        mat_version: ``"7"`` or ``"7.3"``.
        grid: (Mp, symbols, B) or (slots, Mp, symbols, B), the whole slot.
        modulation: As in :func:`detect_data`.
        data_mask: The same.
        known: The same.
        dft_spread: The same.
        packet: The format of the packets, in the place of those four.
        ofdm: The symbols' layout in time.
    """
    if not isinstance(system, System):
        raise InputError(f"system is a {type(system).__name__}; a System is wanted")
    told: dict = dict(zip(FORMAT_NAMES, (modulation, data_mask, known, dft_spread), strict=True))
    told, data_format = {name: x for name, x in told.items() if x is not None}, DataFormat()
    if packet is not None and (told or not isinstance(packet, PacketFormat)):
        raise InputError("packet must be a PacketFormat, which then says all about the data")
    if truth is not None and np.ndim(received) == 2:  # type: ignore[arg-type]
        grid, data_format = truth.grid if grid is None else grid, truth.data_format
        packet = packet or (None if told else truth.packet)
    variables = capture_variables(path, system, received, truth, index_base)
    variables |= grid_variables(path, system, grid)
    variables |= format_variables(system, replace(data_format, **told))
    if packet is not None:
        packet.require(system)
        variables |= packet_variables(packet, is_matlab(path))
    if ofdm is not None:
        check_fit(system, ofdm)
        variables |= ofdm_variables(ofdm)
    write_variables(path, variables, mat_version=mat_version)


def capture_variables(
    path: FilePath,
    system: System,
    received: ArrayLike | None,
    truth: "Trial | None",
    index_base: int | None,
) -> dict:
    """What :func:`save_capture` writes."""
    matlab = is_matlab(path)
    base = index_base_for(matlab, index_base)
    variables = header_variables("capture", system, base, matlab)
    if received is None:
        return variables
    signal = masked_numbers(received)
    if signal.ndim not in (2, 3) or signal.shape[-2:] != system.received_shape:
        raise InputError(
            f"received has shape {signal.shape}; {system.received_shape} is wanted, or a stack"
        )
    signal = finite_at(
        signal, np.arange(signal.size).reshape(signal.shape), np.asarray(system.pilots.any(axis=0))
    )
    arrays = {"received": signal.filled(0)} | (
        {"unmeasured": np.ma.getmaskarray(signal)} if np.ma.is_masked(signal) else {}
    )
    for name, array in arrays.items():
        variables[name] = np.moveaxis(array, 0, -1) if matlab and array.ndim == 3 else array
    if truth is not None:
        variables["true_active"] = whole_numbers(truth.active + base, matlab)
        variables["true_channels"] = shapes.stacked_channels(system, truth)
        variables["true_noise_variance"] = truth.noise_variance
        if system.max_frequency_offset:
            variables["true_frequency_offsets"] = truth.frequency_offsets
        if truth.bits is not None:
            variables["true_bits"] = padded(truth.bits)
        variables |= sender_variables([truth], base, matlab) if truth.payloads is not None else {}
    return variables


def sender_variables(trials: Iterable["Trial"], base: int, matlab: bool) -> dict:
    """Who sent in which slot, and each one's payload if there were packets."""
    senders, payloads = list[tuple[int, int]](), dict[tuple[int, int], bytes]()
    for slot, trial in enumerate(trials):
        senders += [(slot, device) for device in trial.active.tolist()]
        payloads |= {(slot, device): own for device, own in (trial.payloads or {}).items()}
    variables = {"true_senders": whole_numbers(np.reshape(senders, (-1, 2)) + base, matlab)}
    return variables | ({"true_payloads": payload_rows(payloads)} if payloads else {})


def grid_variables(path: FilePath, system: System, grid: ArrayLike | None) -> dict:
    """The whole slot, and its mask if it has one."""
    if grid is None:
        return {}
    if (slots := shapes.grid_slots(masked_numbers(grid), system, False)) is None:
        raise InputError(
            f"grid has shape {np.shape(grid)}; ({system.received_shape[0]}, symbols, "
            f"{system.num_subcarriers}) is wanted, or a stack"
        )
    slots = slots.transpose(1, 2, 3, 0) if is_matlab(path) and slots.ndim == 4 else slots
    marks = {"grid_unmeasured": np.ma.getmaskarray(slots)} if np.ma.is_masked(slots) else {}
    return {"grid": np.ma.filled(slots, 0)} | marks
