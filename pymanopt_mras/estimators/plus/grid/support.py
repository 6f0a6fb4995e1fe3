"""Which entries of a cluster's factor are nonzero, by Bayesian evidence.

A factor ``x`` is seen as ``y = atoms.T @ x + noise``. Its nonzero entries are Gaussian, and their
places follow a two-state Markov chain that is learnt from all clusters. Everything is batched
over clusters, and measured in nats.
"""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import power
from .clusters import Gram

_FLIP_PASSES = 6
_SMALLEST_RIDGE = 1e-15


@dataclass(frozen=True)
class SupportPrior:
    """The cost of a support: so much for each run of adjacent entries after the first, and so
    much for each entry after the first."""

    per_run: float = 9.0
    per_entry: float = 0.3

    @classmethod
    def learn(cls, masks: np.ndarray, wraps: bool) -> "SupportPrior":
        """Fit the chain to supports, leaning towards single runs while there are few."""
        runs, entries = _runs(masks, wraps).sum(), masks.sum()
        stay = (entries - runs + 1) / (entries + 2)
        start = (max(runs - 1.25 * len(masks), 0) + 0.1) / (masks.size - entries + 400)
        return cls(float(np.log(stay / (start * (1 - stay)))), float(-np.log(stay)))

    def cost(self, masks: np.ndarray, wraps: bool) -> np.ndarray:
        """(k,)."""
        ending = -np.log(-np.expm1(-self.per_entry))
        runs, entries = _runs(masks, wraps), masks.sum(axis=1)
        return (runs - 1) * self.per_run + (entries - 1) * self.per_entry + ending


@dataclass
class Choice:
    """Supports with their values.

    Attributes:
        values: (k, n) posterior means, zero off the support.
        evidence: (k,) the log Bayes factor against no factor at all.
    """

    values: np.ndarray
    evidence: np.ndarray


@dataclass(frozen=True)
class Observation:
    """What is known of one factor of each of k clusters.

    Attributes:
        matches: (k, n), the inner products of the atoms with ``y``.
        devices: (k,), whose the clusters are.
        gram: Gives the atoms' inner products.
        noise: (k,) variance.
        variance: (k,) of a nonzero entry.
        loudness: (n,) how many times ``noise`` an entry must reckon with to join.
        wraps: Whether the last entry is next to the first.
        prior: Of the support.
    """

    matches: np.ndarray
    devices: np.ndarray
    gram: Gram
    noise: np.ndarray
    variance: np.ndarray
    loudness: np.ndarray | float
    wraps: bool
    prior: SupportPrior

    @property
    def ridge(self) -> np.ndarray:
        """(k,)."""
        return self.noise / self.variance


def choose_support(seen: Observation, current: np.ndarray | None, max_width: int) -> Choice:
    """Start from the best single run, or the current mask if better, and flip entries."""
    everyone = np.arange(len(seen.matches))
    masks = _best_run(seen, max_width)
    best, gains = _evaluate(seen, everyone, masks)

    def adopt(rows: np.ndarray, tried: np.ndarray) -> np.ndarray:
        choice, new_gains = _evaluate(seen, rows, tried)
        better = (choice.evidence > best.evidence[rows]) & tried.any(axis=1)
        rows = rows[better]
        masks[rows], gains[rows] = tried[better], new_gains[better]
        best.values[rows], best.evidence[rows] = choice.values[better], choice.evidence[better]
        return rows

    if current is not None and (rows := np.flatnonzero((current != masks).any(axis=1))).size:
        adopt(rows, current[rows])
    rows = everyone
    for _ in range(_FLIP_PASSES):
        rows = rows[gains[rows].max(axis=1) > 0]
        if not rows.size:
            break
        gain = gains[rows]
        # Neighbours, and the sidelobes of a strong newcomer, wait for the next pass.
        peaks = (gain >= np.roll(gain, 1, axis=1)) & (gain >= np.roll(gain, -1, axis=1))
        flips = peaks & (gain > 0.2 * gain.max(axis=1, keepdims=True))
        rows = adopt(rows, masks[rows] ^ flips)
    return best


