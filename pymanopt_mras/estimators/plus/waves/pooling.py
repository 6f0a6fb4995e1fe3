"""The prior of a device's rays along the further axes: a Gaussian, learnt from those rays.

Its centre is the device's frequency offset, or its scatterers' usual distance. A strong ray has its
own value, and a weak one is drawn to the centre.
"""

from typing import NamedTuple

import numpy as np

from ..cavity import Cavity

_ROUNDS = 3  # of MacKay's fixed point
_FOR_ZERO = 0.2  # rays' worth of belief that the centre is 0
_FOR_THE_USUAL = 0.5  # the same that the spread is the axis's usual one


class PooledPrior(NamedTuple):
    """That prior, on f further axes.

    Attributes:
        beliefs: (f, 2) the centres and the spreads.
        shares: (k, f) how far the data, and not the prior, decide each coordinate.
    """

    beliefs: np.ndarray
    shares: np.ndarray

    def pull(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points' (k, f) distances from the centres, and the (f,) nats for their squares."""
        further = points[:, points.shape[1] - len(self.beliefs) :]
        return further - self.beliefs[:, 0], 0.5 / self.beliefs[:, 1] ** 2

    def penalty(self, points: np.ndarray) -> float:
        """Minus the log of the prior at (k, d) points, in nats, but for a constant."""
        if not len(self.beliefs):
            return 0.0
        apart, weights = self.pull(points)
        return float(np.sum(apart**2 * weights))


def pooled(cavity: Cavity, points: np.ndarray, variances: np.ndarray) -> PooledPrior:
    """Learn the prior from rays at (k, d) points, with (k, labels) variances."""
    further = cavity.operator.atoms.further
    beliefs, shares = np.zeros((len(further), 2)), np.zeros((len(points), len(further)))
    for number, axis in enumerate(further):
        values, usual = points[:, axis.index], (axis.usual_spread * axis.cell) ** 2
        information = 2 * variances.sum(axis=1) / cavity.noise * axis.slopes(points).var(axis=1)
        variance = usual
        for _ in range(_ROUNDS):
            share = 1 - 1 / (1 + variance * information)
            centre = share @ values / (share.sum() + _FOR_ZERO)
            variance = np.square(values - centre).sum() + _FOR_THE_USUAL * usual / (1 + share.sum())
            variance /= share.sum() + _FOR_THE_USUAL
        beliefs[number], shares[:, number] = (centre, variance**0.5), share
    return PooledPrior(beliefs, shares)
