"""The search through a recording, which takes out one burst after another.

The whole recording is scanned at the expected offset. The whole range of offsets costs many times
as much, so it is tried only where the air is loud and no burst explains that. A radio's offset
hardly changes, so once a new one turns up, the whole recording is scanned at that one too.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..arrays import energy, power
from ..signal_model.system import System
from .air import Air, Loudness
from .choice import Chooser, Offsets
from .evidence import Evidence, Judge
from .ofdm import Ofdm
from .recording import Samples
from .scan import Peak, Scanner
from .timing import Fit, Synchroniser

_QUIET_SECONDS = 2.0  # before a progress bar appears
_COVERED = 0.4  # subcarriers from its offset, within which a scan loses under 2.5 dB
_WIDE_SHARE = 0.01  # of a long recording, which may be tried at all offsets in vain
_WIDE_SYMBOLS = 120  # or so many symbols' lengths, if that is more
_MOST_REFITS = 6
_FAINT_PLACES = 3  # that are tried in a longer recording that has nothing loud
_MOST_VISITS = 3  # to one place, since a burst that drops out can turn up again
_ECHO = 0.1  # of a burst's energy; less from its own devices is taken for its echo or its misfit
_TRACE = 0.02  # the same for other devices, unless they explain
_MOST_OF_IT = 0.5  # this share of what the burst leaves


class Search:
    """Run it, and then read its findings.

    Attributes:
        air: Its ``fits`` are the bursts, some of which may lie beyond the range of offsets.
        rivals: For a burst whose offset or start is in doubt, the other fit.
        lone: Peaks at which one symbol matches.
        nearest: The best of the peaks that failed their test, with its evidence.
        unexplained: Starts that were tried at all offsets in vain, the loudest first.
    """

    def __init__(
        self, recording: Samples, system: System, ofdm: Ofdm, offsets: Offsets, rate: float
    ) -> None:
        self.system, self.ofdm, self.offsets = system, ofdm, offsets
        self.scanner, self.clock = Scanner(system, ofdm), Synchroniser(system, ofdm)
        self.judge, self.air = Judge(system, ofdm, self.clock.window), Air(recording, ofdm)
        self.rate, self.total = rate / system.num_devices, recording.shape[1]
        self._chooser = Chooser(system, ofdm, self.scanner, self.clock, offsets)
        self.rivals: dict[Fit, Fit] = {}
        self.lone, self.unexplained = list[Peak](), list[range]()
        self.nearest: tuple[float, Peak, Evidence] | None = None
        self._length = ofdm._span(self.scanner.symbols[-1]).stop
        self._looks: dict = {"delay": _QUIET_SECONDS}

    def run(self, progress: bool) -> None:
        """Find all bursts."""
        self._looks["disable"] = not progress
        scanned = [self.offsets.centre]
        peaks = self._scan(self.offsets.centre, is_first=True)
        longest = max(self.loudness.events(), key=len, default=range(0))
        if len(longest) > self._length and self.air.seek_tones([longest[len(longest) // 2]]):
            peaks = self._scan(self.offsets.centre, is_first=True)  # a tone began later
        self._follow(peaks, is_tested=True)
        self._scan_new_offsets(scanned)
        wasted, budget = 0, max(_WIDE_SHARE * self.total, _WIDE_SYMBOLS * self.ofdm.fft_size)
        for starts in self._suspects():
            count = len(self.air.fits)
            found = [
                self.scanner.peaks(self.air.left, starts, x, thorough=self._is_likely(x))
                for x in self.offsets.tried()
            ]
            self.lone += [peak for each in found for peak in each.lone]
            self._follow(self._highest([peak for each in found for peak in each.whole]), len(found))
            self._scan_new_offsets(scanned)
            if len(self.air.fits) == count:
                self.unexplained.append(starts)
                if (wasted := wasted + len(starts)) > budget:
                    break
        if not self.air.fits and self.loudness.events():
            beyond = self.offsets.beyond()
            if peak := self.first_real(self.air.left, beyond, _FAINT_PLACES):
                self._follow([peak], len(beyond))
                self._scan_new_offsets(scanned)

    def first_real(self, recording: Samples, offsets: np.ndarray, count: int) -> Peak | None:
        """The best peak at these offsets, in the first few stretches that no burst explained."""
        for starts in self.unexplained[:count]:
            peaks = [
                x for each in offsets for x in self.scanner.peaks(recording, starts, each).whole
            ]
            for peak in sorted(peaks, reverse=True)[:2]:
                evidence = self.judge.evidence(peak, recording)
                if evidence.is_real(self.rate / len(offsets)):
                    return peak._replace(offset=evidence.offset)
        return None

    def _scan(self, offset: float, *, is_first: bool = False) -> list[Peak]:
        """The peaks of the whole recording. The first scan also measures its loudness."""
        from tqdm import tqdm  # importing the package loads no such library

        size, peaks, powers = self.ofdm.fft_size, list[Peak](), [np.zeros(0)]
        step, margin = self.scanner.step // size * size, self._length + 2 * size
        with tqdm(
            desc="searching", total=self.total, unit="sample", unit_scale=True, **self._looks
        ) as bar:
            for begin in range(0, self.total, step):
                starts = range(begin or -self._length, min(begin + step, self.total))
                block = _held(self.air.left, begin - size, begin + step + margin + 4096)
                # At the recording's beginning, the first symbol may be the one that is missing.
                found = self.scanner.peaks(block, starts, offset, thorough=not begin)
                peaks += filter(None, (self._tested(x, block, 1) for x in found.whole))
                self.lone += found.lone
                if is_first:
                    own = block._read(begin, begin + (starts.stop - begin) // size * size)
                    powers.append(power(own).reshape(len(own), -1, size).mean(axis=(0, 2)))
                bar.update(starts.stop - begin)
        if is_first:
            self.loudness = Loudness(np.concatenate(powers), size, len(self.air.left))
            self._chooser.noise = self.loudness.floor
        return peaks

    def _scan_new_offsets(self, scanned: list[float]) -> None:
        for fit in list(self.air.fits):
            if min(abs(fit.offset - other) for other in scanned) > _COVERED:
                scanned.append(fit.offset)
                self._follow(self._scan(fit.offset), is_tested=True)

    def _suspects(self) -> Iterator[range]:
        """Starts near loud air that holds no burst; and while none is known, near quiet air too."""
        size, tried = self.ofdm.fft_size, set[int]()
        tile = max(self._length, 4 * size)
        events = self.loudness.events()
        quiet = self.loudness.loudest(
            _WIDE_SYMBOLS if self.total <= _WIDE_SYMBOLS * size else _FAINT_PLACES
        )
        for number, event in enumerate([*events, *quiet]):
            if number >= len(events) and self.air.fits:
                return
            for place in range((event.start - self._length) // tile, event.stop // tile + 1):
                if place not in tried and not self._holds_a_burst(event):
                    tried.add(place)
                    yield range(place * tile, (place + 1) * tile)

    def _is_likely(self, offset: float) -> bool:
        return not self.air.fits or abs(offset - self.air.fits[0].offset) <= 0.5

    def _holds_a_burst(self, event: range) -> bool:
        return bool(self.air.near(event.start, event.stop))

    def _highest(self, peaks: list[Peak]) -> list[Peak]:
        """Of the peaks within a quarter of a symbol of each other, the two highest."""
        kept: list[Peak] = []
        for peak in sorted(peaks, reverse=True):
            if sum(abs(peak.start - other.start) < self.ofdm.fft_size / 4 for other in kept) < 2:
                kept.append(peak)
        return kept

    def _tested(self, peak: Peak, recording: Samples, tries: int) -> Peak | None:
        """The peak with a finer offset, if it passes the test."""
        evidence = self.judge.evidence(peak, recording)
        # Real data is less random than noise, so a search of many offsets asks for a wide margin.
        if evidence.is_real(self.rate / tries**3):
            return peak._replace(offset=evidence.offset)
        if self.nearest is None or evidence.nats.sum(axis=0).max() > self.nearest[0]:
            self.nearest = float(evidence.nats.sum(axis=0).max()), peak, evidence
        return None

    def _follow(self, peaks: list[Peak], tries: int = 1, *, is_tested: bool = False) -> None:
        """Take out the bursts behind these peaks, the highest first, and any that they hid."""
        from tqdm import tqdm

        waiting, first, visits = sorted(peaks), set(peaks), Counter[int]()
        with tqdm(desc="timing", unit="burst", **self._looks) as bar:
            while waiting:
                seen = waiting.pop()
                visits[place := seen.start // self.clock.window] += 1
                if visits[place] > _MOST_VISITS or self._is_echo(seen):
                    continue
                is_untouched = is_tested and not self.air.near(
                    seen.start, seen.start + self._length
                )
                if not (
                    peak := seen
                    if is_untouched and seen in first
                    else self._tested(seen, self.air.left, tries)
                ):
                    continue
                if (fit := self._taken_out(peak, tries)) is None:
                    continue
                self._fit_together(fit)
                waiting += self._beneath(fit)
                if abs(self.clock.anchor(fit) - peak.start) > self.clock.window:
                    waiting.insert(0, peak)  # a stronger burst beside it was fitted in its place
                bar.update()

    def _peak_of(self, fit: Fit) -> Peak:
        return Peak(0, self.clock.anchor(fit), int(fit.devices[0]), fit.offset)

    def _taken_out(self, peak: Peak, tries: int, *, is_settled: bool = False) -> Fit | None:
        """The burst behind a peak, if it is real and new. One that ``is_settled`` has no rivals."""
        if not self._is_new(fit := self._chooser.first_fit(self.air.left, peak)):
            return None
        fit, rival = (fit, None) if is_settled else self._chooser.choose(self.air.left, fit)
        own = self._peak_of(fit)
        is_same = (
            peak.height
            and own.device == peak.device
            and abs(own.start - peak.start) <= self.clock.window
        )
        if not self._is_new(fit) or not (is_same or self._tested(own, self.air.left, tries)):
            return None
        self.air.take_out(fit)
        if rival is not None:
            self.rivals[fit] = rival
        return fit

    def _is_echo(self, peak: Peak) -> bool:
        """Whether a peak is a path of a known burst's own device, in or near its window."""
        return any(
            peak.device in fit.senders and self._is_close(peak.start, fit)
            for fit in self.air.near(peak.start, peak.start + self._length)
        )

    def _is_close(self, start: int, fit: Fit) -> bool:
        return abs(start - self.clock.anchor(fit)) <= self.clock.window + max(self.ofdm.prefix)

    def _is_new(self, fit: Fit) -> bool:
        """Whether a fit is a burst of its own, and not what a known one left."""
        ends = fit.span.start, fit.span.stop
        signal = fit.signal(*ends)
        is_sent, size = signal.any(axis=0), energy(signal)
        shifts, anchor = self._chooser.turns.shifts_of(int(fit.devices[0])), self.clock.anchor(fit)
        for other in self.air.near(*ends):
            if any(self._is_close(anchor + shift, other) for shift in shifts):
                return False  # one of that burst's senders, whose own offset it did not fit
            under = energy(other.signal(*ends)[:, is_sent])
            if fit.devices[0] in other.senders:
                if size < _ECHO * under or self._is_close(self.clock.anchor(fit), other):
                    return False
            elif 0 <= self.clock.anchor(fit) - other.start - self._first_delay < self.clock.window:
                return False  # a faint sender in that burst's own window
            elif size < under and self.clock.could_be_a_path(fit, other):
                return False
            elif size < _TRACE * under:
                left = self.air.left._block(*ends)[:, is_sent]
                if size < _MOST_OF_IT * (energy(left) - self.loudness.floor * left.size):
                    return False
        return True

    @property
    def _first_delay(self) -> float:
        return self.system.first_delay * self.ofdm.fft_size / self.system.num_subcarriers

    def is_trace(self, peak: Peak) -> bool:
        """Whether what is left at a peak is only a trace of the bursts that were there."""
        ends = peak.start, peak.start + self._length
        under = sum(energy(fit.signal(*ends)) for fit in self.air.near(*ends))
        left = self.air.left._block(*ends)
        return energy(left) - self.loudness.floor * left.size < _ECHO * under if under else False

    def overlapping(self, fit: Fit) -> list[Fit]:
        """The other bursts whose pilots are on the air during a good part of this one's."""
        ends = fit.span.start, fit.span.stop
        others = [other for other in self.air.near(*ends) if other is not fit]
        is_sent = fit.signal(*ends).any(axis=0) if others else np.zeros(0, bool)
        least = 2 * self.clock.window
        return [x for x in others if np.sum(x.signal(*ends).any(axis=0) & is_sent) > least]

    def _fit_together(self, fit: Fit) -> None:
        """Fit overlapping bursts again in turn. One that another's misfit made then drops out."""
        group = [*self.overlapping(fit), fit]
        ends, left = (min(x.span.start for x in group), max(x.span.stop for x in group)), np.inf
        for done in range(_MOST_REFITS * (len(group) > 1)):
            olds, group = sorted(group, key=lambda each: each.explained), []
            for old in olds:
                self.air.fits.remove(old)
                if new := self._taken_out(self._peak_of(old), 1, is_settled=done > 0):
                    group.append(new)
                    self.rivals |= {new: self.rivals[old]} if done and old in self.rivals else {}
            last, left = left, energy(self.air.left._block(*ends))
            if last - left < min((each.bar for each in group), default=np.inf):
                break

    def _beneath(self, fit: Fit) -> list[Peak]:
        """The peaks that appear once a burst is gone, if it leaves more than noise."""
        ends = fit.span.start, fit.span.stop
        if not self.loudness.is_loud(self.air.left._block(*ends)[:, fit.signal(*ends).any(axis=0)]):
            return []
        starts = range(fit.start - self.clock.length, fit.start + self.clock.length)
        return sorted(self.scanner.peaks(self.air.left, starts, fit.offset).whole)


def _held(recording: Samples, start: int, stop: int) -> Samples:
    """The recording, with these samples read once and kept."""
    start, stop = max(start, 0), min(stop, recording.shape[1])
    block = recording._read(start, stop)

    def read(first: int, last: int) -> np.ndarray:
        if start <= first and last <= stop:
            return block[:, first - start : last - start]
        return recording._read(first, last)

    return Samples(read, recording.shape)
