"""The paper's truncated spectral start."""

import numpy as np

from .. import checks
from ..arrays import energy
from ..signal_model.operator import Operator
from .cost import Factors

DEFAULT_RANK = 2
DEFAULT_OMEGA = 3.0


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


def truncated_spectral_start(
    operator: Operator, received: np.ndarray, rank: int, omega: float
) -> np.ndarray:
    """The (N, M1 + D, rank) factors of each device's best low-rank match.

    Entries of ``received`` above ``omega`` times its mean magnitude are zeroed first. Because
    all devices match the same signal, the matches overshoot; one least-squares gain undoes that.
    """
    omega = checks.number("omega", omega, 0, strict=True)
    magnitude = np.abs(received)
    truncated = np.where(magnitude <= omega * magnitude.mean(), received, 0)
    if not truncated.any():  # a zero start would never move
        truncated = received
    point = balanced_factors(operator.adjoint(truncated), rank)
    signal = Factors(operator, np.repeat(operator.pilots, rank, axis=0), point).signal()
    if not signal.any():
        return point
    return point * np.sqrt(abs(np.vdot(signal, truncated)) / energy(signal))
