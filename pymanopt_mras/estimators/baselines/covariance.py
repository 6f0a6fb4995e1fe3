"""Maximum-likelihood activity detection from the sample covariance, then the linear estimate.

This is the coordinate descent of Fengler, Haghighatshoar, Jung and Caire, "Non-Bayesian Activity
Detection, Large-Scale Fading Coefficient Estimation, and Unsourced Random Access with a Massive
MIMO Receiver", IEEE Trans. Inf. Theory 2021. The rows of the signal are taken for independent draws
from ``CN(0, C)``, with ``C = noise I + sum_k g_k a_k a_k^H``. One step is exact::

    g_k += max((a^H C^-1 S C^-1 a - a^H C^-1 a) / (a^H C^-1 a)^2, -g_k)

They have one atom a device and know the noise. Here each delay of each device is an atom, and the
noise is learnt between passes unless it is given.
"""

import numpy as np
from scipy.linalg.blas import zgerc

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, hermitian_inverse, power
from pymanopt_mras.detection import active_set
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import Taps

_NOISE_FLOOR = 1e-9  # below it, rank-one updates of the inverse lose their digits
_LEAST_POWER = 0.4  # of a typical device, which is about halfway between silent and active
_TAP_LEVEL = 2.0  # nats that an atom must gain to count towards its device, or to be estimated


def covariance(
    operator: Operator,
    received: np.ndarray,
    *,
    noise_variance: float | None = None,
    false_alarm_rate: float = active_set.DEFAULT_FALSE_ALARM_RATE,
    iterations: int = 15,
    least_power: float | None = None,
) -> Solution:
    """Estimate each atom's power, keep the devices whose likelihood ratio passes, and fit those.

    Args:
        operator: The normalised measurement operator.
        received: (R, P), the normalised signal.
        noise_variance: Learnt if absent.
        false_alarm_rate: A device's likelihood ratio must pass its inverse.
        iterations: Passes over the atoms, at most.
        least_power: Detect by estimated power instead, as the authors do: a device is active if it
            has this share of a typical active device's power. That is the default, with a share
            of 0.4, when more atoms have power than the pilot has values, since a likelihood ratio
            then says little.
    """
    iterations = checks.integer("iterations", iterations, 1)
    checks.within_limit("the covariance matrix", received.shape[1], received.shape[1])
    devices, _, delays = operator.shape
    atoms = (operator.pilots[:, None] * operator.delays).reshape(devices * delays, -1)
    fit = _Likelihood(received, atoms, noise_variance)
    reason = fit.descend(np.arange(len(atoms)), iterations)
    gains = np.maximum(fit.log_ratios() - _TAP_LEVEL, 0).reshape(devices, delays)
    scores = gains.sum(axis=1)
    if least_power is None and _is_overloaded(fit.powers, received.shape[1]):
        least_power = _LEAST_POWER
    if least_power is not None:
        share = checks.number("least_power", least_power, 0, 1, strict=True)
        powers = fit.powers.reshape(devices, delays).sum(axis=1)
        typical = powers @ powers / (powers.sum() + 1e-300)
        scores = -np.log(false_alarm_rate) * powers / (share * typical + 1e-300)
    active = active_set.detect_by_significance(scores, false_alarm_rate)
    kept = np.isin(np.arange(devices), active)[:, None] & (fit.powers > 0).reshape(gains.shape)
    fit.powers *= kept.ravel()
    fit.descend(np.flatnonzero(kept), iterations)
    solution = Solution({}, fit.noise, fit.history, reason, significance=scores)
    dual = fit.inverse() @ received.T
    for device in active.tolist():
        own = slice(device * delays, (device + 1) * delays)
        rows = fit.powers[own, None] * (atoms[own].conj() @ dual) / operator.frequency.norms[device]
        used = fit.powers[own] > 0
        solution.channels[device] = Taps(
            operator.space.on_antennas(rows[used]), operator.delay_grid[used] * 1.0
        )
    return solution


def _is_overloaded(powers: np.ndarray, length: int) -> bool:
    """Whether the power is shared by more atoms than the pilot has values."""
    return bool(powers.sum() ** 2 > length * powers @ powers)


class _Likelihood:
    def __init__(self, received: np.ndarray, atoms: np.ndarray, noise: float | None) -> None:
        self._received, self._atoms, self._learns = received, atoms, noise is None
        self.noise: float = max(0.1 if noise is None else noise, _NOISE_FLOOR)
        self.powers, self.history = np.zeros(len(atoms)), list[float]()
        self._rng = np.random.default_rng(0)  # the order of the coordinates, the same in every run

    def inverse(self) -> np.ndarray:
        used = self._atoms[self.powers > 0]
        matrix = (used.T * self.powers[self.powers > 0]) @ used.conj()
        inverse, self._size = hermitian_inverse(matrix, self.noise)
        return inverse

    def _factors(self, inverse: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``a^H C^-1 S C^-1 a`` and ``a^H C^-1 a``."""
        solved = self._atoms[rows] @ inverse.T
        found = power(self._received @ solved.conj().T).mean(axis=0)
        return found, np.maximum(np.vecdot(self._atoms[rows], solved).real, 1e-30)

    def log_ratios(self) -> np.ndarray:
        """What each atom adds to the log likelihood."""
        used, nats = np.flatnonzero(self.powers), np.zeros(len(self.powers))
        found, expected = self._factors(self.inverse(), used)
        ratio = np.maximum(
            found / expected / np.maximum(1 - self.powers[used] * expected, 1e-14), 1
        )
        nats[used] = len(self._received) * (ratio - 1 - np.log(ratio))
        return nats

    def descend(self, rows: np.ndarray, passes: int) -> StopReason:
        received, count = self._received, len(self._received)
        for done in range(passes):
            inverse = np.asfortranarray(self.inverse())
            dual = inverse @ received.T
            self.history.append(count * self._size + np.vdot(received.T, dual).real)
            if done and abs(self.history[-2] - self.history[-1]) < 1e-4 * received.size:
                return StopReason.CONVERGED
            found, expected = self._factors(inverse, rows)
            # An atom at zero that would stay there is skipped.
            for row in self._rng.permutation(rows[(found > expected) | (self.powers[rows] > 0)]):
                solved = inverse @ self._atoms[row]
                own = max(np.vdot(self._atoms[row], solved).real, 1e-30)
                step = (energy(received @ solved.conj()) / count - own) / own**2
                if step := max(step, -float(self.powers[row])):
                    self.powers[row] += step
                    factor = -step / max(1 + step * own, 1e-14)
                    inverse = zgerc(factor, solved, solved, a=inverse, overwrite_a=1)
            if self._learns:
                for _ in range(3):
                    inverse = self.inverse()
                    ratio = energy(inverse @ received.T) / count / np.trace(inverse).real
                    self.noise = max(self.noise * float(ratio), _NOISE_FLOOR)
        return StopReason.MAX_ITERATIONS
