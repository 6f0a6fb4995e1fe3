import numpy as np
import pytest
from conftest import allows, draw, shared, solve, tiny, warns
from numpy.testing import assert_allclose

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, energy
from pymanopt_mras.estimators.plus.grid.clusters import Clusters
from pymanopt_mras.estimators.plus.grid.refit import _ClusterCost
from pymanopt_mras.estimators.plus.grid.untangle import untangle
from pymanopt_mras.estimators.plus.search import moves, sweeps
from pymanopt_mras.signal_model.operator import Operator


def scores(name, seeds, options=None, **changes):
    """Each trial with its result, once the active set is known to be right."""
    for seed in range(500, 500 + seeds):
        trial = draw(name, seed, **changes)
        result = solve(trial, **options or {})
        assert result.active.tolist() == trial.active.tolist()
        yield trial, result


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("standard", {}),
        ("standard", {"power_spread_db": 40}),
        ("medium", {}),
        ("medium", {"snr_db": -10}),
        ("medium", {"snr_db": 40}),
        ("medium", {"channel": "scattered"}),
        (
            "medium",
            {"spread": 12, "num_clusters": 4, "num_sampled_antennas": 48, "pilot_length": 130},
        ),
        ("medium", {"num_angles": 128}),
        ("medium", {"pilots": "zadoff-chu", "subcarrier_layout": "comb"}),
        ("short", {}),
        ("minimal", {}),
    ],
    ids=str,
)
@allows("poor")
def test_it_is_near_the_oracle_on_the_grid(name, changes):
    gaps = []
    for trial, result in scores(name, 3, **changes):
        gaps.append(mras.nmse(trial, result) - mras.oracle_bound(trial))
        assert result.noise_variance == pytest.approx(trial.noise_variance, rel=0.15)
        assert all(result.paths(device) is None for device in result.active)
    assert np.median(gaps) < 1


def test_it_keeps_up_with_amp_where_rank_equals_sparsity():
    gaps = [
        mras.nmse(trial, result) - mras.nmse(trial, solve(trial, method="amp"))
        for trial, result in scores("medium", 3, channel="clustered")
    ]
    assert np.median(gaps) < 0.2


@pytest.mark.parametrize("seed", [32, 47, 55])
def test_a_wrong_first_cell_in_a_crowded_angle_is_undone(seed):
    trial = draw("minimal", seed, channel="clustered")
    result = solve(trial)
    assert mras.nmse(trial, result) < -22
    assert mras.activity_errors(trial, result).aer == 0


@pytest.mark.parametrize("name", ["medium", "short"])
def test_it_is_exact_without_noise(name):
    assert all(mras.nmse(*both) < -250 for both in scores(name, 3, snr_db=np.inf))


def test_the_costlier_search_runs_only_where_needed(monkeypatch):
    class Called(Exception):
        pass

    def regroup(fit, forced):
        raise Called

    monkeypatch.setattr(moves, "regroup", regroup)
    solve(draw("medium"))
    for name, rank in (("short", None), ("medium", 1)):
        with pytest.raises(Called):
            solve(draw(name), rank=rank)


@pytest.mark.parametrize("sending", [0, 2])
@allows("nobody")
def test_the_false_alarm_rate_is_the_one_asked_for(sending):
    trials = (tiny(seed, num_active=sending, num_devices=40) for seed in range(500, 560))
    silent = [np.delete(solve(trial).scores, trial.active) for trial in trials]
    for rate in (0.2, 0.02):
        assert rate / 2.5 < np.mean(np.array(silent) > -np.log(rate)) < rate * 2


def test_a_noise_hint_is_in_the_units_of_the_signal():
    trial = tiny()
    result = mras.estimate(trial.system, trial.received * 1e-9, noise_variance=2e-19)
    assert result.noise_variance == pytest.approx(2e-19, rel=1e-6, abs=0)
    assert result.active.tolist() == trial.active.tolist()


def three_paths(delays):
    return mras.import_channels(
        gain=[1, 0.5j, -0.25],
        delay=np.divide(delays, 512 * 120e3),
        spatial_frequency=[0.11, -0.3, 0.404],
    )


@pytest.mark.parametrize(
    "delays", [(0.3, 17.6, 40.25), (3.3, 100.6, 300.25), (90.5, 120.6, 300.25)]
)
def test_it_returns_the_paths_even_past_the_window(delays):
    changes = {"channel": three_paths(delays), "num_active": 1, "first_arrival": None}
    for trial, result in scores("traced", 2, **changes, power="path-loss"):
        paths = result.paths(trial.active[0])
        assert_allclose(paths.delay[:3], delays, atol=0.02)
        assert_allclose(paths.spatial_frequency[:3], [0.11, -0.3, 0.404], atol=3e-4)
        assert_allclose(paths.gain[:3], [1, 0.5j, -0.25], atol=0.03)
        assert_allclose(np.sin(paths.angle[0]), 0.22, atol=1e-3)


