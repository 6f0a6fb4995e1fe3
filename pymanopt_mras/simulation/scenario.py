"""The description of a simulated network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.antennas import checked_combiner
from pymanopt_mras.signal_model.data_layout import (
    check_layout_shape,
    checked_mask,
    mask_of_free_symbols,
)
from pymanopt_mras.signal_model.modulation import constellations
from pymanopt_mras.signal_model.system import MAX_SYMBOLS, System, check_load, checked_sizes
from .channel_models import MODEL_NAMES
from .channel_set import ChannelSet
from .limits import checked_effects
from .pilots import GRID_KINDS, PILOT_KINDS, SUBCARRIER_LAYOUTS

_LIGHT = 299_792_458  # m/s
_WITH_PREFIX = 15 / 14  # a symbol's length, over that without its cyclic prefix


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scenario:
    """What :func:`simulate` draws from. The defaults are the ``standard`` setting.

    Devices and power:
        num_devices: The number of devices, N.
        num_active: The number of them that send, K.
        activity: K / N. If given, it takes the place of ``num_active``.
        activity_probability: Each device sends with this chance, independently of the others, so
            that K varies. If given, it takes the place of both.
        snr_db: The SNR of each device on one antenna; ``inf`` for no noise.
        power: ``"control"`` for equal received powers, or ``"path-loss"``.
        power_spread_db: Under power control, SNRs are uniform over this range above ``snr_db``.
        strongest_db: Under power control, one device is this far above its SNR.
        reference_distance: Under path loss, a device this many metres away has a mean SNR of
            ``snr_db``. A ChannelSet keeps its own gains, and its weakest active device has it.

    The band and the pilots:
        num_subcarriers: The number of subcarriers in the band, B.
        pilot_length: The length of a pilot, Bp, over all its symbols together.
        num_delays: The length of the delay window in samples, D.
        first_delay: The delay at which that window starts. A model's channels move with it.
        pilots: ``"gaussian"``, ``"qpsk"``, ``"zadoff-chu"``, or an (N, Bp) array. ``"srs"``,
            ``"prach"``, ``"dmrs-1"``, ``"dmrs-2"`` or an (N, symbols, B) grid bring their own
            columns, in place of ``pilot_length``, ``subcarrier_layout`` and ``symbols``.
        subcarrier_layout: ``"random"``, ``"comb"``, ``"contiguous"``, ``"pairs"`` or
            ``"comb-across-dc"``. The subcarriers are drawn anew for each slot, even if the pilots
            are an array. To keep them, give ``simulate`` a ``system``.
        symbols: How many OFDM symbols share the columns equally, or (Bp,) each column's symbol.
            All symbols use the same subcarriers.
        max_frequency_offset: Each device's offset is uniform within this many cycles a symbol.

    The array:
        num_antennas: The number of antennas, M.
        num_sampled_antennas: How many of them are read, Mp. They are drawn at random.
        num_angles: The number of angles on the grid, M1; M by default.
        antenna_positions: (M, 3) in wavelengths; by default a line at half a wavelength.
        antenna_polarizations: (M,) a label for each antenna's polarisation.
        combiner: A matrix from the antennas to the chains, as in ``System``; or a number of chains,
            whose random phase shifters are drawn anew for each symbol.
        carrier_hz: The carrier frequency. Giving it turns on beam squint.
        subcarrier_spacing_hz: With ``carrier_hz``, it takes the place of ``subcarrier_spacing``.

    The channels:
        channel: ``"spread"``, ``"clustered"``, ``"scattered"``, ``"off-grid"``, ``"flat"``,
            ``"beams"``, ``"points"``, or a ChannelSet.
        spread: p, the angles and delays in a cluster; one number, or one for each device.
        delay_spread: The delays in a cluster, where that differs from ``spread``.
        num_clusters: L, the clusters of a device; one number, or one for each device.
        subcarrier_spacing: In Hz. It turns a path list's delays into samples.
        first_arrival: A path list is shifted to start in this range of samples; None leaves it.
        max_loss_db: Path lists with more loss than this are not drawn.
        max_delay: Paths later than this many samples are dropped from a path list.
        response_delay: Samples by which an imported frequency response is delayed.

    Motion and the near field:
        max_doppler: The largest Doppler shift, in cycles a symbol. Each path has this times the
            cosine of a random angle.
        speed: The devices' speed in m/s, in its place, for NR's normal cyclic prefix.
        distance: Each path's source is so many wavelengths from the array's centre: one number,
            or uniform within (nearest, farthest).
        distance_m: That distance in metres.
        frequency_hz: The carrier that gives ``speed`` and ``distance_m`` their wavelength, unless
            ``carrier_hz`` does. It does not turn on squint.

    Faults of the antennas:
        gain_error_db: The rms of the antennas' gains.
        phase_error_deg: The rms of the antennas' phases; from 360 on, they are as good as random.
        antenna_delay: The antennas' delays in samples: the rms, or (M,) values.
        num_dead_antennas: So many antennas give noise alone.
        hot_chain_db: One chain has this much more gain, on signal and noise alike.
        noisy_antenna_db: One antenna has this much more noise.

    Faults that change from symbol to symbol:
        symbol_gain_db: The receiver's gain in each symbol: the rms, or one value for each symbol.
        symbol_phase_deg: The receiver's phase in each symbol, in the same forms.
        symbol_delay: The receiver's delay in each symbol, in samples, in the same forms.
        antenna_symbol_phase_deg: The rms of each antenna's own phase in each symbol.
        device_symbol_gain_db: The rms of each device's own gain in each symbol.
        device_symbol_phase_deg: The rms of each device's own phase in each symbol.
        device_symbol_delay: The rms of each device's own delay in each symbol, in samples.
        lost_symbols: So many symbols, but never the first, are filled with zeros.
        lost_share: One antenna has a run of zeros over this share of the columns.

    Faults across the band:
        edge_loss_db: The receiver's filter falls by this much over the outer tenths of the band.
        band_step_db: The upper part of the band has this much more gain.
        band_step_deg: The upper part of the band has this much more phase.
        axis_mistake: ``"fftshift"`` for a band in FFT order, or ``"mirrored"`` for swapped I and Q.

    Interference and distortion:
        spur_db: One pilot subcarrier has this much more noise.
        interferer_db: A wideband interferer from one direction, this far over each antenna's noise.
        sender_clipping: The strongest device clips I and Q at this many times their rms.
        receiver_clipping: The receiver clips I and Q at this many times their rms.
        phase_noise_deg: The strongest device's phase wanders by this rms within each symbol.
        iq_image_db: The power of the receiver's IQ image, as -25.
        sender_image_db: The power of each sender's IQ image.

    Data:
        data_symbols: So many OFDM symbols carry data on every subcarrier. They fill the gaps
            between the pilot symbols first, and then follow the last one.
        data_mask: Where data is sent, as (symbols, B) or (N, symbols, B), in place of
            ``data_symbols``.
        modulation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``; an array of
            points; or one of these for each device.
        dft_spread: Whether each device's data in a symbol passes a unitary DFT.
        payload_bytes: Each device's data is then a packet with a payload of this length.

    From one waking of a device to its next:
        channel_correlation: Between a path's gains at the two, in ``simulate_slots``. At 0 each
            path has a new phase, and at 1 it keeps its own.
        timing_jitter: A device's timing is off by up to this many samples.
        move_probability: The chance that a device has moved, and has other paths.
    """

    num_devices: int = 60
    num_active: int = 18
    activity: float | None = None
    num_antennas: int = 64
    num_sampled_antennas: int | None = None
    num_angles: int | None = None
    num_subcarriers: int = 4096
    pilot_length: int = 370
    num_delays: int = 64
    channel: str | ChannelSet = "spread"
    spread: int | Sequence[int] = 8
    delay_spread: int | Sequence[int] | None = None
    num_clusters: int | Sequence[int] = 2
    pilots: str | np.ndarray = "gaussian"
    subcarrier_layout: str = "random"
    snr_db: float = 10.0
    power: str = "control"
    power_spread_db: float = 0.0
    reference_distance: float = 500.0
    subcarrier_spacing: float = 120e3
    first_arrival: tuple[float, float] | None = (4.0, 5.0)
    max_loss_db: float | None = None
    max_delay: float | None = None
    response_delay: float = 0.0
    symbols: int | np.ndarray = 1
    max_frequency_offset: float = 0.0
    antenna_positions: np.ndarray | None = None
    antenna_polarizations: np.ndarray | None = None
    combiner: int | np.ndarray | None = None
    carrier_hz: float | None = None
    subcarrier_spacing_hz: float | None = None
    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    num_dead_antennas: int = 0
    spur_db: float | None = None
    interferer_db: float | None = None
    first_delay: float = 0.0
    strongest_db: float = 0.0
    hot_chain_db: float = 0.0
    noisy_antenna_db: float = 0.0
    symbol_gain_db: float | Sequence[float] = 0.0
    symbol_phase_deg: float | Sequence[float] = 0.0
    symbol_delay: float | Sequence[float] = 0.0
    antenna_delay: float | Sequence[float] = 0.0
    antenna_symbol_phase_deg: float = 0.0
    device_symbol_gain_db: float = 0.0
    device_symbol_phase_deg: float = 0.0
    device_symbol_delay: float = 0.0
    edge_loss_db: float = 0.0
    band_step_db: float = 0.0
    band_step_deg: float = 0.0
    lost_symbols: int = 0
    lost_share: float = 0.0
    sender_clipping: float | None = None
    receiver_clipping: float | None = None
    phase_noise_deg: float = 0.0
    iq_image_db: float | None = None
    sender_image_db: float | None = None
    axis_mistake: str | None = None
    max_doppler: float | None = None
    speed: float | None = None
    distance: float | tuple[float, float] | None = None
    distance_m: float | tuple[float, float] | None = None
    frequency_hz: float = 28e9
    data_symbols: int = 0
    data_mask: np.ndarray | None = None
    modulation: Any = "qpsk"
    activity_probability: float | None = None
    dft_spread: bool = False
    payload_bytes: int | None = None
    channel_correlation: float = 0.0
    timing_jitter: float = 0.0
    move_probability: float = 0.0

    def __post_init__(self) -> None:
        band, array, delays, angles = checked_sizes(
            self.num_subcarriers, self.num_antennas, self.num_delays, self.num_angles
        )
        devices = checks.integer("num_devices", self.num_devices, 1)
        length = checks.integer("pilot_length", self.pilot_length, 1)
        check_load(devices, length, angles, delays)
        active = self.num_active
        if self.activity_probability is not None:
            chance = checks.number("activity_probability", self.activity_probability, 0, 1)
            active = round(chance * devices)
        elif self.activity is not None:
            active = round(checks.number("activity", self.activity, 0, 1) * devices)
        self._store(
            num_subcarriers=band,
            num_antennas=array,
            num_delays=delays,
            num_devices=devices,
            pilot_length=length,
            num_active=checks.integer("num_active", active, 0, devices, "at most num_devices"),
        )
        if self.num_sampled_antennas is not None:
            sampled = checks.integer("num_sampled_antennas", self.num_sampled_antennas, 1, array)
            self._store(num_sampled_antennas=sampled)
        self._check_transmission()
        self._check_data()
        self._check_channel(self._check_receiver())

    @property
    def is_off_grid(self) -> bool:
        """Whether its paths can lie between the grid's angles and delays."""
        return isinstance(self.channel, ChannelSet) or self.channel in ("off-grid", "points")

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength in metres."""
        return _LIGHT / (self.carrier_hz or self.frequency_hz)

    @property
    def symbol_seconds(self) -> float:
        """A symbol's length, with its prefix."""
        return _WITH_PREFIX / (self.subcarrier_spacing_hz or self.subcarrier_spacing)

    @property
    def largest_doppler(self) -> float | None:
        """The largest Doppler shift in cycles a symbol."""
        if self.speed is None:
            return self.max_doppler
        return self.speed / self.wavelength * self.symbol_seconds

    @property
    def distance_range(self) -> tuple[float, ...]:
        """The nearest and the farthest in wavelengths, if there are any."""
        given, unit = (
            (self.distance, 1) if self.distance_m is None else (self.distance_m, self.wavelength)
        )
        return () if given is None else tuple(np.broadcast_to(given, 2) / unit)

    def pilot_grid(self) -> np.ndarray | None:
        """(N, symbols, B), if the pilots bring their own columns."""
        if isinstance(self.pilots, str):
            make = GRID_KINDS.get(self.pilots)
            return make and make(self.num_devices, self.num_subcarriers, self.num_delays)
        return np.asarray(self.pilots) if np.ndim(self.pilots) == 3 else None

    def column_symbols(self) -> np.ndarray:
        """(Bp,) each column's symbol."""
        if np.ndim(self.symbols):
            symbols = checks.indices(
                "symbols", self.symbols, self.pilot_length**2, if_repeated=None
            )
            if len(symbols) != self.pilot_length:
                raise InputError(
                    f"symbols has {len(symbols)} entries; pilot_length is {self.pilot_length}"
                )
            return symbols
        count = checks.integer("symbols", self.symbols, 1)
        if self.pilot_length % count:
            raise InputError(
                f"pilot_length is {self.pilot_length}, which {count} symbols cannot share equally"
            )
        return np.repeat(np.arange(count), self.pilot_length // count)

    def pilot_symbols(self) -> np.ndarray:
        """The symbols that hold pilots."""
        grid = self.pilot_grid()
        return np.unique(self.column_symbols() if grid is None else np.nonzero(grid)[1])

    def mask_of_data(self) -> np.ndarray | None:
        """Where data is sent; None in a slot of pilots alone."""
        if not self.data_symbols:
            return self.data_mask
        return mask_of_free_symbols(self.pilot_symbols(), self.data_symbols, self.num_subcarriers)

    def _check_data(self) -> None:
        self._store(data_symbols=checks.integer("data_symbols", self.data_symbols, 0, MAX_SYMBOLS))
        self._store(dft_spread=checks.flag("dft_spread", self.dft_spread))
        constellations(self.modulation, np.arange(self.num_devices), self.num_devices)
        if self.data_mask is not None:
            if self.data_symbols:
                raise InputError("give data_symbols or data_mask, not both")
            self._store(data_mask=checked_mask(self.data_mask))
        if self.payload_bytes is not None:
            self._store(payload_bytes=checks.integer("payload_bytes", self.payload_bytes, 1))
        if (mask := self.mask_of_data()) is None:
            if self.payload_bytes is not None:
                raise InputError("payload_bytes needs data to carry it; give data_symbols too")
            return
        length = max(self.pilot_symbols()[-1] + 1, mask.shape[-2] if mask.ndim > 1 else 0)
        shape = self.num_devices, int(length), self.num_subcarriers
        check_layout_shape("data_mask", mask, shape)
        checks.within_limit("antennas x symbols x subcarriers", self.num_antennas, *shape[1:])
        if self.combiner is not None and np.ndim(self.combiner) == 3:
            checked_combiner(self.combiner, self.num_antennas, length)

    def receiver_arguments(self) -> dict[str, Any]:
        """The arguments of :class:`System` that are not drawn."""
        names = ["num_antennas", "num_angles", "antenna_positions", "antenna_polarizations"]
        names += ["first_delay", "max_frequency_offset", "carrier_hz", "subcarrier_spacing_hz"]
        arguments = {name: getattr(self, name) for name in names}
        if self.carrier_hz is not None and self.subcarrier_spacing_hz is None:
            arguments["subcarrier_spacing_hz"] = self.subcarrier_spacing
        if self.combiner is not None and np.ndim(self.combiner):
            arguments["combiner"] = self.combiner
        return arguments

    def _check_receiver(self) -> int:
        """Return M1. A system with one column in each symbol makes the checks."""
        if self.combiner is not None and self.num_sampled_antennas is not None:
            raise InputError("give num_sampled_antennas or combiner, not both")
        if self.combiner is not None and not np.ndim(self.combiner):
            checks.integer("combiner", self.combiner, 1, self.num_antennas, "a number of chains")
        checks.number("subcarrier_spacing", self.subcarrier_spacing, 0, strict=True)
        self._store(**checked_effects(vars(self)))
        heard = self.num_sampled_antennas or self.num_antennas
        dead = checks.integer("num_dead_antennas", self.num_dead_antennas, 0, heard - 1)
        self._store(num_dead_antennas=dead)
        symbols = self.pilot_symbols()
        checks.integer("lost_symbols", self.lost_symbols, 0, len(symbols) - 1, "one must be left")
        return System(
            pilots=np.ones((1, len(symbols))),
            subcarriers=0 * symbols,
            symbols=symbols,
            num_subcarriers=self.num_subcarriers,
            num_delays=self.num_delays,
            **self.receiver_arguments(),
        ).num_angles

    def _store(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_channel(self, num_angles: int) -> None:
        if not isinstance(self.channel, ChannelSet):
            if checks.choice("channel", self.channel, MODEL_NAMES) in ("flat", "beams"):
                self._store(spread=1, delay_spread=None, num_clusters=1)  # which they do not use
            if self.channel == "points":
                self._store(spread=1, delay_spread=None)
            room = min(num_angles, self.num_delays)
            self._check_per_device("spread", room if self.delay_spread is None else num_angles)
            self._check_per_device("num_clusters", max(num_angles, self.num_delays))
            if self.delay_spread is not None:
                self._check_per_device("delay_spread", self.num_delays)
        elif self.channel.response is not None:
            wanted = (self.num_antennas, self.num_subcarriers)
            if (shape := self.channel.response.shape[-2:]) != wanted:
                raise InputError(
                    f"channel holds responses of shape {shape}; (num_antennas, num_subcarriers) "
                    f"is {wanted}"
                )
        has_paths = self.channel != "flat" and getattr(self.channel, "response", None) is None
        if not has_paths and (self.largest_doppler or self.distance_range):
            raise InputError("motion and distances need paths, which this channel does not have")
        checks.number("response_delay", self.response_delay)
        if self.max_delay is not None:
            checks.number("max_delay", self.max_delay)
        if self.max_loss_db is not None:
            checks.number("max_loss_db", self.max_loss_db, -1000, 1000)
        if self.first_arrival is not None:
            span = checks.numeric_array("first_arrival", self.first_arrival, real=True)
            if span.shape != (2,) or span[0] > span[1]:
                raise InputError(f"first_arrival is {span.tolist()}; (earliest, latest) is wanted")

    def _check_per_device(self, name: str, most: int) -> None:
        values = checks.numeric_array(name, getattr(self, name), real=True)
        if values.shape not in ((), (self.num_devices,)):
            raise InputError(
                f"{name} has shape {values.shape}; give one number, or {self.num_devices}, "
                "one for each device"
            )
        for value in np.unique(values):
            checks.integer(name, value, 1, most, "it must fit the grid")

    def _check_transmission(self) -> None:
        if isinstance(self.pilots, str):
            checks.choice("pilots", self.pilots, [*PILOT_KINDS, *GRID_KINDS])
        else:
            shape = checks.numeric_array("pilots", self.pilots).shape
            wanted = (self.num_devices, self.pilot_length)
            if shape != wanted and (len(shape), *shape[::2]) != (
                3,
                wanted[0],
                self.num_subcarriers,
            ):
                raise InputError(
                    f"pilots has shape {shape}; (num_devices, pilot_length) is {wanted}, and a "
                    "grid is (num_devices, symbols, num_subcarriers)"
                )
        if self.pilot_grid() is None:
            width, band = np.bincount(self.column_symbols()).max(), self.num_subcarriers
            checks.integer("pilot_length", width, 1, band, "in one symbol, at most the band")
        checks.choice("subcarrier_layout", self.subcarrier_layout, SUBCARRIER_LAYOUTS)
        checks.choice("power", self.power, ("control", "path-loss"))
        if self.snr_db != math.inf:
            checks.number("snr_db", self.snr_db, -300, 300)
        checks.number("power_spread_db", self.power_spread_db, 0, 300)
        checks.number("reference_distance", self.reference_distance, 0, 1e9, strict=True)

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        changed = [
            f"{name}={f'<{value.shape} array>' if isinstance(value, np.ndarray) else repr(value)}"
            for name, value, default in values
            if isinstance(value, np.ndarray) or value != default
        ]
        return f"Scenario({', '.join(changed)})"
