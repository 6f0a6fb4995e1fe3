"""The named settings, and scenarios made from plain values such as file names."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.files.data_format import load_data_mask
from .channel_files import SAMPLE, load_channels, load_pilots
from .channel_models import MODEL_NAMES
from .channel_set import ChannelSet
from .pilots import GRID_KINDS, PILOT_KINDS
from .scenario import Scenario

_SMALL = {"num_devices": 20, "num_active": 6, "num_subcarriers": 1280}
_TRACED = _SMALL | {
    "num_subcarriers": 512,
    "pilot_length": 128,
    "channel": SAMPLE,
    "max_loss_db": 140.0,
}
_COMB = {"symbols": 4, "subcarrier_layout": "comb"}


def _sizes(*sizes: int | None) -> dict[str, Any]:
    """N, K, M, B, Bp and D. None follows the channels, or the other of B and Bp."""
    names = ("devices", "active", "antennas", "subcarriers", "", "delays")
    return {f"num_{n}" if n else "pilot_length": size for n, size in zip(names, sizes, strict=True)}


SETTINGS: dict[str, dict[str, Any]] = {
    "standard": {},
    "crowded": {"num_active": 54},
    "medium": _SMALL | {"pilot_length": 100, "spread": 9},
    "short": _SMALL | {"pilot_length": 30},
    "minimal": _SMALL | {"pilot_length": 25, "num_sampled_antennas": 32, "spread": 6},
    "traced": _TRACED,
    "massive": _TRACED | {"num_devices": 200, "num_active": 20},
    "small": _TRACED | _sizes(20, 4, 32, 256, 64, 16) | {"max_delay": 15.0},
    "radio": _TRACED | _sizes(20, 4, 8, 256, 256, 16) | _COMB | {"snr_db": 15.0, "max_delay": 13.0},
    "near-far": _TRACED
    | _sizes(20, 4, 8, 64, 64, 8)
    | {"pilots": "qpsk", "strongest_db": 35.0, "first_arrival": (1.0, 2.0), "max_delay": 7.0},
    "moving": _TRACED
    | _sizes(20, 4, 32, 256, 256, 32)
    | {"symbols": np.repeat([2, 5, 8, 11], 64), "max_doppler": 0.028},
    "near": _sizes(20, 4, 256, 256, 64, 16)
    | {"channel": "points", "num_clusters": 4, "distance": (1000.0, 5000.0), "frequency_hz": 100e9},
    "polar": _sizes(1, 1, 256, 4, 128, 4)
    | {"channel": "points", "num_clusters": 6, "symbols": 32, "combiner": 4, "pilots": "qpsk"}
    | {"distance_m": 20.0, "frequency_hz": 100e9},
    "busy": _TRACED
    | _sizes(96, 6, 32, 256, 24, 32)
    | {"snr_db": 5.0, "data_symbols": 5, "payload_bytes": 158, "timing_jitter": 0.5},
    "flat": _sizes(100, 20, 32, None, 32, 1) | {"channel": "flat"},
    "beams": _sizes(500, 50, 16, None, 55, 1) | {"channel": "beams", "snr_db": 13.0},
    "measured": _sizes(20, 6, None, None, None, 12) | {"channel": None, "response_delay": 2.0},
    "thz": _sizes(20, 4, 256, 256, 256, 32)
    | {"channel": "off-grid", "spread": 2, "symbols": 8, "combiner": 16}
    | {"carrier_hz": 300e9, "subcarrier_spacing_hz": 30e9 / 256},
}
PARAMETERS = tuple(field.name for field in fields(Scenario))


def setting(name: str = "standard", /, **changes: Any) -> Scenario:
    """A named scenario, with any of its fields changed.

    Args:
        name: ``standard``, ``crowded``, ``medium``, ``short``, ``minimal``, ``traced``,
            ``massive``, ``small``, ``flat``, ``beams``, ``measured``, ``thz``, ``radio``,
            ``near-far``, ``moving``, ``near``, ``polar`` or ``busy``.
        **changes: Fields of :class:`Scenario`. Here ``channel`` may also be a file or
            ``"sample"``, the Sionna links in the package, and ``pilots`` or ``data_mask`` a file.
            ``source`` gives a channel file's conventions, as in :func:`import_channels`.

    Returns:
        The Scenario, for :func:`simulate`.

    Example:
        >>> import pymanopt_mras as mras
        >>> mras.setting("flat", num_active=5).num_devices
        100
    """
    source = changes.pop("source", "mras")
    values = SETTINGS[checks.choice("setting", name, SETTINGS)] | changes
    for pair in ({"max_doppler", "speed"}, {"distance", "distance_m"}):  # either replaces both
        if pair & changes.keys():
            values |= dict.fromkeys(pair - changes.keys())
    for key in changes:
        checks.choice("scenario parameter", key, PARAMETERS)
    if is_file_name(channel := values.get("channel")) or _is(channel, SAMPLE):
        values["channel"] = load_channels(values["channel"], source=source)
    elif isinstance(channel, str):
        checks.choice("channel", channel, [*MODEL_NAMES, SAMPLE])
    if isinstance(links := values.get("channel"), ChannelSet):  # their own beat the setting's
        in_time = links.response is not None and links.response.ndim == 4
        if in_time or links.doppler is not None or links.doppler_hz is not None:
            values |= dict.fromkeys({"max_doppler", "speed"} - changes.keys())
        if links.distance is not None or links.distance_m is not None:
            values |= dict.fromkeys({"distance", "distance_m"} - changes.keys())
    _follow_sizes(values, changes)
    if is_file_name(values.get("pilots")):
        values["pilots"] = load_pilots(
            values["pilots"], values.get("pilot_length", Scenario.pilot_length)
        )
    if isinstance(values.get("data_mask"), str | Path):
        values["data_mask"] = load_data_mask(values["data_mask"])
    if _is(values.get("first_arrival"), "none"):  # TOML and flags have no None
        values["first_arrival"] = None
    return Scenario(**values)


def _follow_sizes(values: dict[str, Any], changes: dict[str, Any]) -> None:
    """Fill in the sizes that the array, the channels or the pilots decide."""
    channel = values.get("channel", Scenario.channel)
    if np.ndim(positions := values.get("antenna_positions", 0)) and "num_antennas" not in changes:
        values["num_antennas"] = len(positions)
    if values.get("num_antennas", 0) is None:
        if not isinstance(channel, ChannelSet) or channel.response is None:
            raise InputError("the measured setting needs channel: a file of frequency responses")
        values["num_antennas"] = channel.response.shape[-2]
    if values.get("num_subcarriers", 0) is None:
        whole = channel.response if isinstance(channel, ChannelSet) else None
        values["num_subcarriers"] = values["pilot_length"] if whole is None else whole.shape[-1]
    if values.get("pilot_length", 0) is None:
        values["pilot_length"] = values["num_subcarriers"]


def is_file_name(value: Any) -> bool:
    """Whether a ``channel`` or ``pilots`` value names a file and not a model."""
    if isinstance(value, str) and value not in (*MODEL_NAMES, *PILOT_KINDS, *GRID_KINDS):
        return bool(Path(value).suffix)
    return isinstance(value, Path)


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word
