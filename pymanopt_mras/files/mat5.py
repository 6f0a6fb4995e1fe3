"""MATLAB files of versions 5 to 7, through scipy.io."""

import io
import math
import struct
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from ..checks import InputError
from .variable import Variable

LARGEST_VARIABLE = 2**31 - 2**16  # bytes
_HEADER = 128


def list_variables(stream: BinaryIO) -> list[Variable]:
    """The file's arrays, and those inside its structs."""
    _check_complete(stream)
    variables: list[Variable] = []
    for name, shape, kind in scipy.io.whosmat(stream):
        if kind == "struct" and math.prod(shape) == 1:
            variables += _fields(name, _read(stream, name))
        elif kind in ("struct", "cell", "object", "function", "opaque"):
            variables.append(Variable.refused(name, f"a MATLAB {kind} array; numbers are wanted"))
        else:
            variables.append(Variable(name, shape, partial(_array, stream, name, kind)))
    return variables


def write(stream: BinaryIO, variables: dict, prefix: str) -> None:
    """Append variables, as the fields of a struct if there is a prefix."""
    if size(variables) > LARGEST_VARIABLE:
        raise InputError("a version 7 .mat file holds 2 GB a variable; pass --mat-version 7.3")
    scipy.io.savemat(stream, {prefix: variables} if prefix else variables, long_field_names=True)


def size(variables: dict) -> int:
    """In bytes."""
    return sum(np.asarray(value).nbytes for value in variables.values())


def _check_complete(stream: BinaryIO) -> None:
    """Listing a cut-off file succeeds, and would report its lost variables as missing."""
    end, position = stream.seek(0, io.SEEK_END), _HEADER
    stream.seek(_HEADER - 2)
    order = "<" if stream.read(2) == b"IM" else ">"
    while position + 8 <= end:
        stream.seek(position + 4)
        position += 8 + struct.unpack(f"{order}I", stream.read(4))[0]
    if position != end:
        raise InputError(f"it is cut off or damaged: it ends at byte {end}, within a variable")


def _read(stream: BinaryIO, name: str) -> Any:
    # With mat_dtype=True scipy would drop imaginary parts.
    return scipy.io.loadmat(stream, variable_names=[name])[name]


def _array(stream: BinaryIO, name: str, kind: str) -> np.ndarray:
    array = _dense(_read(stream, name))
    return array.astype(bool) if kind == "logical" else array


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _fields(name: str, value: Any) -> Iterator[Variable]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.hasobject:
        yield Variable.refused(name, "a MATLAB cell, struct or object array; numbers are wanted")
    else:
        yield Variable(name, value.shape, partial(_dense, value))
