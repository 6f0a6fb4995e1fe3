"""What a solver hands back, in the normalised units that it works in."""

import enum
from dataclasses import dataclass, field

import numpy as np

from .signal_model.paths import Paths


class StopReason(enum.StrEnum):
    """Why a method stopped."""

    CONVERGED = "converged"
    NOISE_LEVEL = "noise-level"  # nothing significant was left in the residual
    MAX_ITERATIONS = "max-iterations"
    STALLED = "stalled"  # no further progress, though the residual does not look like noise
    NO_SIGNAL = "no-signal"
    EXTERNAL = "external"  # the point came from the caller's own optimizer


@dataclass
class Solution:
    """An estimate before detection.

    Attributes:
        matrices: The (M1, D) delay-angle matrix of each device that has one.
        noise_variance: The estimate of it.
        cost_history: The method's own cost after each step.
        stop_reason: Why it stopped.
        paths: The paths of each device that has those instead of a matrix.
        significance: (N,) minus the log of each device's p-value, if the method tests for itself.
        notes: What the user should be warned of.
    """

    matrices: dict[int, np.ndarray]
    noise_variance: float
    cost_history: list[float]
    stop_reason: StopReason
    paths: dict[int, Paths] = field(default_factory=dict)
    significance: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
