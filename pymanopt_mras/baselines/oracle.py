"""The Cramer-Rao bound for an estimator that is told every cluster's support."""

import numpy as np
import scipy.linalg

from ..arrays import energy
from ..checks import InputError
from ..metrics import decibels
from ..signal_model.channel_models import Cluster
from ..signal_model.simulation import Trial
from ..signal_model.system import System


def oracle_bound(trial: Trial) -> float:
    """The least NMSE, in dB, of an unbiased estimator told the active set and the supports.

    It also knows that each cluster has rank one. The bound is ``noise * tr(Q F^-1) / |H|^2``,
    where ``F`` and ``Q`` are the Gram matrices of the derivatives of the received signal and of
    the full channels with respect to the clusters' gains.
    """
    system = trial.system
    if not trial._links:
        raise InputError("the oracle bound is undefined for a trial with no active device")
    space, frequency, channel_grams = [], [], []
    for device, link in trial._links.items():
        if link.clusters is None:
            raise InputError("the oracle bound needs a channel model; this trial has imported ones")
        parts = [_derivatives(system, cluster) for cluster in link.clusters]
        left, right = (np.concatenate(side) for side in zip(*parts, strict=True))
        channel_grams.append(_gram(left, right))
        space.append(left[:, system.antennas])
        frequency.append(right[:, system.subcarriers] * system.pilots[device])
    information = _gram(np.concatenate(space), np.concatenate(frequency))
    # Clusters of one device can trade terms. That changes no channel, so a ridge may settle it.
    information[np.diag_indices_from(information)] *= 1 + 1e-10
    covariance = scipy.linalg.inv(information)
    error = np.vdot(scipy.linalg.block_diag(*channel_grams), covariance).real
    total = sum(energy(trial.channel(device)) for device in trial._links)
    return decibels(trial.noise_variance * error / total)


def _derivatives(system: System, cluster: Cluster) -> tuple[np.ndarray, np.ndarray]:
    """Two stacks whose row-wise outer products span the cluster's tangent space."""
    angle_atoms, delay_atoms = cluster.atoms(system)
    # One delay gain is held, since the two factors share a scale.
    free_delays = np.delete(delay_atoms, np.abs(cluster.delay_gains).argmax(), axis=0)
    space = np.tile(cluster.angle_gains @ angle_atoms, (len(free_delays), 1))
    frequency = np.tile(cluster.delay_gains @ delay_atoms, (len(angle_atoms), 1))
    return np.concatenate([angle_atoms, space]), np.concatenate([frequency, free_delays])


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left.conj() @ left.T) * (right.conj() @ right.T)
