"""From an estimate to an active set."""

from collections.abc import Callable

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.signal_model.operator import Operator
from .significance import beam_noise, looks_like_noise, tile_scores

DEFAULT_FALSE_ALARM_RATE = 1e-6
PAPER_THRESHOLD = 0.1


def detect_by_significance(scores: np.ndarray, false_alarm_rate: float) -> np.ndarray:
    """The devices whose p-value is at most the rate."""
    return np.flatnonzero(scores >= -np.log(false_alarm_rate))


def detect_by_threshold(energies: np.ndarray, threshold: float) -> np.ndarray:
    """The paper's rule: the devices with at least ``threshold`` of the largest energy."""
    return np.flatnonzero((energies >= threshold * energies.max()) & (energies > 0))


def detect_by_cancellation(
    operator: Operator,
    received: np.ndarray,
    signal_of: Callable[[int], np.ndarray],
    energies: np.ndarray,
    false_alarm_rate: float,
    least_share: float | None = None,
) -> np.ndarray:
    """Take the devices strongest first, cancel each, and keep all down to the last that passes.

    A device passes if it is significant in what is left, which covers unequal powers. It also
    passes if it meets the paper's rule while more than noise is left, which covers short pilots.
    The test ends at a much weaker device that explains little of what is left, because from
    there on the estimate holds only what leaked from the errors of the stronger devices. A
    method that knows how much can leak gives ``least_share``, and every device above that is
    tested.
    """
    order = np.argsort(-energies, kind="stable")
    order = order[energies[order] > 1e-9 * energies.max()]  # below that lies rounding
    echo = 8 * np.quantile(energies, 0.1, method="lower") if len(energies) >= 10 else 0.0
    echo = echo if least_share is None else least_share * energies.max()
    remainder, previous, count = received, 0.0, 0
    all_noise = looks_like_noise(received)  # cancelling a fit of noise leaves what is not white
    for place, device in enumerate(order):
        one, left = np.array([device]), energy(remainder)
        if least_share is None and energies[device] < min(previous / 4, left / 10):
            break
        passes = energies[device] >= PAPER_THRESHOLD * energies.max()
        if not passes and energies[device] < echo:
            break
        if not passes or all_noise or looks_like_noise(remainder):
            beams = operator.beams(remainder)
            noise = beam_noise(beams, max(left / remainder.size, 1e-20))
            score = tile_scores(operator, beams, noise, one)
            passes = detect_by_significance(score, false_alarm_rate).size > 0
        if passes:
            count = place + 1
        remainder = remainder - signal_of(int(device))
        previous = energies[device]
    return np.sort(order[:count])
