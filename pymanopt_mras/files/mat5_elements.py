"""The skeleton of a version 5 to 7 .mat file, checked before SciPy sees any of it.

SciPy's reader trusts type codes and sizes: on a damaged file it can crash, or allocate without
bound. A file is a header and then *elements*, each a type, a length and a body, as MathWorks'
"MAT-File Format" sets out. The body of a matrix is elements again: flags, sizes, name, values.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from pymanopt_mras._helpers.checks import MAX_ENTRIES
from pymanopt_mras.errors import InputError

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # of numbers and text
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_KINDS = {_CELL: "cell", _STRUCT: "struct"} | dict.fromkeys((_OBJECT, _FUNCTION, _OPAQUE), "object")
_LOGICAL, _COMPLEX = 0x200, 0x800
_DEEPEST = 50


def elements(stream: BinaryIO) -> list["Element"]:
    """The file's variables, once none is known to be cut off."""
    end, position, found = stream.seek(0, io.SEEK_END), _HEADER, []
    stream.seek(0)
    header = stream.read(_HEADER)
    order = "<" if header[-2:] == b"IM" else ">"
    while position + 8 <= end:
        stream.seek(position)
        kind, size = struct.unpack(f"{order}II", stream.read(8))
        found.append(Element(stream, header, order, position, size, kind == _COMPRESSED))
        position += 8 + size
    if position != end:
        raise InputError(f"it is cut off or damaged: it ends at byte {end}, within a variable")
    return found


@dataclass(frozen=True)
class Element:
    """One variable's place in the file."""

    stream: BinaryIO
    header: bytes
    order: str
    start: int
    size: int
    is_compressed: bool

    def _bytes(self, most: int) -> bytes:
        self.stream.seek(self.start + 8 * self.is_compressed)
        if not self.is_compressed:
            return self.stream.read(min(self.size + 8, most))
        return zlib.decompressobj().decompress(self.stream.read(min(self.size, 2 * most)), most)

    def describe(self) -> tuple[str, tuple[int, ...], str]:
        """Its name, its shape, and its kind: cell, struct, object, logical, or empty."""
        parts = self._parts(memoryview(self._bytes(4096))[8:])
        flags = self._numbers(next(parts)[1])[0]
        shape = () if flags & 0xFF == _OPAQUE else self._numbers(next(parts)[1])
        kind = _KINDS.get(flags & 0xFF, "logical" if flags & _LOGICAL else "")
        return bytes(next(parts)[1]).decode("latin1"), shape, kind

    def as_file(self) -> bytes:
        """A whole, sound and uncompressed file that holds this variable alone."""
        content = self._bytes(16 * MAX_ENTRIES + 4096)
        ((kind, body),) = self._parts(memoryview(content))
        _require(kind == _MATRIX)
        self._check(body, 0)
        return self.header + content

    def _numbers(self, body: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(body) // 4}i", body)

    def _parts(self, body: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(body):
            kind, size = struct.unpack(f"{self.order}II", body[:8])
            start, end = 8, 8 + size + -size % 8
            if kind >> 16:  # four bytes or fewer sit inside their tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            _require(start + size <= min(len(body), end))
            yield kind, body[start : start + size]
            body = body[end:]

    def _check(self, body: memoryview, depth: int) -> None:
        if not (parts := list(self._parts(body))):
            return
        _require(depth < _DEEPEST and len(parts) >= 3 and len(parts[0][1]) == 8)
        _require(all(kind == _MATRIX or kind in _TYPES for kind, _ in parts))
        inner = [part for kind, part in parts if kind == _MATRIX]
        flags = self._numbers(parts[0][1])[0]
        if (kind := flags & 0xFF) != _OPAQUE:
            shape = self._numbers(parts[1][1])
            count = math.prod(shape)
            _require(min(shape, default=-1) >= 0 and (count <= MAX_ENTRIES or kind == _SPARSE))
            if kind in (_STRUCT, _OBJECT):
                width, names = (part for _, part in parts[3 + (kind == _OBJECT) :][:2])
                fields = len(names) // max(self._numbers(width)[0], 1)
                _require(len(inner) == count * fields and (fields > 0 or count <= len(body)))
            elif kind in (_CELL, _FUNCTION):
                _require(len(inner) == count)
            else:
                values = 1 + bool(flags & _COMPLEX) + 2 * (kind == _SPARSE)
                _require(
                    not inner
                    and len(parts) == 3 + values
                    and (kind == _SPARSE or count <= len(body))
                )
        for part in inner:
            self._check(part, depth + 1)


def _require(sound: bool) -> None:
    if not sound:
        raise InputError("it is cut off or damaged: a variable's parts do not fit its sizes")
