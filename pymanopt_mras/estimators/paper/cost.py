"""The lifted cost, its derivatives, and the Pymanopt Problem made from them.

With ``S_n = [J_n; R_n]`` and ``X_n = J_n R_n^H``::

    f(S) = |sum_n B X_n A_n - Y|^2 / 2 + penalty(X)
"""

from collections.abc import Callable
from functools import cached_property

import autograd.numpy as anp
import numpy as np
import pymanopt

from pymanopt_mras._helpers.arrays import adjoint, power
from pymanopt_mras.geometry.manifold import ComplexNonCompactStiefelQuotient
from pymanopt_mras.signal_model.operator import Operator
from .penalties import Penalty

_CHUNK_ENTRIES = 2**15  # the elementwise penalty runs on as many devices as stay in the cache


def split_factors(point: np.ndarray, num_angles: int) -> tuple[np.ndarray, np.ndarray]:
    """``J`` of shape (k, M1, rank) and ``R`` of shape (k, D, rank)."""
    return point[:, :num_angles], point[:, num_angles:]


def delay_angle_matrices(point: np.ndarray, num_angles: int) -> np.ndarray:
    """``X``, of shape (k, M1, D)."""
    left, right = split_factors(point, num_angles)
    return left @ adjoint(right)


class Factors:
    """A point's columns as the receiver sees them: its signal is the sum of their products.

    Attributes:
        space: (blocks, k * rank, Mp), the columns of every ``B J``.
        frequency: (k * rank, Bp), the rows of every ``R^H A``.
    """

    def __init__(self, operator: Operator, pilots: np.ndarray, point: np.ndarray) -> None:
        """``pilots`` has one row for each column of each slice of ``point``."""
        self._operator, self._pilots, self._shape = operator, pilots, point.shape
        num_angles = operator.shape[1]
        columns = point.swapaxes(1, 2).reshape(-1, point.shape[1])
        kind = np.result_type(point, np.complex64)
        self._angles, self._delays = operator.grid_atoms(kind)
        self.space = columns[:, :num_angles] @ self._angles
        self.frequency = columns[:, num_angles:].conj() @ self._delays
        self.frequency *= pilots

    def signal(self) -> np.ndarray:
        """The (Mp, Bp) signal that the factors would give."""
        return self._operator.space.synthesize(self.space, self.frequency)

    def derivative(self, direction: "Factors") -> np.ndarray:
        """The first-order change of the signal along a direction."""
        product = self._operator.space.synthesize
        return product(direction.space, self.frequency) + product(self.space, direction.frequency)

    def pull_back(self, signal: np.ndarray) -> np.ndarray:
        """``[W R; W^H J]`` for ``W = B^H signal A^H``, in the shape of the point."""
        operator, conjugate = self._operator, signal.conj()
        blocks = zip(operator.space.blocks, self._angles, strict=True)
        left = np.conj(sum((self.frequency[:, b] @ conjugate[:, b].T) @ a.T for b, a in blocks))
        right = (operator.space.apply(self.space, conjugate) * self._pilots) @ self._delays.T
        k, rows, rank = self._shape
        return np.concatenate([left, right], axis=1).reshape(k, rank, rows).swapaxes(1, 2)


