"""Results on disk."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.detection.result import Result, with_error_bars
from pymanopt_mras.detection.solution import StopReason
from pymanopt_mras.errors import InputError
from pymanopt_mras.payload.data import Data
from pymanopt_mras.signal_model.antennas import label_numbers
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.receiver import FAULT_FIELDS, Receiver
from pymanopt_mras.signal_model.responses import Taps
from pymanopt_mras.signal_model.system import System
from .detected import data_of, data_variables
from .header import SIZES, format_version, header_variables, own_kind, whole_numbers
from .reading import FilePath, open_source
from .shapes import stacked_channels
from .slot_variables import SlotVariables
from .systems import optional_arguments
from .writing import index_base_for, is_matlab, write_variables

_INDICES = ("dead_antennas", "noisy_columns")
_OLDER_FAULTS = {
    "antenna_gains": "antenna-gains",
    "dead_antennas": "antenna-gains",
    "noisy_columns": "noisy-columns",
    "interferer_directions": "interferer",
}


def save_result(
    path: FilePath,
    result: Result | Iterable[Result],
    *,
    index_base: int | None = None,
    mat_version: str = "7",
    data: Data | Iterable[Data] | None = None,
) -> None:
    """Write a result as .npz or .mat, atomically.

    Args:
        path: The file; its extension decides the format.
        result: One result, or one for each slot of the same system. Slots are written as they
            arrive, so a generator keeps only one in memory.
        index_base: 0 or 1, for devices, slots and the system. By default 1 for .mat, 0 for .npz.
        mat_version: ``"7"`` or ``"7.3"``.
        data: What :func:`detect_data` gave for each result, whose bits are then written too.
    """
    matlab = is_matlab(path)
    base = index_base_for(matlab, index_base)
    if isinstance(result, Result):
        header = header_variables("result", result.system, base, matlab)
        variables = _slot_variables(result, data, base, matlab)
        write_variables(path, header | variables, mat_version=mat_version)
        return
    slots = iter(result) if isinstance(result, Iterable) else iter(())
    if not isinstance(first := next(slots, None), Result):
        raise InputError("result must be a Result, or an iterable of at least one")
    if data is not None and not isinstance(data, Iterable):
        raise InputError("data must hold one Data for each result")
    each = itertools.repeat(None) if data is None else itertools.chain(data, itertools.repeat(()))
    pairs = zip(itertools.chain([first], slots), each, strict=False)
    save_slots(path, first.system, pairs, base, mat_version, dict)


def save_slots(
    path: FilePath,
    system: System,
    slots: Iterable[tuple[Result | None, Any]],
    base: int,
    mat_version: str,
    more: Callable[[], dict[str, Any]],
) -> None:
    """Write each slot's result and data; a slot with no result is listed as failed.

    ``more`` is called in the end. Its vectors have a value for each slot, and are cut to the
    slots that came.
    """
    matlab = is_matlab(path)
    header = header_variables("result", system, base, matlab)

    def groups() -> Iterator[tuple[str, dict]]:
        count, failed = 0, []
        for count, (result, data) in enumerate(slots, 1):
            if result is None:
                failed.append(count - 1 + base)
                continue
            own = header_variables("result", result.system, base, matlab)
            if own.keys() != header.keys() or not all(
                np.array_equal(own[name], header[name]) for name in header
            ):
                raise InputError("the results have different systems; save each to its own file")
            yield f"slot_{count - 1 + base}", _slot_variables(result, data, base, matlab)
        last = {name: x if isinstance(x, str) else x[:count] for name, x in more().items()}
        last |= {"failed_slots": whole_numbers(np.array(failed), matlab)} if failed else {}
        yield "", last | {"num_slots": whole_numbers(count, matlab)}

    write_variables(path, header, groups(), mat_version)


def _slot_variables(result: Result, data: Any, base: int, matlab: bool) -> dict:
    if data is None:
        return _variables(result, base, matlab)
    if not isinstance(data, Data) or not np.array_equal(data.devices, result.active):
        raise InputError("data must be what detect_data gave for each result")
    return _variables(result, base, matlab) | data_variables(data, base, matlab)


def load_result(path: FilePath) -> Any:
    """Read what :func:`save_result` or ``mras estimate`` wrote: a list, if it has slots.

    Returns:
        The Result, or one for each slot, with indices from 0. A slot that the command could not
        solve is None.
    """
    return _each_slot(path, _result)


def load_data(path: FilePath) -> Any:
    """Read the bits and payloads that a result file holds: a list, if it has slots.

    Returns:
        The Data, or one for each slot, with indices from 0. It is None where no data was read.
    """
    return _each_slot(path, data_of)


def _each_slot(path: FilePath, read: Callable[[SlotVariables, System], Any]) -> Any:
    with open_source(path) as source:
        if own_kind(source) != "result":
            raise InputError("it is not a result: its variable format must be 'mras-result'")
        base = checks.integer("index_base", source.require("index_base").load(), 0, 1)
        subcarriers = source.require("subcarriers").load().ravel() - base
        sizes: dict = {name: source.require(name).load() for name in SIZES}
        if format_version(source) > 1:
            sizes |= optional_arguments(source, {}, base, len(subcarriers), [])
        if "combiner" not in sizes:
            sizes["antennas"] = source.require("antennas").load().ravel() - base
        pilots = source.require("pilots").load().reshape(-1, len(subcarriers))
        system = System(pilots=pilots, subcarriers=subcarriers, **sizes)
        if "num_slots" not in source.variables:
            return read(SlotVariables(source, "", base), system)
        count = checks.integer("num_slots", source.require("num_slots").load(), 1)
        failed = (
            source.variables["failed_slots"].load() if "failed_slots" in source.variables else ()
        )
        return [
            None if slot in failed else read(SlotVariables(source, f"slot_{slot}.", base), system)
            for slot in range(base, count + base)
        ]


def _variables(result: Result, base: int, matlab: bool) -> dict:
    system = result.system
    variables: dict = {
        name: whole_numbers(getattr(result, name) + base, matlab) for name in _INDICES
    }
    variables |= {
        "active": whole_numbers(result.active + base, matlab),
        "scores": result.scores,
        "channels": stacked_channels(system, result),
        "delay_angle": result.delay_angle,
        "noise_variance": result.noise_variance,
        "cost_history": result.cost_history,
        "method": result.method,
        "stop_reason": result.stop_reason.value,
        "warnings": "\n".join(result.warnings),
        "frequency_offsets": result.frequency_offsets,
        "interferer_directions": result.interferer_directions,
    }
    variables |= {
        "warning_codes": "\n".join(result.warning_codes),
        "faults": "\n".join(result.faults),
    }
    for name in (*FAULT_FIELDS, "unmeasured"):
        if (value := getattr(result.receiver, name)) is not None:
            variables[name] = value
    if result.error_variance is not None:
        bars = [result.error_bars[device] for device in result.active.tolist()]
        parts = [(x.whole, x.inside, x.between, x.span.start + base, len(x.span)) for x in bars]
        variables["error_variance"] = result.error_variance
        variables["error_parts"] = np.reshape(parts, (-1, 5))
        variables["error_growth"] = np.reshape([bar.growth for bar in bars], (-1, 2))
    if result.by_symbol:
        variables["pilot_symbols"] = whole_numbers(np.add(list(result.by_symbol), base), matlab)
    for symbol, part in result.by_symbol.items():
        prefix = f"symbol_{symbol + base}_"
        variables |= {prefix + name: x for name, x in _variables(part, base, matlab).items()}
    for prefix, (kind, fields) in _tables(system).items():
        own = {
            n: channel for n, channel in result.descriptions.items() if isinstance(channel, kind)
        }
        owners = np.repeat(list(own), [len(channel.delay) for channel in own.values()])
        variables[f"{prefix}_device"] = whole_numbers(owners + base, matlab)
        for field, shape in fields.items():
            name = (
                "wave_vectors" if field == "direction" else field
            )  # which need not be of unit length
            parts = [getattr(channel.moved(), name) for channel in own.values()]
            none = np.zeros((0, *shape), complex if field == "gain" else float)
            variables[f"{prefix}_{field}"] = np.concatenate([none, *parts])
    return variables


def _tables(system: System) -> dict[str, tuple[type, dict[str, tuple[int, ...]]]]:
    """The two lists in a file: each one's class, and the shape of one entry of each field."""
    labels = label_numbers(system.antenna_polarizations, system.num_antennas).max() + 1
    paths: dict[str, tuple[int, ...]] = {
        "gain": (labels,) if labels > 1 else (),
        "delay": (),
        "spatial_frequency": (),
        "direction": (3,),
        "doppler": (),
        "distance": (),
    }
    taps = {"gain": (system.num_antennas,), "delay": (), "doppler": ()}
    return {"path": (Paths, paths), "tap": (Taps, taps)}


