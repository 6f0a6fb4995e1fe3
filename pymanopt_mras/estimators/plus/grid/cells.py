"""Cells: independent gains on the grid, each zero or Gaussian, decided softly.

This is the Bernoulli-Gaussian prior of message passing. A cell's chance of being nonzero is a
learnt mixture of the device's density, its neighbours', and its row's times its column's. Each
cell enters the joint posterior as the Gaussian that has the same posterior mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from pymanopt_mras._helpers.arrays import power
from ...posterior import Posterior
from ..cavity import Cavity
from ..leverage import Leverage
from ..term import OnGrid

_FAINTEST = 0.02  # a cell whose gain would be shrunk to less than this share is left out
_SHARE = 0.1  # cells weaker than this share of the best newcomer wait for a cleaner residual
_MOST_CELLS = 600
_WINDOWS = (3, 9)  # cells across the neighbourhoods
_LEAST_SLAB = 4.0  # noise variances; fainter nonzero cells could not be told from noise
_FOR_THE_PRIOR = 8.0  # nats that naming the device's density, weights and variance costs


@dataclass(frozen=True, eq=False)
class Cells(OnGrid):
    """Its arrays are (M1, D).

    Attributes:
        variances: The Gaussian that stands for each cell; 0 for those left out.
        chances: Each cell's posterior chance of being nonzero.
        weights: Of the mixture in the prior.
    """

    variances: np.ndarray
    chances: np.ndarray
    weights: np.ndarray
    matrix: np.ndarray
    _error: float

    def refitted(self, cavity: Cavity) -> "Cells | None":
        """Judge every cell, and fit the gains under the new prior."""
        return _step(cavity, self.variances, self.chances, self.weights)

    def channel(self, cavity: Cavity) -> np.ndarray:
        """The delay-angle matrix."""
        return self.matrix

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each delay is one."""
        return np.count_nonzero(self.chances > 0.5, axis=0), power(self.matrix).sum(axis=0)

    def whole_error(self, cavity: Cavity) -> float:
        """The error that the posterior expects."""
        return self._error


def first_cells(cavity: Cavity) -> Cells | None:
    """A device's strongest cells."""
    shape = cavity.operator.shape[1:]
    chance = min(cavity.operator.size / np.prod(cavity.operator.shape) / 5, 0.5)
    return _step(cavity, np.zeros(shape), np.full(shape, chance), np.full(4, 1 / 4))


def _step(
    cavity: Cavity, variances: np.ndarray, chances: np.ndarray, weights: np.ndarray
) -> Cells | None:
    operator = cavity.operator
    seen, error = _observe(cavity, variances)
    strength = power(seen)
    slab = (strength - error).max()
    if variances.any():
        slab = np.average(strength - error, weights=chances + 1e-30)
    slab = max(slab, _LEAST_SLAB * error.min())
    densities = _densities(chances)
    prior = np.tensordot(weights, densities, 1)
    shrink = slab / (slab + error)
    log_ratio = shrink * strength / error - np.log1p(slab / error)
    chances = special.expit(log_ratio + special.logit(prior))
    weights = weights * (densities * (chances / prior)).sum(axis=(1, 2)) + 0.5
    weights /= weights.sum()
    gain = chances * shrink
    waiting = (variances == 0) & (strength < _SHARE * strength.max(initial=0, where=variances == 0))
    gain[waiting] = 0
    most = min(_MOST_CELLS, gain.size - 1)
    floor = -np.partition(-gain, most, axis=None)[most] if most < gain.size - 1 else 0
    used = gain > max(_FAINTEST, floor)
    if not used.any():
        return None
    rest = 1 - chances + chances * error / (slab + error)  # 1 - gain, without its rounding
    variances = np.where(used, error * gain / rest, 0)
    posterior, matrix, signal = _posterior(cavity, variances)
    # A cell in doubt moves more with the data than its Gaussian does, and is less sure.
    doubt = chances * (1 - chances) * shrink**2 * strength
    shares = np.where(used, doubt / error, 0)
    shares[used] += posterior.shares
    # A prior learnt from neighbours counts each pair twice, and an even one not at all.
    even = np.clip(chances.mean(), 1e-7, 0.99)
    # Neighbours that have heard from a cell would echo it, and so find evidence in noise.
    unheard = np.tensordot(weights, _densities(special.expit(log_ratio + special.logit(even))), 1)
    exact = sum(np.logaddexp(np.log1p(-p), np.log(p) + log_ratio) for p in (unheard, even)) / 2
    exact = np.where(waiting, np.minimum(exact, 0), exact)
    gaussian = strength / error * np.where(used, gain, 0) - np.log1p(variances / error)
    whole = operator.whole_gram(*np.nonzero(used))
    spread = np.vdot(whole, posterior.covariance).real + doubt.sum() / operator.space.num_labels
    beams = used.any(axis=1)
    return Cells(
        signal,
        Leverage.along(operator, operator.angle_atoms[:, beams], shares.sum(axis=1)[beams]),
        posterior.cost + float((gaussian - exact).sum()) + _FOR_THE_PRIOR,
        variances,
        chances,
        weights,
        matrix,
        spread / operator.gains[cavity.device] ** 2,
    )


