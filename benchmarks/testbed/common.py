"""What the accuracy benchmarks share: held-out draws, their measures, and Markdown tables.

Defaults were tuned on other seeds; these draw from ``default_rng([SEED, trial])``. Nothing is
cached, so every figure comes from the code as it stands.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np

import pymanopt_mras as mras

SEED = 909
UMI, CDL, MUNICH = "umi_28ghz", "cdl_d_28ghz", "rt_munich_28ghz"
TRACED = (UMI, CDL, MUNICH)
options = SimpleNamespace(data=None, jobs=-1)


class AbsentError(Exception):
    """A table needs a file that is not there."""


def data(name):
    """The path of an outside channel file."""
    if options.data is None or not (path := options.data / f"{name}.npz").exists():
        raise AbsentError(f"it needs {name}.npz in the folder given as --data")
    return path


@functools.cache
def links(name):
    return mras.load_channels(data(name))


def draw(scenario, number, seed=SEED):
    """``scenario`` may be a function of the trial's generator."""
    rng = np.random.default_rng([seed, number])
    return mras.simulate(scenario(rng) if callable(scenario) else scenario, rng)


def quietly(system, received, **settings):
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        return mras.estimate(system, received, **settings)


def solve(trial, **settings):
    return quietly(trial.system, trial.received, **settings)


def _in_a_worker(folder, function, number):
    options.data = folder
    return function(number)


def in_parallel(function, count):
    """``function`` of each number below ``count``."""
    tasks = (joblib.delayed(_in_a_worker)(options.data, function, n) for n in range(count))
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        return joblib.Parallel(options.jobs, batch_size=1)(tasks)


def _measure(scenario, seed, extra, settings, number):
    trial = draw(scenario, number, seed)
    start = time.perf_counter()
    result = solve(trial, **settings)
    row = {"seconds": time.perf_counter() - start, "aer": mras.activity_errors(trial, result).aer}
    row |= {"nmse": mras.nmse(trial, result) if len(trial.active) else np.nan}
    row |= {"warned": bool(result.warnings), "bars": [], "faults": bool(result.faults)}
    if result.error_variance is not None:
        for device, expected in zip(result.active, result.error_variance, strict=True):
            error = np.mean(np.abs(result.channel(device) - trial.channel(device)) ** 2)
            if device in trial.active:
                row["bars"].append(10 * np.log10(expected / error))
    return row | {name: measure(trial, result) for name, measure in extra.items()}


def run(scenario, trials=20, extra=None, seed=SEED, **settings):
    """Arrays over the trials; ``bars`` is over all devices, expected error over true, in dB."""
    rows = in_parallel(functools.partial(_measure, scenario, seed, extra or {}, settings), trials)
    found = {name: np.array([row[name] for row in rows]) for name in rows[0] if name != "bars"}
    return SimpleNamespace(**found, bars=np.concatenate([row["bars"] for row in rows]))


BOUND = {"bound": lambda trial, _: mras.oracle_bound(trial)}


def line(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    line(*cells)
    print("|" + "---|" * len(cells))


def cell(found, worst=True):
    """The median NMSE, the worst, and the mean AER unless it is 0."""
    text = f"{np.median(found.nmse):.1f}" + (f" / {found.nmse.max():.1f}" if worst else "")
    return text + (f" ({found.aer.mean():.3f})" if found.aer.any() else "")


def within_3_db(found):
    return f"{np.mean(np.abs(found.bars) <= 3):.0%}"


def main(description, *tables):
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(by_name))
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="of the outside channel files")
    parser.add_argument("--jobs", type=int, default=-1, help="(default: all cores)")
    arguments = parser.parse_args()
    options.data, options.jobs = arguments.data, arguments.jobs
    if unknown := set(arguments.tables) - by_name.keys():
        parser.error(f"no table {min(unknown)}")
    for name in arguments.tables or by_name:
        try:
            by_name[name]()
        except AbsentError as error:
            print(f"\nthe rest of {name} is skipped: {error}")
