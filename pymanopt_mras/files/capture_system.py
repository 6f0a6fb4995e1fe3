"""Find a capture's variables in a file, under any of their names, and make its system."""

from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError, warn_of
from pymanopt_mras.signal_model.antennas import implied_antennas
from pymanopt_mras.signal_model.system import MAX_SUBCARRIERS, System, checked_sizes
from . import shapes
from .data_format import FORMAT_NAMES
from .header import SIZES, own_kind, text
from .packet_format import PACKET_NAMES
from .reading import FilePath, Source, open_source
from .systems import OPTIONAL, optional_arguments, ordered_combiner
from .variable import Variable
from .writing import index_base_for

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


class CaptureVariables:
    """The variables of an open file. None of them is loaded until it is needed.

    Args:
        names: The file's own names for variables.
        sizes: Values that take the place of the file's.
        index_base: The caller's, if any.
        signals: Whether ``received``, the grid and their masks are sought too.

    Attributes:
        base: Where the file's indices count from.
        found: Each variable; None for an optional one that the file lacks.
        notices: Warnings of how the file was read.
    """

    def __init__(
        self, source: Source, names: dict, sizes: dict, index_base: int | None, *, signals: bool
    ) -> None:
        self._source, self._names, self._sizes = source, names, sizes
        self.base, self.notices = _index_base(source, index_base), list[str]()
        for name in names:
            checks.choice("variable", name, [*_ALIASES, *OPTIONAL, *FORMAT_NAMES, *PACKET_NAMES])
        for name in sizes:
            checks.choice("size", name, [*SIZES, "first_delay"])
        left_out = {*sizes, *(() if signals else _SIGNALS)}
        self.found = {name: self._find(name) for name in _ALIASES if name not in left_out}
        for variable in filter(None, self.found.values()):
            checks.within_limit(f"the size of {variable.name}", *variable.shape)

    def load(self, name: str) -> Any:
        """A variable's values; None if the file lacks it, or it is empty."""
        values: Any = self._sizes.get(name)
        if variable := self.found.get(name):
            values = variable.load()
        return values if np.size(values) or name in ("pilots", "subcarriers") else None

    def missing(self, name: str) -> InputError:
        """The error for a variable that the file lacks."""
        flag = f" or give --{name.replace('_', '-')}" if name in SIZES else ""
        return self._source.missing(name, f". Name it with --var {name}=NAME{flag}")

    def system(self, signal: np.ndarray | int) -> System:
        """``signal``, or its number of rows, gives the size of the array if nothing else does."""
        matlab, base, notices = self._source.is_matlab, self.base, self.notices
        values: dict = {name: self.load(name) for name in SIZES}
        band = checks.integer(
            "num_subcarriers", values["num_subcarriers"], 1, MAX_SUBCARRIERS, "the size limit"
        )
        columns, antennas = self.load("subcarriers"), self.load("antennas")
        values |= optional_arguments(self._source, self._names, base, columns.size, notices)
        values |= {name: self._sizes[name] for name in self._sizes.keys() - set(SIZES)}
        subcarriers = shapes.subcarrier_vector(
            columns, band, base, notices, may_repeat="symbols" in values
        )
        if values["num_antennas"] is None:
            if antennas is not None:
                raise self.missing("num_antennas")
            rows_first = matlab or self.found.get("received") is None
            values["num_antennas"] = _num_antennas(values, signal, len(subcarriers), rows_first)
        array = checked_sizes(**{name: values[name] for name in SIZES})[1]
        if "combiner" in values:
            values["combiner"] = ordered_combiner(values["combiner"], array, matlab)
        if antennas is not None:
            values["antennas"] = shapes.index_vector("antennas", antennas, array, base)
        pilots = shapes.pilot_matrix(self.load("pilots"), len(subcarriers), notices)
        return System(pilots=pilots, subcarriers=subcarriers, **values)

    def _find(self, name: str) -> Variable | None:
        if name in self._names:
            if (variable := self._source.find(self._names[name])) is None:
                raise self._source.missing(self._names[name])
            return variable
        variable = self._source.find(name, _ALIASES[name], scalar=name in SIZES)
        if variable is None and name not in _OPTIONAL:
            raise self.missing(name)
        return variable


def load_system(
    path: FilePath, names: dict[str, str], index_base: int | None, sizes: dict, rows: int
) -> System:
    """The system in a capture file that need not hold a signal. It has ``rows`` antennas, unless
    the file says otherwise."""
    with open_source(path) as source:
        variables = CaptureVariables(source, names, sizes, index_base, signals=False)
        system = variables.system(rows)
    warn_of(variables.notices)
    return system


def _index_base(source: Source, asked: int | None) -> int:
    """A flag wins; a file of ours says for itself, unless converted; else the format decides."""
    kind = own_kind(source)
    if kind in ("result", "memory"):
        raise InputError(f"it is a {kind}, not a capture: it has no variable received")
    marked = kind is not None and {"container", "index_base"} <= source.variables.keys()
    if asked is None and marked and (text(source, "container") == "mat") == source.is_matlab:
        asked = source.require("index_base").load().item()
    return index_base_for(source.is_matlab, asked)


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
