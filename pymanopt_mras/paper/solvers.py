"""RG-MRAS and RC-MRAS: Pymanopt's optimizers on the lifted cost."""

from collections.abc import Callable

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from .. import checks
from ..arrays import power, rms
from ..detection.active_set import DEFAULT_FALSE_ALARM_RATE
from ..signal_model.operator import Operator
from ..solution import Solution, StopReason
from .cost import Factors, LiftedCost, delay_angle_matrices
from .initialization import DEFAULT_OMEGA, checked_rank, truncated_spectral_start
from .line_search import ParabolicSearch, WeightedSearch

_NU = 0.5  # times the residual's rms
_RHO = 30.0  # over the residual's rms
_SMALLEST_LEVEL = 1e-10
_WEIGHT_FLOOR = 60  # in residual levels: about the curvature that a silent device sees
# Residual variances that an iteration must gain: while the penalty still moves, and in the end.
_ROUGH, _FINE = 2.0, 0.2
_LEAST_FOR_SINGLE = 0.01  # the residual's rms, below which single precision would hide such gains
_SETTLED = 0.02  # a stage that changes the residual's rms by less than this share is steady
_NEGLIGIBLE = 0.03  # a residual of this rms is 30 dB under the signal, and not worth a warning
_SILENT_AND_UNTIMED = {"verbosity": 0, "max_time": np.inf}

# Makes a stage's optimizer from the residual level, the last step, the tolerance and the
# stopping rules.
_MakeOptimizer = Callable[[float, float | None, float, dict], SteepestDescent | ConjugateGradient]


def rg_mras(
    operator: Operator,
    received: np.ndarray,
    *,
    rank: int | None = None,
    nu: float | None = None,
    rho: float | None = None,
    omega: float = DEFAULT_OMEGA,
    stages: int = 16,
    iterations: int = 300,
    step_size: float | None = None,
) -> Solution:
    """Riemannian gradient descent, weighted per device; the step is searched unless given."""
    fixed = _checked_step(step_size)

    def make(level: float, step: float | None, tolerance: float, stopping: dict) -> SteepestDescent:
        search = WeightedSearch(
            _WEIGHT_FLOOR * level, fixed or step, fixed=bool(fixed), tolerance=tolerance
        )
        return SteepestDescent(search, **stopping)

    return _solve(make, operator, received, rank, nu, rho, omega, stages, iterations)


def rc_mras(
    operator: Operator,
    received: np.ndarray,
    *,
    rank: int | None = None,
    nu: float | None = None,
    rho: float | None = None,
    omega: float = DEFAULT_OMEGA,
    stages: int = 16,
    iterations: int = 300,
    step_size: float | None = None,
) -> Solution:
    """Riemannian conjugate gradients, with one Polak-Ribiere coefficient for all devices."""
    fixed = _checked_step(step_size)

    def make(
        level: float, step: float | None, tolerance: float, stopping: dict
    ) -> ConjugateGradient:
        # This optimizer counts its starting point as an iteration.
        stopping = stopping | {"max_iterations": stopping["max_iterations"] + 1}
        search = ParabolicSearch(fixed or step, fixed=bool(fixed), tolerance=tolerance)
        return ConjugateGradient("PolakRibiere", line_searcher=search, **stopping)

    return _solve(make, operator, received, rank, nu, rho, omega, stages, iterations)


def _checked_step(step: float | None) -> float | None:
    return None if step is None else checks.number("step_size", step, 0, strict=True)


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
    """Run the optimizer in stages, each with a penalty that follows the residual, until that
    stops changing. ``stages`` and ``iterations`` are caps."""
    rank = checked_rank(operator, rank)
    stages = checks.integer("stages", stages, 1)
    iterations = checks.integer("iterations", iterations, 1)
    point = truncated_spectral_start(operator, received, rank, omega)
    pilots = np.repeat(operator.pilots, rank, axis=0)
    level = rms(Factors(operator, pilots, point).signal() - received)
    # With more unknowns than measurements the residual understates the noise.
    caution = np.sqrt(max(point.size / operator.size, 1))
    history: list[float] = []
    step, steady = None, False
    for _ in range(stages):
        level = max(level, _SMALLEST_LEVEL)
        weights = caution * _NU * level if nu is None else nu, _RHO / level if rho is None else rho
        cost = LiftedCost(operator, received, rank, *weights, single=level > _LEAST_FOR_SINGLE)
        # Pymanopt's tolerances are absolute, so they follow the residual too.
        stopping = _SILENT_AND_UNTIMED | {
            "max_iterations": iterations,
            "min_gradient_norm": 1e-6 * level,
            "min_step_size": 1e-10 * level,
        }
        optimizer = make_optimizer(level, step, (_FINE if steady else _ROUGH) * level**2, stopping)
        with np.errstate(invalid="ignore"):  # ConjugateGradient takes 0 / 0 at a zero gradient
            point = optimizer.run(cost.problem(), initial_point=point).point
        costs, step = optimizer.line_searcher.costs, optimizer.line_searcher.step
        history += costs
        residual = cost.at(point).residual
        before, level = level, rms(residual)
        was_steady, steady = steady, abs(max(level, _SMALLEST_LEVEL) - before) < _SETTLED * before
        if settled := was_steady and steady and len(costs) < iterations:
            break
    return Solution(
        dict(enumerate(delay_angle_matrices(point, operator.shape[1]))),
        level**2,
        history,
        StopReason.CONVERGED if settled else StopReason.MAX_ITERATIONS,
        notes=_leftover_notes(operator, residual, rank, settled=settled),
    )


def _leftover_notes(
    operator: Operator, residual: np.ndarray, rank: int, *, settled: bool
) -> list[str]:
    """A sentence if some cell of the grid matches the residual better than noise could."""
    if (level := rms(residual)) < _NEGLIGIBLE:
        return []
    matches = power(operator.adjoint(residual))
    if matches.max() < level**2 * np.log(matches.size / DEFAULT_FALSE_ALARM_RATE):
        return []
    note = f"a strong path is left unfitted: rank = {rank} may be too low; raise rank"
    return [note if settled else f"{note}, or stages and iterations, whose cap was hit"]
