import ast
import inspect

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, PSDFixedRankComplex, Sphere
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from pymanopt_mras import ComplexNonCompactStiefelQuotient as Quotient
from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import complex_normal


def adjoint(x):
    return x.conj().swapaxes(-1, -2)


@pytest.fixture(params=[(6, 2, 3), (5, 1, 2), (3, 3, 2), (4, 2, 1), (1, 1, 1)], ids=str)
def space(request):
    n, p, k = request.param
    manifold = Quotient(n, p, k=k, rng=0)
    return manifold, manifold.random_point(), manifold.random_point()


def test_shape_and_dimension(space):
    manifold, point, _ = space
    basis = np.eye(2 * point.size).view(complex).reshape(-1, *point.shape)
    images = [manifold.projection(point, vector).ravel().view(float) for vector in basis]
    assert point.ndim == 3
    assert np.linalg.matrix_rank(images, tol=1e-9) == manifold.dim


def test_projection_is_horizontal_idempotent_and_kills_vertical_vectors(space, rng):
    manifold, point, vector = space
    horizontal = manifold.projection(point, vector)
    product = adjoint(point) @ horizontal
    assert_allclose(product, adjoint(product), atol=1e-11)
    assert_allclose(manifold.projection(point, horizontal), horizontal, atol=1e-11)
    square = complex_normal(rng, *product.shape)
    vertical = point @ (square - adjoint(square))
    assert_allclose(manifold.projection(point, vertical), 0, atol=1e-10)
    assert abs(manifold.inner_product(point, horizontal, vertical)) < 1e-10


def test_everything_is_invariant_under_the_unitary_group(space, rng):
    manifold, a, b = space
    turn = np.linalg.qr(complex_normal(rng, len(a), a.shape[2], a.shape[2]))[0]
    vector = manifold.random_tangent_vector(a)
    assert_allclose(
        manifold.projection(a @ turn, b @ turn), manifold.projection(a, b) @ turn, atol=1e-10
    )
    assert_allclose(manifold.log(a, b @ turn), manifold.log(a, b), atol=1e-10)
    assert_allclose(manifold.log(a @ turn, b), manifold.log(a, b) @ turn, atol=1e-10)
    assert manifold.norm(a @ turn, vector @ turn) == pytest.approx(1)
    assert manifold.dist(a, a @ turn) < 1e-10


def test_exp_log_dist_mean_and_transport_agree(space):
    manifold, a, b = space
    step, distance = manifold.log(a, b), manifold.dist(a, b)
    assert_allclose(manifold.projection(a, step), step, atol=1e-10)
    assert manifold.dist(manifold.exp(a, step), b) < 1e-10
    assert manifold.dist(b, a) == pytest.approx(distance)
    middle = manifold.pair_mean(a, b)
    assert [manifold.dist(middle, end) for end in (a, b)] == pytest.approx([distance / 2] * 2)
    assert_allclose(manifold.retraction(a, manifold.zero_vector(a)), a)
    product = adjoint(b) @ manifold.transport(a, b, step)
    assert_allclose(product, adjoint(product), atol=1e-10)


def test_it_matches_pymanopts_own_product_with_twice_the_metric(space):
    manifold, a, b = space
    oracle = Product([PSDFixedRankComplex(*a.shape[1:])] * len(a))
    assert_allclose(manifold.projection(a, b), list(oracle.projection(a, b)), atol=1e-10)
    assert manifold.inner_product(a, a, b) == pytest.approx(2 * oracle.inner_product(a, a, b))
    assert manifold.dist(a, b) == pytest.approx(np.sqrt(2) * oracle.dist(a, b))


@pytest.mark.parametrize("loss", ["column", "slice", "tiny", "repeated"])
def test_it_stays_finite_at_rank_loss(space, loss):
    manifold, point, other = space
    if loss == "repeated":
        point[:] = point[:, :, :1]
    elif loss == "column":
        point[:, :, 0] = 0
    else:
        point[0] *= 0 if loss == "slice" else 1e-160
    for operation in (manifold.projection, manifold.log, manifold.dist, manifold.pair_mean):
        assert np.isfinite(operation(point, other)).all()
    assert np.linalg.norm(manifold.projection(point, other)) <= np.linalg.norm(other) * (1 + 1e-9)


