"""How a device's gains repeat from one waking to the next.

Paths may take new phases at every waking. They may drift, so that the last gains predict the next.
Or they may stand still behind radios whose gains jump, so that a few lasting patterns span them.
Each such habit is scored by how well it has predicted, and the best one gives the prior.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, inverse_root, power

STEADY = 96  # waves, whose gains are followed
PATTERNS = 5  # the last gains, and the lasting patterns
_LONGEST = 40  # wakings, over which those are averaged
_FORGETTING, _WORST = 0.85, 40.0  # of a habit's score at each waking; and the nats one can cost
_SHARED = 3.0  # wakings, from which the averaged gains are shrunk less
_FOR_A_HABIT = 5.0  # nats by which one must beat independent phases


class Habit(NamedTuple):
    """The share of the prior that rests on some rows of the patterns."""

    share: float
    rows: slice


_LAST, _LASTING = slice(1), slice(1, None)
HABITS = [Habit(0.0, _LAST), *(Habit(x, y) for y in (_LAST, _LASTING) for x in (0.7, 0.92, 0.99))]


@dataclass(frozen=True, eq=False)
class GainHabits:
    """Gains here are those of a device's first waves, scaled to a channel of unit power.

    Attributes:
        patterns: (at most ``PATTERNS``, at most ``STEADY``): the last gains, and then a factor of
            the gains' covariance.
        scores: For each of ``HABITS``, the nats by which it has lately done worse than the first.
    """

    patterns: np.ndarray
    scores: np.ndarray = field(default_factory=lambda: np.zeros(len(HABITS)))

    @property
    def best(self) -> Habit:
        """The one that has predicted best."""
        return HABITS[np.argmin(self.scores + _FOR_A_HABIT * (np.arange(len(HABITS)) > 0))]

    def prior(self) -> np.ndarray | None:
        """The covariance of the gains at the next waking; None for the identity."""
        if not (habit := self.best).share:
            return None
        rows = self.patterns[habit.rows]
        return (1 - habit.share) * np.eye(rows.shape[1]) + habit.share * rows.T @ rows.conj()

    def scored(self, gram: np.ndarray, matches: np.ndarray) -> np.ndarray:
        """The scores after a waking, from its waves' Gram matrix and matches over the noise."""
        count, costs = min(len(matches), self.patterns.shape[1]), []
        values, vectors = np.linalg.eigh(gram[:count, :count])
        values, matches = values.clip(0), matches[:count] @ vectors.conj()
        turned = self.patterns[:, :count] @ vectors.conj()
        for share, rows in HABITS:
            growths, factor = 1 + (1 - share) * values, share**0.5 * turned[rows]
            root, cost = inverse_root(factor.conj() * (values / growths) @ factor.T, 1.0)
            cost += np.sum(np.log(growths) - (1 - share) * power(matches) / growths)
            costs.append(cost - energy(root @ (factor.conj() @ (matches / growths))))
        return _FORGETTING * self.scores + np.minimum(np.array(costs) - costs[0], _WORST)

    def after(
        self, gram: np.ndarray, matches: np.ndarray, powers: np.ndarray, count: int
    ) -> "GainHabits":
        """With the gains of the ``count``-th waking, on waves of these powers.

        What is averaged is shrunk less than what stands alone, since averaging removes noise too.
        """
        size, weight = len(matches), 1 / min(count, _LONGEST)
        prior, fresh = self.prior(), np.eye(size)
        both = np.zeros((2, len(powers)), np.complex64)
        precision = fresh if prior is None else np.linalg.inv(prior[:size, :size])
        both[0, :size] = np.linalg.solve(gram + precision, matches)
        both[1, :size] = np.linalg.solve(gram + min(1, _SHARED * weight) * fresh, matches)
        both /= np.sqrt(power(both[0]) @ powers + 1e-30)
        lasting = np.vstack([both[1] * weight**0.5, self.patterns[1:] * (1 - weight) ** 0.5])
        weighted = lasting * np.sqrt(powers)
        principal = np.linalg.eigh(weighted @ adjoint(weighted))[1][:, 1 - PATTERNS :]
        return GainHabits(
            np.vstack([both[0], adjoint(principal) @ lasting], dtype=np.complex64), self.scores
        )
