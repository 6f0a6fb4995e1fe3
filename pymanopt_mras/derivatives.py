"""Taylor tests of a Pymanopt problem's gradient and Hessian, on any manifold.

Along a geodesic of velocity v, the cost is ``f + t <grad, v> + t^2 <Hess v, v> / 2 + O(t^3)``.
So on logarithmic axes the error of the model with the gradient has slope 2, and that of the model
with the Hessian too has slope 3. A wrong derivative lowers the slope by 1 (Boumal, *An Introduction
to Optimization on Smooth Manifolds*, 2023, sections 4.8 and 6.8).
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymanopt

from . import checks
from .checks import InputError

_STEPS = 10.0 ** np.arange(-13, 0.1, 0.25)  # in units of the point's own size
_TINY = 5  # of those steps, whose errors are taken for rounding
_CLEAR = 50.0  # times the rounding, from which an error counts
_FITTED = 5  # steps, over which the slope is taken
_SLACK = 0.3  # by which a slope may fall short
_SYMMETRIC = 1e-4  # the relative difference of <a, Hess b> and <Hess a, b> that rounding can make


@dataclass(frozen=True, eq=False, repr=False)
class DerivativeCheck:
    """The outcome of a Taylor test. It is true if the derivative is right.

    Attributes:
        slope: Of the error at the smallest steps that rounding does not hide; infinite if the model
            is exact.
        expected: 2 for a gradient, and 3 for a Hessian.
        is_right: Whether the slope reaches that.
        steps: The lengths of the steps.
        errors: The model's error at each.
    """

    slope: float
    expected: int
    is_right: bool
    steps: np.ndarray
    errors: np.ndarray

    def __bool__(self) -> bool:
        return self.is_right

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors beside a line of the expected slope, and return the axes."""
        from matplotlib import pyplot  # importing the package loads no plotting library

        ax = ax or pyplot.subplots(layout="constrained")[1]
        steps, errors = self.steps[self.errors > 0], self.errors[self.errors > 0]
        (line,) = ax.loglog(steps, errors, ".-", label=f"slope {self.slope:.2f}")
        if len(steps):
            guide = errors[-1] * (steps / steps[-1]) ** self.expected
            shown, label = guide > errors.min(), f"slope {self.expected}, as expected"
            ax.loglog(steps[shown], guide[shown], ":", color=line.get_color(), label=label)
        ax.set(xlabel="step", ylabel="error of the model")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        verdict = "right" if self.is_right else "WRONG"
        return f"DerivativeCheck({verdict}: slope {self.slope:.2f}, and {self.expected} expected)"


def check_gradient(
    problem: pymanopt.Problem,
    point: Any = None,
    rng: np.random.Generator | int | None = None,
    *,
    ax: Any = None,
) -> DerivativeCheck:
    """Test a problem's gradient by finite differences.

    Args:
        problem: On any manifold, a ``Product`` included.
        point: Where to test; a random one by default.
        rng: A Generator or a seed, for the random point and direction.
        ax: Matplotlib axes, on which the errors are then drawn.

    Returns:
        The ``slope``, and whether it ``is_right``. Its ``plot()`` draws the errors.
    """
    line = _Line(problem, point, rng)
    found = line.tested(2, line.taylor_errors(problem.manifold.retraction, 0.0))
    if ax is not None:
        found.plot(ax)
    return found


def check_hessian(
    problem: pymanopt.Problem,
    point: Any = None,
    rng: np.random.Generator | int | None = None,
    *,
    ax: Any = None,
) -> DerivativeCheck:
    """Test a problem's Hessian by finite differences, and that it is symmetric.

    The gradient must be right first. The arguments are those of :func:`check_gradient`.

    Returns:
        The ``slope``, and whether it ``is_right``. Its ``plot()`` draws the errors.
    """
    line, manifold = _Line(problem, point, rng), problem.manifold
    other = line.random("random_tangent_vector", line.point)
    bent, other_bent = (problem.riemannian_hessian(line.point, x) for x in (line.vector, other))
    bend = line.inner(bent, line.vector)
    try:  # the exp of Pymanopt's ComplexCircle drops imaginary parts, and warns of that
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            found = line.tested(3, line.taylor_errors(manifold.exp, bend))
    except (NotImplementedError, np.exceptions.ComplexWarning):
        found = line.tested(3, line.taylor_errors(manifold.retraction, bend))
        if not found:  # a retraction may bend away from the geodesic, which the gradient forgives
            found = line.tested(3, line.gradient_errors(bent)) or found
    size = np.sqrt(max(line.inner(bent, bent) * line.inner(other, other), 0))
    if abs(line.inner(bent, other) - line.inner(line.vector, other_bent)) > _SYMMETRIC * size > 0:
        found = replace(found, is_right=False)
    if ax is not None:
        found.plot(ax)
    return found