def test_random_draws_follow_the_seed_and_not_the_global_state():
    first, second = (Quotient(4, 2, rng=7).random_point() for _ in range(2))
    assert_allclose(first, second)
    assert_allclose(Quotient(4, 2).random_point(np.random.default_rng(7)), first)
    assert not np.allclose(Quotient(4, 2, rng=8).random_point(), first)


def fitting_cost(target):
    def cost(point):
        error = anp.einsum("kip,kjp->kij", point, anp.conj(point)) - target @ adjoint(target)
        return anp.sum(anp.real(error * anp.conj(error)))

    return cost


@pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient, TrustRegions])
@pytest.mark.parametrize("real_start", [False, True])
def test_optimizers_solve_someone_elses_problem(optimizer, real_start):
    manifold = Quotient(5, 2, k=2, rng=1)
    target, start = manifold.random_point(), manifold.random_point()
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(fitting_cost(target)))
    found = optimizer(verbosity=0).run(problem, initial_point=start.real if real_start else start)
    assert manifold.dist(found.point, target) < 1e-4


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions])
def test_it_works_inside_a_product(optimizer):
    factor = Quotient(4, 1, k=2, rng=2)
    manifold, target = Product([factor, Sphere(3)]), factor.random_point()

    @pymanopt.function.autograd(manifold)
    def cost(point, direction):
        return fitting_cost(target)(point) - direction[0]

    start = [factor.random_point(), np.array([0.0, 0.6, 0.8])]
    found = optimizer(verbosity=0).run(pymanopt.Problem(manifold, cost), initial_point=start).point
    assert factor.dist(found[0], target) < 1e-4
    assert found[1][0] == pytest.approx(1)


def test_scalars_are_numpy_floats_so_that_optimizers_can_divide_by_zero(space):
    manifold, point, _ = space
    zero = manifold.zero_vector(point)
    assert type(manifold.norm(point, zero)) is np.float64
    assert type(manifold.inner_product(point, zero, zero)) is np.float64


def test_it_leans_on_nothing_that_the_backend_rewrite_moves():
    tree = ast.parse(inspect.getsource(inspect.getmodule(Quotient)))
    modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert modules == {"collections.abc", "pymanopt.manifolds.manifold"}
    assert Quotient.IS_COMPLEX


def test_bad_sizes_are_named():
    with pytest.raises(ValueError, match="p is 3; a rank must be at most n = 2"):
        Quotient(2, 3)
    with pytest.raises(ValueError, match="k is 0"):
        Quotient(2, 1, k=0)
    with pytest.raises(ValueError, match=r"shape \(4, 2\); \(k, n, p\) = \(1, 4, 2\)"):
        Quotient(4, 2).projection(np.ones((4, 2)), np.ones((4, 2)))


@pytest.mark.parametrize("backend", ["jax", "pytorch"])
def test_trust_regions_from_a_real_start_under_typed_backends(backend):
    library = pytest.importorskip({"jax": "jax.numpy", "pytorch": "torch"}[backend])
    manifold = Quotient(4, 1, rng=0)
    target = library.asarray(np.arange(1.0, 5).reshape(1, 4, 1) + 0j)

    @getattr(pymanopt.function, backend)(manifold)
    def cost(point):
        gap = point * point.conj().mT - target * target.mT
        return (gap * gap.conj()).real.sum()

    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    assert (
        optimizer.run(pymanopt.Problem(manifold, cost), initial_point=np.ones((1, 4, 1))).cost
        < 1e-9
    )


