"""An answer is checked against the data: it is right, or it says that it may not be."""

import json
import zlib
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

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
    small,
    solve,
    system_arguments,
    tiny,
    warns,
)
from helpers.outside import linked
from numpy.testing import assert_allclose, assert_array_equal
from testbed import common, effects, recordings
from testbed.scoring import hold_out_error

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, decibels, energy, power
from pymanopt_mras.detection.check import check
from pymanopt_mras.estimators.plus.error_bars import widened
from pymanopt_mras.estimators.plus.floors.answers import (
    Question,
    _checked,
    _chosen,
    _measured_against,
)
from pymanopt_mras.signal_model.operator import Operator


@pytest.fixture
def air(monkeypatch):
    monkeypatch.setattr(common.options, "data", shared("air").parent / "channels")


def first_symbol_alone(trial):
    system, first = trial.system, trial.system.symbols == trial.system.symbols.min()
    columns = {"pilots": system.pilots[:, first], "subcarriers": system.subcarriers[first]}
    alone = mras.System(**system_arguments(system) | columns | {"symbols": None})
    return mras.estimate(alone, trial.received[:, first])


def error_on_the_first_pilots(trial, result):
    own = trial.system.subcarriers[trial.system.symbols == trial.system.symbols.min()]
    errors = sum(energy((result.channel(n) - trial.channel(n))[:, own]) for n in trial.active)
    return decibels(errors / sum(energy(trial.channel(n)[:, own]) for n in trial.active))


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: tiny(first_delay=-2), "omp"),
        (lambda: tiny(symbols=4, max_frequency_offset=0.05), "mras-plus"),
        (lambda: small(symbols=4, combiner=8, pilot_length=128, carrier_hz=3e8), "mras-plus"),
        (lambda: radio(symbol_delay=0.5, antenna_delay=0.2), "mras-plus"),
    ],
)
def test_the_fitted_signal_is_the_pilots_through_the_channels(make, method):
    result = solve(trial := make(), method=method)
    system, total = trial.system, 0
    for n in result.active:
        columns = zip(system.symbols, system.subcarriers, strict=True)
        total += np.transpose([result.channel(n, t)[:, b] for t, b in columns]) * system.pilots[n]
    assert_allclose(result.fitted_signal(), system.observe(total), atol=1e-9)
    assert power(trial.received - result.fitted_signal()).mean() < 1.2 * trial.noise_variance


def test_claimed_noise_cannot_hide_a_channel_that_has_shrunk():
    result = solve(trial := small(snr_db=25))
    operator, device = Operator(trial.system), int(result.active[1])
    assert check(result, operator, trial.received, result.noise_variance * operator.size).agrees
    halved = result.descriptions | {device: result.descriptions[device].moved(0.5)}
    shrunk = replace(result, descriptions=halved)
    outcome = check(shrunk, operator, trial.received, energy(trial.received))
    wider = widened(shrunk, outcome)
    assert wider.warning_codes == ("misfit",) and f"rows [{device}]" in wider.warnings[0]
    assert 0.5 < wider.error_variance[1] / errors_of(trial, wider)[1] < 2
    assert not check(
        result, operator, trial.received, 0.1 * trial.noise_variance * operator.size
    ).agrees


@allows("residual-antenna", "residual-device", "misfit")
def test_faults_can_be_ruled_out_or_chosen_but_masks_hold():
    trial = radio(hot_chain_db=20, symbol_gain_db=[0, 0, 1, 1], lost_symbols=1)
    assert solve(trial, faults=False).faults == ("unmeasured",)
    assert solve(trial, faults=["unequal-chains"]).faults == ("unequal-chains", "unmeasured")
    with pytest.raises(mras.InputError, match="did you mean 'interferer'"):
        solve(trial, faults=["interference"])
    with pytest.raises(mras.InputError, match="faults is 3"):
        solve(trial, faults=3)


def test_a_spur_does_not_make_dead_antennas_look_loud():
    for seed in range(500, 504):
        result = solve(small(seed, num_dead_antennas=3, spur_db=40))
        assert len(result.dead_antennas) == 3 and len(result.noisy_columns) == 1
        assert not result.warnings


def test_a_fault_must_beat_a_converged_fit_without_it():
    assert found(case("false_faults"), -23).faults == ()


@pytest.mark.parametrize("symbols", [[2, 11], [0, 1], [0, 1, 2, 3]], ids=str)
@pytest.mark.parametrize("offset", [-0.01, 0.02, 0.05])
def test_an_undeclared_common_offset_is_found_as_one(symbols, offset):
    trial = radio(symbols=np.repeat(symbols, 64), pilot_length=64 * len(symbols))
    turns = np.exp(2j * np.pi * offset * trial.system.symbols)
    result = mras.estimate(trial.system, trial.received * turns)
    assert result.faults == ()
    assert_allclose(result.frequency_offsets, offset, atol=3e-3)
    for n in trial.active:
        for symbol in range(max(symbols) + 1):
            truth = trial.channel(n) * np.exp(2j * np.pi * offset * symbol)
            assert energy(result.channel(n, symbol) - truth) < 1e-3 * energy(truth)


