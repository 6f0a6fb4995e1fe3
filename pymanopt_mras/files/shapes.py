"""Arrays as people save them, put into the shapes that the package uses."""

import itertools

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.detection.estimates import Estimate
from pymanopt_mras.errors import InputError, Note
from pymanopt_mras.signal_model.system import System, pilot_columns


def index_vector(
    name: str, array: np.ndarray, size: int, base: int, *, may_repeat: bool = False
) -> np.ndarray:
    """Indices from 0, from a row or column of indices or a mask."""
    if sum(length != 1 for length in array.shape) > 1:
        raise InputError(f"{name} has shape {array.shape}; a vector of indices or a mask is wanted")
    vector = array.ravel()
    # Some readers lose the logical type, but zeros and ones that cannot be indices are a mask.
    binary = vector.dtype.kind in "iuf" and len(vector) == size and np.isin(vector, (0, 1)).all()
    if (
        binary
        and not may_repeat
        and (len(np.unique(vector)) < size or vector.min() < base or vector.max() >= size + base)
    ):
        vector = vector.astype(bool)
    advice = f" when they count from {base}; --index-base (index_base) sets where they count from"
    return checks.indices(name, vector, size, base, advice, None if may_repeat else "")


def subcarrier_vector(
    array: np.ndarray, band: int, base: int, notices: list[str], *, may_repeat: bool
) -> np.ndarray:
    """The same for subcarriers, which may also be numbered from ``-B / 2``."""
    if array.dtype.kind in "if" and array.size and -(band // 2) <= array.min() < 0:
        if array.max() >= band - band // 2:
            raise InputError(
                f"subcarriers runs from {array.min():g} to {array.max():g}, which fits no "
                f"numbering of num_subcarriers = {band}"
            )
        notices.append(
            Note(
                "centred-indices",
                "subcarriers has negative numbers, so they were taken to count from "
                f"{-(band // 2)}, with 0 at the carrier",
            )
        )
        array, base = array.astype(float) + band // 2, 0
    return index_vector("subcarriers", array, band, base, may_repeat=may_repeat)


def joined_pairs(array: np.ndarray) -> np.ndarray:
    """Complex numbers from (I, Q) pairs in the last axis."""
    return array[..., 0].astype(float) + 1j * array[..., 1]


def may_be_pairs(array: np.ndarray) -> bool:
    """Whether an array has the shape and type of (I, Q) pairs."""
    return array.dtype.kind in "iuf" and array.ndim >= 3 and array.shape[-1] == 2


def is_complex(array: np.ndarray) -> bool:
    """Whether an array has imaginary parts, as complex numbers or as (I, Q) pairs."""
    return bool((array[..., 1] if may_be_pairs(array) else np.imag(array)).any())


def pilot_matrix(array: np.ndarray, length: int, notices: list[str]) -> np.ndarray:
    """(N, Bp), transposed if only that fits."""
    if may_be_pairs(array) and length in array.shape[:-1]:
        array = joined_pairs(array)
    if array.ndim > 2 and np.squeeze(array).ndim <= 2:
        array = np.squeeze(array)
    if array.ndim < 2:
        return array.reshape(-1, 1) if length == 1 else array.reshape(1, -1)
    if array.ndim == 2 and array.shape[1] != length and array.shape[0] == length:
        notices.append(
            Note(
                "transposed",
                f"pilots has shape {array.shape}, so it was transposed to (devices, {length})",
            )
        )
        return array.T
    return array


def complex_samples(array: np.ndarray, iq: bool | None) -> np.ndarray:
    """``received``, with a last axis of 2 read as (I, Q) if ``iq``, or by default for integers."""
    if iq and not (array.dtype.kind in "iuf" and array.shape[-1:] == (2,)):
        raise InputError(
            f"received has shape {array.shape} and type {array.dtype}; (I, Q) pairs are real "
            "numbers in a last axis of 2"
        )
    return (
        joined_pairs(array)
        if iq or (iq is None and may_be_pairs(array) and array.dtype.kind != "f")
        else array
    )


def num_rows(array: np.ndarray, lengths: tuple[int, int], rows_first: bool) -> int:
    """Mp, from a ``received`` whose columns have one of two lengths, Bp or B."""
    shape = [size for size in array.shape if size != 1] or [1]
    columns = next((size for size in lengths if size in array.shape), None)
    if columns is None or len(shape) > 3:
        raise InputError(
            f"received has shape {array.shape}, from which num_antennas cannot be told; add it, or "
            "give --num-antennas"
        )
    if columns in shape:
        del shape[len(shape) - 1 - shape[::-1].index(columns)]
    return shape[0 if rows_first else -1] if shape else 1


def received_slots(
    array: np.ndarray, system: System, slots_last: bool, notices: list[str]
) -> np.ndarray:
    """(Mp, Bp), or (slots, Mp, Bp) from a stack, with the axes wherever the shape puts them."""
    shape = system.received_shape
    if array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]:
        return array.reshape(shape)
    if system.symbols.any() and (grid := pilot_columns(system, array)) is not None:
        return grid
    band = (shape[0], system.num_subcarriers)
    candidates = [array] if array.ndim <= 3 else []
    candidates += [np.squeeze(array)] if array.ndim > 2 else []
    for wanted, found in itertools.product(
        [shape] if system.symbols.any() else [shape, band], candidates
    ):
        if found.size == wanted[0] * wanted[1] and found.ndim < 2:
            found = found.reshape(wanted)
        documented: list[tuple[int, ...]] = [(0, 1)]
        if found.ndim == 3:
            documented = [(2, 0, 1), (0, 1, 2)] if slots_last else [(0, 1, 2), (2, 0, 1)]
        orders = (*documented, *itertools.permutations(range(found.ndim)))
        for axes in orders if found.ndim in (2, 3) and found.size else ():
            if (ordered := found.transpose(axes)).shape[-2:] != wanted:
                continue
            if axes not in documented and found.shape[1:2] == (1,) and found.shape[::2] == wanted:
                ordered = found[:, 0]  # a grid of one symbol
            elif axes not in documented:
                notices.append(
                    Note(
                        "transposed",
                        f"received has shape {array.shape}, so it was transposed to "
                        f"{ordered.shape}",
                    )
                )
            return np.ascontiguousarray(
                ordered if wanted is shape else ordered[..., system.subcarriers]
            )
    if (grid := pilot_columns(system, array)) is not None:
        return grid
    if (grids := grid_slots(array, system, slots_last)) is not None:
        return grids[..., system.symbols, system.subcarriers]
    raise InputError(
        f"received has shape {array.shape}; (antennas, subcarriers) = {shape} is wanted, or the "
        f"whole band, {band}, or a stack of those"
    )


def grid_slots(array: np.ndarray, system: System, slots_last: bool) -> np.ndarray | None:
    """(Mp, symbols, B), or (slots, Mp, symbols, B) from a stack; None if it is neither."""
    rows, band = system.received_shape[0], system.num_subcarriers
    if array.ndim == 2 and rows == 1:
        array = array[None]
    while array.ndim > 3 and len(array) == 1 and array.shape[-1] == band:
        array = array[0]
    orders = [array]
    if array.ndim == 4:
        orders.insert(0 if slots_last else 1, array.transpose(3, 0, 1, 2))
    for each in orders if array.ndim in (3, 4) else ():
        if each.shape[-3::2] == (rows, band) and each.shape[-2] > system.symbols.max():
            return each
    return None


def stacked_channels(system: System, owner: Estimate) -> np.ndarray:
    """The active devices' channels as one (len(active), M, B) array."""
    shape = (len(owner.active), system.num_antennas, system.num_subcarriers)
    checks.within_limit("active devices x num_antennas x num_subcarriers", *shape)
    channels = np.empty(shape, dtype=complex)
    for row, device in enumerate(owner.active):
        channels[row] = owner.channel(device)
    return channels
