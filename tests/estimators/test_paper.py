"""RG-MRAS and RC-MRAS: the paper's iteration, the working set and the log penalty."""

import numpy as np
import pytest
from conftest import allows, draw, found, shared, solve, tiny

import pymanopt_mras as mras
from pymanopt_mras.estimators.paper import solvers
from pymanopt_mras.estimators.paper.working_set import WorkingSet

both_methods = pytest.mark.parametrize("method", ["rg-mras", "rc-mras"])


@pytest.mark.parametrize(("method", "bound"), [("rc-mras", -27), ("rg-mras", -24)])
def test_the_papers_methods_on_the_standard_setting(method, bound):
    trial = draw("standard")
    result = solve(trial, method=method, rank=2)
    assert mras.nmse(trial, result) < bound
    assert mras.activity_errors(trial, result).aer == 0


def test_the_papers_fixed_values_remain_options():
    trial = tiny()
    result = solve(trial, method="rg-mras", nu=0.3, rho=1 / 0.039, step_size=0.5, threshold=0.1)
    assert result.active.tolist() == trial.active.tolist()
    assert result.cost_history[-1] < result.cost_history[0]


@pytest.mark.parametrize("name", ["cdl_d_28ghz", "rt_munich_28ghz"])
@allows("low-rank", "saturated")
def test_rc_mras_on_outside_channels(name):
    trials = [draw("traced", s, channel=shared(f"channels/{name}.npz")) for s in (500, 501, 502)]
    assert np.median([mras.nmse(t, solve(t, method="rc-mras", rank=4)) for t in trials]) < -11


@pytest.mark.parametrize("method", ["rg-mras", "rc-mras"])
@allows("low-rank", "saturated")
def test_the_papers_methods_warn_of_a_rank_that_is_too_low(method):
    trial = draw("medium", 3)
    low, right = (solve(trial, method=method, rank=rank) for rank in (1, 2))
    assert mras.nmse(trial, low) > -10
    assert any("rank = 1 may be too low" in note for note in low.warnings)
    assert not right.warnings


@pytest.mark.parametrize("seed", [1, 6])
def test_rc_mras_finds_nobody_in_noise(seed):
    trial = draw("medium", np.random.default_rng([8, seed]), num_active=0)
    assert solve(trial, method="rc-mras").active.size == 0


@allows("saturated", "low-rank")
def test_under_the_shortest_pilots_rc_mras_converges_and_its_fit_of_noise_is_no_device():
    trials = [draw("minimal", seed) for seed in range(500, 510)]
    results = [solve(trial, method="rc-mras") for trial in trials]
    assert {result.stop_reason for result in results} == {mras.StopReason.CONVERGED}
    assert (
        np.mean([mras.activity_errors(*pair).aer for pair in zip(trials, results, strict=True)])
        < 0.1
    )


@pytest.mark.parametrize(("method", "step"), [("rg-mras", 0.3), ("rc-mras", 0.01)])
@allows("capped")
def test_the_papers_methods_stop_on_a_criterion_and_own_up_to_a_cap(method, step):
    trial = tiny()
    result = solve(trial, method=method)
    assert result.stop_reason == mras.StopReason.CONVERGED
    longer = solve(trial, method=method, stages=50, iterations=3000)
    assert len(longer.cost_history) == len(result.cost_history)
    assert solve(trial, method=method, iterations=5).stop_reason == mras.StopReason.MAX_ITERATIONS
    fixed = solve(trial, method=method, step_size=step)
    assert mras.nmse(trial, fixed) == pytest.approx(mras.nmse(trial, result), abs=1)
    with pytest.raises(mras.InputError, match="step_size is 1000, and the cost diverged"):
        solve(trial, method=method, step_size=1000)


@both_methods
@pytest.mark.parametrize("working_set", [True, False])
def test_the_log_penalty_is_near_the_bound(method, working_set):
    trial = draw("medium")
    options = {"method": method, "penalty": "log", "working_set": working_set}
    assert found(trial, mras.oracle_bound(trial) + 1.5, **options).warnings == ()


