"""Data through waveforms, files, commands and sweeps."""

import json
import pickle

import numpy as np
import pytest
import scipy.io
from conftest import ROOT
from helpers.slots import SMALL, slot
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras.experiments import Experiment, sweep

FLAGS = [x for name, value in SMALL.items() for x in ("--" + name.replace("_", "-"), value)]
FLAGS += ["--setting", "small", "--channel", "off-grid", "--spread", 2, "--snr-db", 20]


def test_bits_cross_the_air_in_a_waveform(rng):
    pilots = mras.map_bits(rng.integers(2, size=(3, 96)), "qpsk")
    system = mras.System(
        pilots=pilots, subcarriers=np.arange(48), num_subcarriers=48, num_antennas=1, num_delays=4
    )
    ofdm, bits = mras.Ofdm(64, 16), rng.integers(2, size=48 * 4 * 5)
    wave = mras.modulate(system, ofdm, bits={1: bits}, modulation="16qam")[1]
    grid = mras.demodulate(wave, system, ofdm, num_symbols=6)
    assert_allclose(grid[0, 1:].ravel(), mras.map_bits(bits, "16qam"))
    samples = np.r_[np.zeros(300), wave, np.zeros(10)] * np.exp(0.01j * np.arange(790))
    samples += 0.02 * rng.standard_normal((790, 2)) @ [1, 1j]
    (burst,) = mras.find_bursts(samples, system, ofdm)
    result = mras.estimate(system, burst.received, faults=False)
    assert_array_equal(mras.detect_data(result, burst.grid(6), "16qam").bits, [bits])
    assert burst.grid(8).mask.all(axis=(0, 2)).tolist() == [False] * 6 + [True] * 2
    assert pickle.loads(pickle.dumps(burst)).start == burst.start
    with pytest.raises(mras.InputError, match=r"bits has 959 .* holds 768"):
        mras.modulate(system, ofdm, bits={1: bits[1:]}, modulation="16qam")


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_the_commands_read_the_simulated_bits(kind, tmp_path, command):
    capture, air, out = tmp_path / f"c.{kind}", tmp_path / "air.npy", tmp_path / f"r.{kind}"
    load = np.load if kind == "npz" else scipy.io.loadmat
    assert command("simulate", *FLAGS, "-o", capture, "--recording", air)[0] == 0
    status, text, _ = command(
        "estimate", capture, "-o", out, "--faults", "--plot", tmp_path / "p.png"
    )
    assert (status, "SINR in dB" in text, "0 wrong bits" in text) == (0, True, True)
    saved, sent = load(out), load(capture)["true_bits"]
    assert_array_equal(saved["bits"], sent)
    assert_array_equal(saved["llr"] > 0, sent)
    assert_allclose(saved["data_symbols"], mras.map_bits(sent, "16qam"), atol=0.3)
    status, text, _ = command(
        "receive", air, capture, "-o", out := tmp_path / "b.npz", "--faults", "--json"
    )
    assert min(json.loads(text)["bursts"][0]["sinr_db"]) > 20
    assert_array_equal(np.load(out)["slot_0.bits"], sent)


def test_flags_say_what_the_file_does_not(tmp_path, command):
    trial, capture, out = slot(snr_db=20), tmp_path / "c.npz", tmp_path / "r.npz"
    mras.save_capture(capture, trial.system, trial.received)
    status, _, error = command("estimate", capture, "-o", out, "--modulation", "qpsk")
    assert (status, "needs the variable grid" in error) == (2, True)
    mras.save_capture(capture, trial.system, [trial.received] * 2, grid=[trial.grid] * 2)
    np.save(mask := tmp_path / "mask.npy", trial.data_mask & (np.arange(9) < 3)[:, None])
    flags = "estimate", capture, "-o", out, "--faults", "--data-mask", mask
    assert "give --modulation" in command(*flags)[2]
    assert command(*flags, "--modulation", "16QAM")[0] == 0
    assert_array_equal(np.load(out)["slot_1.bits"], trial.bits[:, :512])


@pytest.mark.parametrize(("name", "version"), [("c.npz", "7"), ("c.mat", "7"), ("c.mat", "7.3")])
@pytest.mark.parametrize("kinds", [["qpsk", "64qam"] * 4, ["qpsk", np.array([1, -1j])] * 4])
def test_a_capture_keeps_its_grid_and_layout(name, version, kinds, tmp_path):
    trial = slot(snr_db=25, modulation=kinds, num_active=5)
    grid = np.ma.array(trial.grid)
    grid[0, 3] = np.ma.masked
    mras.save_capture(
        tmp_path / name, trial.system, trial.received, truth=trial, grid=grid, mat_version=version
    )
    found = mras.load_capture(tmp_path / name)
    assert_array_equal(found.grid.mask, grid.mask)
    data = mras.detect_data(
        trial, found.grid, found.modulation, data_mask=found.data_mask, rounds=0
    )
    assert mras.bit_errors(trial, data).errors == 0


