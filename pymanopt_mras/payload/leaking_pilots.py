"""The devices' own offsets, from the leak of their pilots; and the channels that this leak spoilt.

An estimate takes the leak for noise, and part of it for paths. Once the offsets are known, the
pilots are fitted again over the delay window.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, phasors, power
from .offsets import Leak
from .stretch import Stretch, factors_of

_SMALLEST = 0.004  # subcarriers, which leak 43 dB under the signal
_BY_CHANCE = 4.0  # standard deviations
_STEPS = 4
_ROUGH = 2.0  # times the noise, which a channel must hold beyond the window for that to be a leak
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
    is_measured = stretch.is_measured[:, own, None]

    def left(leak: Leak, channels: np.ndarray) -> np.ndarray:
        signal = (pilots[:, :, None].astype(channels.dtype) @ channels)[:, :, 0]
        return (received - signal - leak.total(channels, pilots)) * is_used

    def fitted(first: np.ndarray) -> LeakingPilots:
        """From the channels plus a first (B, K, R) correction."""
        leak, start = Leak(np.zeros(pilots.shape[2])), channels + first[:, None] * is_measured
        leak, doubts = leak.improved(start, pilots, left(leak, start), is_used)
        found = LeakingPilots(_evident(leak, doubts), leak.offsets, doubts)
        for _ in range(_STEPS * bool(found.leak.offsets.any())):
            correction, noise = _refitted(stretch, leak, pilots, left(leak, start), is_used)
            better = start + correction[:, None] * is_measured
            leak, doubts = leak.improved(better, pilots, left(leak, better), is_used)
            found = LeakingPilots(
                _evident(leak, doubts), leak.offsets, doubts, first + correction, noise
            )
        return found

    if not own.any():
        return LeakingPilots(stretch.earlier.leak, *np.full((2, pilots.shape[2]), [[0], [np.inf]]))
    # A pilot that is repeated leaks alike each time, so an estimate can take all that for paths.
    rough = _beyond_the_window(stretch, channels, pilots)
    lost = np.sum(power(pilots).sum(axis=1) * power(rough).sum(axis=2)) / max(is_used.sum(), 1)
    if lost > _ROUGH * stretch.level.min() and (found := fitted(-rough)).noise < lost / _ROUGH:
        return found
    return fitted(0 * rough)


def _taps(stretch: Stretch) -> np.ndarray:
    """(B, taps), the responses of the delays in the window."""
    (first, last), band = stretch.window, len(stretch.received)
    delays = np.arange(first - 1, last + 1, _TAP_SPACING)
    return phasors(-2 * np.pi / band * np.outer(np.arange(band), delays))


def _beyond_the_window(stretch: Stretch, channels: np.ndarray, pilots: np.ndarray) -> np.ndarray:
    """(B, K, R), the part of each channel on its pilots' subcarriers that no such delay gives."""
    rough, has_pilot, bases = np.zeros_like(channels[:, 0]), power(pilots).sum(axis=1) > 0, {}
    count = (np.ptp(stretch.window) + 2) / _TAP_SPACING
    for device in np.flatnonzero(has_pilot.sum(axis=0) > 1.5 * count).tolist():
        own, symbol = has_pilot[:, device], pilots[..., device].any(axis=0).argmax()
        if own.tobytes() not in bases:
            bases[own.tobytes()] = np.linalg.qr(_taps(stretch)[own])[0]
        basis, channel = bases[own.tobytes()], channels[own, symbol, device]
        rough[own, device] = channel - basis @ (adjoint(basis) @ channel)
    return rough


def _evident(leak: Leak, doubts: np.ndarray) -> Leak:
    is_evident = np.abs(leak.offsets) > np.maximum(_BY_CHANCE * doubts, _SMALLEST)
    return leak._replace(offsets=leak.offsets * is_evident)


def _refitted(
    stretch: Stretch, leak: Leak, pilots: np.ndarray, left: np.ndarray, is_used: np.ndarray
) -> tuple[np.ndarray, float]:
    """The (B, K, R) correction by Bayesian least squares, and the noise's variance."""
    (band, _, count), taps, is_kept = pilots.shape, _taps(stretch), is_used.any(axis=2)
    if stretch.combiners is not None or count * taps.shape[1] > min(_MOST_TAPS, is_kept.sum()):
        return np.zeros((band, count, left.shape[2]), left.dtype), np.inf
    sent = [pilots[:, :, device, None] * taps[:, None] for device in range(count)]
    atoms = np.hstack([(x + leak.of_device(device, x))[is_kept] for device, x in enumerate(sent)])
    sizes, vectors = np.linalg.eigh(adjoint(atoms) @ atoms)
    matches = adjoint(vectors) @ (adjoint(atoms) @ left[is_kept])
    is_seen = sizes > 1e-6 * sizes[-1]
    explained, rows = np.sum(power(matches[is_seen]).T / sizes[is_seen]), left.shape[2]
    noise = (
        max(energy(left) - explained, 0) / max(rows * (is_kept.sum() - is_seen.sum()), 1) + 1e-30
    )
    prior = max(explained / rows - noise * is_seen.sum(), 1e-30) / sizes.sum()
    gains = vectors @ (matches * (is_seen / (np.abs(sizes) + noise / prior))[:, None])
    return (taps @ gains.reshape(count, -1, rows)).swapaxes(0, 1).astype(left.dtype), noise
