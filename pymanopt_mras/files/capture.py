"""Captures: a system and what it received."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import rms
from ..checks import InputError, MrasWarning
from ..signal_model.simulation import Trial
from ..signal_model.system import System, checked_sizes
from . import shapes
from .header import SIZES, header_variables, own_kind, text, whole_numbers
from .reading import FilePath, Source, open_source
from .variable import Variable
from .writing import index_base_for, is_matlab, write_variables

# Each variable, with the paper's names for it.
_ALIASES: dict[str, tuple[str, ...]] = {
    "received": ("Y",),
    "pilots": ("alpha",),
    "subcarriers": (),
    "antennas": (),
    "num_subcarriers": ("B",),
    "num_antennas": ("M",),
    "num_delays": ("D",),
    "num_angles": ("M1",),
}
_OPTIONAL = ("antennas", "num_angles")


@dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """A file's content, ready for :func:`estimate`.

    Attributes:
        system: With indices from 0.
        received: (Mp, Bp), or (slots, Mp, Bp) for a stack.
        index_base: Where the file's indices were taken to count from.
    """

    system: System
    received: np.ndarray
    index_base: int

    def __repr__(self) -> str:
        return f"Capture(received {self.received.shape}, {self.system!r})"


def load_capture(
    path: FilePath,
    *,
    names: Mapping[str, str] | None = None,
    index_base: int | None = None,
    sizes: Mapping[str, int] | None = None,
) -> Capture:
    """Read a .npz or .mat file. A transposed array is put right, with an MrasWarning.

    Args:
        path: The file.
        names: The file's own names for variables, such as ``{"received": "rx"}``.
        index_base: 0 or 1. By default 1 for .mat and 0 for .npz.
        sizes: Values for ``num_subcarriers``, ``num_antennas``, ``num_delays`` or
            ``num_angles``, in place of the file's.
    """
    names, given, notices = dict(names or {}), dict(sizes or {}), list[str]()
    for name in names:
        checks.choice("variable", name, _ALIASES)
    for name in given:
        checks.choice("size", name, SIZES)
    with open_source(path) as source:
        base = _index_base(source, index_base)
        found = {
            name: _find(source, name, names.get(name)) for name in _ALIASES if name not in given
        }
        for variable in filter(None, found.values()):  # refuse before loading any of them
            checks.within_limit(f"the size of {variable.name}", *variable.shape)

        def load(name: str) -> np.ndarray | None:
            variable = found[name]
            return None if variable is None else variable.load()

        values: dict = {name: given[name] if name in given else load(name) for name in SIZES}
        if np.size(values["num_angles"]) == 0:
            values["num_angles"] = None
        band, array, _, _ = checked_sizes(**values)
        subcarriers = shapes.index_vector(
            "subcarriers", np.asarray(load("subcarriers")), band, base
        )
        if (antennas := load("antennas")) is not None and antennas.size:
            values["antennas"] = shapes.index_vector("antennas", antennas, array, base)
        pilots = shapes.pilot_matrix(np.asarray(load("pilots")), len(subcarriers), notices)
        system = System(pilots=pilots, subcarriers=subcarriers, **values)
        received = shapes.received_slots(
            np.asarray(load("received")), system.received_shape, source.is_matlab, notices
        )
    for notice in notices:
        warnings.warn(notice, MrasWarning, stacklevel=2)
    return Capture(system, received, base)


def save_capture(
    path: FilePath,
    system: System,
    received: ArrayLike,
    *,
    truth: Trial | None = None,
    index_base: int | None = None,
    mat_version: str = "7",
) -> None:
    """Write a capture as .npz or .mat, atomically.

    Args:
        path: The file; its extension decides the format.
        system: The system.
        received: (Mp, Bp), or (slots, Mp, Bp).
        truth: If given, ``true_active``, ``true_channels`` and ``true_noise_variance`` are added.
        index_base: 0 or 1. By default 1 for .mat and 0 for .npz.
        mat_version: ``"7"`` or ``"7.3"``.
    """
    matlab = is_matlab(path)
    base = index_base_for(matlab, index_base)
    signal = checks.numeric_array("received", received)
    if signal.ndim not in (2, 3) or signal.shape[-2:] != system.received_shape:
        raise InputError(
            f"received has shape {signal.shape}; {system.received_shape} is wanted, or a stack"
        )
    variables = header_variables("capture", system, base, matlab)
    variables["received"] = np.moveaxis(signal, 0, -1) if matlab and signal.ndim == 3 else signal
    if truth is not None:
        variables["true_active"] = whole_numbers(truth.active + base, matlab)
        variables["true_channels"] = shapes.stacked_channels(system, truth)
        variables["true_noise_variance"] = truth.noise_variance
    write_variables(path, variables, mat_version=mat_version)


def load_truth(path: FilePath, capture: Capture) -> Trial | None:
    """The truth that ``mras simulate`` stored, for scoring alone, if it still fits the capture."""
    system = capture.system
    try:
        with open_source(path) as source:
            if own_kind(source) != "capture" or capture.received.ndim != 2:
                return None
            base, noise = (
                source.require(n).load().item() for n in ("index_base", "true_noise_variance")
            )
            active = source.require("true_active").load().ravel().astype(np.int64) - int(base)
            channels = checks.numeric_array("true_channels", source.require("true_channels").load())
            channels = channels.reshape(len(active), system.num_antennas, system.num_subcarriers)
            sampled = channels[:, system.antennas[:, None], system.subcarriers]
            left = rms(capture.received - (sampled * system.pilots[active, None]).sum(axis=0))
    except InputError:  # no truth was stored, or the file has been edited
        return None
    if abs(left - np.sqrt(noise)) > 0.5 * left + 1e-6 * rms(capture.received):
        return None
    return Trial._from_channels(system, capture.received, active, noise, channels)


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
        flag = f" or give --{name.replace('_', '-')}" if name in SIZES else ""
        raise source.missing(name, f". Name it with --var {name}=NAME{flag}")
    return variable
