"""Draw the data of a simulated slot."""

from typing import Any

import numpy as np

from ..signal_model.data_layout import Rows, checked_layout, rows_of
from ..signal_model.modulation import constellations
from ..signal_model.system import System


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
