"""RG-MRAS and RC-MRAS, with their options: ``python benchmarks/paper.py [TABLE...]``."""

import time

import numpy as np
from common import BOUND, cell, header, line, main, run
from peers import Dense
from problems import random_size

from pymanopt_mras import setting

LOG = {"method": "rc-mras", "penalty": "log"}
VARIANTS = {
    "`rg-mras`": {"method": "rg-mras"},
    "`rc-mras`": {"method": "rc-mras"},
    '`rc-mras`, `penalty="log"`': LOG,
}


def _yardstick(trial, _):
    dense, start = Dense(trial), time.perf_counter()
    dense.amp()
    return time.perf_counter() - start


def settings():
    header("setting", *VARIANTS)
    for name, trials in {
        "standard": 5,
        "crowded": 3,
        "medium": 20,
        "short": 20,
        "minimal": 20,
    }.items():
        found = [run(setting(name), trials, {"amp": _yardstick}, **v) for v in VARIANTS.values()]
        cells = (f"{cell(f)}; {np.median(f.seconds / f.amp):.2g}; {f.warned.sum()}" for f in found)
        line(f"`{name}`, {trials} trials", *cells)


def log_penalty():
    rows = {
        "`medium`": ({}, 2),
        "... 0 dB SNR": ({"snr_db": 0}, 2),
        "... 30 dB SNR": ({"snr_db": 30}, 2),
        "... powers over 20 dB": ({"power_spread_db": 20}, 2),
        "... powers over 35 dB": ({"power_spread_db": 35}, 2),
        "... half of the antennas": ({"num_sampled_antennas": 32}, 2),
        "... `rank=4` for two clusters": ({}, 4),
        "... `rank=8`": ({}, 8),
    }
    cases = [(label, setting("medium", **more), rank, 10) for label, (more, rank) in rows.items()]
    header('`rc-mras`, `penalty="log"`', "NMSE", "median gap", "worst gap")
    for label, scenario, rank, trials in [*cases, ("random sizes, `rank=4`", random_size, 4, 30)]:
        found = run(scenario, trials, BOUND, **LOG, rank=rank)
        gaps = found.nmse - found.bound
        line(label, cell(found), f"{np.median(gaps):.1f}", f"{gaps.max():.1f}")


if __name__ == "__main__":
    main(__doc__, settings, log_penalty)
