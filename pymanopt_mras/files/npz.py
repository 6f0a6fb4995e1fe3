"""NumPy's .npz archives. Headers are read first, and pickles never."""

import math
import zipfile
from functools import partial

import numpy as np
from numpy.lib import format as npy

from pymanopt_mras.errors import InputError
from .variable import Variable


def list_variables(archive: zipfile.ZipFile) -> list[Variable]:
    """The archive's arrays."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if archive.infolist() and not members:
        raise InputError("it is a zip archive, but not NumPy's: it holds no .npy array")
    return [_describe(archive, member) for member in members]


def write(archive: zipfile.ZipFile, variables: dict, prefix: str) -> None:
    """Append arrays, as ``prefix.name`` if there is a prefix."""
    for name, value in variables.items():
        full_name = f"{prefix}.{name}" if prefix else name
        with archive.open(f"{full_name}.npy", "w", force_zip64=True) as stream:
            npy.write_array(stream, np.asarray(value), allow_pickle=False)


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return Variable.refused(name, "a pickled object, which is never loaded; save plain arrays")
    if dtype.itemsize > 2**20 or (dtype.itemsize > 32 and math.prod(shape) > 2**10):
        return Variable.refused(name, f"of type {dtype.str}, beyond the size limit for text")
    size = math.prod(shape) * dtype.itemsize
    return Variable(name, shape, partial(_read, archive, member, size))


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo, size: int) -> np.ndarray:
    if size > member.file_size:
        raise InputError(
            f"it is cut off or damaged: {member.filename} claims {size} bytes, "
            f"and holds {member.file_size}"
        )
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
