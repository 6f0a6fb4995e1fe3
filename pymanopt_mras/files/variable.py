"""A variable in a file, known by its header until someone asks for its values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers import checks

MOST_CELLS = 2**20


@dataclass(frozen=True)
class Variable:
    """A named array.

    Attributes:
        name: With dots for the fields of structs.
        shape: As its writer saw it.
        read: Gives the values, with no check on their size.
        refusal: Why it cannot be loaded, if it cannot.
        integer_bits: Of each part, if it is stored as signed integers. Complex ones load as floats.
    """

    name: str
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    refusal: str = ""
    integer_bits: int = 0

    @classmethod
    def refused(cls, name: str, why: str) -> "Variable":
        """One that is listed, and harmless unless it is needed."""
        return cls(name, (), lambda: np.zeros(0), why)

    def load(self) -> np.ndarray:
        """The values, unless the header claims more than the size limit."""
        if self.refusal:
            raise checks.InputError(f"{self.name} is {self.refusal}")
        checks.within_limit(f"the size of {self.name}", *self.shape)
        return self.read()


def slots_in_cells(name: str, cells: Callable[[], list[Variable]]) -> Variable:
    """A cell array, which loads as its equal matrices stacked along a last axis."""

    def read() -> np.ndarray:
        parts = cells()
        if len(shapes := {part.shape for part in parts}) != 1:
            raise checks.InputError(
                f"{name} is a cell array; its cells must be matrices of one shape"
            )
        checks.within_limit(f"the size of {name}", len(parts), *shapes.pop())
        stack = np.stack([part.load() for part in parts], axis=-1)
        if stack.dtype.kind not in "biufc":
            raise checks.InputError(f"{name} is a cell array; its cells must hold numbers")
        return stack

    return Variable(name, (2,), read)  # its true shape is not known until its cells are
