"""The state of the cluster search: what has been found, and what is left of the signal."""

import copy

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras._helpers.progress import Progress, unseen
from pymanopt_mras.detection.significance import NOISE_FLOOR, looks_like_noise
from pymanopt_mras.signal_model.operator import Operator
from .clusters import ANGLE, SIDES, Clusters
from .support import SupportPrior


class ClusterFit:
    """Clusters, and what they leave.

    Attributes:
        clusters: Of all the devices.
        candidates: The devices that may gain a cluster.
        residual: (Mp, Bp), the received signal less the clusters.
        priors: Of the clusters' angle supports and delay supports.
        is_hopeful: Whether the channels look like clusters at all.
        capped: Whether a cap ended the search.
        leaks: The last test for leaks, after the residual that it was made on.
        progress: Is told of each round.
    """

    def __init__(self, operator: Operator, received: np.ndarray, least_noise: float | None) -> None:
        self.operator, self.received, self.residual = operator, received, received
        self.least_noise = max(least_noise or 0.0, NOISE_FLOOR)
        self.clusters = Clusters.none(operator)
        self.candidates = np.arange(operator.shape[0])
        self.priors = [SupportPrior(), SupportPrior()]
        self.is_hopeful = self.capped = False
        self.leaks: tuple[np.ndarray, ...] | None = None
        self.progress: Progress = unseen
        self._tested: tuple[np.ndarray | None, bool] = None, False

    def copy(self) -> "ClusterFit":
        """A fit to try changes on. Arrays are never changed in place, so they are shared."""
        return copy.copy(self)

    @property
    def noise(self) -> float:
        """The residual's variance, allowing for what the fit has absorbed."""
        free = max(self.operator.size - self.clusters.unknowns(), self.operator.size / 4)
        return max(energy(self.residual) / free, self.least_noise)

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding is left."""
        return energy(self.residual) <= NOISE_FLOOR * self.operator.size

    @property
    def explains(self) -> bool:
        """Whether what is left could be noise."""
        if energy(self.residual) <= self.least_noise * self.operator.size:
            return True
        if self._tested[0] is not self.residual:
            self._tested = self.residual, looks_like_noise(self.residual)
        return self._tested[1]

    def set_clusters(self, clusters: Clusters) -> None:
        """Replace all clusters."""
        self.residual = self.residual + (self.clusters.signal() - clusters.signal())
        self.clusters = clusters

    def keep_clusters(self, kept: np.ndarray) -> None:
        """Hand the clusters outside a mask back to the residual."""
        if not kept.all():
            self.residual = self.residual + self.clusters[~kept].signal()
            self.clusters = self.clusters[kept]

    def devices(self) -> np.ndarray:
        """The devices that have clusters."""
        return np.unique(self.clusters.devices)

    def learn_priors(self) -> None:
        """Fit the support priors to the clusters."""
        factors = self.clusters.factors
        self.priors = [SupportPrior.learn(factors[side] != 0, side == ANGLE) for side in SIDES]

    def cluster_costs(self, clusters: Clusters, noise: float | np.ndarray) -> np.ndarray:
        """(k,) the nats that it takes to describe each of these clusters, found or proposed.

        A device's first cluster also pays for naming the device. Later ones are expected to be
        about as strong as its others, and cost less the more of them there are.
        """
        num_devices, num_angles, num_delays = self.operator.shape
        energies, known = clusters.energies(), self.clusters
        counts = np.bincount(known.devices, minlength=num_devices)[clusters.devices]
        totals = np.bincount(known.devices, known.energies(), num_devices)[clusters.devices]
        if clusters is not known:
            counts, totals = counts + 1, totals + energies
        costs = np.log(num_angles * num_delays / counts) + (counts == 1) * np.log(num_devices + 1)
        widths = [np.maximum(clusters.widths(side), 1) for side in SIDES]
        costs += np.log1p(totals / counts / noise / np.maximum(*widths))
        for side, width in zip(SIDES, widths, strict=True):
            costs += (width - 1) * np.log1p(energies / noise / width)
            costs += self.priors[side].cost(clusters.factors[side] != 0, side == ANGLE)
        return costs

    def description_length(self) -> float:
        """The information criterion that compares fits, in nats; smaller is better."""
        size, noise = self.operator.size, self.noise
        misfit = size * np.log(max(energy(self.residual) / size, NOISE_FLOOR))
        return float(misfit + self.cluster_costs(self.clusters, noise).sum())
