"""The description of a simulated network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from .. import checks
from ..checks import InputError
from .channel_models import CHANNEL_MODELS
from .channel_set import ChannelSet
from .pilots import PILOT_KINDS, SUBCARRIER_LAYOUTS
from .system import check_load, checked_sizes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scenario:
    """What :func:`simulate` draws from. The defaults are the ``standard`` setting.

    Attributes:
        num_devices: N.
        num_active: K.
        activity: K / N. If given, it takes the place of ``num_active``.
        num_antennas: M.
        num_sampled_antennas: Mp, drawn at random; all of them by default.
        num_angles: M1; M by default.
        num_subcarriers: B.
        pilot_length: Bp.
        num_delays: D.
        channel: ``"spread"``, ``"clustered"``, ``"scattered"``, ``"off-grid"``, or a ChannelSet.
        spread: p, the angles and delays in a cluster; one number, or one for each device.
        delay_spread: The delays in a cluster, where that differs from ``spread``.
        num_clusters: L; one number, or one for each device.
        pilots: ``"gaussian"``, ``"qpsk"``, ``"zadoff-chu"``, or an (N, Bp) array.
        subcarrier_layout: ``"random"``, ``"comb"`` or ``"contiguous"``.
        snr_db: Per device; ``inf`` for no noise.
        power: ``"control"`` or ``"path-loss"``.
        power_spread_db: Under power control, SNRs are uniform over this range above ``snr_db``.
        reference_distance: Under path loss, a device this many metres away has a mean SNR of
            ``snr_db``. A ChannelSet keeps its own gains, and its weakest active device has it.
        subcarrier_spacing: In Hz, for path lists.
        first_arrival: A path list is shifted to start in this range of samples; None leaves it.
        max_loss_db: Path lists with more loss than this are not drawn.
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

    def __post_init__(self) -> None:
        band, array, delays, angles = checked_sizes(
            self.num_subcarriers, self.num_antennas, self.num_delays, self.num_angles
        )
        devices = checks.integer("num_devices", self.num_devices, 1)
        length = checks.integer("pilot_length", self.pilot_length, 1, band, "at most the band")
        check_load(devices, length, angles, delays)
        active = self.num_active
        if self.activity is not None:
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
        self._check_channel(angles)
        self._check_transmission()

    def _store(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_channel(self, num_angles: int) -> None:
        if not isinstance(self.channel, ChannelSet):
            checks.choice("channel", self.channel, CHANNEL_MODELS)
            room = min(num_angles, self.num_delays)
            self._check_per_device("spread", room if self.delay_spread is None else num_angles)
            self._check_per_device("num_clusters", max(num_angles, self.num_delays))
            if self.delay_spread is not None:
                self._check_per_device("delay_spread", self.num_delays)
        elif self.channel.response is not None:
            wanted = (self.num_antennas, self.num_subcarriers)
            if (shape := self.channel.response.shape[1:]) != wanted:
                raise InputError(
                    f"channel holds responses of shape {shape}; (num_antennas, num_subcarriers) "
                    f"is {wanted}"
                )
        checks.number("subcarrier_spacing", self.subcarrier_spacing, 0, strict=True)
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
            checks.choice("pilots", self.pilots, PILOT_KINDS)
        elif (shape := checks.numeric_array("pilots", self.pilots).shape) != (
            wanted := (self.num_devices, self.pilot_length)
        ):
            raise InputError(f"pilots has shape {shape}; (num_devices, pilot_length) is {wanted}")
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
