"""The paper's method for sparse, low-rank matrices under any linear operator.

As in ``solvers.py``, an optimizer runs in stages under a penalty that is set for a noise *level*.
That level starts at the size of the data, and is lowered stage by stage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import rms
from pymanopt_mras._helpers.threads import blas_threads
from pymanopt_mras.detection.solution import StopReason
from pymanopt_mras.errors import InputError, Note, codes_of, warn_of
from .descent import Descent
from .initialization import best_factors
from .line_search import Progress
from .measurements import Measurements
from .operator_cost import OperatorCost
from .penalties import PENALTIES, GroupLog, SmoothedL1, WeightedPenalty

_GROUPS: dict[str, Any] = {
    "rows": [(2,)],
    "both": [(2,), (1,)],
    "entries": [()],
}  # the axes of each one's means
_OPTIMIZERS = ("conjugate-gradient", "steepest-descent")
_STRENGTH = 2.5  # of the log penalty, over that of a Gaussian prior with each group's own variance
_WIDTH = 1.2  # of the noise in a group's unknowns, under which its power counts as zero
_FIRST_LEVEL = 1.0  # of the data's rms
_COOLING, _FAST_COOLING = (
    0.9,
    0.25,
)  # of the level in a stage, while the support is sought and after
_FOUND = 0.3  # of the level; a fit that leaves less noise has found its support
_UNDECIDED = 0.1  # of the noise that the unknowns take in, unless more is still being pushed out
_SEARCHED = 1.05  # what an unknown counts for, since a search chose it
_KEPT_BACK = 0.05  # of the calls, for settling
_POOR = 0.1  # the relative error, as the noise implies it, that brings a warning
_LEAST_LEVEL = 1e-5  # which leaves a bias of about its square
_ITERATIONS = 6  # in a stage
_SETTLED = 0.02  # of the noise that the unknowns take in; a stage that moves less is the last
_SATURATED = 0.55  # unknowns for each measurement, from which only an exact fit is sure
_EXACT = 1e-6  # of the rms of y


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """What :func:`sparse_low_rank` found.

    Attributes:
        matrix: In the shape that was asked for; real if the operator and ``y`` are.
        point: (k, rows + columns, rank) on the manifold. Its slices ``[J; R]`` give ``J R^H``.
        stop_reason: Why it stopped.
        unknowns: How many numbers the data decided.
        operator_calls: The products with the operator and with its adjoint.
        warnings: The text of every warning that it raised.
    """

    matrix: np.ndarray
    point: np.ndarray
    stop_reason: StopReason
    unknowns: float
    operator_calls: int
    warnings: tuple[str, ...]

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A stable name for the kind of each of ``warnings``."""
        return codes_of(self.warnings)

    def __repr__(self) -> str:
        size = f"matrix {self.matrix.shape}, {self.unknowns:.0f} unknowns"
        return f"Recovery({size}, {self.stop_reason})"


