"""Orthogonal matching pursuit with a growing Cholesky factor and a stop at the noise level."""

import numpy as np
from scipy.linalg import solve_triangular

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator
from .stacked import Stacked

_NOISE_FLOOR = 1e-24
_MOST_COUPLED_ATOMS = 4000  # bounds the factor at 256 MB


def omp(
    operator: Operator,
    received: np.ndarray,
    *,
    noise_variance: float | None = None,
    max_atoms: int | None = None,
    batch: bool = True,
) -> Solution:
    """Add the best-matching atoms until none stands out from the noise.

    Where every antenna is sampled and ``num_angles`` is ``num_antennas``, the angles are
    independent, and each runs its own pursuit.

    Args:
        operator: The normalised measurement operator.
        received: The normalised signal.
        noise_variance: Taken from the residual if absent.
        max_atoms: Stop once this many atoms are in.
        batch: Take the best atom of many angles from each matched filter, not just one atom.
    """
    most = np.inf if max_atoms is None else checks.integer("max_atoms", max_atoms, 1)
    stacked, search = Stacked(operator, np.complex128), Stacked(operator)
    num_angles, separate = stacked.shape[0], operator.separates_angles
    beams = operator.beams(received)
    fits = [_LeastSquares(stacked, beams) for _ in range(num_angles if separate else 1)]
    room = operator.size // len(fits)
    capacity = min(max(3 * room // 4, 1), _MOST_COUPLED_ATOMS)
    # Noise passes this in about one angle of ten.
    threshold = np.log(stacked.shape[1]) + 2
    residual, history = received, []
    while True:
        counts = np.array([len(fit.rows) for fit in fits])
        left = power(operator.beams(residual)).sum(axis=1) if separate else energy(residual)
        noise = float(np.median(left / np.maximum(room - counts, 1)))
        noise = max(noise if noise_variance is None else noise_variance, _NOISE_FLOOR)
        matches = power(search.adjoint((residual / noise**0.5).astype(np.complex64)))
        columns, peaks = matches.argmax(axis=1), matches.max(axis=1)
        peaks *= counts < capacity
        rows = _rows_to_grow(operator, peaks, threshold)
        rows = rows[: int(min(len(rows) if batch else 1, most - counts.sum()))]
        if separate:
            added = sum(fits[row].add(np.array([row]), columns[[row]]) for row in rows)
        else:
            added = fits[0].add(rows, columns[rows]) if len(rows) else 0
        if not added:
            break
        residual = received - stacked.left @ _beam_signal(stacked, fits)
        history.append(energy(residual) / 2)
    estimate = np.zeros(stacked.shape, dtype=complex)
    for fit in fits:
        estimate[fit.rows, fit.columns] = fit.values
    limited = counts.sum() >= most or counts.max() >= capacity
    reason = StopReason.MAX_ITERATIONS if limited else StopReason.NOISE_LEVEL
    return stacked.solution(estimate, noise, history, reason)


def _rows_to_grow(operator: Operator, peaks: np.ndarray, threshold: float) -> np.ndarray:
    """Significant angles, best first, without those that a better one's sidelobe may explain."""
    rows = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks > threshold)]
    if operator.separates_angles:
        return rows
    coherence = power(operator.angle_gram(rows[:, None], rows))
    shadowed = np.tril(coherence > 0.15, -1).any(axis=1)
    return rows[~shadowed & (peaks[rows] >= 0.4 * peaks.max())]


def _beam_signal(stacked: Stacked, fits: list["_LeastSquares"]) -> np.ndarray:
    signal = np.zeros((stacked.shape[0], stacked.right.shape[1]), dtype=complex)
    for fit in fits:
        for row in np.unique(fit.rows):
            mine = fit.rows == row
            signal[row] = fit.values[mine] @ stacked.right[fit.columns[mine]]
    return signal


class _LeastSquares:
    """The least-squares fit on a growing set of atoms, each an angle row and a delay column."""

    def __init__(self, stacked: Stacked, beams: np.ndarray) -> None:
        self._stacked, self._beams = stacked, beams
        self.rows = self.columns = np.zeros(0, dtype=int)
        self.values = self._projections = np.zeros(0, dtype=complex)
        self._factor = np.zeros((0, 0), dtype=complex)

    def add(self, rows: np.ndarray, columns: np.ndarray) -> int:
        """Extend the factor by these atoms; return how many were independent enough to add."""
        old, right = len(self.rows), self._stacked.right
        all_rows, all_columns = np.append(self.rows, rows), np.append(self.columns, columns)
        gram = (right[all_columns] @ right[columns].conj().T).conj()
        gram *= self._stacked.operator.angle_gram(all_rows[:, None], rows)
        cross = gram[:old]
        if old:
            cross = solve_triangular(self._factor, cross, lower=True, check_finite=False)
        schur = gram[old:] - cross.conj().T @ cross
        if np.linalg.eigvalsh(schur)[0] < 1e-6:
            return self.add(rows[:1], columns[:1]) if len(rows) > 1 else 0
        corner = np.linalg.cholesky(schur)
        matches = (right[columns].conj() * self._beams[rows]).sum(axis=1)
        projections = np.linalg.solve(corner, matches - cross.conj().T @ self._projections)
        self._factor = np.block([[self._factor, np.zeros_like(cross)], [cross.conj().T, corner]])
        self._projections = np.append(self._projections, projections)
        self.rows, self.columns = all_rows, all_columns
        self.values = solve_triangular(
            self._factor.T, self._projections.conj(), lower=False, check_finite=False
        ).conj()
        return len(rows)
