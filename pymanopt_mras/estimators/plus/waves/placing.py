"""How rays and the batch's clusters find their places: peaks, distances and Gauss-Newton steps."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from pymanopt_mras.signal_model.axes import Atoms

_DAMPING = 5.0  # nats for a squared cell, which holds one step to about a third of a cell


def peaks(
    scores: np.ndarray, is_high: np.ndarray, neighbours: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The local maxima of (devices, places, delays) scores, among those in the mask ``is_high``.

    Returns:
        Their indices on the three axes, and the (k, neighbours, 3) scores round each.
    """
    owners, rows, columns = np.unravel_index(np.flatnonzero(is_high), scores.shape)
    beside = np.clip(columns[:, None] + np.arange(-1, 2), 0, scores.shape[2] - 1)
    around = scores[owners[:, None, None], neighbours[rows, :, None], beside[:, None]]
    is_peak = scores[owners, rows, columns] >= around.max(axis=(1, 2), initial=0)
    return (owners[is_peak], rows[is_peak], columns[is_peak]), around[is_peak]


def parabola_top(
    before: np.ndarray, top: np.ndarray, after: np.ndarray, least_bend: float = 1e-9
) -> np.ndarray:
    """Where the parabola through three evenly spaced heights peaks, in steps from the middle."""
    return (after - before) / 2 / np.maximum(2 * top - before - after, least_bend)


def overshadowed(sizes: np.ndarray, leaks: np.ndarray, share: float) -> np.ndarray:
    """Which of k peaks a stronger one's sidelobes could have made this share of.

    ``leaks[i, j]`` is the part of peak j's power that shows at peak i.
    """
    return ((leaks * sizes > share * sizes[:, None]) & (sizes > sizes[:, None])).any(axis=1)


def distances(atoms: Atoms, these: np.ndarray, those: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (k, k') cells of direction, and of delay, between two sets of points."""
    apart = these.astype(np.float32)[:, None] - those.astype(np.float32)
    across = np.abs(atoms.space.aperture.wrapped(apart[..., : atoms.delay])).max(axis=2)
    return across, np.abs(apart[..., atoms.delay]) / atoms.frequency.cell


def gauss_newton_step(
    slope: np.ndarray, own: np.ndarray, cross: np.ndarray, stiffness: np.ndarray | float
) -> np.ndarray:
    """A damped step in cells, with the gains eliminated, which is variable projection.

    Args:
        slope: (k,) half the gradient of the log evidence.
        own: (k, k) the Gram matrix of the signal's derivatives, in noise variances.
        cross: (atoms, k) their products with the atoms, times the root of the gains' posterior.
        stiffness: What a prior adds to each coordinate's curvature.
    """
    cross = np.concatenate([cross.real, cross.imag])
    curvature = own.real - cross.T @ cross
    sizes = np.abs(curvature.diagonal())
    rounding = 30 * np.finfo(curvature.dtype).eps * sizes + 1e-10 * sizes.max()
    curvature.flat[:: len(slope) + 1] += _DAMPING + stiffness + rounding
    _, step, is_indefinite = get_lapack_funcs("posv", (curvature,))(curvature.T, slope)
    return np.linalg.lstsq(curvature, slope)[0] if is_indefinite else step
