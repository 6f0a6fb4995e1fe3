"""Speed and memory, as ratios: ``python benchmarks/speed.py [TABLE...] --data FOLDER``.

It needs the ``test`` extra, and an otherwise idle machine.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from peers import Dense
from pymanopt.optimizers import ConjugateGradient
from testbed import recordings
from testbed.common import (
    MUNICH,
    SEED,
    TRACED,
    data,
    draw,
    header,
    line,
    links,
    main,
    quietly,
    solve,
)
from testbed.relations import repeated
from threadpoolctl import threadpool_limits

import pymanopt_mras as mras
from pymanopt_mras.cli.slots import Task, each_slot
from pymanopt_mras.experiments import Experiment, sweep


def draws(name, count, **changes):
    return [draw(mras.setting(name, **changes), number) for number in range(count)]


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def median_time(trials, **options):
    return np.median([seconds(solve, t, **options) for t in trials])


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
    panel = mras.planar_array(4, 8, polarizations=2) | {"channel": links("umi_panel_28ghz")}
    compare("`traced`, a panel with two slants", draws("traced", 5, **panel))
    sizes = {"num_devices": 1000, "num_active": 50, "pilot_length": 256}
    compare(f"`massive`, 50 of 1000, {MUNICH}", draws("massive", 1, channel=links(MUNICH), **sizes))


def fista_to_the_same_error():
    """Both in single precision. PyLops gets the best of several weights, and stops the
    moment it is within 0.1 dB."""
    ratios = []
    for trial in draws("standard", 1):
        start = time.perf_counter()
        result = mras.estimate(trial.system, trial.received, method="fista")
        ours, target, dense = (
            time.perf_counter() - start,
            mras.nmse(trial, result),
            Dense(trial, np.complex64),
        )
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


def flat_fading():
    sizes = {"num_active": 40, "num_devices": 400, "pilot_length": 48, "num_antennas": 64}
    trials = draws("flat", 10, **sizes)
    ratios = [median_time([t]) / median_time([t], method="covariance") for t in trials]
    line("`mras-plus` over `covariance`, on `flat`, 40 of 400", f"{np.median(ratios):.1f}")


def _in_this_process(name, changes, method, threads):
    trial = draw(mras.setting(name, **changes), 0)
    solve(draw(mras.setting("small"), 0))
    with threadpool_limits(threads):
        start = time.perf_counter()
        result = solve(trial, method=method)
        elapsed = time.perf_counter() - start
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return elapsed, peak, f"{mras.nmse(trial, result):.1f}"


def alone(name, changes, method="mras-plus", threads=1):
    """Seconds, peak MB and NMSE in a new process, which also simulates. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_this_process, name, changes, method, threads).result()


def growth():
    """On `traced`, longer pilots and a longer window need a band ten times as wide too."""
    sizes = ("num_devices", "num_antennas", "pilot_length", "num_subcarriers", "num_delays")
    header("time, memory and NMSE with ten times the", *(f"`{size}`" for size in sizes))
    for name, base in (("standard", {}), ("traced", {"channel": links(MUNICH)})):
        plain, cells, first = mras.setting(name, **base), [], alone(name, base)
        for size in sizes:
            changes = base | {size: 10 * getattr(plain, size)}
            if name == "traced" and size in sizes[2:]:
                changes["num_subcarriers"] = 10 * plain.num_subcarriers
            elapsed, peak, error = alone(name, changes)
            cells.append(f"x {elapsed / first[0]:.1f}, x {peak / first[1]:.1f}, {error}")
        line(f"`{name}`", *cells)


def large():
    band = {"num_subcarriers": 4096, "pilot_length": 4096, "num_delays": 4096}
    long = {"num_subcarriers": 20_000, "pilot_length": 20_000, "num_devices": 8, "num_active": 3}
    rows = {
        "`standard`, N = 3000": ("standard", {"num_devices": 3000}),
        "`standard`, N = 30,000": ("standard", {"num_devices": 30_000}),
        "`medium`, M = 16,384": ("medium", {"num_antennas": 16_384}),
        "`medium`, D = Bp = 4096": ("medium", band),
        "`amp` on `medium`, 3 of 8 devices, Bp = 20,000": ("medium", long, "amp"),
    }
    header("case", "time", "peak memory", "NMSE")
    for label, arguments in rows.items():
        elapsed, peak, error = alone(*arguments)
        line(label, f"{elapsed:.1f} s", f"{peak:.0f} MB", error)