def test_cyclic_shifts_longer_than_the_window_are_not_taken_for_late_paths():
    root = np.exp(1j * np.pi * np.arange(256) ** 2 / 256)
    pilots = root * np.exp(-2j * np.pi * np.outer(np.arange(7) * 36.25, np.arange(256)) / 256)
    sizes = {"num_devices": 7, "num_active": 3, "num_subcarriers": 256, "pilot_length": 256}
    channel = shared("channels/cdl_d_28ghz.npz")  # whose paths all end within the window
    found = scores("traced", 2, **sizes, num_delays=32, pilots=pilots, channel=channel)
    assert all(mras.nmse(*both) < -17 for both in found)


def test_it_warns_when_paths_are_beyond_its_reach():
    links = mras.import_channels(
        gain=[1, 1], delay=[0, 2000 / 4096 / 120e3], spatial_frequency=[0.1, 0.3]
    )
    trial = draw("traced", channel=links, num_active=1, num_subcarriers=4096)
    with warns("late-path", "num_delays = 64 may be too short"):
        result = solve(trial)
    assert result.active.tolist() == trial.active.tolist()
    assert result.stop_reason == mras.StopReason.STALLED
    assert "a path at 2004" in result.warnings[0]


@allows(
    "residual-beam",
    "residual-device",
    "residual-subcarrier",
    "misfit",
    "capped",
    "poor",
    "saturated",
)
def test_it_uses_both_models_in_one_slot_and_can_be_forced():
    trial = draw("medium", num_active=3, snr_db=20, spread=3)
    system, other = trial.system, np.setdiff1d(range(20), trial.active)[0]
    paths = mras.Paths(np.array([1, 0.6j]), np.array([7.5, 30.3]), np.array([0.1, -0.2]))
    received = (
        trial.received + paths.response(64, 1280)[:, system.subcarriers] * system.pilots[other]
    )

    def with_paths(**options):
        result = mras.estimate(system, received, **options)
        return [device for device in result.active if result.paths(device) is not None]

    assert with_paths() == [other]
    assert with_paths(model="clusters") == []
    assert with_paths(model="rays") == sorted([*trial.active, other])


@pytest.mark.parametrize("changes", [{}, {"first_arrival": (0, 1), "pilots": "qpsk"}], ids=str)
def test_the_shipped_sample(changes):
    assert all(mras.nmse(*both) < -17 for both in scores("traced", 1, num_active=3, **changes))


@pytest.mark.parametrize(
    ("name", "bound", "changes"),
    [
        ("umi_28ghz", -17, {}),
        ("cdl_d_28ghz", -22, {}),
        ("rt_munich_28ghz", -29, {}),
        ("rt_munich_28ghz", -29, {"num_delays": 16}),
        ("rt_munich_28ghz", -40, {"power_spread_db": 30}),
    ],
)
def test_outside_channels(name, bound, changes):
    found = scores("traced", 1, channel=shared(f"channels/{name}.npz"), **changes)
    assert np.median([mras.nmse(*both) for both in found]) < bound


@allows("poor")
def test_wide_clusters_help_where_scattering_is_too_dense_to_resolve(monkeypatch):
    trial = draw("traced", num_sampled_antennas=32, pilot_length=64)
    blended = mras.nmse(trial, solve(trial, model="rays"))
    for module in (moves, sweeps):
        monkeypatch.setattr(module, "is_dense", lambda fit: False)
    assert blended < mras.nmse(trial, solve(trial, model="rays")) - 0.5
    assert blended < mras.nmse(trial, solve(trial, method="amp")) - 1


def test_the_refits_step_is_the_minimum_along_its_line(rng):
    operator = Operator(tiny(num_sampled_antennas=9).system)
    angles, delays = (complex_normal(rng, 3, n) * (np.arange(n) % 3 == 0) for n in (16, 12))
    clusters = Clusters.make(operator, np.array([0, 0, 5]), angles, delays)
    cost = _ClusterCost(operator, clusters, complex_normal(rng, 9, 48), 0.3, 0)
    problem, point = cost.problem(), cost.point
    gradient = problem.riemannian_gradient(point)
    direction = -problem.preconditioner(point, gradient)
    slope = problem.manifold.inner_product(point, gradient, direction)
    found = cost.exact_step(point, direction, problem.cost(point), slope)[1]
    least = problem.cost(found)
    assert all(problem.cost(point + t * (found - point)) > least for t in (0, 0.999, 1.001, 2))
    assert not found[point == 0].any()


def test_untangling_frees_entries_and_keeps_the_signal(rng):
    operator = Operator(tiny().system)
    angles, delays = np.zeros((2, 16), complex), np.zeros((2, 12), complex)
    angles[0, :4], angles[1, 2:6], delays[0, :3], delays[1, 6:9] = (
        complex_normal(rng, n) for n in (4, 4, 3, 3)
    )
    mixing = np.array([[1, 0.3j], [0, 1]])
    mixed = Clusters.make(
        operator, np.array([1, 1]), mixing @ angles, np.linalg.inv(mixing).T @ delays
    )
    clean = untangle(operator, mixed, 1e-6)
    assert energy(clean.signal() - mixed.signal()) < 1e-20
    assert [(np.abs(factor) > 1e-9).sum() for factor in clean.factors] == [8, 6]
