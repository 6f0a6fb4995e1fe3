"""Beams by FFT, for antennas that lie on a lattice."""

import numpy as np
import scipy.fft

from pymanopt_mras._helpers.arrays import phasors
from .aperture import Aperture


class Lattice:
    """The rows as cells of an oversampled mesh, whose DFT holds the beams.

    Args:
        aperture: The array's shape.
        rows: (R,) the antennas.
        labels: (M,) each antenna's polarisation, from 0.
        step: Cells from one beam to the next.

    Attributes:
        is_usable: Whether every row has a cell to itself.
    """

    def __init__(
        self, aperture: Aperture, rows: np.ndarray, labels: np.ndarray, step: float
    ) -> None:
        mesh = (aperture.counts / step).astype(int)
        steps = (aperture.phases[rows] - aperture.phases[rows[0]]) * aperture.counts / (2 * np.pi)
        cells = np.column_stack([steps.round().astype(int) % mesh, labels[rows]])
        self.is_usable = len(np.unique(cells, axis=0)) == len(rows)
        self.shape, self._cells = (*mesh, labels.max() + 1), tuple(cells.T)
        self._axes = tuple(range(len(mesh)))
        counts = np.maximum(np.bincount(labels[rows], minlength=self.shape[-1]), 1)
        places = aperture.grid(step).places
        turns = phasors(-places @ aperture.phases[rows[0]])
        self._weights = np.outer(turns, counts**-0.5).reshape(-1, 1)
        self.wanted = tuple(((places / step).round().astype(int) % mesh).T)

    def spectrum(self, signal: np.ndarray) -> np.ndarray:
        """(mesh..., labels, P), the DFT of an (R, P) signal."""
        spread = np.zeros((*self.shape, signal.shape[1]), np.result_type(signal, np.complex64))
        spread[self._cells] = signal
        return scipy.fft.fftn(spread, axes=self._axes, overwrite_x=True)

    def rows(self, spectrum: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`spectrum`."""
        return scipy.fft.ifftn(spectrum, axes=self._axes, overwrite_x=True)[self._cells]

    def beams(self, signal: np.ndarray) -> np.ndarray:
        """(places x labels, P): what the search atoms, of unit norm, see of it."""
        beams = self.spectrum(signal)[self.wanted].reshape(len(self._weights), -1)
        beams *= self._weights.astype(beams.dtype)
        return beams
