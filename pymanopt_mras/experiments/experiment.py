"""What a sweep runs."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.files.reading import FilePath
from pymanopt_mras.simulation.scenario import Scenario
from pymanopt_mras.simulation.settings import PARAMETERS, is_file_name
from pymanopt_mras.simulation.settings import setting as named_setting
from .contenders import TRUE_CHANNEL, Contender, contender, named_measures
from .fingerprint import digest
from .plan import Plan, Point
from .trial import MEASURES

# The tables' own columns. A varied option that is named like one of the first gets a prefix.
_COLUMNS = ("false_alarm_rate", "threshold", "trial", "error", "release", "told")
_SUMMARY_COLUMNS = (
    "method",
    "trials",
    "failed",
    "capped",
    "warning",
    "stop_reason",
    "mean_nmse_db",
    "worst_nmse_db",
)
_NEEDS = {"ber": ("data", "data_symbols"), "packet_loss": ("packets", "payload_bytes")}
_WARMING = ("warm_up", "warm_up_active")
_MOST_POINTS = 10_000
_MOST_TRIALS = 10_000_000


class Experiment:
    """Methods, a scenario, and what to vary. The arguments are the keys of an experiment file.

    Args:
        methods: Names, ``"oracle"``, callables, ``"module:function"``, or tables that hold one of
            those as ``method``, with a ``label`` and options. A table's ``told`` lists what the
            method gets of the truth: ``"noise_variance"``, ``"num_active"`` or both. A function
            also gets those that it has as parameters with no default.
        setting: The named setting to start from.
        scenario: Changes to it, and ``source`` for the conventions of a channel file.
        vary: Scenario parameters or method options, each with a list of values. Every combination
            is run. Names joined by commas take each value together.
        trials: At each combination.
        seed: Trial ``t`` draws from ``default_rng([seed, t])`` at every combination.
        title: Of the plots.
        plot: The metrics to plot. By default they are ``nmse_db``, ``aer`` and ``seconds``, with
            ``ber`` if there is data, and ``packet_loss`` if there are packets.
        measures: Your own, as functions of ``(trial, result)`` or ``"module:function"``; in a list,
            or in a table by name. Their means join the tables and the plots. One with a parameter
            named ``data`` or ``reception`` gets that too.
        warm_up: The slots that come before each trial. Methods with ``memory = false`` do not hear
            them, and the others remember them.
        warm_up_active: The devices that wake in each of those, in turn; by default ``num_active``.
        folder: Where the files named in the other arguments are looked for.
    """

    def __init__(
        self,
        *,
        methods: Sequence[Any],
        setting: str = "standard",
        scenario: Mapping[str, Any] | None = None,
        vary: Mapping[str, Sequence[Any]] | None = None,
        trials: int = 20,
        seed: int = 0,
        title: str = "",
        plot: Sequence[str] | None = None,
        measures: Mapping[str, Any] | Sequence[Any] = (),
        warm_up: int = 0,
        warm_up_active: int | None = None,
        folder: FilePath = ".",
    ) -> None:
        self.trials = checks.integer("trials", trials, 1, _MOST_TRIALS, "the size limit")
        self.seed, self.title = checks.integer("seed", seed, 0), str(title)
        own, self._setting = named_measures(measures), setting
        self._contenders = _contenders(methods, Path(folder), own)
        self._changes, self._vary = _table("scenario", scenario), _varied(vary, self._contenders)
        earlier = dict(zip(_WARMING, (warm_up, warm_up_active), strict=True))
        self._points = [_with_warm_up(point, earlier) for point in _combinations(self._vary)]
        self._scenarios = [self._scenario(point, Path(folder)) for point in self._points]
        has_data = any(scenario.mask_of_data() is not None for scenario in self._scenarios)
        if has_data and not any(TRUE_CHANNEL in (x.label, x.method) for x in self._contenders):
            self._contenders.append(contender(TRUE_CHANNEL, Path(folder), {}))
        has_packets = any(scenario.payload_bytes for scenario in self._scenarios)
        self._more = [*["ber"] * has_data, *["packet_loss"] * has_packets, *own]
        firsts = [_names(key)[0] for key in self._vary]  # a joined key is shown under that name
        self._axes = [f"set_{name}" if name in _COLUMNS else name for name in firsts]
        self._plot = self._plotted(plot, list(own))

    def _plotted(self, plot: Sequence[str] | None, own: list[str]) -> list[str]:
        """The metrics to plot, once the user's ``own`` are known to have columns to themselves."""
        from pymanopt_mras.plots import METRICS  # which loads Matplotlib; workers need not wait

        plot = ["nmse_db", "aer", *self._more, "seconds"] if plot is None else plot
        names = [checks.choice("metric", x, [*METRICS, *own]) for x in _listed("plot", plot)]
        for name, (what, field) in _NEEDS.items():
            if name in names and name not in self._more:
                raise InputError(
                    f"plot has {name}, but the scenario has no {what}; give it {field}"
                )
        taken = {*_COLUMNS, *_SUMMARY_COLUMNS, *self._axes}
        for name in (*MEASURES, *self._more):
            columns = {name, f"{name}_low", f"{name}_high"}
            if name in own and (clash := min(columns & taken, default="")):
                raise InputError(f"the tables already have a column {clash}; rename that measure")
            taken |= columns
        return names

    def _scenario(self, point: dict[str, Any], folder: Path) -> Scenario:
        values = self._changes | {name: point[name] for name in point if name in PARAMETERS}
        for name in ("channel", "pilots", "data_mask"):
            if is_file_name(values.get(name)):
                values[name] = folder / values[name]
        if "num_active" in point:
            values.pop("activity", None)
        if point.keys() & {"num_active", "activity"} and "activity_probability" not in point:
            values.pop("activity_probability", None)
        return named_setting(self._setting, **values)

    def _settings(self) -> dict[str, Any]:
        """Everything that decides the numbers, by name, as JSON values."""
        settings = {"seed": self.seed, "trials": self.trials, "setting": self._setting}
        varied = {name for point in self._points for name in point}
        for name in PARAMETERS:
            values = [digest(getattr(scenario, name)) for scenario in self._scenarios]
            same = name not in varied and values.count(values[0]) == len(values)
            settings[f"scenario.{name}"] = values[0] if same else values
        settings["vary"] = [[key, _shown(values)] for key, values in self._vary.items()]
        return settings | {"methods": [entry.described() for entry in self._contenders]}

    def plan(self) -> Plan:
        """The list of points and methods that it stands for. It is for ``sweep`` alone."""
        cells = itertools.product(*map(_shown, self._vary.values()))
        labels = [dict(zip(self._axes, row, strict=True)) for row in cells]
        points = list(map(Point, self._scenarios, self._points, labels))
        shown = self.title, self._axes, self._plot, self._more
        return Plan(points, self._contenders, self.trials, self.seed, *shown, self._settings())

    def __repr__(self) -> str:
        methods = ", ".join(entry.label for entry in self._contenders)
        return f"Experiment({len(self._points)} points x {self.trials} trials of {methods})"