class _Line:
    """A point, a random direction, and steps along it."""

    def __init__(self, problem: pymanopt.Problem, point: Any, rng: Any) -> None:
        if not isinstance(problem, pymanopt.Problem):
            raise InputError(f"problem is a {type(problem).__name__}; a Problem is wanted")
        self._problem, self._manifold = problem, problem.manifold
        self._rng = np.random.default_rng() if rng is None else checks.generator(rng)
        self.point = self.random("random_point") if point is None else point
        self.vector = self.random("random_tangent_vector", self.point)
        self._cost = float(problem.cost(self.point))
        self._gradient = problem.riemannian_gradient(self.point)
        if not np.isfinite([self._cost, self.inner(self._gradient, self.vector)]).all():
            raise InputError("the cost or its gradient is not finite at this point")
        self._steps = _STEPS * (_size(self.point) or 1) / (_size(self.vector) or 1)

    def random(self, name: str, *arguments: Any) -> Any:
        """Pymanopt's own manifolds draw from NumPy's global state, which is lent to them."""
        method = getattr(self._manifold, name)
        if "rng" in inspect.signature(method).parameters:
            return method(*arguments, rng=self._rng)
        state = np.random.get_state()  # noqa: NPY002
        try:
            np.random.seed(self._rng.integers(2**32))  # noqa: NPY002
            return method(*arguments)
        finally:
            np.random.set_state(state)  # noqa: NPY002

    def inner(self, first: Any, second: Any) -> float:
        return float(np.real(self._manifold.inner_product(self.point, first, second)))

    def taylor_errors(self, move: Callable, bend: float) -> tuple[np.ndarray, np.ndarray]:
        """The model's error at each step, and what rounding can make of it."""
        with np.errstate(all="ignore"):
            costs = np.array([float(self._problem.cost(x)) for x in self._points(move)])
        model = self._steps * self.inner(self._gradient, self.vector) + self._steps**2 * bend / 2
        errors = np.abs(costs - self._cost - model)
        # A cost in single precision does not change at all over the smaller steps.
        is_lost = (costs == self._cost) & (costs != self._cost).any()
        rounding = max(errors[:_TINY].max(), errors.max(where=is_lost, initial=0))
        return errors, np.maximum(rounding, np.finfo(float).eps * np.abs(costs))

    def gradient_errors(self, bent: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same from the gradient's change, times the step, so that the slope is 3 again."""
        manifold, errors = self._manifold, []
        for step, point in zip(
            self._steps.tolist(), self._points(manifold.retraction), strict=True
        ):
            carried = manifold.transport(
                point, self.point, self._problem.riemannian_gradient(point)
            )
            errors.append(manifold.norm(self.point, carried - self._gradient - step * bent))
        return self._steps * errors, self._steps * max(errors[:_TINY])

    def _points(self, move: Callable) -> Iterator[Any]:
        return (move(self.point, step * self.vector) for step in self._steps.tolist())

    def tested(self, expected: int, measured: tuple[np.ndarray, np.ndarray]) -> DerivativeCheck:
        errors, rounding = measured
        is_finite = np.isfinite(errors)
        steps, errors, rounding = (x[is_finite] for x in (self._steps, errors, rounding))
        clear = np.flatnonzero(errors > _CLEAR * rounding)[:_FITTED]
        slope = np.inf
        if len(clear) > 1:  # the median is not misled by a step at which the error changes sign
            slope = float(np.median(np.diff(np.log(errors[clear])) / np.diff(np.log(steps[clear]))))
        return DerivativeCheck(slope, expected, slope > expected - _SLACK, steps, errors)


def _size(value: Any) -> float:
    """The norm of all the numbers in a point or a vector, whatever its layout."""
    if isinstance(value, list | tuple):
        return float(np.linalg.norm([_size(part) for part in value]))
    return float(np.linalg.norm(np.ravel(value)))
