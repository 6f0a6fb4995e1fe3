"""Pilot sequences and the subcarriers that carry them."""

import itertools
from collections.abc import Callable

import numpy as np

from pymanopt_mras import nr
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.errors import InputError
from pymanopt_mras.nr.tables import PRACH_SHIFTS


def _qpsk(rng: np.random.Generator, num_devices: int, length: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (rng.integers(4, size=(num_devices, length)) + 0.5))


def _zadoff_chu(rng: np.random.Generator, num_devices: int, length: int) -> np.ndarray:
    """Distinct roots of the shortest odd prime length that has enough, cut to ``length``."""
    prime = next(filter(nr.is_prime, itertools.count(max(length, num_devices + 1, 3))))
    roots = 1 + rng.choice(prime - 1, num_devices, replace=False)
    return nr.zadoff_chu(roots[:, None], prime, np.arange(length))


def _srs(num_devices: int, band: int, num_delays: int) -> np.ndarray:
    """On a comb of two, with as many cyclic shifts as the window allows.

    A carrier of whole resource blocks gets the widest SRS that NR has. Any other band is filled.
    """
    shifts = next((n for n in (8, 4, 2) if 2 * n * num_delays <= band), 1)
    blocks = nr.widest_srs(band) if band % 12 == 0 and band >= 96 else None
    return nr.srs(num_devices, band, cyclic_shifts=shifts, resource_blocks=blocks)


def _prach(num_devices: int, band: int, num_delays: int) -> np.ndarray:
    """The longest preamble that fits, with the least of NR's shifts that holds the window."""
    length = next((n for n in (1151, 839, 571) if n <= band), 139)
    shift = next((n for n in PRACH_SHIFTS[length] if n * band >= num_delays * length), 0)
    return nr.prach(num_devices, band, length=length, shift=shift)


# From N, B and D to a grid.
GRID_KINDS: dict[str, Callable[[int, int, int], np.ndarray]] = {
    "srs": _srs,
    "prach": _prach,
    "dmrs-1": lambda devices, band, _: nr.dmrs(devices, band, config_type=1),
    "dmrs-2": lambda devices, band, _: nr.dmrs(devices, band, config_type=2),
}
PILOT_KINDS: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "gaussian": complex_normal,
    "qpsk": _qpsk,
    "zadoff-chu": _zadoff_chu,
}
SUBCARRIER_LAYOUTS = ("random", "comb", "contiguous", "pairs", "comb-across-dc")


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
    groups, index = np.arange(num_groups)[:, None], np.arange(pilot_length)
    if layout == "comb":
        return groups + num_subcarriers // pilot_length * index
    if layout == "comb-across-dc":  # the upper half moves up by one, past the null
        comb = groups + num_subcarriers // pilot_length * index
        if comb.max() + 1 == num_subcarriers:
            raise InputError("the comb fills the band, which leaves no room for a null at DC")
        return comb + (comb >= num_subcarriers // 2)
    if layout == "pairs":
        if (step := num_subcarriers // -(-pilot_length // 2)) < 2 * num_groups:
            raise InputError(f"{num_subcarriers} subcarriers are too few for pairs in every group")
        return 2 * groups + step * (index // 2) + index % 2
    if layout == "contiguous":
        return ((num_subcarriers - used) // 2 + np.arange(used)).reshape(num_groups, -1)
    return np.sort(rng.permutation(num_subcarriers)[:used].reshape(num_groups, -1), axis=1)
