"""WAV files as recorders leave them, in which each pair of channels is one antenna's I and Q.

The header is read here, since the libraries trust its sizes. Those wrap at 4 GiB, and a recorder
that is stopped never writes them.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pymanopt_mras.errors import InputError
from pymanopt_mras.samples.recording import Samples
from .raw import checked_rate, interleaved

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
# The type that holds a sample of each format and number of bytes.
_TYPES = {(_PCM, 1): "u1", (_PCM, 2): "i2", (_PCM, 3): "i4", (_PCM, 4): "i4", (_PCM, 8): "i8"}
_TYPES |= {(_FLOAT, 4): "f4", (_FLOAT, 8): "f8"}
_UNKNOWN = 0x7FFF0000  # sizes from here on are what recorders write until they know


def load_wav(path: Path, *, needs_rate: bool) -> Samples:
    """Unless it ``needs_rate``, the file's is not checked."""
    with open(path, "rb") as stream:
        head = stream.read(12)
        order = ">" if head.startswith(b"RIFX") else "<"
        try:
            layout, stated = _header(stream, order)
            code, channels, rate, _, frame = struct.unpack_from(f"{order}HHIIH", layout)
            code = struct.unpack_from(f"{order}I", layout, 24)[0] if code == _EXTENSIBLE else code
        except struct.error:
            raise InputError("it is truncated or is not a valid WAV file") from None
        offset = stream.tell()
        size = _size_of_the_data(stream, order, stated, path.stat().st_size - offset)
    if not channels or channels % 2:
        raise InputError(
            f"it has {channels} channel(s); two channels, I and Q, are wanted for each antenna"
        )
    if (name := _TYPES.get((code, width := frame // channels))) is None:
        raise InputError(
            f"its samples have format {code} and {width} bytes; PCM or floats are wanted"
        )
    kind, whole = np.dtype(order + name), size - size % frame
    samples = interleaved(path, kind, channels // 2, whole, offset, 128.0 * (width == 1), width)
    samples.sample_rate_hz = checked_rate("sample rate", rate) if needs_rate else None
    return samples


def _header(stream: BinaryIO, order: str) -> tuple[bytes, int]:
    """The format chunk, and the data's stated size. The stream is left at the first sample."""
    chunks: dict[bytes, bytes] = {}
    while True:
        name, size = struct.unpack(f"{order}4sI", stream.read(8))
        if name == b"data":
            long = chunks.get(b"ds64")  # of RF64
            return chunks.get(b"fmt ", b""), struct.unpack_from("<Q", long, 8)[0] if long else size
        if not name.strip(b"\0"):
            raise struct.error
        end = stream.tell() + size + size % 2
        chunks[name] = stream.read(min(size, 40))
        stream.seek(end)


def _size_of_the_data(stream: BinaryIO, order: str, stated: int, left: int) -> int:
    """The samples run to the file's end, unless the stated size leads to another chunk or a tag."""
    if stated > left:
        if stated < _UNKNOWN:
            raise InputError(f"it is truncated: {left} of its {stated} bytes of samples are there")
        return left
    size = left - (left - stated) % 2**32
    stream.seek(size + size % 2, 1)
    name, length = struct.unpack(f"{order}4sI", stream.read(8).ljust(8, b"\0"))
    is_chunk = re.fullmatch(rb"[ -~]{4}", name) and length <= left - size
    return size if size and (is_chunk or name.startswith((b"TAG", b"ID3"))) else left
