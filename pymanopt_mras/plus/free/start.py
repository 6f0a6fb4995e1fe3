"""The soft search: every device's delay profile at once, with nothing assumed of the array.

The rows of the signal are independent draws from ``CN(0, C)``, with
``C = noise I + sum_i g_i a_i a_i^H`` over atoms ``a_i``, each a pilot at a delay. All variances
climb the evidence together, by the fixed point of multiple-measurement sparse Bayesian learning
(Wipf and Rao, 2007)::

    g_i *= mean_m |a_i^H C^-1 y_m|^2 / (a_i^H C^-1 a_i)

No device is chosen before the others, so it works where every device is in every beam.
"""

import numpy as np

from ...arrays import correlate, energy, hermitian_inverse, in_batches, power
from ...posterior import Posterior
from ...signal_model.doppler import Doppler
from ...signal_model.operator import Operator
from ..fit import Fit
from ..term import Term
from .term import FOR_A_TAP, free_term, naming_taps

_STEPS = 12  # of the fixed point, between searches for more atoms
_ROUNDS = 6
SPARSITY = 1.2  # an atom fades unless it beats noise by this many standard deviations
_WORK = 6e7  # multiplications in one step, which limits the atoms in play
_FAINTEST = 1e-3  # share of a gain that the data decide, below which an atom is dropped
_PLAUSIBLE = 2.0  # nats below the greatest evidence
_LEAST_NOISE = 1e-13  # of a signal of unit power, for C to be inverted


class _Covariance:
    """``C^-1``, applied through whichever of its two forms is smaller."""

    def __init__(self, waves: np.ndarray, variances: np.ndarray, noise: float) -> None:
        self._waves, self._noise, self._few = waves, noise, len(waves) < waves.shape[1] / 2
        if self._few:
            self._inverse, size = hermitian_inverse(waves.conj() @ waves.T, noise / variances)
            size += np.log(variances / noise).sum() + waves.shape[1] * np.log(noise)
        else:
            self._inverse, size = hermitian_inverse((waves.conj().T * variances) @ waves, noise)
        self.log_determinant = size

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """``C^-1`` times each row."""
        if not self._few:
            return rows @ self._inverse
        return (rows - (rows @ self._waves.conj().T) @ self._inverse.T @ self._waves) / self._noise


def from_profiles(blank: Fit, devices: np.ndarray | None = None) -> Fit:
    """A free term for each device, of these or of all, whose delay profile is significant."""
    fit, received = blank.copy(), blank.received
    search = _Profiles(fit.operator, received, max(fit.least_noise, _LEAST_NOISE))
    search.devices = search.devices if devices is None else devices
    for done in range(_ROUNDS):
        added = search.widen(fine=done > 1)
        for _ in range(_STEPS):
            search.step(1 + SPARSITY / np.sqrt(len(received)))
        if done > 1 and not added:
            break
    search.prune()
    search.raise_noise()
    fit.adopt(search.terms(fit.offsets), search.description_length())
    fit.history.append(fit.score)
    fit.settled = not fit.terms or fit.operator.atoms.find(Doppler) is None
    return fit


