"""Where in a slot the devices send data, and where they send values that are known."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import checks
from ..checks import InputError
from .modulation import checked_bits, constellations
from .system import MAX_SYMBOLS, System

Rows = np.ndarray | list[np.ndarray]


class Layout(NamedTuple):
    """The slot of K devices.

    Attributes:
        is_data: (K, symbols, B).
        known: (K, symbols, B), the pilots and other known values, with zeros elsewhere.
    """

    is_data: np.ndarray
    known: np.ndarray


def pilot_symbols(system: System) -> np.ndarray:
    """The symbols in which some device has a pilot."""
    return np.unique(system.symbols[system.pilots.any(axis=0)])


def mask_of_free_symbols(taken: np.ndarray, count: int, band: int) -> np.ndarray:
    """(symbols, B) for data on the first ``count`` symbols that are not ``taken`` by pilots."""
    symbols = np.setdiff1d(np.arange(count + len(taken)), taken)[:count]
    length = max(symbols.max(initial=0), taken.max()) + 1
    checks.within_limit("symbols x num_subcarriers", length, band)
    mask = np.zeros((length, band), bool)
    mask[symbols] = True
    return mask


def checked_layout(
    system: System,
    devices: np.ndarray,
    num_symbols: int,
    data_mask: ArrayLike | None,
    known: ArrayLike | None,
) -> Layout:
    """The layout of some devices, from the caller's ``data_mask`` and ``known``."""
    shape = system.num_devices, num_symbols, system.num_subcarriers
    values = np.zeros((len(devices), *shape[1:]), complex)
    if known is not None:
        values[:] = _of_devices("known", checks.numeric_array("known", known), devices, shape)
    if data_mask is None:
        is_free = ~np.isin(np.arange(num_symbols), pilot_symbols(system))
        is_data = is_free[:, None] & (values == 0)
    else:
        mask = _of_devices("data_mask", checked_mask(data_mask), devices, shape)
        is_data = np.broadcast_to(mask, values.shape)
    pilots, columns = system.pilots[devices], np.s_[:, system.symbols, system.subcarriers]
    if (clashes := np.argwhere(is_data[columns] & (pilots != 0))).size:
        row, column = clashes[0]
        raise InputError(
            f"data_mask covers a pilot of device {devices[row]}, at symbol "
            f"{system.symbols[column]} and subcarrier {system.subcarriers[column]}, counting all "
            "from 0; it must be false where a device sends its pilot"
        )
    values[columns] = np.where(pilots != 0, pilots, values[columns])
    return Layout(is_data, values)


def checked_mask(data_mask: ArrayLike) -> np.ndarray:
    """Booleans, also from zeros and ones."""
    try:
        mask = np.asarray(data_mask)
    except ValueError:
        raise InputError("data_mask has rows of unequal length; an array is wanted") from None
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise InputError("data_mask must hold only true and false, or ones and zeros")
    return mask.astype(bool)


def check_layout_shape(name: str, array: np.ndarray, shape: tuple[int, int, int]) -> None:
    """Refuse an array that has neither this shape, (N, symbols, B), nor that of one device."""
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"{name} has shape {array.shape}; (symbols, subcarriers) = {shape[1:]} is wanted, or "
            f"{shape} with one for each device of the system, silent ones included"
        )


def _of_devices(
    name: str, array: np.ndarray, devices: np.ndarray, shape: tuple[int, int, int]
) -> np.ndarray:
    check_layout_shape(name, array, shape)
    return array[devices] if array.ndim == 3 else array


def with_every_column(system: System, num_symbols: int) -> System:
    """The system with the rest of the grid as further columns. Its pilots are not extended."""
    is_left = np.ones((num_symbols, system.num_subcarriers), bool)
    is_left[system.symbols, system.subcarriers] = False
    symbols, subcarriers = np.nonzero(is_left)
    twin = copy.copy(system)
    twin.symbols = np.concatenate([system.symbols, symbols])
    twin.subcarriers = np.concatenate([system.subcarriers, subcarriers])
    return twin


def checked_num_symbols(system: System, num_symbols: int) -> int:
    """The length of a grid, which must hold all the pilots."""
    least = int(system.symbols.max()) + 1
    count = checks.integer("num_symbols", num_symbols, least, MAX_SYMBOLS, "pilots included")
    checks.within_limit("the size of the grid", system.num_antennas, count, system.num_subcarriers)
    return count


def sent_grid(
    system: System, bits: Any, modulation: Any, data_mask: ArrayLike | None, known: ArrayLike | None
) -> np.ndarray:
    """(N, symbols, B), each device's pilots, known values and data.

    ``bits`` has a row for each device, or is a dict of some devices' rows. Without a mask or known
    values, the data fills as many whole symbols as it needs.
    """
    count, band = system.num_devices, system.num_subcarriers
    if not isinstance(bits, Mapping):
        bits = list(bits) if np.iterable(bits) else []
        if len(bits) != count or not all(map(np.iterable, bits)):
            raise InputError(f"bits must have {count} rows, one for each device, or be a dict")
        bits = dict(enumerate(bits))
    devices = np.array([checks.integer("a device in bits", n, 0, count - 1) for n in bits], int)
    points = constellations(modulation, devices, count)
    rows = [checked_bits("bits", row).ravel() for row in bits.values()]
    if (given := known if data_mask is None else checked_mask(data_mask)) is None:
        needed = [len(row) // (band * each.bits) for row, each in zip(rows, points, strict=True)]
        given = data_mask = mask_of_free_symbols(pilot_symbols(system), max([1, *needed]), band)
    length = max((*np.shape(given)[-2:-1], int(system.symbols.max()) + 1))
    is_data, values = checked_layout(system, np.arange(count), length, data_mask, known)
    for device, row, each in zip(devices, rows, points, strict=True):
        if len(row) != (wanted := np.count_nonzero(is_data[device]) * each.bits):
            raise InputError(
                f"bits has {len(row)} for device {device}, but its data holds {wanted}, at "
                f"{each.bits} for each subcarrier and symbol; pad them, or give data_mask"
            )
        values[device][is_data[device]] = each.mapped(row)
    return values


def rows_of(rows: Sequence[np.ndarray], kind: DTypeLike) -> Rows:
    """A matrix if the rows have one length, and otherwise their list."""
    arrays = [np.asarray(row, kind) for row in rows]
    if len({len(row) for row in arrays}) > 1:
        return arrays
    return np.array(arrays, kind) if arrays else np.zeros((0, 0), kind)
