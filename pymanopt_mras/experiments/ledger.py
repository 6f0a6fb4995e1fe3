"""Which of an experiment's runs a folder already holds, and which are still to do."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import Note, warn_of
from .contenders import Contender
from .fingerprint import digest
from .journal import Journal, Key
from .plan import Plan, Point


class Ledger:
    """A plan set against a journal.

    Args:
        plan: What is asked for.
        journal: What is on disk.
        rerun: Labels of methods whose runs are all to be made again.
        retry_failed: Whether failed runs are.
    """

    def __init__(
        self, plan: Plan, journal: Journal, rerun: Sequence[str], retry_failed: bool
    ) -> None:
        self._plan, self._journal = plan, journal
        self._rerun, self._retry = checked_labels(plan, rerun), retry_failed
        self._old: dict[Key, dict[str, Any]] = {}
        for entry in plan.contenders:
            codes = {key.code for key in journal.runs if key.method == entry.label}
            if entry.code in codes or entry.label in self._rerun:
                continue
            old = self._of_version_1(entry) or self._of_an_earlier_package(entry, codes)
            whole = len(old) == len(plan.points) * plan.trials
            if whole and not (
                retry_failed and any(run["outcome"]["error"] for run in old.values())
            ):
                self._old |= old
                release = next(iter(old.values()))["release"]
                message = (
                    f"the numbers of {entry.label} were made by release {release}; "
                    f"--rerun {entry.label} (rerun=) makes them again"
                )
            elif codes or any(
                entry.label in x["outcomes"] for x in journal.trials_of_version_1.values()
            ):
                message = (
                    f"the code or the options of {entry.label} have changed, so all its trials run "
                    "again; the earlier ones stay in the journal"
                )
            else:
                continue
            warn_of([Note("changed-code", message)], depth=2)

    def pending(self) -> Iterator[tuple[Key, Point, Contender]]:
        """The runs to make. Trials go round the points, so that the time left is a fair guess."""
        plan = self._plan
        for number, point, entry in itertools.product(
            range(plan.trials), plan.points, plan.contenders
        ):
            run = self.run(key := self.key(point, number, entry))
            if (
                run is None
                or entry.label in self._rerun
                or (self._retry and run["outcome"]["error"])
            ):
                yield key, point, entry

    @staticmethod
    def key(point: Point, number: int, entry: Contender) -> Key:
        """The name of a run."""
        return Key(point.fingerprint, number, entry.label, entry.code)

    def run(self, key: Key) -> dict[str, Any] | None:
        """A finished run: its ``active``, ``num_devices``, ``outcome`` and ``release``."""
        return self._old.get(key) or self._journal.runs.get(key)

    def _of_an_earlier_package(
        self, entry: Contender, codes: set[str]
    ) -> dict[Key, dict[str, Any]]:
        """The runs of one of our own methods, if nothing but this package can have changed."""
        is_plain = isinstance(entry.method, str) and not (entry.asks or entry.measures)
        settings, runs = self._journal.earlier_settings, self._journal.runs
        is_same = json.loads(json.dumps(entry.described())) in settings.get("methods", ())
        if not (is_plain and is_same and len(codes) == 1):
            return {}
        return {
            self.key(point, number, entry): runs[old]
            for point in self._plan.points
            for number in range(self._plan.trials)
            if (old := Key(point.fingerprint_among(settings), number, entry.label, *codes)) in runs
        }

    def _of_version_1(self, entry: Contender) -> dict[Key, dict[str, Any]]:
        """The method's runs from the first format, which named points by their number."""
        if (stored := self._journal.version_1) is None:
            return {}
        settings, runs = stored["settings"], {}
        if json.loads(json.dumps(entry.described())) not in settings["methods"]:
            return {}
        places = list(itertools.product(*(values for _, values in settings["vary"])))
        for point in self._plan.points:
            if (shown := tuple(point.labels.values())) not in places:
                continue
            place = places.index(shown)
            for name, old in settings.items():
                if name.startswith("scenario."):
                    now = digest(getattr(point.scenario, name.removeprefix("scenario.")))
                    if old != now and not (
                        isinstance(old, list) and old[place : place + 1] == [now]
                    ):
                        break
            else:
                for number in range(self._plan.trials):
                    if record := self._journal.trials_of_version_1.get((place, number)):
                        made = {
                            "outcome": record["outcomes"][entry.label],
                            "release": stored["versions"]["pymanopt-mras"],
                        }
                        runs[self.key(point, number, entry)] = record | made
        return runs


def checked_labels(plan: Plan, labels: Sequence[str]) -> list[str]:
    """Labels of the plan's methods; one alone need not be in a list."""
    known = [entry.label for entry in plan.contenders]
    return [
        checks.choice("method", x, known) for x in ([labels] if isinstance(labels, str) else labels)
    ]
