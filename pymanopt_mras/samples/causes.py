"""Say what a search saw, where the samples are not just whole bursts in noise.

Each function takes the survey of a search and gives warnings. ``Place`` turns a sample of the
search into one of the user's file.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.errors import Note
from .choice import on_subcarriers, symbol_gains
from .peeling import ECHO
from .recording import Samples
from .scan import Peak
from .search import Survey
from .timing import BurstFit

Place = Callable[[int], int]
_MISSING = 0.25  # of the best symbol's gain, under which a symbol does not match
_SAME_PACKET = 12  # symbols around a burst, in which its own pilot may be sent once more
_MOST_NAMED = 5
_SKEW_REACH = 2**15  # samples, by which antennas may be out of step and still be named
_DEAF = 0.1  # of a match, under which an antenna does not hear it
_TANGLED = 0.1  # of a burst's energy, which may be left beyond the noise


def causes(survey: Survey, place: Place) -> list[Note]:
    """All warnings but those about bursts that the recording cuts."""
    checks = _mirrored, _unaligned, _doubtful, _tangled
    return [note for check in checks for note in check(survey, place)] + _partial(survey, place)


def nearest(survey: Survey, place: Place) -> str:
    """What came nearest to a burst, in words."""
    if survey.detector.nearest is None:
        return "nothing in it matches a pilot better than noise would"
    nats, peak, evidence = survey.detector.nearest
    return (
        f"the nearest was the pilot in row {peak.device}, counting from 0, near sample "
        f"{place(peak.start)} at an offset of {evidence.offset:+.1f} subcarriers, with about "
        f"{nats:.0f} nats of evidence, where each symbol must match and "
        f"{-np.log(survey.detector.rate):.0f} or more are needed"
    )


def listed(places: list[int]) -> str:
    """Some samples, in words."""
    more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
    return f"sample{'s' * (len(places) > 1)} {', '.join(map(str, places[:_MOST_NAMED]))}{more}"


def _mirrored(survey: Survey, place: Place) -> Iterator[Note]:
    left = survey.air.left
    if survey.air.fits:
        return
    image = Samples(lambda *ends: left.read(*ends).conj(), left.shape)
    if peak := survey.detector.first_real(
        image, survey.unexplained[:4], survey.detector.offsets.tried()
    ):
        yield Note(
            "mirrored",
            f"a mirror image of a pilot matches near sample {place(peak.start)}, as when I and Q "
            "are swapped or the band is inverted; give the samples' complex conjugates",
        )


def _unaligned(survey: Survey, place: Place) -> Iterator[Note]:
    """Some antennas hear the strongest device at one time alone, and the others at another."""
    if not survey.air.fits or len(survey.air.left) < 2:
        return
    fit, window = (
        max(survey.air.fits, key=lambda each: each.explained),
        survey.detector.clock.window,
    )
    heard = power(fit.gains[:, np.abs(fit.arrivals - fit.arrivals[0]) <= window / 2]).sum(axis=1)
    if heard.min() > _DEAF * heard.max():
        return
    first, last = (
        max(fit.span.start - _SKEW_REACH, 0),
        min(fit.span.stop + _SKEW_REACH, survey.air.left.shape[1]),
    )
    block = survey.air.with_only(*survey.air.fits).block(first, last)
    wave = fit.waveform()
    size = fft.next_fast_len(block.shape[1] + len(wave))
    matches = power(fft.ifft(fft.fft(block, size) * fft.fft(wave, size).conj()))
    levels = ndimage.maximum_filter1d(matches, window // 2 * 2 + 1, mode="wrap")
    here = levels[:, fit.arrivals[0] - first]
    is_deaf = here < _DEAF * here.max()
    lag = int(np.argmax(matches[is_deaf].sum(axis=0)))
    is_late = is_deaf & (here < _DEAF * levels[:, lag]) & (levels[:, lag] > _DEAF * here.max())
    is_late &= levels[:, lag] > 25 * survey.loudness.floor
    if is_late.any() and levels[~is_deaf, lag].sum() < _DEAF * here[~is_deaf].sum():
        step = place(first + lag) - place(int(fit.arrivals[0]))
        yield Note(
            "unaligned",
            f"the antennas are not aligned in time: the burst near sample {place(fit.start)} "
            f"reaches antenna(s) {', '.join(map(str, np.flatnonzero(is_late)))}, counting from 0, "
            f"{abs(step)} samples {'later' if step > 0 else 'earlier'} than the others, so it may "
            "be listed twice; shift their samples",
        )


def _doubtful(survey: Survey, place: Place) -> Iterator[Note]:
    fits = [fit for fit in survey.air.fits if fit in survey.rivals]
    if twins := [fit for fit in fits if abs(survey.rivals[fit].offset - fit.offset) <= 0.5]:
        yield Note(
            "uncertain-sender",
            f"the burst near {listed([place(fit.start) for fit in twins])} fits as well from "
            f"sample {place(survey.rivals[twins[0]].start)}, as another device that sends the same "
            "pilot at another time; give the devices different pilots, or its start to demodulate",
        )
    if fits := [fit for fit in fits if fit not in twins]:
        yield Note(
            "uncertain-offset",
            f"the burst near {listed([place(fit.start) for fit in fits])} fits about as well at a "
            f"frequency offset of {survey.rivals[fits[0]].offset:+.2f} subcarriers as at "
            f"{fits[0].offset:+.2f}, with other devices; give frequency_offset if you know it",
        )


def _tangled(survey: Survey, place: Place) -> Iterator[Note]:
    def is_tangled(fit: BurstFit) -> bool:
        received, fitted = on_subcarriers(
            survey.air.with_only(fit), fit, survey.detector.system, survey.detector.ofdm
        )
        excess = energy(received - fitted) - 1.2 * survey.loudness.floor * received.size
        return excess > _TANGLED * energy(fitted)

    if fits := [fit for fit in survey.air.fits if is_tangled(fit)]:
        yield Note(
            "overlap",
            f"near {listed([place(fit.start) for fit in fits])}, the pilots explain only a part of "
            "the burst; another sender may overlap it in time, and the two could not be told "
            "apart, so devices may be wrong or missing",
        )


def _partial(survey: Survey, place: Place) -> list[Note]:
    """Bursts of which only some symbols match. Those that were fitted are kept."""
    system, ofdm, found = survey.detector.system, survey.detector.ofdm, dict[int, list[int]]()
    for fit in survey.air.fits if len(survey.detector.scanner.symbols) > 1 else ():
        received, fitted = on_subcarriers(survey.air.with_only(fit), fit, system, ofdm)
        symbols, gains = symbol_gains(received, fitted, system)
        if gains.min() < _MISSING * gains.max():
            found[fit.start] = symbols[gains >= _MISSING * gains.max()].tolist()
    reach = _SAME_PACKET * ofdm.fft_size
    for peak in sorted(survey.lone, reverse=True):
        ends = peak.start - reach, peak.start + survey.detector.clock.length + reach
        if any(peak.device in fit.senders for fit in survey.air.near(*ends)):
            continue
        if any(abs(peak.start - start) <= survey.detector.clock.length for start in found):
            continue
        evidence = survey.detector.judge.evidence(peak, survey.air.left)
        is_matched = evidence.matching(survey.detector.rate / len(survey.detector.offsets.tried()))
        if is_matched.any() and not _is_trace(survey, peak):
            found[peak.start] = evidence.symbols[is_matched].tolist()
        if len(found) > 4 * _MOST_NAMED:
            break
    if not found:
        return []
    text = (
        f"near {listed([place(start) for start in sorted(found)])}, only some pilot symbols match "
        f"(first {found[min(found)]}, counting from 0); samples may have been lost, the "
        "recording's edge may cut the burst, or the prefixes or the pilots may be wrong"
    )
    return [Note("partial-burst", text)]


def _is_trace(survey: Survey, peak: Peak) -> bool:
    """Whether what is left at a peak is only a trace of the bursts that were there."""
    ends = peak.start, peak.start + survey.detector.length
    under = sum(energy(fit.signal(*ends)) for fit in survey.air.near(*ends))
    left = survey.air.left.block(*ends)
    return energy(left) - survey.loudness.floor * left.size < ECHO * under if under else False
