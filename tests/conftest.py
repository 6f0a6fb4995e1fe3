import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import pymanopt_mras as mras
from pymanopt_mras.cli import main

os.environ.setdefault("MPLBACKEND", "agg")
ROOT = Path(__file__).parent.parent
TINY = {
    "num_devices": 8,
    "num_active": 2,
    "num_antennas": 16,
    "num_subcarriers": 128,
    "pilot_length": 48,
    "num_delays": 12,
    "spread": 3,
}


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(1234)


def tiny(seed=500, **changes):
    return mras.simulate(mras.Scenario(**TINY | changes), seed)


def draw(name, seed=500, **changes):
    return mras.simulate(mras.setting(name, **changes), seed)


def solve(trial, **options):
    return mras.estimate(trial.system, trial.received, **options)


def system_arguments(system):
    arguments = {name: value for name, value in vars(system).items() if value is not None}
    if system.combiner is not None:
        del arguments["antennas"]
    if not system.symbols.any():
        del arguments["symbols"], arguments["max_frequency_offset"]
    return arguments


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the outside data ../shared/{name} is not here")
    return path


@pytest.fixture
def command(capsys):
    """Run ``mras`` and give its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
