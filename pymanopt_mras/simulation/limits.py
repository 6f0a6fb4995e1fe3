"""The ranges of a scenario's faults, motion and distances."""

from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError

_DECIBELS = (-300.0, 300.0)
_RANGES = {
    **dict.fromkeys(("spur_db", "interferer_db", "hot_chain_db", "noisy_antenna_db"), _DECIBELS),
    **dict.fromkeys(("gain_error_db", "phase_error_deg", "phase_noise_deg"), (0, 1e3)),
    **dict.fromkeys(("sender_clipping", "receiver_clipping"), (1e-3, 1e3)),
    **dict.fromkeys(("iq_image_db", "sender_image_db"), (-300, 0)),
    **dict.fromkeys(("antenna_symbol_phase_deg", "device_symbol_phase_deg"), (0, 1e3)),
    **dict.fromkeys(("device_symbol_gain_db", "device_symbol_delay"), (0, 100)),
    **dict.fromkeys(("strongest_db", "edge_loss_db"), (0, 300)),
    "band_step_db": _DECIBELS,
    "band_step_deg": (-360, 360),
    **dict.fromkeys(("lost_share", "channel_correlation", "move_probability"), (0, 1)),
    "timing_jitter": (0, 1e4),
    "max_doppler": (0, 0.5),
    "speed": (0, 1e5),
    "frequency_hz": (1, 1e16),
}
_RMS_OR_VALUES = ("symbol_gain_db", "symbol_phase_deg", "symbol_delay", "antenna_delay")


def checked_effects(given: dict[str, Any]) -> dict[str, Any]:
    """Check those of a scenario's fields. Return the series among them as tuples."""
    for name, ends in _RANGES.items():
        if given[name] is not None:
            checks.number(name, given[name], *ends)
    if given["axis_mistake"] is not None:
        checks.choice("axis_mistake", given["axis_mistake"], ("fftshift", "mirrored"))
    for pair in (("max_doppler", "speed"), ("distance", "distance_m")):
        if all(given[name] is not None for name in pair):
            raise InputError(f"give {pair[0]} or {pair[1]}, not both")
    series = {}
    for name in (*_RMS_OR_VALUES, "distance", "distance_m"):
        if given[name] is None:
            continue
        values = checks.numeric_array(name, given[name], real=True)
        if name not in _RMS_OR_VALUES:
            if (
                values.shape not in ((), (2,))
                or values.min() <= 0
                or np.diff(values.ravel()).sum() < 0
            ):
                raise InputError(
                    f"{name} is {values.tolist()}; a positive number, or (nearest, farthest), is "
                    "wanted"
                )
        elif values.ndim > 1:
            raise InputError(f"{name} has shape {values.shape}; a number or a vector is wanted")
        elif not values.ndim:
            checks.number(name, values, 0, 1e4)
        if values.ndim:
            series[name] = tuple(values.tolist())
    return series
