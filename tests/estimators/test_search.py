"""The core of mras-plus: its fit, its search loop, and answers that must not be wrong."""

import zlib

import numpy as np
import pytest
from conftest import allows, case, draw, errors_of, found, small, solve, tiny, warns
from numpy.testing import assert_allclose

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.estimators.plus.fit import Fit
from pymanopt_mras.estimators.plus.leverage import Leverage
from pymanopt_mras.estimators.plus.search.loop import Model, Move, Search, climb
from pymanopt_mras.estimators.plus.search.moves import STARTS
from pymanopt_mras.estimators.preparation import normalise
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.precision import Precision, _Circulant


@pytest.mark.parametrize("name", ["one_antenna", "guards"])
def test_one_antenna_does_as_well_as_rays_alone(name):
    trial = case(name)
    result = found(trial, mras.nmse(trial, solve(trial, model="rays")) + 0.5)
    assert result.error_variance.sum() > errors_of(trial, result).sum() / 3


@pytest.mark.parametrize("model", ["auto", "clusters", "cells"])
@allows("poor", "unseen-band")
def test_error_bars_cover_subcarriers_without_a_pilot(model, rng):
    pilots = np.exp(0.5j * np.pi * rng.integers(4, size=(8, 1, 64))) * (
        abs(np.arange(64) - 32) < 24
    )
    sizes = {"num_devices": 8, "num_active": 2, "num_subcarriers": 64, "num_delays": 12}
    ratios = []
    for seed in range(500, 504):
        trial = small(seed, **sizes, num_antennas=1, pilots=pilots, snr_db=20, first_arrival=(1, 2))
        result = solve(trial, model=model)
        ratios.append(result.error_variance.sum() / errors_of(trial, result).sum())
    assert 0.3 < np.median(ratios) < 5 and max(ratios) < 30


@pytest.mark.parametrize("seed", [0, 1])
@allows("hidden")
def test_what_an_interferer_hides_in_flat_fading_is_counted(seed):
    trial = draw("flat", seed, num_active=4, pilot_length=64, interferer_db=30)
    along = np.linalg.svd(trial.received)[0][:, 0].conj()
    channels = np.array([trial.channel(n)[:, 0] for n in trial.active])
    hidden = np.linalg.norm(channels @ along) / np.linalg.norm(channels)
    result = found(trial, 20 * np.log10(hidden) + 1)
    assert 0.25 < result.error_variance.sum() / errors_of(trial, result).sum() < 2.5


def test_cells_alone_find_more_devices_than_start_together():
    found(draw("beams", pilot_length=80), -25, model="cells")


def test_forced_diffuse_power_is_a_map_even_for_a_few_rays():
    trial = small(num_active=1)
    paths = [solve(trial, model=model).paths(trial.active[0]) for model in ("rays", "diffuse")]
    assert len(paths[1]) > 3 * len(paths[0])


def test_clusters_on_a_very_large_array_with_a_spur():
    trial = tiny(num_antennas=8192, spur_db=40, pilot_length=24, num_devices=4)
    assert len(found(trial, -30, model="clusters").noisy_columns) == 1


@pytest.mark.parametrize("method", ["mras-plus", "omp", "nomp", "amp"])
def test_a_noise_level_above_the_received_power_is_named(method):
    with warns("noise-hint", "above the whole received power"):
        solve(tiny(), method=method, noise_variance=1e3)


def test_a_cap_is_reported():
    with warns("capped", "raise iterations"):
        assert solve(small(), iterations=1).stop_reason == mras.StopReason.MAX_ITERATIONS


def test_a_worse_proposal_is_not_kept():
    trial = small()
    blank = Fit(*normalise(trial.system, trial.received)[:2], None)
    search = climb(Search(blank, blank, {Model.RAYS}, None, 40), STARTS)
    best = search.best

    def without_a_device(search):
        (fit := search.best.copy()).drop(int(trial.active[0]))
        fit.learn()
        return fit

    assert climb(search, [Move(lambda _: True, without_a_device, Model.CELLS)]).best is best
    assert search.tried[Model.CELLS].score > best.score
    assert (np.diff(best.history) < 0).all()


@pytest.mark.parametrize("count", [0, 5, 40])
def test_a_leverage_is_the_matrix_that_it_stands_for(count, rng):
    operator = Operator(tiny().system)
    space, signal = operator.space, complex_normal(rng, 16, 48)
    atoms = complex_normal(rng, 1, count, 16) / 4
    leverage = Leverage.total(
        [Leverage.along(operator, atoms, np.full(count, 2.0)), Leverage.even(operator, 100)]
    )
    matrix = atoms[0].T @ atoms[0].conj() * 2 / 48 + np.eye(16) * 100 / operator.size
    assert_allclose(leverage.apply(space, signal), matrix @ signal, atol=1e-5)
    assert_allclose((np.eye(16) - matrix) @ leverage.undo(space, signal), signal, atol=1e-5)
    beams = space.search_atoms[0]
    assert_allclose(leverage.in_beams(space), np.vecdot(beams, beams @ matrix.T).real, atol=1e-5)
    values, basis = np.linalg.eigh(matrix)
    capped = (basis * np.minimum(values, 0.16)) @ basis.conj().T
    assert_allclose(leverage.capped(0.16).apply(space, signal), capped @ signal, atol=1e-5)


@pytest.mark.parametrize(
    "array", [{"num_sampled_antennas": 11}, mras.planar_array(2, 4, polarizations=2)], ids=str
)
def test_the_precision_by_fft_is_the_dense_one(array, rng):
    space = Operator(tiny(**array).system).space
    levels, atoms = 1 + 0.5 * rng.integers(4, size=space.num_beams), space.search_atoms[:, :5]
    dense, fast = (form(space, levels, complex) for form in (Precision, _Circulant))
    assert_allclose(fast.weigh_atoms(atoms), dense.weigh_atoms(atoms), atol=1e-9)


def test_a_fit_that_settles_at_once_has_the_error_bar_of_the_final_noise():
    trial = draw("polar", 1, distance_m=None)
    result = solve(trial)
    assert result.error_variance[0] < 3 * errors_of(trial, result)[0]


def test_a_weak_device_among_very_many_is_found():
    trial = small(num_devices=1500, num_active=3, num_antennas=8, power_spread_db=20, snr_db=0)
    assert solve(trial).active.tolist() == trial.active.tolist()


@allows("hidden")
def test_free_terms_are_never_given_up_in_flat_fading():
    rng = np.random.default_rng([11 + zlib.crc32(b"flat-interferer"), 5])
    trial = draw("flat", rng, num_active=4, pilot_length=64, interferer_db=30)
    result = found(trial, -12)
    assert result.error_variance.sum() > errors_of(trial, result).sum() / 4
