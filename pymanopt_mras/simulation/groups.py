"""Split a population of devices into groups on exclusive subcarriers."""

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.system import System, checked_sizes
from .pilots import assign_subcarriers


def split_devices(
    pilots: ArrayLike,
    group_size: int,
    *,
    num_subcarriers: int,
    num_antennas: int,
    num_delays: int,
    rng: np.random.Generator | int,
    antennas: ArrayLike | None = None,
    num_angles: int | None = None,
) -> list[System]:
    """One System for each ``group_size`` rows of ``pilots``, on a random partition of the band.

    Device ``n`` of group ``g`` is row ``g * group_size + n``. The last group may be smaller.

    Returns:
        The groups' systems, each with its own Bp subcarriers for the (N, Bp) ``pilots``.
    """
    array = checks.numeric_array("pilots", pilots)
    if array.ndim != 2 or not array.size:
        raise InputError(f"pilots has shape {array.shape}; (devices, pilot length) is wanted")
    band = checked_sizes(num_subcarriers, num_antennas, num_delays, num_angles)[0]
    starts = range(0, len(array), checks.integer("group_size", group_size, 1))
    shares = assign_subcarriers(checks.generator(rng), "random", band, array.shape[1], len(starts))
    return [
        System(
            pilots=array[start : start + starts.step],
            subcarriers=subcarriers,
            num_subcarriers=band,
            antennas=antennas,
            num_antennas=num_antennas,
            num_delays=num_delays,
            num_angles=num_angles,
        )
        for start, subcarriers in zip(starts, shares, strict=True)
    ]
