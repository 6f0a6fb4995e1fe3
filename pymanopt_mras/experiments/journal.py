"""The record that lets a sweep resume: its settings, and one line for each finished run.

A run is one method on one trial. Its key holds fingerprints of the point and of the code, so runs
of other code stay on disk and are never taken for this code's.
"""

import json
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import filelock

from pymanopt_mras.errors import InputError, MrasWarning, Note
from pymanopt_mras.files.writing import atomic
from pymanopt_mras.version import __version__
from .fingerprint import package_fingerprint

_FORMAT_VERSION = 2
_LIBRARIES = ("numpy", "scipy", "pymanopt", "autograd", "joblib")


class Key(NamedTuple):
    """What names a run."""

    point: str
    trial: int
    method: str
    code: str


class Journal:
    """Finished runs. Only the process that leads the sweep writes here.

    Attributes:
        runs: By key; a later line replaces an earlier one.
        version_1: The ``settings`` and ``versions`` of a folder begun at that version, or None.
        trials_of_version_1: Its records by (point, trial), each with the outcomes of all methods.
        earlier_settings: As they were before this package last changed.
    """

    def __init__(self, stream: BinaryIO, content: dict[str, Any]) -> None:
        self._stream, self.version_1 = stream, content.get("version_1")
        self.earlier_settings: dict[str, Any] = content.get("earlier_settings", {})
        self.runs: dict[Key, dict[str, Any]] = {}
        self.trials_of_version_1: dict[tuple[int, int], dict[str, Any]] = {}
        stream.seek(0)
        *lines, torn = stream.read().split(b"\n")  # torn by a death or a full disk, or empty
        for number, line in enumerate(lines, 1):
            try:
                record = json.loads(line)
                if "outcomes" in record:
                    self.trials_of_version_1[record["point"], record["trial"]] = record
                else:
                    self.runs[Key(*(record[name] for name in Key._fields))] = record
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"line {number} of {stream.name} is damaged; delete it to rerun its trial"
                ) from None
        stream.truncate(stream.tell() - len(torn))

    def add(self, key: Key, run: dict[str, Any]) -> None:
        """Put a run on disk."""
        record = key._asdict() | run | {"release": __version__}
        line = json.dumps(record).encode() + b"\n"
        try:
            while line:
                line = line[self._stream.write(line) :]
            os.fsync(self._stream.fileno())
        except OSError as error:
            raise InputError(
                f"cannot write {self._stream.name}: {error.strerror}; the finished trials are "
                "whole, and the same command resumes"
            ) from None
        self.runs[key] = record


@contextmanager
def open_journal(folder: Path, settings: dict[str, Any], outputs: list[str]) -> Iterator[Journal]:
    """Start a sweep in a folder, or resume the one that is there if its draws are the same."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    with suppress(OSError, NotImplementedError):  # some network drives have no locks
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"another sweep is running in {folder}") from None
    try:
        content = _content(folder / "settings.json", json.loads(json.dumps(settings)), outputs)
        with atomic(folder / "settings.json") as temporary:
            temporary.write_text(json.dumps(content, indent=2) + "\n")
        try:
            stream = open(folder / "journal.jsonl", "a+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot write in {folder}: {error.strerror}") from None
        with stream:
            yield Journal(stream, content)
    finally:
        lock.release()


def _content(record: Path, settings: dict[str, Any], outputs: list[str]) -> dict[str, Any]:
    """What ``settings.json`` is to hold from now on."""
    versions = {"pymanopt-mras": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    content = {"format_version": _FORMAT_VERSION, "settings": settings, "versions": versions}
    content["package"] = package_fingerprint()
    if not record.exists():
        for name in ("journal.jsonl", *outputs):
            if (record.parent / name).exists():
                raise InputError(f"{record.parent} holds a {name} that is not this sweep's")
        return content
    try:
        stored = json.loads(record.read_bytes())
        version = stored["format_version"]
        old = dict(stored["settings"])
        begun = dict(stored["versions"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{record} is damaged, or is not a sweep's record") from None
    if version not in range(1, _FORMAT_VERSION + 1):
        raise InputError(f"{record} has format_version {version}; upgrade pymanopt-mras")
    _check_same(record.parent, old, settings)
    if version == 1:
        return content | {"version_1": {"settings": old, "versions": begun}}
    if others := [f"{n} {begun.get(n)}" for n in _LIBRARIES if begun.get(n) != versions[n]]:
        message = Note(
            "changed-code",
            f"{record.parent} holds trials made with {', '.join(others)}, which are kept",
        )
        warnings.warn(message, MrasWarning, stacklevel=2)
    if stored.get("package") != content["package"]:
        content["earlier_settings"] = old
    return stored | content


def _check_same(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Trials, methods and points may come and go; what all points share may not."""
    varied = {name.strip() for key, _ in (*old["vary"], *new["vary"]) for name in key.split(",")}
    varied |= (
        {"activity", "num_active"} if varied & {"activity", "num_active", "num_devices"} else set()
    )
    changes = [
        f"{name} was {_short(old[name])} and is now {_short(new.get(name))}"
        for name in old
        if name not in ("trials", "methods", "vary", *(f"scenario.{field}" for field in varied))
        and old[name] != new.get(name)
        and not (old["vary"] != new["vary"] and isinstance(new.get(name), list))  # it follows them
    ]
    if changes:
        raise InputError(
            f"{folder} holds a sweep with other settings: {'; '.join(changes)}. "
            "Restore them, or choose another output folder"
        )


def _short(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 200 else text[:197] + "..."
