import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import allows, draw, solve, system_arguments, tiny, warns
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal

every_method = pytest.mark.parametrize("method", mras.METHODS)


@every_method
def test_it_finds_the_devices_at_any_amplitude(method):
    trial = tiny()
    result = solve(trial, method=method)
    assert result.active.tolist() == trial.active.tolist()
    assert mras.nmse(trial, result) < -12
    assert np.argsort(-result.scores)[:2].tolist() in (
        trial.active.tolist(),
        trial.active[::-1].tolist(),
    )
    assert not result.channel(np.setdiff1d(range(8), trial.active)[0]).any()
    assert len(result.cost_history) > 0
    for scale in (1e-12, 1e6):
        scaled = mras.estimate(trial.system, trial.received * scale, method=method)
        difference = np.linalg.norm(scaled.delay_angle / scale - result.delay_angle)
        assert difference < 0.02 * np.linalg.norm(result.delay_angle)
        assert scaled.noise_variance / scale**2 == pytest.approx(result.noise_variance, rel=0.05)


@every_method
@allows("nobody")
def test_silence_and_noise_give_nobody(method):
    trial = tiny(num_active=0)
    assert solve(trial, method=method).active.size == 0
    result = mras.estimate(trial.system, 0 * trial.received, method=method)
    assert (result.active.size, result.stop_reason) == (0, mras.StopReason.NO_SIGNAL)
    assert not result.scores.any()


def test_the_order_of_indices_and_the_pilots_scale_do_not_matter(rng):
    trial = tiny(num_sampled_antennas=12)
    rows, columns, system = rng.permutation(12), rng.permutation(48), trial.system
    changes = {
        "pilots": 1e9 * system.pilots[:, columns],
        "subcarriers": system.subcarriers[columns],
        "antennas": system.antennas[rows],
    }
    shuffled = mras.System(**system_arguments(system) | changes)
    result = mras.estimate(shuffled, trial.received[np.ix_(rows, columns)])
    assert_allclose(1e9 * result.delay_angle, solve(trial).delay_angle, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_any_small_system_and_signal_give_finite_answers(seed):
    rng = np.random.default_rng([9, seed])
    devices, antennas, length, delays = rng.choice([1, 2, 3, 9], 4)
    system = mras.System(
        pilots=complex_normal(rng, devices, length) if seed % 5 else np.ones((devices, length)),
        subcarriers=rng.permutation(16)[:length],
        num_subcarriers=16,
        antennas=rng.permutation(antennas)[: rng.integers(1, antennas + 1)],
        num_antennas=antennas,
        num_delays=delays,
        num_angles=antennas * rng.integers(1, 3),
    )
    received = complex_normal(rng, *system.received_shape)
    spike = np.eye(1, received.size).reshape(received.shape)
    received = [
        received,
        1e-3 * received + system.pilots[0],
        0 * received + system.pilots[0],
        spike,
    ][seed % 4]
    for options in [{"method": method} for method in mras.METHODS] + [{"model": "rays"}]:
        with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
            result = mras.estimate(system, received, **options)
        for values in (
            result.scores,
            result.delay_angle,
            result.noise_variance,
            result.cost_history,
        ):
            assert np.isfinite(values).all(), options


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"received": np.ones((48, 16))}, r"received has shape \(48, 16\); .*\(16, 48\)"),
        ({"received": np.full((16, 48), np.nan)}, "received has 768 NaN"),
        ({"rank": 13}, "rank is 13; .* 1 to 12"),
        ({"rank": 0, "method": "rc-mras"}, "rank is 0"),
        ({"method": "rc_mras"}, "did you mean 'rc-mras'"),
        ({"modle": "rays"}, "did you mean 'model'"),
        ({"noise_variance": -1}, "noise_variance is -1"),
        ({"false_alarm_rate": 1}, "false_alarm_rate is 1"),
        ({"method": "rg-mras", "step_size": 1e3}, "step_size is 1000, and the cost diverged"),
    ],
)
def test_bad_arguments_are_named(options, message):
    trial = tiny()
    with pytest.raises(mras.InputError, match=message):
        mras.estimate(trial.system, **{"received": trial.received} | options)


