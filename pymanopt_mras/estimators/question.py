"""What a method is, and what it is given: a checked capture, with the caller's options."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras.detection.axis_mistakes import transformed_notes
from pymanopt_mras.detection.conclusion import conclude
from pymanopt_mras.detection.misfit import late_device_notes
from pymanopt_mras.detection.result import Result, with_warnings_first
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator

_CAPS = ("stages", "iterations", "max_atoms")
_MOST_NOISE = 0.5  # of the received power, which a fit that explains the signal leaves


def solved_once(question: "Question") -> Result:
    """The answer of one run of the solver, with any mistake in the capture that would spoil it."""
    solution = question.solved()
    result = question.concluded(solution)
    if not question.normalised.any():
        return result
    # Devices that passed a test of their own, and explain most of it, rule a conjugate out.
    is_tested = solution.screened is not None and not solution.notes
    mistakes = [] if is_tested and solution.noise_variance < _MOST_NOISE else question.mistakes()
    late = question.operator, question.normalised, solution, result.active
    return with_warnings_first(result, mistakes or late_device_notes(*late))


class Method(NamedTuple):
    """A solver, and what it can do.

    Attributes:
        solver: Maps an operator and a normalised signal to a solution.
        answer: Maps a question to a result, by running the solver as often as it needs.
        on_grid: Whether it fits every cell of the grid, and so takes the ``GRID_OPTIONS``.
        has_error_bars: Whether its solutions have them.
        uses: Of ``"combiners"`` that change with the symbol, ``"squint"``, ``"offsets"``,
            ``"masks"``, and ``"directions"`` if it cannot do without a search over them.
    """

    name: str
    solver: Callable[..., Solution]
    answer: Callable[["Question"], Result] = solved_once
    on_grid: bool = True
    has_error_bars: bool = False
    uses: tuple[str, ...] = ()

    @property
    def options(self) -> list[str]:
        """The solver's keyword arguments."""
        parameters = inspect.signature(self.solver).parameters.values()
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    @property
    def cap_note(self) -> Note:
        """The warning for a run that a cap has stopped."""
        caps = " or ".join(name for name in self.options if name in _CAPS)
        text = f"{self.name} stopped at a cap before it converged, so its estimate may be poor"
        return Note("capped", f"{text}; raise {caps}, or use longer pilots" if caps else text)


@dataclass(frozen=True)
class Question:
    """A checked capture.

    Attributes:
        received: (Mp, Bp), in the caller's units.
        as_given: The caller's own array, which may have further columns.
        scale: What the solver's signal is divided by.
        options: The solver's.
        false_alarm_rate: As in ``estimate``.
        threshold: The same.
    """

    method: Method
    operator: Operator
    received: np.ndarray
    as_given: ArrayLike
    scale: float
    options: dict[str, Any]
    false_alarm_rate: float
    threshold: float | None

    @cached_property
    def normalised(self) -> np.ndarray:
        """(R, P), the solver's signal."""
        return self.operator.prepare(self.received) / self.scale

    def solved(self, operator: Operator | None = None, **changes: Any) -> Solution:
        """Run the solver, with another operator or some options changed if they are given."""
        if not self.normalised.any():
            errors: dict | None = {} if self.method.has_error_bars else None
            return Solution({}, 0.0, [], StopReason.NO_SIGNAL, errors=errors, score=0.0)
        options = self.options | changes
        solution = self.method.solver(operator or self.operator, self.normalised, **options)
        if solution.stop_reason == StopReason.MAX_ITERATIONS:
            solution.notes.append(self.method.cap_note)
        return solution

    def concluded(self, solution: Solution) -> Result:
        """Detect the devices, and go back to the caller's units."""
        rule = self.method.name, self.false_alarm_rate, self.threshold
        return conclude(self.operator, self.normalised, self.scale, solution, *rule)

    def mistakes(self) -> list[str]:
        """A warning if the pilots fit a conjugated or reordered signal far better."""
        return transformed_notes(self.operator, self.received, self.as_given)
