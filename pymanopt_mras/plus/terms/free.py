"""Free terms, which assume nothing about the array: ``s = J R^H``, with any ``J``.

The rows of ``J`` are independent and Gaussian. At full rank the columns of ``R`` are the taps of a
delay profile. At low rank they are mixtures of those taps, fitted with ``J`` on the quotient
manifold; that is all that an uncalibrated array leaves of the paper's structure.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import energy, gram, power
from ...signal_model.operator import Operator
from ...signal_model.responses import Taps
from ...signal_model.transforms import Transform
from ..cavity import Cavity, Posterior
from ..clusters.clusters import DELAY, Clusters
from ..clusters.refit import refit_clusters

FOR_A_TAP = 3.0  # nats that naming a tap's variance costs
_TOLERANCE = 1e-4  # the manifold fit stops at a step that gains less than this share


@dataclass(frozen=True)
class Free:
    """A :class:`Term`.

    Attributes:
        delays: (taps,) in samples.
        profile: (taps,) each tap's variance on one row.
        gains: (taps, R), the posterior means.
        spread: The posterior's error on one row, over the whole band.
        low_rank: Whether the taps are mixed into fewer columns.
    """

    delays: np.ndarray
    profile: np.ndarray
    gains: np.ndarray
    spread: float
    low_rank: bool
    signal: np.ndarray
    leverage: np.ndarray
    cost: float

    def refitted(self, cavity: Cavity) -> "Free | None":
        """The posterior in a new cavity, with one step on the profile."""
        waves = cavity.operator.frequency.atoms(cavity.device, self.delays)
        posterior = _rows_posterior(cavity, waves, self.profile)
        full = free_term(cavity.operator, cavity.device, self.delays, posterior)
        return _factorised(cavity, full, waves, posterior) if self.low_rank else full

    def channel(self, cavity: Cavity) -> Taps:
        """Antennas that the rows do not show are left at zero."""
        operator = cavity.operator
        gains = operator.space.on_antennas(self.gains) / operator.frequency.norms[cavity.device]
        return Taps(gains, self.delays)

    def error(self, cavity: Cavity) -> float:
        """The posterior's on the rows, and all the power of what they do not show."""
        operator = cavity.operator
        shown = operator.space.num_rows / operator.system.num_antennas
        error = shown * self.spread + (1 - shown) * self.profile.sum()
        return float(error / operator.frequency.norms[cavity.device] ** 2)


def free_term(operator: Operator, device: int, delays: np.ndarray, posterior: Posterior) -> Free:
    """The term of full rank, from the posterior of its taps' (taps, R) gains."""
    rows, waves = operator.space.num_rows, operator.frequency.atoms(device, delays)
    return Free(
        delays,
        power(posterior.mean).mean(axis=1) + posterior.spread,
        posterior.mean,
        np.vdot(operator.frequency.whole_gram(delays), posterior.covariance).real,
        False,
        posterior.mean.T @ waves,
        _isotropic(operator, rows * posterior.shares.sum()),
        posterior.cost + naming_taps(operator, len(delays)),
    )


def naming_taps(operator: Operator, count: int) -> float:
    """The nats for which of the half samples a device's taps are, and for their variances."""
    return count * (FOR_A_TAP + max(np.log(2 * operator.system.num_delays / count), 0))


def low_rank_from(cavity: Cavity, term: Free) -> Free | None:
    """The same taps mixed into fewer columns; None if the signal needs them all."""
    return replace(term, low_rank=True).refitted(cavity)


def _isotropic(operator: Operator, count: float) -> np.ndarray:
    identity = np.eye(operator.space.num_rows) * count / operator.size
    return np.broadcast_to(identity, (len(operator.space.sample), *identity.shape))


def _rows_posterior(cavity: Cavity, waves: np.ndarray, variances: np.ndarray) -> Posterior:
    scaled = waves.conj() / cavity.noise
    return Posterior(scaled @ waves.T, scaled @ cavity.signal.T, variances)


@dataclass(frozen=True)
class _TapDictionary:
    """Single rows on one side, and one device's taps on the other."""

    sides: tuple[Transform, Transform]
    pilots: np.ndarray

    def angle_gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first == second).astype(complex)

    def delay_gram(self, devices: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return gram(self.sides[DELAY].matrix, self.sides[DELAY].matrix)[first, second]


def _factorised(cavity: Cavity, full: Free, waves: np.ndarray, taps: Posterior) -> Free | None:
    """Keep the singular values that noise would not give, fit both factors, and integrate J out."""
    rows, noise, dimensions = len(cavity.signal), cavity.noise, taps.shares.sum()
    left, values, _ = np.linalg.svd(full.signal, full_matrices=False)
    rank = np.count_nonzero(values**2 > noise * np.sqrt(rows * dimensions))
    if not 0 < rank < len(waves):
        return None
    dictionary = _TapDictionary(
        (Transform(np.eye(rows)), Transform(waves)), np.ones((1, waves.shape[1]))
    )
    left = left[:, :rank].T
    factors = Clusters.make(dictionary, np.zeros(rank, int), left, left.conj() @ full.gains.T)
    residual = cavity.signal - factors.signal()
    factors = refit_clusters(dictionary, factors, residual, noise, _TOLERANCE, full.profile)[0]
    lengths = np.sqrt(factors.image_energies(DELAY))[:, None]
    strengths = factors.energies()
    # Fitting a column to the data makes noise look like signal, by as much as it has unknowns.
    freedom = max(dimensions - (rank + 1) / 2, 0)
    variances = np.maximum(strengths / (rows + freedom), 1e-3 * noise)
    posterior = _rows_posterior(cavity, factors.images[DELAY] / lengths, variances)
    gains = (factors.factors[DELAY] / lengths).T @ posterior.mean
    count = (rows + freedom) * posterior.shares.sum()
    directions = freedom * np.log1p(strengths / noise / max(dimensions, 1)).sum()
    signal = gains.T @ waves
    dropped = max(energy(full.signal - signal) - noise * (rows * dimensions - count), 0)
    return replace(
        full,
        gains=gains,
        spread=full.spread * count / (rows * dimensions) + dropped / rows,
        low_rank=True,
        signal=signal,
        leverage=_isotropic(cavity.operator, count),
        cost=posterior.cost + directions + naming_taps(cavity.operator, len(waves)),
    )
