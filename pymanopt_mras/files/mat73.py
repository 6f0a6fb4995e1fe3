"""HDF5 files, plain or as MATLAB writes them from version 7.3.

They are read with h5py, which shows an array's size before loading it and never unpickles, and
written with hdf5storage.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from .variable import MOST_CELLS, Variable, slots_in_cells

_DEEPEST = 8
_OVERHEAD = 2**14  # bytes that HDF5 may need for one variable beside its values


def list_variables(group: h5py.Group, matlab: bool, prefix: str = "") -> Iterator[Variable]:
    """The group's arrays, and those inside its structs; ``matlab`` has the axes in reverse."""
    for key in group:
        if key.startswith("#"):  # MATLAB's own bookkeeping
            continue
        name = prefix + key
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            yield Variable.refused(name, "a link, which is never followed")
        elif isinstance(item := group[key], h5py.Dataset):
            yield _describe(name, item, matlab)
        elif _kind(item) in ("struct", "") and prefix.count(".") < _DEEPEST:
            yield from list_variables(item, matlab, f"{name}.")
        else:
            yield Variable.refused(name, "sparse or an object; save it as a full array")


def write(path: Path, variables: dict, prefix: str) -> None:
    """Append variables, as the fields of a struct if there is a prefix."""
    import hdf5storage  # slow to import, and rarely needed

    _try_room(path, sum(np.asarray(value).nbytes + _OVERHEAD for value in variables.values()))
    hdf5storage.savemat(
        str(path),
        {prefix: variables} if prefix else variables,
        appendmat=False,
        format="7.3",
        store_python_metadata=False,
        truncate_invalid_matlab=True,
    )


def _try_room(path: Path, size: int) -> None:
    """Raise OSError unless a file can grow by this much: HDF5 crashes on a full disk."""
    with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
        probe.seek(path.stat().st_size if path.exists() else 0)
        size, zeros = size + size // 100, bytes(2**20)
        while size > 0:
            size -= probe.write(zeros[:size])


def _kind(item: h5py.HLObject) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _describe(name: str, dataset: h5py.Dataset, matlab: bool) -> Variable:
    if dataset.external or dataset.is_virtual:
        return Variable.refused(name, "stored in another file, which is never opened")
    if (
        matlab
        and _kind(dataset) == "cell"
        and h5py.check_ref_dtype(dataset.dtype)
        and dataset.size <= MOST_CELLS
    ):
        return slots_in_cells(
            name, lambda: [_cell(name, dataset.file[x]) for x in dataset[()].ravel()]
        )
    if (
        dataset.shape is None
        or dataset.dtype.hasobject
        or dataset.dtype.itemsize > 32
        or "MATLAB_object_decode" in dataset.attrs
    ):
        return Variable.refused(name, "a MATLAB cell or object; numbers are wanted")
    if dataset.attrs.get("MATLAB_empty"):  # its values are its shape
        return Variable(
            name, (0, 0), lambda: np.zeros((0, 0), str if _kind(dataset) == "char" else float)
        )
    part = dataset.dtype[0] if dataset.dtype.names else dataset.dtype
    shape, bits = dataset.shape[:: -1 if matlab else 1], 8 * part.itemsize * (part.kind == "i")
    return Variable(name, shape, partial(_read, dataset, matlab), integer_bits=bits)


def _cell(name: str, item: h5py.HLObject) -> Variable:
    if isinstance(item, h5py.Dataset) and _kind(item) != "cell":
        return _describe(name, item, True)
    return Variable.refused(name, "a nested cell array; numbers are wanted")


def _read(dataset: h5py.Dataset, matlab: bool) -> np.ndarray:
    array = np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()])
    if (parts := array.dtype.names) in (("real", "imag"), ("r", "i"), ("re", "im")):
        return array[parts[0]] + 1j * array[parts[1]]
    if _kind(dataset) == "char":
        return np.array(["".join(map(chr, array.ravel()))])
    return array.astype(bool) if _kind(dataset) == "logical" else array
