"""The mirror image of a spectrum, which unequal or swapped I and Q branches make."""

import numpy as np

from .system import System


def mirror_columns(
    band: int, subcarriers: np.ndarray, symbols: np.ndarray, total: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mirror, and whether it has one. Their two subcarriers add up to ``total``."""
    keys, wanted = (symbols * band + x for x in (subcarriers, (total - subcarriers) % band))
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
    return places, keys[places] == wanted


def mirrored(system: System, signal: np.ndarray) -> np.ndarray:
    """The conjugate of a (..., Bp) signal's mirror about DC; 0 where that is in no column."""
    band = system.num_subcarriers
    places, there = mirror_columns(band, system.subcarriers, system.symbols, band // 2 * 2)
    return signal[..., places].conj() * there
