"""Draw the data of a simulated slot."""

import copy
from typing import Any

import numpy as np

from ..signal_model.data_layout import Rows, checked_layout, rows_of
from ..signal_model.modulation import constellations
from ..signal_model.system import System


def with_every_column(system: System, num_symbols: int) -> System:
    """The system with the rest of the grid as further columns. Its pilots are not extended."""
    is_left = np.ones((num_symbols, system.num_subcarriers), bool)
    is_left[system.symbols, system.subcarriers] = False
    symbols, subcarriers = np.nonzero(is_left)
    twin = copy.copy(system)
    twin.symbols = np.concatenate([system.symbols, symbols])
    twin.subcarriers = np.concatenate([system.subcarriers, subcarriers])
    return twin


def draw_data(
    system: System, active: np.ndarray, mask: np.ndarray, modulation: Any, rng: np.random.Generator
) -> tuple[np.ndarray, Rows]:
    """The (K, symbols, B) values that the active devices send, with their pilots, and the bits."""
    is_data, values = checked_layout(system, active, mask.shape[-2], mask, None)
    bits = []
    for row, points in enumerate(constellations(modulation, active, system.num_devices)):
        bits.append(rng.integers(2, size=np.count_nonzero(is_data[row]) * points.bits))
        values[row][is_data[row]] = points.mapped(bits[-1])
    return values, rows_of(bits, np.uint8)
