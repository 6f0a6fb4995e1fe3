"""Taylor tests of a Pymanopt problem's gradient and Hessian, on any manifold.

Along a geodesic of velocity v, the cost is ``f + t <grad, v> + t^2 <Hess v, v> / 2 + O(t^3)``.
So on logarithmic axes the error of the model with the gradient has slope 2, and that of the model
with the Hessian too has slope 3. A wrong derivative lowers the slope by 1 (Boumal, *An Introduction
to Optimization on Smooth Manifolds*, 2023, sections 4.8 and 6.8).
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymanopt

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError

_STEPS = 10.0 ** np.arange(-13, 0.1, 0.25)  # in units of the point's own size
_TINY = 5  # of those steps, whose errors are taken for rounding
_NUDGE = 0.01  # of a step; the errors so far on either side show its rounding
_CLEAR = 50.0  # times the rounding, from which an error counts
_FITTED = 5  # steps, over which the slope is taken
_SLACK = 0.3  # by which a slope may fall short
_SHARP = 0.05  # the share of a derivative by which the test must be able to see it off
_DOUBLE = 1e-10  # of the cost's changes; double precision resolves less
_ROUNDED = 1e-4  # the share by which rounding can spoil a symmetry, or leave the tangent space
_FAILURES = {
    "slope": "WRONG: slope {slope:.2f}, and {expected} expected",
    "finite": "WRONG: it gives NaN or infinity",
    "tangent": "WRONG: it is not a tangent vector",
    "symmetric": "WRONG: it is not symmetric",
    "rounding": "nothing can be told: rounding hides the slope; use double precision",
    "": "right: slope {slope:.2f}, and {expected} expected",
}


@dataclass(frozen=True, eq=False, repr=False)
class DerivativeCheck:
    """The outcome of a Taylor test. It is true if the derivative is shown to be right.

    Attributes:
        slope: Of the error at the smallest steps that rounding does not hide; infinite if the model
            is exact.
        expected: 2 for a gradient, and 3 for a Hessian.
        failed: The test that failed, or ``""``: ``"slope"``, ``"finite"``, ``"tangent"`` or
            ``"symmetric"``. It is ``"rounding"`` if nothing can be told.
        steps: The lengths of the steps.
        errors: The model's error at each.
    """

    slope: float
    expected: int
    failed: str
    steps: np.ndarray
    errors: np.ndarray

    @property
    def is_right(self) -> bool:
        """Whether it passed every test."""
        return not self.failed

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
        return f"DerivativeCheck({_FAILURES[self.failed].format(**vars(self))})"


def check_gradient(
    problem: pymanopt.Problem,
    point: Any = None,
    rng: np.random.Generator | int | None = None,
    *,
    ax: Any = None,
) -> DerivativeCheck:
    """Test a problem's gradient by finite differences, and that it is tangent.

    Args:
        problem: On any manifold, a ``Product`` included.
        point: Where to test; a random one by default.
        rng: A Generator or a seed, for the random point and direction.
        ax: Matplotlib axes, on which the errors are then drawn.

    Returns:
        The ``slope``, and whether it ``is_right``. Its ``plot()`` draws the errors.
    """
    line = _Line(problem, point, rng)
    found = line.tested(2, line.along, line.taylor_errors(problem.manifold.retraction, 0.0))
    found = replace(found, failed=line.flaw_of(line.gradient) or found.failed)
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
    """Test a problem's Hessian by finite differences, and that it is tangent and symmetric.

    The gradient must be right first. The arguments are those of :func:`check_gradient`.

    Returns:
        The ``slope``, and whether it ``is_right``. Its ``plot()`` draws the errors.
    """
    line, manifold = _Line(problem, point, rng), problem.manifold
    other = line.random("random_tangent_vector", line.point)
    try:
        bent, other_bent = (problem.riemannian_hessian(line.point, x) for x in (line.vector, other))
    except (NotImplementedError, ValueError) as error:
        raise InputError(
            f"Pymanopt cannot take this problem's Hessian on {type(manifold).__name__} ({error}); "
            "give the Problem a riemannian_hessian"
        ) from error
    bend = line.inner(bent, line.vector)
    try:  # the exp of Pymanopt's ComplexCircle drops imaginary parts, and warns of that
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            found = line.tested(3, bend / 2, line.taylor_errors(manifold.exp, bend))
    except (NotImplementedError, np.exceptions.ComplexWarning):
        found = line.tested(3, bend / 2, line.taylor_errors(manifold.retraction, bend))
        if not found:  # a retraction may bend away from the geodesic, which the gradient forgives
            found = line.tested(3, bend, line.gradient_errors(bent)) or found
    size = np.sqrt(max(line.inner(bent, bent) * line.inner(other, other), 0))
    skew = abs(line.inner(bent, other) - line.inner(line.vector, other_bent))
    flaw = line.flaw_of(bent) or line.flaw_of(other_bent)
    found = replace(
        found, failed=flaw or "symmetric" * bool(skew > _ROUNDED * size > 0) or found.failed
    )
    if ax is not None:
        found.plot(ax)
    return found


class _Errors(NamedTuple):
    """At each step: the model's error, what rounding can make of it, and the cost's change."""

    errors: np.ndarray
    rounding: np.ndarray
    changes: np.ndarray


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
        self.gradient = problem.riemannian_gradient(self.point)
        self.along = self.inner(self.gradient, self.vector)
        if not np.isfinite([self._cost, self.along]).all():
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

    def flaw_of(self, vector: Any) -> str:
        """Whether a derivative is not finite or not tangent, which no slope shows."""
        if not np.isfinite(size := _size(vector)):
            return "finite"
        with suppress(NotImplementedError), np.errstate(all="ignore"):
            tangent = self._manifold.to_tangent_space(self.point, vector)
            # Near an optimum a gradient is all rounding, so one from nearby sets the scale too.
            nearby = self._manifold.retraction(self.point, float(self._steps[-9]) * self.vector)
            size += _size(self._problem.riemannian_gradient(nearby))
            if np.linalg.norm(_flat(vector) - _flat(tangent)) > _ROUNDED * size:
                return "tangent"
        return ""

    def taylor_errors(self, move: Callable, bend: float) -> _Errors:
        """Of the cost's model."""
        steps = np.outer([1, 1 - _NUDGE, 1 + _NUDGE], self._steps)
        with np.errstate(all="ignore"):
            costs = np.array(
                [[float(self._problem.cost(x)) for x in self._points(move, row)] for row in steps]
            )
            signed = costs - self._cost - steps * self.along - steps**2 * bend / 2
            is_single = np.array_equal(costs.astype(np.float32), costs, equal_nan=True)
            jitter = np.abs(signed[1] + signed[2] - 2 * signed[0]) / 2
        errors, costs = np.abs(signed[0]), costs[0]
        # A cost in single precision does not change at all over the smaller steps.
        is_lost = (costs == self._cost) & (costs != self._cost).any()
        least = max(errors[:_TINY].max(), errors.max(where=is_lost, initial=0))
        digits = np.finfo(np.float32 if is_single else float).eps * np.abs(costs)
        rounding = np.fmax(np.fmax(least, digits), np.fmax.accumulate(jitter))
        return _Errors(errors, rounding, np.abs(costs - self._cost))

    def gradient_errors(self, bent: Any) -> _Errors:
        """The same from the gradient's change, times the step, so that the slope is 3 again."""
        manifold, sizes = self._manifold, []
        points = self._points(manifold.retraction, self._steps)
        for step, point in zip(self._steps.tolist(), points, strict=True):
            theirs = self._problem.riemannian_gradient(point)
            change = manifold.transport(point, self.point, theirs) - self.gradient
            sizes.append([manifold.norm(self.point, x) for x in (change - step * bent, change)])
        errors, changes = np.transpose(sizes)
        return _Errors(*(self._steps * x for x in (errors, errors[:_TINY].max(), changes)))

    def _points(self, move: Callable, steps: np.ndarray) -> Iterator[Any]:
        return (move(self.point, step * self.vector) for step in steps.tolist())

    def tested(self, expected: int, claim: float, measured: _Errors) -> DerivativeCheck:
        """``claim`` is the factor of the model's last term, which is the one under test."""
        is_finite = np.isfinite(measured.errors)
        steps, errors, rounding, changes = (x[is_finite] for x in (self._steps, *measured))
        clear = np.flatnonzero(errors > _CLEAR * rounding)[:_FITTED]
        slope = np.inf
        if len(clear) > 1:  # the median is not misled by a step at which the error changes sign
            slope = float(np.median(np.diff(np.log(errors[clear])) / np.diff(np.log(steps[clear]))))
        # The least mistake in the claim that would have shown. It must be small beside the claim,
        # or else, where that is zero, beside how the cost changes.
        powers = steps ** (expected - 1)
        unseen = np.min(np.maximum(errors, _CLEAR * rounding) / powers, initial=np.inf)
        usual = np.max((changes / powers)[-_TINY:], initial=0)
        is_sharp = unseen <= max(_SHARP * abs(claim), _DOUBLE ** (1 / expected) * usual)
        is_sharp |= len(steps) > 0 and not (errors.any() or changes.any())
        failed = "slope" if slope <= expected - _SLACK else "" if is_sharp else "rounding"
        return DerivativeCheck(slope, expected, failed, steps, errors)


def _flat(value: Any) -> np.ndarray:
    """All the numbers in a point or a vector, whatever its layout."""
    if isinstance(value, list | tuple):
        return np.concatenate([_flat(part) for part in value])
    return np.ravel(value)


def _size(value: Any) -> float:
    return float(np.linalg.norm(_flat(value)))
