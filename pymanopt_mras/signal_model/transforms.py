"""One side of a dictionary: n atoms on m samples, applied by FFT where that is faster."""

from functools import cached_property

import numpy as np
import scipy.fft
from scipy import sparse

from pymanopt_mras._helpers.arrays import correlate, steering

_FFT_COST = 40  # multiplications of a matrix product that take as long as one point of an FFT
_CACHED = 2**16  # values that are transformed at a time


class Transform:
    """Any (n, m) matrix of atoms."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def __len__(self) -> int:
        return len(self.matrix)

    def atoms(self, numbers: np.ndarray) -> np.ndarray:
        """(k, m), some of the atoms."""
        return self.matrix[numbers]

    def image(self, gains: np.ndarray) -> np.ndarray:
        """The (k, m) sums of the atoms under (k, n) gains."""
        return gains @ self.matrix

    def match(self, seen: np.ndarray) -> np.ndarray:
        """(k, n) from (k, m): the adjoint of :meth:`image`."""
        return (seen.conj() @ self.matrix.T).conj()

    def match_pilots(self, beams: np.ndarray, pilots: np.ndarray) -> np.ndarray:
        """(devices, k, n): (k, m) beams matched under (devices, m) pilots, in their precision."""
        return correlate(beams, pilots, self.matrix)


class PartialDft(Transform):
    """The atoms ``scale exp(-2j pi step index / period)``, for a range of steps and (m,) indices.

    The matrix is formed only if it is asked for, or is the faster way.
    """

    def __init__(self, steps: range, indices: np.ndarray, period: int, scale: float = 1.0) -> None:
        self._steps, self._indices, self._period, self._scale = steps, indices, period, float(scale)
        fits = len(steps) * steps.step <= period
        self._by_fft = fits and len(steps) * len(indices) > _FFT_COST * period
        # Turning each sample moves the first step to the start of the transform.
        self._turns = scale * steering(np.array([steps.start]), indices, period)[0]
        self._wanted = slice(0, len(steps) * steps.step, steps.step)

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        """(n, m). Whole phases, reduced exactly, keep a noise-free fit at rounding."""
        return self._scale * steering(np.array(self._steps), self._indices, self._period)

    @cached_property
    def _single(self) -> np.ndarray:
        return self.matrix.astype(np.complex64)

    @cached_property
    def _sums(self) -> tuple[np.ndarray, sparse.csr_array | None]:
        """The indices, and what adds up the samples of each if any has several."""
        used, numbers = np.unique(self._indices, return_inverse=True)
        if len(used) == len(numbers):
            return self._indices, None
        ones = np.ones(len(numbers), dtype=np.float32)
        return used, sparse.csr_array((ones, (np.arange(len(numbers)), numbers)))

    def __len__(self) -> int:
        return len(self._steps)

    def atoms(self, numbers: np.ndarray) -> np.ndarray:
        """(k, m), some of the atoms."""
        if not self._by_fft:
            return super().atoms(numbers)
        return self._scale * steering(np.array(self._steps)[numbers], self._indices, self._period)

    def image(self, gains: np.ndarray) -> np.ndarray:
        """The (k, m) sums of the atoms under (k, n) gains."""
        if not self._by_fft:
            return super().image(gains)
        spread = np.zeros((len(gains), self._period), dtype=complex)
        spread[:, self._wanted] = gains
        return scipy.fft.fft(spread, overwrite_x=True)[:, self._indices] * self._turns

    def match(self, seen: np.ndarray) -> np.ndarray:
        """(k, n) from (k, m): the adjoint of :meth:`image`."""
        return self._inverse(seen * self._turns.conj()) if self._by_fft else super().match(seen)

    def match_pilots(self, beams: np.ndarray, pilots: np.ndarray) -> np.ndarray:
        """(devices, k, n): (k, m) beams matched under (devices, m) pilots, in their precision."""
        if not self._by_fft:
            single = beams.dtype == np.complex64
            return correlate(beams, pilots, self._single if single else self.matrix)
        pilots = (pilots * self._turns).conj().astype(beams.dtype)
        matches = np.empty((len(pilots), len(beams), len(self)), dtype=beams.dtype)
        step, width = max(_CACHED // self._period, 1), self._indices.max() + 1
        # Placing the samples takes as long as the FFT, so the beams are placed once for all pilots.
        placed = self._sums[1] is None and len(pilots) > 1
        for start in range(0, len(beams), step):
            some = beams[start : start + step]
            if placed:
                some, spread = (
                    self._placed(some, width),
                    np.empty((len(some), self._period), some.dtype),
                )
            for pilot, own in zip(pilots, matches[:, start : start + step], strict=True):
                if not placed:
                    own[:] = self._inverse(some * pilot)
                    continue
                np.multiply(some, self._placed(pilot, width), out=spread[:, :width])
                spread[:, width:] = 0
                own[:] = scipy.fft.ifft(spread, norm="forward", overwrite_x=True)[:, self._wanted]
        return matches

    def _placed(self, samples: np.ndarray, width: int) -> np.ndarray:
        spread = np.zeros((*samples.shape[:-1], width), dtype=samples.dtype)
        spread[..., self._indices] = samples
        return spread

    def _inverse(self, samples: np.ndarray) -> np.ndarray:
        used, sums = self._sums
        spread = np.zeros((len(samples), self._period), dtype=samples.dtype)
        spread[:, used] = samples if sums is None else samples @ sums
        return scipy.fft.ifft(spread, norm="forward", overwrite_x=True)[:, self._wanted]
