"""FISTA on the lasso, with a weight that follows the residual."""

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator
from .stacked import NOISE_FLOOR, Stacked, lasso_weight, soft_threshold

_ITERATIONS = 300


def fista(
    operator: Operator,
    received: np.ndarray,
    *,
    weight: float | None = None,
    iterations: int = _ITERATIONS,
) -> Solution:
    """Minimise ``|A x - y|^2 / 2 + weight |x|_1``.

    Args:
        operator: The normalised measurement operator.
        received: The normalised signal.
        weight: In normalised units. By default a multiple of the residual's rms, as in the
            square-root lasso, which needs no noise level.
        iterations: At most this many.
    """
    iterations = checks.integer("iterations", iterations, 1)
    if weight is not None:
        weight = checks.number("weight", weight, 0)
    stacked = Stacked(operator)
    return stacked.solution(*lasso(stacked, received.astype(np.complex64), weight, iterations))


def lasso(
    stacked: Stacked, signal: np.ndarray, weight: float | None, iterations: int = _ITERATIONS
) -> tuple[np.ndarray, float, list[float], StopReason]:
    """The stacked estimate, the residual's power, the cost after each step, and why it stopped."""
    estimate = ahead = np.zeros(stacked.shape, dtype=np.complex64)
    residual = residual_ahead = signal
    momentum, step, noise = 1.0, 0.5, 1.0
    history, reason = [], StopReason.MAX_ITERATIONS
    for _ in range(iterations):
        penalty = lasso_weight(stacked, noise**0.5) * noise**0.5 if weight is None else weight
        descent = stacked.adjoint(residual_ahead)
        # Sparse steps see far less curvature than the largest eigenvalue, so the step adapts.
        step *= 1.1
        for _ in range(30):
            new = soft_threshold(ahead + step * descent, step * penalty)
            new_residual = signal - stacked.forward(new)
            moved = energy(new - ahead)
            if step * (energy(new_residual - residual_ahead) - 1e-13 * signal.size) <= moved:
                break
            step *= 0.6
        change = new - estimate
        if np.vdot(ahead - new, change).real > 0:  # the momentum points uphill
            momentum = 1.0
        next_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        inertia = (momentum - 1) / next_momentum
        ahead = new + inertia * change
        residual_ahead = new_residual + inertia * (new_residual - residual)
        estimate, residual, momentum = new, new_residual, next_momentum
        noise = max(energy(residual) / signal.size, NOISE_FLOOR)
        history.append(energy(residual) / 2 + penalty * float(np.abs(estimate).sum()))
        if moved <= (1e-5 if weight is None else 1e-9) * step**2 * noise * signal.size:
            reason = StopReason.CONVERGED
            break
    return estimate, noise, history, reason
