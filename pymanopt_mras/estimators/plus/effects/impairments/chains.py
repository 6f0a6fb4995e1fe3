"""Noise by antenna: a chain that is hotter, weaker or noisier than the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, hermitian_inverse, power
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import RARITY, Finding

_APART = 1.6  # the least ratio of noise variances that counts as a difference
_PLAINLY = 4.0  # the same for the power of a row that nothing has been fitted to


@dataclass(frozen=True, eq=False)
class Chains(Finding):
    """Rows with a gain on signal and noise alike, with more noise, or with both.

    Attributes:
        gains: (R,) real.
        levels: (R,) noise variances over the usual one, before those gains are taken off.
    """

    gains: np.ndarray
    levels: np.ndarray

    def report(self, operator: Operator) -> dict[str, Any]:
        """``antenna_noise``, and a factor of ``antenna_gains``."""
        noise, gains = np.ones((2, operator.system.num_antennas))
        noise[operator.system.antennas], gains[operator.system.antennas] = self.levels, self.gains
        return {"antenna_noise": noise} | ({"antenna_gains": gains + 0j} if np.ptp(gains) else {})


def by_antenna(fit: Fit, present: Chains | None) -> Chains | None:
    """Measure each row's noise from its residual, and its gain from the fitted signal."""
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
    if fit.terms:
        sizes = power(fitted).sum(axis=1) + 1e-30
        matches = np.vecdot(fitted, data) / sizes
        levels = power(data - matches[:, None] * fitted).sum(axis=1)
        if present is None:  # what the antennas' waves do not fit is not noise
            levels = _unshared(left, levels)
        levels = _outliers(levels / counts, _APART, counts)
        gains = np.abs(matches) / (np.median(np.abs(matches)) + 1e-30)
        doubt = np.sqrt(levels * fit.noise / sizes)
        nearer = np.where(np.abs(gains - levels**0.5) < np.abs(gains - 1), levels**0.5, 1)
        gains = np.where(doubt < 0.05 * gains, gains, nearer if present is None else old)
    else:
        gains, doubt = np.sqrt(levels := _bare_levels(data, counts)), np.inf
    if (levels == 1).all():
        return None
    # A gain counts if it goes with the noise, or if it is plainly measured on a noisy row.
    gains = np.maximum(gains, 1e-9)
    is_plain = (levels > 1) & (np.abs(gains - 1) > 3 * doubt)
    goes_with = np.abs(np.log(gains**2 / levels)) < 0.7 * np.abs(np.log(levels))
    gains = np.where(goes_with | is_plain, gains, 1)
    extra = levels / gains**2
    extra = np.where(np.abs(np.log(extra)) > np.log(_APART), extra, 1)
    excess = np.diag(extra - 1 + 0j)[None] if (extra != 1).any() else None
    cost = RARITY + np.count_nonzero(levels != 1) * (np.log(rows) + np.log(columns))
    return Chains(Effects(common=gains[:, None], excess=excess), cost, gains, extra * gains**2)


def _bare_levels(data: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(R,) the powers of the rows that stand out, although the devices' signal is in them too."""
    totals = power(data).sum(axis=1)
    if ((levels := _outliers(totals / counts, _PLAINLY, counts)) == 1).all():
        return levels
    if len(data) >= data.shape[1] / 2:
        return np.where(levels > _PLAINLY * np.quantile(totals, 0.9) / np.median(totals), levels, 1)
    own = _outliers(_unshared(data, totals) / counts, _PLAINLY, counts)
    return np.where(np.log(own) * np.log(levels) > 0, levels, 1)


def _unshared(signal: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """(R,) each row's energy that the others cannot predict; ``totals`` if they are too many."""
    rows, columns = signal.shape
    if rows > min(columns / 2, 128):
        return totals
    ridge = 1e-12 * (totals.min() + 1e-12 * totals.max() + 1e-30)
    inverse = hermitian_inverse(signal @ adjoint(signal), ridge)[0]
    return np.minimum(1 / inverse.diagonal().real, totals)


def _outliers(levels: np.ndarray, least: float, counts: np.ndarray) -> np.ndarray:
    """(R,) levels over the usual one where they differ from it beyond chance, and else 1."""
    ratios = (levels + 1e-20) / (np.sort(levels)[(len(levels) - 1) // 2] + 1e-20)
    bar = np.maximum(np.log(least), np.sqrt(4 * (RARITY + np.log(len(levels))) / counts))
    return np.where(np.abs(np.log(ratios)) > bar, ratios, 1.0)
