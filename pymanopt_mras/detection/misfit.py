"""Mistakes in a capture that can make any method fail, found from the signal itself."""

import numpy as np

from ..arrays import power
from ..signal_model.operator import Operator
from ..solution import Solution
from .significance import far_path, looks_like_noise, tile_scores

_CLEARLY = 3.0  # times better that the conjugate must match, and
_LEAST_SCORE = 30.0  # nats that it must reach


def conjugate_notes(operator: Operator, received: np.ndarray) -> list[str]:
    """A sentence if the pilots match the (Mp, Bp) signal's conjugate far better than it."""

    def match(signal: np.ndarray) -> float:
        beams = operator.beams(operator.prepare(signal) / np.abs(signal).max())
        levels = power(beams).mean(axis=1) + 1e-12 * power(beams).mean()
        scores = tile_scores(operator, beams, levels, np.arange(operator.shape[0]))
        return np.sort(scores)[-5:].sum()

    if (other := match(received.conj())) < _LEAST_SCORE or other < _CLEARLY * match(received):
        return []
    return [
        "received does not fit the pilots, but its complex conjugate would: it may have been saved "
        "as MATLAB's Y', which conjugates, and not as Y.'; conjugate it"
    ]


def late_device_notes(
    operator: Operator, received: np.ndarray, solution: Solution, active: np.ndarray
) -> list[str]:
    """A sentence if what the active devices leave is mostly a path outside the window."""
    left = received - sum(
        solution.signal(operator, device) for device in active.tolist() if solution.has(device)
    )
    if not left.any() or looks_like_noise(left):
        return []
    if (delay := far_path(operator, left, np.arange(operator.shape[0]))) is None:
        return []
    return [
        f"a path at {delay:g} samples lies outside the window of num_delays = "
        f"{operator.system.num_delays}, so a device may be missed; raise num_delays"
    ]


def noise_hint_notes(hint: float | None, size: int) -> list[str]:
    """A sentence if the caller's noise level exceeds the power of ``size`` values, which is 1."""
    if hint is None or hint < 1 + 5 / np.sqrt(size) + 5 / size:
        return []
    return [
        f"noise_variance is {10 * np.log10(hint):.1f} dB above the whole received power, so "
        "devices may be missed; check its units, or leave it out"
    ]