def _posterior(cavity: Cavity, variances: np.ndarray) -> tuple[Posterior, np.ndarray, np.ndarray]:
    """The posterior of the cells that have a variance, and its mean as (M1, D) and as (R, P)."""
    operator, device = cavity.operator, np.array([cavity.device])
    rows, columns = np.nonzero(variances)
    atoms = operator.angle_atoms[:, rows]
    gram = atoms[0].conj() @ cavity.precision.weigh_atoms(atoms)[0].T
    gram = gram * operator.delay_gram(device, columns[:, None], columns)
    matches = operator.adjoint(cavity.weighted, device)[0, rows, columns]
    posterior = Posterior(gram, matches, variances[rows, columns])
    matrix = np.zeros(variances.shape, dtype=complex)
    matrix[rows, columns] = posterior.mean
    return posterior, matrix, operator.forward(matrix[None], device)


def _observe(cavity: Cavity, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's gain as the data give it without the cell's own prior, and its error variance."""
    operator, used = cavity.operator, variances > 0
    left, shares = cavity.weighted, np.zeros(used.shape)
    if used.any():
        posterior, _, signal = _posterior(cavity, variances)
        left, shares[used] = left - cavity.precision.weigh(signal), posterior.shares
    beams = operator.beams(left)
    free = np.maximum(1 - shares.sum(axis=1, keepdims=True) / beams.shape[1], 0.1)
    error = cavity.noise_at(operator.angle_atoms)[:, None] / free
    seen = operator.sides[1].match(beams * error * operator.pilots[cavity.device].conj())
    # Cells not yet found raise the level in their beam.
    error = np.maximum(error, power(beams * error).mean(axis=1, keepdims=True)) + 0 * variances
    if used.any():
        seen[used], error[used] = posterior.mean / shares[used], posterior.spread / shares[used]
    return seen, error


def _densities(chances: np.ndarray) -> np.ndarray:
    """(4, M1, D) what the other cells say of each cell's chance, in four ways."""
    total = chances.sum() + 1e-30
    rows, columns = (chances.sum(axis=axis, keepdims=True) - chances for axis in (1, 0))
    densities = [
        np.full(chances.shape, total / chances.size),
        np.minimum(rows * columns / total, 1),
    ]
    for width in _WINDOWS:
        size = np.minimum(width, chances.shape)
        around = ndimage.uniform_filter(chances, size, mode=("wrap", "constant")) * size.prod()
        densities.append((around - chances) / max(size.prod() - 1, 1))
    return np.clip(densities, 1e-7, 0.99)