def _result(slot: SlotVariables, system: System) -> Result:
    active = slot.indices("active")
    offsets = np.zeros(len(active))
    if slot.has("frequency_offsets"):
        offsets = slot.array("frequency_offsets")
    symbols = slot.indices("pilot_symbols").tolist() if slot.has("pilot_symbols") else []
    result = Result(
        system=system,
        method=slot.text("method"),
        scores=slot.array("scores").reshape(system.num_devices),
        delay_angle=slot.array("delay_angle", complex, system.num_angles, system.num_delays),
        noise_variance=slot.array("noise_variance").item(),
        cost_history=slot.array("cost_history"),
        stop_reason=StopReason(slot.text("stop_reason")),
        warnings=slot.notes(),
        frequency_offsets=offsets,
        active=active,
        receiver=_receiver(slot, system),
        descriptions=_channels(slot, system, dict(zip(active.tolist(), offsets, strict=True))),
        by_symbol={
            s: _result(slot._replace(prefix=f"{slot.prefix}symbol_{s + slot.base}_"), system)
            for s in symbols
        },
    )
    return _with_saved_errors(result, slot) if slot.has("error_variance") else result


def _channels(slot: SlotVariables, system: System, offsets: dict) -> dict[int, Paths | Taps]:
    """The paths or taps of each device that has some."""
    channels: dict[int, Paths | Taps] = {}
    for table, (kind, fields) in _tables(system).items():
        owners = slot.indices(f"{table}_device") if slot.has(f"{table}_device") else np.zeros(0)
        columns = {
            field: slot.array(f"{table}_{field}", complex if field == "gain" else float, *shape)
            for field, shape in fields.items()
            if slot.has(f"{table}_{field}")
        }
        for device in np.unique(owners).tolist():
            own: dict = {field: column[owners == device] for field, column in columns.items()}
            if kind is Paths:
                own["given_direction"], own["system"] = own.pop("direction", None), system
            channels[device] = kind(**own)
            if "doppler" not in own:  # before version 3, a channel did not hold its offset
                channels[device] = channels[device].moved(doppler=offsets.get(device, 0.0))
    return channels


