"""What can be wrong with a receiver without anyone having said so."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Faults:
    """Each is None where the receiver is ideal.

    Attributes:
        gains: (M,) each antenna's complex gain.
        column_weights: (P,) below 1 in columns whose noise is louder: the ratio of the amplitudes.
        whitening: (combiners, R, R), which turns the rows' noise white again where an interferer
            has coloured it.
    """

    gains: np.ndarray | None = None
    column_weights: np.ndarray | None = None
    whitening: np.ndarray | None = None
