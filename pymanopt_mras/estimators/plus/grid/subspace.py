"""The costlier search, for pilots so short that a wrong device can explain a right one's signal.

Each cluster adds one direction to the row space of the signal. A device's delay window holds a
true cluster if its span meets that row space, which a wrong window hardly ever does, however
much energy it matches.
"""

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.signal_model.operator import Operator
from .clusters import ANGLE, DELAY, Clusters, gram_of, image, match
from .fit import ClusterFit
from .support import Observation, choose_support

_WIDEST = 14
_LEAST_SCORE = 3.0  # standard deviations


def add_subspace_clusters(fit: ClusterFit, devices: np.ndarray) -> None:
    """Add clusters whose windows meet the row space of the residual, to be pruned later."""
    operator = fit.operator
    widest = min(_WIDEST, operator.shape[2], fit.residual.shape[1] // 2)
    _, values, directions = np.linalg.svd(fit.residual, full_matrices=False)
    if widest < 1 or not len(devices) or not values[0]:
        return
    strengths = values**2
    floor = max(2 * strengths[2 * len(strengths) // 3], 1e-6 * strengths[0])
    inside = directions * np.sqrt(strengths / (strengths + floor))[:, None]
    grams = [_grams(operator, device, inside) for device in devices]
    shares = np.array([_outside_share(*pair, widest) for pair in grams])
    windows = _distinct_windows(shares, int((strengths > 3 * floor).sum()) + 2)
    if not windows:
        return
    delays = np.zeros((len(windows), operator.shape[2]), dtype=complex)
    for seed, (row, span) in enumerate(windows):
        gram, outside = grams[row]
        delays[seed, span] = scipy.linalg.eigh(outside[span, span], gram[span, span])[1][:, 0]
    owners = devices[[row for row, _ in windows]]
    seeds = Clusters.make(operator, owners, _angles(fit, owners, delays), delays)
    fit.set_clusters(fit.clusters + seeds[seeds.energies() > 0])


def _angles(fit: ClusterFit, owners: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Joint least squares keeps each seed's angles clear of the other seeds' signals."""
    operator = fit.operator
    frequency = image(operator, owners, DELAY, delays)
    gram = frequency.conj() @ frequency.T + 0.01 * np.eye(len(owners))
    space = np.linalg.solve(gram, frequency.conj() @ fit.residual.T)
    matches = match(operator, owners, ANGLE, space)
    strengths = np.maximum(power(matches), 1e-300)
    seen = Observation(
        matches=matches,
        devices=owners,
        gram=gram_of(operator, ANGLE),
        noise=np.maximum(1.5 * np.median(strengths, axis=1), 1e-3 * strengths.mean(axis=1)),
        variance=strengths.max(axis=1) / 2,
        loudness=3.0,
        wraps=True,
        prior=fit.priors[ANGLE],
    )
    return choose_support(seen, None, _WIDEST).values


def _grams(operator: Operator, device: int, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix of a device's delay atoms, and of their parts outside the row space."""
    atoms = operator.delays * operator.pilots[device]
    gram = atoms.conj() @ atoms.T + 1e-6 * np.eye(len(atoms))
    projections = inside.conj() @ atoms.T
    return gram, gram - projections.conj().T @ projections


def _outside_share(gram: np.ndarray, outside: np.ndarray, widest: int) -> np.ndarray:
    """(D, widest): the log of Wilks' lambda for each start and width; NaN past the last delay."""
    size = len(gram)
    padded = np.eye(size + widest - 1, dtype=complex)
    padded[:size, :size] = outside
    blocks = sliding_window_view(padded, (widest, widest))[np.arange(size), np.arange(size)]
    pivots = np.einsum("kii->ki", np.linalg.cholesky(blocks)).real
    reference = np.linalg.cholesky(gram[:widest, :widest]).diagonal().real
    shares = np.cumsum(2 * np.log(pivots / reference), axis=1)
    return np.where(np.arange(size)[:, None] + np.arange(widest) < size, shares, np.nan)


def _distinct_windows(shares: np.ndarray, count: int) -> list[tuple[int, slice]]:
    """The windows that stand out most among those of their width, no two much alike."""
    centre = np.nanmedian(shares, axis=(0, 1))
    above = np.nanquantile(shares, 0.84, axis=(0, 1)) - centre
    scores = np.nan_to_num((centre - shares) / np.maximum(above, 1e-9), nan=-np.inf)
    widths = 1 + np.arange(shares.shape[2])
    scores -= 6 / widths  # narrow windows have heavier tails
    starts = np.arange(shares.shape[1])[:, None]
    windows: list[tuple[int, slice]] = []
    while len(windows) < count and scores.max() > _LEAST_SCORE:
        row, start, last = np.unravel_index(scores.argmax(), scores.shape)
        stop = start + last + 1
        windows.append((int(row), slice(start, stop)))
        shared = np.minimum(starts + widths, stop) - np.maximum(starts, start)
        scores[row, shared > 0.5 * np.minimum(widths, last + 1)] = -np.inf
    return windows
