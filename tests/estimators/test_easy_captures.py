"""Captures that are easy, and so leave no excuse for a wrong answer."""

import zlib

import numpy as np
import pytest
from conftest import allows, case, draw, errors_of, few_paths, found, shared, solve, warns
from helpers.air import WIFI, full_grid
from testbed import common, effects
from testbed.relations import over_a_cable
from testbed.rows import ROWS

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal


@pytest.fixture
def scoreboards(monkeypatch):
    """Gives one of the scoreboard's draws."""
    monkeypatch.setattr(common.options, "data", shared("channels"))
    return lambda row, seed, number: common.draw(
        ROWS[row].scenario, number, seed + zlib.crc32(row.encode())
    )


def error_db(trial, result):
    return 10 * np.log10(errors_of(trial, result).sum() + 1e-40)


@pytest.mark.parametrize("seed", range(8))
def test_less_noise_on_a_cable_is_never_worse(seed):
    snrs, errors = (30, 50, 70, 110, np.inf), []
    for trial in over_a_cable(np.random.default_rng(seed), *snrs):
        result = solve(trial)
        assert result.active.tolist() == trial.active.tolist()
        errors.append(error_db(trial, result))
    assert (np.diff(errors) < 0).all() and (errors[:-1] < -5 - np.array(snrs[:-1])).all()


@allows("noise-hint")
@pytest.mark.parametrize("seed", range(4))
def test_a_noise_variance_may_be_given_where_there_is_no_noise(seed):
    (trial,) = over_a_cable(np.random.default_rng(seed), np.inf)
    assert error_db(trial, solve(trial, noise_variance=1e-4)) < -60


@pytest.mark.parametrize("snr_db", [50, 70, 120])
@pytest.mark.parametrize("antennas", [1, 2])
def test_a_burst_comes_down_a_cable(antennas, snr_db, rng):
    system = full_grid(rng, antennas=antennas)[1]
    samples = np.pad(np.tile(mras.modulate(system, WIFI), (antennas, 1)), ((0, 0), (300, 300)))
    samples += 10 ** (-snr_db / 20) * samples.std() * complex_normal(rng, *samples.shape)
    (burst,) = mras.find_bursts(samples, system, WIFI)
    result = mras.estimate(system, burst.received)
    assert result.active.tolist() == [0]
    gains = np.abs(result.channel(0)[:, system.subcarriers])
    assert np.abs(gains / gains.mean() - 1).max() < 10 ** (-snr_db / 20)


def test_the_loopback_case():
    found(case("loopback"), -70)


@allows("poor", "ambiguous-angles")  # three antennas often lie on a comb
@pytest.mark.parametrize("seed", range(8))
def test_the_error_bars_take_in_every_direction_that_fits_a_few_antennas(seed):
    sizes = {"num_antennas": 64, "num_sampled_antennas": 3 + seed % 4, "num_subcarriers": 128}
    trial = draw("small", seed, channel=few_paths(), num_active=2, snr_db=15, **sizes)
    result = solve(trial)
    assert result.active.tolist() == trial.active.tolist()
    assert errors_of(trial, result).sum() < 4 * result.error_variance.sum()


@pytest.mark.parametrize("seed", range(4))
def test_an_early_path_on_a_comb_does_not_wrap_to_the_end_of_the_widest_window(seed):
    rng = np.random.default_rng(seed)
    system = mras.System(
        pilots=1j ** rng.integers(4, size=(1, 64)),
        subcarriers=np.arange(0, 256, 4),
        num_subcarriers=256,
        num_antennas=8,
        num_delays=64,
    )
    space = np.exp(2j * np.pi * np.outer(range(8), rng.random(3))) * [0.4, 1, 0.6]
    channel = space @ np.exp(-2j * np.pi * np.outer([-1.6, 0.7, 3.2], range(256)) / 256)
    received = channel[:, ::4] * system.pilots + 0.03 * complex_normal(rng, 8, 64)
    assert np.mean(np.abs(mras.estimate(system, received).channel(0) - channel) ** 2) < 1e-4


def prach_with_an_image(seed):
    rng = np.random.default_rng(seed)
    links = mras.import_channels(
        gain=complex_normal(rng, 9, 3) * [1, 0.6, 0.4],
        delay=rng.uniform(0, 5, (9, 3)) / (139 * 120e3),
        angle=rng.uniform(-1.2, 1.2, (9, 3)),
    )
    sizes = {"num_subcarriers": 139, "num_delays": 13, "num_antennas": 4, "num_active": 2}
    radio = {"first_arrival": (1, 4), "snr_db": 20, "iq_image_db": -25}
    return mras.setting("small", pilots="prach", channel=links, **sizes, **radio), rng


