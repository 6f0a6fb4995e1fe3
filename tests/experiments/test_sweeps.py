import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import TINY, solve, tiny, warns
from distributed import Client, LocalCluster
from helpers.sweeps import SCENARIO, errors, run, table
from matplotlib.figure import Figure

import pymanopt_mras as mras
from pymanopt_mras import experiments, plots
from pymanopt_mras.experiments import load_experiment, reproduce, sweep
from pymanopt_mras.experiments.reproduce import FIGURES
from pymanopt_mras.experiments.statistics import median_interval, rate_interval, roc_curve

TOML = (
    f'title = "été"\nmethods = ["omp", "oracle"]\ntrials = 3\n{SCENARIO}[vary]\nsnr_db = [0, 10]\n'
)
SLOW_METHOD = """
import os, pathlib, time
import pymanopt_mras as mras

def slow(system, received, marker=None):
    time.sleep(0.05)
    if marker and pathlib.Path(marker).exists():
        pathlib.Path(marker).unlink(missing_ok=True)
        os._exit(1)
    return mras.estimate(system, received, method="omp")
"""


def test_every_method_sees_the_same_draws_on_any_number_of_workers(tmp_path):
    def vandal(system, received):
        result = mras.estimate(system, received, method="omp")
        received[:] = 0
        return result.active, [result.channel(n) for n in result.active], result.scores

    vary = {"snr_db": [0, 10]}
    one, two = (run(tmp_path / str(j), [vandal, "omp"], j, vary=vary, seed=4) for j in (1, 2))
    assert errors(one.trials) == errors(two.trials)
    assert errors(one.trials[:3]) == errors(one.trials[3:6])
    trial = mras.simulate(mras.Scenario(**TINY, snr_db=0), np.random.default_rng([4, 1]))
    alone = mras.nmse(trial, mras.estimate(trial.system, trial.received, method="omp"))
    assert one.trials[1]["nmse_db"] == pytest.approx(alone)
    assert errors(table(tmp_path / "1" / "trials.csv")) == errors(one.trials)
    assert one.summary[0]["nmse_db"] == np.median(errors(one.trials[:3]))
    assert (
        json.loads((tmp_path / "1" / "settings.json").read_text())["versions"]["numpy"]
        == np.__version__
    )
    assert all(
        (tmp_path / "1" / name).stat().st_size for name in ("summary.png", "roc.png", "roc.csv")
    )


@pytest.mark.usefixtures("no_workers")
def test_options_and_joined_parameters_vary(tmp_path):
    seen = []

    def spy(system, received, rank):
        seen.append((system.num_antennas, system.num_delays, rank))
        return [], []

    run(tmp_path, [spy], trials=1, vary={"num_antennas,num_delays": [8, 9], "rank": [1, 3]})
    assert seen == [(8, 8, 1), (8, 8, 3), (9, 9, 1), (9, 9, 3)]


@pytest.mark.usefixtures("no_workers")
def test_failures_are_recorded_and_reported(tmp_path):
    def flaky(system, received):
        if received[0, 0].real > 0:
            raise ZeroDivisionError("oops")
        return mras.estimate(system, received)

    def not_finite(system, received):
        return range(8), np.full((8, 16, 128), np.nan)

    with pytest.warns(mras.MrasWarning) as caught:
        result = run(tmp_path, [flaky, not_finite], trials=8)
    failed = [row for row in table(tmp_path / "trials.csv") if "oops" in row["error"]]
    assert 0 < len(failed) == result.summary[0]["failed"] < 8
    assert f"flaky failed on {len(failed)} of 8" in str(caught[0].message)
    assert (result.summary[1]["failed"], result.summary[1]["nmse_db"]) == (8, None)


