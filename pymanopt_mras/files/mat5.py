"""MATLAB files of versions 5 to 7, through scipy.io."""

import io
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ..checks import InputError
from .mat5_elements import Element, elements
from .variable import Variable, slots_in_cells

LARGEST_VARIABLE = 2**31 - 2**16  # bytes


def list_variables(stream: BinaryIO) -> list[Variable]:
    """The file's arrays, and those inside its structs.

    Each is handed to SciPy as a file of its own, so one that it cannot read harms no other.
    """
    variables: list[Variable] = []
    for element in elements(stream):
        name, shape, kind = element.describe()
        if kind == "struct" and math.prod(shape) == 1:
            try:
                variables += _fields(name, _read(element))
            except (TypeError, NotImplementedError):
                variables.append(Variable.refused(name, "a struct with objects in it"))
        elif kind == "cell":
            variables.append(slots_in_cells(name, partial(_read_cells, name, element)))
        elif kind in ("struct", "object"):
            variables.append(Variable.refused(name, f"a MATLAB {kind} array; numbers are wanted"))
        elif name:  # the nameless one is MATLAB's own store for objects
            variables.append(Variable(name, shape, partial(_array, element, kind)))
    return variables


def write(stream: BinaryIO, variables: dict, prefix: str) -> None:
    """Append variables, as the fields of a struct if there is a prefix."""
    if size(variables) > LARGEST_VARIABLE:
        raise InputError("a version 7 .mat file holds 2 GB a variable; pass --mat-version 7.3")
    scipy.io.savemat(stream, {prefix: variables} if prefix else variables, long_field_names=True)


def size(variables: dict) -> int:
    """In bytes."""
    return sum(np.asarray(value).nbytes for value in variables.values())


def _read(element: Element) -> Any:
    # With mat_dtype=True scipy would drop imaginary parts.
    loaded = scipy.io.loadmat(io.BytesIO(element.as_file()))
    return next(value for name, value in loaded.items() if not name.startswith("__"))


def _array(element: Element, kind: str) -> np.ndarray:
    array = _dense(_read(element))
    return array.astype(bool) if kind == "logical" else array


def _dense(value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value):
        value = value.tocsc()
        value.check_format()
        return value.toarray()
    return np.asarray(value)


def _read_cells(name: str, element: Element) -> list[Variable]:
    return _cells(name, _read(element))


def _cells(name: str, value: np.ndarray) -> list[Variable]:
    return [Variable(name, cell.shape, partial(_dense, cell)) for cell in value.ravel()]


def _fields(name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, MatlabOpaque | MatlabFunction) or not hasattr(value, "dtype"):
        yield Variable.refused(name, "a MATLAB object array; numbers are wanted")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.names:
        yield Variable.refused(name, "a MATLAB struct array; numbers are wanted")
    elif value.dtype.hasobject:
        yield slots_in_cells(name, partial(_cells, name, value))
    else:
        yield Variable(name, value.shape, partial(_dense, value))
