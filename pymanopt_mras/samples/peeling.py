"""Take the bursts behind some peaks out of the air, one after another."""

from collections import Counter

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras._helpers.progress import Progress
from .air import Air, Loudness
from .choice import Chooser
from .detector import Detector
from .scan import Peak
from .timing import BurstFit

_MOST_REFITS = 6
_MOST_VISITS = 3  # to one place, since a burst that drops out can turn up again
ECHO = 0.1  # of a burst's energy; less from its own devices is taken for its echo or its misfit
_TRACE = 0.02  # the same for other devices, unless they explain
_MOST_OF_IT = 0.5  # this share of what the burst leaves


class Peeler:
    """The only one that changes ``air.fits``.

    Attributes:
        rivals: For a burst whose offset or start is in doubt, the other fit.
    """

    def __init__(
        self, detector: Detector, air: Air, loudness: Loudness, progress: Progress
    ) -> None:
        self._detector, self._air, self._loudness = detector, air, loudness
        self._clock, self._progress, self.rivals = (
            detector.clock,
            progress,
            dict[BurstFit, BurstFit](),
        )
        tools = detector.system, detector.ofdm, detector.scanner, detector.clock
        self._chooser = Chooser(*tools, detector.offsets, loudness.floor)

    def follow(self, peaks: list[Peak], tries: int = 1, *, is_tested: bool = False) -> None:
        """Take out the bursts behind these peaks, the highest first, and any that they hid."""
        air, detector = self._air, self._detector
        waiting, passed, visits = sorted(peaks), set(peaks if is_tested else ()), Counter[int]()
        while waiting:
            seen = waiting.pop()
            visits[place := seen.start // self._clock.window] += 1
            if visits[place] > _MOST_VISITS or self._is_echo(seen):
                continue
            is_untouched = seen in passed and not air.near(seen.start, seen.start + detector.length)
            peak = seen if is_untouched else detector.tested(seen, air.left, tries)
            if peak is None or (fit := self._taken_out(peak, tries)) is None:
                continue
            self._fit_together(fit)
            waiting += self._beneath(fit)
            if abs(self._clock.anchor(fit) - peak.start) > self._clock.window:
                waiting.insert(0, peak)  # a stronger burst beside it was fitted in its place
            self._progress(f"timed {len(air.fits)} bursts")

    def _peak_of(self, fit: BurstFit) -> Peak:
        return Peak(0, self._clock.anchor(fit), int(fit.devices[0]), fit.offset)

    def _taken_out(self, peak: Peak, tries: int, *, is_settled: bool = False) -> BurstFit | None:
        """The burst behind a peak, if it is real and new. One that ``is_settled`` has no rivals."""
        if not self._is_new(fit := self._chooser.first_fit(self._air.left, peak)):
            return None
        fit, rival = (fit, None) if is_settled else self._chooser.choose(self._air.left, fit)
        own = self._peak_of(fit)
        is_same = (
            peak.height
            and own.device == peak.device
            and abs(own.start - peak.start) <= self._clock.window
        )
        if not self._is_new(fit) or not (
            is_same or self._detector.tested(own, self._air.left, tries)
        ):
            return None
        self._air.take_out(fit)
        if rival is not None:
            self.rivals[fit] = rival
        return fit

    def _overlapping(self, fit: BurstFit) -> list[BurstFit]:
        """The other bursts whose pilots are on the air during a good part of this one's."""
        ends = fit.span.start, fit.span.stop
        others = [other for other in self._air.near(*ends) if other is not fit]
        is_sent = fit.signal(*ends).any(axis=0) if others else np.zeros(0, bool)
        least = 2 * self._clock.window
        return [x for x in others if np.sum(x.signal(*ends).any(axis=0) & is_sent) > least]

    def _fit_together(self, fit: BurstFit) -> None:
        """Fit overlapping bursts again in turn. One that another's misfit made then drops out."""
        group = [*self._overlapping(fit), fit]
        ends, left = (min(x.span.start for x in group), max(x.span.stop for x in group)), np.inf
        for done in range(_MOST_REFITS * (len(group) > 1)):
            olds, group = sorted(group, key=lambda each: each.explained), []
            for old in olds:
                self._air.fits.remove(old)
                if new := self._taken_out(self._peak_of(old), 1, is_settled=done > 0):
                    group.append(new)
                    self.rivals |= {new: self.rivals[old]} if done and old in self.rivals else {}
            last, left = left, energy(self._air.left.block(*ends))
            if last - left < min((each.bar for each in group), default=np.inf):
                break

    def _beneath(self, fit: BurstFit) -> list[Peak]:
        """The peaks that appear once a burst is gone, if it leaves more than noise."""
        ends = fit.span.start, fit.span.stop
        if not self._loudness.is_loud(
            self._air.left.block(*ends)[:, fit.signal(*ends).any(axis=0)]
        ):
            return []
        starts = range(fit.start - self._clock.length, fit.start + self._clock.length)
        return sorted(self._detector.scanner.peaks(self._air.left, starts, fit.offset).whole)

    def _is_echo(self, peak: Peak) -> bool:
        """Whether a peak is a path of a known burst's own device, in or near its window."""
        return any(
            peak.device in fit.senders and self._is_close(peak.start, fit)
            for fit in self._air.near(peak.start, peak.start + self._detector.length)
        )

    def _is_close(self, start: int, fit: BurstFit) -> bool:
        return abs(start - self._clock.anchor(fit)) <= self._clock.window + max(
            self._detector.ofdm.prefix
        )

    def _is_new(self, fit: BurstFit) -> bool:
        """Whether a fit is a burst of its own, and not what a known one left."""
        ends = fit.span.start, fit.span.stop
        signal = fit.signal(*ends)
        is_sent, size = signal.any(axis=0), energy(signal)
        shifts, anchor = self._chooser.turns.shifts_of(int(fit.devices[0])), self._clock.anchor(fit)
        for other in self._air.near(*ends):
            if any(self._is_close(anchor + shift, other) for shift in shifts):
                return False  # one of that burst's senders, whose own offset it did not fit
            under = energy(other.signal(*ends)[:, is_sent])
            if fit.devices[0] in other.senders:
                if size < ECHO * under or self._is_close(self._clock.anchor(fit), other):
                    return False
            elif (
                0 <= self._clock.anchor(fit) - other.start - self._first_delay < self._clock.window
            ):
                return False  # a faint sender in that burst's own window
            elif size < under and self._clock.could_be_a_path(fit, other):
                return False
            elif size < _TRACE * under:
                left = self._air.left.block(*ends)[:, is_sent]
                if size < _MOST_OF_IT * (energy(left) - self._loudness.floor * left.size):
                    return False
        return True

    @property
    def _first_delay(self) -> float:
        return (
            self._detector.system.first_delay
            * self._detector.ofdm.fft_size
            / self._detector.system.num_subcarriers
        )
