"""The methods in a sweep: the package's own, the oracle bound, and the user's callables."""

import importlib
import inspect
import linecache
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.estimators.methods import GRID_OPTIONS, METHODS, TABLE, known_options
from pymanopt_mras.simulation.scenario import Scenario
from .fingerprint import Reach, digest, is_users_file, package_fingerprint, short_hash

ORACLE, TRUE_CHANNEL = "oracle", "true-channel"
TRUTHS = {"noise_variance": "the noise variance", "num_active": "the number of active devices"}


@dataclass(frozen=True)
class Contender:
    """A method under a label, with its own options.

    Attributes:
        is_object: Whether the method was given as a callable, and not by name.
        code: The fingerprint of the options, of what the method reaches, and of this package.
        module_names: The user's importable modules that it reaches, which workers get by value.
        lazy_modules: Those that it imports only when called.
        asks: Those of the ``TRUTHS`` that it gets from each trial.
        measures: The user's own, by name.
    """

    label: str
    method: str | Callable[..., Any]
    options: dict[str, Any]
    is_object: bool
    code: str
    module_names: tuple[str, ...]
    lazy_modules: dict[str, ModuleType]
    asks: tuple[str, ...]
    measures: dict[str, Callable[..., Any]]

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
        return [*self._own_options, *self.ours] if self.method not in (ORACLE, TRUE_CHANNEL) else []

    @property
    def ours(self) -> list[str]:
        """Those of them that go to what follows the method. A function keeps its own names."""
        return [x for x in ("data_rounds", "passes", "memory") if x not in self._own_options]

    @property
    def _own_options(self) -> list[str]:
        if callable(self.method):
            return list(inspect.signature(self.method).parameters)[2:]
        return known_options(self.method)

    def options_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The varied options that it takes, under its own."""
        return {name: point[name] for name in self.accepted() if name in point} | self.options

    def told_at(self, point: Mapping[str, Any]) -> str:
        """In words, what it knows of the truth. A varied ``num_active`` is the true one."""
        varied = self.options_at(point).keys() - self.options.keys()
        names = (set(self.asks) - varied) | (varied & {"num_active"})
        return " and ".join(words for name, words in TRUTHS.items() if name in names)

    def tuning_at(self, point: Mapping[str, Any], scenario: Scenario) -> dict[str, bool]:
        """``tuned``, if it works on a grid that nobody has chosen, and the channels lie off it."""
        is_on_grid = self.method in METHODS and TABLE[str(self.method)].on_grid
        is_chosen = self.options_at(point).keys() & {"tuned", *GRID_OPTIONS}
        return {"tuned": True} if is_on_grid and scenario.is_off_grid and not is_chosen else {}


def contender(entry: Any, folder: Path, measures: Mapping[str, Any]) -> Contender:
    """From a name, ``module:function``, a callable, or a table with ``method`` and ``label``."""
    options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    if "method" not in options:
        raise InputError(f"the entry {entry!r} in methods has no key 'method'")
    method = options.pop("method")
    name = getattr(method, "__name__", type(method).__name__) if callable(method) else str(method)
    label = str(options.pop("label", name.rpartition(":")[2]))
    is_object, told = callable(method), options.pop("told", [])
    with _modules_beside(folder):
        if isinstance(method, str) and ":" in method:
            method = _import(method, folder)
        elif not is_object:
            checks.choice("method", method, [*METHODS, ORACLE, TRUE_CHANNEL])
        own = {name: x if callable(x) else _import(x, folder) for name, x in measures.items()}
        asks = _asked(method, options, told)
        reach = Reach([method, options, asks, own])
    code, modules = short_hash([reach.fingerprint, package_fingerprint()]), tuple(reach.modules)
    result = Contender(label, method, options, is_object, code, modules, reach.lazy, asks, own)
    if not callable(method):
        for option in options:
            checks.choice(f"{method} option", option, result.accepted())
    return result


def named_measures(measures: Any) -> dict[str, Any]:
    """The user's measures by name, from a table or a list of callables or ``module:function``."""
    if isinstance(measures, list | tuple):
        names = [getattr(x, "__name__", str(x)).rpartition(":")[2] for x in measures]
        if len(set(names)) < len(names):
            raise InputError(f"measures has the names {names}; give a table of distinct names")
        measures = dict(zip(names, measures, strict=True))
    if not isinstance(measures, Mapping):
        raise InputError(f"measures is {measures!r}; a table or a list of functions is wanted")
    for name, each in measures.items():
        if not (callable(each) or (isinstance(each, str) and ":" in each)):
            raise InputError(
                f"the measure {name} is {each!r}; a function or module:function is wanted"
            )
    return {str(name): each for name, each in measures.items()}


def _asked(method: Any, options: dict[str, Any], told: Any) -> tuple[str, ...]:
    """The truths that are named in ``told``, or that a function cannot be called without."""
    names = {
        checks.choice("told", x, TRUTHS)
        for x in (told if isinstance(told, list | tuple) else [told])
    }
    if both := names & options.keys():
        raise InputError(f"{min(both)} is both told and given as an option; leave one out")
    if not callable(method):
        if useless := names - set(known_options(method) if method in METHODS else ()):
            raise InputError(f"{method} cannot be told {min(useless)}")
        return tuple(sorted(names))
    with suppress(ValueError):  # a compiled function may have no signature
        parameters = list(inspect.signature(method).parameters.values())[2:]
        names |= {x.name for x in parameters if x.default is x.empty} & TRUTHS.keys()
    return tuple(sorted(names - options.keys()))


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
