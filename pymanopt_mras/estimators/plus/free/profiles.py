"""The one solver for delay profiles, which assumes nothing of the array.

The rows of the signal are independent draws from ``CN(0, C)``, with
``C = noise I + sum_i g_i a_i a_i^H`` over atoms ``a_i``, each a pilot at a delay. All variances
climb the evidence together, by the fixed point of multiple-measurement sparse Bayesian learning
(Wipf and Rao, 2007)::

    g_i *= mean_m |a_i^H C^-1 y_m|^2 / (a_i^H C^-1 a_i)

The columns may be split into parts, such as symbols, that share the variances but not the gains.
The numerator and the denominator are then each summed over the parts.
"""

from collections.abc import Sequence

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, hermitian_inverse, power
from pymanopt_mras.detection.thresholds import LEAST_NOISE
from pymanopt_mras.signal_model.operator import Operator

SPARSITY = 1.2  # an atom fades unless it beats noise by this many standard deviations
_FAINTEST = 1e-3  # share of a gain that the data decide, below which an atom is dropped


class Covariance:
    """``C^-1`` of one part, applied through whichever of its two forms is smaller.

    Attributes:
        dual: (R, columns), ``C^-1`` times each row of the signal.
        cost: Minus the log evidence of the signal, in nats.
    """

    def __init__(
        self, waves: np.ndarray, variances: np.ndarray, noise: float, signal: np.ndarray
    ) -> None:
        self._waves, self._noise, self._few = waves, noise, len(waves) < waves.shape[1] / 2
        if self._few:
            self._inverse, size = hermitian_inverse(waves.conj() @ waves.T, noise / variances)
            size += np.log(variances / noise).sum() + waves.shape[1] * np.log(noise)
        else:
            self._inverse, size = hermitian_inverse((waves.conj().T * variances) @ waves, noise)
        self.dual = self.solve(signal)
        self.cost = float(np.vdot(signal, self.dual).real + len(signal) * size)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """``C^-1`` times each row."""
        if not self._few:
            return rows @ self._inverse
        return (rows - (rows @ self._waves.conj().T) @ self._inverse.T @ self._waves) / self._noise


class Profiles:
    """The atoms in play for an (R, P) signal, and a first guess of its noise.

    Attributes:
        delays: Those that an atom may have, in samples.
        keys: (k, 3) each atom's device, and its indices into ``delays`` and the search offsets.
        variances: (k,), ``g``.
        waves: (k, P), ``a``.
    """

    def __init__(
        self,
        operator: Operator,
        received: np.ndarray,
        noise: float,
        least_noise: float = 0.0,
        parts: Sequence[np.ndarray | slice] = (slice(None),),
    ) -> None:
        self.operator, self.received, self.parts = operator, received, parts
        self.least_noise = max(least_noise, LEAST_NOISE)
        self.noise = max(noise, self.least_noise)
        self.delays = operator.frequency.search_delays[: operator.frequency.num_timely]
        self.keys, self.variances = np.zeros((0, 3), dtype=int), np.zeros(0)
        self.waves = self.waves_of(self.keys)

    def waves_of(self, keys: np.ndarray) -> np.ndarray:
        """The (k, P) atoms that some keys stand for."""
        frequency = self.operator.frequency
        turns = frequency.rotation(frequency.search_offsets)[keys[:, 2]]
        return frequency.waves(self.delays)[keys[:, 1]] * self.operator.pilots[keys[:, 0]] * turns

    def add(self, keys: np.ndarray, variances: np.ndarray) -> None:
        """Bring more atoms into play."""
        self.keys = np.vstack([self.keys, keys])
        self.variances = np.append(self.variances, variances)
        self.waves = self.waves_of(self.keys)

    def keep(self, kept: np.ndarray) -> None:
        """Drop the atoms outside a mask."""
        self.keys, self.waves = self.keys[kept], self.waves[kept]
        self.variances = self.variances[kept]

    def covariances(self) -> list[Covariance]:
        """One for each part."""
        return [
            Covariance(self.waves[:, part], self.variances, self.noise, self.received[:, part])
            for part in self.parts
        ]

    def statistics(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The fixed point's numerators and denominators for some atoms; and ``|C^-1 y|^2``."""
        found, expected, left = np.zeros(len(waves)), np.full(len(waves), 1e-30), 0.0
        for part, covariance in zip(self.parts, self.covariances(), strict=True):
            found += power(covariance.dual @ adjoint(own := waves[:, part])).mean(axis=0)
            expected += np.vecdot(own, covariance.solve(own)).real.clip(0)
            left += energy(covariance.dual) / len(self.received)
        return found, expected, left

    def step(self, *, fading: bool) -> None:
        """One step on the noise and the variances. With ``fading``, weak atoms die away."""
        found, expected, left = self.statistics(self.waves)
        shares, (rows, columns) = self.variances * expected, self.received.shape
        self.noise = max(self.noise**2 * left / max(columns - shares.sum(), 1e-3), self.least_noise)
        ratios = found / expected / (1 + fading * SPARSITY / np.sqrt(rows * len(self.parts)))
        self.variances = self.variances * ratios
        self.keep((shares > _FAINTEST) & (self.variances > 0) | (ratios > 1))
