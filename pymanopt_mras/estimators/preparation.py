"""Turn a system and a received signal into the normalised problem that a solver works on."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import ram
from pymanopt_mras._helpers.arrays import rms
from pymanopt_mras.errors import InputError, Note, warn_of
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.received import checked_received
from pymanopt_mras.signal_model.system import System

DEFAULT_METHOD = "mras-plus"
_CELL_BYTES = 100  # at most, of any on-grid method


def normalise(
    system: System, received: ArrayLike, caller: str = ""
) -> tuple[Operator, np.ndarray, float]:
    """The paper's unit-column operator, the signal at unit rms, and the rms that it had.

    A named ``caller`` warns of the features of the system that the paper's model ignores.
    """
    signal, unmeasured = checked_received(system, received)
    require_grid_memory(caller or "the lifted cost", system, system.num_delays)
    operator = Operator(system, squint=False, unmeasured=unmeasured)
    warn_of(ignored_features(caller, operator, ()) if caller else (), depth=2)
    return operator, *at_unit_rms(operator, signal)


def at_unit_rms(operator: Operator, received: np.ndarray) -> tuple[np.ndarray, float]:
    """The operator's (R, P) form of an (Mp, Bp) signal, divided by its rms; and that rms."""
    signal = operator.prepare(received)
    scale = rms(signal) or 1.0
    if not 1e-150 < scale < 1e150:
        raise InputError(f"received has rms {scale:g}; it must lie between 1e-150 and 1e150")
    return signal / scale, scale


def ignored_features(method: str, operator: Operator, uses: Collection[str]) -> list[str]:
    """A warning for each feature of the capture that a method, which ``uses`` some, will ignore."""
    system, texts = operator.given, []
    if system.carrier_hz is not None and "squint" not in uses:
        texts.append(f"{method} ignores beam squint (carrier_hz); {DEFAULT_METHOD} models it")
    if system.max_frequency_offset and "offsets" not in uses:
        texts.append(
            f"{method} ignores frequency offsets (max_frequency_offset); {DEFAULT_METHOD} "
            "estimates them"
        )
    if operator.missing is not None and "masks" not in uses:
        texts.append(
            f"{method} takes {operator.missing.sum()} unmeasured value(s) for zeros; "
            f"{DEFAULT_METHOD} does without them"
        )
    notes: list[str] = [Note("ignored", text) for text in texts]
    if operator.missing is not None:
        unheard = np.flatnonzero(~operator.pilots[:, ~operator.missing.all(axis=0)].any(axis=1))
        text = (
            f"{len(unheard)} device(s) cannot be found, since nothing was measured where they "
            f"send: rows {unheard[:8].tolist()} of pilots, counting from 0"
        )
        notes += [Note("unmeasured", text)] * bool(len(unheard))
    return notes


def require_grid_memory(method: str, system: System, delays: int) -> None:
    """An on-grid method holds several arrays of all cells, and its dictionary's two sides."""
    (rows, columns), atoms = system.received_shape, system.num_devices * delays
    sides = system.num_angles * max(rows, system.num_angles) + columns * min(atoms, columns)
    ram.require(
        _CELL_BYTES * atoms * system.num_angles + 16 * atoms * columns + 64 * sides,
        f"{method}, on {system.num_devices} x {system.num_angles} x {delays} cells and {columns} "
        "pilot symbols,",
        f"use a smaller grid or smaller groups, or {DEFAULT_METHOD}",
    )
