"""Packets in a busy cell: ``python benchmarks/packets.py --data FOLDER``."""

import copy

import numpy as np
from testbed.cells import KINDS, busy, in_turn, one_pass, through_true_channels, timed
from testbed.common import SEED, header, in_parallel, line, main

import pymanopt_mras as mras

LOADS, SLOTS = (6, 12, 18, 24, 32), 8


def _warm(kind, later, **changes):
    """An access point that has heard each device four times, and the slots that follow."""
    scenario, rng = busy(kind, **changes), np.random.default_rng(SEED)
    senders = in_turn(scenario.num_devices, 4, 6, rng)
    slots = mras.simulate_slots(scenario, len(senders) + len(later), rng, active=senders + later)
    point = mras.AccessPoint(slots[0].system, slots[0].packet)
    for number in range(len(senders)):
        timed(point.receive, slots[number].grid)
    return point, map(slots.__getitem__, range(len(senders), len(slots)))


def _heard(trial, memory):
    point = mras.AccessPoint(trial.system, trial.packet, memory)
    return timed(point.receive, trial.grid)


def _loads(number):
    """(loads, slots, receivers, 3): the packets lost, the false ones, and the seconds."""
    point, slots = _warm(list(KINDS)[number], np.repeat(LOADS, SLOTS).tolist())
    rows = []
    for trial in slots:
        runs = (
            timed(one_pass, trial),
            _heard(trial, False),
            _heard(trial, copy.deepcopy(point.memory)),
        )
        runs += (timed(through_true_channels, trial),)
        errors = [mras.packet_errors(trial, heard) for heard, _ in runs]
        rows.append([(x.lost, x.false, run[1]) for x, run in zip(errors, runs, strict=True)])
    return np.reshape(rows, (len(LOADS), SLOTS, -1, 3))


def load():
    found = dict(zip(KINDS, in_parallel(_loads, len(KINDS)), strict=True))
    times = "time over one pass's: cancelling", "with memory", "slots a second with memory"
    losses = "% lost / worst slot: one pass", "cancelling", "with memory", "true channels"
    header("channels", "devices", *losses, *times)
    for kind, table in found.items():
        for count, rows in zip(LOADS, table, strict=True):
            lost, seconds = 100 * rows[..., 0].T / count, rows[..., 2].mean(axis=0)
            cells = [f"{x.mean():.0f} / {x.max():.0f}" for x in lost]
            ratios = (f"{x:.2f}" for x in seconds[1:3] / seconds[0])
            line(kind, count, *cells, *ratios, f"{1 / seconds[2]:.1f}")
    every = np.array(list(found.values()))
    worse = np.count_nonzero(every[..., 1, 0] > every[..., 0, 0])
    print(
        f"\nfalse packets: {every[..., 1].sum():.0f}; slots on which cancelling lost more: {worse}"
    )


def _all_moving(number):
    scenario = busy(list(KINDS)[number], num_devices=24, move_probability=1.0)
    memory, rows = mras.Memory(), []
    for trial in mras.simulate_slots(scenario, 30, SEED):
        runs = _heard(trial, False), _heard(trial, memory)
        rows.append([(mras.packet_errors(trial, heard).lost, seconds) for heard, seconds in runs])
    return np.sum(rows, axis=0)


def all_moving():
    header("channels", "packets lost of 180: no memory", "with memory", "time over no memory's")
    for kind, (plain, ours) in zip(KINDS, in_parallel(_all_moving, len(KINDS)), strict=True):
        line(kind, f"{plain[0]:.0f}", f"{ours[0]:.0f}", f"{ours[1] / plain[1]:.2f}")


def length():
    header("symbols of data", "payload in bytes", "time over the first's", "packets lost")
    first = None
    for symbols in (5, 50):
        scenario = mras.setting("busy", data_symbols=symbols, payload_bytes=158 * symbols // 5)
        trials = [mras.simulate(scenario, np.random.default_rng([SEED, n])) for n in range(4)]
        runs = [_heard(trial, False) for trial in trials]
        lost = sum(mras.packet_errors(x, run[0]).lost for x, run in zip(trials, runs, strict=True))
        seconds = sum(run[1] for run in runs)
        line(symbols, scenario.payload_bytes, f"{seconds / (first := first or seconds):.1f}", lost)


def noise():
    header("payload in bytes", "blocks of noise", "packets")
    rng, system = np.random.default_rng(SEED), mras.simulate(mras.setting("busy"), 0).system
    for size, symbols, batches in ((158, 6, 1042), (3, 2, 1042)):
        packet, count = mras.PacketFormat(system, symbols, "qpsk", size), 0
        for _ in range(batches):
            llrs = rng.standard_normal((96, 512 * (symbols - 1))) * 10 ** rng.uniform(
                -2, 2, (96, 1)
            )
            count += len(packet.decode(dict(enumerate(llrs))))
        line(size, 96 * batches, count)


if __name__ == "__main__":
    main(__doc__, load, all_moving, length, noise)
