"""Experiment files, in TOML."""

import codecs
import inspect
import tomllib
from pathlib import Path
from typing import Any

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.files.reading import FilePath
from .experiment import Experiment

_FORMAT_VERSION = 1
_LARGEST = 2**20  # bytes
_KEYS = [name for name in inspect.signature(Experiment).parameters if name != "folder"]


def load_experiment(path: FilePath, *, quick: bool = False, **changes: Any) -> Experiment:
    """Read an experiment file.

    Args:
        path: The file, in UTF-8, UTF-16 or UTF-32. Files that it names are relative to it.
        quick: Let the keys of its ``[quick]`` table replace the others.
        **changes: Keys to replace, such as ``trials=5``.

    Returns:
        The Experiment, for :func:`sweep`.
    """
    try:
        with open(path, "rb") as stream:
            content = stream.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        if len(content) > _LARGEST:
            raise InputError(f"it is larger than the limit of {_LARGEST} bytes")
        table = tomllib.loads(_decode(content).replace("\r\n", "\n").replace("\r", "\n"))
        for key in table:
            checks.choice("key", key, [*_KEYS, "quick", "format_version"])
        version = table.pop("format_version", _FORMAT_VERSION)
        checks.integer("format_version", version, 1, _FORMAT_VERSION, "what this release reads")
        if not isinstance(shortcuts := table.pop("quick", {}), dict):
            raise InputError(f"quick is {shortcuts!r}; a table is wanted")
        for key in (*shortcuts, *changes):
            checks.choice("key", key, _KEYS)
        table |= (shortcuts if quick else {}) | changes
        if "methods" not in table:
            raise InputError("the key methods is missing" if table else "the file is empty")
        return Experiment(**table, folder=Path(path).parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: it is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _decode(content: bytes) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:  # TOML starts with an ASCII character, so this is UTF-16 with no mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8"
        ) from None