def _contenders(methods: Any, folder: Path, measures: dict[str, Any]) -> list[Contender]:
    entries = [contender(each, folder, measures) for each in _listed("methods", methods)]
    labels = [entry.label for entry in entries]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"methods has {repeated[0]!r} twice; give each its own label")
    return entries


def _varied(vary: Any, entries: list[Contender]) -> dict[str, list]:
    """The table ``vary``, once each of its names is the scenario's or some method's."""
    table = {key: _listed(key, values) for key, values in _table("vary", vary).items()}
    allowed = dict.fromkeys(
        [*PARAMETERS, *_WARMING, *(name for x in entries for name in x.accepted())]
    )
    for name in itertools.chain(*map(_names, table)):
        checks.choice("parameter to vary", name, allowed)
    count = math.prod(map(len, table.values()))
    checks.integer("the number of combinations in vary", count, 1, _MOST_POINTS)
    return table


def _combinations(vary: dict[str, list]) -> list[dict[str, Any]]:
    """Each combination's values by name. Names that are joined by commas share a value."""
    pairs = (zip(vary, row, strict=True) for row in itertools.product(*vary.values()))
    return [{name: value for key, value in each for name in _names(key)} for each in pairs]


def _with_warm_up(point: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    """A point without one keeps the fingerprint that earlier releases gave it."""
    point = {name: x for name, x in usual.items() if x not in (None, 0)} | point
    counts = point.keys() & set(_WARMING)
    return point | {name: checks.integer(name, point[name], 0, _MOST_TRIALS) for name in counts}


def _names(key: str) -> list[str]:
    return [name.strip() for name in key.split(",")]


def _listed(name: str, values: Any) -> list:
    if isinstance(values, np.ndarray) and values.ndim == 1:
        values = values.tolist()
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"{name} is {values!r}; a list of at least one value is wanted")
    return list(values)


def _table(name: str, table: Any) -> dict:
    if table is not None and not isinstance(table, Mapping):
        raise InputError(f"{name} is {table!r}; a table of names and values is wanted")
    return dict(table or {})


def _shown(values: list) -> list:
    """Values as table cells, all different."""
    cells: list = []
    for value in values:
        if is_file_name(value):
            value = Path(value).name
        value = value.item() if isinstance(value, np.generic) else value
        cell = value if isinstance(value, int | float | str) else repr(value)
        cells.append(f"{cell} #{len(cells) + 1}" if cell in cells else cell)
    return cells
