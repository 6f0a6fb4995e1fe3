"""What captures and results have in common: a format version, an index base and the system."""

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.system import System
from .reading import Source
from .systems import optional_variables

FORMAT_VERSIONS = {"capture": 5, "result": 6, "memory": 1}
SIZES = ("num_subcarriers", "num_antennas", "num_delays", "num_angles")


def marks(kind: str, base: int, matlab: bool) -> dict:
    """The variables by which any file of ours is known."""
    return {
        "format": f"mras-{kind}",
        "container": "mat" if matlab else "npz",
        "format_version": whole_numbers(FORMAT_VERSIONS[kind], matlab),
        "index_base": whole_numbers(base, matlab),
    }


def header_variables(kind: str, system: System, base: int, matlab: bool) -> dict:
    """The variables that open a file of this kind."""
    whole = {name: getattr(system, name) for name in SIZES} | {
        "subcarriers": system.subcarriers + base,
        "antennas": system.antennas + base,
    }
    numbers = {name: whole_numbers(value, matlab) for name, value in whole.items()}
    if system.combiner is not None:
        del numbers["antennas"]
    numbers |= {"pilots": system.pilots} | optional_variables(system, base, matlab)
    return marks(kind, base, matlab) | numbers


def whole_numbers(values: np.ndarray | int, matlab: bool) -> np.ndarray:
    """Doubles for MATLAB, whose integers round whatever they are combined with."""
    return np.asarray(values, dtype=float if matlab else np.int64)


def text(source: Source, name: str) -> str:
    """A text variable."""
    return "".join(source.require(name).load().astype(str).ravel())


def format_version(source: Source) -> int:
    """Of a file that this package wrote."""
    return checks.integer("format_version", source.require("format_version").load(), 1)


def own_kind(source: Source) -> str | None:
    """``"capture"``, ``"result"`` or ``"memory"`` for a file that this package wrote, else None."""
    marker = source.variables.get("format")
    if marker is None or marker.refusal or np.prod(marker.shape) > 100:
        return None
    if not (name := text(source, "format")).startswith("mras-"):
        return None
    kind = name.removeprefix("mras-")
    if (version := format_version(source)) > (newest := FORMAT_VERSIONS.get(kind, 0)):
        raise InputError(
            f"its format_version is {version}, and this release reads up to {newest}; "
            "upgrade pymanopt-mras"
        )
    return kind
