"""How wrong clusters are expected to be."""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.signal_model.operator import Operator
from .clusters import ANGLE, DELAY, SIDES, Clusters, gram_of
from .support import padded_gram


def cluster_errors(operator: Operator, clusters: Clusters, noise: np.ndarray) -> np.ndarray:
    """(k,) each cluster's mean squared error over the whole array and band, in physical units.

    Each factor's posterior is taken with the other held. ``noise`` is (k,), one a cluster.
    """
    errors, sizes = [], []
    for side in SIDES:
        factor, partner = clusters.factors[side], clusters.image_energies(1 - side)
        ridge = noise / clusters.entry_variances(side) / partner
        places, real, gram = padded_gram(
            gram_of(operator, side),
            clusters.devices,
            factor != 0,
            np.maximum(ridge, 1e-10)[:, None],
        )
        whole = np.eye(places.shape[1])  # whole samples of delay are orthogonal over the band
        if side == ANGLE:
            whole = operator.whole_angle_gram(places[:, :, None], places[:, None, :])
        whole = whole * (real[:, :, None] & real[:, None, :])
        values = np.take_along_axis(factor, places, axis=1)
        sizes.append(np.einsum("ki,kij,kj->k", values.conj(), whole, values).real)
        errors.append(np.einsum("kij,kji->k", np.linalg.inv(gram), whole).real * noise / partner)
    shared_scale = 1 - 1 / (clusters.widths(ANGLE) + clusters.widths(DELAY))
    total = (errors[ANGLE] * sizes[DELAY] + errors[DELAY] * sizes[ANGLE]) * shared_scale
    return total / power(operator.gains[clusters.devices])


def cluster_loads(clusters: Clusters) -> np.ndarray:
    """(k,) the share of the columns that other clusters use up in each cluster's own beam."""
    space = clusters.unit_images(ANGLE)
    along = power(space.conj() @ space.T) * (clusters.widths(DELAY) - 1)
    weights = power(clusters.factors[ANGLE])
    across = (weights / weights.sum(axis=1, keepdims=True)) @ (weights > 0).T
    used = along + across
    return (used.sum(axis=1) - used.diagonal()) / clusters.images[DELAY].shape[1]
