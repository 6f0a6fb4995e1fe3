"""The devices' own offsets, from the leak of their pilots; and the channels that this leak spoilt.

An estimate takes the leak for noise, and part of it for paths. Once the offsets are known, the
pilots are fitted again over the delay window.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import adjoint, energy, phasors, power
from .offsets import Leak
from .stretch import Stretch, factors_of

_SMALLEST = 0.004  # subcarriers, which leak 43 dB under the signal
_BY_CHANCE = 4.0  # standard deviations
_STEPS = 4
_TAP_SPACING = 0.75  # samples; closer than 1, for paths between two samples
_MOST_TAPS = 1500  # of all devices; the rounds alone must mend a larger system


class LeakingPilots(NamedTuple):
    """What the pilots show.

    Attributes:
        leak: With zeros for the offsets that chance explains.
        offsets: (K,), all of them.
        doubts: (K,), their standard deviations; infinite for a device with no pilot here.
        correction: (B, K, R), to be added to the channels; None if nothing leaks.
        noise: The variance of what is then left.
    """

    leak: Leak
    offsets: np.ndarray
    doubts: np.ndarray
    correction: np.ndarray | None = None
    noise: float = np.inf


def leaking_pilots(stretch: Stretch, channels: np.ndarray) -> LeakingPilots:
    """From the (B, T, K, R) channels of a stretch."""
    own = stretch.is_pilot.any(axis=(0, 2))
    pilots = (stretch.known * stretch.is_pilot)[:, own]
    pilots = pilots * factors_of(-stretch.steadying[:, own], len(pilots))
    is_other = (stretch.is_data | (stretch.known != 0) & ~stretch.is_pilot)[:, own]
    is_used = stretch.is_measured[:, own] & ~is_other.any(axis=2, keepdims=True)
    channels, received = channels[:, own], stretch.received[:, own]

    def left(leak: Leak, channels: np.ndarray) -> np.ndarray:
        signal = (pilots[:, :, None].astype(channels.dtype) @ channels)[:, :, 0]
        return (received - signal - leak.total(channels, pilots)) * is_used

    leak = Leak(np.zeros(pilots.shape[2]))
    leak, doubts = leak.improved(channels, pilots, left(leak, channels), is_used)
    found, better = LeakingPilots(_evident(leak, doubts), leak.offsets, doubts), channels
    for _ in range(_STEPS * bool(found.leak.offsets.any())):
        correction, noise = _refitted(stretch, leak, pilots, left(leak, channels), is_used)
        better = channels + correction[:, None] * stretch.is_measured[:, own, None]
        leak, doubts = leak.improved(better, pilots, left(leak, better), is_used)
        found = LeakingPilots(_evident(leak, doubts), leak.offsets, doubts, correction, noise)
    return found


def _evident(leak: Leak, doubts: np.ndarray) -> Leak:
    is_evident = np.abs(leak.offsets) > np.maximum(_BY_CHANCE * doubts, _SMALLEST)
    return leak._replace(offsets=leak.offsets * is_evident)


def _refitted(
    stretch: Stretch, leak: Leak, pilots: np.ndarray, left: np.ndarray, is_used: np.ndarray
) -> tuple[np.ndarray, float]:
    """The (B, K, R) correction by Bayesian least squares, and the noise's variance."""
    (band, _, count), (first, last) = pilots.shape, stretch.window
    delays, is_kept = np.arange(first - 1, last + 1, _TAP_SPACING), is_used.any(axis=2)
    if stretch.combiners is not None or count * len(delays) > min(_MOST_TAPS, is_kept.sum()):
        return np.zeros((band, count, left.shape[2]), left.dtype), np.inf
    taps = phasors(-2 * np.pi / band * np.outer(np.arange(band), delays))
    sent = [pilots[:, :, device, None] * taps[:, None] for device in range(count)]
    atoms = np.hstack([(x + leak.of_device(device, x))[is_kept] for device, x in enumerate(sent)])
    sizes, vectors = np.linalg.eigh(adjoint(atoms) @ atoms)
    matches = adjoint(vectors) @ (adjoint(atoms) @ left[is_kept])
    is_seen = sizes > 1e-6 * sizes[-1]
    explained, rows = np.sum(power(matches[is_seen]).T / sizes[is_seen]), left.shape[2]
    noise = max(energy(left) - explained, 0) / max(rows * (is_kept.sum() - is_seen.sum()), 1) + 1e-30
    prior = max(explained / rows - noise * is_seen.sum(), 1e-30) / sizes.sum()
    gains = vectors @ (matches * (is_seen / (np.abs(sizes) + noise / prior))[:, None])
    return (taps @ gains.reshape(count, len(delays), rows)).swapaxes(0, 1).astype(left.dtype), noise