class _Profiles:
    """The atoms in play.

    Attributes:
        keys: (k, 3) each one's device, and its indices into the search delays and offsets.
        variances: (k,), ``g``.
        waves: (k, P), ``a``.
    """

    def __init__(self, operator: Operator, received: np.ndarray, least_noise: float) -> None:
        self.operator, self.received, self.least_noise = operator, received, least_noise
        self.delays = operator.frequency.search_delays[: operator.frequency.num_timely]
        self.noise = max(0.5 * energy(received) / received.size, least_noise)
        self.keys, self.variances = np.zeros((0, 3), dtype=int), np.zeros(0)
        self.waves, self.devices = self._waves(self.keys), np.arange(operator.shape[0])

    def _waves(self, keys: np.ndarray) -> np.ndarray:
        frequency = self.operator.frequency
        turns = frequency.rotation(frequency.search_offsets)[keys[:, 2]]
        return frequency.waves(self.delays)[keys[:, 1]] * self.operator.pilots[keys[:, 0]] * turns

    def _keep(self, kept: np.ndarray) -> None:
        self.keys = self.keys[kept]
        self.variances = self.variances[kept]
        self.waves = self.waves[kept]

    def _statistics(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``C^-1 y``, and for each atom ``mean |a^H C^-1 y|^2`` and ``a^H C^-1 a``."""
        covariance = _Covariance(self.waves, self.variances, self.noise)
        dual = covariance.solve(self.received)
        expected = np.maximum(np.vecdot(waves, covariance.solve(waves)).real, 1e-30)
        return dual, power(dual @ waves.conj().T).mean(axis=0), expected

    def _matches(self, known: np.ndarray) -> np.ndarray:
        """(N, delays, offsets) the matched power of the atoms not yet in play.

        All devices are tried at the window's whole samples, and the ``known`` ones at all delays.
        """
        operator, frequency = self.operator, self.operator.frequency
        dual = self._statistics(self.waves[:0])[0]
        dual = (dual / np.abs(dual).max()).astype(np.complex64)
        scores = np.zeros((operator.shape[0], len(self.delays), len(frequency.search_offsets)))
        coarse = (np.arange(len(self.delays)) - np.abs(self.delays).argmin()) % 2 == 0
        coarse &= ~frequency.is_outside(self.delays)
        for devices, taps in ((self.devices, coarse), (known, ~coarse)):
            waves = frequency.waves(self.delays[taps], np.complex64)
            for batch in in_batches(devices, len(dual) * len(waves)) if len(waves) else ():
                for number, offset in enumerate(frequency.search_offsets):
                    turned = dual * frequency.rotation(-offset).astype(np.complex64)
                    matched = power(correlate(turned, operator.pilots[batch], waves)).sum(axis=1)
                    scores[batch[:, None], np.flatnonzero(taps), number] = matched
        for device in known.tolist():
            scores[device, frequency.is_alias(device, self.delays)] = 0
        scores[tuple(self.keys.T)] = 0
        return scores

    def widen(self, *, fine: bool) -> int:
        """Bring in atoms that match what is left; ``fine`` adds known devices' half samples."""
        rows, columns = self.received.shape
        scores = self._matches(np.unique(self.keys[:, 0]) if fine else np.zeros(0, dtype=int))
        room = min(int(max(_WORK / columns**2, min(4 * columns, 1024))), np.count_nonzero(scores))
        best = np.argsort(-scores, axis=None, kind="stable")[:room]
        keys = np.column_stack(np.unravel_index(best, scores.shape))
        variances = np.full(len(keys), energy(self.received) / 2 / rows / max(len(keys), 1))
        if len(self.waves):
            _, found, expected = self._statistics(self._waves(keys))
            kept = found / expected > 1 + 2 * SPARSITY / np.sqrt(rows)
            keys, variances = keys[kept], ((found / expected - 1) / expected)[kept] / 2
        self.keys = np.vstack([self.keys, keys])
        self.variances = np.append(self.variances, variances)
        self.waves = self._waves(self.keys)
        return len(keys)

    def step(self, divisor: float) -> None:
        """One step on the noise and the variances; a ``divisor`` above 1 makes weak atoms fade."""
        dual, found, expected = self._statistics(self.waves)
        shares, columns = self.variances * expected, dual.shape[1]
        free = max(columns - shares.sum(), 1e-3)
        self.noise = max(self.noise**2 * energy(dual) / len(dual) / free, self.least_noise)
        ratios = found / expected / divisor
        self.variances = self.variances * ratios
        self._keep((shares > _FAINTEST) & (self.variances > 0) | (ratios > 1))

    def prune(self) -> None:
        """Drop the atoms that do not pay for themselves, and undo the fading of the rest."""
        while True:
            self.step(1.0)
            _, found, expected = self._statistics(self.waves)
            alone = np.maximum(
                found / expected / np.maximum(1 - self.variances * expected, 1e-15), 1
            )
            worth = len(self.received) * (alone - 1 - np.log(alone))
            devices = self.keys[:, 0]
            naming = (
                np.log(self.operator.shape[0] * len(self.delays))
                / np.bincount(devices)[devices] ** 2
            )
            weak = np.flatnonzero(worth < FOR_A_TAP + naming)
            if not weak.size:
                break
            # Of two atoms that say the same, both look weak, so a device loses one at a time.
            weak = weak[np.argsort(worth[weak], kind="stable")]
            kept = np.ones(len(worth), dtype=bool)
            kept[weak[np.unique(devices[weak], return_index=True)[1]]] = False
            self._keep(kept)
        for _ in range(3):
            self.step(1.0)

    def description_length(self) -> float:
        """Minus the exact log evidence, in nats."""
        covariance = _Covariance(self.waves, self.variances, self.noise)
        misfit = np.vdot(self.received, covariance.solve(self.received)).real
        counts = np.unique(self.keys[:, 0], return_counts=True)[1]
        naming = sum(naming_taps(self.operator, count) for count in counts)
        return float(misfit + len(self.received) * covariance.log_determinant + naming)

    def raise_noise(self) -> None:
        """Where atoms fill the columns, any small noise will do; take the largest that does."""
        bound = self.description_length() + _PLAUSIBLE
        while self.description_length() < bound:
            self.noise *= 2
        self.noise /= 2

    def terms(self, offsets: np.ndarray) -> dict[int, Term]:
        """Each device's share of the joint posterior; its mean offset goes into ``offsets``."""
        frequency, keys, variances = self.operator.frequency, self.keys, self.variances
        covariance = _Covariance(self.waves, variances, self.noise)
        dual, terms = covariance.solve(self.received), dict[int, Term]()
        for device in np.unique(keys[:, 0]).tolist():
            own = keys[:, 0] == device
            offsets[device] = np.average(
                frequency.search_offsets[keys[own, 2]], weights=variances[own]
            )
            # The device's cavity is C without its own atoms, which Woodbury's identity takes out.
            waves = self.waves[own]
            gram = waves.conj() @ covariance.solve(waves).T
            undo = np.linalg.pinv(np.eye(len(waves)) - gram * variances[own], rtol=1e-14)
            posterior = Posterior(undo @ gram, undo @ waves.conj() @ dual.T, variances[own])
            terms[device] = free_term(self.operator, device, self.delays[keys[own, 1]], posterior)
        return terms
