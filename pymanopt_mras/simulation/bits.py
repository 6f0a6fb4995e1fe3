"""Draw the data of a simulated slot."""

import numpy as np

from pymanopt_mras.signal_model.data_layout import DataFormat, Rows, rows_of
from pymanopt_mras.signal_model.system import System


def draw_data(
    system: System, active: np.ndarray, data_format: DataFormat, rng: np.random.Generator
) -> tuple[np.ndarray, Rows]:
    """The (K, symbols, B) values that the active devices send, with their pilots, and the bits."""
    layout = data_format.layout(system, active, data_format.num_symbols)
    bits = [rng.integers(2, size=count) for count in layout.bit_counts]
    return layout.sent(dict(enumerate(bits))), rows_of(bits, np.uint8)
