"""One device's own view of the signal, and the Gaussian posterior of gains in that view.

With the other devices' extrinsic means taken away, device n sees ``r = s_n + w``, where ``w`` is
noise plus what is uncertain about the others. It is taken to be Gaussian, independent from column
to column, with a spatial covariance ``T``. This is the cavity of expectation propagation (Minka,
2001), and the effective channel of approximate message passing.

For ``s_n = sum_i x_i a_i`` with ``x_i ~ CN(0, g_i)``::

    covariance = (A^H T^-1 A + diag(1 / g))^-1        mean = covariance A^H T^-1 r
    log evidence = 2 Re <s, T^-1 r> - <s, T^-1 s> - sum(|x|^2 / g) - log det(I + g A^H T^-1 A)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..arrays import energy, from_root, inverse_root, power
from ..signal_model.operator import Operator
from ..signal_model.paths import Paths
from ..signal_model.responses import Taps
from .place_prior import PlacePrior

Channel = Paths | Taps | np.ndarray
_MOST_FOR_SINGLE = 1e6  # energy over the noise, up to which rounding in single precision is unheard


@dataclass(frozen=True)
class Cavity:
    """What one device's term is fitted to.

    Attributes:
        signal: (R, P), ``r``, with the device's frequency offset undone.
        precision: (samples, R, R), ``T^-1`` on the space's sample of blocks.
        prior: Where rays are expected.
        seeks_late: Whether rays are sought past the window too, which costs more.
        window_first: Whether a late ray must wait if the window holds a near copy of it.
    """

    operator: Operator
    device: int
    signal: np.ndarray
    precision: np.ndarray
    prior: PlacePrior
    seeks_late: bool
    window_first: bool

    @cached_property
    def kind(self) -> type[np.complexfloating]:
        """The precision that this device's fit needs."""
        return (
            np.complex64 if energy(self.signal) < _MOST_FOR_SINGLE * self.noise else np.complex128
        )

    @cached_property
    def _by_block(self) -> np.ndarray:
        return self.precision.astype(self.kind)[self.operator.space.nearest]

    @cached_property
    def beam_noise(self) -> np.ndarray:
        """(beams,) the error variance of a lone gain on each search atom."""
        return 1 / np.maximum(self.operator.space.in_beams(self.precision.astype(self.kind)), 1e-30)

    def weigh(self, signal: np.ndarray) -> np.ndarray:
        """``T^-1`` times an (R, P) signal."""
        return self.operator.space.apply(self._by_block, signal.astype(self.kind, copy=False))

    def weigh_atoms(self, atoms: np.ndarray) -> np.ndarray:
        """``T^-1`` times each of a (blocks, k, R) stack."""
        return atoms @ self._by_block.swapaxes(1, 2)

    @cached_property
    def weighted(self) -> np.ndarray:
        """``T^-1 r``."""
        return self.weigh(self.signal)

    @cached_property
    def whitening(self) -> np.ndarray:
        """(samples, R, R): a sampled stack of atoms times this has unit noise."""
        return np.linalg.cholesky(self.precision).conj().astype(self.kind)

    @cached_property
    def noise(self) -> float:
        """The variance of white noise that would leave as much information."""
        return float(1 / np.einsum("lii->li", self.precision).real.mean())

    def noise_at(self, atoms: np.ndarray) -> np.ndarray:
        """(k,) the error variance of a lone gain on each of a stack of spatial atoms."""
        some = atoms[self.operator.space.sample]
        heard = np.vecdot(some, some @ self.precision.swapaxes(1, 2)).real.mean(axis=0)
        return 1 / np.maximum(heard, 1e-30)

    def evidence(self, term: "Term") -> float:
        """The log Bayes factor of a term against silence, in nats."""
        fit = np.vdot(2 * self.signal - term.signal, self.weigh(term.signal)).real
        return float(fit - term.cost)


class Term(Protocol):
    """A description of one device's signal, fitted to a cavity.

    Attributes:
        signal: (R, P), the posterior mean.
        leverage: (samples, R, R), the mean derivative of a column of ``signal`` with respect to
            that column of ``r``. Its trace times P is the effective number of unknowns.
        cost: The nats that the evidence loses to the prior: for gains, places and variances.
    """

    @property
    def signal(self) -> np.ndarray: ...

    @property
    def leverage(self) -> np.ndarray: ...

    @property
    def cost(self) -> float: ...

    def refitted(self, cavity: Cavity) -> "Term | None":
        """One step of learning in a new cavity; None if nothing significant is left."""

    def channel(self, cavity: Cavity) -> Channel:
        """Paths or taps in physical units, or an (M1, D) matrix in the operator's."""

    def error(self, cavity: Cavity) -> float:
        """The expected mean of the channel's squared error over the whole array and band."""


def unknowns(term: Term) -> float:
    """The effective number of complex values that a term has fitted."""
    return float(np.einsum("lii->l", term.leverage).real.mean() * term.signal.shape[1])


def leverage_of(operator: Operator, atoms: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(samples, R, R) when each of a stack of spatial atoms carries so many unknowns."""
    atoms, weights = atoms[operator.space.sample], shares / len(operator.columns)
    return (atoms.swapaxes(1, 2) * weights.astype(atoms.real.dtype)) @ atoms.conj()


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
        """(k, k)."""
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
