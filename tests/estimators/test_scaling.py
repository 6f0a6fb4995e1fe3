"""Large problems: FFTs in place of matrices, single precision, memory, progress and stacks."""

import threading
import tracemalloc

import numpy as np
import pytest
from conftest import draw, found, small, solve, tiny, warns
from numpy.testing import assert_allclose

import pymanopt_mras as mras
from pymanopt_mras._helpers import progress, ram
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.cli import slots
from pymanopt_mras.estimators.paper.cost import LiftedCost
from pymanopt_mras.estimators.paper.penalties import make_penalty
from pymanopt_mras.estimators.plus import fit
from pymanopt_mras.signal_model import transforms
from pymanopt_mras.signal_model.operator import Operator


@pytest.mark.parametrize("cost", [0, np.inf], ids=["fft", "matrix"])
@pytest.mark.parametrize("steps", [range(3), range(-4, 40, 3), range(50)])
@pytest.mark.parametrize("repeats", [False, True])
def test_a_partial_dft_is_its_matrix_and_has_its_adjoint(cost, steps, repeats, rng, monkeypatch):
    monkeypatch.setattr(transforms, "_FFT_COST", cost)
    indices = rng.choice(50, 30, replace=repeats)
    dft = transforms.PartialDft(steps, indices, 50, 0.3)
    matrix = 0.3 * np.exp(-2j * np.pi * np.outer(steps, indices) / 50)
    gains, seen = complex_normal(rng, 16, len(steps)), complex_normal(rng, 16, 30)
    pilots = complex_normal(rng, 2, 30)
    assert_allclose(dft.image(gains), gains @ matrix, atol=1e-12)
    assert np.vdot(dft.image(gains), seen) == pytest.approx(np.vdot(gains, dft.match(seen)))
    expected = (seen * pilots[:, None].conj()) @ matrix.conj().T
    assert_allclose(dft.match_pilots(seen, pilots), expected, atol=1e-12)


def test_single_precision_changes_no_estimate(monkeypatch):
    trial = small()
    single = mras.nmse(trial, solve(trial))
    monkeypatch.setattr(fit, "_MOST_FOR_SINGLE", 0)
    assert single == pytest.approx(mras.nmse(trial, solve(trial)), abs=0.05)


def test_the_lifted_cost_is_the_same_in_single_precision(rng):
    trial = tiny()
    costs = [
        LiftedCost(Operator(trial.system), trial.received, 2, make_penalty("l1", 0.3, 5), single=s)
        for s in (0, 1)
    ]
    point = costs[0].manifold.random_point(rng)
    double, single = (cost.at(point) for cost in costs)
    assert single.gradient.dtype == np.complex64
    assert single.value == pytest.approx(double.value, rel=1e-6)
    assert_allclose(single.gradient, double.gradient, atol=1e-5 * np.abs(double.gradient).max())


@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        ("mras-plus", {"num_antennas": 4096}),
        ("mras-plus", {"num_subcarriers": 4096, "pilot_length": 4096, "num_delays": 4096}),
        ("amp", {"num_subcarriers": 4096, "pilot_length": 4096}),
        ("convex", {"num_subcarriers": 4096, "pilot_length": 4096}),
    ],
)
def test_no_square_matrix_of_a_long_side_is_formed(method, sizes):
    trial = tiny(**sizes)
    tracemalloc.start()
    try:
        found(trial, -25, method=method)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 4096**2


@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        ("amp", {"num_devices": 20_000}),
        ("mras-plus", {"num_antennas": 512, "carrier_hz": 1e9, "subcarrier_spacing_hz": 1e5}),
    ],
)
def test_what_cannot_fit_is_refused_with_the_memory_it_needs(method, sizes, monkeypatch):
    monkeypatch.setattr(ram, "most_bytes", lambda: 2e8)
    with pytest.raises(
        mras.InputError, match=r"need about [\d.]+ GB of memory, and there are 0\.2"
    ):
        solve(tiny(**sizes), method=method)


def test_paths_a_quarter_of_a_symbol_late_are_found():
    late = mras.import_channels(
        gain=[[1, 0.5]], delay=[[0, 900 / 4096 / 120e3]], angle=[[0.2, -0.5]]
    )
    found(draw("small", channel=late, num_subcarriers=4096, num_active=1), -25)


def test_a_slow_estimate_shows_what_it_has_found(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    shown = ""
    with progress.shown_if_slow("mras-plus") as report:
        solve(tiny(), progress=report)
        for _ in range(1000):
            if "refining 2 devices" in (shown := shown + capsys.readouterr().err):
                break
            threading.Event().wait(0.01)
    assert "refining 2 devices" in shown


def test_a_stack_gives_the_same_results_and_warnings_on_workers(monkeypatch, rng):
    monkeypatch.setattr(slots, "STARTING_SECONDS", 0)
    trial = tiny()
    noise = complex_normal(rng, *trial.received.shape)
    stack = np.array([trial.received, 2 * trial.received, noise, 3 * trial.received])
    with warns("nobody", "no device was found"):
        task, pairs = slots.Task(trial.system, {}, None, 0), [(slot, None) for slot in stack]
        results = [outcome.result for outcome in slots.each_slot(task, pairs, len(stack), 2)]
    assert [len(result.active) for result in results] == [2, 2, 0, 2]
    device = trial.active[0]
    assert_allclose(results[3].channel(device), 3 * results[0].channel(device), atol=1e-6)
