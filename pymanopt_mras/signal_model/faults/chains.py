"""Chains whose noise differs from the others': a hot one, a weak one, or a noisy one."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...arrays import adjoint, power
from ..effects import Effects
from ..operator import Operator
from .base import (
    RARITY,
    Explanation,
    Fault,
    Slot,
)

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_APART = 1.6  # the least ratio of noise variances that counts as a difference
_PLAINLY = 4.0  # the same for the power of a row that nothing has been fitted to


@dataclass(frozen=True, eq=False)
class UnequalChains(Fault):
    """Rows with a gain on signal and noise alike, or with more noise alone.

    Attributes:
        gains: (R,) real.
        levels: (R,) noise variances over the usual one, before those gains are taken off.
    """

    gains: np.ndarray = field(kw_only=True)
    levels: np.ndarray = field(kw_only=True)

    name = "unequal-chains"
    shows_unfitted = is_vague = True

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """From each row's residual, and how much of the fitted signal the row has."""
        operator, (rows, columns) = fit.operator, fit.residual.shape
        if operator.system.combiner is not None or rows < 2 or columns < 8:
            return None
        measured = np.ones((1, columns)) if operator.missing is None else ~operator.missing
        weights = 1 if operator.effects.column_weights is None else operator.effects.column_weights
        old = np.ones(rows) if present is None else present.gains
        data, left = (
            old[:, None] * operator.restore(x) * weights * measured
            for x in (fit.received, fit.residual)
        )
        counts, fitted = np.maximum(measured.sum(axis=1), 1), (data - left) / old[:, None]
        if len(fit.devices()):
            sizes = power(fitted).sum(axis=1) + 1e-30
            gains = np.abs(np.vecdot(fitted, data)) / sizes
            levels = power(data - (np.vecdot(fitted, data) / sizes)[:, None] * fitted).sum(axis=1)
            if present is None:  # what the antennas' waves do not fit is not noise
                levels = _unshared(left, levels)
            levels, gains = _outliers(levels / counts, _APART, counts), gains / np.median(gains)
            doubt = np.sqrt(levels * fit.noise / sizes)
            nearer = np.where(np.abs(gains - levels**0.5) < np.abs(gains - 1), levels**0.5, 1)
            gains = np.where(doubt < 0.05 * gains, gains, nearer if present is None else old)
        else:
            totals = power(data).sum(axis=1)
            levels = _outliers(totals / counts, _PLAINLY, counts)
            if (levels != 1).any():
                own = _outliers(_unshared(data, totals) / counts, _PLAINLY, counts)
                levels = (
                    np.where(np.log(own) * np.log(levels) > 0, levels, 1)
                    if rows < columns / 2
                    else np.where(
                        levels > _PLAINLY * np.quantile(totals, 0.9) / np.median(totals), levels, 1
                    )
                )
            gains = np.sqrt(levels)
        if (levels == 1).all():
            return None
        # A gain that goes with the noise is the chain's. Any other is the antenna's.
        gains = np.maximum(gains, 1e-9)
        gains = np.where(np.abs(np.log(gains**2 / levels)) < 0.7 * np.abs(np.log(levels)), gains, 1)
        extra = levels / gains**2
        extra = np.where(np.abs(np.log(extra)) > np.log(_APART), extra, 1)
        excess = np.diag(extra - 1 + 0j)[None] if (extra != 1).any() else None
        effects = Effects(common=gains[:, None], excess=excess)
        cost = RARITY + np.count_nonzero(levels != 1) * (np.log(rows) + np.log(columns))
        before = np.ones(rows) if present is None else present.levels
        was, now = (
            power(left).sum(axis=1) / before,
            power(data - gains[:, None] * fitted).sum(axis=1),
        )
        if not len(fit.devices()):
            now = was * before
        levels = extra * gains**2
        ratio = (was.sum() + 1e-12) / ((now / levels).sum() + 1e-12)
        promise = fit.residual.size * np.log(ratio) - columns * np.log(levels / before).sum()
        promise -= cost - (present.cost if present else 0)
        gross = np.abs(np.log(levels / before)).max() > np.log(_PLAINLY)
        return cls(effects, cost, float(promise), bool(gross), gains=gains, levels=levels)

    def error_with(
        self, fit: Explanation, device: int, error: float, channel_power: float
    ) -> float:
        """The channel includes the gains, and so does its error."""
        return error * float(np.mean(self.gains**2))

    def report(self, operator: Operator) -> dict[str, Any]:
        """``antenna_noise``, and a factor of ``antenna_gains``."""
        noise, gains = np.ones((2, operator.system.num_antennas))
        noise[operator.system.antennas], gains[operator.system.antennas] = self.levels, self.gains
        return {"antenna_noise": noise} | ({"antenna_gains": gains + 0j} if np.ptp(gains) else {})

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``hot_chain_db`` and ``noisy_antenna_db``."""
        for level, on_signal in ((scenario.hot_chain_db, True), (scenario.noisy_antenna_db, False)):
            if level:
                gains = np.ones(slot.system.num_antennas)
                gains[rng.choice(slot.system.antennas)] = 10 ** (level / 20)
                slot.noise *= gains[:, None]
                if on_signal:
                    slot.front_end["antenna_gains"] = slot.front_end.get("antenna_gains", 1) * gains


def _unshared(signal: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """(R,) each row's energy that the others cannot predict; ``totals`` if they are too many."""
    rows, columns = signal.shape
    if rows > min(columns / 2, 128):
        return totals
    covariance = signal @ adjoint(signal) + 1e-12 * (
        totals.min() + 1e-12 * totals.max() + 1e-30
    ) * np.eye(rows)
    return np.minimum(1 / np.abs(np.linalg.inv(covariance).diagonal()), totals)


def _outliers(levels: np.ndarray, least: float, counts: np.ndarray) -> np.ndarray:
    """(R,) levels over the usual one where they differ from it beyond chance, and else 1."""
    ratios = (levels + 1e-20) / (np.sort(levels)[(len(levels) - 1) // 2] + 1e-20)
    bar = np.maximum(np.log(least), np.sqrt(4 * (RARITY + np.log(len(levels))) / counts))
    return np.where(np.abs(np.log(ratios)) > bar, ratios, 1.0)
