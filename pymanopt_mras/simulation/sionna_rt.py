"""The arrays of Sionna RT's ``Paths``, as lists of links.

Its gains have the axes (receiver, its antenna, transmitter, its antenna, path, time step). Delays,
angles and Doppler shifts have the first five; or, for synthetic arrays, the same without antennas.
"""

from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError


def has_six_axes(gain: Any) -> bool:
    """Whether these are the gains of ``paths.cir()``, complex or as a pair of real arrays."""
    array = np.asarray(gain)
    return array.ndim == 6 or (array.ndim == 7 and len(array) == 2 and array.dtype.kind == "f")


def as_links(arrays: dict[str, Any]) -> dict[str, Any]:
    """``gain`` as (links, paths, the base station's antennas), and the others as (links, paths)."""
    gain = np.asarray(arrays["gain"])
    gain = (gain[0] + 1j * gain[1] if gain.ndim == 7 else gain)[..., 0]
    is_uplink = gain.shape[0] == 1 == gain.shape[3]
    if not is_uplink and not gain.shape[2] == 1 == gain.shape[1]:
        raise InputError(
            f"gain has {gain.shape[0]} receiver(s) of {gain.shape[1]} antenna(s), and "
            f"{gain.shape[2]} transmitter(s) of {gain.shape[3]}; one base station, and devices of "
            "one antenna, are wanted. Slice every array so that it keeps its axes, as in "
            "a[:1, :, :, :1]"
        )
    axes, found = (2, 4, 1, 0, 3) if is_uplink else (0, 4, 3, 2, 1), {}
    for name, given in (arrays | {"gain": gain}).items():
        array = np.asarray(given)
        array = array[:, None, :, None] if array.ndim == 3 else array
        if array.ndim != 5 or array.shape[::2] != gain.shape[::2]:
            raise InputError(
                f"{name} has shape {np.shape(given)}; beside these gains, {gain.shape[::2]} or "
                f"{gain.shape} is wanted"
            )
        links = array.transpose(axes)[..., 0, 0]
        found[name] = links if name == "gain" else links[..., 0]
    return found
