"""The inverse covariance ``T^-1`` of noise that has given levels in the search beams."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from pymanopt_mras._helpers import ram
from .space import Space

_FEW_ROWS = 128  # up to which a matrix product is faster than two FFTs
_ALIKE = 1.02  # beams within this factor of the quietest are taken to be as quiet


def precision_of(space: Space, levels: np.ndarray, kind: DTypeLike) -> "Precision":
    """The cheaper form for (beams,) levels. It computes in the complex type ``kind``."""
    by_fft = space.lattice is not None and space.num_rows > _FEW_ROWS and space.gains is None
    return (_Circulant if by_fft else Precision)(space, levels, kind)


class Precision:
    """The inverse covariance, as a multiple of the identity less a term for each strong beam. It
    is held for a sample of the space's blocks."""

    def __init__(self, space: Space, levels: np.ndarray, kind: DTypeLike) -> None:
        self._space, self.levels, self.kind = space, levels, kind

    @cached_property
    def _matrices(self) -> np.ndarray:
        rows, count = self._space.num_rows, len(self._space.sample) + len(self._space.blocks)
        ram.require(16 * count * rows**2, f"mras-plus, on {rows} rows,", "use fewer antennas")
        levels, usual = self.levels, 1 / self.levels.min()
        loud = np.flatnonzero(levels > _ALIKE * levels.min())
        frame = self._space.frame[:, loud]
        excess = (frame.swapaxes(1, 2) * (usual * (1 - 1e-12) - 1 / levels[loud])) @ frame.conj()
        return usual * np.eye(self._space.num_rows) - excess

    @cached_property
    def _by_block(self) -> np.ndarray:
        return self._matrices.astype(self.kind)[self._space.nearest]

    @cached_property
    def mean(self) -> float:
        """The mean of the diagonal of ``T^-1``."""
        return float(np.einsum("lii->li", self._matrices).real.mean())

    def weigh(self, signal: np.ndarray) -> np.ndarray:
        """``T^-1`` times an (R, P) signal."""
        return self._space.apply(self._by_block, signal.astype(self.kind, copy=False))

    def weigh_atoms(self, atoms: np.ndarray) -> np.ndarray:
        """``T^-1`` times each of a (blocks, k, R) stack."""
        return atoms @ self._by_block.swapaxes(1, 2)


class _Circulant(Precision):
    """The same on a lattice, where it is diagonal after an FFT. No R x R matrix is formed."""

    def __init__(self, space: Space, levels: np.ndarray, kind: DTypeLike) -> None:
        super().__init__(space, levels, kind)
        assert space.lattice is not None
        self._lattice = lattice = space.lattice
        self._weights = np.full(lattice.shape, 1 / levels.min(), np.finfo(kind).dtype)
        self._weights[lattice.wanted] = 1 / levels.reshape(-1, lattice.shape[-1])

    @cached_property
    def mean(self) -> float:
        return float(self._weights.mean())

    def weigh(self, signal: np.ndarray) -> np.ndarray:
        spectrum = self._lattice.spectrum(signal.astype(self.kind, copy=False))
        spectrum *= self._weights[..., None]
        return self._lattice.rows(spectrum)

    def weigh_atoms(self, atoms: np.ndarray) -> np.ndarray:
        return self.weigh(atoms[0].T).T[None]
