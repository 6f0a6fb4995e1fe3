"""Recordings of time samples: SigMF, WAV, raw IQ, and arrays from NumPy or MATLAB."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.samples.recording import Samples, resampled
from . import sigmf
from .raw import checked_rate, from_array, gathered, interleaved
from .reading import FilePath, Source, is_hdf5, open_source
from .variable import Variable
from .wav import load_wav
from .writing import atomic

# Each name of a sample type, with the type of its I and Q. The first of each is SigMF's name.
SAMPLE_TYPES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "complex64"), "<f4"),
    **dict.fromkeys(("cf64", "fc64", "complex128"), "<f8"),
    **dict.fromkeys(("ci16", "cs16", "sc16"), "<i2"),
    **dict.fromkeys(("ci8", "cs8", "sc8"), "i1"),
    "cu8": "u1",
}
# How the files begin that are no raw samples, and their usual extensions.
_KINDS = {
    "wav": (rb"(RIF[FX]|RF64)....WAVE", (".wav",)),
    "npy": (rb"\x93NUMPY", (".npy",)),
    "variables": (
        rb"MATLAB \d|PK\x03\x04|# Created by Octave",
        (".mat", ".npz", ".h5", ".hdf5"),
    ),
    "other": (
        rb"BLUE|TDSm|fLaC|OggS|\x1f\x8b\x08|\xfd7zXZ|.{257}ustar|[\t\n\r -~]{200}",
        (".csv", ".txt", ".json", ".tdms"),
    ),
}


def load_samples(
    path: FilePath | Sequence[FilePath],
    *,
    sample_type: str | None = None,
    num_antennas: int = 1,
    sample_rate_hz: float | None = None,
    resample_hz: float | None = None,
    variable: str | None = None,
) -> Samples:
    """Open a recording. Its samples stay in the file until they are needed.

    Args:
        path: A SigMF file, archive or collection; a WAV file whose channels are I and Q; a raw file
            of I and Q in turn; or a .npy, .npz or .mat file with an (antennas, time) array. Several
            files are taken as further antennas, unless their ``core:offset`` says that they follow
            each other.
        sample_type: Of a raw file, if its extension does not say: ``"cf32"`` (GNU Radio),
            ``"ci16"`` (UHD), ``"ci8"`` (HackRF), ``"cu8"`` (RTL-SDR) or ``"cf64"``.
        num_antennas: Of a raw file in which the antennas' samples take turns.
        sample_rate_hz: The recording's rate, if the file does not state it or states it wrongly.
        resample_hz: The rate that is wanted instead.
        variable: The samples' name in a .npz or .mat file. By default it is ``samples``, or else
            the longest complex array. Such a file is read whole.

    Returns:
        An array-like of shape (antennas, time), with a ``sample_rate_hz``. Integers are scaled to
        lie within 1. Slicing its time axis reads that part, and ``numpy.asarray`` reads all.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not all(isinstance(x, str | os.PathLike) for x in paths):
        raise InputError(f"path is a {type(path).__name__}; a file's name or a list is wanted")
    count = checks.integer("num_antennas", num_antennas, 1)
    needs_rate = sample_rate_hz is None
    samples = gathered([_opened(Path(x), sample_type, count, variable, needs_rate) for x in paths])
    if sample_rate_hz is not None:
        samples.sample_rate_hz = checks.number("sample_rate_hz", sample_rate_hz, 0, strict=True)
    if resample_hz is None:
        return samples
    return resampled(samples, checks.number("resample_hz", resample_hz, 0, strict=True))


def _opened(
    path: Path, sample_type: str | None, count: int, variable: str | None, needs_rate: bool
) -> Samples:
    try:
        if not path.is_file():
            raise InputError("it is a folder" if path.is_dir() else "there is no such file")
        if sigmf.NAME.search(path.name) and (
            sample_type is None or path.suffix.lower() != ".sigmf-data"
        ):
            return sigmf.load_sigmf(path, needs_rate=needs_rate)
        match _kind(path, sample_type):
            case "wav":
                return load_wav(path, needs_rate=needs_rate)
            case "npy":
                return _npy(path)
            case "variables":
                return _of_a_variable(path, variable, needs_rate)
            case "other":
                raise InputError(
                    "it is text, or has a header of a format that is not read; convert it to "
                    "SigMF, WAV, .npy or .mat"
                )
        return _raw(path, sample_type, count)
    except (InputError, OSError) as error:
        why = str(getattr(error, "strerror", error)).removeprefix(f"{path}: ")
        raise InputError(f"cannot read {path}: {why}") from None


def _kind(path: Path, sample_type: str | None) -> str:
    """By the content, or failing that by the extension."""
    with open(path, "rb") as stream:
        head = stream.read(512)
        if is_hdf5(stream):
            return "variables"
    is_said_raw = sample_type is not None or path.suffix[1:].lower() in SAMPLE_TYPES
    for kind, (start, _) in _KINDS.items():
        # Bytes of real samples can pass for text.
        if re.match(start, head, re.S) and not (kind == "other" and is_said_raw):
            return kind
    named = (kind for kind, (_, suffixes) in _KINDS.items() if path.suffix.lower() in suffixes)
    return "raw" if is_said_raw else next(named, "raw")


def _raw(path: Path, sample_type: str | None, count: int) -> Samples:
    name = path.suffix[1:] if sample_type is None else str(sample_type)
    if (kind := SAMPLE_TYPES.get(name.lower().removesuffix("_le"))) is None:
        raise InputError(
            f"its sample type {name!r} is not known; if it holds samples and no header, give "
            "sample_type (--sample-type) as cf32 for GNU Radio, ci16 for UHD, ci8 for HackRF, cu8 "
            "for RTL-SDR, or cf64"
        )
    return interleaved(
        path, np.dtype(kind), count, path.stat().st_size, middle=127.5 * (kind == "u1")
    )


def _npy(path: Path) -> Samples:
    try:  # mapped anew for each block, so that old pages are released
        return from_array(str(path), lambda: np.lib.format.open_memmap(path, mode="r"))
    except InputError:
        raise
    except (ValueError, EOFError) as error:
        raise InputError(f"it is truncated, or is not a .npy file of numbers ({error})") from None


def _of_a_variable(path: Path, name: str | None, needs_rate: bool) -> Samples:
    with open_source(path) as source:
        if (variable := source.find(name or "samples")) is None and name is not None:
            raise source.missing(name)
        variable = variable or _longest_complex(source)
        values = np.atleast_1d(np.squeeze(variable.load()))
        if variable.integer_bits and values.dtype.kind == "c":
            values = values / 2.0 ** (variable.integer_bits - 1)
        samples = from_array(f"{variable.name} in {path}", lambda: values)
        if needs_rate and (
            rate := source.find("sample_rate_hz", ("sample_rate", "fs"), scalar=True)
        ):
            stated = rate.load()
            samples.sample_rate_hz = checked_rate(
                rate.name, stated.item() if stated.size == 1 else stated.tolist()[:3]
            )
    return samples


def _longest_complex(source: Source) -> Variable:
    """It must be the only one that is anywhere near as long."""
    usable = [x for x in source.variables.values() if not x.refusal and max(x.shape, default=0) > 2]
    found = sorted((x for x in usable if x.load().dtype.kind == "c"), key=lambda x: -max(x.shape))
    if not found or (len(found) > 1 and max(found[1].shape) > max(found[0].shape) / 2):
        raise source.missing("samples", ". Name it with variable= (--var samples=NAME)")
    return found[0]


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
