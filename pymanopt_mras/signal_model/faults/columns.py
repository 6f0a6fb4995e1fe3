"""What the faults that multiply whole columns have in common."""

import numpy as np

from ...arrays import energy
from ..effects import Effects
from .base import Explanation, Fault


def without(fit: Explanation, present: Fault | None) -> tuple[np.ndarray, np.ndarray]:
    """The (R, P) data with a fault's factor on them, and the fitted signal without it."""
    data, fitted = fit.received, fit.received - fit.residual
    if present is not None:
        data = data * present.effects.common
        if present.effects.column_gains is not None:
            fitted = fitted / present.effects.column_gains
    return data, fitted


def column_effects(factor: np.ndarray, left: np.ndarray) -> tuple[Effects, float]:
    """The effects of a (P,) factor, and the energy of the (R, P) residual ``left`` under them.

    A gain may come before the noise or after it, and the one that leaves the noise whiter is taken.
    The factor's magnitudes must have a geometric mean of 1.
    """
    sizes = np.abs(factor)
    if np.ptp(sizes) > 1e-9 and (before := energy(left)) < energy(left / sizes):
        return Effects(common=factor / sizes, column_gains=sizes), before
    return Effects(common=factor), energy(left / sizes)
