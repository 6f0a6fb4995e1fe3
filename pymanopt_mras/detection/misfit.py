"""Mistakes in a capture that can make any method fail, found from the signal itself."""

import numpy as np

from ..checks import Note
from ..signal_model.operator import Operator
from ..solution import Solution
from .significance import far_path, looks_like_noise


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
        Note(
            "late-path",
            f"a path at {delay + operator.given.first_delay:g} samples lies outside the window of "
            f"num_delays = {operator.system.num_delays}, so a device may be missed; raise "
            "num_delays",
        )
    ]


def noise_hint_notes(hint: float | None, size: int) -> list[str]:
    """A sentence if the caller's noise level exceeds the power of ``size`` values, which is 1."""
    if hint is None or hint < 1 + 5 / np.sqrt(size) + 5 / size:
        return []
    return [
        Note(
            "noise-hint",
            f"noise_variance is {10 * np.log10(hint):.1f} dB above the whole received power, so "
            "devices may be missed; check its units, or leave it out",
        )
    ]
