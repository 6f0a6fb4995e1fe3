"""MATLAB files of versions 5 to 7, through scipy.io."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from pymanopt_mras.errors import InputError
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
            bits = int(kind[3:]) if kind.startswith("int") else 0
            variables.append(
                Variable(name, shape, partial(_array, element, kind), integer_bits=bits)
            )
    return variables


def write(stream: BinaryIO, variables: dict, prefix: str) -> None:
    """Append variables, as the fields of a struct if there is a prefix."""
    if size(variables) > LARGEST_VARIABLE:
        raise InputError("a version 7 .mat file holds 2 GB a variable; pass --mat-version 7.3")
    scipy.io.savemat(stream, {prefix: variables} if prefix else variables, long_field_names=True)


def size(variables: dict) -> int:
    """Its size in bytes."""
    return sum(np.asarray(value).nbytes for value in variables.values())


def _read(element: Element) -> Any:
    """A variable, with each array in its MATLAB class, and not the type that it was stored in."""
    content = element.as_file()

    @cache
    def load(*, classed: bool) -> Any:
        # With mat_dtype SciPy drops imaginary parts, so only real integers are taken from there.
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            loaded = scipy.io.loadmat(io.BytesIO(content), mat_dtype=classed)
        return next(value for name, value in loaded.items() if not name.startswith("__"))

    return _in_class(load(classed=False), partial(load, classed=True))


def _in_class(value: Any, classed: Callable[[], Any]) -> Any:
    if type(value) is not np.ndarray:
        return value
    if value.dtype.kind in "iu":
        return classed()
    for field in value.dtype.names or ([...] if value.dtype.hasobject else []):
        for index in np.ndindex(value.shape):
            inner = partial(lambda field, index: classed()[field][index], field, index)
            value[field][index] = _in_class(value[field][index], inner)
    return value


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
    return [Variable(name, cell.shape, partial(_dense, cell)) for cell in value.ravel(order="F")]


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
