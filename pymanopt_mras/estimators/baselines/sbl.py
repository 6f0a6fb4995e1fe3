"""Sparse Bayesian learning on a grid that is twice oversampled in direction and in delay.

Each gain is Gaussian with its own variance, and the variances maximise the evidence (Tipping,
JMLR 2001). Only atoms with a nonzero variance are held, as in Tipping and Faul's fast algorithm
(2003): with ``s`` and ``q`` an atom's sparsity and quality factors, its best variance is
``(|q|^2 - s) / s^2``. Here atoms enter and leave in batches, at a threshold on ``|q|^2 / s``.
"""

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, hermitian_inverse, in_batches, power, product_gram
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator

_SHARE = 0.1  # atoms that match under this share of the best wait for a later round
_NOISE_FLOOR = 1e-11


def sbl(
    operator: Operator,
    received: np.ndarray,
    *,
    noise_variance: float | None = None,
    iterations: int = 40,
    keep_level: float = 3.0,
    max_atoms: int = 2000,
) -> Solution:
    """Estimate the posterior mean under the learnt variances.

    Args:
        operator: The normalised measurement operator.
        received: (R, P), the normalised signal.
        noise_variance: Learnt if absent.
        iterations: At most this many.
        keep_level: The least ``|q|^2 / s`` of an atom that stays. Tipping's own rule is 1. To
            enter, an atom must pass the log of the number of one device's cells.
        max_atoms: Held at once.
    """
    space, frequency = operator.space, operator.frequency
    iterations = checks.integer("iterations", iterations, 1)
    keep_level = checks.number("keep_level", keep_level, 1)
    most = min(checks.integer("max_atoms", max_atoms, 1), max(operator.size // 2, 1))
    keys, variances, residual = np.zeros((0, 3), dtype=int), np.zeros(0), received
    grid = space.aperture.visible(space.search_grid.places)
    atoms, norms = space.normalised(space.atoms(grid))
    noise, history, reason = 1.0, list[float](), StopReason.MAX_ITERATIONS
    for _ in range(iterations):
        noise = max(noise if noise_variance is None else noise_variance, _NOISE_FLOOR)
        room = min(most - len(keys), max(len(keys) // 2, 50))
        new, strengths = _entering(operator, residual, noise, keys, room)
        keys, variances = np.vstack([keys, new]), np.append(variances, strengths)
        left = atoms[0, keys[:, 1]]
        right = frequency.atoms(keys[:, 0], frequency.search_delays[keys[:, 2]])
        gram = product_gram(left, right) / noise
        covariance, size = hermitian_inverse(gram, 1 / variances)
        mean = covariance @ np.vecdot(right, left.conj() @ received) / noise
        residual, held = received - (left.T * mean) @ right, keys
        misfit = operator.size * np.log(noise) + energy(residual) / noise
        history.append(misfit + size + np.sum(np.log(variances) + power(mean) / variances))
        spread = np.maximum(covariance.diagonal().real, 1e-100)
        shares = np.maximum(1 - spread / variances, 1e-9)
        noise = energy(residual) / max(operator.size - shares.sum(), 1)
        if len(history) > 3 and abs(history[-3] - history[-1]) < 0.05 * len(keys) + 1:
            reason = StopReason.CONVERGED
            break
        # Neighbours share a path, and each then looks weak, so only the weaker half leaves at once.
        ratios = power(mean) / spread / shares
        weak = ratios < keep_level
        kept = ~weak | (ratios > np.median(ratios[weak]) if weak.any() else True)
        keys, variances = keys[kept], np.maximum(power(mean) / shares, 1e-6 * noise)[kept]
    return Solution(
        {}, noise, history, reason, channels=_channels(operator, held, mean / norms[held[:, 1]])
    )


def _entering(
    operator: Operator, residual: np.ndarray, noise: float, keys: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (k, 3) device, beam and delay of the atoms that enter, and their first variances."""
    frequency = operator.frequency
    beams = (operator.space.beams(residual) / np.sqrt(noise)).astype(np.complex64)
    count, least = frequency.num_timely, np.log(np.prod(operator.shape[1:]) + 20)
    found, heights = [], []
    for batch in in_batches(np.arange(operator.shape[0]), len(beams) * count):
        matched = power(frequency.matches(beams, batch, count))
        held = keys[np.isin(keys[:, 0], batch)]
        matched[held[:, 0] - batch[0], held[:, 1], held[:, 2]] = 0
        cells = np.argwhere(matched > max(least, _SHARE * matched.max()))
        heights.append(matched[tuple(cells.T)])
        found.append(cells + np.array([batch[0], 0, 0]))
    strengths = np.concatenate(heights)
    best = np.argsort(-strengths, kind="stable")[
        : min(room, np.sum(strengths > _SHARE * strengths.max(initial=0)))
    ]
    return np.concatenate(found)[best], noise * (strengths[best] - 1.0)


def _channels(operator: Operator, keys: np.ndarray, mean: np.ndarray) -> dict:
    space, channels = operator.space, {}
    places, labels = np.divmod(keys[:, 1], space.num_labels)
    gains = mean[:, None] * (labels[:, None] == np.arange(space.num_labels))
    delays = operator.frequency.search_delays[keys[:, 2]]
    for device in np.unique(keys[:, 0]).tolist():
        own = keys[:, 0] == device
        points = operator.atoms.points(space.search_grid.places[places[own]], delays[own])
        channels[device] = operator.atoms.paths(device, points, gains[own])
    return channels