def test_users_text_stays_text(tmp_path):
    labels = ["=1+1", r"_a $\nonsense$, b", "../up"]
    result = run(tmp_path / "out", [{"method": "omp", "label": x} for x in labels], title=r"$\bad$")
    assert [row["method"] for row in table(tmp_path / "out" / "summary.csv")] == [
        "'=1+1",
        *labels[1:],
    ]
    ax = Figure().subplots()
    assert plots.plot_metric(result.summary, None, ax=ax) is ax
    assert len(ax.get_legend().texts) == 3
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.usefixtures("no_workers")
def test_a_torn_journal_resumes_and_changed_settings_are_refused(tmp_path):
    whole, journal = run(tmp_path), tmp_path / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[:-40])
    resumed = run(tmp_path)
    assert errors(resumed.trials) == errors(whole.trials)
    assert resumed.trials[:2] == whole.trials[:2]  # with their times, so they did not run again
    assert len(journal.read_text().splitlines()) == 3
    for message, change in {
        "seed was 0 and is now 1": {"seed": 1},
        "scenario.spread was 3 and is now 2": {"scenario": TINY | {"spread": 2}},
    }.items():
        with pytest.raises(mras.InputError, match=message):
            run(tmp_path, **change)


@pytest.mark.usefixtures("no_workers")
def test_a_folder_with_other_files_or_another_sweep_is_refused(tmp_path):
    def nested(system, received):
        run(tmp_path / "busy")

    with warns("failed-trials", "another sweep is running"):
        run(tmp_path / "busy", [nested], trials=1)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(mras.InputError, match=r"summary\.csv that is not this sweep's"):
        run(tmp_path)


@pytest.fixture
def slow_file(tmp_path):
    (tmp_path / "mine.py").write_text(SLOW_METHOD)
    method = f"{{ method = 'mine:slow', marker = '{tmp_path / 'die'}' }}"
    (tmp_path / "e.toml").write_text(f"methods = [{method}]\ntrials = 16\n{SCENARIO}")
    return tmp_path / "e.toml"


def assert_complete(folder):
    assert len((folder / "journal.jsonl").read_text().splitlines()) == 16
    trials = [tiny(np.random.default_rng([0, number])) for number in range(16)]
    expected = [mras.nmse(trial, solve(trial, method="omp")) for trial in trials]
    assert errors(table(folder / "trials.csv")) == pytest.approx(expected)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
@pytest.mark.usefixtures("no_pictures")
def test_the_same_command_resumes_after_a_signal(name, slow_file, command):
    output = slow_file.parent / "out"
    arguments, journal = ["sweep", slow_file, "-o", output, "-j", "2"], output / "journal.jsonl"
    process = subprocess.Popen(
        [sys.executable, "-m", "pymanopt_mras", *arguments],
        start_new_session=True,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    for _ in range(6000):
        if process.poll() is not None or (
            journal.exists() and journal.read_bytes().count(b"\n") >= 2
        ):
            break
        time.sleep(0.01)
    os.killpg(process.pid, getattr(signal, name))
    process.communicate(timeout=60)
    assert process.returncode == (130 if name == "SIGINT" else -9)
    kept = journal.read_text().splitlines()
    assert 2 <= len(kept) < 16
    assert command(*arguments[:-1], 1)[0] == 0
    assert journal.read_text().startswith(kept[0])
    assert_complete(output)


@pytest.mark.usefixtures("no_pictures")
def test_a_lost_local_worker_loses_no_trial(slow_file):
    (slow_file.parent / "die").touch()
    sweep(slow_file, slow_file.parent / "out", jobs=2, progress=False)
    assert not (slow_file.parent / "die").exists()
    assert_complete(slow_file.parent / "out")


@pytest.mark.usefixtures("no_pictures")
def test_a_dask_cluster_on_loopback_that_loses_a_worker(slow_file, command):
    (slow_file.parent / "die").touch()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        output, address = slow_file.parent / "out", cluster.scheduler_address
        assert command("sweep", slow_file, "-o", output, "--scheduler", address)[0] == 0
        with Client(address) as client:
            assert (
                sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 8
            )
    assert not (slow_file.parent / "die").exists()
    assert_complete(output)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_experiment_files_as_editors_save_them(encoding, tmp_path):
    (tmp_path / "e.toml").write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    experiment = load_experiment(tmp_path / "e.toml")
    assert (experiment.title, repr(experiment)) == (
        "été",
        "Experiment(2 points x 3 trials of omp, oracle)",
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "did you mean 'trials'"),
        ("omp", "ompp", "did you mean 'omp'"),
        ("snr_db", "snr", "did you mean 'snr_db'"),
        ("spread", "sprad", "did you mean 'spread'"),
        ('"omp"', '{ method = "amp", dumping = 1 }', "did you mean 'damping'"),
        ('"omp"', '"nowhere:f"', "cannot import"),
        ('"oracle"', '"omp"', "twice"),
        ("[0, 10]", "5", "a list"),
        ("trials = 3", "trials = 1e12", "size limit"),
        ("trials = 3", "format_version = 2", "format_version is 2"),
        ("= 3", "3", "not valid TOML"),
    ],
)
def test_bad_experiment_files(old, new, message, tmp_path, command):
    (tmp_path / "e.toml").write_text(TOML.replace(old, new), encoding="utf-8")
    status, _, error = command("sweep", tmp_path / "e.toml", "-o", tmp_path / "out")
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
    assert not (tmp_path / "out").exists()


