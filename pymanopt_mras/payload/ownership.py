"""Whether the channel that the data shows is the one that the device's own pilot came through.

The pilots are equalised as the data is. They should come out as they were sent, up to the data's
gain. Where the pilots say little of a channel, the rounds can follow another sender's data instead,
such as one that was missed. Its symbols look as clean as any, so only the pilots show the mistake.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import phasors, power
from .equaliser import Statistics
from .stretch import Stretch

_DOUBT = 3.5  # standard deviations, within which a difference is chance
_LEAST_GAIN = 0.012  # nepers, or 0.1 dB; a smaller one is within what the channel's model resolves
_LOUDEST = 2.8  # times the pilots' amplitude, or 9 dB; louder data is not taken to be theirs


class Agreement(NamedTuple):
    """How each of K devices' pilots compare with its data.

    Attributes:
        gains: The amplitude of the data over that of the pilots.
        angles: The radians by which the data is turned against them; 0 unless that is evident.
        foreign: The share of the equalised pilots that is not what was sent, beyond their noise.
    """

    gains: np.ndarray
    angles: np.ndarray
    foreign: np.ndarray


def agreement(
    stretch: Stretch,
    statistics: Statistics,
    means: np.ndarray,
    drifts: np.ndarray,
    gains: np.ndarray,
    doubts: np.ndarray,
) -> Agreement:
    """Compare the pilots with the data.

    Args:
        stretch: With its pilots divided by ``gains``, and ``is_data`` only where some was sent.
        statistics: Under the refined channels, with no value taken out.
        means: (B, T, K), the best guess of all values.
        drifts: (3, T, K), which the channels hold.
        gains: (K,), the data's gains as the rounds took them.
        doubts: (K,), the variance of the logarithm of the scale that the data gives.
    """
    found = Agreement(gains.copy(), np.zeros(len(gains)), np.zeros(len(gains)))
    for device in range(len(gains)):
        at, has_data = np.nonzero(stretch.is_pilot[..., device]), stretch.is_data[..., device].any(0)
        gram, sent = statistics.gram[at][:, device], stretch.known[at][:, device]
        sizes = gram[:, device].real.astype(float)
        if not (sizes.any() and has_data.any()):
            continue
        left = statistics.match[at][:, device] - np.sum(gram * means[at], axis=1)
        heard = sent + left / np.maximum(sizes, 1e-30)
        jumps, wander = _jumps(drifts[..., device], has_data)
        weights = sizes / (1 + sizes * power(sent))
        own = np.bincount(at[1], weights * power(sent))[at[1]] + 1e-300
        products = weights * heard * sent.conj() / own
        fits = (np.bincount(at[1], products.real) + 1j * np.bincount(at[1], products.imag))[at[1]]
        misses = weights * power(heard - fits * sent)
        noise = np.sum(weights / np.maximum(sizes, 1e-30)) * (1 + _DOUBT / np.sqrt(len(sent)))
        found.foreign[device] = max(misses.sum() - 2 * noise, 0) / np.sum(weights * power(heard) + 1e-300)
        # The pilot symbols next to the data say most, since the drifts may wander in between.
        apart = np.abs(at[1][:, None] - np.flatnonzero(has_data)).min(axis=1)
        near = sizes * power(sent) * (apart == apart.min())
        ratio = np.log(np.sum(near * heard / sent * np.exp(jumps[at[1]])) / (near.sum() + 1e-300) + 1e-30)
        variance = 0.5 / (near.sum() + 1e-30)
        variance = variance * max(misses.sum() / noise, 1) + doubts[device]
        gain = np.log(gains[device]) - ratio.real
        is_evident = abs(gain) > max(_DOUBT * np.sqrt(variance + wander.real**2), _LEAST_GAIN)
        found.gains[device] = np.exp(gain * is_evident)
        found.angles[device] = -ratio.imag * (abs(ratio.imag) > _DOUBT * np.sqrt(variance + wander.imag**2))
    is_loud = found.gains > _LOUDEST
    return found._replace(foreign=np.where(is_loud, 1, found.foreign))


def _jumps(drifts: np.ndarray, has_data: np.ndarray) -> tuple[np.ndarray, complex]:
    """(T,) the logarithm of each symbol's factor, over the one that the nearest data leads to; and
    the rms of the steps among the data, in gain and in phase."""
    phases, data = drifts[0], np.flatnonzero(has_data)
    steps = np.diff(drifts[1] + 1j * phases)[has_data[1:] & has_data[:-1]]
    if not len(steps):
        steps = np.zeros(1, complex)
    usual = np.median(steps.real) + 1j * np.angle(phasors(steps.imag).sum())
    times = np.arange(len(phases))
    nearest = data[np.abs(times[:, None] - data).argmin(axis=1)]
    jumps = drifts[1] - drifts[1, nearest] + 1j * (phases - phases[nearest]) - usual * (times - nearest)
    turns = np.angle(phasors(steps.imag - usual.imag))
    return jumps, complex(np.median(np.abs(steps.real - usual.real)), np.sqrt(np.mean(turns**2)))
