"""The variables of a file that describe a slot's data."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.data_layout import DataFormat, Rows, checked_mask
from pymanopt_mras.signal_model.modulation import constellations
from pymanopt_mras.signal_model.system import System
from .reading import FilePath, Source, open_source

FORMAT_NAMES = tuple(field.name for field in fields(DataFormat))


def data_format_in(source: Source, names: Mapping[str, str]) -> DataFormat:
    """What a file says of its data, not yet checked."""
    found = source.values(FORMAT_NAMES, names)
    if "modulation" in found:
        found["modulation"] = _modulation(found["modulation"])
    return DataFormat(
        **found | {"dft_spread": checks.flag("dft_spread", found.get("dft_spread", 0))}
    )


def _modulation(array: np.ndarray) -> Any:
    """Names are text, with a comma or a row for each device. Points are padded with NaN."""
    if array.dtype.kind in "US":
        parts = array.astype(str).ravel().tolist()
        text = ("" if all(len(part) == 1 for part in parts) else ",").join(parts)
        names = [name.strip() for name in text.split(",")]
        return names if len(names) > 1 else names[0]
    array = np.squeeze(array)
    return [row[~np.isnan(row)] for row in array] if array.ndim == 2 else array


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


def format_variables(system: System, data_format: DataFormat) -> dict[str, Any]:
    """The inverse of :func:`data_format_in`."""
    variables: dict[str, Any] = {}
    if (modulation := data_format.modulation) is not None:
        each = constellations(modulation, np.arange(system.num_devices), system.num_devices)
        each = each[:1] if len(set(each)) == 1 else each
        variables["modulation"] = ",".join(points.name for points in each)
        if "custom" in variables["modulation"]:
            variables["modulation"] = padded([points.points for points in each], np.nan)
    if data_format.data_mask is not None:
        variables["data_mask"] = checked_mask(data_format.data_mask)
    if data_format.known is not None:
        variables["known"] = checks.numeric_array("known", data_format.known)
    if checks.flag("dft_spread", data_format.dft_spread):
        variables["dft_spread"] = np.array(True)
    return variables


def padded(rows: Rows, filling: float = 0) -> np.ndarray:
    """Rows of any lengths as one matrix."""
    if isinstance(rows, np.ndarray):
        return rows
    longest = max(map(len, rows))
    return np.array([np.pad(x, (0, longest - len(x)), constant_values=filling) for x in rows])
