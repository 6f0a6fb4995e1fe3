"""SigMF recordings, collections and archives.

The metadata is plain JSON, and is read here. The ``sigmf`` package keeps in memory every page that
it has read, and misplaces the samples of some valid files.
"""

import json
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import Code, InputError
from pymanopt_mras.samples.recording import Samples
from .raw import checked_rate, gathered, interleaved, joined, notice

NAME = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.I)
_TYPE = re.compile(r"[cr](f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?")


class _Extent(NamedTuple):
    """So many bytes of a file or a buffer."""

    source: Path | bytes
    offset: int
    size: int

    def json(self) -> Any:
        if isinstance(self.source, bytes):
            return json.loads(self.source)
        with open(self.source, "rb") as stream:
            stream.seek(self.offset)
            return json.loads(stream.read(self.size))


_Folder = dict[str, Callable[[], _Extent]]  # by name


def load_sigmf(path: Path, *, needs_rate: bool) -> Samples:
    """Any file whose name matches ``NAME``. Unless it ``needs_rate``, the file's is not read."""
    try:
        folder, name = _opened(path)
        parts = [_recording(folder, each, needs_rate) for each in _streams(folder, name)]
        if len(carriers := {carrier for _, carrier in parts} - {None}) > 1:
            notice(
                "retuned",
                f"the streams of {path} lie at different frequencies, {sorted(carriers)} Hz, so "
                "they may not be the antennas of one receiver",
            )
        return gathered([samples for samples, _ in parts])
    except InputError:
        raise
    except Exception as error:  # archives, and JSON of the wrong shape, raise errors of many kinds
        why = f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        raise InputError(f"it is truncated or is not valid SigMF: {why}") from None


def files_beside(path: Path) -> Iterator[Path]:
    """The other files that a recording is read from, once it is known to load."""
    if NAME.search(path.name) and "-" in path.suffix:
        # A data file that is read as raw may have no metadata, or any kind of broken one.
        with suppress(Exception):
            folder, name = _opened(path)
            for stream in _streams(folder, name):
                meta = _name_in(folder, stream, ".sigmf-meta")
                yield from (path.parent / meta, path.parent / _data_name(folder, meta))


def _opened(path: Path) -> tuple[_Folder, str]:
    """The files that lie together, and the name of the metadata or the collection to be read."""
    if "-" in path.suffix:
        folder: _Folder = {x.name: partial(_on_disk, x) for x in path.parent.iterdir()}
        return folder, re.sub("-data$", "-meta", path.name, flags=re.I)
    folder = {
        posixpath.normpath(name): member
        for name, member in _archived(path).items()
        if not posixpath.basename(name).startswith("._")  # macOS adds these
    }
    collections, names = (
        [x for x in folder if x.lower().endswith(f".sigmf-{kind}")]
        for kind in ("collection", "meta")
    )
    if len(chosen := collections or names) != 1:
        raise InputError(
            f"it is an archive of {len(names)} recordings, {', '.join(names[:4])}; unpack it, and "
            "give one recording, or a collection or a list of them for several antennas"
        )
    return folder, chosen[0]


def _on_disk(path: Path) -> _Extent:
    return _Extent(path, 0, path.stat().st_size)


def _archived(path: Path) -> _Folder:
    """A plain tar file's members stay on disk, and compressed ones are unpacked when wanted."""

    def unzipped(name: str) -> _Extent:
        with zipfile.ZipFile(path) as archive:
            return _Extent(content := archive.read(name), 0, len(content))

    def untarred(member: tarfile.TarInfo) -> _Extent:
        with open(path, "rb") as stream:
            if stream.read(262)[257:] == b"ustar" and not member.issparse():
                return _Extent(path, member.offset_data, member.size)
        with tarfile.open(path) as archive:
            content = archive.extractfile(member).read()  # type: ignore[union-attr]
        return _Extent(content, 0, len(content))

    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            return {name: partial(unzipped, name) for name in zipped.namelist()}
    with tarfile.open(path) as archive:
        return {each.name: partial(untarred, each) for each in archive if each.isfile()}


def _name_in(folder: _Folder, name: str, what: str) -> str:
    """The name itself, or else one that differs only in its folder or its letter case."""
    wanted = posixpath.basename(name).lower()
    alike = [other for other in folder if posixpath.basename(other).lower() == wanted]
    if name not in folder and len(alike) != 1:
        raise InputError(f"its {what} file is missing: {name}")
    return name if name in folder else alike[0]


