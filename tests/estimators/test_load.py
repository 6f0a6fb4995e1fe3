"""mras-plus at massive load, in flat fading and on unknown arrays, and its error bars."""

import numpy as np
import pytest
from conftest import allows, draw, errors_of, few_paths, found, shared, small, solve, tiny
from numpy.testing import assert_allclose

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, hermitian_inverse
from pymanopt_mras.estimators.plus import fit as fitting
from pymanopt_mras.estimators.plus.fit import Fit
from pymanopt_mras.estimators.plus.free.start import from_profiles
from pymanopt_mras.estimators.plus.grid.cells import first_cells
from pymanopt_mras.estimators.plus.search.sweeps import sweep
from pymanopt_mras.estimators.plus.waves.rays import _RayFit
from pymanopt_mras.estimators.preparation import normalise
from pymanopt_mras.signal_model.operator import Operator


@pytest.mark.parametrize(
    ("name", "changes", "bound"),
    [
        ("flat", {}, -19.5),
        (
            "flat",
            {"num_devices": 400, "num_active": 40, "num_antennas": 64, "pilot_length": 48},
            -18,
        ),
        ("beams", {}, -24),
    ],
)
def test_flat_fading(name, changes, bound):
    assert found(draw(name, **changes), bound).warnings == ()


def test_flat_fading_reaches_its_bound():
    trial = draw("flat")
    assert mras.nmse(trial, solve(trial)) == pytest.approx(mras.oracle_bound(trial), abs=0.7)


def test_many_devices_along_one_street():
    found(draw("massive", channel=shared("channels/rt_munich_28ghz.npz")), -27)


def test_a_measured_array_with_one_snapshot_of_each_user():
    file = shared("channels/kul_nomadic16.npz")
    found(draw("measured", channel=file, num_active=4, pilot_length=50), -17.5)
    with pytest.raises(mras.InputError, match="4 usable user"):
        draw("measured", channel=file)


def test_a_low_rank_helps_on_an_array_whose_response_is_unknown(rng):
    taps = np.exp(-2j * np.pi * np.outer(np.arange(0, 6, 0.5), np.arange(64)) / 64)
    response = complex_normal(rng, 3, 32, 2) @ complex_normal(rng, 3, 2, 12) @ taps
    trial = draw("measured", channel=mras.import_channels(response=response), num_active=3)
    result = found(trial, -21.5)  # seven free taps on each antenna would give -17 dB
    assert all(result.paths(device) is None for device in result.active)


@pytest.mark.parametrize(
    ("model", "bound"),
    [("clusters", -20), ("cells", -15), ("rays", -12), ("diffuse", -10), ("free", -9)],
)
def test_every_model_can_be_forced(model, bound):
    result = found(tiny(), bound, model=model)
    assert (result.paths(result.active[0]) is not None) == (model in ("rays", "diffuse"))


def test_soft_decisions_beat_amp_at_low_snr():
    trials = [draw("minimal", seed, channel="clustered", snr_db=0) for seed in (500, 501, 502)]
    gaps = [mras.nmse(t, solve(t)) - mras.nmse(t, solve(t, method="amp")) for t in trials]
    assert np.median(gaps) < 0


def test_cells_find_no_evidence_in_the_noise_of_a_large_grid(rng):
    system = tiny(num_antennas=256, num_subcarriers=512, pilot_length=256, num_delays=128).system
    cavity = Fit(Operator(system), complex_normal(rng, 256, 256), None).cavity(0)
    term = first_cells(cavity)
    for _ in range(16):
        assert term.evidence(cavity) < 0
        term = term.refitted(cavity)


@allows("poor", "saturated", "near-threshold")
def test_error_bars_hold_from_easy_to_hopeless():
    trials = [draw("medium"), draw("flat"), draw("flat", num_active=45), small(), small(snr_db=-5)]
    ratios = []
    for trial in trials:
        result = solve(trial)
        ratios += list(result.error_variance / errors_of(trial, result))
    assert np.mean(np.abs(10 * np.log10(ratios)) < 3) > 0.85


def test_error_bars_are_in_the_units_of_the_channel():
    trial = small()
    loud = mras.estimate(trial.system, 1e6 * trial.received)
    assert_allclose(loud.error_variance, 1e12 * solve(trial).error_variance, rtol=1e-2)
    assert solve(trial, method="omp").error_variance is None


