"""One device's own view of the signal.

With the other devices' extrinsic means taken away, device n sees ``r = s_n + w``, where ``w`` is
noise plus what is uncertain about the others. It is taken to be Gaussian, independent from column
to column, with a spatial covariance ``T``. This is the cavity of expectation propagation (Minka,
2001), and the effective channel of approximate message passing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.precision import Precision
from .place_prior import PlacePrior


@dataclass(frozen=True)
class Cavity:
    """What one device's term is fitted to.

    Attributes:
        signal: (R, P), ``r``, with the device's frequency offset undone.
        term: The device's present term, if it has one.
        residual: (R, P), what that leaves of the signal.
        precision: ``T^-1``.
        prior: Where rays are expected.
        seeks_late: Whether rays are sought past the window too, which costs more.
        window_first: Whether a late ray must wait if the window holds a near copy of it.
    """

    operator: Operator
    device: int
    signal: np.ndarray
    term: object
    residual: np.ndarray
    precision: Precision
    prior: PlacePrior
    seeks_late: bool
    window_first: bool

    @property
    def kind(self) -> DTypeLike:
        """The complex type that this device's fit needs."""
        return self.precision.kind

    @cached_property
    def weighted(self) -> np.ndarray:
        """``T^-1 r``."""
        return self.precision.weigh(self.signal)

    @property
    def noise(self) -> float:
        """The variance of white noise that would leave as much information."""
        return 1 / self.precision.mean

    def noise_at(self, atoms: np.ndarray) -> np.ndarray:
        """(k,) the error variance of a lone gain on each of a stack of spatial atoms."""
        heard = np.vecdot(atoms, self.precision.weigh_atoms(atoms)).real.mean(axis=0)
        return 1 / np.maximum(heard, 1e-30)
