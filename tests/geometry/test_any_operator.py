"""The paper's method under any operator, the checks of derivatives, and the preconditioners."""

import autograd.numpy as anp
import numpy as np
import pylops
import pymanopt
import pytest
import scipy.sparse
from conftest import warns
from numpy.testing import assert_allclose
from pymanopt import manifolds
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.sparse.linalg import LinearOperator
from testbed.matrices import BOTH, Kind, draw, error, with_support_known

import pymanopt_mras as mras
from pymanopt_mras import ComplexNonCompactStiefelQuotient as Quotient
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.estimators.paper.initialization import balanced_factors

SMALL = Kind((24, 12), 1, 4, 4)


@pytest.mark.parametrize(
    ("kind", "count", "more"),
    [
        (BOTH, 144, {}),
        (BOTH._replace(is_complex=True), 144, {"fourier": True}),
        (Kind((3, 24, 8), 1, 4, 8), 110, {}),
    ],
)
def test_it_recovers_the_matrix_within_its_calls(kind, count, more, rng):
    operator, y, truth = draw(kind, count, rng, **more)
    found = mras.sparse_low_rank(operator, y, kind.shape, kind.rank, kind.sparse)
    assert error(found.matrix, truth) < 1e-6 and found.matrix.dtype == truth.dtype
    assert found.stop_reason == "converged" and found.operator_calls <= 1200
    left, right = np.split(found.point, [kind.shape[-2]], axis=1)
    assert error((left @ right.conj().swapaxes(1, 2)).reshape(kind.shape), truth) < 1e-6


def test_under_noise_it_is_near_knowing_the_support(rng):
    operator, y, truth = draw(BOTH, 216, rng, snr_db=20)
    found = mras.sparse_low_rank(operator, y, BOTH.shape, 2).matrix
    assert error(found, truth) < 10 ** (4 / 20) * error(
        with_support_known(operator, y, truth, 2), truth
    )


@pytest.mark.parametrize(
    "options", [{"sparse": "entries"}, {"optimizer": "steepest-descent"}, {"penalty": "l1"}]
)
def test_its_options(options, rng):
    operator, y, truth = draw(SMALL, 110, rng)
    assert error(mras.sparse_low_rank(operator, y, SMALL.shape, 1, **options).matrix, truth) < 1e-3


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, pylops.MatrixMult, np.ndarray.tolist])
@pytest.mark.parametrize(("gain", "size"), [(1e-20, 1e30), (1e8, 1j)])
def test_any_kind_of_operator_at_any_amplitude(wrap, gain, size, rng):
    operator, y, truth = draw(SMALL, 60, rng)
    found = mras.sparse_low_rank(wrap(gain * operator), size * y, SMALL.shape, 1)
    assert error(found.matrix * gain / size, truth) < 1e-6


def test_it_warns_when_its_answer_means_little(rng):
    operator, y, _ = draw(BOTH, 144, rng)
    with warns("capped", "max_calls = 100"):
        assert mras.sparse_low_rank(operator, y, BOTH.shape, 2, max_calls=100).operator_calls <= 100
    with pytest.warns(mras.MrasWarning, match="take more measurements|more measurements or"):
        mras.sparse_low_rank(operator[:40], y[:40], BOTH.shape, 2)
    assert not mras.sparse_low_rank(operator, 0 * y, BOTH.shape, 2).matrix.any()


def test_bad_operators_are_named(rng):
    matrix = complex_normal(rng, 20, 12)
    operators = {
        r"\(20, 12\) is wanted": matrix.T,
        "adjoint is wrong.*conjugate": LinearOperator(
            (20, 12), matrix.dot, matrix.T.dot, dtype=complex
        ),
        "adjoint is wrong": LinearOperator(
            (20, 12), matrix.dot, (2 * matrix.conj().T).dot, dtype=complex
        ),
        "no adjoint": LinearOperator((20, 12), matrix.dot, dtype=complex),
        "NaN": matrix * np.nan,
        "is a function": lambda x: x,
    }
    for words, operator in operators.items():
        with pytest.raises(mras.InputError, match=words):
            mras.sparse_low_rank(operator, np.ones(20), (4, 3), 1)


@pytest.mark.parametrize("options", [{}, {"sparse": "entries"}, {"penalty": "l1"}])
def test_its_problem_has_the_right_derivatives_and_another_optimizer_solves_it(options, rng):
    operator, y, truth = draw(SMALL._replace(is_complex=True), 110, rng)
    problem, start = mras.sparse_low_rank_problem(operator, y, SMALL.shape, 1, level=0.1, **options)
    assert mras.check_gradient(problem, rng=rng) and mras.check_hessian(problem, rng=rng)
    (point,) = TrustRegions(verbosity=0, max_iterations=40).run(problem, initial_point=start).point
    assert error(point[:24] @ point[24:].conj().T, truth) < 0.05


