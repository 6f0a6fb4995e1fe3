"""Time samples that are read in blocks, so that a recording need not fit in memory."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError

_MOST_FACTOR = 2000  # of upsampling or downsampling
_HALF_FILTER = 32  # samples at the lower rate; the filter is then flat over 92% of that band
_KAISER = 8.0  # gives 80 dB of attenuation
SAME_RATE = 1e-5  # the relative difference of two sample rates that a good oscillator may have


class Samples(np.lib.mixins.NDArrayOperatorsMixin):
    """A recording of shape (antennas, time), which stays in its file until it is sliced.

    ``samples[:, a:b]`` reads only that stretch of time, and ``numpy.asarray(samples)`` reads all.

    Attributes:
        shape: (antennas, time).
        sample_rate_hz: None if it is not known.
    """

    ndim, dtype = 2, np.dtype(complex)

    def __init__(
        self,
        read: Callable[[int, int], np.ndarray],
        shape: tuple[int, int],
        sample_rate_hz: float | None = None,
    ) -> None:
        self.read, self.shape, self.sample_rate_hz = read, shape, sample_rate_hz
        self.file_step = 1.0  # the file's samples for each of these; under 1 after upsampling
        # Where a file says that it begins: in a split recording, and in the radio's stream.
        self.first_sample = 0
        self.global_index: int | None = None

    def padded(self, start: int, stop: int) -> np.ndarray:
        """(antennas, stop - start), with zeros where that lies outside the recording."""
        block = np.zeros((self.shape[0], stop - start), complex)
        if (first := max(start, 0)) < (last := min(stop, self.shape[1])):
            with np.errstate(invalid="ignore"):
                block[:, first - start : last - start] = self.read(first, last)
        return block

    def block(self, start: int, stop: int) -> np.ndarray:
        """The same, which must be finite."""
        block = self.padded(start, stop)
        if not np.isfinite(block).all():
            time, antenna = np.argwhere(~np.isfinite(block.T))[0]
            raise InputError(
                f"sample {start + time} of antenna {antenna}, counting both from 0, is NaN or "
                "infinite; if this is a raw file, check its sample type"
            )
        return block

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple) and len(key) == 2 and isinstance(key[1], slice):
            start, stop, step = key[1].indices(self.shape[1])
            if step > 0:
                return self.block(start, max(start, stop))[key[0], ::step]
        return np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.block(0, self.shape[1]), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **more: Any) -> Any:
        if any(isinstance(each, Samples) for each in more.get("out", ())):
            return NotImplemented
        arrays = (np.asarray(each) if isinstance(each, Samples) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **more)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        rate = f" at {self.sample_rate_hz:.10g} Hz" if self.sample_rate_hz else ""
        return f"Samples({self.shape[0]} antenna(s), {self.shape[1]} samples{rate})"


def as_samples(samples: Any) -> Samples:
    """An (antennas, time) or (time,) array as a recording, without a copy."""
    if isinstance(samples, Samples):
        return samples
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("samples has rows of unequal length; an array is wanted") from None
    if array.dtype.kind != "c":
        raise InputError(
            f"samples holds values of type {array.dtype}; complex numbers I + jQ are wanted"
        )
    if array.ndim not in (1, 2):
        raise InputError(f"samples has shape {array.shape}; (antennas, time) is wanted")
    rows = np.atleast_2d(array)
    return Samples(lambda start, stop: rows[:, start:stop], (len(rows), rows.shape[1]))


def resampled(samples: Samples, rate: float) -> Samples:
    """The recording at another rate. Each block is filtered when it is read."""
    from scipy import signal  # slow to import

    if not (own := samples.sample_rate_hz):
        raise InputError("the recording's own rate is not known; give sample_rate_hz too")
    if abs(own / rate - 1) <= SAME_RATE:
        return samples
    ratio = Fraction(rate / own).limit_denominator(_MOST_FACTOR)
    up, down = ratio.numerator, ratio.denominator
    if not up or abs(own * up / down / rate - 1) > SAME_RATE or up > _MOST_FACTOR:
        raise InputError(
            f"the recording's {own:.10g} Hz and the {rate:.10g} Hz that are needed are in no ratio "
            f"of whole numbers up to {_MOST_FACTOR}; record at {rate:.10g} Hz"
        )
    half = _HALF_FILTER * max(up, down)
    taps = signal.firwin(2 * half + 1, 1 / max(up, down), window=("kaiser", _KAISER))
    margin = half // (up * down) + 1  # in periods of ``down`` samples in and ``up`` samples out

    def read(start: int, stop: int) -> np.ndarray:
        first, last = start // up - margin, stop // up + 1 + margin
        block = samples.padded(first * down, last * down)
        block = signal.resample_poly(block, up, down, axis=1, window=taps)
        return block[:, start - first * up : stop - first * up]

    other = Samples(read, (samples.shape[0], samples.shape[1] * up // down), rate)
    other.file_step = samples.file_step * down / up
    return other
