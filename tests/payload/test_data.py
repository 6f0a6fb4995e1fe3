"""From a slot's grid to bits."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import allows, draw, few_paths, shared, small, solve, warns
from helpers.slots import SMALL, ber, detect, slot
from numpy.testing import assert_allclose, assert_array_equal
from testbed.data_slots import air_slots, llr_measures, sent_grid, with_phases

import pymanopt_mras as mras

SMALL |= {"num_devices": 8, "num_active": 3, "data_symbols": 8, "modulation": "16qam"}


@pytest.fixture(scope="module")
def clean():
    trial = slot(snr_db=15)
    return trial, solve(trial, faults=False)


def test_points_are_those_of_nr():
    """The formulas of TS 38.211, clause 5.1, written out."""
    bits = np.random.default_rng(0).integers(2, size=(50, 8))
    s = 1 - 2 * bits.T
    wanted = {
        "bpsk": s[0] * (1 + 1j) / 2**0.5,
        "qpsk": (s[0] + 1j * s[1]) / 2**0.5,
        "16qam": (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / 10**0.5,
        "64qam": (s[0:2] * (4 - s[2:4] * (2 - s[4:6]))).T @ [1, 1j] / 42**0.5,
        "256qam": (s[0:2] * (8 - s[2:4] * (4 - s[4:6] * (2 - s[6:8])))).T @ [1, 1j] / 170**0.5,
    }
    for (name, points), size in zip(wanted.items(), (1, 2, 4, 6, 8), strict=True):
        assert_allclose(mras.map_bits(bits[:, :size].ravel(), name), points)


def test_no_rounds_give_the_textbook_receiver():
    trial = slot(snr_db=0)
    result = solve(trial, faults=False)
    data, labels = detect(trial, result, rounds=0), np.arange(16)[:, None] >> [3, 2, 1, 0] & 1
    noise = result.noise_variance + result.error_variance.sum()
    channel = np.array([result.channel(n)[:, 5] for n in result.active]).T
    weights = np.linalg.solve(channel @ channel.conj().T + noise * np.eye(16), channel).conj().T
    gains = np.diag(weights @ channel).real
    symbols, variances = weights @ trial.grid[:, 2, 5] / gains, 1 / gains - 1
    odds = np.exp(-(np.abs(symbols - mras.map_bits(labels, "16qam")) ** 2) / variances).T
    at = 64 + 5  # the second data symbol
    assert_allclose(data.symbols[:, at], symbols, rtol=1e-3)
    assert_allclose(data.noise_variance[:, at], variances, rtol=1e-3)
    llrs = np.log(odds @ labels / (odds @ (1 - labels)))
    assert_allclose(data.llr[:, 4 * at : 4 * at + 4], llrs, rtol=1e-2, atol=1e-2)
    assert_array_equal(data.bits, data.llr > 0)


@allows("poor")
def test_the_data_brings_a_short_pilot_close_to_the_true_channel():
    trial = draw("small", 501, pilot_length=32, snr_db=2, data_symbols=12, modulation="16qam")
    result = solve(trial, faults=False)
    alone, data = detect(trial, result, rounds=0), detect(trial, result)
    assert ber(trial, data) < 1.5 * ber(trial, detect(trial, trial, rounds=0)) + 2e-4
    assert ber(trial, data) < ber(trial, alone) / 4
    assert mras.nmse(trial, data) < mras.nmse(trial, result) - 7
    lost, wrong, expected = llr_measures(trial, data)
    assert wrong < 2 * expected
    assert lost < llr_measures(trial, alone)[0]


RECEIVERS = {
    "sampled antennas": {"num_sampled_antennas": 10},
    "a combiner": {"combiner": np.fft.fft(np.eye(16))[:12] * np.arange(1, 13)[:, None]},
    "a combiner for each symbol": {"combiner": 8, "symbols": 4},
    "a panel": {**mras.planar_array(2, 4, polarizations=2), "channel": few_paths(2)},
    "squint": {"carrier_hz": 100e9, "subcarrier_spacing_hz": 100e6},
    "motion": {"max_doppler": 0.01, "symbols": np.repeat([0, 6], 32)},
    "offsets": {"max_frequency_offset": 0.05, "symbols": 2},
    "one antenna": {"num_antennas": 1, "num_active": 1, "snr_db": 30, "spread": 1},
}


@allows("poor")
@pytest.mark.parametrize("case", RECEIVERS)
def test_it_serves_every_receiver(case):
    trial = slot(**{"snr_db": 18} | RECEIVERS[case])
    result = solve(trial, faults=False)
    data = detect(trial, result)
    assert ber(trial, data) < 1.5 * ber(trial, detect(trial, trial, rounds=0)) + 1e-3
    assert mras.nmse(trial, data, symbols=[3]) < mras.nmse(trial, result, symbols=[3]) + 0.5


@pytest.mark.parametrize("method", ["nomp", "amp", "rc-mras"])
def test_it_follows_any_method(method):
    trial = slot(snr_db=15, channel="spread")
    assert ber(trial, detect(trial, solve(trial, method=method))) < 1e-3


@pytest.mark.parametrize("has_pilots", [False, True])
def test_a_wandering_phase_is_followed_through_a_long_packet(has_pilots, rng):
    mask = np.ones((201, 64), bool)
    mask[0] = False
    trial, options = slot(snr_db=12, data_symbols=0, data_mask=mask), {}
    if has_pilots:  # some of the data is told, and jumps of a quarter turn can then be followed
        mask = mask & (np.arange(64) % 16 > 0)
        known = np.zeros((8, 201, 64), complex)
        known[trial.active, 1:, ::16] = sent_grid(trial)[:, 1:, ::16]
        options = {"known": known}
    steps = rng.normal([[0.1], [-0.03], [0]], 1.5 if has_pilots else 0.05, (3, 201))
    turned = with_phases(trial, np.cumsum(steps, axis=1) - steps[:, :1])
    data = detect(turned, **options)
    sent = trial.bits.reshape(3, 200, 64, 4)[:, mask[1:]].reshape(3, -1)
    assert np.mean(data.bits != sent) < 1e-3
    assert mras.nmse(turned, data, symbols=[200]) < -15


@allows("hidden")
def test_a_jammer_is_suppressed():
    trial = slot(snr_db=10, interferer_db=25)
    result = solve(trial)
    assert ber(trial, detect(trial, result)) < 2e-3


def test_a_sender_that_the_result_lacks_is_suppressed():
    trial = slot(snr_db=15, num_active=4, data_symbols=20)
    others = replace(trial, active=trial.active[1:], bits=trial.bits[1:])
    assert ber(others, detect(others, others)) < 1e-3


def test_each_device_may_have_its_own_modulation_and_mask():
    mask = np.zeros((8, 7, 64), bool)
    for device in range(8):
        mask[device, 1 : 4 + device // 2, 4 + device : 60] = True
    kinds = ["bpsk", "64qam", 3 * np.exp(0.25j * np.pi * np.arange(8)), "qpsk"] * 2
    trial = slot(snr_db=22, num_active=5, data_symbols=0, data_mask=mask, modulation=kinds)
    data = detect(trial, data_mask=mask)
    assert [len(row) for row in data.symbols] == mask[trial.active].sum(axis=(1, 2)).tolist()
    assert ber(trial, data) == 0


def test_masked_values_are_not_used(clean):
    trial, result = clean
    grid = np.ma.array(trial.grid.copy())
    grid[:4, 2:5], grid[:, 7] = np.nan, np.nan
    with warns("unmeasured", r"symbol\(s\) 7"):
        data = detect(trial, result, np.ma.masked_invalid(grid))
    is_lost = np.arange(data.llr.shape[1]) // 256 == 6
    assert_allclose(data.llr[:, is_lost], 0, atol=1e-3)
    assert_array_equal(data.bits[:, ~is_lost], trial.bits[:, ~is_lost])


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_units_do_not_matter(scale, clean):
    trial, _ = clean
    scaled = mras.estimate(trial.system, scale * trial.received, faults=False)
    assert_allclose(
        detect(trial, scaled, scale * trial.grid).sinr_db, detect(*clean).sinr_db, atol=0.1
    )


def test_a_slot_without_noise_or_without_devices():
    trial = slot(snr_db=200)
    assert ber(trial, detect(trial, trial)) == 0
    nobody = replace(trial, active=trial.active[:0])
    data = detect(trial, nobody)
    assert (data.bits.shape, ber(trial, data)) == ((0, 0), 0.5)


@pytest.mark.parametrize("wrong", ["bpsk", "qpsk", "64qam", "256qam"])
def test_a_wrong_modulation_is_named(wrong, clean):
    with warns("modulation", "look like 16qam"):
        detect(*clean, modulation=wrong)


def test_a_mask_over_empty_values_is_named(clean):
    trial, result = clean
    grid = trial.grid.copy()
    grid[:, 1:, :3] -= np.einsum(
        "kmb,ktb->mtb", [trial.channel(n) for n in trial.active], sent_grid(trial)
    )[:, 1:, :3]
    with warns("empty-mask", r"subcarrier\(s\) 0, 1, 2,"):
        detect(trial, result, grid, data_mask=trial.data_mask)
    data = detect(trial, result, grid)
    assert_array_equal(data.bits, trial.bits.reshape(3, 8, 64, 4)[:, :, 3:].reshape(3, -1))


def test_a_device_without_data_is_named(clean):
    (trial, result), grid = clean, clean[0].grid.copy()
    grid[:, 1:] -= trial.channel(trial.active[1])[:, None] * sent_grid(trial)[1, 1:]
    with warns("no-data", f"device.s. {trial.active[1]},"):
        data = detect(trial, result, grid)
    assert not data.llr[1].any()
    assert_array_equal(data.bits[::2], trial.bits[::2])


def test_devices_that_cannot_be_separated_are_named():
    trial = slot(snr_db=15, num_antennas=2, num_active=5, spread=1)
    with warns("inseparable"):
        data = detect(trial, trial)
    _, wrong, expected = llr_measures(trial, data)
    assert wrong < 2 * expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"modulation": "17qam"}, "modulation"),
        ({"modulation": np.ones(3)}, "2, 4, 8"),
        ({"modulation": ["qpsk"] * 3}, "one for each device"),
        ({"grid": np.ones((16, 64, 9))}, r"\(antennas, symbols, subcarriers\)"),
        ({"grid": np.full((16, 9, 64), np.nan)}, "NaN"),
        ({"grid": np.ones((16, 1, 64))}, "give the whole slot"),
        ({"data_mask": np.ones((9, 64))}, "covers a pilot"),
        ({"data_mask": np.ones((8, 64))}, "data_mask has shape"),
        ({"known": np.ones((3, 9, 64))}, "known has shape"),
        ({"rounds": -1}, "rounds"),
    ],
)
def test_bad_arguments(changes, words, clean):
    with pytest.raises(mras.InputError, match=words):
        detect(*clean, **changes)


def test_data_changes_nothing_else_in_a_draw():
    assert_array_equal(
        small(data_symbols=2).channel(small().active[0]), small().channel(small().active[0])
    )


@allows("residual-antenna", "residual-device")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("RENEW, two users", 0.03),
        ("the same, with overlapping pilots", 0.03),
        ("RENEW, one user", 0.001),
        ("Wi-Fi, eight packets", 0),
    ],
)
def test_real_air(name, most):
    for each in air_slots(shared("air"))[name][:2]:
        system = each.system
        result = mras.estimate(system, each.grid[:, system.symbols, system.subcarriers])
        data = mras.detect_data(result, each.grid, each.modulation, **each.layout)
        assert np.mean(np.abs(mras.map_bits(data.bits, each.modulation) - each.sent) > 1e-3) <= most
        errors = np.mean(np.abs(data.symbols - each.sent) ** 2, axis=1)
        assert_allclose(10 * np.log10(errors / data.noise_variance.mean(axis=1)), 0, atol=2)


@allows("poor", "residual-beam")
def test_a_missed_senders_data_does_not_pass_for_a_poorly_known_devices():
    links = mras.load_channels(shared("channels/umi_28ghz.npz"))
    sizes = {"num_subcarriers": 256, "num_delays": 32, "pilot_length": 24, "snr_db": 0}
    scenario = mras.setting("traced", **sizes, data_symbols=12, modulation="16qam", channel=links)
    trial = mras.simulate(scenario, np.random.default_rng([909, 1]))
    result = solve(trial)
    assert 2 not in result.active  # whose channel is like that of device 11
    with warns("other-sender", r"device\(s\) 11,"):
        _, wrong, expected = llr_measures(trial, detect(trial, result))
    assert wrong < 2 * expected


def test_data_that_is_far_stronger_than_its_pilot_is_named(clean):
    trial, result = clean
    more = trial.channel(trial.active[0])[:, None] * sent_grid(trial)[0] * trial.data_mask
    with warns("other-sender", rf"device\(s\) {trial.active[0]},"):
        detect(trial, result, trial.grid + 3 * more)
