"""Arrays as people save them, put into the shapes that the package uses."""

import itertools

import numpy as np

from .. import checks
from ..checks import InputError
from ..metrics import Estimate
from ..signal_model.system import System


def index_vector(name: str, array: np.ndarray, size: int, base: int) -> np.ndarray:
    """Indices from 0, from a row or column of indices or a mask."""
    if sum(length != 1 for length in array.shape) > 1:
        raise InputError(f"{name} has shape {array.shape}; a vector of indices or a mask is wanted")
    vector = array.ravel()
    # Some readers lose the logical type, but zeros and ones that cannot be indices are a mask.
    binary = vector.dtype.kind in "iuf" and len(vector) == size and np.isin(vector, (0, 1)).all()
    if binary and (
        len(np.unique(vector)) < size or vector.min() < base or vector.max() >= size + base
    ):
        vector = vector.astype(bool)
    advice = f" when they count from {base}; --index-base (index_base) sets where they count from"
    return checks.indices(name, vector, size, base, advice)


def pilot_matrix(array: np.ndarray, length: int, notices: list[str]) -> np.ndarray:
    """(N, Bp), transposed if only that fits."""
    if array.ndim < 2:
        return array.reshape(-1, 1) if length == 1 else array.reshape(1, -1)
    if array.ndim == 2 and array.shape[1] != length and array.shape[0] == length:
        notices.append(
            f"pilots has shape {array.shape}, so it was transposed to (devices, {length})"
        )
        return array.T
    return array


def received_slots(
    array: np.ndarray, shape: tuple[int, int], slots_last: bool, notices: list[str]
) -> np.ndarray:
    """(Mp, Bp), or (slots, Mp, Bp) from a stack, with the axes wherever the shape puts them."""
    array = checks.numeric_array("received", array)
    if array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]:
        return array.reshape(shape)
    documented: list[tuple[int, ...]] = [(0, 1)]
    if array.ndim == 3:
        documented = [(2, 0, 1), (0, 1, 2)] if slots_last else [(0, 1, 2), (2, 0, 1)]
    if array.ndim in (2, 3) and array.size:
        for axes in (*documented, *itertools.permutations(range(array.ndim))):
            if (ordered := array.transpose(axes)).shape[-2:] == shape:
                if axes not in documented:
                    notices.append(
                        f"received has shape {array.shape}, so it was transposed to {ordered.shape}"
                    )
                return np.ascontiguousarray(ordered)
    raise InputError(
        f"received has shape {array.shape}; (antennas, subcarriers) = {shape} is wanted, or a "
        "stack of those"
    )


def stacked_channels(system: System, owner: Estimate) -> np.ndarray:
    """(len(active), M, B)."""
    shape = (len(owner.active), system.num_antennas, system.num_subcarriers)
    checks.within_limit("active devices x num_antennas x num_subcarriers", *shape)
    channels = np.empty(shape, dtype=complex)
    for row, device in enumerate(owner.active):
        channels[row] = owner.channel(device)
    return channels
