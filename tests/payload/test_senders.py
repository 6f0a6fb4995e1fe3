"""Right bits by default from what real senders do, and honest LLRs where the data contradicts."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import allows, draw, shared, solve, warns
from helpers.slots import ber, detect, slot
from numpy.testing import assert_allclose, assert_array_equal
from testbed.data_slots import draw_slot, llr_measures, sent_grid, with_phases
from testbed.senders import draw_senders
from testbed.verdicts import bit_verdict, received_data

import pymanopt_mras as mras

OF_THE_LEAK = (
    "poor",
    "residual-device",
    "hidden",
    "discounted",
)  # the pilots' stage takes it for those


def drawn(seed, *effects, modulation=None):
    return draw_senders(np.random.default_rng([500, seed]), effects, modulation)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "effects",
    [
        ["boosted pilots", "tracking pilots"],
        ["own oscillators"],
        ["guard bands"],
        ["training in turn", "a recording"],
        ["a timing step"],
        ["DFT spreading", "guard bands"],
        ["boosted pilots", "own oscillators", "a timing step", "guard bands"],
    ],
    ids=", ".join,
)
def test_the_bits_are_right(effects, seed):
    wrong, sure, codes = bit_verdict(drawn(seed, *effects, modulation="64qam"))
    assert (wrong < 0.01, sure < 1e-4) == (True, True)
    assert codes <= set(OF_THE_LEAK if "own oscillators" in effects else ())


@pytest.mark.parametrize("gains_db", [[-6, 1, 6], [-3, -3, -3], [0.5, 0, -1]])
def test_the_datas_gain_is_learnt_and_the_channel_keeps_the_pilots_scale(gains_db):
    trial = slot(snr_db=28, modulation="256qam")
    more = (10 ** (np.array(gains_db) / 20) - 1)[:, None, None] * sent_grid(trial) * trial.data_mask
    grid = trial.grid + np.einsum("kmb,ktb->mtb", [trial.channel(n) for n in trial.active], more)
    data = detect(trial, grid=grid)
    assert ber(trial, data) < 1e-3
    assert_allclose(data.gain_db, gains_db, atol=0.05)
    assert mras.nmse(trial, data, symbols=[0, 5]) < -35


@pytest.mark.parametrize("turn", [0.1, 0.13, -0.19])
def test_a_turn_that_nothing_settles_leaves_the_llrs_in_doubt(turn):
    """Turned from symbol to symbol alone, the devices leak nothing that could show their offset."""
    trial = slot(snr_db=15, modulation="qpsk")
    turned = with_phases(trial, 2 * np.pi * turn * np.arange(9) * np.ones((3, 1)))
    with warns("phase-slip"):
        llrs = (2.0 * trial.bits - 1) * detect(turned).llr
    assert llrs.min() > -5
    assert llrs.reshape(3, 8, -1)[:, 3].min() > 10  # every alias has come round in symbol 4


@pytest.mark.parametrize("layout", ["random", "comb"])
def test_pilots_on_a_few_subcarriers_leave_data_on_all(layout):
    sizes = {"num_antennas": 1, "num_active": 1, "pilot_length": 16, "subcarrier_layout": layout}
    for seed in range(500, 510):
        trial = slot(seed, snr_db=20, modulation="qpsk", channel="points", **sizes)
        assert_array_equal(detect(trial, trial).data_mask, [trial.data_mask])


@allows("ambiguous-delays", "unseen-band")
def test_devices_with_allocations_and_lengths_of_their_own_need_no_mask(rng):
    mask, pilots = np.zeros((2, 9, 64), bool), np.zeros((2, 1, 64), complex)
    mask[0, 1:, 4:28] = mask[1, 1:6, 28:60] = True
    pilots[:, 0] = mask[:, 1] * np.exp(2j * np.pi * rng.random(64))
    trial = slot(
        snr_db=15, num_devices=2, num_active=2, pilots=pilots, data_symbols=0, data_mask=mask
    )
    data = detect(trial)
    assert_array_equal(data.data_mask, mask)
    assert ber(trial, data) < 1e-3


def test_a_lone_training_that_either_device_could_have_sent_is_named():
    sender = drawn(0, "training in turn")
    wave = mras.modulate(sender.system, sender.ofdm)[1]
    noise = np.random.default_rng(0).standard_normal((len(sender.samples), len(wave) + 6000, 2))
    with warns("uncertain-sender"):
        bursts = mras.find_bursts(
            np.pad(wave, 3000) + 0.05 * noise @ [1, 1j], sender.system, sender.ofdm
        )
    assert len(bursts) == 1


def test_the_renew_testbeds_training_in_turn():
    values = dict(np.load(shared("air/renew_two_users.npz")))
    _, mask, known, sent = (values.pop(x) for x in ("grid", "data_mask", "known", "true_symbols"))
    system, ofdm = mras.System(**values), mras.Ofdm(64, [32, 0, 32, 0] + [16] * 42)
    (burst,) = mras.find_bursts(np.load(shared("air/renew_time.npy")), system, ofdm)
    result = mras.estimate(system, burst.received)
    data = mras.detect_data(result, burst.grid(), "16qam", data_mask=mask, known=known)
    assert np.mean(np.abs(mras.map_bits(data.bits, "16qam") - sent) > 1e-3) < 0.03


@allows("weak-data", "inseparable", "poor")
@pytest.mark.parametrize("seed", range(3))
def test_weak_data_never_spoils_the_channels(seed):
    sizes = {"num_antennas": 8, "pilot_length": 256, "power_spread_db": 15, "snr_db": -14}
    trial = draw("small", 500 + seed, **sizes, data_symbols=12, modulation="16qam")
    data = detect(trial, result := solve(trial, faults=False))
    assert mras.nmse(trial, data, symbols=[0, 12]) < mras.nmse(trial, result) + 0.5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("effect", "code"),
    [
        ("unsigned tracking pilots", "wrong-known"),
        ("BPSK on the real axis", "rotated"),
        ("untold spreading", "dft-spread"),
    ],
)
def test_a_contradiction_is_named_and_no_wrong_bit_is_sure(effect, code, seed):
    _, sure, codes = bit_verdict(drawn(seed, effect))
    assert (sure, codes) == (0, {code})


def test_spreading_that_was_not_done_is_named():
    with warns("dft-spread", "give dft_spread=False"):
        assert np.abs(detect(slot(snr_db=15), dft_spread=True).llr).max() < 1


def test_known_values_that_were_not_sent_are_named_and_not_used(rng):
    sender = drawn(0, "tracking pilots", modulation="16qam")
    sender.told["known"] = sender.told["known"] * np.exp(
        2j * np.pi * rng.random(sender.told["known"].shape)
    )
    with warns("wrong-known"):
        (data,) = received_data(sender)
    assert np.mean(data.bits != list(sender.bits.values())) < 1e-3


def test_modulate_spreads_as_the_standard_does(rng):
    trial, ofdm = slot(), mras.Ofdm(64, 8)
    bits = rng.integers(2, size=2 * 64 * 2)
    wave = mras.modulate(trial.system, ofdm, bits={1: bits}, dft_spread=True)[1]
    # Over a whole band, the DFT undoes the modulator, apart from the shift to the centre.
    assert_allclose(wave[80:144] * (-1) ** np.arange(64), mras.map_bits(bits[:128], "qpsk"))


@allows("inseparable", "empty-mask")
def test_channels_that_are_much_alike_keep_the_llrs_honest(monkeypatch):
    monkeypatch.setattr("testbed.common.options.data", shared("channels"))
    name = "measured channels that are much alike"
    trials = [draw_slot(name, np.random.default_rng([500, number])) for number in range(2)]
    _, wrong, expected = np.sum([llr_measures(x, detect(x)) for x in trials], axis=0)
    assert wrong < 1.6 * expected


@pytest.mark.parametrize("kind", ["true", "for each symbol", "least squares"])
def test_channels_of_your_own(kind):
    trial = slot(snr_db=8, num_antennas=2, num_active=1, spread=1, modulation="qpsk")
    channels = np.array([trial.channel(n) for n in trial.active])
    if kind == "for each symbol":
        channels = np.repeat(channels[:, None], 9, axis=1)
    if kind == "least squares":
        pilots = np.exp(1j * np.angle(trial.system.pilots))
        trial = slot(
            snr_db=8, num_antennas=2, num_active=1, spread=1, modulation="qpsk", pilots=pilots
        )
        channels = [trial.grid[:, 0] / sent_grid(trial)[0, 0]]
    data = detect(trial, (trial.system, trial.active, channels))
    _, wrong, expected = llr_measures(trial, data)
    assert wrong < min(2 * expected + 2e-3, 2 * ber(trial, detect(trial, trial, rounds=0)) + 4e-3)


def test_what_is_no_result_or_no_grid_is_named():
    trial = slot(snr_db=15)
    channels = np.array([trial.channel(n) for n in trial.active])
    broken = replace(result := solve(trial, method="omp"), delay_angle=result.delay_angle * np.nan)
    for words, given, grid in [
        ("is the Data", detect(trial, trial), None),
        ("NaN", (trial.system, trial.active, channels * np.nan), None),
        ("NaN", broken, None),
        (r"\(antennas, subcarriers\)", (trial.system, trial.active, channels.mT), None),
        ("a Result is wanted", (trial.active, channels), None),
        ("no imaginary part", trial, trial.grid.real),
    ]:
        with pytest.raises(mras.InputError, match=words):
            detect(trial, given, grid)
