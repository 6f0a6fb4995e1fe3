"""How faults change the model. With ``S`` the devices' signal on the antennas, each
device's times its own ``device_gains``::

    received = common * (combiner @ (antenna_gains * S * column_gains) + noise) + known

The noise has the covariance ``I + excess`` over the rows, and ``1 / column_weights**2`` times that
in each column. ``common`` and ``known`` are taken off the data; the rest goes into the atoms.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint
from .axes import FurtherAxis


@dataclass(frozen=True, eq=False)
class Effects:
    """Each is None where the receiver is ideal.

    Attributes:
        antenna_gains: (M,).
        column_gains: (P,).
        device_gains: (P,) for each device whose pilot is multiplied by them.
        common: Broadcasts to (R, P).
        known: (R, P).
        column_weights: (P,).
        excess: (combiners, R, R), in noise variances.
        hides: Whether that comes from a direction that has nothing to do with the devices.
        axes: Of the atoms, after direction and delay.
        offset: The frequency offset that is a part of ``common``, in cycles a symbol.
    """

    antenna_gains: np.ndarray | None = None
    column_gains: np.ndarray | None = None
    device_gains: Mapping[int, np.ndarray] | None = None
    common: np.ndarray | None = None
    known: np.ndarray | None = None
    column_weights: np.ndarray | None = None
    excess: np.ndarray | None = None
    hides: bool = False
    axes: tuple[type[FurtherAxis], ...] = ()
    offset: float = 0.0

    def __add__(self, other: "Effects") -> "Effects":
        both = {}
        for name in self.__dataclass_fields__:
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours is None:
                both[name] = theirs
            elif theirs is not None:
                adds = name in ("known", "excess", "hides", "axes", "offset")
                both[name] = ours + theirs if adds else ours * theirs
        return replace(self, **both)

    @cached_property
    def whitening(self) -> np.ndarray | None:
        """(combiners, R, R), ``(I + excess)^-1/2``."""
        if self.excess is None:
            return None
        values, basis = np.linalg.eigh(self.excess)
        return (basis / np.sqrt(np.maximum(1 + values, 1e-12))[:, None]) @ adjoint(basis)

    def log_jacobian(self, rows: int, combiners: np.ndarray) -> float:
        """The nats that the data's density loses to the rescaling; ``combiners`` is (P,)."""
        nats = 0.0
        for factor, sign in ((self.common, 2), (self.column_weights, -2)):
            if factor is not None:
                nats += sign * np.log(np.abs(factor)).mean() * rows * len(combiners)
        if self.whitening is not None:
            nats -= 2 * np.linalg.slogdet(self.whitening)[1][combiners].sum()
        return float(nats)
