"""The lifted cost under the caller's own linear operator.

With ``S_i = [J_i; R_i]`` and ``X_i = J_i R_i^H``::

    f(S) = |operator(X.ravel()) - y|^2 / 2 + penalty(X)
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymanopt

from .. import checks
from ..arrays import adjoint, complex_normal, energy, power, rms
from ..checks import InputError
from ..manifold import ComplexNonCompactStiefelQuotient
from .cost import split_factors, times_factors
from .line_search import Preconditioner
from .penalties import WeightedPenalty

_ADJOINT_ERROR = 1e-3  # of the usual size of the two products, which single precision stays under


class Measurements:
    """A checked operator and its data. Only products with the operator are ever taken.

    Attributes:
        shape: (k, rows, columns).
        is_real: Whether the operator and the data are both real.
        column_norm: The rms norm of the operator's columns.
        calls: The products so far, with the operator and with its adjoint.
    """

    def __init__(self, operator: Any, y: Any, shape: tuple[int, int, int]) -> None:
        from scipy.sparse.linalg import aslinearoperator  # slow to import

        self.shape, self.calls, size = shape, 0, int(np.prod(shape))
        self.y = checks.numeric_array("y", y).ravel()
        try:
            is_list = isinstance(operator, list | tuple)
            self._operator = aslinearoperator(np.array(operator) if is_list else operator)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"operator is a {type(operator).__name__}; a matrix, a sparse matrix, or a SciPy "
                f"or PyLops operator is wanted ({error})"
            ) from None
        if self._operator.shape != (len(self.y), size):
            raise InputError(
                f"operator has shape {self._operator.shape}; ({len(self.y)}, {size}) is wanted: "
                "a row for each value of y, and a column for each entry of X.ravel()"
            )
        self.has_real_operator = np.dtype(self._operator.dtype).kind != "c"
        self.is_real = self.has_real_operator and not self.y.imag.any()
        self.column_norm = self._probed(np.random.default_rng(0))

    def _probed(self, rng: np.random.Generator) -> float:
        """Test the adjoint on random vectors, which also show the size of the columns."""
        x, z = (complex_normal(rng, size) for size in self._operator.shape[::-1])
        x, z = (x.real, z.real) if self.has_real_operator else (x, z)
        try:
            forward, back = self.forward(x), self.adjoint(z).ravel()
        except NotImplementedError:
            raise InputError("operator has no adjoint; give it rmatvec") from None
        except ValueError as error:
            raise InputError(f"operator or its adjoint fails on a vector: {error}") from None
        if not (np.isfinite(forward).all() and np.isfinite(back).all() and forward.any()):
            raise InputError("operator gives NaN, infinity or only zeros")
        if self.has_real_operator and forward.imag.any():
            raise InputError("operator gives complex values, but its dtype is real; correct that")
        usual = np.sqrt(len(z)) * rms(forward) * rms(z)
        if (gap := abs(np.vdot(z, forward) - np.vdot(back, x)) / usual) > _ADJOINT_ERROR:
            raise InputError(
                f"operator's adjoint is wrong: <z, A x> and <A^H z, x> differ by {gap:.2g} of "
                "their usual size; rmatvec must be the conjugate transpose of matvec"
            )
        return rms(back) / rms(z)

    def forward(self, matrices: np.ndarray) -> np.ndarray:
        """The measurements of (k, rows, columns) matrices."""
        return self._product(self._operator.matvec, matrices.ravel())

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """(k, rows, columns) from measurements."""
        return self._product(self._operator.rmatvec, values).reshape(self.shape)

    def _product(self, apply: Callable, vector: np.ndarray) -> np.ndarray:
        """A real operator may drop an imaginary part, so it gets the two parts in turn."""
        if self.has_real_operator and vector.dtype.kind == "c":
            real = self._product(apply, np.ascontiguousarray(vector.real))
            imaginary = np.ascontiguousarray(vector.imag)
            return real + 1j * (self._product(apply, imaginary) if imaginary.any() else 0)
        self.calls += 1
        return np.asarray(apply(vector)).ravel()


class OperatorCost:
    """The cost of data ``y`` under the operator times ``scale``.

    The last point's products are kept, also when the ``penalty`` is changed.
    """

    def __init__(
        self, data: Measurements, y: np.ndarray, scale: float, rank: int, penalty: WeightedPenalty
    ) -> None:
        self.data, self.y, self.scale, self.penalty = data, y, scale, penalty
        count, self.rows, columns = data.shape
        self.manifold = ComplexNonCompactStiefelQuotient(self.rows + columns, rank, k=count)
        self._last: _Pass | None = None

    def at(self, point: np.ndarray) -> "_Pass":
        """All that is known of a point."""
        if self._last is None or not np.array_equal(point, self._last.point):
            self._last = _Pass(self, np.array(point, complex))
        return self._last

    def problem(self, preconditioner: Preconditioner | None = None) -> pymanopt.Problem:
        """With hand-written derivatives."""
        wrap = pymanopt.function.numpy(self.manifold)
        return pymanopt.Problem(
            self.manifold,
            wrap(lambda point: self.at(point).value),
            euclidean_gradient=wrap(lambda point: self.at(point).gradient),
            euclidean_hessian=wrap(lambda point, vector: self.at(point).hessian(vector)),
            preconditioner=preconditioner,
        )


class _Pass:
    """One point's matrices and residual, and what follows from them under the present penalty."""

    def __init__(self, cost: OperatorCost, point: np.ndarray) -> None:
        self._cost, self.point, self._factors = cost, point, split_factors(point, cost.rows)
        self.matrices = self._factors[0] @ adjoint(self._factors[1])
        self.residual = cost.scale * cost.data.forward(self.matrices) - cost.y

    @cached_property
    def _pulled_back(self) -> np.ndarray:
        return self._cost.scale * self._cost.data.adjoint(self.residual)

    @property
    def _weights(self) -> np.ndarray:
        return self._cost.penalty.weights(self._cost.penalty.evaluate(self.matrices)[1])

    @property
    def value(self) -> float:
        return energy(self.residual) / 2 + self._cost.penalty.evaluate(self.matrices)[0]

    @property
    def gradient(self) -> np.ndarray:
        return times_factors(self._pulled_back + self._weights * self.matrices, *self._factors)

    @property
    def curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the data and of the penalty, for each entry of the point."""
        weights, sizes = self._weights, [power(factor) for factor in self._factors]
        gain = (self._cost.scale * self._cost.data.column_norm) ** 2
        return times_factors(np.full(weights.shape, gain), *sizes), times_factors(weights, *sizes)

    @property
    def unknowns(self) -> float:
        """How many numbers the data decide, and not the penalty."""
        data, penalty = self.curvatures
        # An entry that the penalty holds near zero keeps a small share, which does not count.
        shares, (count, _, rank) = data / (data + penalty + 1e-300), self.point.shape
        return max(float(np.sum(shares[shares > 0.5])) - count * rank**2, 0.0)

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        cost, (left, right), matrices = self._cost, self._factors, self.matrices
        steps, kept = split_factors(vector, cost.rows), cost.penalty.evaluate(matrices)[1]
        change, weights = steps[0] @ adjoint(right) + left @ adjoint(steps[1]), self._weights
        moved = cost.scale**2 * cost.data.adjoint(cost.data.forward(change)) + weights * change
        moved += cost.penalty.weights_change(kept, matrices, change) * matrices
        pulled = self._pulled_back + weights * matrices
        return times_factors(moved, left, right) + times_factors(pulled, *steps)
