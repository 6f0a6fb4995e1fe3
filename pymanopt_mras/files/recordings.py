"""Recordings of time samples: SigMF, raw IQ and .npy."""

import json
import os
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..checks import InputError, MrasWarning, Note
from ..samples.recording import Samples, resampled
from .reading import FilePath
from .writing import atomic

# Each name of a sample type, with the type of its I and Q. The first of each is SigMF's name.
SAMPLE_TYPES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "complex64"), "<f4"),
    **dict.fromkeys(("cf64", "fc64", "complex128"), "<f8"),
    **dict.fromkeys(("ci16", "cs16", "sc16"), "<i2"),
    **dict.fromkeys(("ci8", "cs8", "sc8"), "i1"),
    "cu8": "u1",
}
_SIGMF = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.I)
_SIGMF_TYPE = re.compile(r"c(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?")


def load_samples(
    path: FilePath | Sequence[FilePath],
    *,
    sample_type: str | None = None,
    num_antennas: int = 1,
    sample_rate_hz: float | None = None,
    resample_hz: float | None = None,
) -> Samples:
    """Open a recording. Its samples stay in the file until they are needed.

    Args:
        path: A SigMF file, archive or collection; a raw file of I and Q in turn; or a .npy file
            of shape (antennas, time). Several files are taken as further antennas.
        sample_type: Of a raw file, if its extension does not say: ``"cf32"`` (GNU Radio),
            ``"ci16"`` (UHD), ``"ci8"`` (HackRF), ``"cu8"`` (RTL-SDR) or ``"cf64"``.
        num_antennas: Of a raw file in which the antennas' samples take turns.
        sample_rate_hz: The recording's rate, if the file does not state it or states it wrongly.
        resample_hz: The rate that is wanted instead.

    Returns:
        An array-like of shape (antennas, time), with a ``sample_rate_hz``. Integers are scaled to
        lie within 1. Slicing its time axis reads that part, and ``numpy.asarray`` reads all.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not all(isinstance(x, str | os.PathLike) for x in paths):
        raise InputError(f"path is a {type(path).__name__}; a file's name or a list is wanted")
    count = checks.integer("num_antennas", num_antennas, 1)
    samples = _stacked([_opened(Path(each), sample_type, count) for each in paths])
    if sample_rate_hz is not None:
        samples.sample_rate_hz = checks.number("sample_rate_hz", sample_rate_hz, 0, strict=True)
    if resample_hz is None:
        return samples
    return resampled(samples, checks.number("resample_hz", resample_hz, 0, strict=True))


def _opened(path: Path, sample_type: str | None, count: int) -> Samples:
    try:
        if not path.is_file():
            raise InputError("it is a folder" if path.is_dir() else "there is no such file")
        if sample_type is None and _SIGMF.search(path.name):
            return _sigmf(path)
        if path.suffix.lower() == ".npy":
            return _npy(path)
        name = path.suffix[1:] if sample_type is None else str(sample_type)
        if (kind := SAMPLE_TYPES.get(name.lower().removesuffix("_le"))) is None:
            raise InputError(
                f"its sample type {name!r} is not known; give sample_type (--sample-type) as cf32 "
                "for GNU Radio, ci16 for UHD, ci8 for HackRF, cu8 for RTL-SDR, or cf64"
            )
        middle = 127.5 * (kind == "u1")
        return _interleaved(path, np.dtype(kind), count, path.stat().st_size, middle=middle)
    except (InputError, OSError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def _from_pairs(pairs: np.ndarray, middle: float = 0.0) -> np.ndarray:
    """Complex numbers from a last axis of I and Q."""
    values = np.array(pairs, float, order="C")
    if pairs.dtype.kind != "f":
        values = (values - middle) / 2.0 ** (8 * pairs.dtype.itemsize - 1)
    return values.view(complex)[..., 0]


def _interleaved(
    source: Any, kind: np.dtype, count: int, size: int, offset: int = 0, middle: float = 0.0
) -> Samples:
    """From ``size`` bytes of a file or a buffer, in which the antennas take turns."""
    length, rest = divmod(size, frame := 2 * kind.itemsize * count)
    if rest or not length:
        raise InputError(
            f"its {size} bytes are not a whole number of samples of {frame} bytes; it is "
            "truncated or empty, or has another sample type or number of antennas"
        )
    reader: Callable = np.fromfile if isinstance(source, Path) else np.frombuffer

    def read(start: int, stop: int) -> np.ndarray:
        wanted = 2 * count * (stop - start)
        values = reader(source, dtype=kind, count=wanted, offset=offset + start * frame)
        if len(values) < wanted:
            raise InputError(f"{source} was truncated after it was opened")
        return _from_pairs(values.reshape(-1, count, 2), middle).T

    return Samples(read, (count, length))


def _npy(path: Path) -> Samples:
    def mapped() -> np.ndarray:  # mapped anew for each block, so that old pages are released
        array = np.lib.format.open_memmap(path, mode="r")
        return array[None] if array.ndim == 1 + (array.dtype.kind != "c") else array

    try:
        array = mapped()
    except (ValueError, EOFError) as error:
        raise InputError(f"it is truncated, or is not a .npy file of numbers ({error})") from None
    is_paired = array.dtype.kind in "if" and array.shape[2:] == (2,)
    if not (is_paired or (array.dtype.kind == "c" and array.ndim == 2)) or not array.size:
        raise InputError(
            f"it holds {array.dtype} in the shape {array.shape}; complex (antennas, time) is "
            "wanted, or real numbers with a last axis of I and Q"
        )
    if is_turned := array.shape[0] > array.shape[1]:
        text = f"{path} has shape {array.shape}, so it was read as (time, antennas)"
        warnings.warn(Note("transposed", text), MrasWarning, stacklevel=5)

    def read(start: int, stop: int) -> np.ndarray:
        block = mapped().swapaxes(0, int(is_turned))[:, start:stop]
        return _from_pairs(block) if is_paired else np.array(block)

    return Samples(read, (min(array.shape[:2]), max(array.shape[:2])))


def _sigmf(path: Path) -> Samples:
    try:
        import sigmf
    except ImportError:
        raise InputError(
            'SigMF needs an extra package: pip install "pymanopt-mras[sigmf]"'
        ) from None
    try:
        if len(names := _recordings_in(path)) > 1:  # the package would silently take the last
            raise InputError(
                f"it is an archive of {len(names)} recordings, {', '.join(names[:4])}; unpack it, "
                "and give one recording, or a collection or a list of them for several antennas"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Data source")
            opened = sigmf.fromfile(path, skip_checksum=True)
            if not isinstance(opened, sigmf.SigMFCollection):
                return _stream(opened)
            names = opened.get_stream_names()
            return _stacked([_stream(opened.get_SigMFFile(stream_name=name)) for name in names])
    except InputError:
        raise
    except UserWarning as error:
        raise InputError(f"it is truncated: {error}") from None
    except Exception as error:  # the package and its JSON schema raise errors of many kinds
        why = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"it is truncated or is not valid SigMF: {why}") from None


def _recordings_in(path: Path) -> list[str]:
    """The names of the metadata files in an archive; none for any other file."""
    if "-" in path.suffix:
        return []
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            names = zipped.namelist()
    else:
        with tarfile.open(path) as archive:
            names = archive.getnames()
    return [name for name in names if name.endswith(".sigmf-meta")]


def _stream(file: Any) -> Samples:
    """The package's own reader keeps every page that it has read, so we read the bytes here."""
    name = file.get_global_field("core:datatype")
    if not (parts := _SIGMF_TYPE.fullmatch(str(name))):
        raise InputError(f"its sample type {name!r} is not one of SigMF's complex types")
    if file.data_file is None and file.data_buffer is None:
        raise InputError("its .sigmf-data file is missing")
    if any(capture.get("core:header_bytes") for capture in file.get_captures()[1:]):
        raise InputError("it has headers between its captures; save the samples without them")
    bits = int(parts[1][1:])
    kind = np.dtype(f"{'>' if parts[2] == '_be' else '<'}{parts[1][0]}{bits // 8}")
    source = file.data_buffer.getbuffer() if file.data_file is None else Path(file.data_file)
    count, middle = file.num_channels, 2.0 ** (bits - 1) * (kind.kind == "u")
    size = file.sample_count * count * bits // 4
    samples = _interleaved(source, kind, count, size, file.data_offset, middle)
    samples.sample_rate_hz = file.get_global_field("core:sample_rate")
    return samples


