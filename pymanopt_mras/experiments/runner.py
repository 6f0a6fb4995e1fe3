"""Run a sweep on local cores or on a Dask cluster, and resume it after any interruption."""

import itertools
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from .. import checks
from ..checks import InputError, MrasWarning
from ..files.reading import FilePath
from . import report
from .experiment import Experiment
from .experiment_file import load_experiment
from .journal import Journal, open_journal
from .statistics import roc_curve, summarise
from .trial import MEASURES, run_trial

_OUTPUTS = ["trials.csv", "summary.csv", "roc.csv", "summary.png", "roc.png"]
_RESTARTS = 2  # of lost local workers, with no trial finished in between


class WorkerLostError(RuntimeError):
    """Workers keep dying. What finished is on disk."""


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
) -> SweepResult:
    """Run an experiment's unfinished trials, and write its tables and plots.

    Args:
        experiment: An Experiment, or its file.
        output: The folder. If it holds part of this sweep, the rest is run.
        jobs: Local worker processes, each with one BLAS thread; one for each core by default.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        progress: Show a bar with the time left.
    """
    if not isinstance(experiment, Experiment):
        experiment = load_experiment(experiment)
    workers = -1 if jobs is None else checks.integer("jobs", jobs, 1, 4096)
    folder = Path(output)
    with _backend(scheduler), open_journal(folder, experiment._settings(), _OUTPUTS) as journal:
        _run(experiment, journal, -1 if scheduler else workers, progress)
        result = _tables(experiment, journal, folder)
        _write(experiment, result)
    for entry in experiment._contenders:
        rows = [row for row in result.trials if row["method"] == entry.label]
        if errors := [row["error"] for row in rows if row["error"]]:
            warnings.warn(
                f"{entry.label} failed on {len(errors)} of {len(rows)} trials, which its averages "
                f"leave out; the first error: {errors[0]}",
                MrasWarning,
                stacklevel=2,
            )
    return result


@contextmanager
def _backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install this package's [dask] extra") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler {scheduler}: {error}") from None
    with client, joblib.parallel_config(backend="dask", client=client):
        yield


def _run(experiment: Experiment, journal: Journal, workers: int, progress: bool) -> None:
    points, restarts = range(len(experiment._points)), 0
    total = len(points) * experiment.trials
    with tqdm(
        total=total, initial=len(journal.records), unit="trial", disable=not progress, smoothing=0
    ) as bar:
        while len(done := set(journal.records)) < total:
            # Trials go round the points, so that the time left is a fair guess from the start.
            tasks = (
                joblib.delayed(run_trial)(
                    point,
                    number,
                    experiment.seed,
                    experiment._scenarios[point],
                    experiment._points[point],
                    experiment._contenders,
                )
                for number, point in itertools.product(range(experiment.trials), points)
                if (point, number) not in done
            )
            parallel = joblib.Parallel(
                workers, return_as="generator_unordered", batch_size=1, max_nbytes=None
            )
            try:
                for record in parallel(tasks):
                    journal.add(record)
                    bar.update()
                    restarts = 0
            except Exception as error:
                if not _is_lost_worker(error):
                    raise
                if (restarts := restarts + 1) > _RESTARTS:
                    raise WorkerLostError(
                        f"workers keep dying, perhaps for want of memory; {len(journal.records)} "
                        f"of {total} trials are saved, and the same command resumes"
                    ) from error


def _is_lost_worker(error: Exception) -> bool:
    """Dask's errors go by name, since Dask may not be installed."""
    dask_names = ("KilledWorker", "CommClosedError", "FutureCancelledError")
    return isinstance(error, BrokenExecutor) or type(error).__name__ in dask_names


def _tables(experiment: Experiment, journal: Journal, folder: Path) -> SweepResult:
    result = SweepResult(folder, [], [], [])
    for point, labels in enumerate(experiment._labels):
        records = [journal.records[point, number] for number in range(experiment.trials)]
        for entry in experiment._contenders:
            keys = labels | {"method": entry.label}
            result.summary.append(keys | summarise(records, entry.label))
            result.roc.extend(keys | row for row in roc_curve(records, entry.label))
            for record in records:
                outcome = record["outcomes"][entry.label]
                cells = {name: outcome[name] for name in (*MEASURES, "error", "warning")}
                result.trials.append(keys | {"trial": record["trial"]} | cells)
    return result


def _write(experiment: Experiment, result: SweepResult) -> None:
    folder, axes, title = result.folder, experiment._axes, experiment.title
    report.write_table(folder / "trials.csv", result.trials)
    report.write_table(folder / "summary.csv", result.summary)
    columns = [*axes, "method", "threshold", "false_alarm_rate", "detection_rate"]
    report.write_table(folder / "roc.csv", result.roc, columns)
    figure = report.summary_figure(result.summary, axes, experiment._plot, title)
    report.save_figure(figure, folder / "summary.png")
    report.save_figure(report.roc_figure(result.roc, axes, title), folder / "roc.png")