@pytest.mark.parametrize(
    "trial",
    [
        draw("flat", num_active=90, num_antennas=8),
        draw("flat", num_active=50),
        draw("small", num_active=18, pilot_length=16),
        tiny(snr_db=-25),
    ],
    ids=["hidden crowd", "overloaded", "short pilots", "faint"],
)
def test_a_poor_result_names_a_cause(trial):
    with pytest.warns(mras.MrasWarning, match="more devices than this pilot can separate"):
        result = solve(trial)
    assert mras.nmse(trial, result) > -10


@allows("noise-hint")
def test_a_known_noise_level_tells_silence_from_a_crowd():
    silent, crowd = tiny(num_active=0), draw("flat", num_active=100, num_antennas=4, pilot_length=8)
    assert solve(silent, noise_variance=silent.noise_variance).warnings == ()
    assert "more devices" in solve(crowd, noise_variance=crowd.noise_variance).warnings[0]


def test_nearly_parallel_atoms(rng):
    subcarriers = (8192 * np.arange(8)[:, None] + np.arange(80)).ravel()
    pilots = complex_normal(rng, 60, 640)
    system = mras.System(
        pilots=pilots, subcarriers=subcarriers, num_subcarriers=65536, num_antennas=16, num_delays=8
    )
    channels = np.repeat(complex_normal(rng, 5, 16, 8), 80, axis=2)
    received = (channels * pilots[:5, None]).sum(axis=0) + 0.2 * complex_normal(rng, 16, 640)
    result = mras.estimate(system, received)
    assert result.active.tolist() == list(range(5))
    assert np.isfinite(result.error_variance).all()


def test_a_singular_matrix_is_inverted_without_overflow():
    inverse, size = hermitian_inverse(np.full((3, 3), 1e20), 0.0)
    assert np.isfinite(inverse).all() and np.isfinite(size)
    assert_allclose(hermitian_inverse(np.eye(2), np.array([1.0, 3.0]))[0], np.diag([0.5, 0.25]))


def test_messages_keep_the_exact_joint_posterior():
    operator, received, _ = normalise((trial := draw("flat", num_active=12)).system, trial.received)
    fit = from_profiles(Fit(operator, received, None))
    exact = fit.residual
    sweep(fit)
    assert np.linalg.norm(fit.residual - exact) < 0.05 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    "receiver",
    [
        {},
        {"carrier_hz": 3e8},
        mras.planar_array(2, 4, polarizations=2) | {"symbols": 2, "combiner": 6},
    ],
    ids=["line", "squint", "hybrid panel"],
)
def test_the_ray_step_has_the_gradient_of_the_evidence(receiver, rng, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_FOR_SINGLE", 0)
    trial = small(**receiver, channel=few_paths(2 if "combiner" in receiver else 1))
    operator = Operator(trial.system)
    cavity = Fit(operator, operator.prepare(trial.received), None).cavity(int(trial.active[0]))
    axes, labels = len(operator.space.aperture.axes), operator.space.num_labels
    point, direction = rng.uniform(0, 3, (2, 3, axes + 1))

    def fit(at):
        return _RayFit(cavity, at, np.full((3, labels), 50.0))

    rise = (
        fit(point + 1e-6 * direction).posterior.explained
        - fit(point - 1e-6 * direction).posterior.explained
    )
    assert rise / 2e-6 == pytest.approx(
        2 * fit(point).derivatives()[0] @ (direction / operator.atoms.cells).T.ravel(), rel=1e-4
    )


def test_strong_cdl_d_signals_are_not_blurred():
    links = mras.load_channels(shared("channels/cdl_d_28ghz.npz"))
    found(draw("traced", channel=links, snr_db=30), -43.4)


@pytest.mark.parametrize("number", [8, 10])
@allows("residual-device", "residual-beam", "unexplained", "poor", "saturated")
def test_forced_clusters_warn_just_when_a_crowded_beam_defeats_them(number):
    trial = draw("short", np.random.default_rng([8, number]), num_clusters=4)
    result = solve(trial, model="clusters")
    assert bool(result.warnings) == (mras.nmse(trial, result) > -12)
