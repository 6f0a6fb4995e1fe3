"""Small slots with data."""

from conftest import draw, solve

import pymanopt_mras as mras

SMALL = {"num_subcarriers": 64, "num_delays": 8, "pilot_length": 64, "num_antennas": 16}


def slot(seed=500, **changes):
    return draw("small", seed, **SMALL | {"channel": "off-grid", "spread": 2} | changes)


def detect(trial, result=None, grid=None, **options):
    result = solve(trial, faults=False) if result is None else result
    modulation = options.pop("modulation", trial.modulation)
    return mras.detect_data(result, trial.grid if grid is None else grid, modulation, **options)


def ber(trial, data):
    return mras.bit_errors(trial, data).ber
