"""A pilot that is repeated, and other ordinary captures that are easy to get silently wrong."""

import zlib

import numpy as np
import pytest
from conftest import allows, case, draw, errors_of, few_paths, shared, small, solve, warns
from helpers.outside import linked
from numpy.testing import assert_allclose
from testbed.relations import RELATIONS, changed, repeated, signal_of

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, energy


@allows("poor")
@pytest.mark.parametrize("seed", range(500, 503))
@pytest.mark.parametrize("signs", [1, [1, -1, 1j, np.exp(2j)]])
def test_repeats_are_as_good_as_their_average(signs, seed, rng):
    trial = draw("small", seed, num_antennas=8, pilot_length=32)
    average, repeats = repeated(trial, rng, 4, np.array(signs))
    ours, theirs = solve(repeats), solve(average)
    assert ours.system is repeats.system and ours.active.tolist() == theirs.active.tolist()
    assert mras.nmse(trial, ours) < mras.nmse(trial, theirs) + 0.5
    assert ours.noise_variance == pytest.approx(4 * theirs.noise_variance, rel=0.1)


def test_a_cover_code_is_as_good_as_each_groups_average(rng):
    trial = small(num_antennas=8, pilot_length=32)
    system, covers = trial.system, np.array([[1, 1, 1, 1], [1, -1, 1, -1]])[np.arange(20) % 2]
    noise = complex_normal(rng, 4, 8, 32) * np.sqrt(trial.noise_variance)
    each = noise + sum(covers[n][:, None, None] * signal_of(trial, [n]) for n in trial.active)
    columns = {"subcarriers": np.tile(system.subcarriers, 4), "symbols": np.repeat(range(4), 32)}
    pilots = (covers[:, :, None] * system.pilots[:, None]).reshape(20, -1)
    result = solve(changed(trial, np.hstack(each), pilots=pilots, **columns))
    assert result.active.tolist() == trial.active.tolist()
    groups = [solve(changed(trial, np.tensordot(cover, each, 1) / 4)) for cover in covers[:2]]
    ours, theirs = (
        sum(energy(pick(n).channel(n) - trial.channel(n)) for n in trial.active)
        for pick in (lambda _: result, lambda n: groups[n % 2])
    )
    assert ours < 2 * theirs


@pytest.mark.parametrize("change", ["offset", "symbol-response", "noisy-columns"])
def test_what_happens_to_a_repeated_pilot_is_still_found(change, rng):
    trial = small(num_antennas=8, snr_db=15)
    repeats = repeated(trial, rng, 4)[1]
    symbols, received = repeats.system.symbols, repeats.received
    phases = {"offset": 0.2 * np.arange(4), "symbol-response": np.array([0, 2, -1, 1])}
    turns = np.exp(1j * phases.get(change, np.zeros(4)))
    received *= turns[symbols]
    if change == "noisy-columns":
        received[:, 5::64] += 30 * complex_normal(rng, 8, 4)
    result = solve(repeats)
    assert result.active.tolist() == trial.active.tolist()
    for symbol, turn in enumerate(turns):
        channels = [result.channel(n, symbol) / turn for n in trial.active]
        assert mras.nmse(trial, (trial.active, channels)) < -28
    assert result.faults == (change,) * (change != "offset")
    if change != "symbol-response":  # whose phases are also those of a fast offset with jitter
        assert_allclose(result.frequency_offsets, (change == "offset") * 0.1 / np.pi, atol=2e-3)
    assert result.noisy_columns.tolist() == [5, 69, 133, 197] * (change == "noisy-columns")


@allows("poor")
def test_the_outside_capture_with_a_repeated_pilot():
    assert solve(trial := case("repeated_pilot")).active.tolist() == trial.active.tolist()


@pytest.mark.parametrize("antennas", [4, 32])
def test_an_interferer_is_said_to_hide_its_direction(antennas):
    with warns("hidden", "from its direction"):
        solve(small(num_antennas=antennas, interferer_db=20))


def test_pilots_that_were_cut_out_one_subcarrier_off_are_named():
    capture = mras.load_capture(shared("cases/one_subcarrier_off.npz"))
    with warns("empty-subcarriers", "only noise on subcarrier 0,"):
        solve(capture)


def test_a_gap_in_one_devices_pilot_is_named():
    trial, link = linked(1)
    link.sent[0, :, 40:52] = 0
    with warns("empty-subcarriers", f"row {trial.active[0]} .* subcarriers 40 to 51"):
        mras.estimate(trial.system, link.received())


def test_an_antenna_that_gives_only_zeros_may_be_dead():
    trial = small()
    received = np.ma.array(trial.received * (np.arange(32) != 3)[:, None])
    with warns("silent-antenna", r"row\(s\) \[3\].*dead"):
        mras.estimate(trial.system, received)
    received[3] = np.ma.masked
    assert mras.estimate(trial.system, received).faults == ("unmeasured",)


@allows("poor", "near-threshold", "nobody", "saturated", "capped")
@pytest.mark.parametrize("seed", range(500, 504))
@pytest.mark.parametrize("antennas", [1, 2])
def test_on_one_or_two_antennas_it_keeps_up_with_nomp(antennas, seed):
    trial = small(
        seed, num_antennas=antennas, num_active=3, num_devices=12, pilot_length=32, snr_db=15
    )
    assert mras.nmse(trial, solve(trial)) < mras.nmse(trial, solve(trial, method="nomp")) + 4


def test_arrays_that_lie_far_apart_get_free_terms():
    line = np.outer(np.arange(4) / 2, [0, 1, 0])
    positions = np.vstack([line + corner for corner in ([0, 0, 0], [900, 0, 0], [0, 700, 0])])
    trial = small(antenna_positions=positions, channel=few_paths())
    result = solve(trial)
    assert result.active.tolist() == trial.active.tolist() and mras.nmse(trial, result) < -15
    assert result.paths(result.active[0]) is None


@allows("poor", "near-threshold")
def test_the_error_bars_of_free_taps_on_one_antenna_are_not_too_small():
    sizes = {"num_antennas": 1, "num_active": 2, "snr_db": 15, "channel": "sample"}
    trials = [small(seed, **sizes) for seed in range(500, 508)]
    results = [solve(trial, model="free") for trial in trials]
    ratios = [
        x.error_variance.sum() / errors_of(t, x).sum() for t, x in zip(trials, results, strict=True)
    ]
    assert 0.5 < np.median(ratios) < 2


@allows("saturated")
def test_taps_that_fill_the_beams_do_not_replace_rays_under_a_repeated_pilot():
    rng = np.random.default_rng([58 + zlib.crc32(b"a-repeated-pilot"), 2])
    averaged, repeats = (
        errors_of(x, mras.estimate(x.system, x.received)).sum()
        for x in RELATIONS["a-repeated-pilot"](rng)
    )
    assert repeats < 1.1 * averaged
