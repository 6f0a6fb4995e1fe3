"""What an estimator found."""

from dataclasses import dataclass, field

import numpy as np

from . import checks
from .signal_model.paths import Paths
from .signal_model.system import System, grid_response
from .solution import StopReason


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The active devices and their channels, in the units of the received signal.

    Attributes:
        system: The system that was estimated.
        method: The method's name.
        active: Sorted device indices.
        scores: (N,) the detection statistic; larger means more surely active.
        delay_angle: (len(active), M1, D). For a device with paths, their projection on the grid.
        noise_variance: The estimate for one entry of the received signal.
        cost_history: The method's own cost after each step, in normalised units.
        stop_reason: Why the method stopped.
        warnings: The text of every warning that the estimate raised.
    """

    system: System
    method: str
    active: np.ndarray
    scores: np.ndarray
    delay_angle: np.ndarray
    noise_variance: float
    cost_history: np.ndarray
    stop_reason: StopReason
    warnings: tuple[str, ...] = ()
    _paths: dict[int, Paths] = field(default_factory=dict)

    def paths(self, device: int) -> Paths | None:
        """A device's paths, strongest first; None if it is silent or was fitted on the grid."""
        return self._paths.get(checks.integer("device", device, 0, self.system.num_devices - 1))

    def channel(self, device: int) -> np.ndarray:
        """The (M, B) channel over the whole array and band; zeros for a silent device."""
        shape = (self.system.num_antennas, self.system.num_subcarriers)
        if (paths := self.paths(device)) is not None:
            return paths.response(*shape)
        if device not in self.active:
            return np.zeros(shape, dtype=complex)
        return grid_response(self.system, self.delay_angle[np.searchsorted(self.active, device)])

    def __repr__(self) -> str:
        shown = np.array2string(self.active, separator=", ", threshold=12, edgeitems=4)
        return (
            f"Result({self.method}: {len(self.active)} of {self.system.num_devices} devices active "
            f"{shown}, noise variance {self.noise_variance:.3g}, {self.stop_reason})"
        )
