"""Capture and result files, in every container."""

from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
from conftest import system_arguments, tiny
from numpy.testing import assert_allclose, assert_array_equal

TRIAL = tiny(num_sampled_antennas=12)


KINDS = ["npz", "mat", "mat73"]


DATA = Path(__file__).parent.parent / "data"


every_kind = pytest.mark.parametrize("kind", KINDS)


def clean(kind, trial=TRIAL):
    variables = system_arguments(trial.system) | {"received": trial.received}
    del variables["num_angles"]
    base = kind != "npz"
    return variables | {name: variables[name] + base for name in ("subcarriers", "antennas")}


def write(folder, kind, variables, name="capture"):
    """Save as a user would, with the field's own libraries."""
    path = folder / f"{name}.{kind[:3]}"
    if kind == "npz":
        np.savez(path, **variables)
    elif kind == "mat":
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        hdf5storage.savemat(
            str(path), variables, store_python_metadata=False, truncate_existing=True
        )
    return path


def assert_is(capture, trial=TRIAL):
    for name, value in system_arguments(trial.system).items():
        assert_allclose(getattr(capture.system, name), value, rtol=1e-6)
    assert_allclose(capture.received, trial.received, rtol=1e-6)


def assert_same_result(loaded, result):
    for name in ("method", "noise_variance", "stop_reason", "warnings"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("active", "scores", "delay_angle", "cost_history"):
        assert_array_equal(getattr(loaded, name), getattr(result, name), strict=True)
    for name, value in system_arguments(result.system).items():
        assert_array_equal(getattr(loaded.system, name), value, strict=True)
    for device in range(result.system.num_devices):
        assert_allclose(loaded.channel(device), result.channel(device), rtol=1e-12, atol=1e-12)
