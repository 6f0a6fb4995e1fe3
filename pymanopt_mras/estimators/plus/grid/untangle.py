"""Separate or merge clusters of one device that share angles or delays.

``F_a - t F_b`` with ``O_b + t O_a`` leaves ``F_a O_a + F_b O_b`` as it was, for either choice of
the factor ``F`` and the other, ``O``. A refit cannot see ``t``, yet the wrong one spends entries.
The right one frees them, and frees all of ``F_a`` if the two clusters are really one.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.signal_model.operator import Operator
from .clusters import SIDES, Clusters

_PASSES = 3
_LEAST_SAVING = 4.0  # nats


def untangle(operator: Operator, clusters: Clusters, noise: float) -> Clusters:
    """The same signal from sparser factors."""
    factors, devices = [factor.copy() for factor in clusters.factors], clusters.devices
    related = (devices[:, None] == devices) & ~np.eye(len(devices), dtype=bool)
    for done in range(_PASSES):
        changed = [_shear(factors[side], factors[1 - side], related, noise) for side in SIDES]
        touched = changed[0] | changed[1]
        if not touched.any():
            if not done:
                return clusters
            break
        related &= touched[:, None] | touched
    alive = factors[0].any(axis=1) & factors[1].any(axis=1)
    return Clusters.make(operator, devices[alive], factors[0][alive], factors[1][alive])


def _shear(factor: np.ndarray, other: np.ndarray, related: np.ndarray, noise: float) -> np.ndarray:
    """Apply the best shear of each pair in place, and return which clusters changed."""
    touched = np.zeros(len(factor), dtype=bool)
    first, second = np.nonzero(related)
    shared = (factor[first] != 0) & (factor[second] != 0)
    overlapping = shared.any(axis=1)
    if not overlapping.any():
        return touched
    first, second, shared = first[overlapping], second[overlapping], shared[overlapping]
    mine, theirs = factor[first], factor[second]
    # Each candidate cancels one shared entry, except the last: least squares on all of them.
    places = np.argsort(-np.abs(theirs) * shared, axis=1)[:, : min(shared.sum(axis=1).max(), 12)]
    numerators, denominators = (np.take_along_axis(x, places, axis=1) for x in (mine, theirs))
    ratios = np.column_stack(
        [
            numerators / np.where(denominators == 0, np.inf, denominators),
            np.vecdot(theirs, mine) / (power(theirs) * shared).sum(axis=1),
        ]
    )
    scales = power(other[first]).sum(axis=1) / noise, power(theirs).sum(axis=1) / noise
    savings = _saving(mine, theirs, -ratios, scales[0])
    savings += _saving(other[second], other[first], ratios, scales[1])
    # Terms that grow in order to cancel each other are sparse only in name.
    before = power(mine).sum(axis=1) * scales[0] + power(other[second]).sum(axis=1) * scales[1]
    overlap = (
        np.vecdot(other[second], other[first]) * scales[1] - np.vecdot(mine, theirs) * scales[0]
    )
    growth = (
        2 * (ratios * overlap[:, None]).real
        + 2 * noise * power(ratios) * np.prod(scales, axis=0)[:, None]
    )
    savings[growth > before[:, None]] = 0
    for pair in np.argsort(-savings.max(axis=1), kind="stable"):
        a, b, best = first[pair], second[pair], savings[pair].argmax()
        if savings[pair, best] < _LEAST_SAVING:
            break
        if not (touched[a] or touched[b]):
            factor[a] -= ratios[pair, best] * factor[b]
            other[b] += ratios[pair, best] * other[a]
            touched[[a, b]] = True
    return touched


def _saving(
    base: np.ndarray, added: np.ndarray, ratios: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """(pairs, candidates): an entry costs its code if it is kept, and its energy if it is not."""
    code = np.log1p(power(base).max(axis=1) * scale / 4)[:, None, None] + 1
    places = np.argsort(added == 0, axis=1, kind="stable")[
        :, : np.count_nonzero(added, axis=1).max()
    ]
    base, added = (np.take_along_axis(x, places, axis=1)[:, None] for x in (base, added))
    before, after = (
        np.minimum(power(entries) * scale[:, None, None], code).sum(axis=2)
        for entries in (base, base + ratios[:, :, None] * added)
    )
    return before - after