def _receiver(slot: SlotVariables, system: System) -> Receiver:
    """Older versions lack any of its fields."""
    found: dict = {name: slot.indices(name) for name in _INDICES if slot.has(name)}
    for name, (kind, axes) in FAULT_FIELDS.items():
        if slot.has(name):
            values = slot.array(name, kind, *[system.symbols.max() + 1] * (len(axes) == 2))
            found[name] = values if axes else values.item()
    if slot.has("interferer_directions"):
        found["interferer_directions"] = slot.array("interferer_directions", float, 3)
    if slot.has("unmeasured"):
        found["unmeasured"] = slot.mask("unmeasured", *system.received_shape)
    named = [fault for name, fault in _OLDER_FAULTS.items() if np.size(found.get(name, ()))]
    return Receiver(faults=tuple(slot.lines("faults") or sorted(set(named))), **found)


def _with_saved_errors(result: Result, slot: SlotVariables) -> Result:
    errors, growth = slot.array("error_variance"), np.zeros((len(result.active), 2))
    if slot.has("error_growth"):
        growth = slot.array("error_growth", float, 2)
    if slot.has("error_parts"):
        parts = slot.array("error_parts", float, 5)
    else:  # before version 4, the error was taken to be the same across the band
        parts = np.array([(x, x, 0, slot.base, result.system.num_subcarriers) for x in errors])
    bars = {}
    for device, part, ageing in zip(result.active.tolist(), parts, growth, strict=True):
        whole, inside, between, first, size = part
        span = range(int(first) - slot.base, int(first + size) - slot.base)
        bars[device] = ErrorBar(whole, inside, span, tuple(ageing), between)
    if not slot.has("error_parts"):  # and it was stated at symbol 0
        shares = errors / (np.asarray(with_error_bars(result, bars).error_variance) + 1e-300)
        bars = {n: bar.scaled(share) for (n, bar), share in zip(bars.items(), shares, strict=True)}
    return replace(result, error_variance=errors, error_bars=bars)
