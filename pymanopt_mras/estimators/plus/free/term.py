"""Free terms, which assume nothing about the array: ``s = J R^H``, with any ``J``.

The rows of ``J`` are independent and Gaussian. At full rank the columns of ``R`` are the taps of a
delay profile. At low rank they are mixtures of those taps, fitted with ``J`` on the quotient
manifold; that is all that an uncalibrated array leaves of the paper's structure.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymanopt_mras._helpers.arrays import energy, gram, phasors, power
from pymanopt_mras.signal_model.doppler import Doppler, TimeModes
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import Taps
from pymanopt_mras.signal_model.transforms import Transform
from ...posterior import Posterior
from ..cavity import Cavity
from ..grid.clusters import DELAY, Clusters
from ..grid.refit import refit_clusters
from ..leverage import Leverage
from ..term import Term

FOR_A_TAP = 3.0  # nats that naming a tap's variance costs
_FIRST_SPREAD = 0.3  # cells of Doppler shift
_STANDS_OUT = 20.0  # noise variances
_TOLERANCE = 1e-4  # the manifold fit stops at a step that gains less than this share


@dataclass(frozen=True, eq=False)
class Free(Term):
    """Taps with any gains on the rows.

    Attributes:
        delays: (taps,) in samples.
        profile: (taps,) each tap's variance on one row.
        gains: (taps, R), the posterior means.
        noise: (taps,) the error variance with which the data alone give a gain.
        covariance: (taps, taps) of the gains' errors on one row.
        dropped: The energy on one row that a low rank leaves out, beyond noise.
        low_rank: Whether the taps are mixed into fewer columns.
        time: Modes in time, if the channel changes. Each delay is then a tap in every one of them.
    """

    delays: np.ndarray
    profile: np.ndarray
    gains: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray
    low_rank: bool
    time: TimeModes | None = None
    dropped: float = 0.0

    has_directions = False

    def refitted(self, cavity: Cavity) -> "Free | None":
        """The posterior in a new cavity, with one step on the profile."""
        delays, profile, time = self.delays, self.profile, self.time
        if time is None and (axis := cavity.operator.atoms.find(Doppler)):
            time = axis.modes(_FIRST_SPREAD * axis.cell)
            delays, profile = delays.repeat(len(time.powers)), np.kron(profile, time.powers)
        waves = _waves(cavity.operator, cavity.device, delays, time)
        posterior = _rows_posterior(cavity, waves, profile)
        if time is not None:  # MacKay's step, since the spread starts far from the truth
            profile = power(posterior.mean).mean(axis=1) / posterior.shares + 1e-6 * cavity.noise
            posterior = _rows_posterior(cavity, waves, profile)
        full = free_term(cavity.operator, cavity.device, delays, posterior, time)
        return _factorised(cavity, full, waves, posterior) if self.low_rank else full

    def channel(self, cavity: Cavity) -> Taps:
        """What the rows do not show is left at zero, and what they show faintly is shrunk."""
        operator, seen = cavity.operator, self.gains
        if (modes := operator.space.modes) is not None:
            left, values, right = modes
            profile, noise = self.profile[:, None], self.noise[:, None]
            data = seen @ left.conj() * (1 + noise / profile)
            # A gain that stands out even in a faint direction has a variance of its own.
            variances = np.maximum(profile * values**2, power(data) - _STANDS_OUT * noise)
            seen = (data / values * variances / (variances + noise)) @ right.conj()
        gains = np.zeros((len(seen), operator.system.num_antennas), dtype=complex)
        gains[:, operator.system.antennas] = seen
        gains /= operator.frequency.norms[cavity.device]
        if (time := self.time) is None:
            return Taps(gains, self.delays)
        delays = self.delays[:: len(time.powers)]
        blend = time.blend * phasors(-2 * np.pi * operator.frequency.symbols.mean() * time.shifts)
        gains = blend.T @ gains.reshape(len(delays), len(blend), -1)
        shifts = np.tile(time.shifts, len(delays))
        return Taps(gains.reshape(len(shifts), -1), delays.repeat(len(time.shifts)), shifts)

    def error(self, cavity: Cavity, span: range) -> float:
        """The posterior's on the rows, and the power of what they show faintly or not at all."""
        operator = cavity.operator
        products = operator.frequency.mean_gram(self.delays, span)
        if (time := self.time) is not None:  # at the pilots' middle
            middle = np.tile(time.blend.sum(axis=1), len(self.delays) // len(time.powers))
            products = products * np.outer(middle.conj(), middle)
        spread = np.vdot(products, self.covariance).real + self.dropped
        if (modes := operator.space.modes) is not None:
            own = self.profile * self.noise / (self.profile + self.noise)
            added = own @ (self._magnified(modes[1]).mean(axis=1) - 1)
            # Where taps overlap, their errors add up to more than the whole, so a fall is relative.
            spread += added if added >= 0 else added * min(spread / own.sum(), 1)
        shown = operator.space.num_rows / operator.system.num_antennas
        error = shown * spread + (1 - shown) * self.profile.sum()
        return float(error / operator.frequency.norms[cavity.device] ** 2)

    def _magnified(self, values: np.ndarray) -> np.ndarray:
        """(taps, R) how many times its error grows, in a direction that is scaled by ``values``."""
        profile, noise = self.profile[:, None], self.noise[:, None]
        return (profile + noise) / (values**2 * profile + noise)


def with_a_low_rank(cavity: Cavity, term: Term) -> Term | None:
    """A free term with its taps mixed into fewer columns, if its signal needs fewer."""
    if not isinstance(term, Free) or len(term.delays) == 1:
        return term
    return replace(term, low_rank=True).refitted(cavity)


def _waves(
    operator: Operator, device: int, delays: np.ndarray, time: TimeModes | None
) -> np.ndarray:
    waves = operator.frequency.atoms(device, delays)
    return waves * np.tile(time.values, (len(delays) // len(time.values), 1)) if time else waves


def free_term(
    operator: Operator,
    device: int,
    delays: np.ndarray,
    posterior: Posterior,
    time: TimeModes | None = None,
) -> Free:
    """The term of full rank, from the posterior of its taps' (taps, R) gains."""
    rows, waves = operator.space.num_rows, _waves(operator, device, delays, time)
    count = len(delays) // (len(time.powers) if time else 1)
    return Free(
        posterior.mean.T @ waves,
        Leverage.even(operator, rows * posterior.shares.sum()),
        posterior.cost + naming_taps(operator, count),
        delays,
        power(posterior.mean).mean(axis=1) + posterior.spread,
        posterior.mean,
        posterior.spread / posterior.shares,
        posterior.covariance,
        False,
        time,
    )


def naming_taps(operator: Operator, count: float) -> float:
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
        covariance=full.covariance * (count / (rows * dimensions)),
        dropped=dropped / rows,
        low_rank=True,
        signal=signal,
        leverage=Leverage.even(cavity.operator, count),
        cost=posterior.cost
        + directions
        + naming_taps(cavity.operator, len(np.unique(full.delays))),
    )