def _streams(folder: _Folder, name: str) -> list[str]:
    """The metadata files of a collection, or the one that is named."""
    if not name.lower().endswith("-collection"):
        return [name]
    streams = folder[name]().json()["collection"]["core:streams"]
    stems = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
    return [posixpath.join(posixpath.dirname(name), NAME.sub("", x) + ".sigmf-meta") for x in stems]


def _data_name(folder: _Folder, name: str) -> str:
    own = folder[name]().json()["global"].get("core:dataset")
    own = posixpath.join(posixpath.dirname(name), own) if own else NAME.sub(".sigmf-data", name)
    return _name_in(folder, own, ".sigmf-data")


def _recording(folder: _Folder, name: str, needs_rate: bool) -> tuple[Samples, Any]:
    """The samples, and the frequency of the first capture if it is stated."""
    meta = folder[name := _name_in(folder, name, ".sigmf-meta")]().json()
    fields, captures = meta["global"], meta.get("captures") or [{}]
    if not (parts := _TYPE.fullmatch(str(datatype := fields["core:datatype"]))):
        raise InputError(f"its sample type {datatype!r} is not one of SigMF's types")
    bits = int(parts[1][1:])
    kind = np.dtype(f"{'>' if parts[2] == '_be' else '<'}{parts[1][0]}{bits // 8}")
    data = folder[_data_name(folder, name)]()
    count, middle = _count(fields, "core:num_channels", 1), 2.0 ** (bits - 1) * (kind.kind == "u")
    if datatype.startswith("r"):  # as SigMF's converter leaves a WAV file's I and Q
        if count % 2:
            raise InputError(
                f"it has {count} channel(s) of the real type {datatype!r}; a complex type is "
                "wanted, or two channels, I and Q, for each antenna"
            )
        count //= 2
    starts = np.array([_count(capture, "core:sample_start") for capture in captures])
    if starts[0] >= (first := _count(fields, "core:offset")):  # writers differ on whether it counts
        starts -= first
    headers = np.cumsum([_count(capture, "core:header_bytes") for capture in captures])
    # A run of samples begins with the file, and after each further header.
    runs = [0, *(np.flatnonzero(np.diff(headers)) + 1)]
    begins = starts[runs] * (np.array(runs) > 0) * count * bits // 4
    ends = [*begins[1:], data.size - _count(fields, "core:trailing_bytes") - headers[-1]]
    samples = joined(
        [
            interleaved(
                data.source,
                kind,
                count,
                max(int(end - begin), 0),
                int(data.offset + begin + header),
                middle,
            )
            for begin, end, header in zip(begins, ends, headers[runs], strict=True)
        ]
    )
    if needs_rate:
        samples.sample_rate_hz = checked_rate("core:sample_rate", fields.get("core:sample_rate"))
    _note_breaks(name, captures, starts.tolist())
    samples.first_sample, start = first, int(starts[0])
    samples.global_index = captures[0].get("core:global_index", first + start) - start
    return samples, captures[0].get("core:frequency")


def _count(fields: dict, name: str, least: int = 0) -> int:
    return checks.integer(f"its {name}", fields.get(name, least), least, 2**62)


def _note_breaks(name: str, captures: list[dict], starts: list[int]) -> None:
    """Warn where one capture does not simply go on from the one before."""
    jumps, changes = [], []
    ahead, carrier = captures[0].get("core:global_index", starts[0]) - starts[0], None
    for capture, start in zip(captures, starts, strict=True):
        if (now := capture.get("core:global_index", start + ahead) - start) != ahead:
            jumps.append(f"by {now - ahead} at sample {start}")
        if carrier not in (None, tuned := capture.get("core:frequency", carrier)):
            changes.append(f"from {carrier} to {tuned} Hz at sample {start}")
        ahead, carrier = now, tuned
    faults: tuple[tuple[Code, str, list[str]], ...] = (
        ("gap", "core:global_index jumps", jumps),
        ("retuned", "the frequency changes", changes),
    )
    for code, what, places in faults:
        if places:
            notice(
                code,
                f"in {name}, {what} {', '.join(places[:4])}{' and more' * (len(places) > 4)}; the "
                "captures were read one after another, so a burst across such a place is broken",
            )
