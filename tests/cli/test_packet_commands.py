"""Packets and memories in files, and through the commands."""

import json

import numpy as np
import pytest
import scipy.io
from conftest import ROOT, solve
from helpers.cells import CELL, receive, slot, taught, wakings

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.cli import slots
from pymanopt_mras.cli.packets import in_print

FLAGS = [f"--{name.replace('_', '-')}={x}" for name, x in CELL.items() if name != "first_arrival"]
FLAGS += ["--setting=busy", "--pilot-length=64"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "version"), [("r.npz", "7"), ("r.mat", "7"), ("r.mat", "7.3")])
def test_payloads_go_from_a_capture_to_a_result(command, name, version):
    trial, capture = slot(), name.replace("r", "c", 1)
    mras.save_capture(capture, trial.system, trial.received, truth=trial, mat_version=version)
    assert mras.load_capture(capture).packet.encode(trial.payloads).keys() == trial.payloads.keys()
    status, text, error = command("estimate", capture, "-o", name, "--mat-version", version)
    assert (status, error) == (0, "") and "0 of 3 packets lost" in text
    assert all(payload[:32].hex() in text for payload in trial.payloads.values())
    assert mras.load_data(name).payloads == trial.payloads
    assert mras.nmse(trial, mras.load_result(name)) < mras.nmse(trial, receive(trial)) + 0.5
    if (name, version) == ("r.mat", "7"):
        saved = scipy.io.loadmat(name)
        assert saved["payload_devices"].ravel().tolist() == (trial.active + 1).tolist()
        assert saved["payloads"].dtype == np.uint8 and saved["payloads"].shape == (3, 44)


def test_flags_describe_the_packets_and_none_decoded_is_not_none_sought(command):
    trial = slot()
    mras.save_capture("c.npz", trial.system, trial.received, grid=trial.grid)
    told = "estimate", "c.npz", "-o", "r.npz", "--modulation=qpsk"
    assert command(*told)[0] == 0 and mras.load_data("r.npz").payloads is None
    summary = json.loads(command(*told, "--payload-bytes=44", "--json")[1])
    assert {x["device"]: bytes.fromhex(x["hex"]) for x in summary["packets"]} == trial.payloads
    assert (
        "could not be read"
        in command(*told, "--payload-bytes=44", "--scrambling-id=1", "--passes=1")[2]
    )
    assert mras.load_data("r.npz").payloads == {}
    assert "--rnti needs --payload-bytes" in command(*told, "--rnti=1,2")[2]
    assert "do not fit" in command(*told, "--payload-bytes=440")[2]


@pytest.mark.parametrize("name", ["system.npz", "system.mat"])
def test_a_testbed_is_written_in_one_call(command, name, rng):
    system = mras.System.from_grid(
        np.exp(2j * np.pi * rng.random((3, 2, 48))), num_delays=6, num_antennas=1
    )
    packet = mras.PacketFormat(
        system, 6, "16qam", 24, rnti=[9, 8, 7], scrambling_id=5, code_rate=0.3
    )
    ofdm = mras.Ofdm(64, [20, 16], half_subcarrier_shift=True, symbol_phases=[0, 1, 2])
    mras.save_capture(name, system, ofdm=ofdm, packet=packet)
    wave = mras.modulate(system, ofdm, payloads={1: "grüß dich".encode().ljust(24)}, packet=packet)[
        1
    ]
    np.save("air.npy", np.pad(wave, 700)[None] + 0.05 * complex_normal(rng, 1, len(wave) + 1400))
    status, text, _ = command(
        "receive", "air.npy", name, "-o", "r.npz", "--index-base", int(name[-1] == "t")
    )
    assert status == 0 and '"grüß dich"' in text
    assert list(mras.load_data("r.npz")[0].payloads) == [1]


def test_a_payload_cannot_command_the_terminal():
    assert in_print(b"\x1b[2Jhi") == b"\x1b[2Jhi".hex() and in_print(b"\xff\0") == "ff00"