@pytest.mark.parametrize("seed", range(8))
def test_an_iq_image_is_no_device(seed):
    found(mras.simulate(prach_with_an_image(seed)[0], seed), -22)


def test_an_iq_image_that_lost_beside_a_false_fault_is_tried_alone():
    found(mras.simulate(*prach_with_an_image([3, 191])), -35)


@pytest.mark.parametrize("number", [38, 53, 171, 172])
def test_two_devices_images_on_each_others_pilots_are_no_paths(number):
    found(mras.simulate(*prach_with_an_image([3, number])), -30)


@allows("poor")
@pytest.mark.usefixtures("scoreboards")
def test_an_antenna_that_holds_only_its_image_is_not_passed_over_in_silence():
    rng = np.random.default_rng([909, 1, zlib.crc32(b"swapped_i_and_q")])
    effects.swapped_i_and_q(link := effects.draw_link(rng, 1), rng)
    with warns("misfit"):
        mras.estimate(link.system, link.received())


@pytest.mark.parametrize(
    ("row", "seed", "number", "bound"),
    [
        ("powers-30-db", 37, 2, -45),  # a strong path that hides behind its own sidelobes
        ("short-4-clusters", 37, 3, -20),  # clusters that fill a beam and imitate another device's
        ("pairs", 58, 6, -25),  # two rays at late copies imitate one, beside a strong path
        ("pairs", 113, 10, -25),  # and they do so a cell from it
        ("pairs", 149, 6, -26.5),  # a faint late ray has a copy just before the strongest
        ("random-small", 101, 235, -14),  # on four antennas, rays fail and clusters seem settled
        ("random-small", 421, 613, -15),  # rays stall on 16 antennas, where clusters are diffuse
        ("scattered", 73, 4, -30),  # two clusters that share angles are split among four
    ],
)
def test_a_search_that_can_go_astray(row, seed, number, bound, scoreboards):
    found(scoreboards(row, seed, number), bound)


@allows("early", "poor")
def test_faint_paths_of_its_own_keep_a_late_device_from_its_neighbour(scoreboards):
    found(scoreboards("prach", 113, 2), -30)


def test_rays_bridge_the_gaps_of_a_short_pilot_with_no_wider_error_bars():
    munich = mras.load_channels(shared("channels/rt_munich_28ghz.npz"))
    sizes = {"num_antennas": 16, "pilot_length": 32, "snr_db": 30, "channel": munich}
    trials = [draw("small", seed, **sizes) for seed in range(4)]
    pairs = [(trial, solve(trial)) for trial in trials]
    ratios = [result.error_variance / errors_of(trial, result) for trial, result in pairs]
    assert 0.5 < np.median(ratios) < 2


def test_late_paths_keep_their_error_bars_in_a_slot_with_nothing_early(scoreboards):
    result = solve(trial := scoreboards("srs", 149, 2))
    assert result.error_variance.sum() < 2 * errors_of(trial, result).sum()


@allows("early", "poor")
@pytest.mark.parametrize("seed", [5, 19])
def test_a_path_in_the_gap_before_a_window_shows_that_others_are_early(seed):
    sizes = {"num_subcarriers": 288, "num_delays": 16, "num_antennas": 8, "num_devices": 10}
    sizes |= {"first_arrival": (-2.5, 0), "max_delay": 9, "snr_db": 15, "pilots": "srs"}
    munich = mras.load_channels(shared("channels/rt_munich_28ghz.npz"))
    found(draw("small", seed, channel=munich, **sizes), -25)


@allows("hidden")
def test_a_strong_path_is_not_taken_for_a_sidelobe_of_an_interferer(scoreboards):
    found(scoreboards("interferer", 73, 0), -30)


@allows("poor")
def test_a_sender_that_clips_keeps_the_gain_of_its_channel(scoreboards):
    found(scoreboards("clipping", 5, 0), -24)


@allows("ambiguous-angles", "poor")
@pytest.mark.parametrize(
    ("row", "seed", "number"),
    [
        ("random-small", 0, 10),  # a wide gap between the pilots
        ("random-small", 11, 35),
        ("random-small", 37, 33),  # a measured channel's own noise
        ("random-sizes", 37, 7),  # clusters on the same delays, and unread antennas
        ("random", 37, 3),  # paths under the noise, beside a single ray
        ("random-small", 58, 24),  # a few rays take the paths that they miss for noise
        ("random-small", 101, 248),
        ("pairs", 113, 8),  # a faint late path fits as well at a copy inside the window
        ("comb-across-dc", 113, 3),
        ("random", 58, 16),  # clusters on the grid only just beat rays, and differ at the edges
    ],
)
def test_an_error_that_the_fit_cannot_show_is_forecast(row, seed, number, scoreboards):
    result = solve(trial := scoreboards(row, seed, number))
    assert errors_of(trial, result).sum() < 4 * result.error_variance.sum()
