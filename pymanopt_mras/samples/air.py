"""A recording as the search hears it: without its lost samples, its tones and its known bursts."""

import bisect
from functools import lru_cache

import numpy as np

from pymanopt_mras._helpers.arrays import power
from .ofdm import Ofdm
from .recording import Samples
from .timing import BurstFit
from .tones import without_tones

_SEGMENT_SYMBOLS = 32  # in a segment, within which a tone is steady
_LEAST_SEGMENT = 4096
_PROBES = 4  # segments that are looked at to decide whether the recording has tones
_QUIET = 0.15  # the quantile of the powers that is taken for the noise


class Air:
    """What is left of a recording. Samples that are not finite read as zeros.

    Attributes:
        fits: The bursts that have been taken out, in time order.
        left: The recording without them and without tones.
        lost: The first sample that was not finite, with its antenna, if there was one.
    """

    def __init__(self, recording: Samples, ofdm: Ofdm) -> None:
        self._recording, self.fits = recording, list[BurstFit]()
        self.lost: tuple[int, int] | None = None
        total = recording.shape[1]
        count = max(total // max(_SEGMENT_SYMBOLS * ofdm.fft_size, _LEAST_SEGMENT), 1)
        self._length = max(-(-total // count), 1)
        self._segment = lru_cache(maxsize=8)(self._cleaned)
        self.left = self.with_only()
        self._has_tones = False
        self.seek_tones(np.linspace(0, max(total - 1, 0), _PROBES).astype(int).tolist())

    def seek_tones(self, places: list[int]) -> bool:
        """Remove tones from now on if one lies at any of these samples. True if that is news."""
        if self._has_tones or not self._recording.shape[1]:
            return False
        self._has_tones = any(self._segment(place // self._length)[1] for place in places)
        return self._has_tones

    def with_only(self, *spared: BurstFit) -> Samples:
        """The recording without its tones, and without all bursts but these."""

        def read(start: int, stop: int) -> np.ndarray:
            block = self._toneless(start, stop) if self._has_tones else self._finite(start, stop)
            if others := [fit for fit in self.near(start, stop) if fit not in spared]:
                block = block - (block != 0) * sum(fit.signal(start, stop) for fit in others)
            return block

        return Samples(read, self._recording.shape)

    def near(self, start: int, stop: int) -> list[BurstFit]:
        """The bursts whose waveforms reach into these samples."""
        if not self.fits:
            return []
        reach = 2 * self.fits[0].reach
        low, high = (
            bisect.bisect(self.fits, place, key=lambda fit: fit.start)
            for place in (start - reach, stop + reach)
        )
        return [
            fit for fit in self.fits[low:high] if fit.span.start < stop and fit.span.stop > start
        ]

    def take_out(self, fit: BurstFit) -> None:
        """Remember a burst."""
        bisect.insort(self.fits, fit, key=lambda each: each.start)

    def is_lost(self, start: int, stop: int) -> np.ndarray:
        """(antennas,), whether any of these samples was not finite."""
        return np.sum(~np.isfinite(self._recording.padded(start, stop)), axis=1) > 0

    def _finite(self, start: int, stop: int) -> np.ndarray:
        block = self._recording.read(start, stop)
        if (is_finite := np.isfinite(block)).all():
            return block
        time, antenna = np.argwhere(~is_finite.T)[0].tolist()
        self.lost = min(self.lost or (stop, 0), (start + time, antenna))
        return np.where(is_finite, block, 0)

    def _toneless(self, start: int, stop: int) -> np.ndarray:
        firsts = range(start - start % self._length, stop, self._length)
        return np.hstack(
            [self._segment(x // self._length)[0][:, max(start - x, 0) : stop - x] for x in firsts]
        )

    def _cleaned(self, number: int) -> tuple[np.ndarray, bool]:
        """A segment without its tones, and whether it had any."""
        start = number * self._length
        block = self._finite(start, min(start + self._length, self._recording.shape[1]))
        cleaned = without_tones(block := np.asarray(block, complex))
        return cleaned, cleaned is not block


class Loudness:
    """The mean power of a sample, in each symbol's length of a recording.

    Attributes:
        floor: That of the quiet parts.
    """

    def __init__(self, powers: np.ndarray, size: int, rows: int) -> None:
        self._powers, self._size = powers, size
        self._scatter = 1 / np.sqrt(size * rows)
        quiet = np.quantile(powers[powers > 0], _QUIET) if powers.any() else 0.0
        self.floor = float(quiet * (1 + self._scatter))

    def is_loud(self, block: np.ndarray) -> bool:
        """Whether some samples hold more than noise."""
        return bool(
            power(block).mean() > self.floor * (1 + self._scatter + 4 / np.sqrt(block.size))
        )

    def events(self) -> list[range]:
        """The runs of samples that are louder than noise can be, the loudest first."""
        is_loud = self._powers > self.floor * (1 + max(6 * self._scatter, 0.1))
        edges = np.flatnonzero(np.diff(is_loud, prepend=False, append=False)).reshape(-1, 2)
        if not len(edges):
            return []
        peaks = np.maximum.reduceat(self._powers * is_loud, edges[:, 0])
        return [range(*ends) for ends in (edges[np.argsort(-peaks)] * self._size).tolist()]

    def loudest(self, count: int) -> list[range]:
        """So many symbols' lengths, the loudest first."""
        starts = np.argsort(-self._powers)[:count] * self._size
        return [range(start, start + self._size) for start in starts.tolist()]
