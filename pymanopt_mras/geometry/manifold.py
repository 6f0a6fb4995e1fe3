"""The product of complex non-compact Stiefel manifolds, modulo the unitary group."""

from collections.abc import Callable

import numpy as np
from pymanopt.manifolds.manifold import Manifold


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class ComplexNonCompactStiefelQuotient(Manifold):
    """``k`` full-rank complex ``n x p`` matrices, each up to a unitary factor on its right.

    A point ``S`` stands for the ``k`` positive semidefinite matrices ``S[i] S[i]^H`` of rank
    ``p``. The metric is ``2 Re tr(a^H b)``, summed over the slices. Tangent vectors are
    horizontal lifts: ``S[i]^H a[i]`` is Hermitian. Points and tangent vectors have shape
    ``(k, n, p)``, for ``k = 1`` too. A cost must not change when ``S[i]`` becomes ``S[i] Q``.

    The manifold is not complete: a slice can lose rank. Every operation stays finite there, but
    a slice that is exactly zero has a zero gradient, so an optimizer never revives it.

    Args:
        n: Rows of each slice.
        p: Columns of each slice, at most ``n``.
        k: Number of slices.
        rng: Generator or seed for random points and tangent vectors. Without one they follow
            ``numpy.random.seed``, as on Pymanopt's own manifolds.
    """

    IS_COMPLEX = True

    def __init__(
        self, n: int, p: int, *, k: int = 1, rng: np.random.Generator | int | None = None
    ) -> None:
        for name, value in (("n", n), ("p", p), ("k", k)):
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
                raise ValueError(f"{name} is {value!r}; it must be a positive integer")
        if p > n:
            raise ValueError(f"p is {p}; a rank must be at most n = {n}")
        self._shape = (int(k), int(n), int(p))
        self._rng = None if rng is None else np.random.default_rng(rng)
        name = f"Quotient of {k} complex non-compact Stiefel manifold(s) C*({n}, {p}) / U({p})"
        super().__init__(name, int(k * (2 * n * p - p * p)))

    def __repr__(self) -> str:
        k, n, p = self._shape
        return f"ComplexNonCompactStiefelQuotient({n}, {p}, k={k})"

    @property
    def typical_dist(self) -> float:
        """The scale that TrustRegions takes its largest radius from."""
        return float(np.sqrt(self.dim))

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> np.float64:
        """The metric. A NumPy scalar, since optimizers divide by it even when it is zero."""
        return np.float64(2 * np.vdot(tangent_vector_a, tangent_vector_b).real)

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.float64:
        """The length of a tangent vector."""
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Remove the vertical part ``S W``, where ``S^H S W + W S^H S = S^H V - V^H S``."""
        point = self._checked(point)
        vector = self._checked(vector, "vector")
        adjoint = _adjoint(point)
        gram, product = adjoint @ point, adjoint @ vector
        skew = product - _adjoint(product)
        if self._shape[2] == 1:
            return vector - point * _divide_where_defined(skew, 2 * gram.real)
        eigenvalues, basis = np.linalg.eigh(gram)
        sums = eigenvalues[:, :, None] + eigenvalues[:, None, :]
        rotation = _divide_where_defined(_adjoint(basis) @ skew @ basis, sums)
        return vector - point @ (basis @ rotation @ _adjoint(basis))

    to_tangent_space = projection

    def preconditioner(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The scaled gradient of Tong, Ma and Chi, to pass as ``Problem(..., preconditioner=)``.

        It is the horizontal part of ``V (S^H S + d I)^-1`` with ``d = 1e-12 trace(S^H S)``, which
        is symmetric and positive on horizontal vectors. It takes the condition of ``S`` out of a
        cost that is well conditioned in ``S S^H``. A slice that is zero keeps its vector.
        """
        point, vector = self._checked(point), self._checked(vector, "vector")
        return self.projection(point, _over_gram(vector, point))

    def factor_preconditioner(self, rows: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A preconditioner for costs in ``J R^H``, where ``J`` is the first ``rows`` rows of ``S``.

        It scales each factor by the other's Gram matrix: it is the horizontal part of
        ``[V_J (R^H R + d I)^-1; V_R (J^H J + d I)^-1]``, with ``d`` as in :meth:`preconditioner`.
        """
        if not isinstance(rows, int | np.integer) or not 0 < rows < self._shape[1]:
            raise ValueError(f"rows is {rows!r}; it must lie between 0 and n = {self._shape[1]}")

        def preconditioner(point: np.ndarray, vector: np.ndarray) -> np.ndarray:
            point, vector = self._checked(point), self._checked(vector, "vector")
            left = _over_gram(vector[:, :rows], point[:, rows:])
            right = _over_gram(vector[:, rows:], point[:, :rows])
            return self.projection(point, np.concatenate([left, right], axis=1))

        return preconditioner

    def embedding(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """The vector itself, in the type of the point, since JAX and PyTorch want one type."""
        if np.isrealobj(point) and not np.imag(tangent_vector).any():
            return np.real(tangent_vector).astype(np.result_type(point, np.float32))
        return tangent_vector.astype(np.result_type(point, np.complex64), copy=False)

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, euclidean_gradient: np.ndarray
    ) -> np.ndarray:
        """Half the Euclidean gradient, which is horizontal already for an invariant cost."""
        return self._checked(euclidean_gradient, "gradient") / 2

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        """Half the horizontal part of the Euclidean Hessian-vector product."""
        return self.projection(point, euclidean_hessian) / 2

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """Follow a geodesic. Horizontal straight lines are geodesics while the rank holds."""
        return self._checked(point) + tangent_vector

    retraction = exp

    def log(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        """The tangent vector at ``point_a`` that reaches the nearest form of ``point_b``."""
        point_a, point_b = self._checked(point_a), self._checked(point_b)
        left, _, right = np.linalg.svd(_adjoint(point_b) @ point_a)
        return point_b @ (left @ right) - point_a

    def dist(self, point_a: np.ndarray, point_b: np.ndarray) -> np.float64:
        """The geodesic distance."""
        return self.norm(point_a, self.log(point_a, point_b))

    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        """The middle of the geodesic between two points."""
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        """Carry a tangent vector to ``point_b`` by projection."""
        return self.projection(point_b, tangent_vector_a)

    def random_point(self, rng: np.random.Generator | None = None) -> np.ndarray:
        """A point with CN(0, 1) entries, from ``rng`` or the manifold's own generator."""
        real, imaginary = (rng or self._rng or np.random).standard_normal((2, *self._shape))
        return (real + 1j * imaginary) / np.sqrt(2)

    def random_tangent_vector(
        self, point: np.ndarray, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """A random horizontal vector of unit length."""
        tangent_vector = self.projection(point, self.random_point(rng))
        return tangent_vector / self.norm(point, tangent_vector)

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        """The zero tangent vector."""
        return np.zeros(self._shape, dtype=complex)

    def _checked(self, array: np.ndarray, name: str = "point") -> np.ndarray:
        """Cast to complex: under autograd a real point would stay real for ever."""
        array = np.asarray(array, dtype=complex)
        if array.shape != self._shape:
            raise ValueError(f"{name} has shape {array.shape}; (k, n, p) = {self._shape} is wanted")
        return array


def _over_gram(vector: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """``vector (factor^H factor + d I)^-1``; the vector itself where the factor is zero."""
    values, basis = np.linalg.eigh(_adjoint(factor) @ factor)
    traces = values.sum(axis=1, keepdims=True)
    values = np.where(traces > 1e-280, np.maximum(values, 0) + 1e-12 * traces, 1)
    return (vector @ basis / values[:, None]) @ _adjoint(basis)


def _divide_where_defined(numerator: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Divide by eigenvalue sums, giving zero in the directions where a slice has lost rank."""
    floor = np.maximum(1e-14 * sums.max(axis=(1, 2), keepdims=True), 1e-290)
    return numerator / np.where(sums > floor, sums, np.inf)
