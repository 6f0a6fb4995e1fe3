"""The methods in a sweep: the package's own, the oracle bound, and the user's callables."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import checks
from ..checks import InputError
from ..methods import METHODS, known_options

ORACLE = "oracle"


@dataclass(frozen=True)
class Contender:
    """A method under a label, with its own options."""

    label: str
    method: str | Callable[..., Any]
    options: dict[str, Any]

    def accepted(self) -> list[str]:
        """The options that it takes by name."""
        if callable(self.method):
            return list(inspect.signature(self.method).parameters)[2:]
        return [] if self.method == ORACLE else known_options(self.method)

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
    if isinstance(method, str) and ":" in method:
        method = _import(method, folder)
    elif not callable(method):
        checks.choice("method", method, [*METHODS, ORACLE])
    result = Contender(label, method, options)
    if not callable(method):
        for option in options:
            checks.choice(f"{method} option", option, result.accepted())
    return result


def _import(reference: str, folder: Path) -> Callable[..., Any]:
    """A file beside the experiment stays out of ``sys.modules``, so workers get it by value."""
    module_name, _, name = reference.rpartition(":")
    file = folder / f"{module_name.removesuffix('.py')}.py"
    try:
        if file.is_file():
            specification: Any = importlib.util.spec_from_file_location("mras_user_method", file)
            module = importlib.util.module_from_spec(specification)
            # Dataclasses look their module up while they are being defined.
            sys.modules[module.__name__] = module
            try:
                specification.loader.exec_module(module)
            finally:
                del sys.modules[module.__name__]
        else:
            module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import the method {reference!r}: {error!r}") from error
    functions = [key for key, value in vars(module).items() if callable(value)]
    return getattr(module, checks.choice(f"function in {module_name}", name, functions))
