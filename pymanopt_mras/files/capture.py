"""Captures: a system and what it received."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import energy, phasors, rms
from ..checks import InputError, MrasWarning, Note
from ..signal_model.data_layout import DataFormat, of_the_format
from ..signal_model.received import finite_at, masked_numbers
from ..signal_model.receiver import implied_antennas
from ..signal_model.system import MAX_SUBCARRIERS, System, checked_sizes
from ..simulation.trial import Trial
from . import shapes
from .header import SIZES, header_variables, own_kind, text, whole_numbers
from .payload import LAYOUT, data_format_in, format_variables, padded
from .reading import FilePath, Source, open_source
from .systems import OPTIONAL, optional_arguments, ordered_combiner
from .variable import Variable
from .writing import index_base_for, is_matlab, write_variables

# Each variable, with the paper's names for it.
_ALIASES: dict[str, tuple[str, ...]] = {
    "received": ("Y",),
    "unmeasured": (),
    "grid": (),
    "grid_unmeasured": (),
    "pilots": ("alpha",),
    "subcarriers": (),
    "antennas": (),
    "num_subcarriers": ("B",),
    "num_antennas": ("M",),
    "num_delays": ("D",),
    "num_angles": ("M1",),
}
_SIGNALS = ("received", "unmeasured", "grid", "grid_unmeasured")
_OPTIONAL = (*_SIGNALS, "antennas", "num_angles", "num_antennas")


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
    """

    system: System
    received: np.ndarray
    index_base: int
    grid: np.ndarray | None = None
    data_format: DataFormat = field(default_factory=DataFormat)

    modulation = of_the_format("modulation")
    data_mask = of_the_format("data_mask")
    known = of_the_format("known")
    dft_spread = of_the_format("dft_spread")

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
    notices: list[str] = []
    with open_source(path) as source:
        base, matlab = _index_base(source, index_base), source.is_matlab
        found = _found(source, names, sizes, _ALIASES)
        if (signal := found["received"] or found["grid"]) is None:
            raise _missing(source, "received")
        samples = np.asarray(signal.load())
        if iq is None and shapes.may_be_pairs(samples) and (pilots := found["pilots"]):
            # Complex pilots never arrive as real numbers.
            iq = shapes.is_complex(pilots.load()) or None
        samples = shapes.complex_samples(samples, iq)
        if iq is None and shapes.may_be_pairs(samples):
            notices.append(
                Note(
                    "iq-pairs",
                    "received is real with a last axis of 2, which was read as two slots; if it "
                    "holds (I, Q) pairs give --iq (iq=True), and otherwise --no-iq",
                )
            )
        system = _system(source, found, names, sizes, base, samples, notices)
        marks = found["unmeasured"] or (None if found["received"] else found["grid_unmeasured"])
        whole = _masked(samples, _load(marks))
        is_grid = not found["received"]
        received = _measured(whole, system, matlab, notices, is_grid, keep_bad_slots)
        if found["received"] and found["grid"] and not found["grid"].refusal:
            whole = _masked(found["grid"].load(), _load(found["grid_unmeasured"]))
        grid = shapes.grid_slots(whole, system, matlab) if whole.dtype.kind in "iufc" else None
        if grid is None or grid.shape[:-3] != received.shape[:-2] or grid.size == received.size:
            grid, data_format = None, DataFormat()
        else:
            grid = grid if np.ma.is_masked(grid) else np.asarray(grid)
            data_format = data_format_in(source, names)
    for notice in notices:
        warnings.warn(notice, MrasWarning, stacklevel=3)
    return Capture(system, received, base, grid, data_format)


def load_system(
    path: FilePath, names: dict[str, str], index_base: int | None, sizes: dict, rows: int
) -> System:
    """The system in a capture file that need not hold a signal. It has ``rows`` antennas, unless
    the file says otherwise."""
    notices: list[str] = []
    with open_source(path) as source:
        found = _found(source, names, sizes, _ALIASES.keys() - set(_SIGNALS))
        system = _system(
            source, found, names, sizes, _index_base(source, index_base), rows, notices
        )
    for notice in notices:
        warnings.warn(notice, MrasWarning, stacklevel=2)
    return system