def second_core():
    one, two = (alone("standard", {"num_devices": 10_000}, threads=count)[0] for count in (1, 2))
    line("`standard` with N = 10,000, on two threads against one", f"{one / two:.2f} times as fast")
    (trial,) = draws("traced", 1)
    one, two = (
        seconds(
            list,
            each_slot(Task(trial.system, {}, None, 0), [(trial.received, None)] * 16, 16, jobs),
        )
        for jobs in (1, 2)
    )
    line("a stack of 16 slots, on two cores against one", f"{one / two:.2f} times as fast")


def two_cores():
    experiment = Experiment(methods=["mras-plus", "amp", "omp"], trials=10, seed=SEED)
    run, ratios = partial(seconds, sweep, experiment, progress=False), []
    for _ in range(3):  # one pair alone varies by a tenth
        with tempfile.TemporaryDirectory() as folder:
            one, two = (run(Path(folder, str(jobs)), jobs=jobs) for jobs in (1, 2))
        ratios.append(one / two)
    line(
        "a sweep on two cores against one",
        f"{np.median(ratios):.2f} times as fast ({min(ratios):.2f} to {max(ratios):.2f})",
    )


def more_antennas():
    few, many = (draws("traced", 3, channel=links(MUNICH), num_antennas=n) for n in (64, 640))
    line(
        f"`mras-plus` with ten times the antennas, on `traced`, {MUNICH}",
        f"x {median_time(many) / median_time(few):.1f}",
    )


def squint():
    plain, wide = (draws("traced", 3, channel=links(MUNICH), carrier_hz=x) for x in (None, 6.1e8))
    line(
        "... with squint over 10% of the carrier", f"x {median_time(wide) / median_time(plain):.1f}"
    )


def with_faults():
    plain = median_time(draws("traced", 4, channel=links(MUNICH)))
    cases = {
        "random phases on the antennas": {"phase_error_deg": 360},
        "squint and gain errors": {"carrier_hz": 6.1e8, "gain_error_db": 1, "phase_error_deg": 10},
    }
    for label, changes in cases.items():
        trials = draws("traced", 4, channel=links(MUNICH), **changes)
        line(f"... with {label}", f"x {median_time(trials) / plain:.1f}")


def twenty_repeats():
    rng = np.random.default_rng(SEED)
    pairs = [repeated(trial, rng, 20) for trial in draws("small", 5, channel=links(MUNICH))]
    ratios = [median_time([many]) / median_time([one]) for one, many in pairs]
    line("... with a pilot repeated 20 times, over their average", f"x {np.median(ratios):.1f}")


def real_captures():
    for name in ("renew", "intel5300", "atheros"):
        ratios = []
        for number in range(3):
            system, received, _ = recordings.hold_out(name, number, SEED)
            solved = partial(seconds, quietly, mras.System(**system), received)
            ratios.append(solved() / solved(faults=["independent-symbols"], model="free"))
        line(
            f"... on `{name}`, over free terms with independent symbols",
            f"x {np.median(ratios):.1f}",
        )


def measured_array():
    trials = draws("measured", 4, channel=links("kul_lab64"))
    ratios = [median_time([t]) / median_time([t], model="free") for t in trials]
    line('... on kul_lab64, over `model="free"`', f"x {np.median(ratios):.1f}")


def given_positions():
    file = np.load(data("kul_lab64"))
    planar = {"channel": mras.import_channels(response=file["response_ura"]), "num_active": 3}
    plain, told = (
        draws("measured", 3, **planar, **x)
        for x in ({}, {"antenna_positions": file["positions_ura"]})
    )
    line(
        "... told a measured array's positions, over not",
        f"x {median_time(told) / median_time(plain):.1f}",
    )


def ten_thousand():
    massive = {"num_devices": 10_000, "num_active": 100, "pilot_length": 512}
    elapsed, peak, error = alone("massive", massive | {"channel": links(MUNICH)})
    line(
        f"... on 100 of 10,000 devices, Bp = 512, {MUNICH}",
        f"{elapsed:.0f} s, {peak:.0f} MB, {error} dB",
    )


def others():
    header("what", "measured")
    more_antennas()
    squint()
    with_faults()
    twenty_repeats()
    real_captures()
    measured_array()
    given_positions()
    ten_thousand()
    flat_fading()
    fista_to_the_same_error()
    conjugate_gradient_iteration()


def cores():
    header("what", "measured")
    second_core()
    two_cores()


if __name__ == "__main__":
    with threadpool_limits(1):
        main(__doc__, against_amp, others, growth, large, cores)
