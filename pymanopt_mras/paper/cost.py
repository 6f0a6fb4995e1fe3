"""The smoothed-l1 lifted cost, its derivatives, and the Pymanopt Problem made from them.

With ``S_n = [J_n; R_n]`` and ``X_n = J_n R_n^H``::

    f(S) = |sum_n B X_n A_n - Y|^2 / 2 + nu * sum(|X| - log(1 + rho |X|) / rho)
"""

from collections.abc import Callable
from functools import cached_property

import autograd.numpy as anp
import numpy as np
import pymanopt

from .. import checks
from ..manifold import ComplexNonCompactStiefelQuotient
from ..signal_model.operator import Operator

_CHUNK_ENTRIES = 2**15  # the elementwise penalty runs on as many devices as stay in the cache


def split_factors(point: np.ndarray, num_angles: int) -> tuple[np.ndarray, np.ndarray]:
    """``J`` of shape (k, M1, rank) and ``R`` of shape (k, D, rank)."""
    return point[:, :num_angles], point[:, num_angles:]


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)


def delay_angle_matrices(point: np.ndarray, num_angles: int) -> np.ndarray:
    """``X``, of shape (k, M1, D)."""
    left, right = split_factors(point, num_angles)
    return left @ _adjoint(right)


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
        self._angles = operator.angle_atoms.astype(kind, copy=False)
        self._delays = operator.delays.astype(kind, copy=False)
        self.space = columns[:, :num_angles] @ self._angles
        self.frequency = columns[:, num_angles:].conj() @ self._delays
        self.frequency *= pilots

    def signal(self) -> np.ndarray:
        """(Mp, Bp)."""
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
    forward pass is kept. With ``single`` it runs in single precision, about twice as fast.
    """

    def __init__(
        self,
        operator: Operator,
        received: np.ndarray,
        rank: int,
        nu: float,
        rho: float,
        rng: np.random.Generator | None = None,
        *,
        single: bool = False,
    ) -> None:
        self.kind: type[np.complexfloating] = np.complex64 if single else np.complex128
        self.operator, self.received = operator, received.astype(self.kind)
        self.nu, self.rho = checks.number("nu", nu, 0), checks.number("rho", rho, 0, strict=True)
        num_devices, num_angles, num_delays = operator.shape
        self.manifold = ComplexNonCompactStiefelQuotient(
            num_angles + num_delays, rank, k=num_devices, rng=rng
        )
        self.pilots = np.repeat(operator.pilots.astype(self.kind), rank, axis=0)
        step = max(1, _CHUNK_ENTRIES // (num_angles * num_delays))
        self.chunks = [slice(start, start + step) for start in range(0, num_devices, step)]
        self._last: _Evaluation | None = None

    def at(self, point: np.ndarray) -> "_Evaluation":
        """The forward pass at a point, from the cache if its values have not changed."""
        if self._last is None or not np.array_equal(point, self._last.point):
            self._last = _Evaluation(self, np.array(point, dtype=complex))
        return self._last

    def problem(self) -> pymanopt.Problem:
        """The Problem with the hand-written derivatives."""
        wrap = pymanopt.function.numpy(self.manifold)
        return pymanopt.Problem(
            self.manifold,
            wrap(lambda point: self.at(point).value),
            euclidean_gradient=wrap(lambda point: self.at(point).gradient.copy()),
            euclidean_hessian=wrap(lambda point, vector: self.at(point).hessian(vector)),
        )

    def autograd_problem(self) -> pymanopt.Problem:
        """The Problem whose derivatives autograd takes from :meth:`reference`."""
        wrap: Callable = pymanopt.function.autograd(self.manifold)
        return pymanopt.Problem(self.manifold, wrap(lambda point: self.reference(point)))

    def reference(self, point: np.ndarray) -> float:
        """The cost as the paper writes it, one device at a time."""
        operator, num_angles = self.operator, self.operator.shape[1]
        residual, penalty = -self.received, 0.0
        for device, pilot in enumerate(operator.pilots):
            factor = point[device]
            matrix = factor[:num_angles] @ anp.conj(factor[num_angles:]).T
            for block, angles in zip(operator.space.blocks, operator.angle_atoms, strict=True):
                inside = np.zeros(len(pilot))
                inside[block] = 1
                residual = residual + angles.T @ matrix @ (operator.delays * pilot * inside)
            # The tiny term keeps the derivative of the magnitude finite at zero.
            magnitude = anp.sqrt(anp.real(matrix * anp.conj(matrix)) + 1e-100)
            penalty = penalty + anp.sum(magnitude - anp.log1p(self.rho * magnitude) / self.rho)
        return anp.sum(anp.real(residual * anp.conj(residual))) / 2 + self.nu * penalty


class _Evaluation:
    """The cost and its derivatives at one point."""

    def __init__(self, cost: LiftedCost, point: np.ndarray) -> None:
        self.point = point
        if cost.kind is np.complex64:  # whose products must not underflow, which is very slow
            point = np.where(np.abs(point) > 1e-9, point, 0).astype(np.complex64)
        self._operator, self._pilots, self._chunks = cost.operator, cost.pilots, cost.chunks
        self._nu, self._rho = cost.nu, cost.rho
        self._factors = Factors(cost.operator, cost.pilots, point)
        self.residual = self._factors.signal() - cost.received
        self._left, self._right = split_factors(point, cost.operator.shape[1])
        # Only 1 + rho |X| is kept. Making X again is cheaper than fetching it from memory.
        self._denominators, penalty = [], 0.0
        for chunk in self._chunks:
            denominator = np.abs((cost.rho * self._left[chunk]) @ _adjoint(self._right[chunk]))
            penalty += denominator.sum(axis=1).sum(dtype=float)
            denominator += 1
            penalty -= np.log(denominator).sum(axis=1).sum(dtype=float)
            self._denominators.append(denominator)
        misfit = np.vecdot(self.residual, self.residual).real.sum(dtype=float)
        self.value = misfit / 2 + cost.nu / cost.rho * penalty

    @cached_property
    def gradient(self) -> np.ndarray:
        gradient = self._factors.pull_back(self.residual)
        for chunk, denominator in zip(self._chunks, self._denominators, strict=True):
            left, right = self._left[chunk], self._right[chunk]
            weights = left @ _adjoint(right)
            weights *= self._nu * self._rho / denominator
            gradient[chunk] += _times_factors(weights, left, right)
        return gradient

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        direction = Factors(self._operator, self._pilots, np.asarray(vector, dtype=complex))
        product = self._factors.pull_back(self._factors.derivative(direction))
        product += direction.pull_back(self.residual)
        left_step, right_step = split_factors(vector, self._operator.shape[1])
        for chunk, denominator in zip(self._chunks, self._denominators, strict=True):
            left, right = self._left[chunk], self._right[chunk]
            matrices = left @ _adjoint(right)
            change = left_step[chunk] @ _adjoint(right) + left @ _adjoint(right_step[chunk])
            radial = (matrices.conj() * change).real / np.maximum(np.abs(matrices), 1e-300)
            slope = self._nu * self._rho / denominator
            curved = slope * (change - matrices * (self._rho * radial / denominator))
            product[chunk] += _times_factors(curved, left, right)
            product[chunk] += _times_factors(slope * matrices, left_step[chunk], right_step[chunk])
        return product


def _times_factors(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``[W R; W^H J]``."""
    return np.concatenate([weights @ right, _adjoint(_adjoint(left) @ weights)], axis=1)