@allows("ambiguous-delays", "unseen-band")
def test_the_offsets_of_the_outside_captures():
    assert_allclose(found(case("common_offset"), -30).frequency_offsets, 0.02, atol=1e-3)
    capture = mras.load_capture(shared("air/nprach.npz"))
    declared = mras.estimate(capture.system, capture.received)
    system = mras.System(**system_arguments(capture.system) | {"max_frequency_offset": 0})
    result = mras.estimate(system, capture.received)
    assert result.active.tolist() == [7] and "symbol-response" not in result.faults
    assert_allclose(result.frequency_offsets, declared.frequency_offsets, atol=1e-3)


def test_a_short_prefix_does_not_shrink_the_channels():
    assert found(case("short_prefix"), -25).faults == ("distortion",)


def test_a_filters_edges_are_found():
    result = solve(trial := radio(edge_loss_db=30))
    assert result.faults == ("band-response",)
    assert mras.nmse(trial, result) < mras.nmse(trial, solve(trial, faults=False)) - 2
    assert abs(result.receiver.band_response[0] / result.receiver.band_response[128]) < 0.05


def test_steep_edges_are_found():
    assert found(case("steep_edges"), -30).faults == ("band-response",)


@pytest.mark.parametrize(("name", "loss"), [("hopping", 1), ("data_for_pilot", 2)])
@allows("unseen-band", "residual-beam", "poor")
def test_more_symbols_do_not_spoil_the_first(name, loss):
    trial = case(name)
    result, alone = found(trial, -30), first_symbol_alone(trial)
    assert error_on_the_first_pilots(trial, result) < error_on_the_first_pilots(trial, alone) + loss


@pytest.mark.parametrize(
    "change", ["antenna_symbol_phase_deg", "device_symbol_phase_deg", "device_symbol_delay"]
)
def test_a_response_by_symbol_gains_over_the_first_symbol_alone(change):
    trial = radio(**{change: 0.5 if change.endswith("delay") else 360})
    assert mras.nmse(trial, solve(trial)) < mras.nmse(trial, first_symbol_alone(trial)) - 2


def test_a_device_that_is_silent_in_one_symbol():
    trial = radio()
    system, device, silent = trial.system, trial.active[0], trial.system.symbols == 2
    received = (
        trial.received
        - trial.channel(device)[:, system.subcarriers] * system.pilots[device] * silent
    )
    result = mras.estimate(system, received)
    assert_allclose(np.abs(result.receiver.device_symbol_gains[device]), [1, 1, 0, 1], atol=0.05)
    assert mras.nmse(trial, result) < mras.nmse(trial, first_symbol_alone(trial)) - 2


def test_unrelated_symbols_each_get_their_own_channel(tmp_path, command):
    system = radio().system
    pilots, sizes = system.pilots, {"symbols": system.symbols, "num_devices": 20}
    draws = [radio(500, pilots=pilots, **sizes, first_arrival=(t, t)) for t in (0, 1, 2, 3)]
    rng, active = np.random.default_rng(5), draws[0].active
    channels = [[draws[t].channel(active[(k + t) % 4]) for k in range(4)] for t in range(4)]
    received = draws[0].noise_variance ** 0.5 * complex_normal(rng, *system.received_shape)
    for t, own in enumerate(system.symbols == np.arange(4)[:, None]):
        for n, channel in zip(active, channels[t], strict=True):
            received += channel[:, system.subcarriers] * pilots[n] * own
    mras.save_capture(tmp_path / "c.npz", system, received)
    out = command("estimate", tmp_path / "c.npz", "-o", tmp_path / "r.npz")[1]
    mras.save_result(tmp_path / "r.mat", mras.load_result(tmp_path / "r.npz"))
    for result in map(mras.load_result, (tmp_path / "r.npz", tmp_path / "r.mat")):
        assert result.receiver.independent_symbols and "a channel of its own" in out
        assert_array_equal(result.active, active)
        for t in range(4):
            errors = [
                power(result.channel(n, t) - x).mean()
                for n, x in zip(active, channels[t], strict=True)
            ]
            assert np.mean(errors) < 2e-3
            assert 0.3 < result.error_variance_at(t).sum() / np.sum(errors) < 4
        assert result.error_variance_at(1.4).min() > 0.3
        assert power(received - result.fitted_signal()).mean() < draws[0].noise_variance


