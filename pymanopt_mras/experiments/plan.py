"""An experiment spelled out, as the runner and the command need it."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..simulation.scenario import Scenario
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
        return self.fingerprint_among(None)

    def fingerprint_among(self, settings: Container[str] | None) -> str:
        """As a release gave it that had only these settings, and the rest at their defaults."""
        options = {n: x for n, x in self.values.items() if not hasattr(self.scenario, n)}
        known = digest(self.scenario)
        for name in list(known) if settings is not None else ():
            is_default = known[name] == digest(getattr(Scenario, name, None))
            if is_default and f"scenario.{name}" not in (settings or ()):
                del known[name]
        return short_hash([known, digest(options)])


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
