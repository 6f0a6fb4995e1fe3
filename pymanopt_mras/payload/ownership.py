"""Whether the channel that the data shows is the one that the device's own pilot came through.

The pilots are equalised as the data is. They should come out as they were sent, up to the data's
gain. Where the pilots say little of a channel, the rounds can follow another sender's data instead,
such as one that was missed. Its symbols look as clean as any, so only the pilots show the mistake.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors, power, rms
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
        at = np.nonzero(stretch.is_pilot[..., device])
        gram, sent = statistics.gram[at][:, device], stretch.known[at][:, device]
        sizes, has_data = (
            gram[:, device].real.astype(float),
            np.any(stretch.is_data[..., device], 0),
        )
        if not (sizes.any() and has_data.any()):
            continue
        left = statistics.match[at][:, device] - np.sum(gram * means[at], axis=1)
        heard = sent + left / np.maximum(sizes, 1e-30)
        found.foreign[device], scatter = _foreign_share(heard, sent, sizes, at[1])
        # The pilot symbols next to the data say most, since the drifts may wander in between.
        jumps, wander = _jumps(drifts[..., device], np.asarray(has_data))
        apart = np.abs(at[1][:, None] - np.flatnonzero(has_data)).min(axis=1)
        weights = sizes * power(sent) * (apart == apart.min()) + 1e-300
        ratio = np.log(np.average(heard / sent * np.exp(jumps[at[1]]), weights=weights) + 1e-30)
        variance = max(scatter, 1) / (2 * weights.sum()) + doubts[device]
        gain, chance = np.log(gains[device]) - ratio.real, _DOUBT * np.sqrt(variance + wander**2)
        found.gains[device] = np.exp(gain) if abs(gain) > max(chance[0], _LEAST_GAIN) else 1
        found.angles[device] = -ratio.imag if abs(ratio.imag) > chance[1] else 0
    return found._replace(foreign=np.where(found.gains > _LOUDEST, 1, found.foreign))


def _foreign_share(
    heard: np.ndarray, sent: np.ndarray, sizes: np.ndarray, symbols: np.ndarray
) -> tuple[float, float]:
    """What is not the pilots in their equalised values, even with a gain for each symbol: as a
    share of those values, and over their noise, whose precisions are ``sizes``."""
    weights = sizes / (1 + sizes * power(sent))
    is_own = symbols == np.unique(symbols)[:, None]
    gains = (is_own @ (weights * heard * sent.conj())) / (is_own @ (weights * power(sent)) + 1e-300)
    missed = np.sum(weights * power(heard - (gains @ is_own) * sent))
    noise = np.sum(weights / np.maximum(sizes, 1e-30)) * (1 + _DOUBT / np.sqrt(len(sent)))
    return max(missed - 2 * noise, 0) / (np.sum(weights * power(heard)) + 1e-300), missed / noise


def _jumps(drifts: np.ndarray, has_data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(T,) the logarithm of each symbol's factor, over the one that the nearest data leads to; and
    the rms of the steps among the data, in gain and in phase."""
    phases, data = drifts[0], np.flatnonzero(has_data)
    steps = np.diff(drifts[1] + 1j * phases)[has_data[1:] & has_data[:-1]]
    if not len(steps):
        steps = np.zeros(1, complex)
    usual = np.median(steps.real) + 1j * np.angle(phasors(steps.imag).sum())
    times = np.arange(len(phases))
    nearest = data[np.abs(times[:, None] - data).argmin(axis=1)]
    jumps = (
        drifts[1] - drifts[1, nearest] + 1j * (phases - phases[nearest]) - usual * (times - nearest)
    )
    turns = np.angle(phasors(steps.imag - usual.imag))
    return jumps, np.array([np.median(np.abs(steps.real - usual.real)), rms(turns)])