def _found(
    source: Source, names: dict[str, str], given: dict, wanted: Collection[str]
) -> dict[str, Variable | None]:
    """The wanted variables that were not given as sizes. None of them is loaded yet."""
    for name in names:
        checks.choice("variable", name, [*_ALIASES, *OPTIONAL, *LAYOUT])
    for name in given:
        checks.choice("size", name, [*SIZES, "first_delay"])
    needed = [name for name in _ALIASES if name in wanted and name not in given]
    found = {name: _find(source, name, names.get(name)) for name in needed}
    for variable in filter(None, found.values()):
        checks.within_limit(f"the size of {variable.name}", *variable.shape)
    return found


def _load(variable: Variable | None) -> np.ndarray | None:
    return None if variable is None else variable.load()


def _system(
    source: Source,
    found: dict[str, Variable | None],
    names: dict[str, str],
    given: dict,
    base: int,
    signal: np.ndarray | int,
    notices: list[str],
) -> System:
    """``signal``, or its number of rows, gives the size of the array if nothing else does."""
    values: dict = {name: given[name] if name in given else _load(found[name]) for name in SIZES}
    values = {name: value if np.size(value) else None for name, value in values.items()}
    band = checks.integer(
        "num_subcarriers", values["num_subcarriers"], 1, MAX_SUBCARRIERS, "the size limit"
    )
    columns = np.asarray(_load(found["subcarriers"]))
    values |= optional_arguments(source, names, base, columns.size, notices)
    values |= {name: given[name] for name in given.keys() - set(SIZES)}
    subcarriers = shapes.subcarrier_vector(
        columns, band, base, notices, may_repeat="symbols" in values
    )
    antennas = _load(found["antennas"])
    if values["num_antennas"] is None:
        if antennas is not None and antennas.size:
            raise _missing(source, "num_antennas")
        rows_first = source.is_matlab or found.get("received") is None
        values["num_antennas"] = _num_antennas(values, signal, len(subcarriers), rows_first)
    array = checked_sizes(**{name: values[name] for name in SIZES})[1]
    if "combiner" in values:
        values["combiner"] = ordered_combiner(values["combiner"], array, source.is_matlab)
    if antennas is not None and antennas.size:
        values["antennas"] = shapes.index_vector("antennas", antennas, array, base)
    pilots = shapes.pilot_matrix(np.asarray(_load(found["pilots"])), len(subcarriers), notices)
    return System(pilots=pilots, subcarriers=subcarriers, **values)


def save_capture(
    path: FilePath,
    system: System,
    received: ArrayLike,
    *,
    truth: Trial | None = None,
    index_base: int | None = None,
    mat_version: str = "7",
    grid: ArrayLike | None = None,
    modulation: Any = None,
    data_mask: ArrayLike | None = None,
    known: ArrayLike | None = None,
    dft_spread: bool | None = None,
) -> None:
    """Write a capture as .npz or .mat, atomically.

    Args:
        path: The file; its extension decides the format.
        system: The system.
        received: (Mp, Bp), or (slots, Mp, Bp). A mask is saved as ``unmeasured``.
        truth: If given, ``true_active``, ``true_channels`` and ``true_noise_variance`` are added.
            One with data also gives ``true_bits``, and the defaults of the last five arguments.
        index_base: 0 or 1. By default 1 for .mat and 0 for .npz.
        mat_version: ``"7"`` or ``"7.3"``.
        grid: (Mp, symbols, B) or (slots, Mp, symbols, B), the whole slot.
        modulation: As in :func:`detect_data`.
        data_mask: The same.
        known: The same.
        dft_spread: The same.
    """
    variables = capture_variables(path, system, received, truth, index_base)
    told: dict = dict(zip(LAYOUT, (modulation, data_mask, known, dft_spread), strict=True))
    data_format = DataFormat()
    if truth is not None and np.ndim(received) == 2:
        grid, data_format = truth.grid if grid is None else grid, truth.data_format
    data_format = replace(data_format, **{name: x for name, x in told.items() if x is not None})
    variables |= grid_variables(path, system, grid) | format_variables(system, data_format)
    write_variables(path, variables, mat_version=mat_version)


def capture_variables(
    path: FilePath, system: System, received: ArrayLike, truth: Trial | None, index_base: int | None
) -> dict:
    """What :func:`save_capture` writes."""
    matlab = is_matlab(path)
    base = index_base_for(matlab, index_base)
    signal = masked_numbers(received)
    if signal.ndim not in (2, 3) or signal.shape[-2:] != system.received_shape:
        raise InputError(
            f"received has shape {signal.shape}; {system.received_shape} is wanted, or a stack"
        )
    variables = header_variables("capture", system, base, matlab)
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
    return variables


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


