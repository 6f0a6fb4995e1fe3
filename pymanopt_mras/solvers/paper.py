"""RG-MRAS and RC-MRAS: Pymanopt's optimizers on the lifted cost."""

from collections.abc import Callable

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from .. import checks
from ..arrays import rms
from ..cost import Factors, LiftedCost, delay_angle_matrices
from ..signal_model.operator import Operator
from ..solution import Solution, StopReason
from .initialization import DEFAULT_OMEGA, checked_rank, truncated_spectral_start
from .line_search import ParabolicSearch, WeightedSearch

_NU = 0.5  # times the residual's rms
_RHO = 30.0  # over the residual's rms
_SMALLEST_LEVEL = 1e-10
_WEIGHT_FLOOR = 60  # in residual levels: about the curvature that a silent device sees
_SILENT_AND_UNTIMED = {"verbosity": 0, "max_time": np.inf}

# Makes a stage's optimizer from the residual level, the last step and the stopping rules.
_MakeOptimizer = Callable[[float, float | None, dict], SteepestDescent | ConjugateGradient]


def rg_mras(
    operator: Operator,
    received: np.ndarray,
    *,
    rank: int | None = None,
    nu: float | None = None,
    rho: float | None = None,
    omega: float = DEFAULT_OMEGA,
    stages: int = 8,
    iterations: int = 30,
    step_size: float | None = None,
) -> Solution:
    """Riemannian gradient descent, weighted per device; the step is searched unless given."""
    if step_size is not None:
        step_size = checks.number("step_size", step_size, 0, strict=True)

    def make(level: float, step: float | None, stopping: dict) -> SteepestDescent:
        return SteepestDescent(WeightedSearch(_WEIGHT_FLOOR * level, step, step_size), **stopping)

    return _solve(make, operator, received, rank, nu, rho, omega, stages, iterations)


def rc_mras(
    operator: Operator,
    received: np.ndarray,
    *,
    rank: int | None = None,
    nu: float | None = None,
    rho: float | None = None,
    omega: float = DEFAULT_OMEGA,
    stages: int = 8,
    iterations: int = 30,
) -> Solution:
    """Riemannian conjugate gradients, with one Polak-Ribiere coefficient for all devices."""

    def make(level: float, step: float | None, stopping: dict) -> ConjugateGradient:
        # This optimizer counts its starting point as an iteration.
        stopping = stopping | {"max_iterations": stopping["max_iterations"] + 1}
        return ConjugateGradient("PolakRibiere", line_searcher=ParabolicSearch(step), **stopping)

    return _solve(make, operator, received, rank, nu, rho, omega, stages, iterations)


def _solve(
    make_optimizer: _MakeOptimizer,
    operator: Operator,
    received: np.ndarray,
    rank: int | None,
    nu: float | None,
    rho: float | None,
    omega: float,
    stages: int,
    iterations: int,
) -> Solution:
    """Run the optimizer in stages, each with a penalty that follows the residual."""
    rank = checked_rank(operator, rank)
    stages = checks.integer("stages", stages, 1)
    iterations = checks.integer("iterations", iterations, 1)
    point = truncated_spectral_start(operator, received, rank, omega)
    pilots = np.repeat(operator.pilots, rank, axis=0)
    level = rms(Factors(operator, pilots, point).signal() - received)
    # With more unknowns than measurements the residual understates the noise.
    caution = max(point.size / operator.size, 1) ** 0.35
    history: list[float] = []
    step = None
    for _ in range(stages):
        level = max(level, _SMALLEST_LEVEL)
        weights = caution * _NU * level if nu is None else nu, _RHO / level if rho is None else rho
        cost = LiftedCost(operator, received, rank, *weights)
        # Pymanopt's tolerances are absolute, so they follow the residual too.
        stopping = _SILENT_AND_UNTIMED | {
            "max_iterations": iterations,
            "min_gradient_norm": 1e-6 * level,
            "min_step_size": 1e-10 * level,
        }
        optimizer = make_optimizer(level, step, stopping)
        with np.errstate(invalid="ignore"):  # ConjugateGradient takes 0 / 0 at a zero gradient
            point = optimizer.run(cost.problem(), initial_point=point).point
        costs, step = optimizer.line_searcher.costs, optimizer.line_searcher.step
        history += costs
        level = rms(cost.at(point).residual)
    settled = len(costs) < iterations or abs(costs[0] - costs[-1]) < 1e-3 * costs[-1]
    return Solution(
        dict(enumerate(delay_angle_matrices(point, operator.shape[1]))),
        level**2,
        history,
        StopReason.CONVERGED if settled else StopReason.MAX_ITERATIONS,
    )
