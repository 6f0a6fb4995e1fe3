"""Values that change when a setting, a user's code or this package does."""

import dis
import hashlib
import importlib
import importlib.util
import inspect
import json
import pickle
import site
import sysconfig
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parent.parent
_INSTALLED = (
    _PACKAGE,
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")),
    *(Path(name).resolve() for name in (*site.getsitepackages(), site.getusersitepackages())),
)
# Fields of a ChannelSet that older digests lack.
_SINCE_VERSION_2 = (
    "direction",
    "user",
    "doppler",
    "distance",
    "doppler_hz",
    "distance_m",
    "at_first_antenna",
    "at_centre",
)


def short_hash(value: Any) -> str:
    """A short hash of a value that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@cache
def package_fingerprint() -> str:
    """Of the package's source, whatever its line ends."""
    files = sorted(_PACKAGE.rglob("*.py"), key=Path.as_posix)
    return short_hash([file.read_text("utf-8") for file in files])


def digest(value: Any) -> Any:
    """A setting as a JSON value; arrays become hashes, and code its name and its source's hash."""
    if isinstance(value, np.ndarray):
        return f"array {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    if isinstance(value, partial):
        return digest([value.func, value.args, value.keywords])
    if callable(value):
        code = value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
        try:
            source = inspect.getsource(code)
        except (OSError, TypeError):  # typed at a prompt, or compiled
            source = ""
        return f"{code.__qualname__} {hashlib.sha256(source.encode()).hexdigest()[:16]}"
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return {
            n: digest(x) for n, x in parts.items() if x is not None or n not in _SINCE_VERSION_2
        }
    if isinstance(value, Mapping):
        return {str(key): digest(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [digest(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float | str | None) else repr(value)


def is_users_file(file: str | None) -> bool:
    """Whether a module's file is the user's own, and not an installed library's."""
    return bool(file) and not any(Path(str(file)).resolve().is_relative_to(p) for p in _INSTALLED)


class Reach:
    """All that a value can reach of the user's own code and data, as it is loaded now.

    Attributes:
        modules: The user's modules that were met, by name. Workers need them.
        lazy: Those of them that a function imports only when it is called.
        fingerprint: Of it all. Comments and unrelated code in the same file do not count.
    """

    def __init__(self, value: Any) -> None:
        self.modules: dict[str, ModuleType] = {}
        self.lazy: dict[str, ModuleType] = {}
        self._seen: dict[int, Any] = {}
        self.fingerprint = short_hash(self._walk(value))

    def _walk(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | int | float | str | None):
            return digest(value)
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value  # held, so that its id is not used again
        if isinstance(value, Mapping):
            return [[repr(key), self._walk(item)] for key, item in value.items()]
        if isinstance(value, list | tuple):
            return [self._walk(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, partial):
            return self._walk([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self._walk([value.__func__, value.__self__])
        if isinstance(value, property):
            return self._walk(value.fget)
        if isinstance(value, CodeType):
            return [value.co_code.hex(), value.co_names, self._walk(value.co_consts)]
        inner = getattr(value, "__dict__", {}).get("__wrapped__", getattr(value, "__func__", None))
        if isinstance(value, ModuleType | FunctionType | type):
            return [self._code(value), self._walk(inner)]
        return [self._walk(type(value)), self._walk(inner) if inner else self._state(value)]

    def _state(self, value: Any) -> Any:
        if self._is_users(type(value)) and hasattr(value, "__dict__"):
            return self._walk(vars(value))
        try:
            return hashlib.sha256(pickle.dumps(value)).hexdigest()
        except Exception:  # a lock or an open file, which has no value to compare
            return None

    def _is_users(self, value: Any) -> bool:
        module = value if isinstance(value, ModuleType) else inspect.getmodule(value)
        if (
            module is None or module.__name__ == "__main__"
        ):  # a file beside the experiment, or a prompt
            return not isinstance(value, FunctionType) or is_users_file(value.__code__.co_filename)
        if users := is_users_file(getattr(module, "__file__", None)):
            self.modules[module.__name__] = module
        return users

    def _code(self, value: ModuleType | FunctionType | type) -> Any:
        if not self._is_users(value):
            return getattr(value, "__qualname__", value.__name__)
        if not isinstance(value, FunctionType):
            members = {
                name: member
                for name, member in vars(value).items()
                if not name.startswith("__") or isinstance(member, FunctionType)
            }
            return self._walk([members, getattr(value, "__bases__", ())])
        steps = _instructions(value.__code__)
        names = dict.fromkeys(
            step.argval for step in steps if step.opname.endswith(("GLOBAL", "_NAME"))
        )
        used = {name: value.__globals__[name] for name in names if name in value.__globals__}
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME" and step.argval):
            found = importlib.util.find_spec(name.partition(".")[0])
            if found is not None and is_users_file(found.origin if found.has_location else None):
                used[f"import {name}"] = self.lazy[name] = importlib.import_module(name)
        cells = [_content(cell) for cell in value.__closure__ or ()]
        return self._walk([value.__code__, value.__defaults__, value.__kwdefaults__, cells, used])


def _instructions(code: CodeType) -> list[dis.Instruction]:
    nested = (_instructions(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return [*dis.get_instructions(code), *(step for steps in nested for step in steps)]


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None
