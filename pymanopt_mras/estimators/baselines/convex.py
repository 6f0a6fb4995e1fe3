"""The paper's convex baseline, l1 + per-device Frobenius + nuclear norm, by ADMM."""

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator
from .fista import lasso
from .stacked import NOISE_FLOOR, Stacked, lasso_weight, settled, soft_threshold

_SHARES = (1.0, 0.02, 0.005)
_COUPLING = 1.0
_FOLLOWING = 0.3
_RELAXATION = 1.7


def convex(
    operator: Operator,
    received: np.ndarray,
    *,
    weights: tuple[float, float, float] | None = None,
    iterations: int = 150,
) -> Solution:
    """Minimise ``|A(X) - Y|^2 / 2 + a |X|_1 + b sum_n |X_n|_F + c |X|_*``.

    The nuclear norm is that of all devices side by side, as in the paper.

    Args:
        operator: The normalised measurement operator.
        received: The normalised signal.
        weights: ``(a, b, c)`` in normalised units. By default each is a share of what noise at
            the residual's level scores in that norm's dual.
        iterations: At most this many.
    """
    iterations = checks.integer("iterations", iterations, 1)
    stacked = Stacked(operator)
    if weights is not None:
        given = checks.numeric_array("weights", weights, real=True)
        if given.shape != (3,) or given.min() < 0:
            raise checks.InputError(f"weights is {weights}; three numbers of at least 0 are wanted")
    cells = operator.shape[1] * operator.shape[2]
    edge = np.sqrt(stacked.shape).sum()
    signal, gains = received.astype(np.complex64), stacked.spectrum[2]
    # From zero, ADMM takes as many steps to move as the dictionary is overcomplete.
    sparse, noise, _, _ = lasso(stacked, signal, None if weights is None else float(given[0]))
    low_rank, low_rank_dual = sparse, np.zeros_like(sparse)
    sparse_dual = stacked.adjoint(signal - stacked.forward(sparse)) / _COUPLING
    history, reason = [], StopReason.MAX_ITERATIONS
    for _ in range(iterations):
        level = noise**0.5
        default = level * np.multiply(_SHARES, [lasso_weight(stacked, level), cells**0.5, edge])
        l1, group, nuclear = (default if weights is None else given).tolist()
        centre = (sparse - sparse_dual + low_rank - low_rank_dual) * np.float32(0.5)
        misfit = stacked.to_spectrum(signal - stacked.forward(centre)) / (gains + 2 * _COUPLING)
        solved = centre + stacked.adjoint_of_spectrum(misfit)
        fitted = _RELAXATION * solved
        previous = sparse
        target = fitted + (1 - _RELAXATION) * sparse + sparse_dual
        sparse = _shrink_devices(stacked, soft_threshold(target, l1 / _COUPLING), group / _COUPLING)
        sparse_dual = target - sparse
        target = fitted + (1 - _RELAXATION) * low_rank + low_rank_dual
        low_rank = _shrink_singular_values(target, nuclear / _COUPLING)
        low_rank_dual = target - low_rank
        history.append(energy(signal - stacked.forward(sparse)) / 2)
        # The weights follow the residual slowly, or ADMM's swings would feed back through them.
        change = max(2 * history[-1] / operator.size / noise, NOISE_FLOOR / noise) ** _FOLLOWING
        noise *= change
        if weights is None:  # the duals are subgradients, which scale with the weights
            sparse_dual, low_rank_dual = sparse_dual * change**0.5, low_rank_dual * change**0.5
        tolerance = (1e-4 if weights is None else 1e-8) * operator.size
        if all(settled(sparse - other, noise, tolerance) for other in (previous, solved)):
            reason = StopReason.CONVERGED
            break
    return stacked.solution(sparse, noise, history, reason)


def _shrink_devices(stacked: Stacked, unknowns: np.ndarray, threshold: float) -> np.ndarray:
    blocks = stacked.blocks(unknowns)
    norms = np.sqrt(power(blocks).sum(axis=(0, 2), keepdims=True))
    return (blocks * (1 - threshold / np.maximum(norms, threshold + 1e-30))).reshape(stacked.shape)


def _shrink_singular_values(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The matrix is wide, so its small Gram matrix is much cheaper than an SVD."""
    eigenvalues, basis = np.linalg.eigh((matrix @ matrix.conj().T).astype(complex))
    kept = 1 - threshold / np.maximum(np.sqrt(np.abs(eigenvalues)), threshold + 1e-30)
    return ((basis * kept) @ basis.conj().T).astype(matrix.dtype) @ matrix
