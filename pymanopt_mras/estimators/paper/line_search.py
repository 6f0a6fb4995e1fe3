"""Line searches for the paper's two methods.

Pymanopt's own accept a NaN cost and divide by a zero gradient; these do neither. Optimizers
deep-copy a searcher for each run, so read ``costs`` from ``optimizer.line_searcher``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.errors import InputError

Objective = Callable[[np.ndarray], float]
Preconditioner = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Progress(NamedTuple):
    """What an iteration must gain, on average over the last ``patience``: ``least``, and ``share``
    of all that the run has gained."""

    least: float = 0.0
    share: float = 0.0
    patience: int = 10


_ANY_PROGRESS = Progress()


class ParabolicSearch:
    """Armijo search that moves to the minimum of a parabola when its first try is far from it.

    Args:
        step: The first try, as a multiple of the direction.
        fixed: Whether to take that step every time, with no search.
        progress: Once the iterations gain less, the step is 0, which stops the optimizer.

    Attributes:
        step: The next first try.
        costs: The cost after each search.
    """

    def __init__(
        self, step: float | None = None, *, fixed: bool = False, progress: Progress = _ANY_PROGRESS
    ) -> None:
        self.step, self._fixed, self._progress = step, fixed, progress
        self.costs: list[float] = []
        self._first = 0.0

    @property
    def converged(self) -> bool:
        """Whether the cost has stopped changing."""
        least, share, patience = self._progress
        recent = [self._first, *self.costs][-patience - 1 :]
        needed = patience * max(least, share * (self._first - recent[-1]))
        return len(recent) > patience and max(recent) - min(recent) < needed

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
        if not self.costs:
            self._first = cost
        if self.converged:
            return 0.0, point
        if self._fixed and self.step:
            candidate = manifold.retraction(point, self.step * direction)
            self.costs.append(objective(candidate))
            if not self.costs[-1] < 10 * max(self._first, 1e-300):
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


class ScaledSearch(ParabolicSearch):
    """The same along ``preconditioner(point, direction)``, since SteepestDescent ignores a
    Problem's own preconditioner."""

    def __init__(
        self,
        preconditioner: Preconditioner,
        step: float | None,
        *,
        fixed: bool = False,
        progress: Progress = _ANY_PROGRESS,
    ) -> None:
        super().__init__(step, fixed=fixed, progress=progress)
        self._preconditioner = preconditioner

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
        scaled = self._preconditioner(point, direction)
        slope = -float(manifold.inner_product(point, direction, scaled))
        return super().search(objective, manifold, point, scaled, cost, slope)


def device_weights(floor: float) -> Preconditioner:
    """RG-MRAS's: each device's gradient is divided by ``g(S_n, S_n)``.

    Silent devices shrink to zero, where that weight has no bound; ``floor`` is added to keep one.
    """
    return lambda point, vector: vector / (2 * power(point).sum(axis=(1, 2), keepdims=True) + floor)
