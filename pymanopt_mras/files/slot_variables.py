"""The variables of one slot of a result file, in the types and shapes that they were saved in."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import Note
from .header import text
from .reading import Source


class SlotVariables(NamedTuple):
    """Those whose names begin with ``prefix``, in a file whose indices count from ``base``."""

    source: Source
    prefix: str
    base: int

    def has(self, name: str) -> bool:
        """Whether the file holds a variable. Older versions lack some."""
        return self.prefix + name in self.source.variables

    def array(self, name: str, kind: type = float, *shape: int) -> np.ndarray:
        """Any number of entries of this shape. Only a distance may be infinite."""
        values = self.source.require(self.prefix + name).load()
        is_far = name == "path_distance" and values == np.inf
        numbers = checks.numeric_array(name, np.where(is_far, 0, values), real=kind is not complex)
        if np.any(is_far):
            numbers[is_far] = np.inf
        return numbers.astype(kind).reshape(-1, *shape)

    def indices(self, name: str) -> np.ndarray:
        """From 0."""
        return self.array(name, np.int64) - self.base

    def mask(self, name: str, *shape: int) -> np.ndarray:
        """Booleans."""
        return self.source.require(self.prefix + name).load().reshape(shape) != 0

    def text(self, name: str) -> str:
        """A text variable."""
        return text(self.source, self.prefix + name)

    def lines(self, name: str) -> list[str]:
        """Those of a text; none if it is absent."""
        return self.text(name).splitlines() if self.has(name) else []

    def notes(self, owner: str = "") -> tuple[Note, ...]:
        """The warnings with their codes."""
        codes, texts = self.lines(f"{owner}warning_codes"), self.lines(f"{owner}warnings")
        pairs: Any = itertools.zip_longest(codes, texts, fillvalue="unknown")
        return tuple(itertools.starmap(Note, pairs))
