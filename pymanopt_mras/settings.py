"""The named settings, and scenarios made from plain values such as file names."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from . import checks
from .files.channels import SAMPLE, load_channels, load_pilots
from .signal_model.channel_models import CHANNEL_MODELS
from .signal_model.pilots import PILOT_KINDS
from .signal_model.scenario import Scenario

_SMALL = {"num_devices": 20, "num_active": 6, "num_subcarriers": 1280}
SETTINGS: dict[str, dict[str, Any]] = {
    "standard": {},
    "crowded": {"num_active": 54},
    "medium": _SMALL | {"pilot_length": 100, "spread": 9},
    "short": _SMALL | {"pilot_length": 30},
    "minimal": _SMALL | {"pilot_length": 25, "num_sampled_antennas": 32, "spread": 6},
    "traced": _SMALL
    | {"num_subcarriers": 512, "pilot_length": 128, "channel": SAMPLE, "max_loss_db": 140.0},
}
PARAMETERS = tuple(field.name for field in fields(Scenario))


def setting(name: str = "standard", /, **changes: Any) -> Scenario:
    """A named scenario, with any of its fields changed.

    Args:
        name: ``standard``, ``crowded``, ``medium``, ``short``, ``minimal`` or ``traced``.
        **changes: Fields of :class:`Scenario`. Here ``channel`` may also be a file or
            ``"sample"``, the Sionna links in the package, and ``pilots`` may be a file.
    """
    values = SETTINGS[checks.choice("setting", name, SETTINGS)] | changes
    for key in changes:
        checks.choice("scenario parameter", key, PARAMETERS)
    if is_file_name(channel := values.get("channel")) or _is(channel, SAMPLE):
        values["channel"] = load_channels(values["channel"])
    elif isinstance(channel, str):
        checks.choice("channel", channel, [*CHANNEL_MODELS, SAMPLE])
    if is_file_name(values.get("pilots")):
        values["pilots"] = load_pilots(
            values["pilots"], values.get("pilot_length", Scenario.pilot_length)
        )
    if _is(values.get("first_arrival"), "none"):  # TOML and flags have no None
        values["first_arrival"] = None
    return Scenario(**values)


def is_file_name(value: Any) -> bool:
    """Whether a ``channel`` or ``pilots`` value names a file and not a model."""
    if isinstance(value, str) and value not in (*CHANNEL_MODELS, *PILOT_KINDS):
        return bool(Path(value).suffix)
    return isinstance(value, Path)


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word
