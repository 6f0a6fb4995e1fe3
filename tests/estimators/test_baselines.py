import cvxpy
import numpy as np
import pylops
import pytest
from conftest import allows, draw, found, shared, small, solve, tiny, warns
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.estimators.baselines.convex import convex
from pymanopt_mras.estimators.baselines.fista import fista
from pymanopt_mras.estimators.baselines.omp import omp
from pymanopt_mras.estimators.baselines.stacked import Stacked
from pymanopt_mras.estimators.preparation import normalise

SMALL = {"num_devices": 3, "num_antennas": 6, "num_delays": 5, "pilot_length": 12, "spread": 2}


def dense(trial):
    operator, received, _ = normalise(trial.system, trial.received)
    stacked = Stacked(operator, np.complex128)
    return operator, received, np.kron(stacked.left, stacked.right.T)


def side_by_side(solution):
    return np.hstack(list(solution.matrices.values()))


@pytest.mark.parametrize("antennas", [None, 11])
def test_the_stacked_operator_has_its_adjoint_and_spectrum(antennas, rng):
    stacked = Stacked(dense(tiny(num_sampled_antennas=antennas))[0], np.complex128)
    x, y = complex_normal(rng, *stacked.shape), complex_normal(rng, len(stacked.left), 48)
    assert np.vdot(y, stacked.forward(x)) == pytest.approx(np.vdot(stacked.adjoint(y), x))
    there_and_back = stacked.to_spectrum(stacked.forward(stacked.adjoint(y)))
    assert_allclose(there_and_back, stacked.spectrum[2] * stacked.to_spectrum(y), atol=1e-4)


def test_fista_agrees_with_pylops():
    operator, received, matrix = dense(tiny(**SMALL, num_sampled_antennas=5))
    theirs = pylops.optimization.sparsity.fista(
        pylops.MatrixMult(matrix, dtype=complex),
        received.ravel(),
        niter=3000,
        eps=2 * 0.3,
        alpha=1 / np.linalg.norm(matrix, 2) ** 2,
        tol=0,
    )[0]
    ours = side_by_side(fista(operator, received, weight=0.3, iterations=3000))
    assert np.count_nonzero(theirs) > 5
    assert_allclose(ours.ravel(), theirs, atol=5e-3)


@pytest.mark.parametrize("antennas", [None, 11])
def test_omp_agrees_with_pylops(antennas):
    operator, received, matrix = dense(tiny(num_sampled_antennas=antennas))
    theirs = pylops.optimization.sparsity.omp(
        pylops.MatrixMult(matrix, dtype=complex), received.ravel(), niter_outer=12, niter_inner=200
    )[0]
    ours = side_by_side(omp(operator, received, max_atoms=12, batch=False))
    assert np.count_nonzero(ours) == 12
    assert_allclose(ours.ravel(), theirs, atol=1e-4)


def test_convex_agrees_with_cvxpy():
    operator, received, matrix = dense(tiny(**SMALL, num_sampled_antennas=5))
    x, weights = cvxpy.Variable((6, 15), complex=True), (0.2, 0.4, 0.3)
    objective = cvxpy.sum_squares(matrix @ cvxpy.vec(x, order="C") - received.ravel()) / 2
    objective += weights[0] * cvxpy.sum(cvxpy.abs(x)) + weights[2] * cvxpy.normNuc(x)
    objective += weights[1] * sum(cvxpy.norm(x[:, 5 * n : 5 * n + 5], "fro") for n in range(3))
    cvxpy.Problem(cvxpy.Minimize(objective)).solve(solver="SCS", eps=1e-7)
    ours = side_by_side(convex(operator, received, weights=weights, iterations=3000))
    assert np.abs(x.value).max() > 1
    assert_allclose(ours, x.value, atol=5e-3)


@pytest.mark.parametrize(("method", "bound"), [("amp", -30), ("omp", -28), ("fista", -20.5)])
def test_baselines_are_strong_on_the_standard_setting(method, bound):
    trial = draw("standard")
    result = solve(trial, method=method)
    assert mras.nmse(trial, result) < bound
    assert mras.activity_errors(trial, result).aer == 0


@pytest.mark.parametrize(
    ("name", "changes", "bound"),
    [
        ("short", {}, -3),
        ("minimal", {}, -2),
        ("medium", {"num_antennas": 256}, -26),
        ("medium", {"snr_db": -10}, -3),
    ],
)
@allows("capped")
def test_amp_does_not_diverge(name, changes, bound):
    trial = draw(name, **changes)
    assert mras.nmse(trial, solve(trial, method="amp")) < bound


def test_amp_regains_its_pace_after_backing_off():
    trial = draw("standard", channel="clustered", snr_db=40)
    assert mras.nmse(trial, solve(trial, method="amp")) < -70


@pytest.mark.parametrize("changes", [{"num_sampled_antennas": 32}, {"num_angles": 128}], ids=str)
@allows("capped")
def test_amp_keeps_up_with_fista_when_angles_are_coupled(changes):
    trial = draw("traced", channel=shared("channels/rt_munich_28ghz.npz"), **changes)
    amp, lasso = (mras.nmse(trial, solve(trial, method=method)) for method in ("amp", "fista"))
    assert amp < lasso + 1.5


@pytest.mark.parametrize("method", ["fista", "convex"])
def test_the_lasso_does_not_fit_the_noise_at_low_snr(method):
    trial = draw("medium", snr_db=-10)
    result = solve(trial, method=method)
    assert mras.activity_errors(trial, result).aer == 0
    assert result.noise_variance > 0.4 * trial.noise_variance