def _stacked(parts: list[Samples]) -> Samples:
    """Several recordings as the antennas of one."""
    if len(parts) == 1:
        return parts[0]
    if len(kinds := {(part.shape[1], part.sample_rate_hz) for part in parts}) != 1:
        raise InputError(
            "the antennas' recordings must have one length and one sample rate; they have "
            f"{', '.join(map(repr, parts[:8])) or 'no files'}"
        )
    length, rate = kinds.pop()
    shape = sum(map(len, parts)), length
    return Samples(lambda *ends: np.vstack([part._read(*ends) for part in parts]), shape, rate)


def check_recording_name(path: FilePath) -> None:
    """Refuse a name that :func:`save_samples` has no format for."""
    if Path(path).suffix not in (".npy", ".cf32", ".sigmf-meta"):
        raise InputError(f"cannot write {path}: its name must end in .npy, .cf32 or .sigmf-meta")


def save_samples(path: FilePath, samples: np.ndarray, sample_rate_hz: float | None) -> None:
    """Write (antennas, time) samples in single precision, in the format that the name says."""
    check_recording_name(path)
    path, values = Path(path), samples.astype("<c8")
    data = path.with_suffix(".sigmf-data") if path.suffix == ".sigmf-meta" else path
    with atomic(data) as temporary, open(temporary, "wb") as stream:
        if path.suffix == ".npy":
            np.save(stream, values)
        else:
            values.T.tofile(stream)
    if data != path:
        fields = {"core:datatype": "cf32_le", "core:version": "1.2.0"}
        more = {"core:num_channels": len(values), "core:sample_rate": sample_rate_hz}
        header = fields | {name: value for name, value in more.items() if value}
        content = {"global": header, "captures": [{"core:sample_start": 0}], "annotations": []}
        with atomic(path) as temporary:
            temporary.write_text(json.dumps(content, indent=2), "utf-8")
