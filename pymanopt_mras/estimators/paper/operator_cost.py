"""The lifted cost under the caller's own linear operator.

With ``S_i = [J_i; R_i]`` and ``X_i = J_i R_i^H``::

    f(S) = |operator(X.ravel()) - y|^2 / 2 + penalty(X)
"""

from functools import cached_property

import numpy as np
import pymanopt

from pymanopt_mras._helpers.arrays import adjoint, energy, power
from pymanopt_mras.geometry.manifold import ComplexNonCompactStiefelQuotient
from .cost import split_factors, times_factors
from .line_search import Preconditioner
from .measurements import Measurements
from .penalties import WeightedPenalty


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

    @property
    def undecided(self) -> float:
        """The signal's energy in entries that the penalty is still pushing towards zero."""
        data, penalty = self.curvatures
        return float(np.sum(data * power(self.point), where=data < penalty))

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        cost, (left, right), matrices = self._cost, self._factors, self.matrices
        steps, kept = split_factors(vector, cost.rows), cost.penalty.evaluate(matrices)[1]
        change, weights = steps[0] @ adjoint(right) + left @ adjoint(steps[1]), self._weights
        moved = cost.scale**2 * cost.data.adjoint(cost.data.forward(change)) + weights * change
        moved += cost.penalty.weights_change(kept, matrices, change) * matrices
        pulled = self._pulled_back + weights * matrices
        return times_factors(moved, left, right) + times_factors(pulled, *steps)