def test_a_file_needs_only_the_grid(tmp_path):
    trial = slot()
    sizes = {"num_subcarriers": 64, "num_delays": 8, "subcarriers": trial.system.subcarriers}
    np.savez(tmp_path / "c.npz", grid=trial.grid, pilots=trial.system.pilots, **sizes)
    assert_array_equal(mras.load_capture(tmp_path / "c.npz").received, trial.received)


def test_files_with_data_of_the_newest_versions_open_whole():
    capture = mras.load_capture(ROOT / "tests/data/capture-4.mat")
    result, saved = (load(ROOT / "tests/data/result-5.npz") for load in (mras.load_result, np.load))
    data = mras.detect_data(
        result[0], capture.grid[0], capture.modulation, data_mask=capture.data_mask
    )
    assert_array_equal(data.bits, saved["slot_0.bits"])
    assert result[1] is None
    loaded, failed = mras.load_data(ROOT / "tests/data/result-5.npz")[:2]
    assert_array_equal(loaded.llr, saved["slot_0.llr"])
    assert_array_equal(loaded.channel(loaded.devices[0]), saved["slot_0.data_channels"][0])
    assert failed is None


@pytest.mark.parametrize(("name", "version"), [("r.npz", "7"), ("r.mat", "7"), ("r.mat", "7.3")])
def test_saved_data_comes_back_whole(name, version, tmp_path):
    moving = {"max_doppler": 0.004, "data_symbols": 40, "modulation": ["qpsk", "16qam"] * 4}
    trial = slot(snr_db=25, **moving)
    result = mras.estimate(trial.system, trial.received, faults=False)
    data = mras.detect_data(result, trial.grid, trial.modulation)
    mras.save_result(tmp_path / name, result, data=data, mat_version=version)
    loaded = mras.load_data(tmp_path / name)
    for field in ("devices", "symbols", "noise_variance", "llr", "bits", "gain_db", "data_mask"):
        np.testing.assert_equal(getattr(loaded, field), getattr(data, field))
    for symbol in (0, 17, 40):
        assert_allclose(*(x.channel(data.devices[2], symbol) for x in (loaded, data)), atol=1e-4)
    mras.save_result(tmp_path / name, result, mat_version=version)
    assert mras.load_data(tmp_path / name) is None


@pytest.mark.parametrize("has_mask", [False, True])
def test_the_commands_carry_dft_spreading_and_find_where_a_burst_ends(has_mask, tmp_path, command):
    capture, air, out = tmp_path / "c.npz", tmp_path / "air.npy", tmp_path / "r.npz"
    assert command("simulate", *FLAGS, "--dft-spread", "-o", capture, "--recording", air)[0] == 0
    saved = dict(np.load(capture))
    np.savez(capture, **{k: x for k, x in saved.items() if has_mask or k != "data_mask"})
    for files in (("estimate", capture), ("receive", air, capture)):
        assert command(*files, "-o", out, "--faults")[0] == 0
        assert_array_equal(np.ravel(mras.load_data(out))[0].bits, saved["true_bits"])


@pytest.mark.parametrize("seed", range(3))
def test_loud_data_after_a_sparse_pilot_is_no_overlap(seed, tmp_path, command):
    files = tmp_path / "air.npy", tmp_path / "c.npz"
    flags = "--setting", "small", "--modulation", "qpsk", "--data-symbols", 2, "--seed", seed
    assert command("simulate", *flags, "--recording", files[0], "-o", files[1])[0] == 0
    found = json.loads(command("receive", *files, "-o", tmp_path / "r.npz", "--json")[1])
    assert (len(found["bursts"]), found["warnings"]) == (1, [])


def test_the_samples_of_this_release_open_whole():
    capture = mras.load_capture(ROOT / "tests/data/capture-5.mat")
    result, saved = (
        x(ROOT / "tests/data/result-6.npz") for x in (mras.load_result, mras.load_data)
    )
    data = mras.detect_data(result, capture.grid, capture.modulation, dft_spread=capture.dft_spread)
    assert_array_equal(data.bits, saved.bits)
    assert_allclose(*(x.channel(data.devices[0], 2) for x in (data, saved)), atol=0.1)


def as_arrays(system, received):
    result = mras.estimate(system, received, method="nomp")
    return result.active, [result.channel(n) for n in result.active]


def test_a_sweep_has_every_methods_bit_errors_beside_the_true_channels(tmp_path, no_workers):
    methods = ["nomp", {"method": "nomp", "label": "alone", "data_rounds": 0}, as_arrays]
    scenario = SMALL | {"channel": "off-grid", "spread": 2, "snr_db": 2}
    experiment = Experiment(setting="small", scenario=scenario, methods=methods, trials=2)
    rates = {row["method"]: row["ber"] for row in sweep(experiment, tmp_path).summary}
    assert 0 < rates["true-channel"] < rates["alone"]
    assert max(rates["nomp"], rates["as_arrays"]) < 0.8 * rates["alone"]
    with pytest.raises(mras.InputError, match="no data"):
        Experiment(methods=["amp"], plot=["ber"])
