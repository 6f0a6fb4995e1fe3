"""``mras sweep`` and ``mras reproduce``. Their modules load on use, as they are slow to."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pymanopt_mras._helpers import checks
from .arguments import given

_RUNNING = ("jobs", "scheduler", "rerun", "retry_failed", "figure_format", "bands")


def register(commands: Any) -> None:
    """Add the two commands."""
    sweep = commands.add_parser("sweep", help="run or resume a Monte Carlo experiment")
    sweep.add_argument("experiment", type=Path, help="a TOML file")
    sweep.add_argument("-o", "--output", type=Path, help="a folder (default: results/NAME)")
    sweep.set_defaults(run=_resumable(_sweep))
    reproduce = commands.add_parser("reproduce", help="draw the paper's figures")
    reproduce.add_argument("names", nargs="*", metavar="NAME", help="figures (default: all)")
    reproduce.add_argument("--list", action="store_true", help="print the figures' names")
    reproduce.add_argument(
        "-o", "--output", type=Path, help="(default: figures/full or figures/quick)"
    )
    reproduce.add_argument(
        "--channels", nargs="+", type=Path, default=[], metavar="FILE", help="for third-party"
    )
    reproduce.set_defaults(run=_resumable(_reproduce))
    for parser in (sweep, reproduce):
        parser.add_argument("--quick", action="store_true", help="use the file's [quick] table")
        parser.add_argument("--trials", type=int, help="in place of the file's")
        parser.add_argument("-j", "--jobs", type=int, help="local workers (default: all cores)")
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
        parser.add_argument(
            "--rerun", action="append", default=[], metavar="LABEL", help="run this method again"
        )
        parser.add_argument("--retry-failed", action="store_true", help="run failed trials again")
        parser.add_argument(
            "--format",
            dest="figure_format",
            choices=("png", "pdf", "svg"),
            default="png",
            help="of the figures (default: png)",
        )
        parser.add_argument(
            "--no-bands", dest="bands", action="store_false", help="draw no confidence intervals"
        )


def _resumable(
    command: Callable[[argparse.Namespace], None],
) -> Callable[[argparse.Namespace], int]:
    def run(options: argparse.Namespace) -> int:
        from pymanopt_mras.experiments.workers import WorkerLostError

        try:
            command(options)
        except WorkerLostError as error:
            print(f"mras: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            raise KeyboardInterrupt("a sweep resumes with the same command") from None
        return 0

    return run


def _sweep(options: argparse.Namespace) -> None:
    from pymanopt_mras.experiments import load_experiment, sweep

    experiment = load_experiment(
        options.experiment, quick=options.quick, **given(options, ("trials",))
    )
    output = options.output or Path("results", options.experiment.stem)
    result = sweep(experiment, output, **given(options, _RUNNING))
    columns = [
        *experiment.plan().axes,
        "method",
        "nmse_db",
        "worst_nmse_db",
        "aer",
        *experiment.plan().more,
        "seconds",
        "failed",
        "capped",
        *["told"] * any(row["told"] for row in result.summary),
    ]
    lines = [columns] + [[_cell(row[column]) for column in columns] for row in result.summary]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
    print(f"wrote {output}")


def _reproduce(options: argparse.Namespace) -> None:
    from pymanopt_mras.experiments.reproduce import FIGURES, reproduce

    if options.list:
        print("\n".join(FIGURES))
        return
    names = [checks.choice("figure", name, FIGURES) for name in options.names] or FIGURES
    if options.trials is not None:
        checks.integer("--trials", options.trials, 1)
    output = options.output or Path("figures", "quick" if options.quick else "full")
    settings = {name: getattr(options, name) for name in ("quick", "trials", "channels", *_RUNNING)}
    for name in names:
        print(f"wrote {reproduce(name, output, **settings)}", flush=True)


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else " ".join(str(value).split())
