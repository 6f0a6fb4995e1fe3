"""OFDM symbols in time, and the search for bursts."""

import json

import numpy as np
import py3gpp
import pytest
from conftest import allows, few_paths, shared, small, warns
from helpers.air import WIFI, full_grid, on_air
from numpy.testing import assert_allclose
from testbed.nr_slots import NR, SLOTS, error_after, nr_slot

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, decibels, energy
from pymanopt_mras.cli.picture import picture
from pymanopt_mras.files.reading import open_source
from pymanopt_mras.simulation.recording import record

LTE = mras.Ofdm(128, [10] + [9] * 6, half_subcarrier_shift=True)
LAYOUTS = {
    "plain": mras.Ofdm(64, 16),
    "wifi": WIFI,
    "lte": LTE,
    "nr": mras.nr.ofdm(subcarrier_spacing_hz=960e3, fft_size=128, carrier_hz=60.01e9),
}


@pytest.mark.parametrize("band", [51, 52])
@pytest.mark.parametrize("name", LAYOUTS)
def test_demodulation_undoes_modulation_a_delay_and_an_offset(name, band, rng):
    ofdm, (_, system) = LAYOUTS[name], full_grid(rng, symbols=9, band=band)
    samples = np.pad(mras.modulate(system, ofdm), ((0, 0), (7, 0)))
    samples = samples * np.exp(2j * np.pi * 0.3 * np.arange(samples.size) / ofdm.fft_size)
    assert_allclose(mras.demodulate(samples, system, ofdm, 7, 0.3), system.pilots, atol=1e-9)
    if name != "wifi":  # whose second symbol has no prefix
        bins = system.subcarriers - band // 2 + ofdm.half_subcarrier_shift / 2
        late = system.pilots * np.exp(-2j * np.pi * 3 * bins / ofdm.fft_size)
        assert_allclose(mras.demodulate(samples, system, ofdm, 4, 0.3), late, atol=1e-9)


def test_lte_follows_the_formula_of_its_standard(rng):
    grid, system = full_grid(rng, symbols=8, band=72)
    times = [np.arange(-prefix, 128) for prefix in (10, 9, 9, 9, 9, 9, 9, 10)]
    waves = [np.exp(2j * np.pi * np.outer(np.arange(-36, 36) + 0.5, t) / 128) for t in times]
    expected = np.concatenate([row @ wave for row, wave in zip(grid[0], waves, strict=True)])
    assert_allclose(mras.modulate(system, LTE)[0], expected / np.sqrt(128), atol=1e-9)


def test_the_wifi_training_field_is_two_and_a_half_periods(rng):
    system = mras.System.from_grid(full_grid(rng)[0][:, [0, 0]], num_delays=4, num_antennas=1)
    (wave,) = mras.modulate(system, WIFI)
    assert len(wave) == 160
    assert_allclose(wave[:96], wave[64:], atol=1e-12)


@pytest.mark.parametrize("khz", [15, 30])
def test_nr_agrees_with_py3gpp(khz, rng):
    grid, system = full_grid(rng, symbols=14, band=240)
    ofdm = mras.nr.ofdm(subcarrier_spacing_hz=khz * 1e3, fft_size=512, carrier_hz=3.6012e9)
    carrier = py3gpp.nrCarrierConfig(NSizeGrid=20, SubcarrierSpacing=khz)
    theirs = py3gpp.nrOFDMModulate(
        carrier, grid[0].T, SampleRate=512e3 * khz, CarrierFrequency=3.6012e9
    )[0]
    assert_allclose(mras.modulate(system, ofdm)[0], theirs * np.sqrt(512), atol=1e-5)


