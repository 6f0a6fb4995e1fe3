"""The checks of derivatives are never wrong, and ``sparse_low_rank`` takes people's operators."""

import autograd.numpy as anp
import numpy as np
import pylops
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt import manifolds
from scipy.sparse.linalg import LinearOperator

import pymanopt_mras as mras
from pymanopt_mras.estimators.paper.initialization import balanced_factors, best_factors

SPD = np.diag([1.0, 2, 3, 5, 8])


def problem_of(manifold, cost, **derivatives):
    wrap = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(manifold, wrap(cost), **{k: wrap(f) for k, f in derivatives.items()})


def on_a_sphere(**changes):
    right = {
        "euclidean_gradient": lambda x: 2 * SPD @ x,
        "euclidean_hessian": lambda _, v: 2 * SPD @ v,
    }
    if "riemannian_gradient" in changes:
        right = {}
    return problem_of(manifolds.Sphere(5), lambda x: x @ SPD @ x, **right | changes)


@pytest.mark.parametrize("seed", range(3))
def test_the_outcome_names_the_test_that_failed(seed):
    skew = np.triu(np.ones((5, 5))) - np.tril(np.ones((5, 5)))
    outcomes = {
        "finite": mras.check_hessian(
            on_a_sphere(euclidean_hessian=lambda _, v: v * np.nan), rng=seed
        ),
        "tangent": mras.check_gradient(
            on_a_sphere(riemannian_gradient=lambda x: 2 * SPD @ x), rng=seed
        ),
        "symmetric": mras.check_hessian(
            on_a_sphere(euclidean_hessian=lambda _, v: (2 * SPD + skew) @ v), rng=seed
        ),
        "slope": mras.check_hessian(on_a_sphere(euclidean_hessian=lambda _, v: SPD @ v), rng=seed),
    }
    for name, outcome in outcomes.items():
        assert not outcome and outcome.failed == name
        assert ("slope" in repr(outcome)) == (name == "slope")


@pytest.mark.parametrize("seed", range(6))
def test_right_derivatives_pass_at_an_optimum(seed):
    manifold = mras.ComplexNonCompactStiefelQuotient(6, 2, k=3, rng=seed)
    target = manifold.random_point()

    def gram(point):
        return anp.einsum("kip,kjp->kij", point, anp.conj(point))

    cost = pymanopt.function.autograd(manifold)(
        lambda point: anp.linalg.norm(anp.ravel(gram(point) - gram(target))) ** 2
    )
    problem = pymanopt.Problem(manifold, cost)
    point = pymanopt.optimizers.TrustRegions(verbosity=0).run(problem).point
    for check in (mras.check_gradient, mras.check_hessian):
        assert check(problem, point, seed) and check(on_a_sphere(), np.eye(5)[0], seed)


@pytest.mark.parametrize("size", [5, 2000])
@pytest.mark.parametrize("constant", [0, 1e3, 1e6])
def test_a_doubled_gradient_never_passes_in_single_precision(size, constant):
    def checks_of(factor):
        problem = problem_of(
            manifolds.Euclidean(size),
            lambda x: np.float32(constant) + np.sum(x.astype(np.float32) ** 2),
            euclidean_gradient=lambda x: 2 * factor * x,
        )
        return {mras.check_gradient(problem, rng=seed).failed for seed in range(12)}

    assert checks_of(2) <= {"slope", "rounding"} and checks_of(1) <= {"", "rounding"}
    assert constant < 1e6 or "rounding" in checks_of(1)


def test_a_manifold_without_a_hessian_is_named():
    manifold = manifolds.FixedRankEmbedded(5, 4, 2)
    cost = pymanopt.function.autograd(manifold)(lambda u, s, vt: anp.sum((u * s @ vt - 1) ** 2))
    assert mras.check_gradient(pymanopt.Problem(manifold, cost), rng=0)
    with pytest.raises(mras.InputError, match="Hessian on FixedRankEmbedded"):
        mras.check_hessian(pymanopt.Problem(manifold, cost), rng=0)


def six_rows(rng, entries):
    matrix = np.zeros((60, 20))
    matrix[rng.permutation(60)[:6]] = entries((6, 2)) @ entries((2, 20))
    return matrix


def error_of(operator, y, truth, sparse="rows"):
    found = mras.sparse_low_rank(operator, y, truth.shape, 2, sparse).matrix
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(100, 104))
def test_masks_of_zeros_and_ones(seed):
    rng = np.random.default_rng(seed)
    truth, masks = six_rows(rng, rng.random), rng.integers(2, size=(300, 1200))
    y = masks @ truth.ravel()
    assert error_of(masks, y + 0.01 * y.std() * rng.standard_normal(300), truth) < 0.02


@pytest.mark.parametrize("seed", range(100, 106))
def test_one_matrix_that_measures_every_column(seed):
    rng = np.random.default_rng(seed)
    truth = six_rows(rng, rng.standard_normal)
    operator = pylops.MatrixMult(rng.standard_normal((30, 60)), otherdims=20)
    assert error_of(operator, operator @ truth, truth) < 1e-6
    with pytest.raises(mras.InputError, match=r"dims \(60, 20\)"):
        error_of(operator, operator @ truth, truth.T)


def test_an_operator_that_is_linear_over_the_reals_alone(rng):
    truth, transform = (
        six_rows(rng, rng.standard_normal),
        pylops.signalprocessing.FFT(1200, real=True),
    )
    signs = pylops.Diagonal(rng.choice([-1.0, 1], 1200))
    operator = (
        pylops.Restriction(601, rng.permutation(601)[:200], dtype=complex) @ transform @ signs
    )
    assert error_of(operator, operator @ truth.ravel(), truth) < 1e-6


def test_an_operator_may_reuse_its_output(rng):
    truth, matrix = six_rows(rng, rng.standard_normal), rng.standard_normal((300, 1200))
    out, back = np.empty(300), np.empty(1200)
    products = (lambda x: np.dot(matrix, x, out=out)), (lambda z: np.dot(z, matrix, out=back))
    assert (
        error_of(
            LinearOperator(matrix.shape, *products, dtype=float), matrix @ truth.ravel(), truth
        )
        < 1e-6
    )
    with pytest.raises(mras.InputError, match="fails on a vector of complex128"):
        adding = LinearOperator(
            matrix.shape, *[lambda x: np.add(x[:300], 0, out=out)] * 2, dtype=complex
        )
        error_of(adding, out, truth)


def test_a_low_rank_alone(rng):
    truth = rng.standard_normal((120, 2)) @ rng.standard_normal((2, 100))
    seen = pylops.Restriction(truth.size, rng.permutation(truth.size)[:3000])
    assert error_of(seen, seen @ truth.ravel(), truth, None) < 1e-6


def test_the_start_finds_the_leading_vectors_alone(rng):
    matrices = rng.standard_normal((2, 150, 2)) @ rng.standard_normal((2, 2, 100))
    matrices = matrices + 1j * rng.standard_normal(matrices.shape)
    ours, whole = (
        x[:, :150] @ x[:, 150:].conj().mT
        for x in (best_factors(matrices, 2), balanced_factors(matrices, 2))
    )
    assert_allclose(ours, whole, atol=0.01)
