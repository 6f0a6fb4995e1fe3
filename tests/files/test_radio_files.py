"""Files as radios and link simulators write them, and the variables of format version 2."""

import json
import resource
import struct
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import h5py
import numpy as np
import pytest
import scipy.io
from conftest import allows, few_paths, shared, small, solve, tiny, warns
from helpers.captures import (
    DATA,
    KINDS,
    TRIAL,
    assert_is,
    assert_same_result,
    clean,
    every_kind,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras.files import npz


def pairs(array):
    return np.stack([array.real, array.imag], axis=-1)


@every_kind
def test_iq_pairs(kind, tmp_path, command):
    samples = np.round(1000 * pairs(TRIAL.received))
    path = write(tmp_path, kind, clean(kind) | {"received": samples.astype("i2")})
    assert_allclose(mras.load_capture(path).received, 1000 * TRIAL.received, atol=1)
    path = write(tmp_path, kind, clean(kind) | {"received": samples})
    out = command("estimate", path, "-o", tmp_path / "r.npz", "--json")[1]
    assert json.loads(out)["active"] == TRIAL.active.tolist()
    real = {"received": samples, "pilots": TRIAL.system.pilots.real}
    path = write(tmp_path, kind, clean(kind) | real)
    with warns("iq-pairs", "two slots; .* --iq"):
        assert mras.load_capture(path).received.shape == (2, 12, 48)
    assert mras.load_capture(path, iq=True).received.ndim == 2


@pytest.mark.parametrize("method", ["mras-plus", "omp"])
def test_a_conjugated_signal_is_named(method):
    with warns("conjugated", "its complex conjugate would"):
        mras.estimate(TRIAL.system, TRIAL.received.conj(), method=method)
    assert solve(TRIAL, method=method).warnings == ()


@every_kind
def test_subcarriers_numbered_from_the_carrier(kind, tmp_path):
    path = write(tmp_path, kind, clean(kind) | {"subcarriers": TRIAL.system.subcarriers - 64})
    with warns("centred-indices", "count from -64"):
        assert_is(mras.load_capture(path))


@every_kind
@pytest.mark.parametrize("shape", [(16, 128), (1, 1, 16, 1, 128), (16, 1, 128)])
def test_the_whole_band_with_axes_of_length_one_and_no_num_antennas(kind, shape, tmp_path):
    trial, band = tiny(), np.ones((16, 128), complex)
    band[:, trial.system.subcarriers] = trial.received
    variables = clean(kind, trial) | {"received": band.reshape(shape)}
    del variables["antennas"], variables["num_antennas"]
    assert_is(mras.load_capture(write(tmp_path, kind, variables)), trial)


@every_kind
def test_anyones_truth_is_scored(kind, tmp_path, command):
    truth = {
        "true_active": TRIAL.active + (kind != "npz"),
        "true_channels": np.array([TRIAL.channel(n) for n in TRIAL.active]),
    }
    out = command(
        "estimate", write(tmp_path, kind, clean(kind) | truth), "-o", tmp_path / "r.npz", "--json"
    )[1]
    assert json.loads(out)["nmse_db"] == pytest.approx(mras.nmse(TRIAL, solve(TRIAL)))


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_cell_array_of_slots(kind, tmp_path):
    cells = np.empty(3, object)
    cells[:] = [TRIAL.received * n for n in range(3)]
    capture = mras.load_capture(write(tmp_path, kind, clean(kind) | {"received": cells}))
    assert_allclose(capture.received, list(cells))


def test_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "capture.h5", "w") as file:
        file.create_group("run").update(clean("npz"))
    assert_is(mras.load_capture(tmp_path / "capture.h5"))


def test_a_matlab_string_beside_the_capture_is_ignored(tmp_path):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def matrix(flags, *parts):
        return element(14, element(6, struct.pack("<II", flags, 0)) + b"".join(parts))

    numbers = matrix(
        13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4))
    )
    string = matrix(17, element(1, b"note"), element(1, b"MCOS"), element(1, b"string"), numbers)
    scipy.io.savemat(path := tmp_path / "capture.mat", clean("mat"))
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + string + whole[128:])
    assert_is(mras.load_capture(path))


