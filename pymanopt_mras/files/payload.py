"""The variables of a file that describe a slot's data, and those that hold what was detected."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from ..checks import InputError
from ..payload.data import Data
from ..signal_model.data_layout import Rows, checked_mask
from ..signal_model.modulation import constellations
from ..signal_model.system import System
from .header import whole_numbers
from .reading import FilePath, Source, open_source
from .shapes import stacked_channels

LAYOUT = ("modulation", "data_mask", "known")


def layout_arguments(source: Source, names: Mapping[str, str]) -> dict[str, Any]:
    """Those of ``detect_data``'s arguments that a file holds, not yet checked."""
    found: dict[str, Any] = {}
    for name in LAYOUT:
        variable = source.find(names.get(name, name))
        if variable is None and name in names:
            raise source.missing(names[name])
        if variable is not None and 0 not in variable.shape and not variable.refusal:
            found[name] = variable.load()
    if "modulation" in found:
        found["modulation"] = _modulation(found["modulation"])
    return found


def _modulation(array: np.ndarray) -> Any:
    """Names are text, with a comma or a row for each device. Points are padded with NaN."""
    if array.dtype.kind in "US":
        parts = array.astype(str).ravel().tolist()
        text = ("" if all(len(part) == 1 for part in parts) else ",").join(parts)
        names = [name.strip() for name in text.split(",")]
        return names if len(names) > 1 else names[0]
    array = np.squeeze(array)
    return [row[~np.isnan(row)] for row in array] if array.ndim == 2 else array


def load_layout(path: FilePath, names: Mapping[str, str]) -> dict[str, Any]:
    """:func:`layout_arguments` of a file."""
    with open_source(path) as source:
        return layout_arguments(source, names)


def load_data_mask(path: FilePath) -> np.ndarray:
    """From a .npy file, or from the variable ``data_mask`` of a .npz or .mat file."""
    if str(path).lower().endswith(".npy"):
        try:
            return checked_mask(np.lib.format.open_memmap(path, mode="r"))
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    with open_source(path) as source:
        if (variable := source.find("data_mask", ("mask",))) is None:
            raise source.missing("data_mask")
        return checked_mask(variable.load())


def layout_variables(system: System, modulation: Any, data_mask: Any, known: Any) -> dict[str, Any]:
    """The inverse of :func:`layout_arguments`."""
    variables: dict[str, Any] = {}
    if modulation is not None:
        each = constellations(modulation, np.arange(system.num_devices), system.num_devices)
        each = each[:1] if len(set(each)) == 1 else each
        variables["modulation"] = ",".join(points.name for points in each)
        if "custom" in variables["modulation"]:
            variables["modulation"] = padded([points.points for points in each], np.nan)
    if data_mask is not None:
        variables["data_mask"] = checked_mask(data_mask)
    if known is not None:
        variables["known"] = checks.numeric_array("known", known)
    return variables


def data_variables(data: Data, matlab: bool) -> dict[str, Any]:
    """One row for each of the result's active devices."""
    return {
        "bits": padded(data.bits),
        "llr": padded(data.llr),
        "bit_counts": whole_numbers(np.array([len(row) for row in data.bits]), matlab),
        "data_symbols": padded(data.symbols),
        "data_noise_variance": padded(data.noise_variance),
        "symbol_counts": whole_numbers(np.array([len(row) for row in data.symbols]), matlab),
        "sinr_db": data.sinr_db,
        "data_channels": stacked_channels(data.system, data),
        "data_warnings": "\n".join(data.warnings),
        "data_warning_codes": "\n".join(data.warning_codes),
    }


def padded(rows: Rows, filling: float = 0) -> np.ndarray:
    """Rows of any lengths as one matrix."""
    if isinstance(rows, np.ndarray):
        return rows
    longest = max(map(len, rows))
    return np.array([np.pad(x, (0, longest - len(x)), constant_values=filling) for x in rows])
