"""Small cells with packets."""

import numpy as np
from conftest import few_paths

import pymanopt_mras as mras

CELL = {"num_devices": 12, "num_active": 3, "num_antennas": 16, "num_subcarriers": 96}
CELL |= {"num_delays": 12, "max_delay": 11, "first_arrival": (2, 3), "snr_db": 10}
CELL |= {"data_symbols": 4, "payload_bytes": 44}


def cell(**changes):
    return mras.setting("busy", **CELL | {"channel": few_paths()} | changes)


def slot(seed=500, **changes):
    return mras.simulate(cell(**changes), seed)


def receive(trial, grid=None, memory=False, **options):
    point = mras.AccessPoint(trial.system, trial.packet, memory, **options)
    return point.receive(trial.grid if grid is None else grid)


def wakings(later, times=3, seed=500, known=9, **changes):
    """The slots in which the first devices wake in threes, and those of the later senders."""
    first = [*np.arange(known).reshape(-1, 3)] * times
    slots = list(
        mras.simulate_slots(cell(**changes), len(first + later), seed, active=first + later)
    )
    return slots[: len(first)], slots[len(first) :]


def taught(sources):
    memory = mras.Memory()
    for source in sources:
        memory.learn(source)
    return memory
