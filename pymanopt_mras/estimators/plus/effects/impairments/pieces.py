"""A response across the band, whose logarithm is made of constant pieces or of straight ones.

Constant pieces make steps, as where two filters meet. Straight ones make a curve without steps,
such as a filter's edges. The knots between pieces are chosen greedily. Paths near a device's own
can mimic any response that varies slowly, so that part of the data is left out of the fit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, phasors, power
from pymanopt_mras.detection.residual import sums_by
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.receiver import centred_phases
from ..candidates import RARITY
from .basis import Basis, FittedResponse, Index, Matched

NEARBY = np.arange(-4, 5) / 2  # cells of delay, by which paths may have mimicked a response
FEWEST = 16  # subcarriers
_MOST_KNOTS = (4, 16)  # by degree
_PLAIN = 0.3  # the share of the misfit, after the slow part, which the first knots must explain
_LARGEST_STEP = 2.0  # of the logarithm, in one estimate

Knots = dict[int, complex]  # each one's coefficient, by its index into the subcarriers in use


@dataclass(frozen=True)
class Pieces(Basis):
    """The basis. ``degree`` is 0 for steps or 1 for a curve; ``field`` is one of ``Receiver``."""

    degree: int
    field: str

    def suits(self, operator: Operator) -> bool:
        """It takes enough subcarriers, and fading that is not flat."""
        count = len(np.unique(operator.frequency.subcarriers))
        return count >= FEWEST and operator.system.num_delays > 1

    def shapes(self, used: np.ndarray, knots: list[int], at: np.ndarray) -> np.ndarray:
        """(at, knots). A straight piece runs from its knot to the nearer edge of the pilots."""
        if not self.degree:
            # Bands are cut at round numbers, so a step goes to the roundest place that it can have.
            gaps = [np.arange(used[knot - 1] + 1, used[knot] + 1) for knot in knots]
            return 1.0 * (at[:, None] >= np.array([gap[np.argmax(gap & -gap)] for gap in gaps]))
        outwards = np.where(2 * np.array(knots) < len(used), -1, 1) / np.ptp(used)
        return np.maximum((at.clip(used[0], used[-1])[:, None] - used[knots]) * outwards, 0)

    def logs(self, used: np.ndarray, values: Knots, at: np.ndarray) -> np.ndarray:
        """The logarithm at some subcarriers. Its mean over those in use is 0."""
        shapes, mean = (self.shapes(used, list(values), x) for x in (at, used))
        return (shapes - mean.mean(axis=0)) @ np.array(list(values.values()), complex)

    def factor(self, operator: Operator, by: Index, units: np.ndarray, values: Knots) -> np.ndarray:
        """The same in every symbol."""
        subcarriers = operator.frequency.subcarriers
        return np.exp(self.logs(np.unique(subcarriers), values, subcarriers))[None]

    def report(self, operator: Operator, by: Index, values: Knots) -> dict[str, Any]:
        """Beyond the pilots, the last value is held."""
        band = np.arange(operator.system.num_subcarriers)
        return {
            self.field: np.exp(self.logs(np.unique(operator.frequency.subcarriers), values, band))
        }

    def estimate(self, seen: Matched, present: Knots | None) -> FittedResponse | None:
        """One Gauss-Newton step on the logarithm."""
        frequency = seen.operator.frequency
        used, slopes = (
            np.unique(frequency.subcarriers),
            sums_by(frequency.subcarriers, seen.slopes[0]),
        )
        weights = sums_by(frequency.subcarriers, seen.weights[0]) + 1e-30
        noise = seen.noise(0, 0)
        if not present and np.sum(power(slopes) / weights) < (len(used) + RARITY) * noise:
            return None
        turns = centred_phases(seen.operator.system, used) * frequency.cell
        slow, now = phasors(np.outer(turns, NEARBY)), self.logs(used, present or {}, used)
        data = used, now + slopes / weights, weights / noise
        if (found := self.fitted(*data, slow, present or {})) is None:
            return None
        if present and found.explained < RARITY:  # the paths no longer mimic it, so all data count
            found = self.fitted(*data, slow[:, [len(NEARBY) // 2]], present) or found
        change = self.logs(used, found.values, used) - now
        share = min(_LARGEST_STEP / (np.abs(change).max() + 1e-30), 1)
        values = {
            k: share * x + (1 - share) * (present or {}).get(k, 0) for k, x in found.values.items()
        }
        change = share * (change - weights @ change / weights.sum())
        absorbed = float(weights @ np.minimum(power(change), 1)) if present is None else 0.0
        return FittedResponse(values, found.cost, found.explained * noise, absorbed)

    def fitted(
        self,
        used: np.ndarray,
        logs: np.ndarray,
        precisions: np.ndarray,
        free: np.ndarray,
        present: Knots,
    ) -> FittedResponse | None:
        """Knots for noisy logarithms, with any multiples of the (subcarriers, k) ``free`` shapes.

        The estimate's ``explained`` is in nats.
        """
        roots, places = np.sqrt(precisions)[:, None], (used - used[0]) / np.ptp(used)
        free, sizes, _ = np.linalg.svd(roots * free, full_matrices=False)
        free = free[:, sizes > 1e-2 * sizes[0]]

        def rest(shapes: np.ndarray) -> np.ndarray:
            return roots * shapes - free @ (adjoint(free) @ (roots * shapes))

        def solved(knots: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The coefficients, the nats that each one alone explains, and an orthonormal basis."""
            basis, triangle = np.linalg.qr(rest(self.shapes(used, knots, used)))
            inverse = np.linalg.pinv(triangle)
            values = inverse @ (adjoint(basis) @ target)
            return values, power(values) / (power(inverse).sum(axis=1) + 1e-300), basis

        def beyond(values: np.ndarray) -> np.ndarray:
            """The products of (subcarriers, k) values with the shape of every possible knot."""
            tails = [np.cumsum(x[::-1], axis=0)[::-1] for x in (values, values * places[:, None])]
            upper = tails[1] - places[:, None] * tails[0]
            lower = upper - (tails[1][0] - places[:, None] * tails[0][0])
            is_lower = 2 * np.arange(len(used))[:, None] < len(used)
            return np.where(is_lower, lower, upper) if self.degree else tails[0]

        target, knots = rest(logs[:, None])[:, 0], list(present)
        before = energy(target - rest(self.logs(used, present, used)[:, None])[:, 0])
        price = np.log(len(used)) + np.log(precisions.sum() + 1) + 1  # a place and a coefficient
        norms = beyond(np.column_stack([precisions, precisions * places]))
        norms = np.abs(norms[:, 1] - places * norms[:, 0]) if self.degree else norms[:, 0]
        while len(knots) < _MOST_KNOTS[self.degree]:
            basis = np.hstack([free, solved(knots)[2]])
            left = target - basis @ (adjoint(basis) @ target)
            unspent = np.maximum(
                norms - power(beyond(roots * basis)).sum(axis=1), 1e-7 * norms + 1e-30
            )
            gains = power(beyond(roots * left[:, None])[:, 0]) / unspent
            gains[[0, 1 - self.degree, -1, *knots]] = 0
            least = max(RARITY * (not knots) + price, _PLAIN * energy(left) / (1 + 2 * self.degree))
            if gains.max() < least:
                break
            knots.append(int(gains.argmax()))
        values, worths, basis = solved(knots)
        while knots and worths.min() < price:
            del knots[worths.argmin()]
            values, worths, basis = solved(knots)
        explained = before - energy(target - basis @ (adjoint(basis) @ target))
        if not knots or (not present and explained < _PLAIN * before):
            return None
        return FittedResponse(
            dict(zip(knots, values.tolist(), strict=True)), price * len(knots), explained
        )
