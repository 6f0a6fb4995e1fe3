"""The state of the search: what has been found, and what is left of the signal."""

import copy

import numpy as np

from ...arrays import energy
from ...detection import looks_like_noise
from ...signal_model.operator import Operator
from .clusters import ANGLE, SIDES, Clusters
from .rays import Rays
from .support import SupportPrior

_NOISE_FLOOR = 1e-27  # a little above the rounding of a unit-power signal


class Fit:
    """A device is described by clusters or by rays, never by both.

    Attributes:
        clusters: Of all the devices that are on the grid.
        rays: Of each device that is off it.
        residual: (Mp, Bp), the received signal less both.
        priors: Of the clusters' angle supports and delay supports.
        history: The description length after each round.
        exhausted: Whether the search ran out of rounds.
    """

    def __init__(self, operator: Operator, received: np.ndarray, least_noise: float | None) -> None:
        self.operator, self.residual = operator, received
        self.least_noise = max(least_noise or 0.0, _NOISE_FLOOR)
        self.clusters = Clusters.none(operator)
        self.rays: dict[int, Rays] = {}
        self.priors = [SupportPrior(), SupportPrior()]
        self.history: list[float] = []
        self.exhausted = False

    def copy(self) -> "Fit":
        """A fit to try changes on. Arrays are never changed in place, so they are shared."""
        twin = copy.copy(self)
        twin.rays, twin.history = dict(self.rays), list(self.history)
        return twin

    @property
    def noise(self) -> float:
        """The residual's variance, allowing for what the fit has absorbed."""
        unknowns = self.clusters.unknowns() + 2 * sum(len(rays) for rays in self.rays.values())
        free = max(self.operator.size - unknowns, self.operator.size / 4)
        return max(energy(self.residual) / free, self.least_noise)

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding is left."""
        return energy(self.residual) <= _NOISE_FLOOR * self.operator.size

    @property
    def explains(self) -> bool:
        """Whether what is left could be noise."""
        if energy(self.residual) <= self.least_noise * self.operator.size:
            return True
        return looks_like_noise(self.residual)

    def set_clusters(self, clusters: Clusters) -> None:
        """Replace all clusters."""
        self.residual = self.residual + (self.clusters.signal() - clusters.signal())
        self.clusters = clusters

    def keep_clusters(self, kept: np.ndarray) -> None:
        """Hand the clusters outside a mask back to the residual."""
        if not kept.all():
            self.residual = self.residual + self.clusters[~kept].signal()
            self.clusters = self.clusters[kept]

    def set_rays(self, rays: Rays) -> None:
        """Replace one device's rays."""
        self.residual = self.without(rays.device) - rays.signal()
        self.rays[rays.device] = rays

    def release(self, device: int) -> None:
        """Hand a device's whole signal back to the residual."""
        self.residual = self.without(device)
        self.clusters = self.clusters[self.clusters.devices != device]
        self.rays.pop(device, None)

    def grid_devices(self) -> np.ndarray:
        """The devices that are not off the grid, whether they have clusters or not."""
        return np.setdiff1d(np.arange(self.operator.shape[0]), list(self.rays))

    def without(self, device: int) -> np.ndarray:
        """The residual with one device's own signal put back."""
        if device in self.rays:
            return self.residual + self.rays[device].signal()
        return self.residual + self.clusters[self.clusters.devices == device].signal()

    def devices(self) -> np.ndarray:
        """The devices that have clusters or rays."""
        with_rays = np.array([n for n, rays in self.rays.items() if len(rays)], dtype=int)
        return np.union1d(self.clusters.devices, with_rays)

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
        misfit = size * np.log(max(energy(self.residual) / size, _NOISE_FLOOR))
        rays = sum(rays.cost(noise) for rays in self.rays.values())
        return float(misfit + self.cluster_costs(self.clusters, noise).sum() + rays)

    def record(self) -> float:
        """Add the description length to the history, and return it."""
        self.history.append(self.description_length())
        return self.history[-1]
