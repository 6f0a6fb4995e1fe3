"""What a memory gains, and that it does no harm: ``python benchmarks/memory.py --data FOLDER``."""

import pickle

import numpy as np
from testbed.cells import EVENTS, KINDS, after, busy, in_turn, is_silently_wrong, timed
from testbed.common import (
    SEED,
    AbsentError,
    header,
    in_parallel,
    line,
    links,
    main,
    options,
    quietly,
    solve,
)

import pymanopt_mras as mras

SIZES = {"ray-traced": ((32, 20), (128, 20)), "UMi": ((32, 12), (128, 6))}  # pilots, and senders
SLOTS, CELLS, SLOTS_OF_A_CELL = 8, 10, 50


def _bars(trial, result):
    errors = [np.mean(np.abs(result.channel(n) - trial.channel(n)) ** 2) for n in result.active]
    return 10 * np.log10(result.error_variance / errors)


def _pilots(number):
    kind, memory, rows = list(KINDS)[number], mras.Memory(), []
    senders = in_turn(60, 3, 6, np.random.default_rng(SEED))

    def slots(length, count):
        """The devices are the same whatever the pilots are."""
        sizes = {"num_devices": 60, "pilot_length": length, "timing_jitter": 0.5}
        scenario = mras.setting("traced", channel=links(KINDS[kind]), **sizes)
        system = mras.simulate(scenario, np.random.default_rng([SEED, length])).system
        active = senders + [count] * SLOTS
        return mras.simulate_slots(scenario, len(active), SEED, system=system, active=active)

    for trial in slots(128, 6)[: len(senders)]:
        memory.learn(solve(trial))
    for length, count in SIZES[kind]:
        gains, seconds, bars, wrong = [], [], [], 0
        for trial in slots(length, count)[len(senders) :]:
            (plain, slow), (ours, quick) = timed(solve, trial), timed(solve, trial, memory=memory)
            gains.append([mras.nmse(trial, ours), mras.nmse(trial, ours) - mras.nmse(trial, plain)])
            seconds, bars = [*seconds, (quick, slow)], [*bars, *_bars(trial, ours)]
            wrong += len(np.setxor1d(ours.active, trial.active))
        (errors, changes), (quick, slow) = np.transpose(gains), np.sum(seconds, axis=0)
        cells = f"{np.median(errors):.1f}", f"{np.median(changes):+.1f} / {changes.max():+.1f}"
        within = f"{np.mean(np.abs(bars) <= 3):.0%}"
        rows.append((kind, length, count, *cells, f"{quick / slow:.2f}", within, wrong))
    return rows


def pilots():
    errors = "NMSE in dB", "less that with no memory: median / worst"
    more = "time over that with no memory", "error bars within 3 dB", "wrong devices"
    header("channels", "pilots", "devices", *errors, *more)
    for rows in in_parallel(_pilots, len(KINDS)):
        for row in rows:
            line(*row)


def _series(reports, subcarriers, rng):
    """Each packet's error without a memory and with one, at 5 dB SNR."""
    pilot = np.exp(0.5j * np.pi * (rng.integers(4, size=(8, len(subcarriers))) + 0.5))
    window = {"num_subcarriers": 64, "num_delays": 24, "first_delay": -8}
    system = mras.System(pilots=pilot, subcarriers=subcarriers, num_antennas=3, **window)
    memory, errors = mras.Memory(), []
    for channel in reports:
        power = np.mean(np.abs(channel) ** 2)
        noise = rng.standard_normal((*channel.shape, 2)) @ [1, 1j] * np.sqrt(power / 10**0.5 / 2)
        both = [quietly(system, channel * pilot[0] + noise, memory=x) for x in (None, memory)]
        memory.learn(both[1])
        gaps = (each.channel(0)[:, subcarriers] - channel for each in both)
        errors.append([np.mean(np.abs(gap) ** 2) / power for gap in gaps])
    return np.transpose(errors)


