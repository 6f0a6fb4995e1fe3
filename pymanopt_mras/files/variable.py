"""A variable in a file, known by its header until someone asks for its values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import checks


@dataclass(frozen=True)
class Variable:
    """A named array.

    Attributes:
        name: With dots for the fields of structs.
        shape: As its writer saw it.
        read: Gives the values, with no check on their size.
        refusal: Why it cannot be loaded, if it cannot.
    """

    name: str
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    refusal: str = ""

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