MANIFOLDS = {
    "ours": lambda: Quotient(5, 2, k=2),
    "sphere": lambda: manifolds.Sphere(6),
    "stiefel": lambda: manifolds.Stiefel(5, 2),
    "circle": lambda: manifolds.ComplexCircle(6),
    "definite": lambda: manifolds.SymmetricPositiveDefinite(3),
    "product": lambda: manifolds.Product([Quotient(4, 1), manifolds.Sphere(3)]),
}


def spoilt(manifold, gradient=lambda x: x, hessian=lambda x: x):
    """A problem whose true Euclidean derivatives pass through these functions."""
    is_product = isinstance(manifold, manifolds.Product)

    def cost(*parts):
        flat = anp.ravel(parts[0])
        if parts[0].ndim == 3:  # it must not change with the unitary factor
            flat = anp.ravel(anp.einsum("kip,kjp->kij", parts[0], anp.conj(parts[0])))
        left = (
            flat
            - np.exp(1j * np.arange(len(flat))) * (1 if anp.iscomplexobj(flat) else 0)
            - np.cos(np.arange(len(flat)))
        )
        return anp.sum(anp.real(left * anp.conj(left)) ** 2) * (
            1 + parts[-1][0] ** 2 if is_product else 1
        )

    function = pymanopt.function.autograd(manifold)(
        (lambda a, b: cost(a, b)) if is_product else lambda a: cost(a)
    )
    true = pymanopt.Problem(manifold, function)

    def through(change, value):
        return [change(x) for x in value] if is_product else change(value)

    wrap, count = pymanopt.function.numpy(manifold), 2 if is_product else 1

    def unpacked(arguments):
        return list(arguments) if is_product else arguments[0]

    return pymanopt.Problem(
        manifold,
        function,
        euclidean_gradient=wrap(lambda *x: through(gradient, true.euclidean_gradient(unpacked(x)))),
        euclidean_hessian=wrap(
            lambda *x: through(
                hessian, true.euclidean_hessian(unpacked(x[:count]), unpacked(x[count:]))
            )
        ),
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_checks_pass_right_derivatives_and_fail_wrong_ones(name, seed):
    manifold = MANIFOLDS[name]()
    gradient, hessian = (
        f(spoilt(manifold), rng=seed) for f in (mras.check_gradient, mras.check_hessian)
    )
    assert gradient and hessian
    assert_allclose([gradient.slope, hessian.slope], [2, 3], atol=0.3)
    for change in [lambda x: 1.05 * x, *[np.conj] * (name in ("ours", "circle", "product"))]:
        assert not mras.check_gradient(spoilt(manifold, gradient=change), rng=seed)
        assert not mras.check_hessian(spoilt(manifold, hessian=change), rng=seed)


def test_a_check_of_an_exact_model_passes_and_leaves_the_global_state_alone():
    manifold, state = manifolds.Euclidean(3), np.random.get_state()[1].copy()  # noqa: NPY002
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(lambda x: x @ x))
    assert mras.check_hessian(problem, rng=0).slope == np.inf
    assert len(mras.check_gradient(problem, rng=0).plot().lines) == 2
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_the_factor_preconditioner_speeds_up_completion(rng):
    left, right = (np.linalg.qr(complex_normal(rng, size, 3))[0] for size in (40, 30))
    whole, mask = left * [100, 10, 1] @ right.conj().T, rng.random((40, 30)) < 0.6
    manifold = Quotient(70, 3, rng=rng)

    @pymanopt.function.autograd(manifold)
    def cost(point):
        misfit = mask * (point[0, :40] @ anp.conj(point[0, 40:]).T - whole)
        return anp.sum(anp.real(misfit * anp.conj(misfit)))

    start = balanced_factors((mask * whole / 0.6)[None], 3)
    ours, plain = (
        ConjugateGradient(verbosity=0).run(
            pymanopt.Problem(manifold, cost, preconditioner=each), initial_point=start
        )
        for each in (manifold.factor_preconditioner(40), None)
    )
    assert ours.cost < 1e-9 and ours.iterations < plain.iterations / 2


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions])
def test_preconditioners_work_inside_a_product(optimizer):
    product = manifolds.Product([Quotient(4, 2, rng=0), Quotient(6, 1, rng=1), manifolds.Sphere(3)])
    targets = product.random_point()[:2]

    def misfit(point, target):
        left = point[0] @ anp.conj(point[0]).T - target[0] @ target[0].conj().T
        return anp.sum(anp.real(left * anp.conj(left)))

    @pymanopt.function.autograd(product)
    def cost(a, b, c):
        return misfit(a, targets[0]) + misfit(b, targets[1]) + 1 - c[0]

    problem = pymanopt.Problem(product, cost, preconditioner=mras.product_preconditioner(product))
    start = [*product.random_point()[:2], np.array([0.6, 0.8, 0])]
    assert optimizer(verbosity=0).run(problem, initial_point=start).cost < 1e-9
