"""The amplitude of each device's data beside its pilot's, before any point has been decided.

5G's pilots are usually 3 dB above the data. The data's power shows such a gain, but interference
and errors of the channel add power too. They are told apart by the distribution of the magnitudes,
which needs no phase.
"""

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import evenly, power
from pymanopt_mras.signal_model.modulation import Constellation
from .equaliser import Statistics, diagonal

_TESTED = 512  # values of each device
_BY_CHANCE = 3.5  # standard deviations, within which the power is that of the pilots
_LEVEL_DOUBT = 0.15  # the share by which the equaliser's variances may be off
_CROWDED_DOUBT = 4.0  # the same where channels are alike, since their small errors then count
_COMMON_DOUBT = 0.3  # nepers of power, which the errors of a poor channel can explain
_SIGNAL_SHARES = np.array([1, 0.97, 0.93, 0.87, 0.8, 0.7, 0.55, 0.4, 0.25])  # of the power heard
_EVIDENT = 8.0  # nats, by which a gain must beat none
_FAINTEST = 0.1  # of the pilots' power; less is silence
_NUDGES = np.exp(np.linspace(-0.1, 0.1, 21))  # as far as the power of a short packet can be off


def common_gain(statistics: Statistics, is_sent: np.ndarray, powers: np.ndarray) -> float:
    """That of all devices, from the power in their directions, however alike those are."""
    gram, match = statistics
    noise = np.sum(diagonal(gram).real * is_sent, dtype=float)
    signal = np.sum(np.einsum("...jk,...k->...j", power(gram), powers * is_sent) * is_sent) + 1e-30
    heard = (np.sum(power(match) * is_sent, dtype=float) - noise) / signal
    is_evident = (
        heard > _FAINTEST and abs(np.log(heard)) > _COMMON_DOUBT + _LEVEL_DOUBT * noise / signal
    )
    return float(np.sqrt(heard)) if is_evident else 1.0


def blind_gain(
    points: np.ndarray, variances: np.ndarray, crowding: float, taken: float, sent: Constellation
) -> tuple[float, float]:
    """The gain of some equalised points, and the variance that they have beyond the given one.

    ``crowding`` is their variance over the one that the device would have alone, and ``taken``
    the gain that they were equalised with.
    """
    if not len(points):
        return 1.0, 0.0
    weights = 1 / (sent.power + variances) ** 2
    heard = np.average(power(points) - variances, weights=weights) / sent.power
    noise = np.average(variances, weights=weights) / sent.power
    scatter = np.average((power(points) - variances - heard * sent.power) ** 2, weights=weights**2)
    doubt = np.sqrt(scatter * np.sum(weights**2)) / weights.sum() / sent.power
    doubt = _BY_CHANCE * doubt + noise * (_LEVEL_DOUBT + _CROWDED_DOUBT * (1 - 1 / crowding))
    if heard * taken**2 < _FAINTEST or abs(heard - 1) < doubt:
        return 1.0, max(heard - 1 - 2 / np.sqrt(len(points)), 0) * sent.power
    # With no gain, the power that is heard must come from a further variance, or from other ones.
    gains, some = np.r_[1, 1, heard * _SIGNAL_SHARES], evenly(len(points), _TESTED)
    extras = np.maximum(heard - gains, 0) * sent.power
    tried = variances[some] + extras[:, None]
    tried[1] = variances[some] * max(1 + (heard - 1) / noise, _FAINTEST)
    best = np.argmax(
        _magnitude_nats(np.abs(points[some]), tried, gains, sent) - _EVIDENT * (gains != 1)
    )
    return float(np.sqrt(gains[best])), float(extras[best])


def _magnitude_nats(
    sizes: np.ndarray, variances: np.ndarray, gains: np.ndarray, sent: Constellation
) -> np.ndarray:
    """The log likelihood of each gain in power, with its row of variances: a mixture of Rice's."""
    radii, counts = np.unique(np.abs(sent.points).astype(np.float32).round(5), return_counts=True)
    radii = radii[:, None, None] * np.sqrt(gains)[:, None]
    bessels = special.i0e(2 * sizes * radii / variances) * counts[:, None, None]
    nats = special.logsumexp(-((sizes - radii) ** 2) / variances, b=bessels, axis=0)
    return np.sum(nats - np.log(variances), axis=1)


def fine_gain(points: np.ndarray, variances: np.ndarray, sent: Constellation) -> float:
    """What is left of the gain once the phases are known, where noise does not hide it."""
    if not len(points) or np.median(variances) > 4 * power(sent.points).max() / len(points):
        return 1.0
    some, gains = evenly(len(points), _TESTED), _NUDGES[:, None]
    nats = sent.log_density(points[some] / gains, 2 * variances[some] / gains**2) - 2 * np.log(
        gains
    )
    return float(_NUDGES[np.argmax(nats.sum(axis=1) - _EVIDENT * ~np.isclose(_NUDGES, 1))])
