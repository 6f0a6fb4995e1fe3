"""What the base station knows before a slot begins."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from . import antennas as array_checks

MAX_SUBCARRIERS = 2**20
MAX_ANTENNAS = 2**14
MAX_SYMBOLS = 2**20


class System:
    """One group of devices: its pilots, its subcarriers and the antennas that listen.

    The received signal is ``Y = sum_n H_n[antennas, subcarriers] * pilots[n] + Z``, where
    ``H_n[m, b] = sum(gain * exp(-2j pi m u) * exp(-2j pi b d / B))`` over device n's paths.
    The grid has the spatial frequencies ``u = i / num_angles`` and the delays
    ``d = first_delay + (0 .. num_delays - 1)``, in samples.

    Args:
        pilots: (N, Bp), one row per device, zero where it sends nothing.
        subcarriers: (Bp,) indices from 0, in the order of the pilots' columns, or a mask.
        num_subcarriers: B, the size of the whole band.
        num_delays: D, the delay window in samples.
        first_delay: Where the window starts, in samples. It may be negative.
        num_antennas: M, the size of the whole array. It may be left out where
            ``antenna_positions`` or ``combiner`` gives it.
        antennas: (Mp,) indices from 0, in the order of the received rows, or a mask. All of
            them by default.
        num_angles: M1, at least M, which is the default on a regular array.
        symbols: (Bp,) the OFDM symbol of each column, from 0. A subcarrier may then repeat, once
            a symbol.
        max_frequency_offset: In cycles a symbol. Device n's pilot arrives multiplied by
            ``exp(2j pi offset[n] symbols)``, with an unknown offset of at most this size.
        antenna_positions: (M, 3) in carrier wavelengths. A wave from the unit direction ``v``
            gives ``exp(2j pi positions @ v)``. By default a line along y, half a wavelength apart.
        antenna_polarizations: (M,) labels. A path has one gain for each label.
        combiner: (R, M), or (symbols, R, M). ``received`` is then (R, Bp): the combiner times
            the antennas' signal, their noise included. It excludes ``antennas``.
        carrier_hz: With ``subcarrier_spacing_hz``, it turns on beam squint. Subcarrier b lies at
            ``f = carrier + (b - B // 2) * spacing``, and spatial phases grow by ``f / carrier``.
        subcarrier_spacing_hz: See ``carrier_hz``.
    """

    def __init__(
        self,
        *,
        pilots: ArrayLike,
        subcarriers: ArrayLike,
        num_subcarriers: int,
        num_delays: int,
        first_delay: float = 0.0,
        num_antennas: int | None = None,
        antennas: ArrayLike | None = None,
        num_angles: int | None = None,
        symbols: ArrayLike | None = None,
        max_frequency_offset: float = 0.0,
        antenna_positions: ArrayLike | None = None,
        antenna_polarizations: ArrayLike | None = None,
        combiner: ArrayLike | None = None,
        carrier_hz: float | None = None,
        subcarrier_spacing_hz: float | None = None,
    ) -> None:
        if num_antennas is None:
            num_antennas = array_checks.implied_antennas(antenna_positions, combiner)
        band, array, self.num_delays, angles = checked_sizes(
            num_subcarriers, num_antennas, num_delays, num_angles
        )
        self.num_subcarriers, self.num_antennas = band, array
        self.first_delay = checks.number("first_delay", first_delay, -band, band)
        self.subcarriers, self.symbols = checked_columns(subcarriers, symbols, band)
        self.max_frequency_offset = checked_offset(max_frequency_offset, self.symbols)
        if antennas is not None and combiner is not None:
            raise InputError("give antennas or combiner, not both; a combiner can select antennas")
        self.antennas = checks.indices(
            "antennas", np.arange(array) if antennas is None else antennas, array
        )
        self.antenna_positions = array_checks.checked_positions(antenna_positions, array)
        self.antenna_polarizations = array_checks.checked_labels(antenna_polarizations, array)
        self.combiner = array_checks.checked_combiner(combiner, array, self.symbols.max() + 1)
        self.carrier_hz, self.subcarrier_spacing_hz = array_checks.checked_band(
            carrier_hz, subcarrier_spacing_hz, band
        )
        self.num_angles = array_checks.checked_angles(
            None if num_angles is None else angles,
            array,
            self.antenna_positions,
            self.antenna_polarizations,
        )
        self.pilots = _checked_pilots(pilots, len(self.subcarriers))
        check_load(self.num_devices, len(self.subcarriers), self.num_angles, self.num_delays)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @classmethod
    def from_grid(cls, pilot_grid: ArrayLike, *, num_delays: int, **others: Any) -> "System":
        """A system from a resource grid. ``estimate`` then accepts (M, symbols, B) as received.

        Args:
            pilot_grid: (N, symbols, B), zero where a device sends no pilot.
            num_delays: D, the delay window in samples.
            **others: The arguments that describe the receiver, and ``max_frequency_offset`` or
                ``first_delay``.
        """
        grid = checks.numeric_array("pilot_grid", pilot_grid)
        if grid.ndim != 3 or not grid.any():
            raise InputError(
                f"pilot_grid has shape {grid.shape}; (devices, symbols, subcarriers), not all "
                "zero, is wanted"
            )
        symbols, subcarriers = np.nonzero(grid.any(axis=0))
        columns = {
            "pilots": grid[:, symbols, subcarriers],
            "subcarriers": subcarriers,
            "symbols": symbols,
            "num_subcarriers": grid.shape[2],
        }
        if twice := sorted(columns.keys() & others.keys()):
            raise InputError(f"{twice[0]} comes from pilot_grid; leave it out")
        return cls(num_delays=num_delays, **columns | others)

    @property
    def num_devices(self) -> int:
        """The number of devices, N."""
        return len(self.pilots)

    @property
    def received_shape(self) -> tuple[int, int]:
        """(Mp, Bp), or (R, Bp) behind a combiner."""
        rows = len(self.antennas) if self.combiner is None else self.combiner.shape[-2]
        return rows, len(self.subcarriers)

    def observe(self, signal: np.ndarray) -> np.ndarray:
        """The receiver's rows of an (M, Bp) signal on the antennas."""
        if self.combiner is None:
            return signal[self.antennas]
        if self.combiner.ndim == 2:
            return self.combiner @ signal
        rows = np.empty(self.received_shape, dtype=complex)
        for symbol in np.unique(self.symbols):
            rows[:, self.symbols == symbol] = (
                self.combiner[symbol] @ signal[:, self.symbols == symbol]
            )
        return rows

    def delay_factors(self, delay: float, subcarriers: np.ndarray | None = None) -> np.ndarray:
        """What a delay in samples multiplies these subcarriers by; all B by default."""
        band = self.num_subcarriers
        return np.exp(
            -2j * np.pi * delay / band * (np.arange(band) if subcarriers is None else subcarriers)
        )

    def as_solved(self, rows: np.ndarray) -> "System":
        """With some of the received rows, and the window's start moved into the pilots."""
        twin = copy.copy(self)
        if self.first_delay:
            twin.pilots = self.pilots * self.delay_factors(self.first_delay, self.subcarriers)
            twin.first_delay = 0.0
        if self.combiner is None:
            twin.antennas = self.antennas[rows]
        else:
            twin.combiner = self.combiner[..., rows, :]
        return twin

    def __repr__(self) -> str:
        rows, columns = self.received_shape
        symbols = len(np.unique(self.symbols))
        return (
            f"System({self.num_devices} devices, {rows} "
            f"{'of' if self.combiner is None else 'chains on'} {self.num_antennas} antennas, "
            f"{len(np.unique(self.subcarriers))} of {self.num_subcarriers} subcarriers"
            f"{f' ({columns} columns in {symbols} symbols)' if symbols > 1 else ''}, "
            f"{self.num_angles} angles x {self.num_delays} delays)"
        )


def checked_sizes(
    num_subcarriers: int, num_antennas: int, num_delays: int, num_angles: int | None
) -> tuple[int, int, int, int]:
    """Return B, M, D and M1 once they are known to be consistent and within the limits."""
    band = checks.integer("num_subcarriers", num_subcarriers, 1, MAX_SUBCARRIERS, "the size limit")
    array = checks.integer("num_antennas", num_antennas, 1, MAX_ANTENNAS, "the size limit")
    delays = checks.integer("num_delays", num_delays, 1, band, "at most num_subcarriers")
    angles = array
    if num_angles is not None:
        angles = checks.integer(
            "num_angles", num_angles, array, MAX_ANTENNAS, "from num_antennas to the size limit"
        )
    checks.within_limit("num_angles x num_subcarriers", angles, band)
    checks.within_limit("num_delays x num_subcarriers", delays, band)
    return band, array, delays, angles


def check_load(num_devices: int, pilot_length: int, num_angles: int, num_delays: int) -> None:
    """Refuse a number of devices whose pilots, or one device's atoms, would pass the size limit."""
    checks.within_limit("devices x pilot length", num_devices, pilot_length)
    checks.within_limit("num_angles x num_delays", num_angles, num_delays)
    checks.within_limit("num_delays x pilot length", num_delays, pilot_length)


def checked_columns(
    subcarriers: ArrayLike, symbols: ArrayLike | None, band: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's subcarrier and symbol, once no pair of them repeats."""
    if symbols is None:
        advice = ", unless symbols puts them in different OFDM symbols"
        indices = checks.indices("subcarriers", subcarriers, band, if_repeated=advice)
        return indices, np.zeros_like(indices)
    indices = checks.indices("subcarriers", subcarriers, band, if_repeated=None)
    times = checks.indices("symbols", symbols, MAX_SYMBOLS, if_repeated=None)
    if times.shape != indices.shape:
        raise InputError(
            f"symbols has shape {times.shape}; {indices.shape} is wanted, one for each of "
            "subcarriers"
        )
    pairs, counts = np.unique(times * band + indices, return_counts=True)
    if counts.max() > 1:
        symbol, subcarrier = divmod(pairs[counts.argmax()], band)
        raise InputError(
            f"subcarriers repeats {subcarrier} within symbol {symbol}, counting both from 0; a "
            "subcarrier may appear once a symbol"
        )
    return indices, times


def checked_offset(max_frequency_offset: float | None, symbols: np.ndarray) -> float:
    """The largest offset in cycles a symbol, once there are symbols to measure it over."""
    given = 0.0 if max_frequency_offset is None else max_frequency_offset
    offset = checks.number("max_frequency_offset", given, 0, 0.5)
    if offset and not np.ptp(symbols):
        raise InputError(
            f"max_frequency_offset is {offset:g}, but all pilots lie in one symbol, where an "
            "offset cannot be seen; give symbols, or leave it out"
        )
    return offset


def pilot_columns(system: System, array: np.ndarray) -> np.ndarray | None:
    """(Mp, Bp) from that shape, (Mp, B) or (Mp, symbols, B); None from any other.

    Axes of length 1 in front, as a link simulator leaves them, are dropped.
    """
    rows, last = system.received_shape[0], system.symbols.max()
    if array.shape == system.received_shape:
        return array
    if array.ndim == 2:
        array = array[:, None]
    if array.ndim >= 3 and array.shape[-1] == system.num_subcarriers:
        fits = array.shape[-3] == rows and array.shape[-2] > last
        if fits and set(array.shape[:-3]) <= {1}:
            return array.reshape(array.shape[-3:])[:, system.symbols, system.subcarriers]
    return None


def _checked_pilots(pilots: ArrayLike, length: int) -> np.ndarray:
    array = checks.numeric_array("pilots", pilots)
    if array.ndim != 2 or array.shape[1] != length or not array.size:
        raise InputError(
            f"pilots has shape {array.shape}; (devices, {length}) is wanted, "
            "one column for each of subcarriers"
        )
    if (mute := np.flatnonzero(~array.any(axis=1))).size:
        raise InputError(
            f"pilots is all zero in row {mute[0]}, counting from 0; every device needs a pilot"
        )
    return array
