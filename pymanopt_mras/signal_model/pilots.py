"""Pilot sequences and the subcarriers that carry them."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ..arrays import complex_normal
from ..checks import InputError


def _qpsk(rng: np.random.Generator, num_devices: int, length: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (rng.integers(4, size=(num_devices, length)) + 0.5))


def _zadoff_chu(rng: np.random.Generator, num_devices: int, length: int) -> np.ndarray:
    """Distinct roots of the shortest odd prime length that has enough, cut to ``length``."""
    prime = next(
        n
        for n in itertools.count(max(length, num_devices + 1, 3))
        if all(n % factor for factor in range(2, math.isqrt(n) + 1))
    )
    roots = 1 + rng.choice(prime - 1, num_devices, replace=False)
    index = np.arange(length)
    return np.exp(-2j * np.pi * (np.outer(roots, index * (index + 1) // 2 % prime) % prime) / prime)


PILOT_KINDS: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "gaussian": complex_normal,
    "qpsk": _qpsk,
    "zadoff-chu": _zadoff_chu,
}
SUBCARRIER_LAYOUTS = ("random", "comb", "contiguous")


def assign_subcarriers(
    rng: np.random.Generator, layout: str, num_subcarriers: int, pilot_length: int, num_groups: int
) -> np.ndarray:
    """Exclusive subcarriers for each group, of shape (groups, Bp)."""
    used = num_groups * pilot_length
    if used > num_subcarriers:
        raise InputError(
            f"{num_groups} groups with pilots of length {pilot_length} need {used} subcarriers; "
            f"num_subcarriers is {num_subcarriers}"
        )
    if layout == "comb":
        step = num_subcarriers // pilot_length
        return np.arange(num_groups)[:, None] + step * np.arange(pilot_length)
    if layout == "contiguous":
        return ((num_subcarriers - used) // 2 + np.arange(used)).reshape(num_groups, -1)
    return np.sort(rng.permutation(num_subcarriers)[:used].reshape(num_groups, -1), axis=1)