def test_a_memory_lasts_from_one_command_to_the_next(command):
    simulated = command(
        "simulate", *FLAGS, "--slots=2", "-o", "s.mat", "--recording=s.npy", "--json"
    )
    senders = np.subtract(json.loads(simulated[1])["active"], 1)
    status, text, _ = command("estimate", "s.mat", "-o", "r.npz", "--memory", "m.mat")
    assert status == 0 and text.count("0 of 3 packets lost") == 2
    assert mras.load_memory("m.mat").devices.tolist() == np.unique(senders).tolist()
    status, _, error = command("receive", "s.npy", "s.mat", "-o", "b.npz", "--memory", "m.mat")
    assert status == 0 and "warning" not in error
    assert [x.payloads for x in mras.load_data("b.npz")] == [
        x.payloads for x in mras.load_data("r.npz")
    ]
    assert sum(x.wakings for x in mras.load_memory("m.mat").known.values()) == 12


def test_pilots_alone_are_remembered_and_ctrl_c_keeps_what_was_learnt(command, monkeypatch):
    first = wakings([], 5, known=3, pilot_length=48)[0]
    mras.save_capture("c.npz", first[0].system, [x.received for x in first])
    calls, estimate = [], slots.estimate

    def interrupted(*arguments, **options):
        if len(calls) == 4:
            raise KeyboardInterrupt
        calls.append(estimate(*arguments, **options))
        return calls[-1]

    monkeypatch.setattr(slots, "estimate", interrupted)
    assert command("estimate", "c.npz", "-o", "r.npz", "--memory", "m.npz")[0] == 130
    assert [x.method for x in mras.load_result("r.npz")] == ["mras-plus"] * 3 + ["memory"]
    assert [x.wakings for x in mras.load_memory("m.npz").known.values()] == [4, 4, 4]


def test_a_memory_that_does_not_fit_is_left_as_it_is(command, tmp_path):
    trial, path = slot(num_antennas=8), tmp_path / "m.npz"
    mras.save_memory(path, taught([slot()]))
    mras.save_capture("c.npz", trial.system, trial.received)
    for content, message in (
        (path.read_bytes(), "num_antennas differ"),
        (path.read_bytes()[:900], "damaged"),
    ):
        path.write_bytes(content)
        status, _, error = command("estimate", "c.npz", "-o", "r.npz", "--memory", path)
        assert status == 2 and message in error and path.read_bytes() == content
    assert "two files" in command("estimate", "c.npz", "-o", "r.npz", "--memory", "r.npz")[2]
    with pytest.raises(mras.InputError, match="it is not a memory"):
        mras.load_memory("c.npz")


@pytest.mark.parametrize(("name", "version"), [("m.npz", "7"), ("m.mat", "7"), ("m.mat", "7.3")])
def test_a_saved_memory_answers_and_learns_as_before(name, version):
    first, (trial,) = wakings([[0, 1, 2]], known=3, channel_correlation=1)
    for memory in (mras.Memory(), taught(first)):
        mras.save_memory(name, memory, mat_version=version)
        loaded = mras.load_memory(name)
        assert loaded.devices.tolist() == memory.devices.tolist()
    for each in (memory, loaded):
        each.learn(first[0])
    ours, theirs = solve(trial, memory=memory), solve(trial, memory=loaded)
    assert ours.method == "memory" and theirs.channel(1) == pytest.approx(ours.channel(1), abs=1e-4)


def test_packets_in_a_capture_of_version_5_and_a_result_of_version_6_open():
    capture = mras.load_capture(ROOT / "tests" / "data" / "packets-capture-5.mat")
    heard = mras.AccessPoint(capture.system, capture.packet).receive(capture.grid)
    saved = mras.load_data(ROOT / "tests" / "data" / "packets-result-6.npz")
    assert heard.payloads == saved.payloads == {1: b"hello"}


def test_a_memory_of_version_1_opens():
    memory = mras.load_memory(ROOT / "tests" / "data" / "memory-1.mat")
    trial = wakings([[0, 1, 2]], known=3)[1][0]
    result = solve(trial, memory=memory)
    assert memory.devices.tolist() == [0, 1, 2] and memory.known[0].wakings == 3
    assert result.method == "memory" and mras.nmse(trial, result) < -20
