"""Whether mras-plus knows when it is wrong: ``python benchmarks/trust.py --data FOLDER``."""

from functools import partial

import numpy as np
from common import TRACED, header, line, links, main, run, within_3_db
from problems import random_problem

import pymanopt_mras as mras

PROBLEMS = 500
RATES = (0.1, 0.01, 0.001, 1e-6)


def _silent_scores(trial, result):
    return np.delete(result.scores, trial.active)


def false_alarms():
    """A device is active if its score passes minus the log of the rate, so one run gives all."""
    header("rate asked for", *RATES)
    rows = {
        "`medium`, 6 sending": (mras.setting("medium"), 200),
        "`flat`, 20 sending": (mras.setting("flat"), 30),
    }
    for label, (scenario, trials) in rows.items():
        scores = run(scenario, trials, {"scores": _silent_scores}).scores
        line(
            f"{label}: {scores.size} tests",
            *(f"{np.mean(scores >= -np.log(r)):.2g}" for r in RATES),
        )


def random_problems():
    found = run(partial(random_problem, files=[links(name) for name in TRACED]), PROBLEMS)
    poor, good = (found.nmse > -3) | (found.aer > 0.2), found.nmse < -15
    header(f"of {PROBLEMS} random problems", "count")
    line("worse than -3 dB or AER 0.2", poor.sum())
    line("... with no warning", (poor & ~found.warned).sum())
    line("better than -15 dB", good.sum())
    line("... with a warning", (good & found.warned).sum())
    line("with a fault reported, though there is none", found.faults.sum())
    line(f"of {len(found.bars)} devices found, with bars within 3 dB", within_3_db(found))


if __name__ == "__main__":
    main(__doc__, false_alarms, random_problems)
