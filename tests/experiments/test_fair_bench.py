"""Comparing methods fairly: tuned baselines, what a method is told, own measures, and figures."""

import csv

import numpy as np
import pytest
from conftest import TINY, allows, draw, solve, tiny, warns
from matplotlib.figure import Figure

import pymanopt_mras as mras
from pymanopt_mras.experiments import Experiment, sweep
from pymanopt_mras.plots import plot_metric


def run(output, *methods, scenario=None, running=None, **keys):
    experiment = Experiment(methods=methods, scenario=TINY | (scenario or {}), trials=2, **keys)
    return sweep(experiment, output, jobs=1, progress=False, **running or {})


@allows("low-rank", "late-path", "capped")
@pytest.mark.parametrize("method", ["amp", "rc-mras"])
def test_tuning_gains_much_off_the_grid(method):
    trial = draw("small", snr_db=20)
    plain, tuned = (mras.nmse(trial, solve(trial, method=method, tuned=x)) for x in (False, True))
    assert tuned < min(plain - 5, -17)


def test_own_options_come_before_tuning_and_the_default_needs_none():
    trial = tiny(num_angles=32)
    own = {"method": "omp", "delay_oversampling": 1, "early_samples": 0}
    for options in (own, {}):
        results = (solve(trial, **options, tuned=x) for x in (False, True))
        np.testing.assert_array_equal(*(result.delay_angle for result in results))
    assert solve(tiny(), method="omp", tuned=True).system.num_angles == 32
    with pytest.raises(mras.InputError, match="tuned is 'yes'"):
        solve(trial, tuned="yes")


@pytest.mark.parametrize(("channel", "wanted"), [("off-grid", "tuned"), ("spread", "plain")])
def test_a_sweep_tunes_the_baselines_off_the_grid(channel, wanted, tmp_path, no_workers):
    told = [{"method": "omp", "label": x, "tuned": x == "tuned"} for x in ("plain", "tuned")]
    summary = run(tmp_path, "omp", *told, scenario={"channel": channel}).summary
    errors = {row["method"]: row["nmse_db"] for row in summary}
    assert errors["omp"] == errors[wanted]
    assert errors["plain"] != errors["tuned"]


@pytest.mark.parametrize("name", ["near-far", "radio"])
def test_tuned_amp_converges_and_gains(name):
    trial = draw(name)
    tuned, plain = (solve(trial, method="amp", tuned=x) for x in (True, False))
    assert mras.nmse(trial, tuned) < mras.nmse(trial, plain) - 5


def genie(system, received, noise_variance, num_active):
    """Its scores carry what it was told."""
    return [], [], np.r_[noise_variance, num_active, np.zeros(system.num_devices - 2)]


def modest(system, received, noise_variance=None):
    return genie(system, received, noise_variance or -1, 0)


def test_a_method_gets_the_truths_that_it_asks_for(tmp_path, no_workers):
    seen = {"noise": lambda _, x: x.scores[0], "count": lambda _, x: x.scores[1]}
    asking = {"method": modest, "label": "asks", "told": ["noise_variance"]}
    omp = {"method": "omp", "told": "noise_variance"}
    rows = run(tmp_path, genie, modest, asking, omp, measures=seen).summary
    assert [(row["noise"], row["count"]) for row in rows[:3]] == [(0.1, 2), (-1, 0), (0.1, 0)]
    both, noise = "the noise variance and the number of active devices", "the noise variance"
    with open(tmp_path / "summary.csv", newline="") as table:
        assert [row["told"] for row in csv.DictReader(table)] == [both, "", noise, noise]
    legend = plot_metric(rows, None, "noise", ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.texts][:2] == [f"genie,\ntold {both}", "modest"]


def test_a_new_measure_is_taken_on_every_trial(tmp_path, no_workers):
    (tmp_path / "mine.py").write_text("def found(trial, result):\n    return len(result.active)\n")
    run(tmp_path / "out", "omp")
    with warns("changed-code"):
        result = run(tmp_path / "out", "omp", measures=["mine:found"], folder=tmp_path)
    assert [row["found"] for row in result.trials] == [2, 2] and result.summary[0]["found"] == 2
    with warns("failed-trials", "the measure odd"):
        run(tmp_path / "nan", "omp", measures={"odd": lambda *_: np.nan})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measures": {"aer": len}}, "already have a column aer"),
        ({"measures": {"x": len, "x_low": len}}, "already have a column x_low"),
        ({"measures": [3]}, "the measure 3 is 3"),
        ({"methods": [{"method": "omp", "told": ["num_active"]}]}, "omp cannot be told"),
        ({"methods": [{"method": "omp", "told": ["noise"]}]}, "noise_variance"),
    ],
)
def test_bad_measures_and_truths_are_named(keys, message):
    with pytest.raises(mras.InputError, match=message):
        Experiment(**{"methods": ["omp"]} | keys)


def test_the_scores_take_plain_arrays():
    result = solve(trial := tiny(), method="omp")
    backwards = result.active[::-1]
    every = np.array([result.channel(n) for n in range(8)])
    for arrays in ((backwards, every[backwards]), (every.any(axis=(1, 2)), every)):
        assert mras.nmse(trial, arrays) == mras.nmse(trial, result)
        assert mras.activity_errors(trial, arrays).aer == 0
    assert mras.nmse(trial, ([], [])) == 0 and mras.activity_errors(trial, ([], [])).aer == 1
    with pytest.raises(mras.InputError, match="each of the 2 active devices"):
        mras.nmse(trial, (backwards, every[:3]))


@pytest.mark.parametrize(("ending", "mark"), [("pdf", b"%PDF"), ("svg", b"<svg")])
def test_figures_as_vectors_and_without_bands(ending, mark, tmp_path):
    running = {"figure_format": ending, "bands": False}
    result = run(tmp_path, modest, vary={"snr_db": [0, 10]}, running=running)
    assert mark in (tmp_path / f"summary.{ending}").read_bytes()
    assert not list(tmp_path.glob("*.png"))
    axes = (plot_metric(result.summary, "snr_db", ax=Figure().subplots(), bands=x) for x in (1, 0))
    assert [len(ax.collections) for ax in axes] == [1, 0]
