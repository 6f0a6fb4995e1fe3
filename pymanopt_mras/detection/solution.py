"""What a solver hands back, in the normalised units that it works in."""

import enum
from dataclasses import dataclass, field

import numpy as np

from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.receiver import Receiver
from pymanopt_mras.signal_model.responses import Taps, on_columns
from .error_bars import ErrorBar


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
        channels: The paths or taps of each device that has those instead of a matrix. They are
            physical channels of the normalised signal.
        significance: (N,) minus the log of each device's p-value, if the method tests for itself.
        screened: (N,) the same, from a method that tested devices only to leave them out.
        least_share: Of the largest energy, under which a device's estimate is an echo of the
            errors on the others; None leaves that to the detector.
        errors: Each device's expected error, in the units of ``channels``.
        noise_energy: Of all that the solution calls noise, interference, distortion or an image.
        image: (R, P) the part of that whose shape is known. It can lie on a device's pilot.
        unclaimed: The energy of signal that is left unexplained and is in none of ``errors``, over
            the fitted energy.
        is_in_doubt: Whether it leaves more than noise, so that simpler models are worth a try.
        score: Minus the log evidence, which compares solutions of the same signal.
        offsets: (N,) frequency offsets, in cycles a symbol.
        dopplers: Each device's mean Doppler shift, which its channel already holds.
        operator: What ``matrices`` refer to, if not the operator that the solver was given.
        receiver: What was found out about the radios.
        notes: What the user should be warned of.
    """

    matrices: dict[int, np.ndarray]
    noise_variance: float
    cost_history: list[float]
    stop_reason: StopReason
    channels: dict[int, Paths | Taps] = field(default_factory=dict)
    significance: np.ndarray | None = None
    screened: np.ndarray | None = None
    least_share: float | None = None
    errors: dict[int, ErrorBar] | None = None
    noise_energy: float = 0.0
    image: np.ndarray | float = 0.0
    unclaimed: float = 0.0
    is_in_doubt: bool = False
    score: float = np.inf
    offsets: np.ndarray | None = None
    dopplers: dict[int, float] = field(default_factory=dict)
    operator: Operator | None = None
    receiver: Receiver = field(default_factory=Receiver)
    notes: list[str] = field(default_factory=list)

    def has(self, device: int) -> bool:
        """Whether a device has an estimate of any kind."""
        return device in self.matrices or device in self.channels

    def signal(self, operator: Operator, device: int) -> np.ndarray:
        """(R, P) what the estimate says that one device sent."""
        if device in self.matrices:
            return operator.forward(self.matrices[device][None], np.array([device]))
        system = operator.system
        arriving = on_columns(system, self.channels[device])
        return operator.prepare(system.observe(arriving * system.pilots[device]))
