"""The exact posterior of one device's strongest modes, as if no other mode were there.

A device's own clusters can be almost parallel, while those of different devices are told apart by
their pilots. So these blocks precondition the joint solution, give each strong mode's error, and
let the gains follow when the clusters move.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import inverse_root
from ..placing import gauss_newton_step
from .dictionary import BatchDictionary, DiffuseClusters

_MOST_MODES = 80
_SHARED = 0.01  # of its curvature, added to a coordinate's since other devices move too
_LEAST_MODE = 0.25  # noise variances


class Block:
    """One device's block, under noise of the variance ``ridge``.

    Attributes:
        own: (C,) which of all clusters are this device's.
        modes: (k,) flat indices into the (C, T, K) gains of all clusters.
        root: (k, k) ``W``, where ``ridge W^H W`` is their posterior covariance.
    """

    def __init__(
        self, dictionary: BatchDictionary, clusters: DiffuseClusters, device: int, ridge: float
    ) -> None:
        self._layout, self.own = dictionary.layout, clusters.devices == device
        variances, size = clusters.variances[self.own].ravel(), clusters.variances[0].size
        strongest = np.argpartition(-variances, min(_MOST_MODES, variances.size - 1))[:_MOST_MODES]
        strongest = strongest[variances[strongest] > _LEAST_MODE * ridge]
        self.modes = np.flatnonzero(self.own)[strongest // size] * size + strongest % size
        self._atoms = dictionary.atoms(self.modes)
        gram = self._layout.gram(self._atoms, self._atoms)
        self.root = inverse_root(gram, ridge / variances[strongest])[0]

    def step(
        self, moves: tuple[np.ndarray, np.ndarray], slope: np.ndarray, noise: float
    ) -> np.ndarray:
        """A Gauss-Newton step on the coordinates of the device's clusters, in cells.

        ``moves`` holds both sides of the signal's derivative along each coordinate.
        """
        own = self._layout.gram(moves, moves).real / noise
        cross = self.root @ self._layout.gram(self._atoms, moves) / noise**0.5
        return gauss_newton_step(slope / noise, own, cross, _SHARED * own.diagonal())
