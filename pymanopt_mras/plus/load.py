"""How many of the signal's dimensions a term uses up."""

from typing import NamedTuple

import numpy as np

from ..arrays import energy
from ..signal_model.operator import Operator


class Load(NamedTuple):
    """The effective number of complex values that a term has fitted, and the (beams,) share of
    each beam's dimensions that they take."""

    unknowns: float
    in_beams: np.ndarray

    @classmethod
    def along(cls, operator: Operator, atoms: np.ndarray, unknowns: np.ndarray) -> "Load":
        """The load of a stack of spatial atoms, given the unknowns that each one carries."""
        roots = np.sqrt(unknowns).astype(atoms.real.dtype)
        vectors = atoms[operator.space.sample] * roots[:, None]
        if not (total := energy(vectors) / len(vectors)):
            return cls.even(operator, 0.0)
        return cls(total, operator.space.beam_powers(vectors).astype(float) / len(operator.columns))

    @classmethod
    def even(cls, operator: Operator, unknowns: float) -> "Load":
        """The load of unknowns that are spread evenly over all directions."""
        return cls(unknowns, np.full(operator.space.num_beams, unknowns / operator.size))