def test_a_lack_of_memory_is_not_called_damage(tmp_path, command, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    path = write(tmp_path, "npz", clean("npz"))
    monkeypatch.setattr(npz, "_read", exhaust)
    status, _, error = command("estimate", path, "-o", tmp_path / "r.npz")
    assert (status, "not enough memory" in error, "damaged" in error) == (1, True, False)


@pytest.mark.parametrize("kind", [*KINDS, "plain mat"])
def test_mutated_files_give_a_capture_or_an_input_error(kind, tmp_path, rng):
    trial = tiny(num_devices=2, num_antennas=4, pilot_length=4)
    variables = (
        clean(kind, trial) | {"extra": {"a": 1.0, "b": np.array([1, "x"], object)}}
        if "mat" in kind
        else clean(kind, trial)
    )
    path = write(tmp_path, kind.split()[-1], variables)
    if kind == "plain mat":
        scipy.io.savemat(path, variables)
    whole, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    tracemalloc.start()
    for _ in range(40 if kind == "mat73" else 300):
        damaged = (
            whole[: rng.integers(1, len(whole))].copy() if rng.random() < 0.1 else whole.copy()
        )
        damaged[rng.integers(len(damaged), size=3)] = rng.choice([0, 1, 127, 255], 3)
        path.write_bytes(damaged.tobytes())
        refused += 1
        with suppress(mras.InputError):
            assert np.isfinite(mras.load_capture(path).received).all()
            refused -= 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > 0
    assert peak < 50e6


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_full_disk_gives_one_line_and_keeps_the_old_file(version, tmp_path):
    path, output = write(tmp_path, "npz", clean("npz")), tmp_path / "r.mat"
    output.write_text("old")
    ended = subprocess.run(
        [
            sys.executable,
            "-B",  # or the limit would cut the compiled modules short too
            "-m",
            "pymanopt_mras",
            "estimate",
            path,
            "-o",
            output,
            "--mat-version",
            version,
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, ended.stderr.count("\n"), output.read_text()) == (2, 1, "old")


@every_kind
@pytest.mark.parametrize("model", ["auto", "free"])
def test_every_new_variable_makes_the_round_trip(kind, model, tmp_path):
    receiver = mras.planar_array(2, 4, polarizations=2) | {
        "symbols": 2,
        "max_frequency_offset": 0.02,
    }
    if model == "auto":
        receiver |= {"combiner": 8, "carrier_hz": 1e9}
    trial = small(**receiver, channel=few_paths(2), num_active=2, pilot_length=32)
    path, version = tmp_path / f"file.{kind[:3]}", "7.3" if kind == "mat73" else "7"
    mras.save_capture(path, trial.system, trial.received, mat_version=version)
    assert_is(mras.load_capture(path), trial)
    mras.save_result(path, result := solve(trial, model=model), mat_version=version)
    assert_same_result(loaded := mras.load_result(path), result)
    for name in ("error_variance", "frequency_offsets", "dead_antennas", "interferer_directions"):
        assert_array_equal(getattr(loaded, name), getattr(result, name), strict=True)


def test_a_workspaces_own_symbols_or_lone_carrier_do_not_stop_it(tmp_path):
    variables = clean("mat") | {"symbols": np.array([1j, -1j]), "carrier_hz": 28e9}
    with warns("ignored", "was ignored"):
        assert_is(mras.load_capture(write(tmp_path, "mat", variables)))


def test_files_of_format_version_2_open_whole():
    capture, result = (
        mras.load_capture(DATA / "capture-2.mat"),
        mras.load_result(DATA / "result-2.npz"),
    )
    (device,), system = result.active, capture.system
    turns = np.exp(2j * np.pi * result.frequency_offsets[0] * system.symbols)
    fitted = result.channel(device)[:, system.subcarriers] * system.pilots[device] * turns
    assert np.linalg.norm(capture.received - fitted) < 0.2 * np.linalg.norm(fitted)
    assert (result.paths(device).gain.shape[1], len(result.error_variance)) == (2, 1)
    assert mras.load_result(DATA / "result-1.npz").error_variance is None


def test_sionnas_pair_of_parts_and_delays_in_nanoseconds(rng):
    real, imaginary = rng.standard_normal((2, 1, 4, 3, 1, 1, 5))
    joined = mras.import_channels(response=real + 1j * imaginary, source="sionna")
    assert_allclose(
        mras.import_channels(response=(real, imaginary), source="sionna").response, joined.response
    )
    with warns("units", "not nanoseconds"):
        links = mras.import_channels(gain=[1, 1], delay=[0, 80], angle=[0, 1])
    with pytest.raises(mras.InputError, match="nanoseconds"):
        tiny(channel=links, num_active=1)


@allows("transposed", "conjugated")
def test_matlabs_conjugate_transpose():
    capture = mras.load_capture(shared("cases/conjugate_transpose.mat"))
    assert "Y'" in mras.estimate(capture.system, capture.received, model="rays").warnings[0]


def test_results_of_format_version_4_open_whole():
    result = mras.load_result(DATA / "result-4.npz")
    assert result.receiver.independent_symbols and result.active.tolist() == [1]
    for symbol, delay in enumerate((1, 3)):
        wave = np.exp(-2j * np.pi * delay * np.arange(32) / 32)
        assert_allclose(result.channel(1, symbol)[symbol], wave, atol=0.05)
        assert 0 < result.error_variance_at(symbol, subcarriers=range(8))[0] < 1e-3


def test_files_of_format_version_3_open_whole():
    capture = mras.load_capture(DATA / "capture-3.mat")
    result = mras.load_result(DATA / "result-3.npz")
    (device,), system = result.active, capture.system
    assert (system.first_delay, capture.received.mask.sum(), result.unmeasured.sum()) == (-2, 3, 3)
    assert np.abs(result.paths(device).doppler[0] - 0.03) < 1e-3
    fitted = [
        result.channel(device, t)[:, b]
        for t, b in zip(system.symbols, system.subcarriers, strict=True)
    ]
    fitted = np.transpose(fitted) * system.pilots[device]
    assert np.linalg.norm((capture.received - fitted).filled(0)) < 0.2 * np.linalg.norm(fitted)
