"""Channel and pilot files, for the simulator."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import warn_of
from pymanopt_mras.files.reading import FilePath, open_source
from pymanopt_mras.files.shapes import pilot_matrix
from .channel_set import ChannelSet, import_channels

SAMPLE = "sample"
_SAMPLE_FILE = Path(__file__).parent / "sample" / "umi_sample.npz"
_FURTHER = ("doppler", "doppler_hz", "distance", "distance_m")
_ALIASES: dict[str, tuple[str, ...]] = {
    "gain": (),
    "delay": (),
    "spatial_frequency": (),
    "angle": (),
    "azimuth": (),
    "zenith": (),
    "user": (),
    **dict.fromkeys(_FURTHER, ()),
    "response": ("H", "channels"),
}


def load_channels(
    path: FilePath = SAMPLE, *, source: str = "mras", names: Mapping[str, str] | None = None
) -> ChannelSet:
    """Read the arguments of :func:`import_channels` from a .npz or .mat file.

    Args:
        path: The file, or ``"sample"`` for the Sionna UMi links in the package.
        source: As in :func:`import_channels`.
        names: The file's own names for variables, such as ``{"response": "Hf"}``.

    Returns:
        The links, for a scenario's ``channel``.
    """
    names = dict(names or {})
    for name in names:
        checks.choice("variable", name, _ALIASES)
    with open_source(_SAMPLE_FILE if path == SAMPLE else path) as file:

        def find(name: str) -> dict:
            variable = file.find(names[name]) if name in names else file.find(name, _ALIASES[name])
            if variable is None and name in names:
                raise file.missing(names[name])
            return {} if variable is None else {name: variable}

        found = {} if "response" in names else find("gain") | find("delay")
        if len(found) == 2:
            ways = [["spatial_frequency"], ["angle"], ["azimuth", "zenith"]]
            for way in sorted(ways, key=lambda way: not names.keys() & way):  # a named one first
                if len(direction := {n: v for name in way for n, v in find(name).items()}) == len(
                    way
                ):
                    found |= direction
                    break
        if len(found) < 3 and not (found := find("response")):
            raise file.missing("set gain, delay and spatial_frequency or angle, and no response")
        for name in _FURTHER if "gain" in found else ():
            # A variable of another shape is something else, such as each link's own distance.
            own = find(name)
            found |= (
                own if name in names or (own and own[name].shape == found["delay"].shape) else {}
            )
        channels = import_channels(source=source, **{n: v.load() for n, v in found.items()})
        user = find("user").get("user")
        if user is None or user.refusal or np.prod(user.shape) != len(channels):
            return channels
        return replace(channels, user=np.unique(user.load().ravel(), return_inverse=True)[1])


def load_pilots(path: FilePath, length: int) -> np.ndarray:
    """The (N, Bp) variable ``pilots`` or ``alpha``."""
    notices: list[str] = []
    with open_source(path) as file:
        if (variable := file.find("pilots", ("alpha",))) is None:
            raise file.missing("pilots")
        pilots = pilot_matrix(variable.load(), length, notices)
    warn_of(notices)
    return pilots
