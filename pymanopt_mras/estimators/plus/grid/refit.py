"""The joint refit of all clusters, as a Pymanopt Problem on the quotient manifold with p = 1.

The cost is the lifted cost without its l1 term, restricted to the supports, plus the Gaussian
prior of the entries.
"""

from types import SimpleNamespace

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.geometry.manifold import ComplexNonCompactStiefelQuotient
from .clusters import ANGLE, DELAY, SIDES, Clusters, Dictionary, gram_of, match
from .support import padded_gram

_MAX_STEPS = 60


def refit_clusters(
    operator: Dictionary,
    clusters: Clusters,
    residual: np.ndarray,
    noise: float,
    tolerance: float,
    profile: np.ndarray | None = None,
) -> tuple[Clusters, np.ndarray]:
    """The clusters and the residual, once a step gains under ``tolerance`` of its energy.

    ``profile`` is (D,), the delay entries' prior variances up to a scale; equal by default.
    """
    cost = _ClusterCost(operator, _balanced(clusters), residual, noise, tolerance, profile)
    optimizer = ConjugateGradient(
        "PolakRibiere",
        # The optimizer deep-copies its searcher. A function survives that; a method would not.
        line_searcher=SimpleNamespace(search=lambda *arguments: cost.exact_step(*arguments[2:])),
        max_iterations=_MAX_STEPS,
        min_gradient_norm=1e-300,
        min_step_size=1e-300,
        max_time=np.inf,
        verbosity=0,
    )
    with np.errstate(invalid="ignore"):  # it takes 0 / 0 at a zero gradient, and then stops
        point = optimizer.run(cost.problem(), initial_point=cost.point).point
    cost.move_to(point)
    return cost.clusters, cost.residual


def _balanced(clusters: Clusters) -> Clusters:
    """The same clusters, with images of equal length on both sides."""
    scale = (clusters.image_energies(DELAY) / clusters.image_energies(ANGLE))[:, None] ** 0.25
    (angles, delays), (space, frequency) = clusters.factors, clusters.images
    return Clusters(
        clusters.devices, (angles * scale, delays / scale), (space * scale, frequency / scale)
    )


class _ClusterCost:
    """The cost, its gradient, its preconditioner and its exact line search.

    A point holds each cluster's angle gains above its conjugated delay gains.
    """

    def __init__(
        self,
        operator: Dictionary,
        clusters: Clusters,
        residual: np.ndarray,
        noise: float,
        tolerance: float,
        profile: np.ndarray | None = None,
    ) -> None:
        self._operator, self._tolerance, self._floor = operator, tolerance, 1e-3 * noise
        self.clusters, self.residual = clusters, residual
        self.point = _stack(*clusters.factors)
        self._mask = self.point != 0
        self._gradient: np.ndarray | None = None
        self._finished = False
        self._blocks, ridges = [], []
        for side in SIDES:
            ridge = noise / clusters.entry_variances(side)[:, None]
            if side == DELAY and profile is not None:
                ridge = ridge * (profile.mean() / profile)
            partner = clusters.image_energies(1 - side)[:, None]
            places, real, gram = padded_gram(
                gram_of(operator, side),
                clusters.devices,
                clusters.factors[side] != 0,
                np.maximum(ridge / partner, 1e-10),
            )
            inverse = np.linalg.inv(gram) * (real / partner)[:, :, None]
            rows = places + side * len(operator.sides[ANGLE])
            self._blocks.append((rows, inverse if side == ANGLE else inverse.conj()))
            ridges.append(np.broadcast_to(ridge, clusters.factors[side].shape))
        self._ridge = np.concatenate(ridges, axis=1)[:, :, None]

    def problem(self) -> pymanopt.Problem:
        count, rows, _ = self.point.shape
        manifold = ComplexNonCompactStiefelQuotient(rows, 1, k=count)
        wrap = pymanopt.function.numpy(manifold)
        return pymanopt.Problem(
            manifold,
            wrap(lambda point: self.value(point)),
            euclidean_gradient=wrap(lambda point: self.gradient(point)),
            preconditioner=self.precondition,
        )

    def move_to(self, point: np.ndarray) -> None:
        if point is not self.point:
            target = self.residual + self.clusters.signal()
            self.point, self.clusters, self._gradient = point, self._unstack(point), None
            self.residual = target - self.clusters.signal()

    def value(self, point: np.ndarray) -> float:
        self.move_to(point)
        return (energy(self.residual) + np.vdot(point, self._ridge * point).real) / 2

    def gradient(self, point: np.ndarray) -> np.ndarray:
        self.move_to(point)
        if self._gradient is None:
            devices, (space, frequency) = self.clusters.devices, self.clusters.images
            angles = match(self._operator, devices, ANGLE, frequency.conj() @ self.residual.T)
            delays = match(self._operator, devices, DELAY, space.conj() @ self.residual)
            self._gradient = self._ridge * point - self._mask * _stack(angles, delays)
        return self._gradient

    def precondition(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Invert each factor's own curvature: its Gram matrix times its partner's energy."""
        result, clusters = np.zeros_like(vector), np.arange(len(vector))[:, None]
        for rows, inverse in self._blocks:
            result[clusters, rows] = inverse @ vector[clusters, rows]
        return result

    def exact_step(
        self, point: np.ndarray, direction: np.ndarray, cost: float, slope: float
    ) -> tuple[float, np.ndarray]:
        """Along a line the cost is a quartic, so the best step is a root of a cubic."""
        self.move_to(point)
        if self._finished or not slope < 0:
            return 0.0, point
        move, (space, frequency) = self._unstack(direction), self.clusters.images
        linear = move.images[ANGLE].T @ frequency + space.T @ move.images[DELAY]
        quadratic = move.signal()
        curvature = energy(linear) + np.vdot(direction, self._ridge * direction).real
        curvature -= 2 * np.vdot(self.residual, quadratic).real
        quartic = np.array(
            [energy(quadratic) / 2, np.vdot(linear, quadratic).real, curvature / 2, slope, 0]
        )
        step, change = _minimum(quartic)
        if not change < 0:
            return 0.0, point
        self._finished = -change < max(self._tolerance * energy(self.residual) / 2, self._floor)
        self.point, self._gradient = point + step * direction, None
        images = space + step * move.images[ANGLE], frequency + step * move.images[DELAY]
        self.clusters = Clusters(self.clusters.devices, self._factors(self.point), images)
        quadratic *= step
        quadratic += linear
        self.residual = self.residual - step * quadratic
        return (0.0 if self._finished else abs(step) * np.sqrt(2 * energy(direction))), self.point

    def _factors(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        num_angles = len(self._operator.sides[ANGLE])
        return point[:, :num_angles, 0], point[:, num_angles:, 0].conj()

    def _unstack(self, point: np.ndarray) -> Clusters:
        return Clusters.make(self._operator, self.clusters.devices, *self._factors(point))


def _stack(angles: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return np.concatenate([angles, delays.conj()], axis=1)[:, :, None]


def _minimum(quartic: np.ndarray) -> tuple[float, float]:
    """The place and value of the least of a quartic, given from its highest power down."""
    steps = np.roots(quartic[:4] * np.arange(4, 0, -1)).real
    if quartic[2] > 0:  # roots loses the small root when the others are vast
        steps = np.append(steps, -quartic[3] / (2 * quartic[2]))
    values = np.polyval(quartic, steps)
    return float(steps[values.argmin()]), float(values.min())
