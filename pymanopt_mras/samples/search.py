"""The search through a recording, which takes out one burst after another.

The whole recording is scanned at the expected offset. The whole range of offsets costs many times
as much, so it is tried only where the air is loud and no burst explains that. A radio's offset
hardly changes, so once a new one turns up, the whole recording is scanned at that one too.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pymanopt_mras._helpers.progress import Progress
from .air import Air, Loudness
from .detector import Detector
from .peeling import Peeler
from .recording import Samples
from .scan import Peak
from .timing import BurstFit

_COVERED = 0.4  # subcarriers from its offset, within which a scan loses under 2.5 dB
_WIDE_SHARE = 0.01  # of a long recording, which may be tried at all offsets in vain
_WIDE_SYMBOLS = 120  # or so many symbols' lengths, if that is more
_FAINT_PLACES = 3  # that are tried in a longer recording that has nothing loud


class Survey(NamedTuple):
    """What a search saw.

    Attributes:
        air: Its ``fits`` are the bursts, some of which may lie beyond the range of offsets.
        rivals: For a burst whose offset or start is in doubt, the other fit.
        lone: Peaks at which one symbol matches.
        unexplained: Starts that were tried at all offsets in vain, the loudest first.
    """

    detector: Detector
    air: Air
    loudness: Loudness
    rivals: dict[BurstFit, BurstFit]
    lone: list[Peak]
    unexplained: list[range]


def search(recording: Samples, detector: Detector, progress: Progress) -> Survey:
    """Find all bursts."""
    air, offsets, size = Air(recording, detector.ofdm), detector.offsets, detector.ofdm.fft_size
    peaks, lone, loudness = detector.scan(air.left, offsets.centre, progress)
    longest = max(loudness.events(), key=len, default=range(0))
    if len(longest) > detector.length and air.seek_tones([longest[len(longest) // 2]]):
        peaks, more, loudness = detector.scan(air.left, offsets.centre, progress)  # a late tone
        lone += more
    peeler, scanned = Peeler(detector, air, loudness, progress), [offsets.centre]

    def follow(peaks: list[Peak], tries: int = 1, *, is_tested: bool = False) -> None:
        """Take their bursts out, and scan at any new offset that those have."""
        peeler.follow(peaks, tries, is_tested=is_tested)
        for fit in list(air.fits):
            if min(abs(fit.offset - other) for other in scanned) > _COVERED:
                scanned.append(fit.offset)
                scan = detector.scan(air.left, fit.offset, progress)
                lone.extend(scan.lone)
                peeler.follow(scan.peaks, is_tested=True)

    follow(peaks, is_tested=True)
    budget, unexplained = max(_WIDE_SHARE * recording.shape[1], _WIDE_SYMBOLS * size), list[range]()
    for starts in _suspects(detector, air, loudness):
        count, tried = len(air.fits), offsets.tried()
        found = [
            detector.scanner.peaks(air.left, starts, x, thorough=_is_likely(x, air)) for x in tried
        ]
        lone += [peak for each in found for peak in each.lone]
        follow(_highest([peak for each in found for peak in each.whole], size), len(tried))
        unexplained += [starts] * (len(air.fits) == count)
        if sum(map(len, unexplained)) > budget:
            break
    if not air.fits and loudness.events():
        peak = detector.first_real(air.left, unexplained[:_FAINT_PLACES], offsets.beyond())
        follow([peak] if peak else [], len(offsets.beyond()))
    return Survey(detector, air, loudness, peeler.rivals, lone, unexplained)


def _suspects(detector: Detector, air: Air, loudness: Loudness) -> Iterator[range]:
    """Starts near loud air that holds no burst; and while none is known, near quiet air too."""
    size, tried, events = detector.ofdm.fft_size, set[int](), loudness.events()
    tile, is_short = max(detector.length, 4 * size), air.left.shape[1] <= _WIDE_SYMBOLS * size
    quiet = loudness.loudest(_WIDE_SYMBOLS if is_short else _FAINT_PLACES)
    for number, event in enumerate([*events, *quiet]):
        if number >= len(events) and air.fits:
            return
        for place in range((event.start - detector.length) // tile, event.stop // tile + 1):
            if place not in tried and not air.near(event.start, event.stop):
                tried.add(place)
                yield range(place * tile, (place + 1) * tile)


def _is_likely(offset: float, air: Air) -> bool:
    return not air.fits or abs(offset - air.fits[0].offset) <= 0.5


def _highest(peaks: list[Peak], fft_size: int) -> list[Peak]:
    """Of the peaks within a quarter of a symbol of each other, the two highest."""
    kept: list[Peak] = []
    for peak in sorted(peaks, reverse=True):
        if sum(abs(peak.start - other.start) < fft_size / 4 for other in kept) < 2:
            kept.append(peak)
    return kept
