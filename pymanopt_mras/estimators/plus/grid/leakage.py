"""The test that tells a device off the grid from one on it."""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import grid_places
from .clusters import ANGLE, SIDES, Clusters, gram_of, image, match
from .fit import ClusterFit
from .support import padded_gram


def leaking_devices(fit: ClusterFit) -> np.ndarray:
    """The devices whose clusters leak far more than noise would explain.

    Once most devices are known to be off the grid, less is asked of the others.
    """
    if fit.leaks is None or fit.leaks[0] is not fit.residual:
        fit.leaks = fit.residual, *_leakage(fit)
    _, explained, tried = fit.leaks
    sure = explained > tried + 4 * np.sqrt(tried) + 12
    if 2 * sure.sum() > np.count_nonzero(tried):
        sure = explained > 2 * tried + 4
    elif explained.sum() > tried.sum() + 6 * np.sqrt(tried.sum()) + 12:  # faint, but all round
        sure |= explained > 3 * tried
    return np.flatnonzero(sure)


def mostly(fit: ClusterFit, leaking: np.ndarray) -> bool:
    """Whether these are most of the devices that have clusters."""
    return 2 * len(leaking) > len(np.unique(fit.clusters.devices))


def _leakage(fit: ClusterFit) -> tuple[np.ndarray, np.ndarray]:
    """For each device, the noise variances that its tails explain, and how many were tried.

    On the grid, a tail explains one on average.
    """
    clusters, num_devices, common = fit.clusters, fit.operator.shape[0], fit.noise
    explained = np.zeros(len(clusters))
    for side in SIDES if len(clusters) else ():
        tails = _tails(fit.operator, clusters, side)
        residual = fit.residual.T if side == ANGLE else fit.residual
        seen = clusters.images[1 - side].conj() @ residual
        noise = np.maximum(power(seen).mean(axis=1), common * clusters.image_energies(1 - side))
        lengths = np.maximum(power(tails).sum(axis=1), 1e-6)
        explained += power(np.vecdot(tails, seen)) / noise / lengths
    tried = len(SIDES) * np.bincount(clusters.devices, minlength=num_devices)
    return np.bincount(clusters.devices, explained, num_devices), tried


def _tails(operator: Operator, clusters: Clusters, side: int) -> np.ndarray:
    """The atom half a cell from each cluster's peak, less its part inside the support.

    A path between grid points leaks a long tail of this shape, which no small support holds.
    """
    devices, factor = clusters.devices, clusters.factors[side]
    peaks = np.abs(factor).argmax(axis=1)
    if side == ANGLE:
        grid, space = grid_places(operator.system), operator.space
        labels, peaks = np.divmod(peaks, len(grid))
        step = np.abs(grid[min(1, len(grid) - 1)] - grid[0]).max()
        atoms = space.atoms(grid[peaks] + step / 2)[0]
        atoms = atoms[space.num_labels * np.arange(len(peaks)) + labels]
    else:
        atoms = operator.frequency.atoms(devices, peaks + 0.5)
    ridge = np.full((len(clusters), 1), 1e-9)
    places, real, gram = padded_gram(gram_of(operator, side), devices, factor != 0, ridge)
    inside = np.take_along_axis(match(operator, devices, side, atoms), places, axis=1) * real
    within = np.zeros_like(factor)
    np.put_along_axis(within, places, np.linalg.solve(gram, inside[:, :, None])[:, :, 0], axis=1)
    return atoms - image(operator, devices, side, within)