def sparse_low_rank(
    operator: Any,
    y: ArrayLike,
    shape: tuple[int, ...],
    rank: int,
    sparse: str | None = "both",
    *,
    penalty: str = "log",
    optimizer: str = "conjugate-gradient",
    max_calls: int = 1200,
) -> Recovery:
    """Find a matrix X that is sparse and of low rank, from ``y = operator @ X.ravel() + noise``.

    Neither the sparsity nor the noise level is needed.

    Args:
        operator: An array, a sparse matrix, or a SciPy or PyLops operator.
        y: The measurements.
        shape: (rows, columns), or (k, rows, columns) for k matrices.
        rank: Of each matrix.
        sparse: ``"rows"`` if few rows are nonzero, ``"both"`` if few columns are too,
            ``"entries"``, or None for a low rank alone.
        penalty: ``"log"``, or ``"l1"`` for the paper's smoothed l1, which acts on the entries.
        optimizer: Pymanopt's ``"conjugate-gradient"`` or ``"steepest-descent"``.
        max_calls: A cap on the products with the operator and its adjoint.

    Returns:
        The ``matrix``, the manifold's ``point``, and the ``stop_reason``.

    Raises:
        InputError: An argument cannot be used, or the operator's adjoint is wrong.

    Example:
        >>> import numpy as np
        >>> import pymanopt_mras as mras
        >>> rng, truth = np.random.default_rng(0), np.zeros((40, 10))
        >>> truth[:4] = np.outer([1, -2, 1, 3], rng.standard_normal(10))
        >>> operator = rng.standard_normal((70, 400))
        >>> found = mras.sparse_low_rank(operator, operator @ truth.ravel(), (40, 10), 1, "rows")
        >>> np.allclose(found.matrix, truth, atol=1e-5)
        True
    """
    data, rank = _checked(operator, y, shape, rank, sparse, penalty)
    descent = Descent(checks.choice("optimizer", optimizer, _OPTIMIZERS) == _OPTIMIZERS[0], True)
    data.level()
    most, size = checks.integer("max_calls", max_calls, 1), rms(data.y)
    point = np.zeros((data.shape[0], sum(data.shape[1:]), rank), complex)
    matrices, reason, unknowns, noise = np.zeros(data.shape), StopReason.NO_SIGNAL, 0.0, 0.0
    if size:
        cost = OperatorCost(data, data.y / size, 1 / data.column_norm, rank, GroupLog(()))
        penalty_at = partial(_penalty, penalty, sparse, data.shape, rank, norm=1.0)
        stages = _Stages(cost, descent, penalty_at, most)
        with blas_threads(len(data.y) * matrices.size * 100):
            point, reason = stages.solve(_start(cost, rank), cools=sparse is not None)
        noise = stages.noise(point)
        last = cost.at(point)
        unit, unknowns = size / data.column_norm, last.unknowns
        point, matrices = point * np.sqrt(unit), last.matrices * unit
    notes = _notes(reason, unknowns, noise, len(data.y), most)
    warn_of(notes)
    matrix = (matrices.real if data.is_real else matrices + 0j).reshape(tuple(map(int, shape)))
    return Recovery(matrix, point, reason, unknowns, data.calls, notes)


def sparse_low_rank_problem(
    operator: Any,
    y: ArrayLike,
    shape: tuple[int, ...],
    rank: int,
    sparse: str | None = "both",
    *,
    penalty: str = "log",
    level: float = 0.3,
) -> tuple[pymanopt.Problem, np.ndarray]:
    """One stage of :func:`sparse_low_rank`, with the same arguments, for your own optimizer.

    The penalty is set for noise whose rms is ``level`` times that of ``y``. It has many local
    minima at a low level, so lower that step by step, and start each from the last one's point.

    Returns:
        The Problem, and a point to start from. A point's slices ``[J; R]`` give ``X = J R^H``.
    """
    data, rank = _checked(operator, y, shape, rank, sparse, penalty)
    if not data.y.any():
        raise InputError("y is all zero, so the answer is the zero matrix")
    noise = checks.number("level", level, 0, strict=True) * rms(data.y)
    own = _penalty(penalty, sparse, data.shape, rank, noise, data.column_norm)
    cost = OperatorCost(data, data.y, 1.0, rank, own)
    return cost.problem(), _start(cost, rank)


def _checked(
    operator: Any, y: ArrayLike, shape: Any, rank: int, sparse: str | None, penalty: str
) -> tuple[Measurements, int]:
    if np.shape(shape) not in ((2,), (3,)):
        raise InputError(f"shape is {shape!r}; (rows, columns) or (k, rows, columns) is wanted")
    count, rows, columns = (checks.integer("each size in shape", x, 1) for x in (1, *shape)[-3:])
    rank = checks.integer("rank", rank, 1, min(rows, columns), "at most the rows and the columns")
    if sparse is not None:
        checks.choice("sparse", sparse, _GROUPS)
    checks.choice("penalty", penalty, PENALTIES)
    return Measurements(operator, y, (count, rows, columns)), rank


def _penalty(
    name: str, sparse: str | None, shape: tuple[int, int, int], rank: int, level: float, norm: float
) -> WeightedPenalty:
    """For noise of this rms, under an operator whose columns have this norm.

    A row of X has only ``rank`` unknowns of its own, so its entries share their penalty.
    """
    if sparse is None:
        return GroupLog(())
    by_entry = rank * (shape[1] + shape[2]) / (shape[1] * shape[2])
    if name == "l1":
        size = level * np.sqrt(by_entry)
        return SmoothedL1(size * norm, 30 * norm / size)
    groups = []
    for axes in _GROUPS[sparse]:
        noise = level**2 * (rank / shape[axes[0]] if axes else by_entry)
        groups.append((axes, _STRENGTH * noise, norm / np.sqrt(_WIDTH * noise)))
    return GroupLog(tuple(groups))