@pytest.mark.parametrize(
    "changes", [{"snr_db": 0}, {"snr_db": 30}, {"power_spread_db": 35}], ids=str
)
def test_the_log_penalty_at_other_powers(changes):
    trial = draw("medium", **changes)
    found(trial, mras.oracle_bound(trial) + 1.5, method="rc-mras", penalty="log")


@allows("saturated")
def test_the_log_penalty_solves_short_pilots_and_l1_owns_up():
    trial = draw("short", 3)
    found(trial, -20, method="rc-mras", penalty="log")
    assert "uses up most of the pilot" in solve(trial, method="rc-mras").warnings[-1]


@pytest.mark.parametrize("rank", [4, 8])
def test_columns_that_carry_nothing_go(rank):
    trial = draw("medium")
    right = mras.nmse(trial, solve(trial, method="rc-mras", penalty="log"))
    result = found(trial, right + 0.5, method="rc-mras", penalty="log", rank=rank)
    assert np.linalg.matrix_rank(result.delay_angle).tolist() == [2] * 6


@both_methods
@allows("capped", "saturated")
def test_the_working_set_moves_few_devices_and_loses_nothing(method, monkeypatch):
    trial, sizes, cost = tiny(num_devices=40), [], solvers.LiftedCost
    monkeypatch.setattr(
        solvers, "LiftedCost", lambda *a, **k: sizes.append(len(k["devices"])) or cost(*a, **k)
    )
    whole = mras.nmse(trial, solve(trial, method=method, working_set=False))
    assert set(sizes) == {40}
    result = found(trial, whole + 0.2, method=method)
    assert sizes[-1] == 2
    silent = np.delete(result.scores, result.active)
    assert len(set(silent)) == 38 and silent.max() < result.scores[result.active].min()


@pytest.mark.parametrize("penalty", ["l1", "log"])
@pytest.mark.parametrize("snr_db", [15, 35])
def test_a_device_30_db_under_the_others_is_kept(penalty, snr_db):
    trial = draw("medium", snr_db=snr_db)
    system, weak = trial.system, trial.active[0]
    own = trial.channel(weak)[:, system.subcarriers] * system.pilots[weak]
    received = trial.received - (1 - 10**-1.5) * own
    result = mras.estimate(system, received, method="rc-mras", penalty=penalty)
    assert result.active.tolist() == trial.active.tolist()


def test_a_device_that_left_by_mistake_comes_back(monkeypatch):
    trial, dismiss, calls = tiny(), WorkingSet.dismiss, []

    def carelessly(self, *arguments):
        calls.append(1)
        if len(calls) == 2:
            self.point = self.point * (self.devices != trial.active[0])[:, None, None]
        return dismiss(self, *arguments) or len(calls) == 2

    monkeypatch.setattr(WorkingSet, "dismiss", carelessly)
    found(trial, -15, method="rc-mras")
    assert len(calls) > 2


def test_the_working_set_finds_devices_that_have_no_direction():
    found(draw("flat", 0), -11, method="rc-mras")


@allows("saturated", "low-rank", "capped")
def test_rg_mras_does_not_take_a_plateau_for_convergence(monkeypatch):
    monkeypatch.setattr(solvers, "_ROUGH", 1e4)  # tolerances under which every stage is a plateau
    monkeypatch.setattr(solvers, "_FINE", 1e3)
    trial, options = tiny(snr_db=30), {"method": "rg-mras", "working_set": False, "stages": 200}
    options |= {"nu": 0.01, "rho": 1000, "step_size": 0.02, "iterations": 40}
    best = mras.nmse(trial, solve(trial, method="rc-mras", nu=0.01, rho=1000))
    result = solve(trial, **options)
    assert result.stop_reason != "converged" or mras.nmse(trial, result) < best + 2
    monkeypatch.setattr(solvers._Run, "_is_plateau", lambda *_: False)
    fooled = solve(trial, **options)
    assert fooled.stop_reason == "converged" and mras.nmse(trial, fooled) > best + 5


@pytest.mark.parametrize("options", [{"penalty": "l2"}, {"working_set": "no"}, {"nu": -1}], ids=str)
def test_bad_options_are_named(options):
    with pytest.raises(mras.InputError, match=next(iter(options))):
        solve(tiny(), method="rc-mras", **options)
