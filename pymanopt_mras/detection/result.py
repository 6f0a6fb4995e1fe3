"""What an estimator found."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import mean_power, phasors, power
from pymanopt_mras.errors import Code, codes_of
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.receiver import Receiver, nearest
from pymanopt_mras.signal_model.responses import Taps, on_columns, response
from pymanopt_mras.signal_model.system import System
from .error_bars import ErrorBar
from .solution import StopReason


def _of_the_receiver(name: str) -> Any:
    return property(lambda result: getattr(result.receiver, name), doc=f"``receiver.{name}``.")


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
        receiver: All that was found out about the radios: the names of their ``faults``, and the
            values of each.
        received: (Mp, Bp), the signal at the pilots, with zeros where it was not measured. A result
            file does not keep it, so there it is None.
        descriptions: The paths or taps of each device that is off the grid.
        error_bars: What ``error_variance_at`` reads.
        by_symbol: With independent symbols, the result that answers for each pilot symbol.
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
    receiver: Receiver = field(default_factory=Receiver)
    received: np.ndarray | None = None
    descriptions: dict[int, Paths | Taps] = field(default_factory=dict)
    error_bars: dict[int, ErrorBar] = field(default_factory=dict)
    by_symbol: dict[int, "Result"] = field(default_factory=dict)

    faults = _of_the_receiver("faults")
    antenna_gains = _of_the_receiver("antenna_gains")
    dead_antennas = _of_the_receiver("dead_antennas")
    noisy_columns = _of_the_receiver("noisy_columns")
    interferer_directions = _of_the_receiver("interferer_directions")
    antenna_delays = _of_the_receiver("antenna_delays")
    antenna_noise = _of_the_receiver("antenna_noise")
    subcarrier_gains = _of_the_receiver("subcarrier_gains")
    symbol_gains = _of_the_receiver("symbol_gains")
    symbol_delays = _of_the_receiver("symbol_delays")
    unmeasured = _of_the_receiver("unmeasured")
    distortion_db = _of_the_receiver("distortion_db")
    iq_image_db = _of_the_receiver("iq_image_db")

    @property
    def warning_codes(self) -> tuple[Code, ...]:
        """A stable name for the kind of each of ``warnings``."""
        return codes_of(self.warnings)

    def paths(self, device: int) -> Paths | None:
        """A device's paths, strongest first, without the receiver's response.

        None if it is silent, was fitted on the grid, or fits no waves.
        """
        device = checks.integer("device", device, 0, self.system.num_devices - 1)
        found = self._part(device, 0).descriptions.get(device) if device in self.active else None
        return found if isinstance(found, Paths) else None

    def channel(self, device: int, symbol: float = 0) -> np.ndarray:
        """The (M, B) channel over the whole array and band; zeros for a silent device.

        It is what a receiver would equalise that symbol with, so it includes motion, the frequency
        offset and the receiver's own response. The symbol need not hold a pilot.
        """
        system, symbol = self.system, checks.number("symbol", symbol)
        device = checks.integer("device", device, 0, system.num_devices - 1)
        if device not in self.active or device not in (part := self._part(device, symbol)).active:
            return np.zeros((system.num_antennas, system.num_subcarriers), dtype=complex)
        whole = response(system, part._description(device), symbol=symbol)
        return whole * part._factor(device, symbol, np.arange(system.num_subcarriers))

    def fitted_signal(self) -> np.ndarray:
        """(Mp, Bp): the active devices' pilots, passed through the returned channels.

        What this leaves of ``received`` should be noise, interference and distortion alone.
        """
        return fitted_and_powers(self)[0]

    def error_variance_at(
        self, symbol: float, subcarriers: ArrayLike | None = None
    ) -> np.ndarray | None:
        """(len(active),) the expected mean squared error of ``channel(n, symbol)``.

        For a device that moves or has a frequency offset, it grows with the distance from the
        pilot symbols. It also grows in the guard bands, beyond the pilots.

        Args:
            symbol: Any symbol.
            subcarriers: The indices of those to average over, or a mask. All B by default.
        """
        symbol, band = checks.number("symbol", symbol), self.system.num_subcarriers
        wanted = np.arange(band)
        if subcarriers is not None:
            wanted = checks.indices("subcarriers", subcarriers, band, if_repeated=None)
        if self.error_variance is None:
            return None
        return np.array([self._error(n, symbol, wanted) for n in self.active.tolist()])

    def _part(self, device: int, symbol: float) -> "Result":
        """The result that answers for a device at a symbol."""
        if not self.by_symbol:
            return self
        sent = np.intersect1d(self._pilot_symbols(device), list(self.by_symbol))
        return self.by_symbol[int(sent[nearest(sent, symbol)])]

    def _pilot_symbols(self, device: int) -> np.ndarray:
        heard = self.system.pilots[device] != 0
        if (lost := self.receiver.unmeasured) is not None:
            heard &= ~lost.all(axis=0)
        return np.unique(self.system.symbols[heard])

    def _description(self, device: int) -> Paths | Taps | np.ndarray:
        return self.descriptions.get(device, self.delay_angle[np.searchsorted(self.active, device)])

    def _factor(self, device: int, symbols: np.ndarray | float, subcarriers: np.ndarray) -> Any:
        """What a description is multiplied by. Taps hold the antennas' gains already, and only a
        matrix on the grid lacks its frequency offset."""
        found, receiver = self.descriptions.get(device), self.receiver
        if isinstance(found, Taps):
            receiver = replace(receiver, antenna_gains=None)
        factor = receiver.factor(self.system, device, symbols, subcarriers)
        offset = self.frequency_offsets[np.searchsorted(self.active, device)] * (found is None)
        return factor * phasors(2 * np.pi * offset * np.atleast_1d(symbols)) if offset else factor

    def _on_columns(self, device: int) -> np.ndarray:
        """(M, Bp) an active device's channel, at each column's own subcarrier and symbol."""
        system = self.system
        if not self.by_symbol:
            factor = self._factor(device, system.symbols, system.subcarriers)
            return on_columns(system, self._description(device)) * factor
        whole = np.zeros((system.num_antennas, len(system.symbols)), dtype=complex)
        for symbol in np.unique(system.symbols).tolist():
            own = system.symbols == symbol
            whole[:, own] = self.channel(device, symbol)[:, system.subcarriers[own]]
        return whole

    def _error(self, device: int, symbol: float, subcarriers: np.ndarray) -> float:
        """One device's part of :meth:`error_variance_at`."""
        system, part, bar = self.system, self._part(device, symbol), self.error_bars[device]
        jump = bar.between if bar.between and symbol not in self._pilot_symbols(device) else 0.0
        if part is not self:
            heard = device in part.active  # or else the channel is 0, and the bar holds its power
            return jump + (part._error(device, symbol, subcarriers) if heard else bar.whole)
        gains = power(np.atleast_2d(self._factor(device, symbol, subcarriers))).mean(axis=0)
        ageing, errors = bar.ageing(system, symbol), np.array([bar.whole])
        is_even = len(subcarriers) == system.num_subcarriers and not np.ptp(gains)
        if ageing > 2 or not is_even:
            level = power(response(system, self._description(device))).mean()
            errors = bar.over_the_band(system.num_subcarriers, level)[subcarriers]
            # Two unrelated channels differ by no more than the sum of their powers.
            ageing = min(ageing, 2 + 2 * level / max(bar.whole, 1e-300))
        return float(np.mean((errors * ageing + jump) * gains))

    def __repr__(self) -> str:
        shown = np.array2string(self.active, separator=", ", threshold=12, edgeitems=4)
        return (
            f"Result({self.method}: {len(self.active)} of {self.system.num_devices} devices active "
            f"{shown}, noise variance {self.noise_variance:.3g}, {self.stop_reason})"
        )


