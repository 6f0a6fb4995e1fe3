"""What radios do to a capture: it is found undeclared, undone, and named."""

import json

import numpy as np
import pytest
from conftest import (
    allows,
    case,
    draw,
    errors_of,
    few_paths,
    found,
    radio,
    shared,
    solve,
    system_arguments,
    warns,
)
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal


@pytest.fixture(scope="module")
def faultless():
    trial = radio()
    result = solve(trial)
    assert result.faults == ()
    return mras.nmse(trial, result)


FAULTS = {
    "random phases": ({"symbol_phase_deg": 360}, "symbol-response"),
    "a gain that jumps": ({"symbol_gain_db": [0, 0, 3, 3]}, "symbol-response"),
    "a timing step": ({"symbol_delay": [0, 0, 1, 1]}, "symbol-response"),
    "a timing drift": ({"symbol_delay": [0, 0.05, 0.1, 0.15]}, "symbol-response"),
    "skewed chains": ({"antenna_delay": 0.3}, "antenna-delays"),
    "a step in gain": ({"band_step_db": 3}, "band-step"),
    "a step of half a turn": ({"band_step_deg": 180}, "band-step"),
    "a lost symbol": ({"lost_symbols": 1}, "unmeasured"),
    "a run of zeros": ({"lost_share": 0.3}, "unmeasured"),
    "a hot chain": ({"hot_chain_db": 20}, "unequal-chains"),
    "a noisy antenna": ({"noisy_antenna_db": 15}, "unequal-chains"),
    "an image": ({"iq_image_db": -20}, "iq-image"),
    "jumps on each antenna": ({"antenna_symbol_phase_deg": 360}, "antenna-symbol-response"),
    "devices that hop": ({"device_symbol_phase_deg": 360}, "device-symbol-response"),
    "devices that change power and timing": (
        {"device_symbol_gain_db": 2, "device_symbol_delay": 0.3},
        "device-symbol-response",
    ),
    "two together": (
        {"hot_chain_db": 20, "symbol_phase_deg": 360},
        "symbol-response unequal-chains",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_undone_named_and_saved(name, faultless, tmp_path):
    changes, names = FAULTS[name]
    if name == "an image":  # which needs each subcarrier's mirror
        changes = changes | {"num_subcarriers": 64, "max_delay": 7, "num_delays": 8}
    bound = faultless + 3 + 0.5 * ("lost_symbols" in changes)
    result = found(trial := radio(**changes), bound)
    assert result.faults == tuple(names.split())
    assert mras.nmse(trial, result, symbols=range(4)) < bound
    mras.save_result(tmp_path / "r.mat", result)
    again, device = mras.load_result(tmp_path / "r.mat"), result.active[0]
    assert again.faults == result.faults
    assert_allclose(again.channel(device, 3), result.channel(device, 3))


def test_the_values_reported_are_the_receivers():
    result = solve(radio(symbol_gain_db=[0, 0, 6, 6], symbol_delay=[0, 0, 0, 1]))
    assert_allclose(np.abs(result.symbol_gains), [1, 1, 2, 2], atol=0.03)
    assert_allclose(result.symbol_delays, [0, 0, 0, 1], atol=0.02)
    delays = np.array([0.3, -0.2, 0, 0.4, -0.4, 0.1, 0, -0.2])
    found_delays = solve(radio(antenna_delay=delays)).antenna_delays
    assert_allclose(found_delays - found_delays.mean(), delays, atol=0.03)


@pytest.mark.parametrize(
    ("name", "bound", "fault"),
    [
        ("common_phase", -35.5, "symbol-response"),
        ("timing_step", -35.5, "symbol-response"),
        ("antenna_skew", -35.5, "antenna-delays"),
        ("lost_symbol", -35.5, "unmeasured"),
        ("hot_chain", -30, "unequal-chains"),
        pytest.param("clipped_sender", -20, "distortion", marks=allows("poor", "hidden")),
        ("prach_iq_image", -33, "iq-image"),
    ],
)
def test_the_captures_of_real_radios(name, bound, fault):
    assert found(case(name), bound).faults == (fault,)


def test_masked_values_are_left_out_whatever_they_hold(faultless, rng):
    trial, mask = radio(), rng.random((8, 256)) < 0.1
    mask[3], mask[:, 17] = True, True
    results = [
        mras.estimate(trial.system, np.ma.array(np.where(mask, junk, trial.received), mask=mask))
        for junk in (1e6, np.nan)
    ]
    assert_array_equal(results[0].unmeasured, mask)
    assert_allclose(results[0].delay_angle, results[1].delay_angle)
    assert mras.nmse(trial, results[0]) < faultless + 3


def test_nan_is_ignored_where_nobody_sends_and_refused_elsewhere():
    trial = radio(pilots=np.ones((20, 1)) * (np.arange(256) > 0) * radio().system.pilots)
    received = trial.received.copy()
    received[:, 0] = np.nan
    assert_array_equal(mras.estimate(trial.system, received).active, trial.active)
    received[2, 5] = np.nan
    with pytest.raises(mras.InputError, match="mask"):
        mras.estimate(trial.system, received)


@pytest.mark.parametrize(
    ("changes", "most"),
    [({"sender_clipping": 2}, 1), ({"phase_noise_deg": 3}, 1), ({"receiver_clipping": 2}, 2)],
)
@allows("ghost", "hidden", "saturated", "near-threshold", "poor")
def test_distortion_makes_no_silent_ghost_and_is_in_the_error_bar(changes, most):
    wrong = 0
    for seed in (500, 501, 502):
        result = solve(trial := draw("near-far", seed, channel=few_paths(), **changes))
        wrong += len(set(result.active) ^ set(trial.active))
        assert set(result.active) <= set(trial.active) or "ghost" in result.warning_codes
        assert -35 < result.distortion_db < -12
        strongest = np.abs(result.delay_angle).max(axis=(1, 2)).argmax()
        assert result.error_variance[strongest] > errors_of(trial, result)[strongest] / 4
    assert wrong <= most


def test_early_devices_are_right_with_any_first_delay(tmp_path, command):
    trial = case("prach_early")
    found(trial, -34)
    system = mras.System(**system_arguments(trial.system) | {"first_delay": -3})
    result = mras.estimate(system, trial.received)
    assert_array_equal(result.active, trial.active)
    assert mras.nmse(trial, result) < -34
    arguments = shared("cases/prach_early.npz"), "-o", tmp_path / "r.npz", "--first-delay", -3
    assert "AER 0.000" in command("estimate", *arguments)[1]


@pytest.mark.parametrize("method", ["mras-plus", "rc-mras", "nomp"])
def test_the_window_may_start_early(method):
    trial = radio(first_delay=-6, first_arrival=(-5.5, -5), max_delay=8, num_active=2)
    found(trial, -10, method=method, **({"rank": 4} if method == "rc-mras" else {}))


@pytest.mark.parametrize("mistake", ["fftshift", "mirrored"])
def test_a_mistake_in_the_axes_is_named(mistake):
    with warns(mistake):
        result = solve(radio(axis_mistake=mistake))
    assert mistake in result.warnings[result.warning_codes.index(mistake)]


@allows("residual-symbol", "residual-subcarrier")
@pytest.mark.parametrize("place", ["symbol", "subcarrier", "antenna"])
def test_an_effect_that_is_not_modelled_is_located(place, rng):
    trial = radio()
    system, received = trial.system, trial.received.copy()
    if place == "symbol":  # a burst, too weak for single columns to stand out
        received[:, system.symbols == 2] += 0.5 * complex_normal(rng, 8, 64)
    elif place == "subcarrier":  # a narrowband signal, as weak
        hit = np.isin(system.subcarriers, range(100, 124))
        received[:, hit] += 0.6 * complex_normal(rng, 8, hit.sum())
    else:  # one chain's oscillator wanders
        received[5] *= np.exp(0.8j * np.sin(np.arange(256) / 3))
    result = mras.estimate(system, received)
    if place == "antenna":
        assert result.antenna_noise.argmax() == 5
    else:
        text = result.warnings[result.warning_codes.index(f"residual-{place}")]
        assert {"symbol": "symbol(s) 2,", "subcarrier": "100, 104"}[place] in text


def test_the_command_reports_faults_and_codes(tmp_path, command):
    trial = radio(hot_chain_db=20, lost_symbols=1)
    mras.save_capture(tmp_path / "c.npz", trial.system, trial.received)
    out = command("estimate", tmp_path / "c.npz", "-o", tmp_path / "r.npz", "--json")[1]
    assert set(json.loads(out)["faults"]) == {"unequal-chains", "unmeasured"}