class LiftedCost:
    """The cost and its hand-written Euclidean derivatives, batched over the devices.

    Pymanopt asks for the cost and then the gradient at each accepted point, so the last point's
    forward pass is kept.

    Args:
        operator: The normalised operator.
        received: (R, P), the normalised signal.
        rank: The columns of each slice.
        penalty: The penalty.
        rng: For the manifold.
        devices: Whose the slices are; all N by default.
        single: Run in single precision, about twice as fast.
    """

    def __init__(
        self,
        operator: Operator,
        received: np.ndarray,
        rank: int,
        penalty: Penalty,
        rng: np.random.Generator | None = None,
        *,
        devices: np.ndarray | slice = slice(None),
        single: bool = False,
    ) -> None:
        self.kind: type[np.complexfloating] = np.complex64 if single else np.complex128
        self.operator, self.received, self.penalty = operator, received.astype(self.kind), penalty
        pilots, (_, num_angles, num_delays) = operator.pilots[devices], operator.shape
        self.manifold = ComplexNonCompactStiefelQuotient(
            num_angles + num_delays, rank, k=len(pilots), rng=rng
        )
        self.pilots = np.repeat(pilots.astype(self.kind), rank, axis=0)
        step = max(1, _CHUNK_ENTRIES // (num_angles * num_delays))
        self.chunks = [slice(start, start + step) for start in range(0, len(pilots), step)]
        self._last: _Evaluation | None = None

    def at(self, point: np.ndarray) -> "_Evaluation":
        """The forward pass at a point, from the cache if its values have not changed."""
        if self._last is None or not np.array_equal(point, self._last.point):
            self._last = _Evaluation(self, np.array(point, dtype=complex))
        return self._last

    def problem(self, preconditioner: Callable | None = None) -> pymanopt.Problem:
        """The Problem with the hand-written derivatives."""
        wrap = pymanopt.function.numpy(self.manifold)
        return pymanopt.Problem(
            self.manifold,
            wrap(lambda point: self.at(point).value),
            euclidean_gradient=wrap(lambda point: self.at(point).gradient.copy()),
            euclidean_hessian=wrap(lambda point, vector: self.at(point).hessian(vector)),
            preconditioner=preconditioner,
        )

    def autograd_problem(self) -> pymanopt.Problem:
        """The Problem whose derivatives autograd takes from :meth:`reference`."""
        wrap: Callable = pymanopt.function.autograd(self.manifold)
        return pymanopt.Problem(self.manifold, wrap(lambda point: self.reference(point)))

    def reference(self, point: np.ndarray) -> float:
        """The cost as the paper writes it, one device at a time."""
        operator, num_angles = self.operator, self.operator.shape[1]
        residual, penalty = -self.received, 0.0
        for device, pilot in enumerate(self.pilots[:: point.shape[2]]):
            factor = point[device]
            matrix = factor[:num_angles] @ anp.conj(factor[num_angles:]).T
            for block, angles in zip(operator.space.blocks, operator.angle_atoms, strict=True):
                inside = np.zeros(len(pilot))
                inside[block] = 1
                residual = residual + angles.T @ matrix @ (operator.delays * pilot * inside)
            penalty = penalty + self.penalty.reference(matrix)
        return anp.sum(anp.real(residual * anp.conj(residual))) / 2 + penalty


class _Evaluation:
    """The cost and its derivatives at one point."""

    def __init__(self, cost: LiftedCost, point: np.ndarray) -> None:
        self.point = point
        if cost.kind is np.complex64:  # whose products must not underflow, which is very slow
            point = np.where(np.abs(point) > 1e-9, point, 0).astype(np.complex64)
        self._operator, self._pilots, self._penalty = cost.operator, cost.pilots, cost.penalty
        self._factors = Factors(cost.operator, cost.pilots, point)
        self.residual = self._factors.signal() - cost.received
        self.value = np.vecdot(self.residual, self.residual).real.sum(dtype=float) / 2
        # X is not kept. Making it again is cheaper than fetching it from memory.
        self._parts = []
        for chunk in cost.chunks:
            left, right = split_factors(point[chunk], cost.operator.shape[1])
            value, kept = cost.penalty.evaluate(left @ adjoint(right))
            self.value += value
            self._parts.append((chunk, left, right, kept))

    @cached_property
    def gradient(self) -> np.ndarray:
        gradient = self._factors.pull_back(self.residual)
        for chunk, left, right, kept in self._parts:
            slopes = left @ adjoint(right)
            slopes *= self._penalty.weights(kept)
            gradient[chunk] += times_factors(slopes, left, right)
        return gradient

    @cached_property
    def curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's own curvature, in the shape of the point: the data's, and the penalty's."""
        count, _, rank = self.point.shape
        space, frequency = self._factors.space, self._factors.frequency
        seen = power(frequency).sum(axis=1), power(space).sum(axis=2).mean(axis=0)
        data = np.repeat(np.reshape(seen, (2, count, rank)), self._operator.shape[1:], axis=0)
        penalty = [
            times_factors(self._penalty.weights(kept), power(left), power(right))
            for _, left, right, kept in self._parts
        ]
        return data.swapaxes(0, 1), np.concatenate(penalty)

    @cached_property
    def shares(self) -> np.ndarray:
        """How far the data, and not the penalty, decide each entry. They add up to the effective
        number of unknowns."""
        data, penalty = self.curvatures
        return data / (data + penalty + 1e-30)

    @property
    def load(self) -> float:
        """The largest share of the pilot that other devices use up in any column's own beam."""
        space = self._operator.space.normalised(self._factors.space, least=0)[0]
        delays = split_factors(self.shares, self._operator.shape[1])[1].sum(axis=1).ravel()
        overlaps = power(space.conj() @ space.swapaxes(1, 2)).mean(axis=0)
        owners = np.arange(len(delays)) // self.point.shape[2]
        used = ((overlaps * (owners[:, None] != owners)) @ delays).max() / self.residual.shape[1]
        return float(used) * self._operator.system.num_delays / self._operator.shape[2]

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        direction = Factors(self._operator, self._pilots, np.asarray(vector, dtype=complex))
        product = self._factors.pull_back(self._factors.derivative(direction))
        product += direction.pull_back(self.residual)
        for chunk, left, right, kept in self._parts:
            left_step, right_step = split_factors(vector[chunk], self._operator.shape[1])
            matrices, weights = left @ adjoint(right), self._penalty.weights(kept)
            change = left_step @ adjoint(right) + left @ adjoint(right_step)
            bent = self._penalty.weights_change(kept, matrices, change)
            product[chunk] += times_factors(weights * change + bent * matrices, left, right)
            product[chunk] += times_factors(weights * matrices, left_step, right_step)
        return product


def times_factors(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``[W R; W^H J]``."""
    return np.concatenate([weights @ right, adjoint(adjoint(left) @ weights)], axis=1)
