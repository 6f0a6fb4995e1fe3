"""The methods in a sweep: the package's own, the oracle bound, and the user's callables."""

import importlib
import inspect
import linecache
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from .. import checks
from ..checks import InputError
from ..methods import METHODS, known_options
from .fingerprint import Reach, digest, is_users_file, package_fingerprint, short_hash

ORACLE, TRUE_CHANNEL = "oracle", "true-channel"


@dataclass(frozen=True)
class Contender:
    """A method under a label, with its own options.

    Attributes:
        is_object: Whether the method was given as a callable, and not by name.
        code: The fingerprint of the options, of what the method reaches, and of this package.
        module_names: The user's importable modules that it reaches, which workers get by value.
        lazy_modules: Those that it imports only when called.
    """

    label: str
    method: str | Callable[..., Any]
    options: dict[str, Any]
    is_object: bool
    code: str
    module_names: tuple[str, ...]
    lazy_modules: dict[str, ModuleType]

    def described(self) -> dict[str, Any]:
        """As JSON values, for the sweep's record."""
        return {"label": self.label, "method": digest(self.method), "options": digest(self.options)}

    def pickled(self, job: Any) -> bytes:
        """A job that holds this method, with the user's modules inside it."""
        names = set(self.module_names) & sys.modules.keys()
        modules = [
            sys.modules[name] for name in names - cloudpickle.list_registry_pickle_by_value()
        ]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(job)
        except Exception as error:
            raise InputError(f"cannot send {self.label} to the workers: {error}") from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def accepted(self) -> list[str]:
        """The options that it takes by name."""
        if callable(self.method):
            return [*list(inspect.signature(self.method).parameters)[2:], "data_rounds"]
        return [*known_options(self.method), "data_rounds"] if self.method in METHODS else []

    def options_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The varied options that it takes, under its own."""
        return {name: point[name] for name in self.accepted() if name in point} | self.options


def contender(entry: Any, folder: Path) -> Contender:
    """From a name, ``module:function``, a callable, or a table with ``method`` and ``label``."""
    options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    if "method" not in options:
        raise InputError(f"the entry {entry!r} in methods has no key 'method'")
    method = options.pop("method")
    name = getattr(method, "__name__", type(method).__name__) if callable(method) else str(method)
    label = str(options.pop("label", name.rpartition(":")[2]))
    is_object = callable(method)
    with _modules_beside(folder):
        if isinstance(method, str) and ":" in method:
            method = _import(method, folder)
        elif not is_object:
            checks.choice("method", method, [*METHODS, ORACLE, TRUE_CHANNEL])
        reach = Reach([method, options])
    code = short_hash([reach.fingerprint, package_fingerprint()])
    result = Contender(label, method, options, is_object, code, tuple(reach.modules), reach.lazy)
    if not callable(method):
        for option in options:
            checks.choice(f"{method} option", option, result.accepted())
    return result


@contextmanager
def _modules_beside(folder: Path) -> Iterator[None]:
    """Let files in a folder be imported, and forget them afterwards, so that edits always count."""
    before, path, cached = set(sys.modules), list(sys.path), sys.dont_write_bytecode
    sys.path.append(str(folder))
    sys.dont_write_bytecode = True  # whose stamp misses two edits within a second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:], sys.dont_write_bytecode = path, cached
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__file__", None)
            beside = is_users_file(file) and Path(str(file)).resolve().is_relative_to(
                folder.resolve()
            )
            if beside or name == "mras_user_method":
                del sys.modules[name]


def _import(reference: str, folder: Path) -> Callable[..., Any]:
    """A file beside the experiment comes before an installed module of the same name."""
    module_name, _, name = reference.rpartition(":")
    file = folder / f"{module_name.removesuffix('.py')}.py"
    try:
        if file.is_file():
            module = sys.modules["mras_user_method"] = ModuleType("mras_user_method")
            module.__file__ = str(file)
            linecache.checkcache(str(file))
            exec(compile(file.read_bytes(), file, "exec"), vars(module))
        else:
            module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import the method {reference!r}: {error!r}") from error
    functions = [key for key, value in vars(module).items() if callable(value)]
    return getattr(module, checks.choice(f"function in {module_name}", name, functions))
