"""What a memory gains, what it follows, and that it does no harm."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import allows, errors_of, few_paths, shared, solve
from helpers.cells import cell, receive, taught, wakings
from testbed.cells import EVENTS, after

import pymanopt_mras as mras
from pymanopt_mras import plots
from pymanopt_mras._helpers.arrays import complex_normal

LONG = {"pilot_length": 48}
ARRAYS = {
    "a line": {},
    "a panel": mras.planar_array(2, 8),
    "uncalibrated": {"phase_error_deg": 360, "gain_error_db": 1},
    "sampled": {"num_sampled_antennas": 10},
    "a combiner": {"combiner": np.linalg.qr(complex_normal(np.random.default_rng(0), 16, 12))[0].T},
    "offsets": {"symbols": 2, "pilot_length": 96, "max_frequency_offset": 0.05},
}


@cache
def known_cell():
    first, later = wakings([[0, 4, 8], [1, 2, 6], list(range(9))], **LONG)
    return first, later, taught(map(solve, first))


@pytest.mark.parametrize("array", ARRAYS)
def test_devices_whose_paths_are_known_need_no_search(array):
    first, (trial,) = wakings([[0, 1, 2]], known=3, **LONG | ARRAYS[array])
    result = solve(trial, memory=taught(first))
    assert result.method == "memory" and result.active.tolist() == [0, 1, 2]
    assert mras.nmse(trial, result) < mras.nmse(trial, solve(trial)) - 1
    assert result.noise_variance == pytest.approx(trial.noise_variance, rel=0.2)
    assert result.frequency_offsets == pytest.approx(trial.frequency_offsets, abs=0.005)


@allows("poor", "saturated", "near-threshold", "unexplained", "residual-beam", "discounted")
def test_it_serves_shorter_pilots_with_honest_bars_and_is_not_changed():
    memory, before = known_cell()[2], pickle.dumps(known_cell()[2].known[0].habits.scores)
    system = mras.simulate(cell(pilot_length=10), 1).system
    trial = after(
        "nothing",
        cell(pilot_length=10),
        replace(known_cell()[1][2], system=system, packet=None),
        9,
        np.random.default_rng(0),
    )
    result = solve(trial, memory=memory)
    assert result.active.tolist() == list(range(9))
    assert mras.nmse(trial, result) < min(mras.nmse(trial, solve(trial)) - 6, -15)
    assert abs(np.mean(10 * np.log10(result.error_variance / errors_of(trial, result)))) < 2
    assert pickle.dumps(memory.known[0].habits.scores) == before and memory.known[0].wakings == 3


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_it_follows_the_receivers_gain_and_each_devices_power(scale):
    _, later, memory = known_cell()
    trial = after(
        "nothing",
        cell(power_spread_db=12, snr_db=-2, **LONG),
        later[0],
        9,
        np.random.default_rng(0),
    )
    plain = solve(trial, memory=memory)
    scaled = mras.estimate(trial.system, scale * trial.received, memory=memory)
    assert plain.method == scaled.method == "memory" and mras.nmse(trial, plain) < -22
    assert scaled.channel(0) / scale == pytest.approx(plain.channel(0), abs=0.03)


@allows("hidden", "discounted", "poor")
@pytest.mark.parametrize("event", EVENTS[1:])
def test_it_does_no_harm(event):
    _, later, memory = known_cell()
    trial = after(event, cell(**LONG), later[0], 10, np.random.default_rng(2))
    result, plain = solve(trial, memory=memory), solve(trial)
    assert result.active.tolist() == trial.active.tolist()
    assert mras.nmse(trial, result) < mras.nmse(trial, plain) + 1


def test_a_search_that_knows_more_than_the_memory_wins():
    """On the grid, a cluster has far fewer unknowns than its paths have."""
    grid = {"channel": "spread", "spread": 3, "timing_jitter": 0, "max_delay": None}
    first, (trial,) = wakings([[0, 1, 2]], known=3, **LONG | grid)
    result = solve(trial, memory=taught(map(solve, first)))
    assert mras.nmse(trial, result) < mras.nmse(trial, solve(trial)) + 1


@allows("poor", "unseen-band")
@pytest.mark.parametrize("source", ["trial", "data", "reception", "sbl"])
def test_it_learns_from_anything(source):
    first, (trial,) = wakings([[0, 1, 2]], known=3, pilot_length=64)
    make = {
        "trial": lambda x: x,
        "data": lambda x: mras.detect_data(solve(x), x.grid, "qpsk"),
        "reception": receive,
        "sbl": lambda x: solve(x, method="sbl", tuned=True),
    }
    memory = taught(map(make[source], first))
    result = solve(trial, memory=memory)
    rival = make[source](trial) if source == "sbl" else solve(trial)
    assert mras.nmse(trial, result) < mras.nmse(trial, rival) + 1
    short = after(
        "nothing",
        cell(),
        replace(trial, system=mras.simulate(cell(pilot_length=6), 1).system, packet=None),
        9,
        np.random.default_rng(0),
    )
    assert mras.nmse(short, solve(short, memory=memory)) < -12


def test_what_a_check_doubts_is_not_learnt():
    result = solve(known_cell()[0][0])
    doubted = replace(result, warnings=(mras.errors.Note("unexplained", "more than noise"),))
    assert len(taught([result]).devices) == 3 and not len(taught([doubted]).devices)


def test_steady_gains_are_leant_on():
    errors = {}
    for correlation in (0, 1):
        first, later = wakings(
            [[0, 1, 2]] * 4, 6, known=3, channel_correlation=correlation, channel="sample", **LONG
        )
        memory = taught(map(receive, first))
        errors[correlation] = np.mean([mras.nmse(x, solve(x, memory=memory)) for x in later])
    assert errors[1] < errors[0] - 4


def test_old_paths_fade_and_new_ones_are_learnt(rng):
    def trial_of(delays):
        links = mras.import_channels(
            gain=np.exp(2j * np.pi * rng.random((1, 3))) * [1, 0.7, 0.5],
            delay=np.array([delays]) / (96 * 120e3),
            azimuth=np.array([[0.1, -0.6, delays[2] / 10]]),
            zenith=np.full((1, 3), np.pi / 2),
        )
        scenario = cell(channel=links, num_active=1, first_arrival=None, timing_jitter=0)
        return mras.simulate(scenario, rng, active=[0])

    def power_near(delay):
        waves = memory.known[0].waves
        return waves.powers[np.abs(waves.delays - delay) < 0.5].sum()

    memory = taught(receive(trial_of([2, 4, 7])) for _ in range(3))
    assert power_near(7) > 0.1 > 10 * power_near(10)
    for _ in range(20):
        memory.learn(receive(trial_of([2, 4, 10])))
    assert power_near(10) > 0.1 > 2 * power_near(7) and memory.known[0].wakings == 23


@allows("undecoded", "unnamed", "weak-data", "inseparable")
def test_an_access_point_remembers_by_default_and_then_serves_a_crowd():
    sizes = {"num_devices": 48, "pilot_length": 8, "snr_db": 5, "channel": "sample"}
    first, (trial,) = wakings([np.arange(12)], 2, known=12, **sizes)
    point = mras.AccessPoint(trial.system, trial.packet)
    for each in first:
        point.receive(each.grid)
    assert point.memory.devices.tolist() == list(range(12))
    assert mras.packet_errors(trial, point.receive(trial.grid)).lost <= 1
    assert mras.packet_errors(trial, receive(trial)).lost >= 6


@allows("undecoded", "unnamed")
@pytest.mark.parametrize("phase_error_deg", [0, 30, 360])
def test_diffuse_devices_are_known_again_behind_any_antenna_phases(phase_error_deg):
    first, _ = wakings([], 2, channel="sample", phase_error_deg=phase_error_deg, **LONG)
    point = mras.AccessPoint(first[0].system, first[0].packet)
    for each in first:
        point.receive(each.grid)
    assert sum(known.wakings == 2 for known in point.memory.known.values()) >= 8
    gains = first[0].front_end.antenna_gains
    left = point.memory.calibration.phases * np.conj(1 if gains is None else gains)
    assert np.abs(np.fft.fft(left, 1024)).max() > 0.95 * len(left)  # a slope is only a direction


def test_no_packet_is_lost_when_every_device_moves():
    slots = mras.simulate_slots(
        cell(num_devices=3, num_active=2, move_probability=1, channel="sample", **LONG), 8, 500
    )
    point = mras.AccessPoint(slots[0].system, slots[0].packet)
    assert all(point.receive(trial.grid).payloads == trial.payloads for trial in slots)


@allows("poor")
@pytest.mark.parametrize("name", ["intel_still_minute", "atheros"])
def test_it_gains_on_real_series(name, rng):
    saved, memory, errors = np.load(shared(f"air/series/{name}.npz")), mras.Memory(), []
    places = saved["subcarriers"] + 32
    window = {"num_subcarriers": 64, "num_delays": 24, "first_delay": -8, "num_antennas": 3}
    system = mras.System(pilots=np.ones((1, len(places))), subcarriers=places, **window)
    for number, report in enumerate(saved["csi"][300:330]):
        channel = report / np.sqrt(np.mean(np.abs(report) ** 2))
        received = channel + 10**-0.25 * complex_normal(rng, *channel.shape)
        memory.learn(ours := mras.estimate(system, received, memory=memory))
        if number >= 20:
            both = ours, mras.estimate(system, received)
            errors.append([np.mean(np.abs(x.channel(0)[:, places] - channel) ** 2) for x in both])
    assert np.diff(10 * np.log10(np.mean(errors, axis=0))) > 1


def test_it_forgets_and_refuses_another_cell():
    memory = taught(known_cell()[0][:1])
    memory.forget(1)
    memory.forget(11)
    assert memory.devices.tolist() == [0, 2]
    with pytest.raises(mras.InputError, match="num_antennas differ: it has 16, and the system 8"):
        solve(mras.simulate(cell(num_antennas=8), 0), memory=memory)
    with pytest.raises(mras.InputError, match="cannot learn from a dict"):
        memory.learn({})


def test_a_memory_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("pymanopt_mras._helpers.ram.most_bytes", lambda: 2e8)
    trial = mras.simulate(cell(num_devices=5000), 0)
    with pytest.raises(mras.InputError, match="a memory of 5000 devices on 16 antennas"):
        mras.AccessPoint(trial.system, trial.packet)


def test_the_plot_peaks_at_the_strongest_path():
    trial = mras.simulate(cell(channel=few_paths(), timing_jitter=0), 500)
    device, memory = trial.active[0], taught([trial])
    shown = plots.plot_memory(memory, device).images[0]
    true = plots.plot_delay_angle(trial.channel(device), 12).images[0]

    def peak(image):
        (left, right, low, high), cells = image.get_extent(), image.get_array()
        row, column = np.add(np.unravel_index(cells.argmax(), cells.shape), 0.5) / cells.shape
        return left + column * (right - left), 16 * (low + row * (high - low))

    assert peak(shown) == pytest.approx(peak(true), abs=0.6)


def test_slots_keep_their_paths_as_the_scenario_says():
    def two(**changes):
        slots = mras.simulate_slots(cell(**changes), 2, 500, active=[[4], [4]])
        return [trial.paths(4) for trial in slots]

    first, second = two(timing_jitter=0, channel_correlation=1)
    assert np.angle(first.gain / second.gain) == pytest.approx(0, abs=1e-9)
    first, second = two()
    assert np.ptp(steps := first.delay - second.delay) < 1e-9 < abs(steps[0]) <= 1
    assert np.ptp(np.angle(first.gain / second.gain)) > 1
    first, second = two(move_probability=1)
    assert not np.allclose(first.spatial_frequency, second.spatial_frequency)
