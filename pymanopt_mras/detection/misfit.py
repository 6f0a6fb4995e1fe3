"""Mistakes in a capture that can make any method fail, found from the signal itself."""

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.received import masked_numbers
from pymanopt_mras.signal_model.system import System, pilot_columns
from .significance import far_path, looks_like_noise
from .solution import Solution


def input_notes(system: System, shape: tuple[int, ...], signal: np.ndarray) -> list[str]:
    """Sentences on a ``received`` of this shape, whose pilot columns are the (Mp, Bp) signal."""
    notes: list[str] = []
    pilots = system.pilots
    for lost, part in (("imaginary", signal.imag), ("real", signal.real)):
        if signal.any() and not part.any() and pilots.imag.any() and pilots.real.any():
            text = (
                f"received has no {lost} part, though the pilots are complex: a cast to real "
                "numbers may have dropped it, or only one of I and Q was saved; give the complex "
                "values"
            )
            notes.append(Note("real-valued", text))
    rows, columns = system.received_shape
    is_one = not np.ptp(system.symbols)
    fits_a_slot = is_one or (columns == system.num_subcarriers and rows > system.symbols.max() + 1)
    if len(shape) > 2 and shape[-3:-1] == (rows, rows) and rows > 1 and fits_a_slot:
        text = (
            f"received has shape {shape}, which was read as (antennas, symbols, subcarriers); if "
            "it is a batch of slots, call estimate on each slot in turn"
        )
        notes.append(Note("batch", text))
    return notes


def silent_antenna_notes(system: System, received: ArrayLike, signal: np.ndarray) -> list[str]:
    """A sentence if rows of the (Mp, Bp) signal are all zero, and the caller did not mask them."""
    mask = pilot_columns(system, np.ma.getmaskarray(masked_numbers(received)))
    used = system.pilots.any(axis=0)
    is_silent = ~signal[:, used].any(axis=1) & ~np.asarray(mask)[:, used].all(axis=1)
    if not is_silent.any() or is_silent.all():
        return []
    text = (
        f"received is all zero in row(s) {np.flatnonzero(is_silent)[:16].tolist()}, counting from "
        "0. Those antennas were taken as not measured, so their channels are inferred from the "
        "others; if they are dead, their true channels are zero. Mask them to say that they work"
    )
    return [Note("silent-antenna", text)]


def late_device_notes(
    operator: Operator, received: np.ndarray, solution: Solution, active: np.ndarray
) -> list[str]:
    """A sentence if what the active devices leave is mostly a path outside the window."""
    left = received - sum(
        solution.signal(operator, device) for device in active.tolist() if solution.has(device)
    )
    if not left.any() or looks_like_noise(left):
        return []
    if (delay := far_path(operator, left, np.arange(operator.shape[0]))) is None:
        return []
    return [
        Note(
            "late-path",
            f"a path at {delay + operator.given.first_delay:g} samples lies outside the window of "
            f"num_delays = {operator.system.num_delays}, so a device may be missed; raise "
            "num_delays",
        )
    ]


def noise_hint_notes(hint: float | None, size: int) -> list[str]:
    """A sentence if the caller's noise level exceeds the power of ``size`` values, which is 1."""
    if hint is None or hint < 1 + 5 / np.sqrt(size) + 5 / size:
        return []
    return [
        Note(
            "noise-hint",
            f"noise_variance is {10 * np.log10(hint):.1f} dB above the whole received power, so "
            "devices may be missed; check its units, or leave it out",
        )
    ]
