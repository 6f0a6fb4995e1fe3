"""Channels that come from outside: path lists and frequency responses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import InputError

# The axes of each source's frequency response. Those named 1 must have length one.
_RESPONSE_AXES: dict[str, list[tuple[str, ...]]] = {
    "mras": [("link", "antenna", "subcarrier")],
    "sionna": [
        ("batch", "1", "antenna", "link", "1", "1", "subcarrier"),
        ("1", "antenna", "link", "1", "1", "subcarrier"),
    ],
    "deepmimo": [("link", "1", "antenna", "subcarrier"), ("link", "antenna", "1", "subcarrier")],
}


@dataclass(frozen=True, eq=False, repr=False)
class ChannelSet:
    """Links to draw devices' channels from. Make one with :func:`import_channels`.

    It holds either (links, paths) arrays of ``gain``, ``delay`` in seconds and
    ``spatial_frequency``, or a ``response`` of shape (links, M, B).
    """

    gain: np.ndarray
    delay: np.ndarray
    spatial_frequency: np.ndarray
    response: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.gain if self.response is None else self.response)

    def __repr__(self) -> str:
        if self.response is None:
            return f"ChannelSet({len(self)} links of up to {self.gain.shape[1]} paths)"
        return f"ChannelSet({len(self)} responses of shape {self.response.shape[1:]})"


def import_channels(
    *,
    gain: ArrayLike | None = None,
    delay: ArrayLike | None = None,
    spatial_frequency: ArrayLike | None = None,
    angle: ArrayLike | None = None,
    response: ArrayLike | None = None,
    source: str = "mras",
    antenna_spacing: float = 0.5,
) -> ChannelSet:
    """Bring channels in, as path arrays or as a frequency response.

    Args:
        gain: (links, paths) complex amplitudes at antenna 0. Padding is 0, or NaN for DeepMIMO.
        delay: (links, paths) in seconds.
        spatial_frequency: (links, paths), the ``u`` of ``exp(-2j pi m u)``, for every source.
        angle: Instead of ``spatial_frequency``: radians from broadside. For ``"mras"``,
            ``u = antenna_spacing * sin(angle)``. Sionna and DeepMIMO measure the angle towards
            the higher antenna indices, which gives ``u`` the opposite sign.
        response: Instead of paths: (links, M, B) for ``"mras"``; the output of
            ``cir_to_ofdm_channel`` or ``Paths.cfr`` for ``"sionna"``, with the base station as
            the one receiver; ``dataset.channel`` for ``"deepmimo"``.
        source: ``"mras"``, ``"sionna"`` or ``"deepmimo"``.
        antenna_spacing: In wavelengths.
    """
    checks.choice("source", source, _RESPONSE_AXES)
    direction_name = "spatial_frequency" if angle is None else "angle"
    lists = {"gain": gain, "delay": delay, "spatial_frequency": spatial_frequency, "angle": angle}
    given = {name: value for name, value in lists.items() if value is not None}
    if response is not None and not given:
        no_paths = np.zeros((0, 0))
        return ChannelSet(no_paths, no_paths, no_paths, _ordered_response(response, source))
    if response is not None or set(given) != {"gain", "delay", direction_name}:
        names = [*given, *(["response"] if response is not None else [])]
        raise InputError(
            f"got {', '.join(names) or 'nothing'}; give gain, delay and one of "
            "spatial_frequency and angle, or response alone"
        )
    gains, delays, direction = _path_arrays(given, nan_is_padding=source == "deepmimo")
    if angle is not None:
        if np.abs(direction).max() > 2 * np.pi:
            raise InputError(f"angle reaches {np.abs(direction).max():g}; radians are wanted")
        spacing = checks.number("antenna_spacing", antenna_spacing, 0, strict=True)
        direction = (1 if source == "mras" else -1) * spacing * np.sin(direction)
    return ChannelSet(gains, delays, direction)


def _path_arrays(given: dict[str, ArrayLike], *, nan_is_padding: bool) -> list[np.ndarray]:
    shapes = {name: np.shape(value) for name, value in given.items()}
    if len(set(shapes.values())) > 1 or len(shapes["gain"]) not in (1, 2) or 0 in shapes["gain"]:
        raise InputError(f"the shapes are {shapes}; each must be the same (links, paths)")
    gain = np.asarray(given["gain"])
    if nan_is_padding:
        gain = np.where(np.isnan(gain), 0, gain)
    arrays = [checks.numeric_array("gain", gain)]
    for name, value in list(given.items())[1:]:
        array = np.asarray(value)
        if array.dtype.kind == "f":  # padding may hold anything
            array = np.where(gain == 0, 0, array)
        arrays.append(checks.numeric_array(name, array, real=True))
    return [np.atleast_2d(array) for array in arrays]


def _ordered_response(response: ArrayLike, source: str) -> np.ndarray:
    array = checks.numeric_array("response", response)
    for axes in _RESPONSE_AXES[source]:
        if len(axes) != array.ndim or not array.size:
            continue
        if all(size == 1 for axis, size in zip(axes, array.shape, strict=True) if axis == "1"):
            array = np.moveaxis(array, axes.index("antenna"), -2)
            return array.reshape(-1, *array.shape[-2:])
    wanted = " or ".join(f"({', '.join(axes)})" for axes in _RESPONSE_AXES[source])
    raise InputError(f"response has shape {array.shape}; source {source!r} has {wanted}")