@pytest.mark.parametrize("mu", range(7))
def test_an_nr_subframe_lasts_a_millisecond_and_has_two_longer_prefixes(mu):
    sizes = {"subcarrier_spacing_hz": 15e3 * 2**mu, "fft_size": 2048, "carrier_hz": 28.0001e9}
    ofdm = mras.nr.ofdm(**sizes)
    assert sum(ofdm.prefix) + 2048 * len(ofdm.prefix) == ofdm.sample_rate_hz / 1000
    assert np.flatnonzero(np.array(ofdm.prefix) > 144).tolist() == [0, 7 * 2**mu]
    later = mras.nr.ofdm(**sizes, first_symbol=3)
    seconds = (ofdm.prefix[0] + 3 * (2048 + 144)) / ofdm.sample_rate_hz
    turn = np.exp(1j * later.symbol_phases[0] + 2j * np.pi * 28.0001e9 * seconds)
    assert (later.prefix[0], turn) == (144, pytest.approx(1, abs=1e-6))


@pytest.mark.parametrize("offset", [-0.4, 0, 0.3])
@pytest.mark.parametrize("name", ["plain", "lte"])
def test_the_window_starts_before_a_weak_early_device(name, offset, rng):
    ofdm, (_, system) = LAYOUTS[name], full_grid(rng, devices=6, antennas=2, band=60, delays=7)
    arrivals = [(1, 505, 1), (4, 500, 0.1), (2, 1500, 0.3)]
    both, alone = mras.find_bursts(on_air(system, ofdm, rng, arrivals, 2500, offset), system, ofdm)
    assert 497 <= both.start <= 500 and 1495 <= alone.start <= 1500
    assert_allclose([both.frequency_offset, alone.frequency_offset], offset, atol=0.003)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pilots", SLOTS)
def test_synchronisation_costs_an_nr_slot_under_a_decibel(pilots, seed, rng):
    trial = mras.simulate(nr_slot(SLOTS[pilots], few_paths()), seed)
    samples = record(trial, NR, 900, -0.3, rng)
    assert_allclose(
        mras.demodulate(samples, trial.system, NR, 900, -0.3), trial.received, atol=1e-9
    )
    (burst,) = mras.find_bursts(samples, trial.system, NR)
    error, wrong = error_after(trial, burst.received, burst.start - 900)
    assert not wrong and error < error_after(trial, trial.received)[0] + 1


def test_bursts_are_found_wherever_blocks_meet_and_at_any_scale(rng):
    _, system = full_grid(rng, antennas=32)  # whose blocks are under 2,000 samples
    starts = 331 * np.arange(18)
    samples = on_air(system, WIFI, rng, [(0, at, 1) for at in starts], 6000)
    for scale in (1e-30, 1e30):
        late = [burst.start for burst in mras.find_bursts(scale * samples, system, WIFI)] - starts
        assert np.all((late <= 0) & (late > -4))


def test_a_burst_that_the_recording_cuts_brings_a_warning(rng):
    _, system = full_grid(rng, antennas=2)
    samples = on_air(system, WIFI, rng, [(0, 100, 1), (0, 500, 1)], 700)
    with warns("cut-burst", "near sample 500"):
        assert len(mras.find_bursts(samples[:, :645], system, WIFI)) == 1


@pytest.mark.parametrize("kind", ["white", "one direction", "a tone", "impulses", "silence"])
def test_noise_gives_no_more_bursts_than_the_rate_allows(kind, rng):
    _, system = full_grid(rng, devices=4, symbols=1, antennas=4)
    noise, source = complex_normal(rng, 4, 60_000), complex_normal(rng, 4, 1)
    samples = {
        "white": noise,
        "one direction": noise + 30 * source * complex_normal(rng, 60_000),
        "a tone": noise + 30 * source * np.exp(0.3j * np.arange(60_000)),
        "impulses": noise * (1 + 100 * (rng.random(60_000) < 0.01)),
        "silence": 0 * noise,
    }[kind]
    assert mras.find_bursts(samples, system, mras.Ofdm(64, 16)) == []
    assert len(mras.find_bursts(samples, system, mras.Ofdm(64, 16), false_alarm_rate=1e-4)) <= 6


