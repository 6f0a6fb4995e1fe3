"""The test that tells a device off the grid from one on it."""

import numpy as np

from ...arrays import power, steering
from .clusters import ANGLE, SIDES, image, lags, match
from .fit import Fit
from .support import padded_gram


def leaking_devices(fit: Fit) -> np.ndarray:
    """The devices whose clusters leak far more than noise would explain.

    Once most devices are known to be off the grid, less is asked of the others.
    """
    explained, tried = _leakage(fit)
    sure = explained > tried + 4 * np.sqrt(tried) + 12
    if 2 * (sure.sum() + len(fit.rays)) > np.count_nonzero(tried) + len(fit.rays):
        sure = explained > 2 * tried + 4
    elif explained.sum() > tried.sum() + 6 * np.sqrt(tried.sum()) + 12:  # faint, but all round
        sure |= explained > 3 * tried
    return np.flatnonzero(sure)


def mostly(fit: Fit, leaking: np.ndarray) -> bool:
    """Whether these are most of the devices that have clusters."""
    return 2 * len(leaking) > len(np.unique(fit.clusters.devices))


def _leakage(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each device, what atoms half a cell off the grid would explain, and how many were tried.

    A path between grid points leaks a long tail that no small support holds. The atom beside a
    cluster's peak, less its part inside the support, matches that tail. On the grid it matches
    one noise variance on average.
    """
    operator, clusters, system = fit.operator, fit.clusters, fit.operator.system
    explained, common = np.zeros(len(clusters)), fit.noise
    for side in SIDES if len(clusters) else ():
        factor = clusters.factors[side]
        beside = np.abs(factor).argmax(axis=1) + 0.5
        if side == ANGLE:
            atoms = steering(beside, system.antennas, system.num_angles) / np.sqrt(
                len(system.antennas)
            )
        else:
            atoms = steering(beside, system.subcarriers, system.num_subcarriers)
            atoms *= operator.pilots[clusters.devices]
        places, real, gram = padded_gram(
            lags(operator, clusters.devices, side), factor != 0, np.full(len(clusters), 1e-9)
        )
        inside = np.take_along_axis(match(operator, clusters.devices, side, atoms), places, axis=1)
        within = np.zeros_like(factor)
        np.put_along_axis(
            within, places, np.linalg.solve(gram, (inside * real)[:, :, None])[:, :, 0], 1
        )
        tails = atoms - image(operator, clusters.devices, side, within)
        seen = clusters.images[1 - side].conj() @ (
            fit.residual.T if side == ANGLE else fit.residual
        )
        noise = np.maximum(power(seen).mean(axis=1), common * clusters.image_energies(1 - side))
        explained += (
            power(np.vecdot(tails, seen)) / noise / np.maximum(power(tails).sum(axis=1), 1e-6)
        )
    size = operator.shape[0]
    return np.bincount(clusters.devices, explained, size), 2 * np.bincount(
        clusters.devices, None, size
    )
