import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from conftest import tiny
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import pymanopt_mras as mras
from pymanopt_mras.estimators.paper import cost as cost_module
from pymanopt_mras.estimators.paper.line_search import ParabolicSearch, ScaledSearch, device_weights
from pymanopt_mras.estimators.paper.penalties import Log

TRIAL = tiny(num_devices=3, num_sampled_antennas=11, num_angles=20)


def problem(rank=2, **options):
    return mras.lifted_problem(TRIAL.system, TRIAL.received, rank, **{"rho": 2.0} | options)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize(("penalty", "nu"), [("l1", 0), ("l1", 0.7), ("log", 0.7)])
def test_hand_written_derivatives_match_autograd(rank, penalty, nu, rng, monkeypatch):
    monkeypatch.setattr(cost_module, "_CHUNK_ENTRIES", 500)  # two chunks of unequal length
    fast, reference = (
        problem(rank, penalty=penalty, nu=nu, backend=b) for b in ("numpy", "autograd")
    )
    point = fast.manifold.random_point(rng)
    point[1] = 0  # a silent device
    vector = fast.manifold.random_tangent_vector(point, rng)
    assert type(fast) is pymanopt.Problem
    assert fast.manifold is not reference.manifold
    assert fast.cost(point) == pytest.approx(reference.cost(point))
    assert_allclose(
        fast.riemannian_gradient(point), reference.riemannian_gradient(point), atol=1e-9
    )
    assert not fast.riemannian_gradient(point)[1].any()
    assert_allclose(
        fast.riemannian_hessian(point, vector),
        reference.riemannian_hessian(point, vector),
        atol=1e-8,
    )


@pytest.mark.parametrize("backend", ["numpy", "autograd"])
@pytest.mark.parametrize("penalty", ["l1", "log"])
def test_taylor_slopes(penalty, backend, rng):
    lifted = problem(penalty=penalty, nu=0.3, backend=backend)
    for order, check in ((2, mras.check_gradient), (3, mras.check_hessian)):
        assert check(lifted, rng=rng).slope == pytest.approx(order, abs=0.1)


def test_the_cost_is_invariant_and_its_gradient_horizontal(rng):
    lifted = problem()
    point = lifted.manifold.random_point(rng)
    turn = np.linalg.qr(point[:, :2])[0]
    assert lifted.cost(point @ turn) == pytest.approx(lifted.cost(point))
    gradient = lifted.riemannian_gradient(point)
    assert_allclose(lifted.manifold.projection(point, gradient), gradient, atol=1e-9)


def test_one_forward_pass_serves_cost_and_gradient_and_is_never_stale(rng, monkeypatch):
    lifted, passes = problem(), []
    evaluation = cost_module._Evaluation
    monkeypatch.setattr(cost_module, "_Evaluation", lambda *a: passes.append(1) or evaluation(*a))
    point = lifted.manifold.random_point(rng)
    value = lifted.cost(point)
    lifted.cost(point.copy())
    lifted.riemannian_gradient(point)
    assert len(passes) == 1
    point *= 2
    assert lifted.cost(point) > value


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions])
def test_a_users_own_optimizer_recovers_the_channels(optimizer):
    trial = tiny()
    lifted = mras.lifted_problem(trial.system, trial.received, 2)
    start = mras.spectral_start(trial.system, trial.received, 2)
    point = optimizer(max_iterations=60, verbosity=0).run(lifted, initial_point=start).point
    result = mras.result_from_point(trial.system, trial.received, point)
    assert result.active.tolist() == trial.active.tolist()
    assert mras.nmse(trial, result) < -14


def test_autograd_conjugates_the_gradient_of_a_complex_norm_rightly():
    assert_allclose(autograd.grad(anp.linalg.norm)(np.array([3 + 4j])), [0.6 - 0.8j])


@pytest.mark.parametrize("searcher", [ParabolicSearch(), ScaledSearch(device_weights(1.0), None)])
def test_steepest_descent_survives_a_zero_gradient(searcher):
    lifted = problem()
    zero = lifted.manifold.zero_vector(None)
    optimizer = SteepestDescent(searcher, verbosity=0)
    assert not optimizer.run(lifted, initial_point=zero).point.any()
    assert len(optimizer.line_searcher.costs) == 1  # the optimizer used a copy
    assert searcher.costs == []


def test_the_line_search_refuses_nan():
    manifold, point = mras.ComplexNonCompactStiefelQuotient(1, 1), np.ones((1, 1, 1), complex)

    def objective(x):
        return abs(x.item()) ** 2 if x.real.item() > 0.5 else np.nan

    _, found = ParabolicSearch(100).search(objective, manifold, point, -point, 1.0, -2.0)
    assert objective(found) < 1


def test_the_per_device_weight_reaches_steepest_descent(rng):
    lifted = problem()
    point = lifted.manifold.random_point(rng) * np.array([1, 2, 3])[:, None, None]
    optimizer = SteepestDescent(
        ScaledSearch(device_weights(0), 0.1, fixed=True), max_iterations=1, verbosity=0
    )
    weights = 2 * np.sum(np.abs(point) ** 2, axis=(1, 2), keepdims=True)
    expected = point - 0.1 * lifted.riemannian_gradient(point) / weights
    assert_allclose(optimizer.run(lifted, initial_point=point).point, expected)


def test_the_start_truncates_by_magnitude():
    spiked = TRIAL.received.copy()
    spiked[0, 0] = -30j * np.abs(spiked).mean()
    zeroed = np.where(spiked == spiked[0, 0], 0, spiked)
    a, b = (mras.spectral_start(TRIAL.system, y, 1, omega=10) for y in (spiked, zeroed))
    assert_allclose(np.abs(a) / np.linalg.norm(a), np.abs(b) / np.linalg.norm(b), atol=1e-9)


def test_a_random_start_follows_rng_or_numpys_own_seed():
    trial = tiny()

    def start(**options):
        return mras.lifted_problem(
            trial.system, trial.received, 2, **options
        ).manifold.random_point()

    assert np.array_equal(start(rng=3), start(rng=3))
    assert not np.array_equal(start(rng=3), start(rng=4))
    seeded = []
    for _ in range(2):
        np.random.seed(5)  # noqa: NPY002
        seeded.append(start())
    assert np.array_equal(*seeded)


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (1, 2), (2, 2), (5, 3)])
def test_the_log_penaltys_neighbourhoods_hold_on_the_smallest_grids(shape, rng):
    matrices, penalty = rng.normal(size=(2, *shape)) + 1j, Log(0.7, 2.0)
    assert penalty.evaluate(matrices)[0] == pytest.approx(sum(map(penalty.reference, matrices)))
