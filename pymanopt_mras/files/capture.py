"""Read a capture: a system and what it received."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError, Note, warn_of
from pymanopt_mras.signal_model.data_layout import DataFormat, of_the_format
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.received import finite_at, masked_numbers
from pymanopt_mras.signal_model.system import System
from . import shapes
from .capture_system import CaptureVariables
from .data_format import data_format_in
from .packet_format import PACKET_NAMES, packet_from
from .reading import FilePath, open_source


@dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """A file's content, ready for :func:`estimate`.

    Attributes:
        system: With indices from 0.
        received: (Mp, Bp), or (slots, Mp, Bp) for a stack. It is a ``numpy.ma`` array if the
            file marks values as ``unmeasured``.
        index_base: Where the file's indices were taken to count from.
        grid: (Mp, symbols, B) or (slots, Mp, symbols, B), if the file has the whole slot.
        data_format: What it says of the data. ``modulation``, ``data_mask`` and ``known`` give
            that for :func:`detect_data`, or None if the file lacks it; so does ``dft_spread``.
        packet_values: What it says of the packets, which ``packet`` checks.
    """

    system: System
    received: np.ndarray
    index_base: int
    grid: np.ndarray | None = None
    data_format: DataFormat = field(default_factory=DataFormat)
    packet_values: dict[str, Any] = field(default_factory=dict)

    modulation = of_the_format("modulation")
    data_mask = of_the_format("data_mask")
    known = of_the_format("known")
    dft_spread = of_the_format("dft_spread")

    @cached_property
    def packet(self) -> PacketFormat | None:
        """The format for an :class:`AccessPoint`; None unless the file has ``payload_bytes``."""
        if "payload_bytes" not in self.packet_values:
            return None
        length = None if self.grid is None else self.grid.shape[-2]
        return packet_from(self.system, self.data_format, self.packet_values, length)

    def __repr__(self) -> str:
        return f"Capture(received {self.received.shape}, {self.system!r})"


def load_capture(
    path: FilePath,
    *,
    names: Mapping[str, str] | None = None,
    index_base: int | None = None,
    sizes: Mapping[str, float] | None = None,
    iq: bool | None = None,
) -> Capture:
    """Read a .npz, .mat or HDF5 file. A transposed array is put right, with an MrasWarning.

    Args:
        path: The file.
        names: The file's own names for variables, such as ``{"received": "rx"}``.
        index_base: 0 or 1. By default 1 for .mat and 0 for .npz.
        sizes: Values for ``num_subcarriers``, ``num_antennas``, ``num_delays``, ``first_delay`` or
            ``num_angles``, in place of the file's.
        iq: Whether real numbers in a last axis of 2 are (I, Q) pairs, and not two slots. By
            default integers are, and floats are two slots, with a warning.

    Returns:
        The ``system``, and ``received`` as (Mp, Bp) or (slots, Mp, Bp).
    """
    return read_capture(path, dict(names or {}), index_base, dict(sizes or {}), iq)


def read_capture(
    path: FilePath,
    names: dict[str, str],
    index_base: int | None,
    sizes: dict,
    iq: bool | None,
    *,
    keep_bad_slots: bool = False,
) -> Capture:
    """:func:`load_capture`. With ``keep_bad_slots``, NaN in a stack is left for its own slot."""
    with open_source(path) as source:
        variables = CaptureVariables(source, names, sizes, index_base, signals=True)
        found, notices, matlab = variables.found, variables.notices, source.is_matlab
        samples = _complex_samples(variables, iq)
        system, is_grid = variables.system(samples), not found["received"]
        marks = "grid_unmeasured" if is_grid and not found["unmeasured"] else "unmeasured"
        whole = _masked(samples, variables.load(marks))
        received = _measured(whole, system, matlab, notices, is_grid, keep_bad_slots)
        if not is_grid and found["grid"] and not found["grid"].refusal:
            whole = _masked(found["grid"].load(), variables.load("grid_unmeasured"))
        grid = _whole_slots(whole, received, system, matlab)
        data_format = DataFormat() if grid is None else data_format_in(source, names)
        packet_values = {} if grid is None else source.values(PACKET_NAMES, names)
    warn_of(notices, depth=2)
    return Capture(system, received, variables.base, grid, data_format, packet_values)


def _complex_samples(variables: CaptureVariables, iq: bool | None) -> np.ndarray:
    """The file's ``received``, or else its grid, with any (I, Q) pairs joined."""
    if (signal := variables.found["received"] or variables.found["grid"]) is None:
        raise variables.missing("received")
    samples = np.asarray(signal.load())
    if iq is None and shapes.may_be_pairs(samples):
        # Complex pilots never arrive as real numbers.
        iq = shapes.is_complex(variables.load("pilots")) or None
    samples = shapes.complex_samples(samples, iq)
    if iq is None and shapes.may_be_pairs(samples):
        text = (
            "received is real with a last axis of 2, which was read as two slots; if it holds "
            "(I, Q) pairs give --iq (iq=True), and otherwise --no-iq"
        )
        variables.notices.append(Note("iq-pairs", text))
    return samples


def _whole_slots(
    array: np.ma.MaskedArray, received: np.ndarray, system: System, matlab: bool
) -> np.ndarray | None:
    """The array as the grids of the same slots, if it holds more than their pilots."""
    grid = shapes.grid_slots(array, system, matlab) if array.dtype.kind in "iufc" else None
    if grid is None or grid.shape[:-3] != received.shape[:-2] or grid.size == received.size:
        return None
    return grid if np.ma.is_masked(grid) else np.asarray(grid)


def _masked(samples: np.ndarray, marks: np.ndarray | None) -> np.ma.MaskedArray:
    """The samples, masked where the file's ``unmeasured`` is not zero."""
    array: np.ma.MaskedArray = np.ma.asarray(samples)
    if marks is not None:
        if np.squeeze(marks).shape != np.squeeze(samples).shape or marks.dtype.kind not in "biuf":
            raise InputError(
                f"unmeasured has shape {marks.shape}; a mask like received, {samples.shape}, is "
                "wanted"
            )
        array = np.ma.array(samples, mask=marks.reshape(samples.shape) != 0)
    return array


def _measured(
    array: np.ma.MaskedArray,
    system: System,
    matlab: bool,
    notices: list[str],
    is_grid: bool,
    keep_bad_slots: bool,
) -> np.ndarray:
    """The pilots' columns of each slot."""
    array = masked_numbers(array)
    places = np.arange(array.size).reshape(array.shape)
    if is_grid and (grids := shapes.grid_slots(places, system, matlab)) is not None:
        places = grids[..., system.symbols, system.subcarriers]
    else:
        places = shapes.received_slots(places, system, matlab, notices)
    if keep_bad_slots and places.ndim == 3:
        signal: np.ma.MaskedArray = np.ma.asarray(array.ravel()[places], complex)
    else:
        signal = finite_at(array, places, np.asarray(system.pilots.any(axis=0)))
    return signal if np.ma.is_masked(signal) else signal.filled(0)
