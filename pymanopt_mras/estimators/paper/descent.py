"""One stage: a run of a Pymanopt optimizer on the lifted cost, under a fixed penalty."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from .line_search import ParabolicSearch, Preconditioner, Progress, ScaledSearch, device_weights

_WEIGHT_FLOOR = 60  # in residual levels: about the curvature that a silent device sees
_NEWTON_STEP = 1.5  # the first try along a scaled gradient, which the metric has halved
_FIXED_PACE = 0.1  # a fixed step must be safe throughout, so it gains this share of a searched one


class Cost(Protocol):
    """A lifted cost. What ``at`` gives has the ``curvatures`` of the data and of the penalty."""

    def problem(self, preconditioner: Preconditioner | None, /) -> Any: ...

    def at(self, point: np.ndarray, /) -> Any: ...


@dataclass
class Descent:
    """An optimizer, and the step that it carries from stage to stage.

    Attributes:
        conjugate: ConjugateGradient, or else SteepestDescent.
        scaled: Whether each entry is divided by its own curvature. If not, it is the paper's
            iteration, in which SteepestDescent has a weight for each device.
        step: The next to try, or the fixed one.
        fixed: Whether there is no search.
    """

    conjugate: bool
    scaled: bool
    step: float | None = None
    fixed: bool = False

    def run(
        self, cost: Cost, point: np.ndarray, level: float, iterations: int, progress: Progress
    ) -> tuple[np.ndarray, list[float]]:
        """The last point, and the cost after each iteration.

        ``level`` is the residual's rms, and ``progress`` is in units of its square.
        """
        # Pymanopt's tolerances are absolute, so they follow the residual too.
        stopping = {"min_gradient_norm": 1e-6 * level, "min_step_size": 1e-10 * level}
        stopping |= {"verbosity": 0, "max_time": np.inf}
        scale = _by_curvature(cost, point) if self.scaled else None
        step = _NEWTON_STEP if self.scaled else self.step
        least = progress.least * level**2 * (_FIXED_PACE if self.fixed else 1)
        progress = progress._replace(least=least)
        if self.conjugate:
            search = ParabolicSearch(step, fixed=self.fixed, progress=progress)
            optimizer = ConjugateGradient(  # which counts its starting point as an iteration
                "PolakRibiere", line_searcher=search, max_iterations=iterations + 1, **stopping
            )
        else:
            scale = scale or device_weights(_WEIGHT_FLOOR * level)
            search = ScaledSearch(scale, step, fixed=self.fixed, progress=progress)
            optimizer = SteepestDescent(search, max_iterations=iterations, **stopping)
        with np.errstate(invalid="ignore"):  # ConjugateGradient takes 0 / 0 at a zero gradient
            point = optimizer.run(cost.problem(scale), initial_point=point).point
        self.step = optimizer.line_searcher.step
        return point, optimizer.line_searcher.costs


def _by_curvature(cost: Cost, point: np.ndarray) -> Preconditioner:
    curvatures = np.add(*cost.at(point).curvatures, dtype=float)
    inverses = 1 / np.where(curvatures > 0, curvatures, np.inf)
    return lambda _, vector: inverses * vector
