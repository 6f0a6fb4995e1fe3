"""What an estimator found."""

from dataclasses import dataclass, field, replace

import numpy as np

from . import checks
from .signal_model.front_end import FrontEnd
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
            M x B entries, at symbol 0; None from a method that has no posterior.
        frequency_offsets: (len(active),) in cycles a symbol; zeros unless they were estimated.
            A moving device's includes the mean of its paths' Doppler shifts.
        faults: The names of the faults that were found, whose values follow.
        antenna_gains: (M,) each antenna's complex gain, or None if they seem alike. A common
            factor and a tilt of the phases cannot be seen.
        dead_antennas: The indices of those that seem to give noise alone.
        noisy_columns: The indices of the columns of ``received`` that were discounted.
        interferer_directions: (interferers, 3) unit vectors, as in ``Paths.direction``, of the
            plane waves nearest to what was discounted.
        antenna_delays: (M,) in samples, or None.
        antenna_noise: (M,) each antenna's noise variance over ``noise_variance``, or None.
        subcarrier_gains: (B,) a response with steps, or None.
        symbol_gains: The receiver's complex gain at each symbol up to the last pilot, over that at
            symbol 0; or None.
        symbol_delays: The same for its delay, in samples.
        unmeasured: (Mp, Bp) true where ``received`` was masked or filled with zeros; or None.
        distortion_db: Distortion over the power of the strong devices, or None.
        iq_image_db: The same for an IQ image.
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
    faults: tuple[str, ...] = ()
    antenna_gains: np.ndarray | None = None
    dead_antennas: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    noisy_columns: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    interferer_directions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    antenna_delays: np.ndarray | None = None
    antenna_noise: np.ndarray | None = None
    subcarrier_gains: np.ndarray | None = None
    symbol_gains: np.ndarray | None = None
    symbol_delays: np.ndarray | None = None
    unmeasured: np.ndarray | None = None
    distortion_db: float | None = None
    iq_image_db: float | None = None
    _channels: dict[int, Paths | Taps] = field(default_factory=dict)
    _error_growth: np.ndarray | None = None

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A stable name for the kind of each of ``warnings``."""
        return tuple(getattr(message, "code", "unknown") for message in self.warnings)

    def paths(self, device: int) -> Paths | None:
        """A device's paths, strongest first, without the receiver's response.

        None if it is silent, was fitted on the grid, or fits no waves.
        """
        found = self._channels.get(checks.integer("device", device, 0, self.system.num_devices - 1))
        return found if isinstance(found, Paths) else None

    def channel(self, device: int, symbol: float = 0) -> np.ndarray:
        """The (M, B) channel over the whole array and band; zeros for a silent device.

        It is what a receiver would equalise that symbol with, so it includes motion, the frequency
        offset and the receiver's own response. The symbol need not hold a pilot.
        """
        system, symbol = self.system, checks.number("symbol", symbol)
        device = checks.integer("device", device, 0, system.num_devices - 1)
        if device not in self.active:
            return np.zeros((system.num_antennas, system.num_subcarriers), dtype=complex)
        row, front_end = np.searchsorted(self.active, device), FrontEnd.of(vars(self))
        if (found := self._channels.get(device)) is None:
            turn = np.exp(2j * np.pi * self.frequency_offsets[row] * symbol)
            whole = response(system, turn * self.delay_angle[row])
        else:
            whole = response(system, found, symbol=symbol)
        if isinstance(found, Taps):  # they hold the antennas' gains
            front_end = replace(front_end, antenna_gains=None)
        return whole * front_end.at(system, symbol, np.arange(system.num_subcarriers))

    def error_variance_at(self, symbol: float) -> np.ndarray | None:
        """(len(active),) ``error_variance`` for ``channel(n, symbol)``.

        For a device that moves or has a frequency offset, it grows with the distance from the
        pilots.
        """
        symbol = checks.number("symbol", symbol)
        if self.error_variance is None:
            return None
        errors = self.error_variance
        if self._error_growth is not None:
            terms = np.column_stack([np.ones(len(errors)), self._error_growth])
            here, start = (terms @ growth_terms(self.system, at) for at in (symbol, 0))
            # Two unrelated channels differ by no more than the sum of their powers.
            most = [2 * np.mean(np.abs(self.channel(n)) ** 2) for n in self.active] + errors
            errors = np.minimum(errors * here / start, most)
        if self.symbol_gains is not None:
            gain = FrontEnd(symbol_gains=self.symbol_gains).at(self.system, symbol, np.zeros(1))
            errors = errors * abs(gain) ** 2
        return errors

    def __repr__(self) -> str:
        shown = np.array2string(self.active, separator=", ", threshold=12, edgeitems=4)
        return (
            f"Result({self.method}: {len(self.active)} of {self.system.num_devices} devices active "
            f"{shown}, noise variance {self.noise_variance:.3g}, {self.stop_reason})"
        )


def growth_terms(system: System, symbol: float) -> np.ndarray:
    """``(1, x^2, x^4)``, where ``x`` is the symbol's distance from the mean of the pilots'."""
    return (symbol - system.symbols[system.pilots.any(axis=0)].mean()) ** np.array([0, 2, 4])
