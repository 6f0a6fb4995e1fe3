"""The receiver's rows as a view of the antennas, in which white noise stays white."""

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, phasors
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.space import aperture_of
from pymanopt_mras.signal_model.system import System

_MOST_BEAMS = 4  # for each antenna


class View:
    """Maps between the M antennas, the R rows, and the space in which channels are corrected.

    A combiner is replaced by one with orthonormal rows and the same span. If the rows are the same
    in every symbol, they are that space. With a combiner for each symbol, the antennas are.

    Args:
        is_heard: (Mp,), false for the rows of which nothing was measured.
    """

    def __init__(self, system: System, num_symbols: int, is_heard: np.ndarray) -> None:
        self._is_heard, self._size = is_heard, system.num_antennas
        self._antennas = system.antennas[is_heard] if system.combiner is None else None
        self.changes = system.combiner is not None and system.combiner.ndim == 3
        if system.combiner is None:
            return
        if self.changes and len(system.combiner) < num_symbols:
            raise InputError(
                f"the system has combiners for {len(system.combiner)} symbols, but grid has "
                f"{num_symbols}; give it one for each symbol, data included"
            )
        combiners = system.combiner[:num_symbols] if self.changes else system.combiner[None]
        left, sizes, self._combiners = np.linalg.svd(combiners[:, is_heard], full_matrices=False)
        self._whiteners = adjoint(left) / sizes[..., None]

    @property
    def size(self) -> int:
        """That of the space of corrections."""
        return len(self.in_space(np.zeros((self._size, 0))))

    def received(self, grid: np.ndarray, is_measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(B, T, R) values and marks from (Mp, T, B) ones. A combiner's rows are lost together."""
        grid, is_measured = grid[self._is_heard], is_measured[self._is_heard]
        if self._antennas is None:
            is_measured = np.broadcast_to(is_measured.all(axis=0), grid.shape)
            grid = (self._whiteners @ grid.swapaxes(0, 1)).swapaxes(0, 1) * is_measured
        return grid.T, is_measured.T

    def restored(self, whitened: np.ndarray) -> np.ndarray:
        """The (Mp, T, B) grid of these (R, T, B) values, with zeros in the unheard rows."""
        if self._antennas is None:
            whitened = (np.linalg.inv(self._whiteners) @ whitened.swapaxes(0, 1)).swapaxes(0, 1)
        grid = np.zeros((len(self._is_heard), *whitened.shape[1:]), complex)
        grid[self._is_heard] = whitened
        return grid

    def in_space(self, channel: np.ndarray) -> np.ndarray:
        """An (M, B) channel in the space of corrections."""
        if self._antennas is not None:
            return channel[self._antennas]
        return channel if self.changes else self._combiners[0] @ channel

    def on_antennas(self, correction: np.ndarray) -> np.ndarray:
        """The (M, B) channel of least norm that is this one in the space of corrections."""
        if self._antennas is None:
            return correction if self.changes else adjoint(self._combiners[0]) @ correction
        whole = np.zeros((self._size, correction.shape[1]), complex)
        whole[self._antennas] = correction
        return whole

    def beams(self, system: System, gains: np.ndarray | None) -> np.ndarray:
        """(space, beams) with orthonormal rows: the nearest such matrix to the array's responses.

        On a whole line or panel that is its DFT. ``gains`` are the antennas' own, if known.
        """
        aperture, labels = aperture_of(system), system.antenna_polarizations
        groups = (
            np.ones((self._size, 1)) if labels is None else labels[:, None] == np.unique(labels)
        )
        each = int(groups.sum(axis=0).max())
        if aperture.grid(1.0).places.size:
            places = aperture.dictionary(min(aperture.natural_size(each), _MOST_BEAMS * each), each)
            waves = phasors(aperture.phases @ places.T)
        else:  # the array is too vast for beams
            waves = np.eye(self._size)
        waves = (groups[:, :, None] * waves[:, None]).reshape(self._size, -1)
        if gains is not None:
            waves = waves * phasors(np.angle(gains))[:, None]
        left, _, right = np.linalg.svd(self.in_space(waves), full_matrices=False)
        return left @ right

    def combiners(self, symbols: np.ndarray) -> np.ndarray | None:
        """(symbols, R, M) if the rows change with the symbol, and else None."""
        return self._combiners[symbols] if self.changes else None
