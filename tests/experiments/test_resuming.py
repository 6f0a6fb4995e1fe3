"""Sweeps that are edited, extended, killed or run on a failing cluster."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from conftest import allows, warns
from distributed import LocalCluster
from helpers.captures import DATA
from helpers.sweeps import SCENARIO, errors, run, table

import pymanopt_mras as mras
from pymanopt_mras.experiments import contenders, load_experiment, sweep, workers

METHODS = """
import os, time
import pymanopt_mras as mras
import my_helper

ATOMS = 3

def few(system, received):
    import my_lazy
    atoms = ATOMS + my_helper.more() + my_lazy.MORE
    return mras.estimate(system, received, method="omp", max_atoms=atoms)

def fatal(system, received):
    if received[0, 0].real > 0:
        os._exit(1)
    return [], []

def slow(system, received):
    open(f"{os.path.dirname(__file__)}/pid-{os.getpid()}", "w").close()
    time.sleep(0.3)
    return [], []
"""
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)
    (tmp_path / "my_helper.py").write_text("def more():\n    return 0\n")
    (tmp_path / "my_lazy.py").write_text("MORE = 0\n")
    return tmp_path


def experiment(folder, *methods, trials=2):
    (folder / "e.toml").write_text(f"methods = {list(methods)}\ntrials = {trials}\n{SCENARIO}")
    return folder / "e.toml"


def go(folder, *methods, trials=2, **options):
    return sweep(
        experiment(folder, *methods, trials=trials),
        folder / "out",
        progress=False,
        **{"jobs": 1} | options,
    )


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("mine.py", "ATOMS = 3", "ATOMS = 9"), ("my_helper.py", "0", "6"), ("my_lazy.py", "0", "6")],
)
def test_an_edit_runs_that_method_again_and_no_other(file, old, new, folder):
    before = go(folder, "mine:few", "omp")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    with warns("changed-code", "code or the options of few have changed"):
        after = go(folder, "mine:few", "omp")
    assert max(errors(after.trials[:2])) < min(errors(before.trials[:2]))
    assert after.trials[2:] == before.trials[2:]  # with their times, so they did not run again


@allows("changed-code")
@pytest.mark.usefixtures("no_workers")
def test_a_function_object_follows_its_constants_and_the_package(tmp_path, monkeypatch):
    def method(system, received):
        return mras.estimate(system, received, method="omp", max_atoms=atoms)

    atoms = 3
    first = run(tmp_path, [method])
    assert run(tmp_path, [method]).trials == first.trials
    atoms = 9
    assert errors((second := run(tmp_path, [method])).trials) != errors(first.trials)
    monkeypatch.setattr(contenders, "package_fingerprint", lambda: "other")
    with warns("changed-code", "have changed"):
        assert run(tmp_path, [method]).trials != second.trials


@allows("failed-trials")
@pytest.mark.usefixtures("no_workers")
def test_trials_methods_and_points_can_be_added_retried_and_rerun(tmp_path):
    def flaky(system, received):
        if not (tmp_path / "mended").exists():
            raise OSError("not yet")
        return [], []

    first = run(tmp_path, ["omp", flaky], trials=1, vary={"snr_db": [10]})
    (tmp_path / "mended").touch()
    settings = {"methods": ["omp", flaky, "fista"], "trials": 2, "vary": {"snr_db": [0, 10]}}
    grown = run(tmp_path, **settings)
    assert first.trials[0] in grown.trials and len(grown.trials) == 12
    assert sum(row["failed"] for row in grown.summary) == 1
    again = run(tmp_path, **settings, running={"retry_failed": True, "rerun": ["fista"]})
    changed = [
        new["method"] for old, new in zip(grown.trials, again.trials, strict=True) if old != new
    ]
    assert sorted(changed) == ["fista"] * 4 + ["flaky"]


@allows("changed-code")
@pytest.mark.usefixtures("no_workers")
def test_a_folder_of_version_1_reports_its_numbers_and_its_release(tmp_path):
    folder, file = shutil.copytree(DATA / "sweep-1", tmp_path / "out"), DATA / "experiment-1.toml"
    for _ in range(2):
        with warns("changed-code", r"made by release 0\.1\.0"):
            result = sweep(file, folder, jobs=1, progress=False)
        assert errors(result.trials) == errors(table(DATA / "sweep-1" / "trials.csv"))
        assert {row["release"] for row in result.summary} == {"0.1.0"}
    more = sweep(load_experiment(file, trials=3), folder, jobs=1, progress=False)
    assert {row["release"] for row in more.trials} == {mras.__version__}


@allows("changed-code")
@pytest.mark.usefixtures("no_workers")
def test_a_folder_of_version_2_keeps_its_finished_trials(tmp_path):
    folder, file = shutil.copytree(DATA / "sweep-2", tmp_path / "out"), DATA / "experiment-1.toml"
    kept = (folder / "journal.jsonl").read_text()
    for _ in range(2):
        with warns("changed-code", r"made by release 0\.2\.0"):
            result = sweep(file, folder, jobs=1, progress=False)
        assert [row["release"] for row in result.trials] == ["0.2.0"] * 8
        assert (folder / "journal.jsonl").read_text() == kept
    more = sweep(load_experiment(file, trials=3), folder, jobs=1, progress=False)
    assert {row["release"] for row in more.trials} == {mras.__version__}
    assert (folder / "journal.jsonl").read_text().startswith(kept)


def assert_only_the_fatal_trials_failed(result):
    failed = [row["method"] for row in result.trials if "worker died" in row["error"]]
    assert 0 < len(failed) < 3 and set(failed) == {"fatal"}
    assert all(row["nmse_db"] < 0 for row in result.trials if row["method"] == "few")


@allows("failed-trials")
def test_a_fatal_trial_fails_alone(folder):
    assert_only_the_fatal_trials_failed(go(folder, "mine:fatal", "mine:few", trials=3))


@allows("failed-trials")
def test_one_dask_worker_gets_the_users_modules_and_survives_a_fatal_trial(folder, monkeypatch):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
        options = {"trials": 3, "scheduler": cluster.scheduler_address}
        assert_only_the_fatal_trials_failed(go(folder, "mine:fatal", "mine:few", **options))
        monkeypatch.setattr(workers, "__version__", "0.0.0")
        with pytest.raises(mras.InputError, match=r"cannot run this sweep: .* 0\.0\.0"):
            go(folder, "omp", **options)


@pytest.mark.parametrize("message", ["no worker", "scheduler is lost"])
def test_a_cluster_without_workers_or_a_scheduler_gives_one_line(
    message, folder, command, monkeypatch
):
    monkeypatch.setattr(workers, "_PATIENCE", 0.5 if message == "no worker" else 4)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        if message == "scheduler is lost":
            threading.Timer(1, cluster.close).start()
        file = experiment(folder, "omp")
        status, _, error = command(
            "sweep", file, "-o", folder / "out", "--scheduler", cluster.scheduler_address
        )
    assert status == 1
    assert message in error.splitlines()[-1] and "Traceback" not in error


def start(folder, method, **options):
    arguments = ["sweep", experiment(folder, method, trials=40), "-o", folder / "out", "-j", "1"]
    return subprocess.Popen(
        [sys.executable, "-m", "pymanopt_mras", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_end_after_kill_9(folder):
    process = start(folder, "mine:slow")
    while not (marks := list(folder.glob("pid-*"))) and process.poll() is None:
        time.sleep(0.05)
    os.kill(process.pid, signal.SIGKILL)
    process.communicate(timeout=60)  # ends once every process that holds its pipe has
    status = f"/proc/{marks[0].name[4:]}/cmdline"
    assert not os.path.exists(status) or not open(status).read()  # noqa: SIM115


def test_a_full_disk_gives_one_line_and_resumes(folder):
    process = start(
        folder, "omp", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
    )
    error = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in error) == (2, False)
    assert "cannot write" in error.splitlines()[-1]
    kept = (folder / "out" / "journal.jsonl").read_text().splitlines()[0]
    assert len(go(folder, "omp", trials=40).trials) == 40
    assert (folder / "out" / "journal.jsonl").read_text().startswith(kept)


@pytest.mark.usefixtures("no_workers")
def test_an_experiment_names_its_channel_files_source(tmp_path):
    np.savez(tmp_path / "h.npz", response=np.ones((3, 1, 16, 128)))
    (tmp_path / "e.toml").write_text(
        f'methods = ["omp"]\ntrials = 1\n{SCENARIO}channel = "h.npz"\nsource = "deepmimo"\n'
    )
    assert (
        sweep(tmp_path / "e.toml", tmp_path / "out", jobs=1, progress=False).trials[0]["nmse_db"]
        < -20
    )
