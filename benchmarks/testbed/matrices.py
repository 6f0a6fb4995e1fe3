"""Sparse low-rank matrices, and random measurements of them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator


class Kind(NamedTuple):
    """Matrices of this shape and rank, with so many nonzero rows and columns."""

    shape: tuple
    rank: int
    rows: int
    columns: int
    is_complex: bool = False

    @property
    def sparse(self):
        return "rows" if self.columns == self.shape[-1] else "both"


ROWS, BOTH = Kind((256, 40), 1, 40, 40), Kind((64, 32), 2, 10, 10)


def draw(kind, count, rng, fourier=False, snr_db=np.inf):
    """The operator, the measurements and the matrix."""

    def normal(*shape):
        return (
            rng.standard_normal((*shape, 2)) @ [1, 1j]
            if kind.is_complex
            else rng.standard_normal(shape)
        )

    truth = np.zeros(kind.shape, complex if kind.is_complex else float)
    for matrix in truth.reshape(-1, *kind.shape[-2:]):
        places = np.ix_(
            *(rng.permutation(x)[:y] for x, y in zip(matrix.shape, kind[2:4], strict=True))
        )
        matrix[places] = normal(kind.rows, kind.rank) @ normal(kind.rank, kind.columns)
    operator = subsampled_fourier(truth.size, count, rng) if fourier else normal(count, truth.size)
    y, noise = operator @ truth.ravel(), normal(count)
    return (
        operator,
        y + noise * np.linalg.norm(y) / np.linalg.norm(noise) * 10 ** (-snr_db / 20),
        truth,
    )


def subsampled_fourier(size, count, rng):
    kept = rng.permutation(size)[:count]

    def back(values):
        spectrum = np.zeros(size, complex)
        spectrum[kept] = values.ravel()
        return np.fft.ifft(spectrum, norm="ortho")

    return LinearOperator(
        (count, size), lambda x: np.fft.fft(x.ravel(), norm="ortho")[kept], back, dtype=complex
    )


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def with_support_known(operator, y, truth, rank):
    """Least squares among the matrices of this rank on the true rows and columns."""
    places = np.ix_(truth.any(axis=1), truth.any(axis=0))
    part, found = truth[places], np.zeros_like(truth)
    atoms = operator.reshape(-1, *truth.shape)[:, *places]
    right = np.linalg.svd(part)[2][:rank]
    for _ in range(30):
        left = np.linalg.lstsq((atoms @ right.T).reshape(len(y), -1), y)[0].reshape(-1, rank)
        right = np.linalg.lstsq((left.T @ atoms).reshape(len(y), -1), y)[0].reshape(rank, -1)
    found[places] = left @ right
    return found
