"""The record that lets a sweep resume: its settings, and one line for each finished trial."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from ..checks import InputError
from ..files.writing import atomic
from ..version import __version__

_FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "pymanopt", "autograd", "joblib")


class Journal:
    """Finished trials by (point, trial). Only the process that leads the sweep writes here."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.records: dict[tuple[int, int], dict[str, Any]] = {}
        stream.seek(0)
        whole = 0
        for number, line in enumerate(stream, 1):
            if not line.endswith(b"\n"):  # the process died while writing it
                break
            try:
                record = json.loads(line)
                self.records[record["point"], record["trial"]] = record
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"line {number} of {stream.name} is damaged; delete it to rerun its trial"
                ) from None
            whole += len(line)
        stream.truncate(whole)

    def add(self, record: dict[str, Any]) -> None:
        """Put a trial on disk."""
        self._stream.write(json.dumps(record).encode() + b"\n")
        self._stream.flush()
        os.fsync(self._stream.fileno())
        self.records[record["point"], record["trial"]] = record


@contextmanager
def open_journal(folder: Path, settings: dict[str, Any], outputs: list[str]) -> Iterator[Journal]:
    """Start a sweep in a folder, or resume the one that is there if its settings are the same."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another sweep is running in {folder}") from None
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    try:
        record = folder / "settings.json"
        if record.exists():
            _check_same(record, json.loads(json.dumps(settings)))
        else:
            for name in ("journal.jsonl", *outputs):
                if (folder / name).exists():
                    raise InputError(f"{folder} holds a {name} that is not this sweep's")
            content = {
                "format_version": _FORMAT_VERSION,
                "settings": settings,
                "versions": _versions(),
            }
            with atomic(record) as temporary:
                temporary.write_text(json.dumps(content, indent=2) + "\n")
        with open(folder / "journal.jsonl", "a+b") as stream:
            yield Journal(stream)
    finally:
        lock.release()


def _versions() -> dict[str, str]:
    versions = {"pymanopt-mras": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}


def _check_same(record: Path, settings: dict[str, Any]) -> None:
    try:
        stored = json.loads(record.read_bytes())
        version, old = stored["format_version"], dict(stored["settings"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{record} is damaged, or is not a sweep's record") from None
    if version != _FORMAT_VERSION:
        raise InputError(f"{record} has format_version {version}; upgrade pymanopt-mras")
    changes = [
        f"{name} was {_short(old[name])} and is now {_short(settings.get(name))}"
        for name in old
        if old[name] != settings.get(name)
    ]
    if changes:
        raise InputError(
            f"{record.parent} holds a sweep with other settings: {'; '.join(changes)}. "
            "Restore them, or choose another output folder"
        )


def _short(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 200 else text[:197] + "..."
