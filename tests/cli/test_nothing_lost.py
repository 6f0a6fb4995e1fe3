"""Files as recorders leave them are read whole, finished work survives, and too much is refused."""

import fcntl
import json
import os
import signal
import struct
import subprocess
import sys
import time

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.sparse
from conftest import TINY, shared, solve, tiny, warns
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras._helpers import ram
from pymanopt_mras.cli import slots
from pymanopt_mras.experiments import Experiment, sweep
from pymanopt_mras.files.writing import atomic

PAIRS = np.random.default_rng(0).integers(-(2**15), 2**15, (500, 2)).astype("<i2")
VALUES = (PAIRS @ [1, 1j])[None] / 2**15


def wav_header(size, width=2, order="<"):
    layout = struct.pack(f"{order}IHHIIHH", 16, 1, 2, 48000, 96000 * width, 2 * width, 8 * width)
    start = b"RIFF" if order == "<" else b"RIFX"
    return start + bytes(4) + b"WAVEfmt " + layout + b"data" + struct.pack(f"{order}I", size)


@pytest.mark.parametrize(
    ("size", "tail"),
    [(0, b""), (0, b"\1"), (0xFFFFFFFF, b""), (400, b""), (2000, b"LIST\4\0\0\0INFO")],
)
def test_a_wav_file_is_read_to_its_last_sample(size, tail, tmp_path):
    (tmp_path / "a.wav").write_bytes(wav_header(size) + PAIRS.tobytes() + tail)
    assert_array_equal(mras.load_samples(tmp_path / "a.wav"), VALUES)


def test_rf64(tmp_path):
    sizes = b"ds64" + struct.pack("<I3QI", 28, 0, 2000, 500, 0)
    content = b"RF64\xff\xff\xff\xffWAVE" + sizes + wav_header(0xFFFFFFFF)[12:] + PAIRS.tobytes()
    (tmp_path / "a.wav").write_bytes(content + b"LIST\4\0\0\0INFO")
    assert_array_equal(mras.load_samples(tmp_path / "a.wav"), VALUES)


def test_the_unfinished_case():
    assert mras.load_samples(shared("cases/unfinished.wav")).shape == (1, 4000)


@pytest.mark.parametrize("order", "<>")
def test_24_bits_past_4_gib(order, tmp_path):
    whole = (PAIRS.astype(int) << 16).astype(f"{order}i4").view("u1").reshape(-1, 4)
    content, size = (whole[:, 1:] if order == "<" else whole[:, :3]).tobytes(), 6 * 800_000_000
    with open(tmp_path / "a.wav", "wb") as stream:  # the hole takes no room
        stream.write(wav_header(size % 2**32, 3, order))
        stream.seek(size - len(content), 1)
        stream.write(content)
    samples = mras.load_samples(tmp_path / "a.wav")
    assert samples.shape == (1, 800_000_000)
    assert_array_equal(samples[:, -500:], VALUES)


def sigmf(path, pairs, capture=(), **fields):
    pairs.tofile(path.with_suffix(".sigmf-data"))
    fields = {f"core:{name}": value for name, value in ({"datatype": "ci16_le"} | fields).items()}
    content = {"global": fields, "captures": [{"core:sample_start": 0} | dict(capture)]}
    (path := path.with_suffix(".sigmf-meta")).write_text(json.dumps(content))
    return path


def test_sigmf_of_two_real_channels(tmp_path):
    path = sigmf(tmp_path / "a", PAIRS, datatype="ri16_le", num_channels=2)
    assert_array_equal(mras.load_samples(path), VALUES)
    with pytest.raises(mras.InputError, match="of the real type"):
        mras.load_samples(sigmf(tmp_path / "b", PAIRS, datatype="ri16_le"))


def test_a_split_recording_is_joined_in_time(tmp_path):
    first, second = (
        sigmf(tmp_path / "a", PAIRS[:250]),
        sigmf(tmp_path / "b", PAIRS[250:], offset=250),
    )
    assert_array_equal(mras.load_samples([second, first]), VALUES)
    assert_array_equal(mras.load_samples([first, second] * 2), np.tile(VALUES, (2, 1)))
    with warns("gap", "50 samples are missing"):
        mras.load_samples([first, sigmf(tmp_path / "c", PAIRS, offset=300)])
    with warns("unequal-starts"):
        mras.load_samples([first, sigmf(tmp_path / "d", PAIRS[:250], {"core:global_index": 7})])