def fitted_and_powers(
    result: Result, devices: list[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """``fitted_signal()``, and each channel's mean power where its device sends. Both are of all
    the active devices, or of some."""
    system, powers = result.system, []
    total = np.zeros((system.num_antennas, len(system.subcarriers)), dtype=complex)
    for device in devices or result.active.tolist():
        channel, pilot = result._on_columns(device), system.pilots[device]
        total += channel * pilot
        powers.append(mean_power(channel.T)[pilot != 0].mean())
    return system.observe(total), np.array(powers)


def errors_at_the_pilots(result: Result, device: int) -> Iterator[tuple[int, np.ndarray, float]]:
    """Each of a device's pilot symbols, the band that its pilots span, and the error there."""
    for symbol in result._pilot_symbols(device).tolist():
        part = result._part(device, symbol)
        span = np.array((part if device in part.active else result).error_bars[device].span)
        yield symbol, span, result._error(device, symbol, span)


def error_bars_by_part(result: Result) -> list[dict[int, ErrorBar]]:
    """The devices' error bars: one set, or one for each symbol if those are independent."""
    return [part.error_bars for part in result.by_symbol.values() or [result]]


def with_warnings_first(result: Result, notes: list[str]) -> Result:
    """The same result with these warnings before its own."""
    return replace(result, warnings=(*notes, *result.warnings))


def with_error_bars(result: Result, bars: dict[int, ErrorBar]) -> Result:
    """The same result with these error bars, and the ``error_variance`` that they give."""
    twin = replace(result, error_bars=bars, error_variance=np.zeros(0))
    return replace(twin, error_variance=twin.error_variance_at(0))


def with_more_error(result: Result, more: dict[int, float]) -> Result:
    """The same result with so much added to each device's error, in every symbol."""
    bars = {n: bar.widened(more.get(n, 0)) for n, bar in result.error_bars.items()}
    parts = {symbol: with_more_error(each, more) for symbol, each in result.by_symbol.items()}
    return with_error_bars(replace(result, by_symbol=parts), bars)


def renumbered(result: Result, system: System, devices: np.ndarray) -> Result:
    """The result of some of a system's devices, with their numbers in that system."""
    scores, numbers = np.zeros(system.num_devices), devices.tolist()
    scores[devices] = result.scores
    return replace(
        result,
        system=system,
        active=devices[result.active],
        scores=scores,
        descriptions={numbers[n]: channel for n, channel in result.descriptions.items()},
        error_bars={numbers[n]: bar for n, bar in result.error_bars.items()},
    )
