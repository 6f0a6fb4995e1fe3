"""Free terms, which assume nothing about the array: ``s = J R^H``, with any ``J``.

The rows of ``J`` are independent and Gaussian. At full rank the columns of ``R`` are the taps of a
delay profile. At low rank they are mixtures of those taps, fitted with ``J`` on the quotient
manifold; that is all that an uncalibrated array leaves of the paper's structure.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import energy, gram, power
from ...posterior import Posterior
from ...signal_model.operator import Operator
from ...signal_model.responses import Taps
from ...signal_model.transforms import Transform
from ..cavity import Cavity
from ..clusters.clusters import DELAY, Clusters
from ..clusters.refit import refit_clusters
from ..leverage import Leverage
from .mixture import mix
from .term import Term

FOR_A_TAP = 3.0  # nats that naming a tap's variance costs
_TOLERANCE = 1e-4  # the manifold fit stops at a step that gains less than this share


@dataclass(frozen=True, eq=False)
class Free(Term):
    """Taps with any gains on the rows.

    Attributes:
        delays: (taps,) in samples.
        profile: (taps,) each tap's variance on one row.
        gains: (taps, R), the posterior means.
        noise: (taps,) the error variance with which the data alone give a gain.
        spread: The posterior's error on one row, over the whole band.
        low_rank: Whether the taps are mixed into fewer columns.
    """

    delays: np.ndarray
    profile: np.ndarray
    gains: np.ndarray
    noise: np.ndarray
    spread: float
    low_rank: bool

    has_directions = False

    def refitted(self, cavity: Cavity) -> "Free | None":
        """The posterior in a new cavity, with one step on the profile."""
        waves = cavity.operator.frequency.atoms(cavity.device, self.delays)
        posterior = _rows_posterior(cavity, waves, self.profile)
        full = free_term(cavity.operator, cavity.device, self.delays, posterior)
        return _factorised(cavity, full, waves, posterior) if self.low_rank else full

    def softened(self, cavity: Cavity) -> Term | None:
        """Averaged with the same taps mixed into fewer columns, if the signal needs fewer."""
        if len(self.delays) == 1:
            return self
        return mix(cavity, self.refitted(cavity), replace(self, low_rank=True).refitted(cavity))

    def channel(self, cavity: Cavity) -> Taps:
        """What the rows do not show is left at zero, and what they show faintly is shrunk."""
        operator, seen = cavity.operator, self.gains
        if (modes := operator.space.modes) is not None:
            left, values, right = modes
            seen = (seen @ left.conj() * values * self._magnified(values)) @ right.conj()
        gains = np.zeros((len(seen), operator.system.num_antennas), dtype=complex)
        gains[:, operator.system.antennas] = seen
        return Taps(gains / operator.frequency.norms[cavity.device], self.delays)

    def error(self, cavity: Cavity) -> float:
        """The posterior's on the rows, and the power of what they show faintly or not at all."""
        operator, spread = cavity.operator, self.spread
        if (modes := operator.space.modes) is not None:
            own = self.profile * self.noise / (self.profile + self.noise)
            spread += own @ (self._magnified(modes[1]).mean(axis=1) - 1)
        shown = operator.space.num_rows / operator.system.num_antennas
        error = shown * spread + (1 - shown) * self.profile.sum()
        return float(error / operator.frequency.norms[cavity.device] ** 2)

    def _magnified(self, values: np.ndarray) -> np.ndarray:
        """(taps, R) how many times its error grows, in a direction that is scaled by ``values``."""
        profile, noise = self.profile[:, None], self.noise[:, None]
        return (profile + noise) / (values**2 * profile + noise)


def free_term(operator: Operator, device: int, delays: np.ndarray, posterior: Posterior) -> Free:
    """The term of full rank, from the posterior of its taps' (taps, R) gains."""
    rows, waves = operator.space.num_rows, operator.frequency.atoms(device, delays)
    return Free(
        posterior.mean.T @ waves,
        Leverage.even(operator, rows * posterior.shares.sum()),
        posterior.cost + naming_taps(operator, len(delays)),
        delays,
        power(posterior.mean).mean(axis=1) + posterior.spread,
        posterior.mean,
        posterior.spread / posterior.shares,
        np.vdot(operator.frequency.whole_gram(delays), posterior.covariance).real,
        False,
    )


def naming_taps(operator: Operator, count: int) -> float:
    """The nats for which of the half samples a device's taps are, and for their variances."""
    return count * (FOR_A_TAP + max(np.log(2 * operator.system.num_delays / count), 0))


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
        leverage=Leverage.even(cavity.operator, count),
        cost=posterior.cost + directions + naming_taps(cavity.operator, len(waves)),
    )
