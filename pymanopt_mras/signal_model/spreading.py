"""DFT spreading: what a device sends in a symbol is the unitary DFT of its points.

The transform runs over the subcarriers that hold that device's data in that symbol, in rising
order, as in TS 38.211, clause 6.3.1.4.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft


class Spreading:
    """The transforms of arrays whose first axis is the band, where ``is_data`` is true.

    Each result has the shape of its input, and holds the input's own values elsewhere.
    """

    def __init__(self, is_data: np.ndarray) -> None:
        self._is_data, columns = is_data, is_data.reshape(len(is_data), -1)
        alike: dict[bytes, list[int]] = {}
        for column in np.flatnonzero(columns.any(axis=0)).tolist():
            alike.setdefault(columns[:, column].tobytes(), []).append(column)
        self._blocks = [np.ix_(columns[:, own[0]], np.array(own)) for own in alike.values()]

    def spread(self, points: np.ndarray) -> np.ndarray:
        """The values on the subcarriers."""
        return self._transformed(fft.fft, points)

    def despread(self, values: np.ndarray) -> np.ndarray:
        """The points, in the places of the subcarriers."""
        return self._transformed(fft.ifft, values)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over each transform."""
        counts = np.maximum(self._is_data.sum(axis=0), 1)
        return np.where(self._is_data, np.sum(values * self._is_data, axis=0) / counts, values)

    def _transformed(self, transform: Callable, array: np.ndarray) -> np.ndarray:
        whole = np.array(array, complex, order="C").reshape(len(array), -1)
        for block in self._blocks:
            whole[block] = transform(whole[block], axis=0, norm="ortho")
        return whole.reshape(array.shape)