def test_near_far_defeats_the_papers_rule_but_not_the_default():
    trial = draw("medium", power_spread_db=30, pilot_length=200)
    assert mras.activity_errors(trial, solve(trial, method="amp", threshold=0.1)).miss_rate > 0.3
    assert mras.activity_errors(trial, solve(trial, method="amp")).aer == 0


def test_metrics_by_hand():
    trial = tiny()
    first, second = trial.active
    silent = np.setdiff1d(range(8), trial.active)[0]
    guess = SimpleNamespace(
        active=np.array([first, silent]), channel=lambda n: trial.channel(n) / 2
    )
    errors = mras.activity_errors(trial, guess)
    assert (errors.miss_rate, errors.false_alarm_rate, errors.aer) == (1 / 2, 1 / 6, 1 / 2 + 1 / 6)
    a, b = (np.linalg.norm(trial.channel(n)) ** 2 for n in (first, second))
    assert mras.nmse(trial, guess) == pytest.approx(10 * np.log10((a / 4 + b) / (a + b)))
    assert mras.nmse(trial, guess, form="paper") == pytest.approx(np.sqrt((a / 4 + b) / (a / 4)))
    with pytest.raises(mras.InputError, match="no active device"):
        mras.nmse(tiny(num_active=0), guess)


def test_ambiguous_layouts_are_explained():
    trial = tiny()
    system = trial.system
    twins = system.pilots.copy()
    twins[5] = 3j * twins[2] * np.exp(-2j * np.pi * system.subcarriers * 4.3 / 128)
    cases = {
        "rows 2 and 5 .* delay of 4.25": {"pilots": twins},
        "delays 48 samples apart .* comb of step 16": {
            "subcarriers": np.arange(48) * 16,
            "num_subcarriers": 768,
            "num_delays": 60,
        },
        "span only 48 of 128": {"subcarriers": np.arange(48)},
        "antennas lie on a comb of step 2": {
            "antennas": np.arange(16) * 2,
            "num_antennas": 32,
            "num_angles": 32,
        },
    }
    for message, changes in cases.items():
        with pytest.warns(mras.MrasWarning, match=message):
            mras.estimate(mras.System(**system_arguments(system) | changes), 0 * trial.received)
    assert solve(trial).warnings == ()


def test_cyclic_shifts_of_one_root_are_told_from_distinct_roots():
    system = tiny(pilots="zadoff-chu", pilot_length=61, subcarrier_layout="comb").system
    assert mras.estimate(system, np.zeros((16, 61))).warnings == ()
    shifts = np.exp(2j * np.pi * np.outer(np.arange(8) * 3, np.arange(61)) / 61)
    shifted = mras.System(**system_arguments(system) | {"pilots": system.pilots[0] * shifts})
    with warns("ambiguous-devices", "rows 0 and 1"):
        mras.estimate(shifted, np.zeros((16, 61)))


def test_the_same_input_gives_the_same_output_and_is_left_alone():
    trial = draw("short")
    before = trial.received.copy()
    first, second = solve(trial), solve(trial)
    assert_array_equal(first.delay_angle, second.delay_angle)
    assert_array_equal(first.scores, second.scores)
    assert_array_equal(trial.received, before)
    assert all(len(repr(item)) < 140 for item in (first, trial, trial.system))


def test_importing_loads_no_plotting_command_line_or_cluster_library():
    code = "import sys, pymanopt_mras; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "joblib", "dask", "distributed", "tqdm", "pymanopt_mras.cli"}


def test_a_sweeps_worker_loads_no_plotting_or_statistics_library():
    code = "import sys, pymanopt_mras.experiments.trial; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "scipy.stats"}


@pytest.mark.parametrize(
    ("method", "cap"),
    [
        (m, "iterations")
        for m in ("rg-mras", "rc-mras", "amp", "fista", "convex", "sbl", "covariance")
    ]
    + [("omp", "max_atoms"), ("nomp", "max_atoms"), ("rc-mras", "stages")],
)
def test_every_method_warns_when_a_cap_stops_it(method, cap):
    with warns("capped", f"{method} stopped at a cap.*{cap}"):
        result = solve(tiny(), method=method, **{cap: 1})
    assert result.stop_reason == mras.StopReason.MAX_ITERATIONS
