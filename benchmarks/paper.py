"""RG-MRAS and RC-MRAS, with their options: ``python benchmarks/paper.py [TABLE...]``."""

import time

import numpy as np
from peers import Dense
from testbed.common import BOUND, cell, header, line, main, run
from testbed.problems import random_size

from pymanopt_mras import setting

LOG = {"method": "rc-mras", "penalty": "log"}
PRINTED = {"working_set": False, "nu": 0.3, "rho": 1 / 0.039}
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
        "standard": 6,
        "crowded": 4,
        "medium": 10,
        "short": 10,
        "minimal": 10,
    }.items():
        found = [run(setting(name), trials, {"amp": _yardstick}, **v) for v in VARIANTS.values()]
        cells = (f"{cell(f)}; x {np.median(f.seconds / f.amp):.2g}" for f in found)
        line(f"`{name}`, {trials} trials", *cells)
    found = [run(setting(), 2, method=method, **PRINTED) for method in ("rg-mras", "rc-mras")]
    line("`standard`, the paper's iteration and constants", *map(cell, found), "")


def log_penalty():
    rows = {f"{snr} dB SNR": {"snr_db": snr} for snr in (0, 30)}
    rows |= {"powers over 20 dB": {"power_spread_db": 20}, "Mp = 32": {"num_sampled_antennas": 32}}
    cases = [
        (f"`medium`, {label}", setting("medium", **more), 2, 10) for label, more in rows.items()
    ]
    cases += [
        ("`medium`, `rank=8`", setting("medium"), 8, 10),
        ("random sizes", random_size, 4, 30),
    ]
    header('`rc-mras`, `penalty="log"`', "NMSE", "median gap", "worst gap")
    for label, scenario, rank, trials in cases:
        found = run(scenario, trials, BOUND, **LOG, rank=rank)
        gaps = found.nmse - found.bound
        line(label, cell(found), f"{np.median(gaps):.1f}", f"{gaps.max():.1f}")


if __name__ == "__main__":
    main(__doc__, settings, log_penalty)
