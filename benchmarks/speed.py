"""Speed and memory, as ratios: ``python benchmarks/speed.py [TABLE...] --data FOLDER``.

It needs the ``test`` extra, and an otherwise idle machine.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from common import MUNICH, SEED, TRACED, draw, header, line, links, main
from peers import Dense
from pymanopt.optimizers import ConjugateGradient
from threadpoolctl import threadpool_limits

import pymanopt_mras as mras
from pymanopt_mras.experiments import Experiment, sweep


def draws(name, count, **changes):
    return [draw(mras.setting(name, **changes), number) for number in range(count)]


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def median_time(trials, **options):
    return np.median([seconds(mras.estimate, t.system, t.received, **options) for t in trials])


def against_amp():
    """Each estimate is timed beside 20 dense EM-AMP iterations on the same draw."""

    def compare(label, trials):
        times = np.array([[median_time([t]), seconds(Dense(t).amp)] for t in trials])
        line(
            label, f"{np.median(times[:, 0]):.2f} s", f"{np.median(times[:, 0] / times[:, 1]):.2g}"
        )

    header("`mras-plus` on", "time", "over the dense AMP's")
    median_time(draws("short", 1))
    for name in ("standard", "short"):
        compare(f"`{name}`", draws(name, 10))
    for name in TRACED:
        compare(f"`traced`, {name}", draws("traced", 5, channel=links(name)))
    sizes = {"num_devices": 1000, "num_active": 50, "pilot_length": 256}
    compare(f"`massive`, 50 of 1000, {MUNICH}", draws("massive", 1, channel=links(MUNICH), **sizes))


def against_peers():
    header("what", "measured")
    trials = draws("standard", 10)
    median_time(trials[:1])
    times = []
    for trial in trials:  # side by side, so that a slow minute touches all alike
        dense = Dense(trial)
        filters = np.median([seconds(dense.matched_filter) for _ in range(5)])
        ours = (median_time([trial], method=method) for method in ("mras-plus", "amp"))
        times.append([filters, seconds(dense.amp), *ours])
    matched, amp, plus, tuned = np.median(times, axis=0)
    line(
        "20 dense EM-AMP iterations on `standard`", f"{amp:.2f} s, {mras.nmse(trial, dense):.1f} dB"
    )
    fista = np.median([seconds(Dense(t).pylops_fista, 0.06, 150) for t in trials[:3]])
    line("`mras-plus` on `standard`", f"{plus:.3f} s")
    line("... over our own `amp`", f"{plus / tuned:.2f}")
    line("... over 150 iterations of PyLops FISTA", f"1/{fista / plus:.0f}")
    line("... in dense matched filters", f"{plus / matched:.1f}")


def fista_to_the_same_error():
    """PyLops gets the best of several weights, and stops the moment it is within 0.1 dB."""
    ratios = []
    for trial in draws("standard", 3):
        start = time.perf_counter()
        result = mras.estimate(trial.system, trial.received, method="fista")
        ours, target, dense = time.perf_counter() - start, mras.nmse(trial, result), Dense(trial)
        needed = {}
        for weight in (0.05, 0.08, 0.12):
            errors = []

            def score(unknowns, dense=dense, errors=errors, trial=trial):
                dense.unknowns = unknowns.reshape(dense.shape)
                errors.append(mras.nmse(trial, dense) if len(errors) % 10 == 9 else 0)

            dense.pylops_fista(weight, 300, score)
            needed[weight] = next((i + 1 for i, e in enumerate(errors) if e < target + 0.1), 300)
        weight = min(needed, key=needed.get)
        ratios.append(ours / seconds(dense.pylops_fista, weight, needed[weight]))
    line("`fista` over PyLops FISTA, to the same error", f"{np.median(ratios):.2f}")


def conjugate_gradient_iteration():
    (trial,) = draws("standard", 1)
    start = mras.spectral_start(trial.system, trial.received, 2)
    ours = mras.lifted_problem(trial.system, trial.received, 2, nu=0.3, rho=6.0)
    theirs = Dense(trial).product_problem(2, 0.3, 6.0)
    assert np.isclose(ours.cost(start), theirs.cost(list(start)))
    run = ConjugateGradient("PolakRibiere", max_iterations=30, verbosity=0).run
    ratios = [
        seconds(run, theirs, initial_point=list(start)) / seconds(run, ours, initial_point=start)
        for _ in range(3)
    ]
    line(
        "a ConjugateGradient iteration, over `Product` with autograd", f"1/{np.median(ratios):.1f}"
    )


def allocated(trial):
    tracemalloc.start()
    mras.estimate(trial.system, trial.received)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def whole_process(method, **changes):
    """The peak resident memory, in MB, of a new Python that simulates and estimates. Linux only."""
    code = (
        f"import pymanopt_mras as m; t = m.simulate(m.setting(**{changes}), 0);"
        f"m.estimate(t.system, t.received, method={method!r});"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", code])) * 1024 / 1e6


def growth():
    header("what", "measured")
    few, many = draws("standard", 5), draws("standard", 5, num_devices=600)
    line(
        "`mras-plus` with ten times the devices: time",
        f"x {median_time(many) / median_time(few):.1f}",
    )
    line("... memory allocated", f"x {allocated(many[0]) / allocated(few[0]):.1f}")
    large = {"num_devices": 1000, "num_active": 50, "num_antennas": 256}
    line(
        "... at N = 1000, K = 50, M = 256: time",
        f"{median_time(draws('standard', 1, **large)):.1f} s",
    )
    if sys.platform == "linux":
        line("... peak memory of the process", f"{whole_process('mras-plus', **large):.0f} MB")
        line(
            "`rc-mras` on `standard`: peak memory of the process",
            f"{whole_process('rc-mras'):.0f} MB",
        )


def two_cores():
    experiment = Experiment(methods=["mras-plus", "amp", "omp"], trials=20, seed=SEED)
    run, ratios = partial(seconds, sweep, experiment, progress=False), []
    for _ in range(5):  # one pair alone varies by a tenth
        with tempfile.TemporaryDirectory() as folder:
            one, two = (run(Path(folder, str(jobs)), jobs=jobs) for jobs in (1, 2))
        ratios.append(one / two)
    line(
        "a sweep on two cores against one",
        f"{np.median(ratios):.2f} times as fast ({min(ratios):.2f} to {max(ratios):.2f})",
    )


def others():
    header("what", "measured")
    fista_to_the_same_error()
    conjugate_gradient_iteration()
    two_cores()


if __name__ == "__main__":
    with threadpool_limits(1):
        main(__doc__, against_amp, against_peers, growth, others)