def series():
    if options.data is None or not (folder := options.data.parent / "air" / "series").exists():
        raise AbsentError("it needs a folder air/series beside the one given as --data")
    header("series", "NMSE in dB / worst packet: no memory", "with memory", "gain")
    for path in sorted(folder.glob("*.npz")):
        saved = np.load(path)
        for number, name in enumerate(("csi", "csi_second_tx"), 1):
            reports = saved[name][100:300].astype(
                complex
            )  # the defaults were tuned on earlier ones
            errors = _series(reports, saved["subcarriers"] + 32, np.random.default_rng(SEED))
            means, worst = 10 * np.log10([errors.mean(axis=1), errors.max(axis=1)])
            cells = (f"{x:.1f} / {y:.1f}" for x, y in zip(means, worst, strict=True))
            line(f"{path.stem}, stream {number}", *cells, f"{means[0] - means[1]:.1f}")


def _events(number):
    rng, kind = np.random.default_rng([SEED, number]), list(KINDS)[number % 2]
    sizes = {"num_devices": 13, "num_active": 4, "pilot_length": 96, "snr_db": rng.uniform(0, 20)}
    scenario = mras.setting("small", channel=links(KINDS[kind]), timing_jitter=0.5, **sizes)
    senders = in_turn(12, 3, 4, rng)
    later = [rng.permutation(12)[:4] for _ in range(SLOTS_OF_A_CELL)]
    slots = mras.simulate_slots(scenario, len(senders) + len(later), rng, active=senders + later)
    memory, rows = mras.Memory(), []
    for trial in slots[: len(senders)]:
        memory.learn(solve(trial, memory=memory))
    for usual in slots[len(senders) :]:
        trial = after(EVENTS[event := rng.integers(len(EVENTS))], scenario, usual, 12, rng)
        result = solve(trial, memory=memory)
        is_recalled = result.method == "memory"
        change = mras.nmse(trial, result) - mras.nmse(trial, solve(trial)) if is_recalled else 0
        rows.append((event, is_recalled, is_silently_wrong(trial, result), change))
    return rows


def events():
    rows = np.vstack(in_parallel(_events, CELLS))
    change = "NMSE less that with no memory: median / worst"
    header("event", "slots", "answered with no search", "silently wrong", change)
    for number, name in enumerate(EVENTS):
        _, recalled, silent, changes = rows[rows[:, 0] == number].T
        counts = len(changes), int(recalled.sum()), int(silent.sum())
        line(name, *counts, f"{np.median(changes):+.1f} / {changes.max():+.1f}")


def devices():
    """The devices' true paths are told, which spares thousands of slots of learning."""
    header("channels", "devices", "time over that for 100", "packets lost of 48", "kB a device")
    for kind in KINDS:
        first = None
        for count in (100, 1000, 10000):
            scenario, memory = busy(kind, num_devices=count, pilot_length=32), mras.Memory()
            groups = [*np.arange(count).reshape(-1, 20), *[6] * 8]
            slots = mras.simulate_slots(scenario, len(groups), SEED, active=groups)
            for number in range(count // 20):
                memory.learn(slots[number])
            point, lost, seconds = mras.AccessPoint(slots[0].system, slots[0].packet, memory), 0, 0
            for trial in slots[count // 20 :]:
                heard, spent = timed(point.receive, trial.grid)
                lost, seconds = lost + mras.packet_errors(trial, heard).lost, seconds + spent
            first, size = first or seconds, len(pickle.dumps(memory)) / count / 1000
            line(kind, count, f"{seconds / first:.1f}", lost, f"{size:.0f}")


def long_run():
    header("slots", "packets lost", "time over the first thousand's", "kB in the memory")
    sizes = {"num_devices": 24, "num_active": 2, "num_antennas": 16, "num_subcarriers": 64}
    sizes |= {"num_delays": 12, "data_symbols": 4, "payload_bytes": 30, "snr_db": 10}
    slots = mras.simulate_slots(busy("ray-traced", move_probability=0.002, **sizes), 5000, SEED)
    point, first = mras.AccessPoint(slots[0].system, slots[0].packet), None
    for end in range(1000, 5001, 1000):
        lost = seconds = 0
        for trial in map(slots.__getitem__, range(end - 1000, end)):
            heard, spent = timed(point.receive, trial.grid)
            lost, seconds = lost + mras.packet_errors(trial, heard).lost, seconds + spent
        first, size = first or seconds, len(pickle.dumps(point.memory)) / 1000
        line(f"{end - 999} to {end}", f"{lost} of 2000", f"{seconds / first:.2f}", f"{size:.0f}")


if __name__ == "__main__":
    main(__doc__, pilots, series, events, devices, long_run)