def load_truth(path: FilePath, capture: Capture) -> Trial | None:
    """The ``true_`` variables, for scoring alone, if the file has them and they fit the capture."""
    system = capture.system
    try:
        with open_source(path) as source:
            names = ("active", "channels", "noise_variance", "frequency_offsets", "bits")
            found = {name: source.find(f"true_{name}") for name in names}
            truth = {name: variable.load() for name, variable in found.items() if variable}
            if capture.received.ndim != 2 or not {"active", "channels"} <= truth.keys():
                return None
            base = capture.index_base
            if own_kind(source) == "capture":  # its truth keeps its base, even once converted
                base = int(source.require("index_base").load().item())
            active = np.zeros(0, dtype=np.int64)
            if truth["active"].size:
                active = shapes.index_vector(
                    "true_active", truth["active"], system.num_devices, base
                )
            channels = checks.numeric_array("true_channels", truth["channels"])
            channels = channels.reshape(-1, system.num_antennas, system.num_subcarriers)
            channels = channels if len(channels) == len(active) else channels[active]
            offsets = truth.get("frequency_offsets", np.zeros(len(active))).reshape(-1, 1)
            sent = system.pilots[active] * phasors(2 * np.pi * offsets * system.symbols)
            signal = system._observe(
                np.einsum("nmp,np->mp", channels[:, :, system.subcarriers], sent)
            )
    except InputError:  # the file has been edited
        return None
    # Noise and interference are independent of the truth, so it must appear with a gain near 1.
    # Motion and the receiver may change it after the first symbol.
    kept = (system.symbols == system.symbols.min()) & (np.ma.filled(capture.received, 0) != 0)
    signal, rest = signal[kept], np.ma.getdata(capture.received)[kept] - signal[kept]
    left, mismatch = rms(rest), abs(np.vdot(signal, rest)) / (energy(signal) or 1.0)
    if signal.any() and mismatch > 0.25 + min(5 * left / rms(signal) / np.sqrt(signal.size), 0.5):
        return None
    noise = float(truth["noise_variance"].item()) if "noise_variance" in truth else left**2
    order = np.argsort(active)
    trial = Trial._from_channels(system, capture.received, active[order], noise, channels[order])
    rows = truth.get("bits", np.zeros(0))
    bits = rows[order] if rows.ndim == 2 and len(rows) == len(order) else None
    return replace(trial, frequency_offsets=offsets.ravel()[order], bits=bits)


def _masked(samples: np.ndarray, marks: np.ndarray | None) -> np.ma.MaskedArray:
    """The samples, masked where the file's ``unmeasured`` is not zero."""
    array: np.ma.MaskedArray = np.ma.asarray(samples)
    if marks is not None and marks.size:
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


def _index_base(source: Source, asked: int | None) -> int:
    """A flag wins; a file of ours says for itself, unless converted; else the format decides."""
    kind = own_kind(source)
    if kind == "result":
        raise InputError("it is a result, not a capture: it has no variable received")
    marked = kind is not None and {"container", "index_base"} <= source.variables.keys()
    if asked is None and marked and (text(source, "container") == "mat") == source.is_matlab:
        asked = source.require("index_base").load().item()
    return index_base_for(source.is_matlab, asked)


def _find(source: Source, name: str, own_name: str | None) -> Variable | None:
    if own_name is not None:
        if (variable := source.find(own_name)) is None:
            raise source.missing(own_name)
        return variable
    variable = source.find(name, _ALIASES[name], scalar=name in SIZES)
    if variable is None and name not in _OPTIONAL:
        raise _missing(source, name)
    return variable


def _missing(source: Source, name: str) -> InputError:
    flag = f" or give --{name.replace('_', '-')}" if name in SIZES else ""
    return source.missing(name, f". Name it with --var {name}=NAME{flag}")


def _num_antennas(values: dict, samples: np.ndarray | int, length: int, matlab: bool) -> int:
    """M from the other arguments of the system, or else from the rows of ``received``."""
    if values.keys() & {"antenna_positions", "combiner"}:
        return implied_antennas(values.get("antenna_positions"), values.get("combiner"))
    if isinstance(samples, int):
        return samples
    band = np.asarray(values["num_subcarriers"]).item()
    if np.squeeze(samples).ndim == 4:  # a stack of grids
        return samples.shape[1 if samples.shape[3] == band != samples.shape[2] else 0]
    is_grid = "symbols" in values and samples.shape[-1:] == (band,) != (length,)
    return shapes.num_rows(
        samples, (length, band), matlab or is_grid or shapes.may_be_pairs(samples)
    )