@allows("residual-antenna", "residual-device")
@pytest.mark.parametrize(
    ("name", "file", "starts", "bound"),
    [
        ("wifi", "wifi_time.ci16", [168, 1997, 2809, 4578, 5340, 7169], -28),
        ("renew", "renew_time.npy", [78, 237], -18),
    ],
)
def test_real_recordings(name, file, starts, bound):
    with np.load(shared(f"air/{name}.npz")) as saved:
        system = mras.System(**{key: saved[key] for key in saved if key != "received"})
    bursts = mras.find_bursts(mras.load_samples(shared(f"air/{file}")), system, WIFI)
    assert_allclose([burst.start for burst in bursts], starts, atol=8)
    for burst in bursts:
        left = burst.received - mras.estimate(system, burst.received).fitted_signal()
        assert decibels(energy(left) / energy(burst.received)) < bound


def test_bad_arguments_are_named(rng):
    _, system = full_grid(rng, antennas=2)
    samples = complex_normal(rng, 2, 400)
    few = full_grid(rng, band=4, delays=1, antennas=2)[1]
    calls = {
        "fft_size is 32; it must be at least": lambda: mras.modulate(system, mras.Ofdm(32, 4)),
        "prefix is 0.25": lambda: mras.Ofdm(64, 0.25),
        "transpose it": lambda: mras.find_bursts(samples.T, system, WIFI),
        "complex numbers": lambda: mras.find_bursts(samples.real, system, WIFI),
        "ends at sample 460": lambda: mras.demodulate(samples, system, WIFI, 300),
        "sample 0 of antenna 0": lambda: mras.find_bursts(samples * np.nan, system, WIFI),
        "too few to search for": lambda: mras.find_bursts(samples, few, WIFI),
        "15e3 times": lambda: mras.nr.ofdm(subcarrier_spacing_hz=30, fft_size=512, carrier_hz=0),
    }
    for message, call in calls.items():
        with pytest.raises(mras.InputError, match=message):
            call()


@pytest.mark.parametrize(("name", "suffix"), [("r.sigmf-meta", "mat"), ("r.cf32", "npz")])
def test_from_a_simulated_recording_to_a_result(name, suffix, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--setting", "small", "--channel", "points", "--recording", name, "--json"
    truth = json.loads(command("simulate", *flags, "-o", f"system.{suffix}")[1])
    flags = "-o", f"result.{suffix}", "--plot", "check.png", "--json"
    (burst,) = json.loads(command("receive", name, f"system.{suffix}", *flags)[1])["bursts"]
    assert burst["active"] == truth["active"] and not burst["warnings"]
    assert burst["frequency_offset"] == pytest.approx(truth["frequency_offset"], abs=0.005)
    assert len(mras.load_result(f"result.{suffix}")) == 1
    with open_source(f"result.{suffix}") as file:
        assert file.require("burst_starts").load().item() == burst["start"]
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")


def test_receive_needs_no_signal_in_the_system_file_and_resamples(tmp_path, command, rng):
    _, system = full_grid(rng, antennas=2)
    names = "pilots", "subcarriers", "symbols", "num_subcarriers", "num_delays"
    described = {name: getattr(system, name) for name in names} | {"sample_rate_hz": 2e6}
    np.savez(path := tmp_path / "system.npz", **described)
    fast = on_air(system, mras.Ofdm(96, 24), rng, [(0, 300, 1), (0, 900, 1)], 1500, noise=0.05)
    np.save(recording := tmp_path / "fast.npy", fast)
    flags = recording, path, "-o", tmp_path / "r.npz", "--sample-rate-hz", 3e6
    assert "has no variable fft_size" in command("receive", *flags)[2]
    out = command("receive", *flags, "--fft-size", 64, "--prefix", 16, "--json")[1]
    assert_allclose([burst["start"] for burst in json.loads(out)["bursts"]], [298, 898], atol=3)
    status, _, error = command("receive", *flags, "--fft-size", 128, "--prefix", 16)
    assert status == 2 and "no burst" in error


def test_the_picture_shows_where_a_result_misfits():
    trial = small()
    result, received = mras.estimate(trial.system, trial.received), trial.received.copy()
    received[5] *= 3
    axes = {ax.get_xlabel(): ax for ax in picture(result, received, "$a$", 0).axes}
    assert len(axes["delay (samples)"].lines) == len(trial.active)
    assert axes["antenna"].lines[1].get_ydata().argmax() == 5
