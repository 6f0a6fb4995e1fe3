"""The paper's truncated spectral start."""

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import adjoint, energy, power
from pymanopt_mras.signal_model.operator import Operator
from .cost import Factors

DEFAULT_RANK = 2
DEFAULT_OMEGA = 3.0
_MANY = 40  # singular vectors for each one that is wanted


def checked_rank(operator: Operator, rank: int | None) -> int:
    """The rank asked for, or the default, which a smaller grid lowers."""
    most = min(operator.shape[1:])
    if rank is None:
        return min(DEFAULT_RANK, most)
    return checks.integer("rank", rank, 1, most, "at most num_angles and num_delays")


def balanced_factors(matrices: np.ndarray, rank: int) -> np.ndarray:
    """The (k, M1 + D, rank) point of the best low-rank forms of (k, M1, D) matrices."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    vectors = np.concatenate([left[:, :, :rank], right[:, :rank].conj().swapaxes(1, 2)], axis=1)
    return vectors * np.sqrt(values[:, None, :rank])


def best_factors(matrices: np.ndarray, rank: int) -> np.ndarray:
    """:func:`balanced_factors`, without the other singular vectors where there are many."""
    from scipy.sparse.linalg import svds  # slow to import

    side = min(matrices.shape[1:])
    if side < _MANY * rank or not matrices.any(axis=(1, 2)).all():
        return balanced_factors(matrices, rank)
    start = np.random.default_rng(0).standard_normal(side)
    parts = (svds(matrix, rank, tol=0.1, v0=start) for matrix in matrices)
    return np.array([np.vstack([u, adjoint(vh)]) * np.sqrt(s) for u, s, vh in parts])


def leading_factors(matrices: np.ndarray, rank: int) -> np.ndarray:
    """Nearly :func:`balanced_factors`, by subspace iteration from the strongest rows."""
    rows = np.argsort(-power(matrices).sum(axis=2), axis=1)[:, : min(rank + 2, matrices.shape[2])]
    right = adjoint(np.take_along_axis(matrices, rows[:, :, None], axis=1))
    left = np.linalg.qr(matrices @ np.linalg.qr(right)[0])[0]
    small = balanced_factors(adjoint(left) @ matrices, rank)
    return np.concatenate([left @ small[:, : left.shape[2]], small[:, left.shape[2] :]], axis=1)


def truncated(received: np.ndarray, omega: float) -> np.ndarray:
    """The signal without its entries above ``omega`` times the mean magnitude, if any is left."""
    magnitude = np.abs(received)
    most = checks.number("omega", omega, 0, strict=True) * magnitude.mean()
    kept = np.where(magnitude <= most, received, 0)
    return kept if kept.any() else received


def truncated_spectral_start(
    operator: Operator, received: np.ndarray, rank: int, omega: float
) -> np.ndarray:
    """The (N, M1 + D, rank) factors of each device's best low-rank match.

    All devices match the same truncated signal, so the matches overshoot; one least-squares gain
    undoes that.
    """
    kept = truncated(received, omega)
    point = balanced_factors(operator.adjoint(kept), rank)
    signal = Factors(operator, np.repeat(operator.pilots, rank, axis=0), point).signal()
    if not signal.any():
        return point
    return point * np.sqrt(abs(np.vdot(signal, kept)) / energy(signal))
