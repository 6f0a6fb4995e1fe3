"""Results on disk."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .. import checks
from ..checks import InputError
from ..result import Result
from ..signal_model.paths import Paths
from ..signal_model.system import System
from ..solution import StopReason
from .header import SIZES, header_variables, own_kind, text, whole_numbers
from .reading import FilePath, Source, open_source
from .shapes import stacked_channels
from .writing import index_base_for, is_matlab, write_variables

_PATH_FIELDS = {"gain": complex, "delay": float, "spatial_frequency": float}


def save_result(
    path: FilePath,
    result: Result | Iterable[Result],
    *,
    index_base: int | None = None,
    mat_version: str = "7",
) -> None:
    """Write a result as .npz or .mat, atomically.

    Args:
        path: The file; its extension decides the format.
        result: One result, or one for each slot of the same system. Slots are written as they
            arrive, so a generator keeps only one in memory.
        index_base: 0 or 1, for devices, slots and the system. By default 1 for .mat, 0 for .npz.
        mat_version: ``"7"`` or ``"7.3"``.
    """
    matlab = is_matlab(path)
    base = index_base_for(matlab, index_base)
    if isinstance(result, Result):
        header = header_variables("result", result.system, base, matlab)
        write_variables(path, header | _variables(result, base, matlab), mat_version=mat_version)
        return
    slots = iter(result) if isinstance(result, Iterable) else iter(())
    if not isinstance(first := next(slots, None), Result):
        raise InputError("result must be a Result, or an iterable of at least one")
    header = header_variables("result", first.system, base, matlab)

    def groups() -> Iterator[tuple[str, dict]]:
        count = 0
        for count, slot in enumerate(itertools.chain([first], slots), 1):
            own = header_variables("result", slot.system, base, matlab)
            if not all(np.array_equal(own[name], header[name]) for name in header):
                raise InputError("the results have different systems; save each to its own file")
            yield f"slot_{count - 1 + base}", _variables(slot, base, matlab)
        yield "", {"num_slots": whole_numbers(count, matlab)}

    write_variables(path, header, groups(), mat_version)


def load_result(path: FilePath) -> Result | list[Result]:
    """Read what :func:`save_result` or ``mras estimate`` wrote: a list, if it has slots."""
    with open_source(path) as source:
        if own_kind(source) != "result":
            raise InputError("it is not a result: its variable format must be 'mras-result'")
        base = checks.integer("index_base", source.require("index_base").load(), 0, 1)
        subcarriers = source.require("subcarriers").load().ravel() - base
        sizes: dict = {name: source.require(name).load() for name in SIZES}
        system = System(
            pilots=source.require("pilots").load().reshape(-1, len(subcarriers)),
            subcarriers=subcarriers,
            antennas=source.require("antennas").load().ravel() - base,
            **sizes,
        )
        if "num_slots" not in source.variables:
            return _result(source, "", system, base)
        count = checks.integer("num_slots", source.require("num_slots").load(), 1)
        return [_result(source, f"slot_{slot + base}.", system, base) for slot in range(count)]


def _variables(result: Result, base: int, matlab: bool) -> dict:
    owners = np.repeat(list(result._paths), [len(paths) for paths in result._paths.values()])
    variables = {
        "active": whole_numbers(result.active + base, matlab),
        "scores": result.scores,
        "channels": stacked_channels(result.system, result),
        "delay_angle": result.delay_angle,
        "noise_variance": result.noise_variance,
        "cost_history": result.cost_history,
        "method": result.method,
        "stop_reason": result.stop_reason.value,
        "warnings": "\n".join(result.warnings),
        "path_device": whole_numbers(owners + base, matlab),
    }
    for field, kind in _PATH_FIELDS.items():
        parts = [getattr(paths, field) for paths in result._paths.values()]
        variables[f"path_{field}"] = np.concatenate([np.zeros(0, kind), *parts])
    return variables


def _result(source: Source, prefix: str, system: System, base: int) -> Result:
    def vector(name: str, kind: type = float) -> np.ndarray:
        array = source.require(prefix + name).load().ravel()
        return checks.numeric_array(name, array, real=kind is not complex).astype(kind)

    active, owners = vector("active", np.int64) - base, vector("path_device", np.int64) - base
    columns = [vector(f"path_{field}", kind) for field, kind in _PATH_FIELDS.items()]
    shape = (len(active), system.num_angles, system.num_delays)
    return Result(
        system=system,
        method=text(source, f"{prefix}method"),
        active=active,
        scores=vector("scores").reshape(system.num_devices),
        delay_angle=vector("delay_angle", complex).reshape(shape),
        noise_variance=vector("noise_variance").item(),
        cost_history=vector("cost_history"),
        stop_reason=StopReason(text(source, f"{prefix}stop_reason")),
        warnings=tuple(text(source, f"{prefix}warnings").splitlines()),
        _paths={
            device: Paths(*(column[owners == device] for column in columns))
            for device in np.unique(owners).tolist()
        },
    )
