"""The received signal as the caller gives it, and which of its values were measured."""

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from .system import System, pilot_columns

_BY_CHANCE = 1e-3  # how often the zeros of a coarsely quantised capture may pass for a filled run


def checked_received(system: System, received: ArrayLike) -> tuple[np.ndarray, np.ndarray | None]:
    """The finite (Mp, Bp) signal, and a mask of the values that were not measured, if any.

    Those are the masked values and the runs of zeros, and are 0 in the signal.
    """
    if not isinstance(system, System):
        raise InputError(f"system is a {type(system).__name__}; a System is wanted")
    array = masked_numbers(received)
    if (places := pilot_columns(system, np.arange(array.size).reshape(array.shape))) is None:
        grid = (system.received_shape[0], int(system.symbols.max()) + 1, system.num_subcarriers)
        raise InputError(
            f"received has shape {array.shape}; (antennas, subcarriers) = "
            f"{system.received_shape} is wanted, or the whole grid, {grid}"
        )
    used = np.asarray(system.pilots.any(axis=0))
    masked = finite_at(array, places, used)
    unmeasured = np.ma.getmaskarray(masked) & used
    if unmeasured[:, used].all():
        raise InputError("received is masked wherever a pilot is sent; nothing was measured")
    signal = masked.filled(0)
    if signal[:, used].any():
        unmeasured[:, used] |= _filled_zeros(signal[:, used])
    return signal, unmeasured if unmeasured.any() else None


def checked_grid(
    system: System, grid: ArrayLike, *, may_be_silent: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The finite (Mp, symbols, B) values of a whole slot, and which of them were measured."""
    array, rows = masked_numbers(grid), system.received_shape[0]
    least, band = int(system.symbols.max()) + 1, system.num_subcarriers
    if array.ndim == 2 and rows == 1:
        array = array[None]
    fits = array.ndim >= 3 and set(array.shape[:-3]) <= {1} and array.shape[-2] >= least
    if not fits or (array.shape[-3], array.shape[-1]) != (rows, band):
        raise InputError(
            f"grid has shape {np.shape(grid)}; (antennas, symbols, subcarriers) = ({rows}, {least} "
            f"or more, {band}) is wanted: the whole slot, pilots included"
        )
    array = array.reshape(array.shape[-3:])
    values, is_measured = np.asarray(array.filled(0), complex), ~np.ma.getmaskarray(array)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"grid has {bad.sum()} NaN or infinite value(s), the first at "
            f"{tuple(np.argwhere(bad)[0].tolist())} counting from 0; mask those that were not "
            "measured, with numpy.ma.masked_invalid"
        )
    if not values.any():
        if may_be_silent and is_measured.any():
            return values, is_measured
        raise InputError("grid is zero or masked everywhere; nothing was measured")
    is_measured &= ~_filled_zeros(values.reshape(rows, -1)).reshape(values.shape)
    return values, is_measured


def masked_numbers(received: ArrayLike) -> np.ma.MaskedArray:
    """An array of numbers with its mask. They need not be finite."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(received)
    except ValueError:
        raise InputError("received has rows of unequal length; an array is wanted") from None
    if array.dtype.kind not in "iufc":
        checks.numeric_array("received", array.data)
    return array


def finite_at(array: np.ma.MaskedArray, places: np.ndarray, used: np.ndarray) -> np.ma.MaskedArray:
    """The values at (..., Bp) flat indices. In the ``used`` columns they must be finite."""
    values, masked = np.ravel(array.data)[places], np.ravel(np.ma.getmaskarray(array))[places]
    finite = np.isfinite(values)
    if (bad := ~finite & ~masked & used).any():
        first = tuple(int(i) for i in np.unravel_index(places[bad].min(), array.shape))
        raise InputError(
            f"received has {bad.sum()} NaN or infinite value(s), the first at {first} counting "
            "from 0; every value must be finite where a pilot is sent. Mask those that were not "
            "measured, with numpy.ma.masked_invalid, or in a file with the variable unmeasured"
        )
    return np.ma.array(np.where(finite & ~masked, values, 0), mask=masked, dtype=complex, order="C")


def _filled_zeros(signal: np.ndarray) -> np.ndarray:
    """Runs of zeros, along either axis, that are too long for rounding to have made."""
    zero = signal == 0
    if not zero.any():
        return zero
    # Where rounding makes both parts zero, it more often makes one of them zero.
    half = (np.count_nonzero((signal.real == 0) != (signal.imag == 0)) + 1) / (2 * np.sum(~zero))
    odds = (half / max(1 - 2 * half, 1e-9)) ** 2
    shortest = np.log(_BY_CHANCE / zero.size) / np.log(odds / (1 + odds + 1e-9 * odds))
    return (_run_lengths(zero) >= shortest) | (shortest <= _run_lengths(zero.T).T)


def _run_lengths(marked: np.ndarray) -> np.ndarray:
    """For each marked entry of a matrix, the length of its run along the row; else 0."""
    runs = np.cumsum(np.pad(~marked, ((0, 0), (1, 0)), constant_values=True))
    runs = runs.reshape(len(marked), -1)[:, 1:]
    return np.bincount(runs.ravel(), marked.ravel())[runs] * marked


def measured_part(system: System, unmeasured: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns that are worth keeping.

    A combiner mixes its rows, so there one missing value costs its column. The columns of a device
    that would be left with none stay.
    """
    sent = system.pilots != 0
    used = sent.any(axis=0)
    if unmeasured is None:
        return np.arange(system.received_shape[0]), np.flatnonzero(used)
    rows = np.flatnonzero(~unmeasured[:, used].all(axis=1))
    lost = unmeasured[rows].all(axis=0) if system.combiner is None else unmeasured[rows].any(axis=0)
    muted = ~sent[:, ~lost].any(axis=1)
    return rows, np.flatnonzero(used & ~lost | sent[muted].any(axis=0))
