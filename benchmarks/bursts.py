"""From time samples to results: ``python benchmarks/bursts.py [TABLE...] --data FOLDER``."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve
from testbed.common import MUNICH, SEED, UMI, draw, header, in_parallel, line, links, main
from testbed.nr_slots import NR, SLOTS, error_after, nr_slot
from testbed.random_recordings import KINDS, draw_recording
from testbed.verdicts import burst_verdict
from threadpoolctl import threadpool_limits

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.simulation.recording import record

TRIALS, RECORDINGS = 10, 200


def _synchronised(pilots, name, number):
    trial, rng = (
        draw(nr_slot(pilots, links(name)), number),
        np.random.default_rng([SEED, number, 1]),
    )
    start, offset = int(rng.integers(500, 3000)), rng.uniform(-0.3, 0.3)
    bursts = mras.find_bursts(record(trial, NR, start, offset, rng), trial.system, NR)
    if len(bursts) != 1:
        return np.nan, np.nan, 0, 1
    error, wrong = error_after(trial, bursts[0].received, bursts[0].start - start)
    perfect = error_after(trial, trial.received)[0]
    return error - perfect, abs(bursts[0].frequency_offset - offset), wrong, 0


def synchronisation():
    names = "loss in dB", "worst error of the offset", "wrong devices", "bursts missed or added"
    header("pilots and channels", *names)
    for label, pilots in SLOTS.items():
        for name in (UMI, MUNICH):
            rows = in_parallel(partial(_synchronised, pilots, name), TRIALS)
            loss, offset, wrong, missed = np.transpose(rows)
            losses = f"{np.nanmedian(loss):.1f} / {np.nanmax(loss):.1f}"
            counts = int(wrong.sum()), int(missed.sum())
            line(f"{label}, {name}", losses, f"{np.nanmax(offset):.4f}", *counts)


def _judged(number):
    drawn = draw_recording(np.random.default_rng([SEED, number]))
    wrong, codes = burst_verdict(drawn)
    return {drawn.kind, *drawn.faults, "all"}, bool(wrong), bool(codes)


def ordinary():
    rows = in_parallel(_judged, RECORDINGS)
    header(
        "recordings",
        "count",
        "right",
        "of those, with a warning",
        "wrong, with a warning",
        "silently wrong",
    )
    for name in ("all", *KINDS, "a large offset", "data", "a tone", "overlaps"):
        wrong, warned = np.transpose([row[1:] for row in rows if name in row[0]])
        counts = ~wrong, ~wrong & warned, wrong & warned, wrong & ~warned
        line(name, len(wrong), *(each.sum() for each in counts))


def _system(count):
    pilots = mras.nr.srs(count, 288)
    return mras.System.from_grid(pilots, num_delays=16, num_antennas=1)


def _searched(path):
    start = time.perf_counter()
    with threadpool_limits(1):
        found = mras.find_bursts(mras.load_samples(path), _system(1), NR, progress=False)
    status = Path("/proc/self/status").read_text()
    return time.perf_counter() - start, int(status.split("VmHWM:")[1].split()[0]) / 1024, len(found)


def throughput():
    """On noise at one antenna. The peak memory is that of a new process, on Linux."""
    rng = np.random.default_rng(SEED)
    noise = complex_normal(rng, 2**21).astype(np.complex64)
    header("search", "`find_bursts`", "`fftconvolve` of each pilot", "ratio")
    for count in (1, 64):
        system, start = _system(count), time.perf_counter()
        mras.find_bursts(noise, system, NR, progress=False)
        ours, start = time.perf_counter() - start, time.perf_counter()
        for wave in mras.modulate(system, NR).astype(np.complex64):
            fftconvolve(noise, wave[::-1].conj())
        theirs = time.perf_counter() - start
        rates = (f"{len(noise) / x / 1e6:.2g} million samples a second" for x in (ours, theirs))
        line(f"{count} pilot(s)", *rates, f"{theirs / ours:.1f}")
    header("a file of noise", "time", "peak memory", "bursts")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "noise.cf32"
        for megabytes in (128, 1024):
            with open(path, "wb") as stream:
                for _ in range(megabytes // 16):
                    rng.standard_normal(2**22, np.float32).tofile(stream)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak, bursts = pool.submit(_searched, path).result()
            line(f"{megabytes} MB", f"{seconds:.1f} s", f"{peak:.0f} MB", bursts)


if __name__ == "__main__":
    main(__doc__, synchronisation, ordinary, throughput)
