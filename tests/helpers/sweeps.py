"""Small sweeps, and their tables."""

import csv

from conftest import TINY

from pymanopt_mras.experiments import Experiment, sweep

SCENARIO = "[scenario]\n" + "".join(f"{name} = {value}\n" for name, value in TINY.items())


def run(folder, methods=("omp",), jobs=1, running=None, **settings):
    experiment = Experiment(**{"methods": methods, "scenario": TINY, "trials": 3} | settings)
    return sweep(experiment, folder, jobs=jobs, progress=False, **running or {})


def table(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def errors(rows):
    return [float(row["nmse_db"]) for row in rows]
