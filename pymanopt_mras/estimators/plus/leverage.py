"""How a term's posterior mean follows the data.

The leverage ``L`` is the mean derivative of a column of the posterior mean with respect to that
column of the cavity's signal. Its trace times P is the effective number of unknowns. It is kept as
``level I + sum_i v_i v_i^H``, so that it stays small on a large array. One number in
its place, ``trace / R``, is simpler but loses up to half a dB where many devices share a few beams.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import Space


@dataclass(frozen=True)
class Leverage:
    """``vectors`` is (samples, k, R), on the space's sample of blocks, with k at most R."""

    vectors: np.ndarray
    level: float = 0.0

    @classmethod
    def along(cls, operator: Operator, atoms: np.ndarray, unknowns: np.ndarray) -> "Leverage":
        """The leverage of a stack of spatial atoms, given the unknowns that each one carries."""
        roots = np.sqrt(unknowns / len(operator.columns)).astype(atoms.real.dtype)
        return cls(_few(atoms[operator.space.sample] * roots[:, None]))

    @classmethod
    def even(cls, operator: Operator, unknowns: float) -> "Leverage":
        """The leverage of unknowns that are spread evenly over all directions."""
        shape = len(operator.space.sample), 0, operator.space.num_rows
        return cls(np.zeros(shape, np.complex64), unknowns / operator.size)

    @classmethod
    def total(cls, parts: Sequence["Leverage"]) -> "Leverage":
        """The sum of several leverages."""
        vectors = np.concatenate([part.vectors for part in parts], axis=1)
        return cls(_few(vectors), sum(part.level for part in parts))

    def __mul__(self, factor: float) -> "Leverage":
        return Leverage(self.vectors * float(factor) ** 0.5, self.level * factor)

    @property
    def trace(self) -> float:
        """The trace, averaged over the blocks."""
        return energy(self.vectors) / len(self.vectors) + self.level * self.vectors.shape[2]

    def in_beams(self, space: Space) -> np.ndarray:
        """(beams,) ``a^H L a`` for each search atom."""
        if not self.vectors.shape[1]:
            return np.full(space.num_beams, self.level)
        return self.level + space.beam_powers(self.vectors).astype(float)

    def largest(self) -> np.ndarray:
        """(samples,) the largest eigenvalue in each block."""
        return self.level + np.linalg.eigvalsh(self._gram()).max(axis=1, initial=0)

    def capped(self, most: float) -> "Leverage":
        """This leverage with every eigenvalue cut down to ``most``."""
        level, (values, basis) = min(self.level, most), np.linalg.eigh(self._gram())
        shrink = np.sqrt(np.minimum((most - level) / np.maximum(values, 1e-30), 1))
        return Leverage(shrink[..., None] * basis.swapaxes(1, 2) @ self.vectors, level)

    def apply(self, space: Space, signal: np.ndarray) -> np.ndarray:
        """``L`` times an (R, P) signal."""
        return self._through(space, self.vectors, signal) + self.level * signal

    def undo(self, space: Space, signal: np.ndarray) -> np.ndarray:
        """``(I - L)^-1`` times an (R, P) signal, by Woodbury's identity."""
        rest = 1 - float(self.level)
        if count := self.vectors.shape[1]:
            core = rest * np.eye(count, dtype=self.vectors.dtype) - self._gram()
            signal = signal + self._through(
                space, np.linalg.solve(core.conj(), self.vectors), signal
            )
        return signal / rest if self.level else signal

    def _gram(self) -> np.ndarray:
        return self.vectors.conj() @ self.vectors.swapaxes(1, 2)

    def _through(self, space: Space, duals: np.ndarray, signal: np.ndarray) -> np.ndarray:
        seen = space.apply(duals.conj()[space.nearest], signal)
        return space.synthesize(self.vectors[space.nearest], seen)


def _few(vectors: np.ndarray) -> np.ndarray:
    """At most R vectors with the same sum of outer products."""
    _, count, rows = vectors.shape
    if count <= rows:
        return vectors
    outer = (adjoint(vectors) @ vectors).astype(complex)
    rounding = 10 * np.finfo(vectors.dtype).eps * np.einsum("lii->l", outer).real + 1e-30
    return adjoint(np.linalg.cholesky(outer + rounding[:, None, None] * np.eye(rows))).astype(
        vectors.dtype
    )
