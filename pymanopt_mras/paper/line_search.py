"""Line searches for the paper's two methods.

Pymanopt's own accept a NaN cost and divide by a zero gradient; these do neither. Optimizers
deep-copy a searcher for each run, so read ``costs`` from ``optimizer.line_searcher``.
"""

from collections.abc import Callable

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..arrays import power
from ..checks import InputError

Objective = Callable[[np.ndarray], float]
_PATIENCE = 10  # iterations over which progress is judged
_FIXED_PACE = 0.1  # a fixed step must be safe throughout, so it gains this share of a searched one


class ParabolicSearch:
    """Armijo search that moves to the minimum of a parabola when its first try is far from it.

    Args:
        step: The first try, as a multiple of the direction.
        fixed: Whether to take that step every time, with no search.
        tolerance: Once an iteration gains less than this on average, the step is 0, which stops
            the optimizer.

    Attributes:
        step: The next first try.
        costs: The cost after each search.
    """

    def __init__(
        self, step: float | None = None, *, fixed: bool = False, tolerance: float = 0.0
    ) -> None:
        self.step, self._fixed = step, fixed
        self._tolerance = tolerance * (_FIXED_PACE if fixed else 1)
        self.costs: list[float] = []

    @property
    def converged(self) -> bool:
        """Whether the cost has stopped changing."""
        recent = self.costs[-_PATIENCE - 1 :]
        return len(recent) > _PATIENCE and np.ptp(recent) < _PATIENCE * self._tolerance

    def search(
        self,
        objective: Objective,
        manifold: Manifold,
        point: np.ndarray,
        direction: np.ndarray,
        cost: float,
        slope: float,
    ) -> tuple[float, np.ndarray]:
        """Return the length of the step and the new point."""
        if self.converged:
            return 0.0, point
        if self._fixed and self.step:
            candidate = manifold.retraction(point, self.step * direction)
            self.costs.append(objective(candidate))
            if not self.costs[-1] < 10 * max(self.costs[0] if self.costs[1:] else cost, 1e-300):
                raise InputError(
                    f"step_size is {self.step:g}, and the cost diverged; give a smaller one, "
                    "or none to have it searched"
                )
            return self.step * float(manifold.norm(point, direction)), candidate
        if slope < 0:
            length = float(manifold.norm(point, direction))
            step = self.step or 0.1 * float(manifold.norm(point, point) or 1) / length
            for attempt in range(30):
                candidate = manifold.retraction(point, step * direction)
                value = objective(candidate)
                if not np.isfinite(value):
                    step /= 10
                    continue
                bend = value - cost - slope * step
                ratio = np.clip(-slope * step / (2 * bend), 0.1, 4) if bend > 0 else 4
                decreased = value <= cost + 1e-4 * slope * step
                if decreased and (attempt > 0 or 0.7 < ratio < 1.6):
                    self.step = step * float(np.sqrt(ratio))
                    self.costs.append(value)
                    return step * length, candidate
                step *= ratio
        self.costs.append(cost)
        return 0.0, point


class WeightedSearch(ParabolicSearch):
    """RG-MRAS's step: each device's gradient is divided by ``g(S_n, S_n)``.

    SteepestDescent ignores a Problem's preconditioner, so the weight is applied here. Silent
    devices shrink to zero, where the weight has no bound; ``floor`` is added to keep one.
    """

    def __init__(
        self, floor: float, step: float | None, *, fixed: bool = False, tolerance: float = 0.0
    ) -> None:
        super().__init__(step, fixed=fixed, tolerance=tolerance)
        self._floor = floor

    def search(
        self,
        objective: Objective,
        manifold: Manifold,
        point: np.ndarray,
        direction: np.ndarray,
        cost: float,
        slope: float,
    ) -> tuple[float, np.ndarray]:
        """Return the length of the step and the new point."""
        weighted = direction / (2 * power(point).sum(axis=(1, 2), keepdims=True) + self._floor)
        slope = -float(manifold.inner_product(point, direction, weighted))
        return super().search(objective, manifold, point, weighted, cost, slope)