def test_intervals_cover_the_truth(rng):
    medians = [median_interval(rng.exponential(size=20)) for _ in range(300)]
    assert 0.92 < np.mean([low < np.log(2) < high for _, low, high in medians]) < 0.99
    rates = [rate_interval(rng.binomial(10, 0.02, 20) / 10, 10) for _ in range(300)]
    assert np.mean([low < 0.02 < high for _, low, high in rates]) > 0.92
    assert rate_interval(np.zeros(10), 10)[2] == pytest.approx(0.037, abs=1e-3)


def test_the_roc_by_hand():
    curve = roc_curve([{"active": [0, 2], "outcome": {"scores": [4, 3, 2, 1]}}])
    corners = {(row["false_alarm_rate"], row["detection_rate"]) for row in curve}
    assert corners == {(0, 0), (0, 0.5), (0.5, 0.5), (0.5, 1), (1, 1)}


def test_every_figure_has_a_file_that_loads():
    files = sorted((Path(experiments.__file__).parent / "figures").glob("*.toml"))
    assert {file.stem for file in files} == set(FIGURES) - {"convergence"}
    assert all(load_experiment(f, quick=True).trials < load_experiment(f).trials for f in files)


def test_reproduce_draws_figures_and_convergence_is_linear(tmp_path, command, monkeypatch):
    (files := tmp_path / "files").mkdir()
    (files / "channel-models.toml").write_text(TOML, encoding="utf-8")  # CI draws the real one
    monkeypatch.setattr(reproduce, "_FILES", files)
    arguments = [
        "reproduce",
        "channel-models",
        "convergence",
        "--quick",
        "--trials",
        1,
        "-o",
        tmp_path,
    ]
    assert command(*arguments)[0] == 0
    assert (tmp_path / "channel-models.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "channel-models" / "channel-models.toml").exists()
    rows = table(tmp_path / "convergence" / "summary.csv")[:13]
    logs = np.log([float(row["dist"]) for row in rows if float(row["dist"]) > 1e-8])
    assert len(logs) > 5
    assert np.corrcoef(np.arange(len(logs)), logs)[0, 1] < -0.99


def test_each_method_has_its_own_colour_and_marker():
    styles = [plots.method_style(method) for method in mras.METHODS]
    assert len({s["color"] for s in styles}) == len({s["marker"] for s in styles}) == len(styles)


def test_the_demo(tmp_path, command):
    status, out, _ = command("demo", "-o", tmp_path / "demo.png")
    rows = {line.split()[0]: line for line in out.splitlines() if line.strip()}
    assert status == 0
    assert rows["mras-plus"].split("[")[1] == rows["true"].split("[")[1]
    nmse = {method: float(rows[method].split()[1]) for method in ("mras-plus", "amp", "rc-mras")}
    assert nmse["mras-plus"] < min(nmse["amp"], nmse["rc-mras"]) < max(nmse.values()) < -14
    assert out.splitlines()[-1].split()[:4] == ["3", "18", "18", "18"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
