"""Find the bursts of a system's pilots in a recording.

``search`` leads. The ``detector`` shows where a burst may be (``scan``), and tests each such place
(``evidence``). In ``peeling``, one that passes is taken apart into paths (``timing``), at the start
and the offset that explain the most (``choice``), and is then taken out of the recording (``air``).
In the end, ``causes`` says what else was seen.
"""

import bisect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import power
from pymanopt_mras._helpers.progress import shown_if_slow, unseen
from pymanopt_mras.errors import InputError, Note, warn_of
from pymanopt_mras.signal_model.system import MAX_SYMBOLS, System
from .air import Air
from .causes import causes, listed, nearest
from .choice import Offsets, on_subcarriers
from .detector import Detector
from .length import burst_length
from .ofdm import Ofdm, checked_recording, columns, whole_grid
from .recording import Samples
from .search import Survey, search
from .timing import BurstFit

DEFAULT_MAX_OFFSET = 4.0  # subcarriers


@dataclass(frozen=True, eq=False, repr=False)
class Burst:
    """One occurrence of the system's pilots.

    Attributes:
        start: The sample at which the prefix of symbol 0 was taken to begin. That is a little
            before the earliest path, so it can be negative at the start of a recording.
        frequency_offset: In subcarriers, common to all devices.
        received: (Mp, Bp) for :func:`estimate`, with that offset removed. Tones, and the pilots of
            bursts that overlap it, are removed too.
        ofdm: The layout of its symbols.
    """

    start: int
    frequency_offset: float
    received: np.ndarray
    ofdm: Ofdm
    _grid: Callable[..., np.ndarray] | None = None

    def grid(self, num_symbols: int | None = None) -> np.ndarray:
        """(Mp, num_symbols, B), the whole slot for :func:`detect_data`, read from the recording.

        Symbols that the recording does not hold are masked. Without ``num_symbols``, the slot ends
        where the air falls quiet or the next burst begins.
        """
        return self.grid_without(num_symbols, [])

    def grid_without(self, num_symbols: int | None, signals: list[Samples]) -> np.ndarray:
        """The same, once these signals have been taken out of the recording."""
        if self._grid is None:
            raise InputError("this burst has no recording; give its start to demodulate")
        return self._grid(num_symbols, signals)

    def __getstate__(self) -> dict:
        return vars(self) | {"_grid": None}  # an open recording cannot be pickled

    def __repr__(self) -> str:
        return f"Burst(start={self.start}, frequency_offset={self.frequency_offset:.4f})"


def find_bursts(
    samples: ArrayLike | Samples,
    system: System,
    ofdm: Ofdm,
    *,
    false_alarm_rate: float = 1e-9,
    progress: bool = True,
    frequency_offset: float | None = None,
    max_offset: float | None = None,
) -> list[Burst]:
    """Find each burst of the system's pilots, its start and its frequency offset.

    Devices that arrive within the system's delay window are one burst. Others are separate bursts,
    even if they overlap in time.

    Args:
        samples: (antennas, time), or what :func:`load_samples` returns. It is read in blocks.
        system: Any of its devices may send.
        ofdm: The symbols' layout in time.
        false_alarm_rate: At most this many bursts are expected for each sample of noise.
        progress: Whether a search that takes over two seconds shows a progress bar.
        frequency_offset: The radio's offset in subcarriers, if it is known to within half of one.
        max_offset: How many subcarriers to search on each side of that, or of 0. By default it is
            4, unless ``frequency_offset`` is given. A burst that turns up beyond is kept too.

    Returns:
        The bursts, in time order.
    """
    recording = checked_recording(samples, system, ofdm)
    offsets = checked_offsets(frequency_offset, max_offset, ofdm)
    found = searched(recording, system, ofdm, offsets, false_alarm_rate, progress, lambda x: x)
    warn_of(found.notes)
    return found.bursts


class Findings(NamedTuple):
    """The bursts, the warnings, what came nearest to a burst, and the loud runs that hold none."""

    bursts: list[Burst]
    notes: list[Note]
    nearest: str
    loud: list[range]