def _start(cost: OperatorCost, rank: int) -> np.ndarray:
    """The best low-rank match of the data, times the gain that fits best."""
    back = cost.data.adjoint(cost.y)
    point = best_factors(back.real if cost.data.is_real else back, rank) + 0j
    if not point.any():
        return point
    point /= rms(point)
    signal = cost.at(point).residual + cost.y
    return point * np.sqrt(abs(np.vdot(signal / rms(signal), cost.y)) / (rms(signal) * signal.size))


class _Stages:
    """The search. The data have unit rms, and the operator's columns unit norm."""

    def __init__(
        self, cost: OperatorCost, descent: Descent, penalty_at: Callable, most_calls: int
    ) -> None:
        self._cost, self._descent, self._penalty_at = cost, descent, penalty_at
        self._most_calls, self._count = most_calls, len(cost.y)

    def solve(self, point: np.ndarray, *, cools: bool) -> tuple[np.ndarray, StopReason]:
        """Cool, and then settle at the level that predicts best."""
        point, level = self._cooled(point) if cools else (point, _LEAST_LEVEL)
        while self._has_calls(0):
            before, point = self._cost.at(point).matrices, self._stage(point, level)
            now = self._cost.at(point)
            least = _SETTLED * self.noise(point) * np.sqrt(now.unknowns + 1)
            if np.linalg.norm(now.matrices - before) <= max(least, 1e-8 * np.linalg.norm(before)):
                return point, StopReason.CONVERGED
        self._cost.penalty = self._penalty_at(level)
        return point, StopReason.MAX_ITERATIONS

    def _cooled(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The point and the level with the least generalised cross-validation error.

        A wrong support looks like noise, so cooling goes on until the fit has no freedom left.
        """
        level, best = _FIRST_LEVEL, (np.inf, point, _FIRST_LEVEL)
        while self._has_calls(_KEPT_BACK) and level >= _LEAST_LEVEL:
            point = self._stage(point, level)
            now = self._cost.at(point)
            if (free := 1 - _SEARCHED * now.unknowns / self._count) < 0.02:
                break
            if (error := rms(now.residual) / free) < best[0]:
                best = error, point, level
            # The smoothed l1 never pushes an entry all the way out, so it is not waited for.
            is_clear = isinstance(self._cost.penalty, SmoothedL1)
            is_clear |= now.undecided < _UNDECIDED * level**2 * now.unknowns
            is_found = is_clear and self.noise(point) < _FOUND * level
            level *= _FAST_COOLING if is_found else _COOLING
        return best[1:]

    def noise(self, point: np.ndarray) -> float:
        """The rms of the noise, if that is all that the fit leaves."""
        now = self._cost.at(point)
        return rms(now.residual) / np.sqrt(max(1 - now.unknowns / self._count, 0.1))

    def _stage(self, point: np.ndarray, level: float) -> np.ndarray:
        self._cost.penalty = self._penalty_at(level)
        point = self._descent.run(self._cost, point, level * 1e-3, _ITERATIONS, Progress())[0]
        return point.real + 0j if self._cost.data.is_real else point

    def _has_calls(self, kept_back: float) -> bool:
        """Whether another stage would leave this share of the calls."""
        data = self._cost.data
        for_a_stage = 5 * _ITERATIONS * (1 + (data.has_real_operator and not data.is_real))
        return data.calls + for_a_stage <= (1 - kept_back) * self._most_calls


def _notes(
    reason: StopReason, unknowns: float, noise: float, count: int, most: int
) -> tuple[str, ...]:
    notes = []
    if reason is StopReason.MAX_ITERATIONS:
        text = (
            f"sparse_low_rank did not converge within max_calls = {most}, so the matrix may be poor"
        )
        notes.append(Note("capped", f"{text}; raise max_calls, or take more measurements"))
    if unknowns > (_SATURATED if noise > _EXACT else 0.95) * count:
        text = (
            f"the fit has about {unknowns:.0f} unknowns for {count} measurements, so it would "
            "match any data and may mean nothing; take more measurements, or lower rank"
        )
        notes.append(Note("saturated", text))
    elif noise * np.sqrt(unknowns / (count - unknowns)) > _POOR or noise > 0.7:
        text = (
            f"{noise:.0%} of the rms of y is left unexplained; unless that is noise, the support "
            "is wrong, and more measurements or another rank are needed"
        )
        notes.append(Note("poor", text))
    return tuple(notes)
