"""Where in a recording a pilot stands out, and whether that is more than chance."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras._helpers.progress import Progress
from pymanopt_mras.signal_model.system import System
from .air import Loudness
from .choice import Offsets
from .evidence import Evidence, Judge
from .ofdm import Ofdm
from .recording import Samples
from .scan import Peak, Scanner
from .timing import Synchroniser


class Scan(NamedTuple):
    """The peaks that passed their test, those at which one symbol matches, and the loudness."""

    peaks: list[Peak]
    lone: list[Peak]
    loudness: Loudness


class Detector:
    """The matched filters and the test, for one system.

    Attributes:
        rate: Of false alarms, for each sample and device.
        length: The samples up to the end of the last pilot symbol.
        nearest: The nats, peak and evidence of the best peak that has failed. Nothing else changes.
    """

    def __init__(self, system: System, ofdm: Ofdm, offsets: Offsets, rate: float) -> None:
        self.system, self.ofdm, self.offsets = system, ofdm, offsets
        self.scanner, self.clock = Scanner(system, ofdm), Synchroniser(system, ofdm)
        self.judge, self.rate = Judge(system, ofdm, self.clock.window), rate / system.num_devices
        self.length = ofdm.span(self.scanner.symbols[-1]).stop
        self.nearest: tuple[float, Peak, Evidence] | None = None

    def scan(self, recording: Samples, offset: float, progress: Progress) -> Scan:
        """The whole recording, at one offset."""
        size, total = self.ofdm.fft_size, recording.shape[1]
        step, margin = self.scanner.step // size * size, self.length + 2 * size
        peaks, lone, powers = list[Peak](), list[Peak](), [np.zeros(0)]
        for begin in range(0, total, step):
            starts = range(begin or -self.length, min(begin + step, total))
            block = _held(recording, begin - size, begin + step + margin + 4096)
            # At the recording's beginning, the first symbol may be the one that is missing.
            found = self.scanner.peaks(block, starts, offset, thorough=not begin)
            peaks += filter(None, (self.tested(peak, block) for peak in found.whole))
            lone += found.lone
            own = block.read(begin, begin + (starts.stop - begin) // size * size)
            powers.append(power(own).reshape(len(own), -1, size).mean(axis=(0, 2)))
            progress(f"searched {starts.stop / total:.0%}")
        return Scan(peaks, lone, Loudness(np.concatenate(powers), size, len(recording)))

    def tested(self, peak: Peak, recording: Samples, tries: int = 1) -> Peak | None:
        """The peak with a finer offset, if it passes the test, as one of so many offsets."""
        evidence = self.judge.evidence(peak, recording)
        # Real data is less random than noise, so a search of many offsets asks for a wide margin.
        if evidence.is_real(self.rate / tries**3):
            return peak._replace(offset=evidence.offset)
        nats = float(evidence.nats.sum(axis=0).max())
        if self.nearest is None or nats > self.nearest[0]:
            self.nearest = nats, peak, evidence
        return None

    def first_real(
        self, recording: Samples, stretches: list[range], offsets: np.ndarray
    ) -> Peak | None:
        """The best peak at these offsets, in the first stretch that has a real one."""
        for starts in stretches:
            found = (self.scanner.peaks(recording, starts, each).whole for each in offsets)
            for peak in sorted(chain(*found), reverse=True)[:2]:
                evidence = self.judge.evidence(peak, recording)
                if evidence.is_real(self.rate / len(offsets)):
                    return peak._replace(offset=evidence.offset)
        return None


def _held(recording: Samples, start: int, stop: int) -> Samples:
    """The recording, with these samples read once and kept."""
    start, stop = max(start, 0), min(stop, recording.shape[1])
    block = recording.read(start, stop)

    def read(first: int, last: int) -> np.ndarray:
        if start <= first and last <= stop:
            return block[:, first - start : last - start]
        return recording.read(first, last)

    return Samples(read, recording.shape)