def test_complex_integers_in_hdf5(tmp_path):
    parts = PAIRS.view([("real", "<i2"), ("imag", "<i2")])
    hdf5storage.savemat(str(tmp_path / "a.mat"), {"fs": 1e6}, format="7.3")
    with h5py.File(tmp_path / "a.mat", "a") as file:
        file.create_dataset("samples", data=parts).attrs["MATLAB_class"] = np.bytes_("int16")
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["samples"] = parts
    with open(tmp_path / "a.h5", "r+b") as stream:
        stream.write(b"notes " * 100)
    for name in ("a.mat", "a.h5"):
        assert_allclose(mras.load_samples(tmp_path / name), VALUES)


def test_a_link_to_a_recordings_data_is_no_output(tmp_path, command):
    path = sigmf(tmp_path / "a", PAIRS)
    (tmp_path / "r.npz").symlink_to(tmp_path / "a.sigmf-data")
    mras.save_capture(tmp_path / "s.npz", tiny().system, tiny().received)
    status, _, error = command("receive", path, tmp_path / "s.npz", "-o", tmp_path / "r.npz")
    assert status == 2 and "it is an input" in error


def test_a_data_file_is_read_as_raw_whatever_its_metadata_holds(tmp_path, command):
    sigmf(tmp_path / "a", PAIRS).write_text("{broken")
    arguments = tmp_path / "a.sigmf-data", tmp_path / "s.npz", "-o", tmp_path / "r.npz"
    status, _, error = command("receive", *arguments, "--sample-type", "ci16")
    assert status == 2 and "s.npz" in error


@pytest.mark.usefixtures("no_workers")
def test_outputs_need_no_locks_and_keep_their_permissions(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(37, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    (old := tmp_path / "old").touch(0o640)
    (plain := tmp_path / "plain").touch()
    with atomic(old), atomic(tmp_path / "new"):
        pass
    assert old.stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "new").stat().st_mode == plain.stat().st_mode
    experiment = Experiment(scenario=TINY, methods=["omp"], trials=1)
    assert len(sweep(experiment, tmp_path / "out", progress=False).trials) == 1


class Deadly(np.ndarray):
    """A slot that kills the worker which loads it."""

    def __reduce_ex__(self, _):
        return os._exit, (1,)


def test_a_worker_that_dies_costs_only_its_slot(monkeypatch):
    monkeypatch.setattr(slots, "STARTING_SECONDS", 0)
    trial = tiny()
    stack = [
        (x, None) for x in (trial.received, trial.received.view(Deadly), *[trial.received] * 2)
    ]
    outcomes = list(slots.each_slot(slots.Task(trial.system, {}, None, 0), stack, 4, 2))
    assert [each.result is not None for each in outcomes] == [True, False, True, True]
    assert "worker died" in str(outcomes[1].error)


def started(folder, count):
    """``mras estimate`` on a stack, with its output in pipes."""
    trial = tiny()
    sizes = {name: TINY[name] for name in ("num_subcarriers", "num_delays")}
    columns = {"pilots": trial.system.pilots, "subcarriers": trial.system.subcarriers}
    np.savez(folder / "c.npz", received=[trial.received] * count, **columns, **sizes)
    arguments = [
        sys.executable,
        "-m",
        "pymanopt_mras",
        "estimate",
        "c.npz",
        "-o",
        "r.npz",
        "-j",
        "2",
    ]
    return subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_closed_pipes_cost_nothing(tmp_path):
    with started(tmp_path, 3) as process:
        process.stdout.close()
        process.stderr.close()
    assert process.returncode == 0 and len(mras.load_result(tmp_path / "r.npz")) == 3


def test_a_terminal_that_closes_leaves_the_finished_slots(tmp_path):
    with started(tmp_path, 3000) as process:
        while b" 0/3000" in (shown := process.stderr.read1()) or b"/3000" not in shown:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGHUP)
        assert b"slots were finished" in process.communicate()[1]
    assert process.returncode == 130 and mras.load_result(tmp_path / "r.npz")


def test_oversized_work_is_refused_with_the_amount(monkeypatch, tmp_path, command):
    monkeypatch.setattr(ram, "most_bytes", lambda: 8e9)
    result, amount = solve(tiny()), r"would need about \d+\.\d GB"
    with pytest.raises(mras.InputError, match=amount):
        mras.detect_data(result, np.broadcast_to(1j, (16, 300_000, 128)), "qpsk")
    with pytest.raises(mras.InputError, match=amount):
        mras.sparse_low_rank(scipy.sparse.eye(9, 15_000**2), np.ones(9), (15_000, 15_000), 1)
    status, _, error = command(
        "simulate", "--setting", "small", "--data-symbols", 16000, "-o", tmp_path / "c.npz"
    )
    assert status == 2 and "GB of memory" in error
