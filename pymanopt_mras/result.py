"""What an estimator found."""

from dataclasses import dataclass, field

import numpy as np

from . import checks
from .signal_model.paths import Paths
from .signal_model.responses import Taps, response
from .signal_model.system import System
from .solution import StopReason


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The active devices and their channels, in the units of the received signal.

    Attributes:
        system: The system that was estimated.
        method: The method's name.
        active: Sorted device indices.
        scores: (N,) the detection statistic; larger means more surely active.
        delay_angle: (len(active), M1, D). For a device off the grid, its projection on the grid.
        noise_variance: The estimate for one entry of the received signal.
        cost_history: The method's own cost after each step, in normalised units.
        stop_reason: Why the method stopped.
        warnings: The text of every warning that the estimate raised.
        error_variance: (len(active),) the expected mean of ``|channel(n) - truth|^2`` over the
            M x B entries; None from a method that has no posterior.
        frequency_offsets: (len(active),) in cycles a symbol; zeros unless they were estimated.
            ``channel(n)`` is the channel at symbol 0.
        antenna_gains: (M,) each antenna's complex gain, or None if they seem alike. A common
            factor and a tilt of the phases cannot be seen.
        dead_antennas: The indices of those that seem to give noise alone.
        noisy_columns: The indices of the columns of ``received`` that were discounted.
        interferer_directions: (interferers, 3) unit vectors, as in ``Paths.direction``, of the
            plane waves nearest to what was discounted.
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
    error_variance: np.ndarray | None = None
    frequency_offsets: np.ndarray
    antenna_gains: np.ndarray | None = None
    dead_antennas: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    noisy_columns: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    interferer_directions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    _channels: dict[int, Paths | Taps] = field(default_factory=dict)

    def paths(self, device: int) -> Paths | None:
        """A device's paths, strongest first, without the antennas' gains.

        None if it is silent, was fitted on the grid, or fits no plane waves.
        """
        found = self._channels.get(checks.integer("device", device, 0, self.system.num_devices - 1))
        return found if isinstance(found, Paths) else None

    def channel(self, device: int) -> np.ndarray:
        """The (M, B) channel over the whole array and band; zeros for a silent device.

        It is what the receiver's own antennas see, their faults included.
        """
        system = self.system
        device = checks.integer("device", device, 0, system.num_devices - 1)
        if device not in self.active:
            return np.zeros((system.num_antennas, system.num_subcarriers), dtype=complex)
        found = self._channels.get(device, self.delay_angle[np.searchsorted(self.active, device)])
        if self.antenna_gains is None or isinstance(found, Taps):
            return response(system, found)
        return self.antenna_gains[:, None] * response(system, found)

    def __repr__(self) -> str:
        shown = np.array2string(self.active, separator=", ", threshold=12, edgeitems=4)
        return (
            f"Result({self.method}: {len(self.active)} of {self.system.num_devices} devices active "
            f"{shown}, noise variance {self.noise_variance:.3g}, {self.stop_reason})"
        )
