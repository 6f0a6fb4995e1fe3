"""A memory on disk. Each device's waves are rows of one table."""

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.access_point.memory.calibration import Calibration
from pymanopt_mras.access_point.memory.device import Device
from pymanopt_mras.access_point.memory.habits import HABITS, PATTERNS, STEADY, GainHabits
from pymanopt_mras.access_point.memory.memory import Memory
from pymanopt_mras.access_point.memory.waves import WaveList
from pymanopt_mras.errors import InputError
from .header import marks, own_kind, whole_numbers
from .reading import FilePath, open_source
from .slot_variables import SlotVariables
from .writing import index_base_for, is_matlab, write_variables

_SIZES = ("num_devices", "num_antennas", "num_subcarriers")
_OF_THE_CELL = ("reach", "staying", "noise")
_OF_EACH = ("power", "wakings", "missed", "searched")


def save_memory(path: FilePath, memory: Memory, *, mat_version: str = "7") -> None:
    """Write a memory as .npz or .mat, whole or not at all.

    Args:
        path: The file; its extension decides the format.
        memory: What :func:`load_memory` will give back.
        mat_version: ``"7"`` or ``"7.3"``.
    """
    if not isinstance(memory, Memory):
        raise InputError(f"memory is a {type(memory).__name__}; a Memory is wanted")
    matlab = is_matlab(path)
    base, devices = index_base_for(matlab, None), memory.devices
    variables = marks("memory", base, matlab) | {"devices": whole_numbers(devices + base, matlab)}
    variables |= {name: np.asarray(value, float) for name, value in memory.cell.items()}
    if known := [memory.known[device] for device in devices.tolist()]:
        habits = np.zeros((len(known), PATTERNS, STEADY), np.complex64)
        for rows, own in zip(habits, (x.habits.patterns for x in known), strict=True):
            rows[: len(own), : own.shape[1]] = own
        variables |= {name: float(getattr(memory, name)) for name in _OF_THE_CELL}
        variables |= {name: np.array([getattr(x, name) for x in known], float) for name in _OF_EACH}
        variables |= {
            "recent_taps": memory.calibration.taps,
            "antenna_phasors": memory.calibration.learnt,
            "sharpness": memory.calibration.sharpness,
            "wave_counts": whole_numbers(np.array([len(x.waves.delays) for x in known]), matlab),
            "wave_patterns": np.vstack([x.waves.patterns for x in known]),
            "wave_delays": np.concatenate([x.waves.delays for x in known]),
            "habit_counts": whole_numbers(
                np.array([len(x.habits.patterns) for x in known]), matlab
            ),
            "habit_patterns": habits.reshape(-1, STEADY),
            "habit_scores": np.array([x.habits.scores for x in known]),
        }
    write_variables(path, variables, mat_version=mat_version)


def load_memory(path: FilePath) -> Memory:
    """Read what :func:`save_memory`, or a command's ``--memory``, wrote.

    Returns:
        The Memory, which answers and learns as the saved one would have.
    """
    memory = Memory()
    with open_source(path) as source:
        if own_kind(source) != "memory":
            raise InputError("it is not a memory: its variable format must be 'mras-memory'")
        base = checks.integer("index_base", source.require("index_base").load(), 0, 1)
        if (saved := SlotVariables(source, "", base)).has("num_devices"):
            cell: dict = {x: checks.integer(x, source.require(x).load(), 1) for x in _SIZES}
            cell["antenna_positions"] = saved.array("antenna_positions", float, 3)
            cell["antenna_polarizations"] = saved.array("antenna_polarizations", int)
            memory.settle(cell)
        if len(saved.indices("devices")):
            _fill(memory, saved)
    return memory


def _fill(memory: Memory, saved: SlotVariables) -> None:
    devices = checks.indices("devices", saved.indices("devices"), memory.cell["num_devices"])
    for name in _OF_THE_CELL:
        setattr(memory, name, saved.array(name).item())
    antennas = memory.cell["num_antennas"]
    memory.calibration = Calibration(
        saved.array("recent_taps", complex, antennas).astype(np.complex64),
        saved.array("antenna_phasors", complex).astype(np.complex64).reshape(antennas),
        saved.array("sharpness").reshape(2),
    )
    ends = np.cumsum(saved.array("wave_counts", int))
    patterns = saved.array("wave_patterns", complex, antennas)
    columns = (
        np.split(patterns.astype(np.complex64).reshape(ends[-1], -1), ends[:-1]),
        np.split(saved.array("wave_delays").reshape(ends[-1]), ends[:-1]),
        saved.array("habit_patterns", complex, PATTERNS, STEADY).astype(np.complex64),
        saved.array("habit_counts", int),
        saved.array("habit_scores", float, len(HABITS)),
        *(saved.array(name).tolist() for name in _OF_EACH),
    )
    for device, row in zip(devices.tolist(), zip(*columns, strict=True), strict=True):
        own, delays, gains, count, scores, usual, wakings, missed, searched = row
        habits = GainHabits(gains[:count, : len(delays)].copy(), scores)
        waves = WaveList(own.copy(), delays.copy())
        memory.keep(device, Device(waves, usual, habits, int(wakings), missed, searched))
