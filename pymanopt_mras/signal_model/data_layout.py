"""Where in a slot the devices send data, and where they send values that are known."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from .modulation import Constellation, checked_bits, constellations
from .spreading import Spreading
from .system import MAX_SYMBOLS, System

Rows = np.ndarray | list[np.ndarray]


class Layout(NamedTuple):
    """The slot of K devices.

    Attributes:
        is_data: (K, symbols, B).
        known: (K, symbols, B), the pilots and other known values, with zeros elsewhere.
        is_pilot: (K, symbols, B), which of those are the system's pilots.
        points: Each device's constellation.
        is_spread: Whether the data passes a DFT.
    """

    is_data: np.ndarray
    known: np.ndarray
    is_pilot: np.ndarray
    points: list[Constellation]
    is_spread: bool

    @property
    def bit_counts(self) -> list[int]:
        """How many bits each device's data holds."""
        pairs = zip(self.is_data, self.points, strict=True)
        return [int(np.count_nonzero(mask)) * points.bits for mask, points in pairs]

    def sent(self, bits: Mapping[int, np.ndarray]) -> np.ndarray:
        """(K, symbols, B), the known values, with the data of the rows that ``bits`` has."""
        data = np.zeros_like(self.known)
        for row, own in bits.items():
            data[row][self.is_data[row]] = self.points[row].mapped(own)
        if self.is_spread:
            data = Spreading(self.is_data.T).spread(data.T).T
        has_bits = np.isin(np.arange(len(data)), list(bits))[:, None, None]
        return np.where(self.is_data & has_bits, data, self.known)


@dataclass(frozen=True, eq=False)
class DataFormat:
    """How a slot's data is sent: the arguments of ``detect_data``, as the caller gave them."""

    modulation: Any = None
    data_mask: Any = None
    known: Any = None
    dft_spread: bool = False

    @property
    def num_symbols(self) -> int:
        """The length of the mask or of the known values; 0 if there are neither."""
        given = self.known if self.data_mask is None else checked_mask(self.data_mask)
        return max(np.shape(given)[-2:-1], default=0)

    def layout(self, system: System, devices: np.ndarray, num_symbols: int) -> Layout:
        """That of some devices, once all has been checked."""
        points = constellations(self.modulation, devices, system.num_devices)
        shape = system.num_devices, num_symbols, system.num_subcarriers
        values = np.zeros((len(devices), *shape[1:]), complex)
        if self.known is not None:
            known = checks.numeric_array("known", self.known)
            values[:] = _of_devices("known", known, devices, shape)
        if self.data_mask is None:
            is_free = ~np.isin(np.arange(num_symbols), pilot_symbols(system))
            is_data = is_free[:, None] & (values == 0)
        else:
            mask = _of_devices("data_mask", checked_mask(self.data_mask), devices, shape)
            is_data = np.broadcast_to(mask, values.shape)
        pilots, columns = system.pilots[devices], np.s_[:, system.symbols, system.subcarriers]
        if (clashes := np.argwhere(is_data[columns] & (pilots != 0))).size:
            row, column = clashes[0]
            raise InputError(
                f"data_mask covers a pilot of device {devices[row]}, at symbol "
                f"{system.symbols[column]} and subcarrier {system.subcarriers[column]}, counting "
                "all from 0; it must be false where a device sends its pilot"
            )
        is_pilot = np.zeros(values.shape, bool)
        values[columns], is_pilot[columns] = np.where(pilots, pilots, values[columns]), pilots != 0
        return Layout(is_data, values, is_pilot, points, checks.flag("dft_spread", self.dft_spread))


def of_the_format(name: str) -> Any:
    """A property that gives one field of its owner's ``data_format``."""
    return property(lambda owner: getattr(owner.data_format, name), doc="As in ``detect_data``.")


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


def sent_grid(system: System, bits: Any, data_format: DataFormat) -> np.ndarray:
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
    points = constellations(data_format.modulation, devices, count)
    rows = [checked_bits("bits", row).ravel() for row in bits.values()]
    if data_format.data_mask is None and data_format.known is None:
        needed = [len(row) // (band * each.bits) for row, each in zip(rows, points, strict=True)]
        mask = mask_of_free_symbols(pilot_symbols(system), max([1, *needed]), band)
        data_format = replace(data_format, data_mask=mask)
    length = max(data_format.num_symbols, int(system.symbols.max()) + 1)
    layout = data_format.layout(system, devices, length)
    for device, row, each, wanted in zip(devices, rows, points, layout.bit_counts, strict=True):
        if len(row) != wanted:
            raise InputError(
                f"bits has {len(row)} for device {device}, but its data holds {wanted}, at "
                f"{each.bits} for each subcarrier and symbol; pad them, or give data_mask"
            )
    values = replace(data_format, modulation="qpsk").layout(system, np.arange(count), length).known
    values[devices] = layout.sent(dict(enumerate(rows)))
    return values


def rows_of(rows: Sequence[np.ndarray], kind: DTypeLike) -> Rows:
    """A matrix if the rows have one length, and otherwise their list."""
    arrays = [np.asarray(row, kind) for row in rows]
    if len({len(row) for row in arrays}) > 1:
        return arrays
    return np.array(arrays, kind) if arrays else np.zeros((0, 0), kind)
