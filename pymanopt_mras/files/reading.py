"""Open a file of any supported kind, and find variables in it by name."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import Any, BinaryIO

from pymanopt_mras.errors import InputError
from . import npz
from .variable import Variable

FilePath = str | PathLike[str]
_FOREIGN = {
    b"\x93NUMPY": "a single .npy array; save named arrays with numpy.savez",
    b"\x80": "a pickle, which is never loaded; save plain arrays with numpy.savez",
    b"# Created by Octave": "in Octave's text format; write it with save('-v7', 'capture.mat')",
}


class Source:
    """The variables of an open file.

    Attributes:
        is_matlab: Whether it is a .mat file, by its content.
    """

    def __init__(self, variables: list[Variable], is_matlab: bool) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.is_matlab = is_matlab

    def find(
        self, name: str, aliases: Sequence[str] = (), *, scalar: bool = False
    ) -> Variable | None:
        """The variable that answers to a name, or failing that to an alias.

        The exact spelling beats another letter case, and the top level beats a struct's field.
        If ``scalar``, an alias must hold one number: the paper's B is also a matrix.
        """
        for wanted in (name, *aliases):
            for spell in (str, str.lower):
                matches = [
                    variable
                    for full, variable in self.variables.items()
                    if f".{spell(full)}".endswith(f".{spell(wanted)}")
                    and (wanted == name or not scalar or math.prod(variable.shape) == 1)
                ]
                matches = [match for match in matches if "." not in match.name] or matches
                if len(matches) > 1:
                    names = " and ".join(match.name for match in matches)
                    raise InputError(f"{names} could each be {name}; choose with --var {name}=NAME")
                if matches:
                    return matches[0]
        return None

    def values(self, wanted: Sequence[str], names: Mapping[str, str]) -> dict[str, Any]:
        """Those of some optional variables that it has. ``names`` are its own for any of them."""
        found = {}
        for name in wanted:
            variable = self.find(names.get(name, name))
            if variable is None and name in names:
                raise self.missing(names[name])
            if variable is not None and 0 not in variable.shape and not variable.refusal:
                found[name] = variable.load()
        return found

    def missing(self, name: str, advice: str = "") -> InputError:
        """The error for a variable that is not there."""
        found = [
            f"{variable.name} ({variable.refusal})" if variable.refusal else variable.name
            for variable in self.variables.values()
        ]
        listed = ", ".join(found[:40]) + (", ..." if len(found) > 40 else "")
        return InputError(f"no variable {name}; found: {listed or 'nothing'}{advice}")

    def require(self, name: str) -> Variable:
        """The variable of exactly this name."""
        if name not in self.variables:
            raise self.missing(name)
        return self.variables[name]


@contextmanager
def open_source(path: FilePath) -> Iterator[Source]:
    """Open a file by its content. Whatever goes wrong while it is open names the file."""
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        try:
            yield _identify(stream, stack)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except MemoryError:
            raise MemoryError(f"{path}: there is not enough memory to read it") from None
        except Exception as error:  # the libraries raise all kinds on a damaged file
            raise InputError(f"{path}: it is cut off or damaged ({error})") from error


def is_hdf5(stream: BinaryIO) -> bool:
    """Whether HDF5's signature comes first, or after a user block of 512, 1024, ... bytes."""
    size = stream.seek(0, 2)
    for place in (0, *(2**n for n in range(9, size.bit_length()))):
        stream.seek(place)
        if stream.read(8) == b"\x89HDF\r\n\x1a\n":
            return True
    return False


def _identify(stream: BinaryIO, stack: ExitStack) -> Source:
    head = stream.read(128)
    if not head:
        raise InputError("the file is empty")
    if head.startswith(b"PK"):
        return Source(npz.list_variables(stack.enter_context(zipfile.ZipFile(stream))), False)
    # The MATLAB readers are imported on use, since they are slow to load.
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        from . import mat5

        return Source(mat5.list_variables(stream), True)
    if (matlab := head[124:] in (b"\x00\x02IM", b"\x02\x00MI")) or is_hdf5(stream):
        import h5py

        from . import mat73

        file = stack.enter_context(h5py.File(stream, "r"))
        return Source(list(mat73.list_variables(file, matlab)), matlab)
    if head.startswith(b"MATLAB"):
        raise InputError("it is cut off or damaged: its MATLAB header is incomplete")
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"it is {what}")
    raise InputError("it is not a .npz file or a .mat file of version 5 to 7.3, nor HDF5")
