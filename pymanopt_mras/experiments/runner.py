"""Run a sweep on local cores or on a Dask cluster, and resume it after any interruption."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import Note, warn_of
from pymanopt_mras.files.reading import FilePath
from .contenders import Contender
from .experiment import Experiment
from .experiment_file import load_experiment
from .journal import Journal, Key, open_journal
from .ledger import Ledger, checked_labels
from .plan import Plan, Point
from .trial import MEASURES, fatal_run, run_trial
from .workers import Pool, WorkerLostError, open_pool, run_jobs

FORMATS = ("png", "pdf", "svg")
_OUTPUTS = ["trials.csv", "summary.csv", "roc.csv"]
_OUTPUTS += [f"{name}.{ending}" for name in ("summary", "roc") for ending in FORMATS]
_Task = tuple[Key, Point, Contender]


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The rows of a sweep's three tables, as dicts; ``pandas.DataFrame`` takes them as they are.

    Attributes:
        folder: Where the files are.
        trials: One row for each point, trial and method.
        summary: One row for each point and method.
        roc: One row for each point, method and threshold.
    """

    folder: Path
    trials: list[dict[str, Any]]
    summary: list[dict[str, Any]]
    roc: list[dict[str, Any]]

    def __repr__(self) -> str:
        failed = sum(row["failed"] for row in self.summary)
        return f"SweepResult({len(self.trials)} runs, {failed} failed)"


def sweep(
    experiment: Experiment | FilePath,
    output: FilePath,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    rerun: Sequence[str] = (),
    retry_failed: bool = False,
    figure_format: str = "png",
    bands: bool = True,
) -> SweepResult:
    """Run an experiment's unfinished trials, and write its tables and plots.

    Args:
        experiment: An Experiment, or its file.
        output: The folder. If it holds part of this sweep, the rest is run. Trials, methods and
            points may have been added, and a method whose code has changed runs again.
        jobs: Local worker processes, each with one BLAS thread; one for each core by default.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        progress: Show a bar with the time left.
        rerun: Labels of methods to run again, though their trials are there.
        retry_failed: Run the failed trials again.
        figure_format: ``"png"``, ``"pdf"`` or ``"svg"``.
        bands: Whether the figures show the confidence intervals.

    Returns:
        Its ``trials``, ``summary`` and ``roc`` as lists of dicts, one for each row of those tables.
    """
    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    workers = joblib.cpu_count() if jobs is None else checks.integer("jobs", jobs, 1, 4096)
    plan, folder = experiment.plan(), Path(output)
    rerun = checked_labels(plan, rerun)
    checks.choice("figure_format", figure_format, FORMATS)
    # A function object may share state with its caller, which only this process can show it.
    inline = jobs == 1 and scheduler is None and any(e.is_object for e in plan.contenders)
    with (
        nullcontext() if inline else open_pool(workers, scheduler) as pool,
        open_journal(folder, plan.settings, _OUTPUTS) as journal,
    ):
        ledger = Ledger(plan, journal, rerun, retry_failed)
        _run(plan, list(ledger.pending()), journal, pool, progress)
        result = _tables(plan, ledger, folder)
        _write(plan, result, figure_format, bands)
    warn_of(note for entry in plan.contenders for note in _failures(plan, ledger, entry))
    return result


def _failures(plan: Plan, ledger: Ledger, entry: Contender) -> Iterator[Note]:
    keys = [ledger.key(point, n, entry) for point in plan.points for n in range(plan.trials)]
    outcomes = [run["outcome"] for run in map(ledger.run, keys) if run]
    kinds = {
        entry.label: [each["error"] for each in outcomes if each["error"]],
        f"a measure of {entry.label}": [
            x["failed_measures"][0] for x in outcomes if "failed_measures" in x
        ],
    }
    for name, errors in kinds.items():
        if errors:
            yield Note(
                "failed-trials",
                f"{name} failed on {len(errors)} of {len(keys)} trials, which its averages leave "
                f"out; the first error: {errors[0]}",
            )


def _run(
    plan: Plan, tasks: list[_Task], journal: Journal, pool: Pool | None, progress: bool
) -> None:
    def job(task: _Task) -> partial:
        key, point, entry = task
        return partial(run_trial, [plan.seed, key.trial], point.scenario, point.values, entry)

    answers: Iterator = ((task, job(task)()) for task in tasks)
    if pool is not None:
        answers = run_jobs(pool, tasks, lambda task: task[2].pickled(job(task)))
    total = len(plan.points) * plan.trials * len(plan.contenders)
    with tqdm(
        total=total, initial=total - len(tasks), unit="run", disable=not progress, smoothing=0
    ) as bar:
        try:
            for (key, point, _), answer in answers:
                journal.add(key, answer or fatal_run(point.scenario))
                bar.update()
        except WorkerLostError as error:
            raise WorkerLostError(
                f"{error}; the finished trials are saved, and the same command resumes"
            ) from None


def _tables(plan: Plan, ledger: Ledger, folder: Path) -> SweepResult:
    # This loads scipy.stats, for which workers need not wait.
    from .statistics import roc_curve, summarise, summarise_more

    result = SweepResult(folder, [], [], [])
    for point in plan.points:
        for entry in plan.contenders:
            runs: list = [ledger.run(ledger.key(point, n, entry)) for n in range(plan.trials)]
            keys, told = (
                point.labels | {"method": entry.label},
                {"told": entry.told_at(point.values)},
            )
            release = {"release": runs[0]["release"]} | told
            result.summary.append(
                keys | summarise(runs) | release | summarise_more(runs, plan.more)
            )
            result.roc.extend(keys | row | told for row in roc_curve(runs))
            for number, run in enumerate(runs):
                names = (*MEASURES, "error", "warning", "stop_reason")
                cells = {name: run["outcome"].get(name) for name in names}
                more = {name: run["outcome"].get("more", {}).get(name) for name in plan.more}
                result.trials.append(keys | {"trial": number} | cells | release | more)
    return result


def _write(plan: Plan, result: SweepResult, ending: str, bands: bool) -> None:
    folder, axes, title = result.folder, plan.axes, plan.title
    from . import report  # which loads Matplotlib, for which workers need not wait

    report.write_table(folder / "trials.csv", result.trials)
    report.write_table(folder / "summary.csv", result.summary)
    columns = [*axes, "method", "threshold", "false_alarm_rate", "detection_rate", "told"]
    report.write_table(folder / "roc.csv", result.roc, columns)
    figure = report.summary_figure(result.summary, axes, plan.metrics, title, bands)
    report.save_figure(figure, folder / f"summary.{ending}")
    report.save_figure(report.roc_figure(result.roc, axes, title), folder / f"roc.{ending}")
