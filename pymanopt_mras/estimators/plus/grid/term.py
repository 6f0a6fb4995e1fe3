"""Clusters as one device's term, so that they can be weighed against the other kinds."""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import power
from ..cavity import Cavity
from ..leverage import Leverage
from ..term import OnGrid
from .clusters import ANGLE, DELAY, Clusters
from .errors import cluster_errors
from .fit import ClusterFit
from .pursuit import pursue
from .search import FINE, refit
from .support import SupportPrior

_INSIDE = 0.9  # the share of a cluster's energy that must lie on another one's delays


@dataclass(frozen=True, eq=False)
class Clustered(OnGrid):
    """A device's clusters, and the priors of their supports."""

    clusters: Clusters
    priors: list[SupportPrior]

    def refitted(self, cavity: Cavity) -> "Clustered | None":
        """One round of the cluster search, for this device alone."""
        fit = ClusterFit(cavity.operator, cavity.signal, None)
        fit.candidates, fit.priors = np.array([cavity.device]), self.priors
        fit.set_clusters(
            Clusters.make(cavity.operator, self.clusters.devices, *self.clusters.factors)
        )
        refit(fit, FINE)
        pursue(fit, 1)
        fit.priors = self.priors
        return clustered_terms(fit).get(cavity.device)

    def channel(self, cavity: Cavity) -> np.ndarray:
        """The delay-angle matrix."""
        return self.clusters.matrices()[cavity.device]

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster is one. Those with alike delays may be pieces of one, and share angles.

        A cluster can also borrow from each other one on the same delays, which saves it an angle.
        """
        own = self.clusters
        delays = own.unit_images(DELAY)
        are_alike = power(delays.conj() @ delays.T) > 0.5
        shares = power(own.factors[DELAY]) / power(own.factors[DELAY]).sum(axis=1, keepdims=True)
        lenders = ((shares > 0) @ shares.T > _INSIDE) & ~are_alike
        angles = np.count_nonzero(are_alike @ (own.factors[ANGLE] != 0), axis=1)
        return angles + lenders.sum(axis=1), own.energies()

    def whole_error(self, cavity: Cavity) -> float:
        """The error that the posterior expects, to first order."""
        space = self.clusters.unit_images(ANGLE)
        return float(
            cluster_errors(cavity.operator, self.clusters, cavity.noise_at(space[None])).sum()
        )


def clustered_terms(fit: ClusterFit) -> dict[int, Clustered]:
    """The term of each device that has clusters."""
    operator, terms = fit.operator, {}
    costs = fit.cluster_costs(fit.clusters, fit.noise)
    for device in fit.devices().tolist():
        own = fit.clusters[fit.clusters.devices == device]
        space = own.unit_images(ANGLE)
        angles, counts = np.unique(np.nonzero(own.factors[ANGLE])[1], return_counts=True)
        shares = np.append(counts, own.widths(DELAY) - 1)
        atoms = np.concatenate([operator.sides[ANGLE].atoms(angles), space])[None]
        terms[device] = Clustered(
            own.signal(),
            Leverage.along(operator, atoms, shares),
            float(costs[fit.clusters.devices == device].sum()) + own.unknowns(),
            own,
            fit.priors,
        )
    return terms