def checked_offsets(known: float | None, most: float | None, ofdm: Ofdm) -> Offsets:
    """The range of offsets that the caller asks for."""
    half = ofdm.fft_size / 2
    if most is None:
        most = min(DEFAULT_MAX_OFFSET, half) if known is None else 0
    centre = checks.number("frequency_offset", known or 0, -half, half)
    return Offsets(centre, checks.number("max_offset", most, 0, half))


def searched(
    recording: Samples,
    system: System,
    ofdm: Ofdm,
    offsets: Offsets,
    rate: float,
    progress: bool,
    place: Callable[[int], int],
) -> Findings:
    """:func:`find_bursts`, with ``place`` to number the samples in its messages."""
    rate = checks.number("false_alarm_rate", rate, 0, 1, strict=True)
    with shown_if_slow("find_bursts") if progress else nullcontext(unseen) as report:
        survey = search(recording, Detector(system, ofdm, offsets, rate), report)
    air, notes, bursts, cut = survey.air, [], [], []
    if air.lost is not None:
        if not survey.loudness.floor:
            recording.block(air.lost[0], air.lost[0] + 1)  # which raises the error that names it
        text = (
            f"some samples are NaN or infinite, the first at {place(air.lost[0])} on antenna "
            f"{air.lost[1]}; they were skipped. If this is a raw file, check its sample type"
        )
        notes.append(Note("lost-samples", text))
    earliest = -ofdm.body_start(int(system.symbols.min()))
    latest = survey.air.left.shape[1] - ofdm.span(int(system.symbols.max())).stop
    for fit in air.fits:
        start = max(fit.start, earliest)
        received = columns(air.with_only(fit), system, ofdm, start, fit.offset)
        received = _masked(received, air, ofdm, start, system.symbols[None])
        is_gone = np.ma.getmaskarray(received).all(axis=0).any()
        if survey.detector.clock.anchor(fit) < earliest or start > latest or is_gone:
            cut.append(place(survey.detector.clock.anchor(fit)))
        else:
            grid = partial(_grid, survey, fit, start)
            bursts.append(Burst(start, float(fit.offset), received, ofdm, grid))
    if cut:
        text = f"the recording holds only part of the burst near {listed(cut)}; it was left out"
        notes.append(Note("cut-burst", text))
    reach = 2 * survey.detector.length
    loud = [x for x in survey.loudness.events() if not air.near(x.start - reach, x.stop)]
    return Findings(bursts, notes + causes(survey, place), nearest(survey, place), loud)


def _grid(
    survey: Survey, fit: BurstFit, start: int, count: int | None, signals: Sequence[Samples] = ()
) -> np.ndarray:
    air, system, ofdm = survey.air, survey.detector.system, survey.detector.ofdm
    if count is None:
        later = [
            x.start
            for x in air.fits
            if x.start
            >= start + ofdm.span(int(system.symbols.max())).stop - survey.detector.clock.window
        ]
        room = min(later, default=survey.air.left.shape[1]) + survey.detector.clock.window - start
        most = bisect.bisect(range(MAX_SYMBOLS), room, key=lambda symbol: ofdm.span(symbol).stop)
        # A recording that is cut close to its burst has no quiet part to show the noise.
        received, fitted = on_subcarriers(air.with_only(fit), fit, system, ofdm)
        noise = min(survey.loudness.floor, 2 * float(power(received - fitted).mean()))
        count = burst_length(partial(_grid, survey, fit, start), system, noise, most)
    own = air.with_only(fit)
    left = Samples(lambda *ends: own.read(*ends) - sum(x.read(*ends) for x in signals), own.shape)
    grid = whole_grid(left, system, ofdm, start, fit.offset, count)
    return _masked(grid, air, ofdm, start, np.arange(grid.shape[1])[None, :, None])


def _masked(
    values: np.ndarray, air: Air, ofdm: Ofdm, start: int, symbols: np.ndarray
) -> np.ndarray:
    """Masked where an antenna lost samples of a symbol. ``symbols`` broadcasts to the values."""
    if air.lost is None:
        return values
    mask = np.zeros(values.shape, bool)
    for symbol in np.unique(symbols).tolist():
        first = start + ofdm.body_start(symbol)
        is_lost = air.is_lost(first, first + ofdm.fft_size)
        mask |= is_lost.reshape(-1, *[1] * (values.ndim - 1)) & (symbols == symbol)
    return np.ma.array(values, mask=mask) if mask.any() else values
