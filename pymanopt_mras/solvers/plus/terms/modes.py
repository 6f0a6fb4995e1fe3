"""The posterior under a map of variances over directions and delays.

On a fine grid, the atoms of one delay are far from independent. The posterior is taken over their
*modes*: the eigenvectors of that delay's prior covariance which stand above the noise.
"""

from dataclasses import dataclass

import numpy as np

from ....arrays import power
from ..cavity import Cavity, Posterior

_FAINTEST = 0.1  # of the noise; modes with less variance are left out


@dataclass(frozen=True)
class MapFit:
    """Arrays are (places x labels, delays) unless stated.

    Attributes:
        posterior: Of the k modes, each of unit prior variance.
        modes: (blocks, k, R), of unit norm.
        taps: (k,) the index of each mode's delay.
        signal: (R, P), the posterior mean.
        gains: The same on the atoms.
        shares: How far the data decide each gain.
        matches: Each atom's match with the weighted residual.
        error: The expected mean squared error over the whole array and band, on unit atoms.
    """

    posterior: Posterior
    modes: np.ndarray
    taps: np.ndarray
    signal: np.ndarray
    gains: np.ndarray
    shares: np.ndarray
    matches: np.ndarray
    error: float


def fit_map(
    cavity: Cavity, places: np.ndarray, delays: np.ndarray, variances: np.ndarray, share: float
) -> MapFit | None:
    """The fit, or None if no mode is heard. One atom holds about ``share`` of a mode's power."""
    space, frequency = cavity.operator.space, cavity.operator.frequency
    atoms, waves = space.atoms(places), frequency.atoms(cavity.device, delays)
    whitened = (atoms @ cavity.whitening).swapaxes(0, 1).reshape(atoms.shape[1], -1)
    whitened /= np.sqrt(len(atoms))
    heard = variances * power(whitened).sum(axis=1, keepdims=True)
    used = heard > _FAINTEST * share
    basis, strengths, taps = _all_modes(whitened, variances, used)
    if not len(taps):
        return None
    scaled = basis * np.sqrt(variances[:, taps])
    modes, own = scaled.T @ atoms, waves[taps]
    gram = space.gram((modes, own), (cavity.weigh_atoms(modes), own))
    posterior = Posterior(
        gram, np.vecdot(own, space.project(modes, cavity.weighted)), np.ones(len(taps))
    )
    signal = space.synthesize(modes, posterior.mean[:, None] * own)
    members = taps[:, None] == np.arange(len(delays))
    # An atom's share is what the modes give it, and what the faint modes left out would.
    decided = (np.eye(len(taps)) - posterior.covariance) * (taps[:, None] == taps)
    faint = np.maximum(heard - (power(basis) * strengths) @ members, 0)
    whole = scaled.T @ space.whole_atoms(places)
    whole = (whole.conj() @ whole.T) * frequency.whole_gram(delays)[np.ix_(taps, taps)]
    unheard = max(variances.sum() / space.num_labels - whole.trace().real, 0)
    return MapFit(
        posterior,
        space.normalised(modes, least=0)[0],
        taps,
        signal,
        (scaled * posterior.mean) @ members,
        (((basis @ decided) * basis.conj()).real @ members + faint) * used,
        space.project(atoms, cavity.weighted - cavity.weigh(signal)) @ waves.conj().T * used,
        np.vdot(whole, posterior.covariance).real + unheard,
    )


def _all_modes(
    whitened: np.ndarray, variances: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The (atoms, k) modes of all delays, their (k,) powers over the noise, and their delays."""
    basis, strengths, taps = [np.zeros((len(whitened), 0))], [np.zeros(0)], list[int]()
    for tap in np.flatnonzero(used.any(axis=0)).tolist():
        vectors, values = _modes(
            np.sqrt(variances[used[:, tap], tap, None]) * whitened[used[:, tap]]
        )
        basis.append(np.zeros((len(whitened), len(values)), dtype=complex))
        basis[-1][used[:, tap]] = vectors
        strengths.append(values)
        taps += [tap] * len(values)
    return np.hstack(basis), np.concatenate(strengths), np.array(taps, dtype=int)


def _modes(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One delay's, through the smaller of the two Gram matrices of its (atoms, rows) images."""
    if len(seen) <= seen.shape[1]:
        values, vectors = np.linalg.eigh(seen.conj() @ seen.T)
        return vectors[:, values > _FAINTEST], values[values > _FAINTEST]
    values, vectors = np.linalg.eigh(seen.T @ seen.conj())
    heard = values > _FAINTEST
    return seen.conj() @ vectors[:, heard] / np.sqrt(values[heard]), values[heard]
