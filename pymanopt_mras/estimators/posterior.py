"""The Gaussian posterior of the gains of fixed atoms.

For ``r = A x + w``, with ``x_i ~ CN(0, g_i)`` and ``w ~ CN(0, T)``::

    covariance = (A^H T^-1 A + diag(1 / g))^-1        mean = covariance A^H T^-1 r
"""

from functools import cached_property

import numpy as np

from pymanopt_mras._helpers.arrays import from_root, inverse_root, power


class Posterior:
    """The gains of fixed atoms.

    Args:
        gram: (k, k), ``A^H T^-1 A``.
        matches: (k,) or (k, draws), ``A^H T^-1 r``.
        variances: (k,), ``g``.

    Attributes:
        mean: In the shape of ``matches``.
        root: (k, k), lower triangular. The covariance is ``root^H root``.
        occam: ``log det(I + g A^H T^-1 A)``.
    """

    def __init__(self, gram: np.ndarray, matches: np.ndarray, variances: np.ndarray) -> None:
        self.variances = variances
        self.root, log_determinant = inverse_root(gram, 1 / variances)
        whitened = self.root @ matches
        self.mean = (whitened.conj().T @ self.root).conj().T
        self.occam = log_determinant + float(np.log(variances).sum())
        self.explained = float(power(whitened).sum(dtype=float))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The (k, k) posterior covariance of the gains."""
        return from_root(self.root)

    @cached_property
    def spread(self) -> np.ndarray:
        """(k,) the posterior variances."""
        return np.maximum(np.vecdot(self.root.T, self.root.T).real, 1e-300, dtype=float)

    @property
    def shares(self) -> np.ndarray:
        """(k,) how far the data, and not the prior, decide each gain: from 0 to 1."""
        return np.maximum(1 - self.spread / self.variances, 1e-6)

    @property
    def cost(self) -> float:
        """What the evidence loses to the gains' prior."""
        draws = self.mean.size // len(self.mean)
        return float((power(self.mean).T / self.variances).sum() + draws * self.occam)
