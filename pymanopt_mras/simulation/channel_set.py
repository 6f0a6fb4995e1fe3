"""Channels that come from outside: path lists and frequency responses."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError, MrasWarning, Note, warn_of
from .sionna_rt import as_links, has_six_axes

LONGEST_DELAY = 1e-2  # seconds, or 3000 km: no radio channel spreads further

# The axes of each source's frequency response. Those named 1 must have length one.
_RESPONSE_AXES: dict[str, list[tuple[str, ...]]] = {
    "mras": [("link", "antenna", "subcarrier"), ("link", "symbol", "antenna", "subcarrier")],
    "sionna": [
        ("batch", "1", "antenna", "link", "1", "symbol", "subcarrier"),
        ("1", "antenna", "link", "1", "symbol", "subcarrier"),
    ],
    "deepmimo": [
        ("link", "1", "antenna", "subcarrier"),
        ("link", "antenna", "1", "subcarrier"),
        ("link", "1", "antenna", "subcarrier", "symbol"),
        ("link", "antenna", "1", "subcarrier", "symbol"),
    ],
}
_REFERENCES = {"mras": "origin", "sionna": "centre", "deepmimo": "first-antenna"}
_PATH_LISTS = [
    ("gain", "delay", *last) for last in (["spatial_frequency"], ["angle"], ["azimuth", "zenith"])
]


@dataclass(frozen=True, eq=False, repr=False)
class ChannelSet:
    """Links to draw devices' channels from. Make one with :func:`import_channels`.

    It holds either (links, paths) arrays of ``gain``, ``delay`` in seconds and
    ``spatial_frequency``, or a ``response`` of shape (links, M, B) or (links, symbols, M, B).
    Paths may also have a ``direction``, (links, paths, 3), Doppler shifts and distances in either
    of their units, and a last axis of ``gain`` for the polarisations. Gains are those at the
    array's origin, unless ``at_first_antenna`` or ``at_centre`` is true. With either, the last
    axis may instead have a gain for every antenna.
    """

    gain: np.ndarray
    delay: np.ndarray
    spatial_frequency: np.ndarray
    response: np.ndarray | None = None
    direction: np.ndarray | None = None
    user: np.ndarray | None = None
    doppler: np.ndarray | None = None
    distance: np.ndarray | None = None
    doppler_hz: np.ndarray | None = None
    distance_m: np.ndarray | None = None
    at_first_antenna: bool | None = None
    at_centre: bool | None = None

    def split(
        self, share: float, rng: np.random.Generator | int
    ) -> tuple["ChannelSet", "ChannelSet"]:
        """Two sets that have no link in common, as for training and testing.

        Args:
            share: Of the links, which go to the first set. If the links have users, it is the share
                of the users, and no user is in both sets.
            rng: A Generator or a seed.

        Returns:
            The first set, and the rest.
        """
        owners = np.arange(len(self)) if self.user is None else self.user
        distinct = checks.generator(rng).permutation(np.unique(owners))
        count = round(checks.number("share", share, 0, 1) * len(distinct))
        if not 0 < count < len(distinct):
            what = "link(s)" if self.user is None else "user(s)"
            raise InputError(f"a share of {share} of {len(distinct)} {what} leaves one set empty")
        is_first = np.isin(owners, distinct[:count])
        arrays = {name: x for name, x in vars(self).items() if np.shape(x)[:1] == (len(self),)}
        first, rest = (
            {name: x[own] for name, x in arrays.items()} for own in (is_first, ~is_first)
        )
        return replace(self, **first), replace(self, **rest)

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
    azimuth: ArrayLike | None = None,
    zenith: ArrayLike | None = None,
    response: ArrayLike | None = None,
    user: ArrayLike | None = None,
    source: str = "mras",
    antenna_spacing: float = 0.5,
    doppler: ArrayLike | None = None,
    distance: ArrayLike | None = None,
    doppler_hz: ArrayLike | None = None,
    distance_m: ArrayLike | None = None,
    phase_reference: str | None = None,
) -> ChannelSet:
    """Bring channels in, as path arrays or as a frequency response.

    Args:
        gain: (links, paths) complex amplitudes, or (links, paths, labels) with one for each
            polarisation. Padding is 0, or NaN for DeepMIMO. From Sionna RT, give the six axes of
            ``paths.cir()`` as they are, with its delays, and the angles at the base station.
        delay: (links, paths) in seconds.
        spatial_frequency: (links, paths), the ``u`` of ``exp(-2j pi m u)``, for every source.
        angle: Instead of ``spatial_frequency``: radians from broadside. For ``"mras"``,
            ``u = antenna_spacing * sin(angle)``. Sionna and DeepMIMO measure the angle towards
            the higher antenna indices, which gives ``u`` the opposite sign.
        azimuth: With ``zenith``, instead of either: the direction at the base station, for any
            array. In radians, but in degrees for ``"deepmimo"``, as each tool gives them.
        zenith: From the z axis.
        response: Instead of paths: (links, M, B) or (links, symbols, M, B) for ``"mras"``; the
            output of ``cir_to_ofdm_channel`` or ``Paths.cfr`` for ``"sionna"``, with the base
            station as the one receiver and a time step for each symbol; ``dataset.channel`` for
            ``"deepmimo"``.
        user: (links,) whose each link is. A slot then has at most one link of each user.
        source: ``"mras"``, ``"sionna"`` or ``"deepmimo"``.
        antenna_spacing: In wavelengths, of the line that a scenario has if it gives no
            ``antenna_positions``. If it gives them, they alone count.
        doppler: (links, paths) in cycles a symbol, as in ``Paths``; but in Hz for ``"sionna"``
            and ``"deepmimo"``, as those tools give it.
        distance: (links, paths) from the array's centre to each path's last scatterer, in
            wavelengths as in ``Paths``; infinite for a plane wave.
        doppler_hz: Instead of ``doppler``, in Hz for every source.
        distance_m: Instead of ``distance``, in metres.
        phase_reference: Where on the array ``gain`` has its phases: ``"origin"``, ``"centre"`` or
            ``"first-antenna"``. Those are the defaults for ``"mras"``, ``"sionna"`` and
            ``"deepmimo"``, in that order.

    Returns:
        The links, for a scenario's ``channel``.
    """
    checks.choice("source", source, _RESPONSE_AXES)
    lists = {"gain": gain, "delay": delay, "spatial_frequency": spatial_frequency, "angle": angle}
    lists |= {"azimuth": azimuth, "zenith": zenith}
    given = {name: value for name, value in lists.items() if value is not None}
    further = {
        "doppler": doppler,
        "doppler_hz": doppler_hz,
        "distance": distance,
        "distance_m": distance_m,
    }
    more = {name: value for name, value in further.items() if value is not None}
    if len({name.split("_")[0] for name in more}) < len(more) or (more and response is not None):
        raise InputError(f"got {', '.join(more)}; each goes with paths, and in one of its units")
    if "doppler" in more and source != "mras":
        more["doppler_hz"] = more.pop("doppler")
    if response is not None and not given:
        no_paths = np.zeros((0, 0))
        channels = ChannelSet(no_paths, no_paths, no_paths, _ordered_response(response, source))
    elif response is None and tuple(given) in _PATH_LISTS:
        reference = _REFERENCES[source] if phase_reference is None else phase_reference
        checks.choice("phase_reference", reference, _REFERENCES.values())
        if source == "sionna" and has_six_axes(given["gain"]):
            given = as_links(given | more)
        arrays = _path_arrays(
            given | {name: given.get(name, x) for name, x in more.items()}, source
        )
        checked: dict = {name: arrays.pop(name) for name in more}
        channels = replace(_from_paths(arrays, source, antenna_spacing), **checked)
        channels = replace(
            channels,
            at_first_antenna=reference == "first-antenna" or None,
            at_centre=reference == "centre" or None,
        )
        if (fastest := np.abs(checked.get("doppler", 0)).max()) > 0.5:
            text = (
                f"doppler reaches {fastest:g}, which cannot be cycles a symbol, since symbols show "
                "at most 0.5; if it is in Hz, give it as doppler_hz"
            )
            warn_of([Note("units", text)])
    else:
        names = [*given, *(["response"] if response is not None else [])]
        raise InputError(
            f"got {', '.join(names) or 'nothing'}; give gain, delay and one of "
            "spatial_frequency and angle, or azimuth and zenith in its place, or response alone"
        )
    if user is None:
        return channels
    users = checks.numeric_array("user", user, real=True).ravel()
    if len(users) != len(channels):
        raise InputError(f"user has {len(users)} entries; there are {len(channels)} links")
    return replace(channels, user=users)


def _from_paths(arrays: dict[str, np.ndarray], source: str, antenna_spacing: float) -> ChannelSet:
    gain, delay = arrays.pop("gain"), arrays.pop("delay")
    if np.abs(delay).max() > LONGEST_DELAY:
        message = Note(
            "units", f"delay reaches {np.abs(delay).max():g}; seconds are wanted, not nanoseconds"
        )
        warnings.warn(message, MrasWarning, stacklevel=3)
    spacing = checks.number("antenna_spacing", antenna_spacing, 0, strict=True)
    if "spatial_frequency" in arrays:
        return _on_a_line(gain, delay, arrays["spatial_frequency"], spacing)
    largest = max(np.abs(array).max() for array in arrays.values())
    if source == "deepmimo" and "zenith" in arrays:
        if largest <= 2 * np.pi:
            raise InputError(
                f"azimuth and zenith reach only {largest:g}; DeepMIMO's are in degrees"
            )
        arrays = {name: np.radians(array) for name, array in arrays.items()}
    elif largest > 2 * np.pi + 1e-6:
        raise InputError(f"{' or '.join(arrays)} reaches {largest:g}; radians are wanted")
    if "angle" in arrays:
        sign = 1 if source == "mras" else -1
        return _on_a_line(gain, delay, sign * spacing * np.sin(arrays["angle"]), spacing)
    azimuth, level = arrays["azimuth"], np.sin(arrays["zenith"])
    parts = [level * np.cos(azimuth), level * np.sin(azimuth), np.cos(arrays["zenith"])]
    return ChannelSet(gain, delay, -parts[1] * spacing, direction=np.stack(parts, axis=-1))


def _on_a_line(
    gain: np.ndarray, delay: np.ndarray, cycles: np.ndarray, spacing: float
) -> ChannelSet:
    """From the cycles between antennas. At half a wavelength those give the direction too."""
    if spacing == 0.5:
        return ChannelSet(gain, delay, cycles)
    along = np.clip(-cycles / spacing, -1, 1)
    direction = np.stack([np.sqrt(1 - along**2), along, 0 * along], axis=-1)
    return ChannelSet(gain, delay, cycles, direction=direction)


def _path_arrays(given: dict[str, ArrayLike], source: str) -> dict[str, np.ndarray]:
    gain, wanted = np.asarray(given["gain"]), np.shape(given["delay"])
    if gain.shape[: len(wanted) + 1] == (2, *wanted):
        gain = _joined(gain, source)
    shapes = {name: np.shape(value) for name, value in given.items()} | {"gain": gain.shape}
    alike = {shape[: len(wanted) + (name != "gain")] for name, shape in shapes.items()} == {wanted}
    if not alike or len(wanted) not in (1, 2) or gain.ndim > len(wanted) + 1 or not gain.size:
        raise InputError(f"the shapes are {shapes}; each must be the same (links, paths)")
    if source == "deepmimo":
        gain = np.where(np.isnan(gain), 0, gain)
    arrays = {"gain": checks.numeric_array("gain", gain)}
    for name, value in list(given.items())[1:]:
        array = np.asarray(value)
        if array.dtype.kind == "f":  # padding may hold anything
            padding = np.inf if name.startswith("distance") else 0
            array = np.where(gain.reshape(*wanted, -1).any(axis=-1), array, padding)
        if name.startswith("distance") and array.dtype.kind in "fiu":
            if not (array[gain.reshape(*wanted, -1).any(axis=-1)] > 0).all():
                raise InputError(f"{name} must be above 0, or infinite for a plane wave")
            arrays[name] = array.astype(float)
        else:
            arrays[name] = checks.numeric_array(name, array, real=True)
    return {name: array if len(wanted) == 2 else array[None] for name, array in arrays.items()}


def _joined(values: ArrayLike, source: str) -> np.ndarray:
    """Sionna RT gives complex arrays as a pair of real and imaginary parts."""
    array = np.asarray(values)
    is_pair = source == "sionna" and array.dtype.kind == "f" and array.shape[:1] == (2,)
    return array[0] + 1j * array[1] if is_pair else array


def _ordered_response(response: ArrayLike, source: str) -> np.ndarray:
    array = checks.numeric_array("response", response)
    if not np.iscomplexobj(response):
        array = _joined(array.real, source) + 0j
    for axes in _RESPONSE_AXES[source]:
        if len(axes) != array.ndim or not array.size:
            continue
        if all(size == 1 for axis, size in zip(axes, array.shape, strict=True) if axis == "1"):
            last = [axes.index(x) for x in ("symbol", "antenna", "subcarrier") if x in axes]
            shape, array = array.shape, np.moveaxis(array, last, range(-len(last), 0))
            symbols = shape[axes.index("symbol")] if "symbol" in axes else 1
            return array.reshape(-1, *[symbols] * (symbols > 1), *array.shape[-2:])
    wanted = " or ".join(f"({', '.join(axes)})" for axes in _RESPONSE_AXES[source])
    raise InputError(f"response has shape {array.shape}; source {source!r} has {wanted}")
