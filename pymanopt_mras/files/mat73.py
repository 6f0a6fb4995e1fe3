"""MATLAB files of version 7.3, which are HDF5.

They are read with h5py, which shows an array's size before loading it and never unpickles, and
written with hdf5storage.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from .variable import Variable

_DEEPEST = 8


def list_variables(group: h5py.Group, prefix: str = "") -> Iterator[Variable]:
    """The group's arrays, and those inside its structs."""
    for key in group:
        if key.startswith("#"):  # MATLAB's own bookkeeping
            continue
        name = prefix + key
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            yield Variable.refused(name, "a link, which is never followed")
        elif isinstance(item := group[key], h5py.Dataset):
            yield _describe(name, item)
        elif _kind(item) in ("struct", "") and prefix.count(".") < _DEEPEST:
            yield from list_variables(item, f"{name}.")
        else:
            yield Variable.refused(name, "sparse or an object; save it as a full array")


def write(path: Path, variables: dict, prefix: str) -> None:
    """Append variables, as the fields of a struct if there is a prefix."""
    import hdf5storage  # slow to import, and rarely needed

    hdf5storage.savemat(
        str(path),
        {prefix: variables} if prefix else variables,
        appendmat=False,
        format="7.3",
        store_python_metadata=False,
        truncate_invalid_matlab=True,
    )


def _kind(item: h5py.HLObject) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _describe(name: str, dataset: h5py.Dataset) -> Variable:
    if dataset.external or dataset.is_virtual:
        return Variable.refused(name, "stored in another file, which is never opened")
    if (
        dataset.dtype.hasobject
        or dataset.dtype.itemsize > 32
        or "MATLAB_object_decode" in dataset.attrs
    ):
        return Variable.refused(name, "a MATLAB cell or object; numbers are wanted")
    if dataset.attrs.get("MATLAB_empty"):  # its values are its shape
        return Variable(
            name, (0, 0), lambda: np.zeros((0, 0), str if _kind(dataset) == "char" else float)
        )
    return Variable(name, dataset.shape[::-1], partial(_read, dataset))


def _read(dataset: h5py.Dataset) -> np.ndarray:
    array = np.asarray(dataset[()]).T  # HDF5 has MATLAB's axes in reverse
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    if _kind(dataset) == "char":
        return np.array(["".join(map(chr, array.ravel()))])
    return array.astype(bool) if _kind(dataset) == "logical" else array
