"""From time samples to results: ``python benchmarks/bursts.py [TABLE...] --data FOLDER``."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import MUNICH, SEED, UMI, draw, header, in_parallel, line, links, main, quietly
from random_recordings import KINDS, draw_recording
from scipy.signal import fftconvolve
from threadpoolctl import threadpool_limits
from verdicts import burst_verdict

import pymanopt_mras as mras
from pymanopt_mras.arrays import complex_normal
from pymanopt_mras.simulation.recording import record

TRIALS, RECORDINGS = 10, 200
NR = mras.nr.ofdm(subcarrier_spacing_hz=120e3, fft_size=512, carrier_hz=28e9)
SLOTS = {
    "DMRS on symbols 2 and 11": mras.nr.dmrs(20, 288, positions=(2, 11)),
    "SRS with 8 cyclic shifts": mras.nr.srs(20, 288),
}


def nr_slot(pilots, channel):
    """Four of 20 devices on 16 antennas, with powers over 10 dB and different first arrivals."""
    sizes = {"num_antennas": 16, "num_subcarriers": 288, "num_delays": 17, "max_delay": 15}
    more = {"first_arrival": (1, 8), "power_spread_db": 10, "snr_db": 10}
    return mras.setting("small", pilots=pilots, channel=channel, **sizes, **more)


def error_after(trial, received, late=0):
    """The NMSE and the wrong devices. Only a known delay and one common phase are forgiven."""
    result, system = quietly(trial.system, received), trial.system
    bins = np.arange(system.num_subcarriers) - system.num_subcarriers // 2
    first = system.symbols.min()
    ours, truth = (np.array([x.channel(n, first) for n in trial.active]) for x in (result, trial))
    ours = ours * np.exp(-2j * np.pi * late * bins / NR.fft_size)
    ours = ours * np.exp(1j * np.angle(np.vdot(ours, truth)))
    error = 10 * np.log10(np.sum(np.abs(ours - truth) ** 2) / np.sum(np.abs(truth) ** 2))
    return error, len(np.setxor1d(result.active, trial.active))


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