def test_convex_converges_on_a_very_overcomplete_dictionary():
    trial = draw("small", num_devices=150, num_antennas=8, channel="off-grid", spread=2)
    ours, lasso = (solve(trial, method=name, delay_oversampling=4) for name in ("convex", "fista"))
    assert ours.stop_reason == mras.StopReason.CONVERGED
    assert mras.nmse(trial, ours) < mras.nmse(trial, lasso) + 1


def test_a_simulated_oracle_reaches_the_bound(rng):
    trial = tiny(snr_db=np.inf, num_sampled_antennas=10, num_subcarriers=64, pilot_length=12)
    system, noise = trial.system, 1e-3
    terms = [
        (device, *cluster.atoms(system), link.amplitude * cluster.angle_gains, cluster.delay_gains)
        for device, link in trial.links.items()
        for cluster in link.description
    ]
    truth = np.array([term[3:] for term in terms]).ravel().view(float)

    def channels(values):
        result = np.zeros((8, 16, 64), complex)
        gains = np.ascontiguousarray(values).view(complex).reshape(-1, 2, 3)
        for (device, space, frequency, *_), (left, right) in zip(terms, gains, strict=True):
            result[device] += np.outer(left @ space, right @ frequency)
        return result

    def misfit(values, received):
        seen = channels(values)[:, system.antennas][:, :, system.subcarriers]
        return ((seen * system.pilots[:, None]).sum(axis=0) - received).ravel().view(float)

    errors = []
    for _ in range(40):
        received = trial.received + np.sqrt(noise) * complex_normal(rng, 10, 12)
        fitted = least_squares(misfit, truth, args=(received,), method="lm", ftol=1e-4).x
        errors.append(np.linalg.norm(channels(fitted) - channels(truth)) ** 2)
    simulated = 10 * np.log10(np.mean(errors) / np.linalg.norm(channels(truth)) ** 2)
    noisy = tiny(snr_db=30, num_sampled_antennas=10, num_subcarriers=64, pilot_length=12)
    assert simulated == pytest.approx(mras.oracle_bound(noisy), abs=0.6)


def test_the_bound_on_the_named_settings():
    assert mras.oracle_bound(draw("standard")) == pytest.approx(-38.8, abs=0.3)
    assert mras.oracle_bound(draw("medium")) == pytest.approx(-32.3, abs=0.5)
    assert mras.oracle_bound(draw("traced")) == pytest.approx(-26, abs=2)
    assert mras.oracle_bound(draw("flat")) == pytest.approx(-21, abs=1)
    with pytest.raises(mras.InputError, match="imported responses"):
        mras.oracle_bound(tiny(channel=mras.import_channels(response=np.ones((2, 16, 128)))))


@pytest.mark.parametrize(("method", "bound"), [("nomp", -26), ("sbl", -17)])
def test_the_off_grid_peers(method, bound):
    found(small(), bound, method=method)


@allows("capped")
def test_covariance_detection_in_flat_fading():
    trial = draw("flat", num_devices=400, num_active=40, num_antennas=64, pilot_length=48)
    found(trial, -18, method="covariance")


@allows("capped", "residual-device", "poor")
def test_covariance_ranks_by_power_when_devices_far_outnumber_the_pilot():
    trial = draw("flat", num_devices=500, num_active=80, num_antennas=200, pilot_length=32)
    result = solve(trial, method="covariance")
    assert len(np.setxor1d(result.active, trial.active)) <= 8


@pytest.mark.parametrize("method", ["amp", "fista", "omp", "rc-mras"])
def test_a_finer_earlier_grid_holds_a_path_before_the_window(method):
    ray = mras.import_channels(gain=[1], delay=[-0.5 / (128 * 120e3)], spatial_frequency=[0.25])
    trial = tiny(channel=ray, num_active=1, first_arrival=None)
    plain = mras.nmse(trial, solve(trial, method=method))
    found(trial, plain - 8, method=method, delay_oversampling=2, early_samples=1)


def test_on_grid_methods_name_a_device_past_the_window():
    ray = mras.import_channels(gain=[1], delay=[40 / (128 * 120e3)], spatial_frequency=[0.25])
    with warns("late-path", "a path at 40 samples lies outside the window"):
        solve(tiny(channel=ray, num_active=1, first_arrival=None), method="amp")


@allows("capped")
def test_amp_on_overdetermined_problems_and_with_one_delay():
    sizes = {"num_devices": 2, "num_active": 1, "num_antennas": 4, "num_delays": 8, "spread": 4}
    assert all(
        mras.nmse(t := tiny(seed, **sizes), solve(t, method="amp")) < -12
        for seed in range(500, 540)
    )
    found(draw("beams"), -22, method="amp")


def test_the_ray_bound_is_the_error_of_the_linear_estimate_it_describes(rng):
    trial = small(num_active=2, pilot_length=8, num_antennas=4, snr_db=0)
    system, columns, wholes = trial.system, [], []
    for place, (device, link) in enumerate(trial.links.items()):
        paths = link.description
        for path in zip(paths.gain, paths.delay, paths.spatial_frequency, strict=True):
            wave = link.amplitude * mras.Paths(
                *np.array(path)[:1, None], *np.real(path)[1:, None]
            ).response(4, 256)
            columns.append((wave[:, system.subcarriers] * system.pilots[device]).ravel())
            wholes.append(np.kron(np.eye(2)[place], wave.ravel()))
    seen, whole = np.transpose(columns), np.transpose(wholes)
    covariance = np.linalg.inv(seen.conj().T @ seen / trial.noise_variance + np.eye(len(columns)))
    error = (
        np.trace(whole.conj().T @ whole @ covariance).real / np.linalg.norm(whole.sum(axis=1)) ** 2
    )
    assert mras.oracle_bound(trial) == pytest.approx(10 * np.log10(error), abs=0.01)
