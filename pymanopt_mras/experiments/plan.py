"""An experiment spelled out, as the runner and the command need it."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pymanopt_mras.simulation.scenario import Scenario
from pymanopt_mras.simulation.settings import PARAMETERS
from .contenders import Contender
from .fingerprint import digest, short_hash


@dataclass(frozen=True)
class Point:
    """One combination of the varied values.

    Attributes:
        values: By parameter or option.
        labels: The same as table cells, by column.
    """

    scenario: Scenario
    values: dict[str, Any]
    labels: dict[str, Any]

    @cached_property
    def fingerprint(self) -> str:
        """Of all that decides its numbers, and not of its place among the points."""
        return self._hashed(digest(self.scenario))

    def fingerprint_among(self, settings: Container[str]) -> str:
        """As a release gave it that had only these settings, and the rest at their defaults."""
        known = {
            name: value
            for name, value in digest(self.scenario).items()
            if f"scenario.{name}" in settings or value != digest(getattr(Scenario, name, None))
        }
        return self._hashed(known)

    def _hashed(self, fields: dict[str, Any]) -> str:
        options = {n: x for n, x in self.values.items() if n not in PARAMETERS}
        return short_hash([fields, digest(options)])


@dataclass(frozen=True)
class Plan:
    """What to run, and how to show it.

    Attributes:
        axes: The columns of the varied values.
        metrics: Those to plot.
        more: The names of the measures beyond those of every sweep.
        settings: All that decides the numbers but the code, as JSON values by name.
    """

    points: list[Point]
    contenders: list[Contender]
    trials: int
    seed: int
    title: str
    axes: list[str]
    metrics: list[str]
    more: list[str]
    settings: dict[str, Any]
