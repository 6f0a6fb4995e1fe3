"""A system's variables in a file, beyond those that every file has."""

from dataclasses import fields
from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError, Note
from pymanopt_mras.samples.ofdm import Ofdm
from pymanopt_mras.signal_model.system import MAX_SYMBOLS, System
from .reading import FilePath, Source, open_source
from .shapes import index_vector

SCALARS = ("first_delay", "max_frequency_offset", "carrier_hz", "subcarrier_spacing_hz")
OPTIONAL = ("symbols", "antenna_positions", "antenna_polarizations", "combiner", *SCALARS)


def optional_variables(system: System, base: int, matlab: bool) -> dict[str, Any]:
    """Those of the ``OPTIONAL`` variables that are not at their defaults."""
    values = {name: getattr(system, name) for name in OPTIONAL}
    values["symbols"] = system.symbols + base if system.symbols.any() else None
    values["max_frequency_offset"] = system.max_frequency_offset or None
    values["first_delay"] = system.first_delay or None
    return {
        name: value.astype(float)
        if matlab and name in ("symbols", "antenna_polarizations")
        else value
        for name, value in values.items()
        if value is not None
    }


def optional_arguments(
    source: Source, names: dict[str, str], base: int, length: int, notices: list[str]
) -> dict[str, Any]:
    """The arguments of ``System`` from a file's ``OPTIONAL`` variables; ``length`` is Bp.

    A workspace may use two of these names for something else, which is then left out with a notice.
    """
    values: dict[str, Any] = {}
    for name in OPTIONAL:
        variable = source.find(names.get(name, name))
        if variable is None and name in names:
            raise source.missing(names[name])
        if variable is not None and 0 not in variable.shape:
            values[name] = variable.load()
    for name in values.keys() & {"symbols", "antenna_polarizations", *SCALARS}:
        values[name] = values[name].ravel()
    if "symbols" in values:
        if "symbols" in names or (
            values["symbols"].dtype.kind in "iuf" and len(values["symbols"]) == length
        ):
            values["symbols"] = index_vector(
                "symbols", values["symbols"], MAX_SYMBOLS, base, may_repeat=True
            )
        else:
            notices.append(
                Note(
                    "ignored",
                    f"symbols was ignored: it is not {length} indices, one for each column",
                )
            )
            del values["symbols"]
    if len(alone := values.keys() & {"carrier_hz", "subcarrier_spacing_hz"}) == 1:
        notices.append(
            Note(
                "ignored",
                f"{min(alone)} was ignored: beam squint needs carrier_hz and subcarrier_spacing_hz",
            )
        )
        del values[min(alone)]
    positions = values.get("antenna_positions")
    if positions is not None and positions.ndim == 2 and positions.shape[1] != 3 == len(positions):
        notices.append(
            Note(
                "transposed", f"antenna_positions has shape {positions.shape}, so it was transposed"
            )
        )
        values["antenna_positions"] = positions.T
    return values


def ofdm_variables(ofdm: Ofdm) -> dict[str, Any]:
    """The inverse of :func:`ofdm_arguments`. What is at its default is left out."""
    wanted = {name: x for name, x in vars(ofdm).items() if name == "prefix" or np.any(x)}
    return {name: np.array(value, float) for name, value in wanted.items()}


def ofdm_arguments(path: FilePath) -> dict[str, Any]:
    """The arguments of ``Ofdm`` that a file holds, as variables of the same names."""
    with open_source(path) as source:
        found = {field.name: source.find(field.name) for field in fields(Ofdm)}
        return {name: np.squeeze(x.load()) for name, x in found.items() if x and 0 not in x.shape}


def ordered_combiner(combiner: np.ndarray, num_antennas: int, symbols_last: bool) -> np.ndarray:
    """(R, M) or (symbols, R, M), also from MATLAB's (R, M, symbols)."""
    if combiner.ndim == 1:
        return combiner[None]
    if combiner.ndim == 3 and combiner.shape[2] != num_antennas:
        if not (symbols_last and combiner.shape[1] == num_antennas):
            raise InputError(
                f"combiner has shape {combiner.shape}; (symbols, chains, {num_antennas}) is wanted"
            )
        return np.moveaxis(combiner, 2, 0)
    return combiner