def padded_gram(
    entries: Gram, devices: np.ndarray, masks: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each support's places, which of them are real, and its Gram matrix plus ridge.

    ``masks`` is (k, n), and ``ridge`` is (k, 1) or (k, n).
    Supports are padded to one length with other places, where the matrix is the identity.
    """
    counts = masks.sum(axis=1)
    width = max(counts.max(), 1)
    places = np.argsort(~masks, axis=1, kind="stable")[:, :width]
    real = np.arange(width) < counts[:, None]
    gram = entries(devices[:, None, None], places[:, :, None], places[:, None, :])
    gram *= real[:, None, :] & real[:, :, None]
    diagonal = np.einsum("kii->ki", gram)
    if ridge.shape[1] > 1:
        ridge = np.take_along_axis(ridge, places, axis=1)
    diagonal += np.where(real, np.maximum(ridge, _SMALLEST_RIDGE), 1)
    return places, real, gram


def _best_run(seen: Observation, max_width: int) -> np.ndarray:
    """One Cholesky factor scores every start and width, as if the Gram matrix were Toeplitz."""
    count, size = seen.matches.shape
    steps = np.arange(min(max_width, size))
    gram = seen.gram(seen.devices[:, None, None], steps[:, None], steps)
    ridge = np.maximum(seen.ridge, 1e-11)
    factor = np.linalg.cholesky(gram + ridge[:, None, None] * np.eye(len(steps)))
    places = np.arange(size) + steps[:, None]
    explained = power(np.linalg.inv(factor) @ seen.matches[:, places % size])
    costs = np.log(power(np.einsum("kii->ki", factor)) / seen.ridge[:, None]) + seen.prior.per_entry
    scores = np.cumsum(explained / seen.noise[:, None, None] - costs[:, :, None], axis=1)
    if not seen.wraps:
        scores[:, places >= size] = -np.inf
    last, start = np.divmod(scores.reshape(count, -1).argmax(axis=1), size)
    return (np.arange(size) - start[:, None]) % size <= last[:, None]


def _evaluate(seen: Observation, rows: np.ndarray, masks: np.ndarray) -> tuple[Choice, np.ndarray]:
    """Fit supports, and give what flipping each entry would add to the evidence."""
    devices, matches = seen.devices[rows], seen.matches[rows]
    noise, ridge = seen.noise[rows, None], seen.ridge[rows, None]
    places, real, gram = padded_gram(seen.gram, devices, masks, ridge)
    inverse = np.linalg.inv(gram)
    index = np.arange(len(rows))[:, None], places
    inside = matches[index] * real
    fitted = (inverse @ inside[:, :, None])[:, :, 0]
    values = np.zeros_like(matches)
    values[index] = fitted
    occam = np.linalg.slogdet(gram)[1] - real.sum(axis=1) * np.log(ridge[:, 0])
    evidence = (inside.conj() * fitted).real.sum(axis=1) / noise[:, 0] - occam
    # For every entry: its curvature given the rest of the support, and what it explains.
    entries = np.arange(masks.shape[1])[:, None]
    cross = seen.gram(devices[:, None, None], entries, places[:, None, :]) * real[:, None]
    curvature = 1 + ridge - np.einsum("kns,kns->kn", cross @ inverse, cross.conj()).real
    curvature = np.maximum(curvature, np.maximum(ridge, 1e-9))
    explained = power(matches - (cross @ fitted[:, :, None])[:, :, 0]) / (curvature * seen.loudness)
    own = 1 / np.abs(np.einsum("kii->ki", inverse))
    curvature[index] = np.where(real, own, curvature[index])
    explained[index] = np.where(real, power(fitted) * own, explained[index])
    neighbours = _shifted(masks, 1, seen.wraps).astype(int) + _shifted(masks, -1, seen.wraps)
    worth = explained / noise - np.log(curvature / ridge)
    worth -= seen.prior.per_entry + seen.prior.per_run * (1 - neighbours)
    return Choice(values, evidence - seen.prior.cost(masks, seen.wraps)), np.where(
        masks, -worth, worth
    )


def _shifted(masks: np.ndarray, step: int, wraps: bool) -> np.ndarray:
    shifted = np.concatenate([masks[:, -step:], masks[:, :-step]], axis=1)
    if not wraps:
        shifted[:, 0 if step > 0 else -1] = False
    return shifted


def _runs(masks: np.ndarray, wraps: bool) -> np.ndarray:
    return np.maximum((masks & ~_shifted(masks, 1, wraps)).sum(axis=1), 1)
