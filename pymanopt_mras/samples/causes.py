"""Say what a search saw, where the samples are not just whole bursts in noise.

Each function takes a finished search and gives warnings. ``Place`` turns a sample of the search
into one of the user's file.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage

from ..arrays import energy, power
from ..checks import Note
from .choice import on_subcarriers, symbol_gains
from .recording import Samples
from .search import Search
from .timing import Fit

Place = Callable[[int], int]
_MISSING = 0.25  # of the best symbol's gain, under which a symbol does not match
_SAME_PACKET = 12  # symbols around a burst, in which its own pilot may be sent once more
_MOST_NAMED = 5
_SKEW_REACH = 2**15  # samples, by which antennas may be out of step and still be named
_DEAF = 0.1  # of a match, under which an antenna does not hear it
_TANGLED = 0.1  # of a burst's energy, which may be left beyond the noise


def causes(search: Search, place: Place) -> list[Note]:
    """All warnings but those about bursts that the recording cuts."""
    checks = _mirrored, _unaligned, _doubtful, _tangled
    return [note for check in checks for note in check(search, place)] + _partial(search, place)


def nearest(search: Search, place: Place) -> str:
    """What came nearest to a burst, in words."""
    if search.nearest is None:
        return "nothing in it matches a pilot better than noise would"
    nats, peak, evidence = search.nearest
    return (
        f"the nearest was the pilot in row {peak.device}, counting from 0, near sample "
        f"{place(peak.start)} at an offset of {evidence.offset:+.1f} subcarriers, with about "
        f"{nats:.0f} nats of evidence, where each symbol must match and "
        f"{-np.log(search.rate):.0f} or more are needed"
    )


def listed(places: list[int]) -> str:
    """Some samples, in words."""
    more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
    return f"sample{'s' * (len(places) > 1)} {', '.join(map(str, places[:_MOST_NAMED]))}{more}"


def _mirrored(search: Search, place: Place) -> Iterator[Note]:
    left = search.air.left
    if search.air.fits:
        return
    image = Samples(lambda *ends: left._read(*ends).conj(), left.shape)
    if peak := search.first_real(image, search.offsets.tried(), 4):
        yield Note(
            "mirrored",
            f"a mirror image of a pilot matches near sample {place(peak.start)}, as when I and Q "
            "are swapped or the band is inverted; give the samples' complex conjugates",
        )


def _unaligned(search: Search, place: Place) -> Iterator[Note]:
    """Some antennas hear the strongest device at one time alone, and the others at another."""
    if not search.air.fits or len(search.air.left) < 2:
        return
    fit, window = max(search.air.fits, key=lambda each: each.explained), search.clock.window
    heard = power(fit.gains[:, np.abs(fit.arrivals - fit.arrivals[0]) <= window / 2]).sum(axis=1)
    if heard.min() > _DEAF * heard.max():
        return
    first, last = (
        max(fit.span.start - _SKEW_REACH, 0),
        min(fit.span.stop + _SKEW_REACH, search.total),
    )
    block = search.air.with_only(*search.air.fits)._block(first, last)
    wave = fit.waveform()
    size = fft.next_fast_len(block.shape[1] + len(wave))
    matches = power(fft.ifft(fft.fft(block, size) * fft.fft(wave, size).conj()))
    levels = ndimage.maximum_filter1d(matches, window // 2 * 2 + 1, mode="wrap")
    here = levels[:, fit.arrivals[0] - first]
    is_deaf = here < _DEAF * here.max()
    lag = int(np.argmax(matches[is_deaf].sum(axis=0)))
    is_late = is_deaf & (here < _DEAF * levels[:, lag]) & (levels[:, lag] > _DEAF * here.max())
    is_late &= levels[:, lag] > 25 * search.loudness.floor
    if is_late.any() and levels[~is_deaf, lag].sum() < _DEAF * here[~is_deaf].sum():
        step = place(first + lag) - place(int(fit.arrivals[0]))
        yield Note(
            "unaligned",
            f"the antennas are not aligned in time: the burst near sample {place(fit.start)} "
            f"reaches antenna(s) {', '.join(map(str, np.flatnonzero(is_late)))}, counting from 0, "
            f"{abs(step)} samples {'later' if step > 0 else 'earlier'} than the others, so it may "
            "be listed twice; shift their samples",
        )


def _doubtful(search: Search, place: Place) -> Iterator[Note]:
    fits = [fit for fit in search.air.fits if fit in search.rivals]
    if twins := [fit for fit in fits if abs(search.rivals[fit].offset - fit.offset) <= 0.5]:
        yield Note(
            "uncertain-sender",
            f"the burst near {listed([place(fit.start) for fit in twins])} fits as well from "
            f"sample {place(search.rivals[twins[0]].start)}, as another device that sends the same "
            "pilot at another time; give the devices different pilots, or its start to demodulate",
        )
    if fits := [fit for fit in fits if fit not in twins]:
        yield Note(
            "uncertain-offset",
            f"the burst near {listed([place(fit.start) for fit in fits])} fits about as well at a "
            f"frequency offset of {search.rivals[fits[0]].offset:+.2f} subcarriers as at "
            f"{fits[0].offset:+.2f}, with other devices; give frequency_offset if you know it",
        )


def _tangled(search: Search, place: Place) -> Iterator[Note]:
    def is_tangled(fit: Fit) -> bool:
        received, fitted = on_subcarriers(
            search.air.with_only(fit), fit, search.system, search.ofdm
        )
        excess = energy(received - fitted) - 1.2 * search.loudness.floor * received.size
        return excess > _TANGLED * energy(fitted)

    if fits := [fit for fit in search.air.fits if is_tangled(fit)]:
        yield Note(
            "overlap",
            f"near {listed([place(fit.start) for fit in fits])}, the pilots explain only a part of "
            "the burst; another sender may overlap it in time, and the two could not be told "
            "apart, so devices may be wrong or missing",
        )


def _partial(search: Search, place: Place) -> list[Note]:
    """Bursts of which only some symbols match. Those that were fitted are kept."""
    system, ofdm, found = search.system, search.ofdm, dict[int, list[int]]()
    for fit in search.air.fits if len(search.scanner.symbols) > 1 else ():
        received, fitted = on_subcarriers(search.air.with_only(fit), fit, system, ofdm)
        symbols, gains = symbol_gains(received, fitted, system)
        if gains.min() < _MISSING * gains.max():
            found[fit.start] = symbols[gains >= _MISSING * gains.max()].tolist()
    reach = _SAME_PACKET * ofdm.fft_size
    for peak in sorted(search.lone, reverse=True):
        ends = peak.start - reach, peak.start + search.clock.length + reach
        if any(peak.device in fit.senders for fit in search.air.near(*ends)):
            continue
        if any(abs(peak.start - start) <= search.clock.length for start in found):
            continue
        evidence = search.judge.evidence(peak, search.air.left)
        is_matched = evidence.matching(search.rate / len(search.offsets.tried()))
        if is_matched.any() and not search.is_trace(peak):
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