@allows("poor", "residual-beam")
def test_a_signal_that_lost_its_imaginary_part_is_named():
    trial = small()
    for method in ("mras-plus", "omp"):
        with warns("real-valued", "no imaginary part"):
            mras.estimate(trial.system, trial.received.real, method=method)


def test_a_batch_with_as_many_slots_as_antennas_is_named():
    trial = tiny(pilot_length=128, subcarrier_layout="contiguous")
    with warns("batch", "each slot in turn"):
        mras.estimate(trial.system, np.stack([trial.received] * 16))
    grid = np.repeat(trial.received[:, None], 14, axis=1)
    assert_array_equal(mras.estimate(trial.system, grid).active, trial.active)


def test_guard_bands_do_not_swamp_the_error_among_the_pilots(rng, tmp_path, command):
    used = np.isin(np.arange(64), np.r_[6:32, 33:59])
    pilots = np.exp(0.5j * np.pi * rng.integers(4, size=(8, 1, 64))) * used
    sizes = {"num_devices": 8, "num_active": 1, "num_subcarriers": 64, "num_delays": 12}
    ratios, inside = [], np.arange(6, 59)
    for seed in range(500, 506):
        trial = small(seed, **sizes, num_antennas=1, pilots=pilots, snr_db=25, first_arrival=(1, 2))
        result, (device,) = solve(trial), trial.active
        errors = power(result.channel(device) - trial.channel(device))
        ratios.append(result.error_variance_at(0, inside)[0] / errors[:, inside].mean())
        each = [result.error_variance_at(0, subcarriers=[b])[0] for b in range(64)]
        assert np.mean(each) == pytest.approx(result.error_variance[0])
        assert each[0] > each[4] > each[20]
    assert 0.5 < np.median(ratios) < 2
    mras.save_capture(tmp_path / "c.npz", trial.system, trial.received)
    out = command("estimate", tmp_path / "c.npz", "-o", tmp_path / "r.npz", "--json")[1]
    printed = json.loads(out)["expected_nmse_db"][0]
    assert printed == pytest.approx(decibels(result.error_variance_at(0, inside)[0]), abs=0.5)
    with pytest.raises(mras.InputError, match="subcarriers holds 64"):
        result.error_variance_at(0, [64])


@allows("ambiguous-delays")
def test_pilots_that_leave_much_of_the_band_unseen_are_named_and_not_poor():
    with warns("unseen-band"):
        result = solve(small(subcarrier_layout="contiguous"))
    assert "poor" not in result.warning_codes


@pytest.mark.parametrize("seed", [500, 501])
@allows("poor")
def test_too_few_sampled_antennas_for_a_wide_channel_are_named(seed):
    sizes = {"num_antennas": 32, "pilot_length": 96, "spread": 6, "snr_db": 15}
    with warns("ambiguous-angles", "too many angles"):
        result = solve(trial := tiny(seed, num_sampled_antennas=5, **sizes))
    assert 0.25 < result.error_variance.sum() / errors_of(trial, result).sum() < 4
    assert not found(tiny(seed, num_sampled_antennas=16, **sizes), -25).warnings


@allows("near-threshold")
def test_one_poor_device_beside_strong_ones_is_named():
    trial = draw("small", channel=few_paths(), num_active=2, snr_db=-13, strongest_db=30)
    with warns("poor", rf"rows \[{trial.active[1]}\]"):
        solve(trial)


@pytest.mark.parametrize("name", ["renew", "atheros", "intel5300"])
@allows("residual-antenna")
def test_a_recording_is_predicted_as_well_as_by_a_smoother_with_no_ghost(name, air):
    for number in range(recordings.SETS[name]):
        system, received, hidden = recordings.hold_out(name, number, 500)
        result = mras.estimate(mras.System(**system), received)
        assert result.active.tolist() == [0]
        theirs = hold_out_error(recordings.smoother(system, received), hidden)
        assert hold_out_error(partial(result.channel, 0), hidden) < theirs + 1


@allows("residual-antenna", "residual-device")
def test_a_real_channel_does_not_shrink_and_a_weak_real_user_is_found(air, rng):
    system, received = recordings.recording("renew")
    result = mras.estimate(mras.System(**system), received[..., 0])
    assert energy(received[..., 0] - result.fitted_signal()) < 0.016 * energy(received[..., 0])
    system, mixed = recordings.with_a_weak_user("renew", 0, 1, rng)
    assert mras.estimate(mras.System(**system), mixed).active.tolist() == [0, 1]


