"""Separate the devices on each value of the grid, where ``y = H x + z`` and z has covariance C.

All that matters of y is ``match = H^H C^-1 y``, with ``gram = H^H C^-1 H``. If each symbol has a
Gaussian prior with a ``precision`` and the mean ``weighted / precision``, then::

    covariance = (gram + diag(precision))^-1        centre = covariance (match + weighted)

Dividing a symbol's own prior out of that leaves its unbiased estimate and that one's variance.
With the constellation's power as the prior, this is the LMMSE equaliser. Expectation propagation
(EP) then improves the priors, by matching each posterior's moments under the constellation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_mras.signal_model.modulation import Constellation

_DAMPING = 0.5  # the share of a prior that is new in each step
_SUREST = 3.0  # a prior's precision over its estimate's; a surer one keeps wrong decisions
_VAGUEST = 0.9  # a posterior's variance over its estimate's, so that precisions stay positive
_LEAST_GAIN = 1e-9  # of the equaliser, where a device is not heard at all


class Alphabets:
    """The constellations of the devices, which lie along the last axis of each array."""

    def __init__(self, constellations: list[Constellation]) -> None:
        self.each = constellations
        self.powers = np.array([points.power for points in constellations])
        self.groups: dict[Constellation, list[int]] = {}
        for device, points in enumerate(constellations):
            self.groups.setdefault(points, []).append(device)

    def moments(self, x: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The symbols' posterior means and variances."""
        means, variances = self._apply(Constellation.moments, x, variance)
        return means, variances.real

    def log_density(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of each estimate, if its error has this variance."""
        return self._apply(Constellation.log_density, x, variance)

    def _apply(self, function: Callable, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        if len(self.groups) == 1:
            return function(self.each[0], x, variance)
        groups = self.groups.items()
        parts = [function(points, x[..., own], variance[..., own]) for points, own in groups]
        order = np.argsort(np.concatenate(list(self.groups.values())))
        return np.concatenate(parts, axis=-1)[..., order]


class Statistics(NamedTuple):
    """The (..., K, K) ``gram`` and the (..., K) ``match``."""

    gram: np.ndarray
    match: np.ndarray

    def turned(self, factors: np.ndarray) -> "Statistics":
        """For channels that are multiplied by these (..., K) factors."""
        pairs = factors.conj()[..., None] * factors[..., None, :]
        return Statistics(self.gram * pairs, self.match * factors.conj())

    def of_unknowns(self, is_unknown: np.ndarray, known: np.ndarray) -> "Statistics":
        """With the known values taken off, and only the unknown ones left in the model."""
        match = self.match - np.einsum("...jk,...k->...j", self.gram, known)
        return Statistics(self.gram, match).turned(is_unknown)


class SymbolPrior(NamedTuple):
    """Gaussian priors of the symbols, each (..., K)."""

    precision: np.ndarray
    weighted: np.ndarray

    @classmethod
    def flat(cls, alphabets: Alphabets, shape: tuple[int, ...]) -> "SymbolPrior":
        """That of the LMMSE equaliser."""
        return cls(np.broadcast_to(1 / alphabets.powers, shape), np.zeros(shape, complex))

    def improved(
        self, estimate: "Equalised", means: np.ndarray, doubts: np.ndarray
    ) -> "SymbolPrior":
        """One damped step of EP, from the posterior means and variances of an estimate."""
        symbols, variances = estimate.symbols, estimate.variances
        doubts = np.clip(doubts, variances / (1 + _SUREST), variances * _VAGUEST)
        precision, weighted = 1 / doubts - 1 / variances, means / doubts - symbols / variances
        return SymbolPrior(
            self.precision + _DAMPING * (precision - self.precision),
            self.weighted + _DAMPING * (weighted - self.weighted),
        )


class Equalised(NamedTuple):
    """Unbiased (..., K) symbols, the variances of their errors, and the Gaussian posterior's
    (..., K, K) covariance."""

    symbols: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray


def equalise(statistics: Statistics, prior: SymbolPrior) -> Equalised:
    """The equations at the top of this file."""
    gram, match = statistics
    loaded = gram.astype(complex)
    diagonal(loaded)[...] += prior.precision
    covariance = np.linalg.inv(loaded)
    centre = np.einsum("...jk,...k->...j", covariance, match + prior.weighted)
    spread = diagonal(covariance).real
    variances = spread / np.maximum(1 - spread * prior.precision, _LEAST_GAIN)
    is_heard = diagonal(gram).real > 0
    symbols = variances * (centre / spread - prior.weighted) * is_heard
    return Equalised(symbols, variances, covariance)


def crowding(estimate: Equalised, gram: np.ndarray, is_data: np.ndarray) -> np.ndarray:
    """(K,) each device's variances over those that it would have alone, in (B, T, K) arrays."""
    ratios = np.sum(estimate.variances * diagonal(gram).real * is_data, axis=(0, 1))
    return np.maximum(ratios / np.maximum(is_data.sum(axis=(0, 1)), 1), 1)


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view of the diagonals of a stack."""
    return np.einsum("...kk->...k", matrices)