@pytest.mark.parametrize("backend", ["jax", "pytorch"])
def test_trust_regions_from_a_start_in_single_precision(backend):
    library = pytest.importorskip({"jax": "jax.numpy", "pytorch": "torch"}[backend])
    manifold = Quotient(4, 1, rng=0)

    @getattr(pymanopt.function, backend)(manifold)
    def cost(point):
        return (((point * point.conj()).real - 4) ** 2).sum()

    start, problem = np.complex64([[[1j], [2], [3j], [1 + 1j]]]), pymanopt.Problem(manifold, cost)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-3)
    assert optimizer.run(problem, initial_point=start).cost < 1e-6
    assert checks.integer("device", library.asarray(3), 0) == 3


def test_a_real_point_gets_a_real_vector_for_its_hessian():
    manifold, ones = Quotient(4, 1), np.ones((1, 4, 1))
    assert manifold.embedding(ones, ones + 0j).dtype == float
    assert manifold.embedding(ones.astype(np.complex64), 1j * ones).dtype == np.complex64
    assert (
        manifold.embedding(ones, 1j * ones).dtype
        == manifold.embedding(ones + 0j, ones + 0j).dtype
        == complex
    )


def gram_fit(manifold, truth):
    """The Problem of fitting ``S S^H``, and the relative error of a point."""
    target = truth @ truth.conj().swapaxes(1, 2)
    wrap = pymanopt.function.numpy(manifold)

    def misfit(point, other=None):
        other = point if other is None else other
        return point @ other.conj().swapaxes(1, 2)

    def hessian(point, vector):
        change = misfit(point, vector) + misfit(vector, point)
        return 4 * (change @ point + (misfit(point) - target) @ vector)

    problem = pymanopt.Problem(
        manifold,
        wrap(lambda point: np.linalg.norm(misfit(point) - target) ** 2),
        euclidean_gradient=wrap(lambda point: 4 * (misfit(point) - target) @ point),
        euclidean_hessian=wrap(hessian),
        preconditioner=manifold.preconditioner,
    )
    return problem, lambda point: np.linalg.norm(misfit(point) - target) / np.linalg.norm(target)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("values", "rank"), [([1, 0.1, 0.01], 3), ([1, 0.5], 5)])
def test_the_preconditioner_removes_the_condition(values, rank, scale):
    manifold = Quotient(20, rank, k=1, rng=3)
    truth = scale * np.linalg.qr(manifold.random_point())[0][:, :, : len(values)] * values
    problem, error = gram_fit(manifold, truth)
    stopping = {"max_iterations": 60, "min_gradient_norm": 0, "min_step_size": 0, "verbosity": 0}
    # Pymanopt's first step has length 1 unless told, whatever the direction.
    search = pymanopt.optimizers.line_search.AdaptiveLineSearcher(initial_step_size=scale)
    with np.errstate(all="ignore"):
        outcome = pymanopt.optimizers.ConjugateGradient(line_searcher=search, **stopping).run(
            problem, initial_point=scale * manifold.random_point() / 5
        )
    assert error(outcome.point) < 1e-9


def test_the_preconditioner_is_symmetric_positive_and_finite_at_lost_rank(rng):
    manifold = Quotient(6, 3, k=3, rng=rng)
    point = manifold.random_point()
    a, b = (manifold.random_tangent_vector(point) for _ in range(2))
    image = manifold.preconditioner(point, a)
    assert np.allclose(manifold.projection(point, image), image)
    assert manifold.inner_product(point, image, a) > 0
    assert manifold.inner_product(point, image, b) == pytest.approx(
        manifold.inner_product(point, a, manifold.preconditioner(point, b))
    )
    point[0], point[1, :, 1:] = 0, 0
    assert np.isfinite(manifold.preconditioner(point, a)).all()


def test_trust_regions_take_the_preconditioner():
    manifold = Quotient(12, 3, k=2, rng=3)
    problem, error = gram_fit(manifold, manifold.random_point() * [1, 0.1, 0.01])
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-10)
    assert error(optimizer.run(problem).point) < 1e-9