@allows("residual-beam")
def test_data_in_one_symbol_makes_no_ghost_and_spoils_no_other_symbol(rng):
    pilots = np.exp(0.5j * np.pi * rng.integers(4, size=(12, 3, 48)))
    system = mras.System.from_grid(pilots, num_delays=8, num_antennas=8)
    channels = [
        mras.Paths(complex_normal(rng, 2), rng.uniform(1, 6, 2), rng.uniform(-0.4, 0.4, 2))
        for _ in range(2)
    ]
    channels, sent = np.array([each.response(8, 48) for each in channels]), pilots[:2].copy()
    sent[0, 2] = np.exp(0.5j * np.pi * rng.integers(4, size=48))
    received = np.einsum("kmb,ksb->msb", channels, sent) + 0.05 * complex_normal(rng, 8, 3, 48)
    result = mras.estimate(system, received)
    first = mras.System.from_grid(pilots[:, :1], num_delays=8, num_antennas=8)
    ours, alone = (
        energy(np.array([each.channel(0), each.channel(1)]) - channels)
        for each in (result, mras.estimate(first, received[:, 0]))
    )
    assert result.active.tolist() == [0, 1] and ours < 2 * alone


def test_a_ghost_does_not_shield_a_wrong_answer_from_its_floor(air):
    system, received, hidden = recordings.hold_out("intel5300", 4, 404)
    system = mras.System(**system)
    operator = Operator(system)
    question = Question(None, operator, received, received, 1.0, {}, 1e-6, None)

    def answer(result):
        return _checked(question, result, 0.0, result.noise_variance * operator.size, 0.0)

    floor = mras.estimate(system, received)
    assert floor.active.tolist() == [0] and floor.receiver.independent_symbols
    assert hold_out_error(lambda symbol: floor.channel(0, symbol), hidden) < -26
    ours, ghosted = answer(floor), SimpleNamespace(active=np.array([0, 7]))
    for gain, is_worse in ((1.0, False), (0.8, True)):
        ghosted.channel = lambda n, symbol, gain=gain: gain * floor.channel(0, symbol)
        other = _measured_against(ours, ours._replace(result=ghosted, score=-1e3))
        assert (_chosen([other, ours]) is ours) == is_worse


@allows("poor")
def test_a_floor_that_stalls_does_not_replace_a_fit_of_distortion():
    links = mras.load_channels(shared("channels/rt_munich_28ghz.npz"))
    trial = common.draw(mras.setting("near-far", channel=links, phase_noise_deg=3), 0, 7)
    assert found(trial, -38).faults == ("distortion",)


@pytest.mark.parametrize("is_loud", [True, False])
def test_an_antenna_that_the_fit_gave_up_must_be_quiet(is_loud, rng):
    result = solve(trial := small(num_antennas=8, snr_db=20))
    gains = np.r_[0, np.ones(7)] + 0j
    result = replace(result, receiver=replace(result.receiver, antenna_gains=gains))
    received = gains[:, None] * trial.received
    received[0] = is_loud * np.abs(trial.received[0]) * complex_normal(rng, 64)
    claimed = energy(received - result.fitted_signal())
    assert check(result, Operator(trial.system), received, claimed).agrees != is_loud


@pytest.mark.parametrize(
    "effect", [effects.swapped_i_and_q, effects.dropout, effects.cable_reflection]
)
@allows("misfit", "poor")
def test_signal_on_an_antenna_that_is_taken_for_noise_is_in_the_error_bars(effect, rng):
    trial, link = linked(1)
    effect(link, rng)
    result = mras.estimate(trial.system, link.received())
    assert_array_equal(result.active, trial.active)
    left = np.array([result.channel(n) for n in result.active]) - link.truth()
    assert power(left).mean(axis=(1, 2)).sum() < 4 * result.error_variance.sum()


@pytest.mark.parametrize("effect", [effects.offset_within_a_symbol, effects.phase_noise])
@allows("residual-device", "residual-symbol", "poor")
def test_a_floor_does_not_replace_a_better_answer(effect, rng):
    trial, link = linked(2)
    effect(link, rng)
    results = (mras.estimate(trial.system, link.received(), faults=x) for x in (True, False))
    ours, floor = (mras.nmse(trial, result) for result in results)
    assert ours < floor + 1


@allows("hidden", "discounted")
@pytest.mark.parametrize("amplitude", [1e-90, 1e90])
def test_the_check_holds_at_any_amplitude(amplitude):
    trial = radio(interferer_db=20)
    plain, scaled = (mras.estimate(trial.system, x * trial.received) for x in (1, amplitude))
    assert_allclose(scaled.error_variance / amplitude**2, plain.error_variance, rtol=0.05)


def test_a_second_symbol_that_no_model_fits_does_not_discredit_the_first(monkeypatch):
    monkeypatch.setattr(common.options, "data", shared("channels"))
    rng = np.random.default_rng([909, 3, zlib.crc32(b"stale_half_band")])
    effects.stale_half_band(link := effects.draw_link(rng, 2), rng)
    result, truth = common.quietly(link.system, link.received()), link.truth()
    left = np.array([result.channel(n) for n in link.active]) - truth
    assert decibels(energy(left) / energy(truth)) < -30 and "poor" in result.warning_codes
