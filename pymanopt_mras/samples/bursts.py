"""Find the bursts of a system's pilots in a recording.

Matched filters show where a burst may be (``scan``). Each such place then faces a test whose rate
of false alarms does not depend on the power of the noise, or on where it comes from. Those that
pass get a start and a frequency offset (``timing``).
"""

import bisect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import checks
from ..arrays import energy, phasors
from ..checks import InputError, MrasWarning, Note
from ..signal_model.system import System
from .ofdm import Ofdm, checked_recording, columns, whole_grid
from .recording import Samples
from .scan import Peak, Scanner
from .timing import Synchroniser, offset_from_prefixes

_LEAST_PILOTS = 8  # subcarriers, for a symbol to be searched for
_CERTAIN = 100.0  # nats; symbols that match better than this count as equal
_WEAKEST = 0.25  # of the mean evidence of a device's symbols, which each of them must have
_QUIET_SECONDS = 2.0  # before the progress bar appears


@dataclass(frozen=True, eq=False, repr=False)
class Burst:
    """One occurrence of the system's pilots.

    Attributes:
        start: The sample at which the prefix of symbol 0 was taken to begin. That is a little
            before the earliest path, so it can be negative at the start of a recording.
        frequency_offset: In subcarriers, common to all devices.
        received: (Mp, Bp) for :func:`estimate`, with that offset removed.
    """

    start: int
    frequency_offset: float
    received: np.ndarray
    _grid: Callable[[int], np.ndarray] | None = None

    def grid(self, num_symbols: int) -> np.ndarray:
        """(Mp, num_symbols, B), the whole slot for :func:`detect_data`, read from the recording.

        Symbols that the recording does not hold are masked.
        """
        if self._grid is None:
            raise InputError("this burst has no recording; give its start to demodulate")
        return self._grid(num_symbols)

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
) -> list[Burst]:
    """Find each burst of the system's pilots, its start and its frequency offset.

    Several devices may send in one burst, if they arrive within the system's delay window. Their
    common offset may be up to about 0.45 subcarriers.

    Args:
        samples: (antennas, time), or what :func:`load_samples` returns. It is read in blocks.
        system: Any of its devices may send.
        ofdm: The symbols' layout in time.
        false_alarm_rate: At most this many bursts are expected for each sample of noise.
        progress: Whether a search that takes over two seconds shows a progress bar.

    Returns:
        The bursts, in time order.
    """
    from tqdm import tqdm  # importing the package loads no such library

    recording = checked_recording(samples, system, ofdm)
    rate = checks.number("false_alarm_rate", false_alarm_rate, 0, 1, strict=True)
    symbols, is_sent = _searched_symbols(system)
    scanner, clock = Scanner(system, ofdm, symbols, is_sent), Synchroniser(system, ofdm)
    peaks, total = list[Peak](), recording.shape[1]
    looks = {"unit": "sample", "unit_scale": True, "delay": _QUIET_SECONDS, "disable": not progress}
    with tqdm(desc="searching", total=total, **looks) as bar:
        for found, count in scanner.blocks(recording):
            peaks += [x for x in found if _is_real(x, recording, system, ofdm, clock.window, rate)]
            bar.update(min(count, total - bar.n))
    peaks = _apart(peaks, max(clock.length - clock.window, clock.length // 2))
    earliest, latest = -ofdm._body(symbols[0]), total - ofdm._span(int(system.symbols.max())).stop
    earliest = max(earliest, -ofdm._body(int(system.symbols.min())))
    bursts, cut = [], []
    for peak in tqdm(peaks, desc="timing", **looks | {"unit": "burst"}):
        timing = clock.timing(recording, peak.start)
        start = max(timing.start, earliest)
        if peak.start < earliest or start > latest:
            cut.append(peak.start)
        else:
            received = columns(recording, system, ofdm, start, timing.offset)
            grid = partial(whole_grid, recording, system, ofdm, start, timing.offset)
            bursts.append(Burst(start, timing.offset, received, grid))
    if cut:
        text = f"the recording holds only part of the burst near sample {cut[0]}; it was left out"
        warnings.warn(Note("cut-burst", text), MrasWarning, stacklevel=2)
    return bursts


def _searched_symbols(system: System) -> tuple[list[int], np.ndarray]:
    """The symbols that are searched for, and (N, symbols) which devices have a pilot in each."""
    symbols = np.unique(system.symbols)
    counts = (system.pilots != 0).astype(int) @ (system.symbols[:, None] == symbols)
    is_sent = counts >= _LEAST_PILOTS
    if not is_sent.any(axis=1).all():
        raise InputError(
            f"the pilot in row {is_sent.any(axis=1).argmin()}, counting from 0, has fewer than "
            f"{_LEAST_PILOTS} subcarriers in each symbol, which is too few to search for; give its "
            "start to demodulate"
        )
    return symbols[is_sent.any(axis=0)].tolist(), is_sent[:, is_sent.any(axis=0)]


def _is_real(
    peak: Peak, recording: Samples, system: System, ofdm: Ofdm, window: int, rate: float
) -> bool:
    """Whether every symbol of the peak's device matches, and all together pass the rate."""
    early = min(window, ofdm._prefix(int(system.symbols.min()))) // 2
    offset = offset_from_prefixes(recording, system, ofdm, peak.start)
    received = columns(recording, system, ofdm, peak.start - early, offset)
    pilot = system.pilots[peak.device] * phasors(
        -2 * np.pi * early / ofdm.fft_size * system.subcarriers
    )
    parts = [(system.symbols == symbol) & (pilot != 0) for symbol in np.unique(system.symbols)]
    nats = np.array(
        [
            _evidence(received[:, own], pilot[own], system.subcarriers[own], system)
            for own in parts
            if own.sum() >= _LEAST_PILOTS
        ]
    )
    # Under noise each symbol's evidence is exponential, so their sum has a gamma distribution.
    needed = special.gammainccinv(len(nats), rate / system.num_devices / nats.shape[1])
    is_even = nats.min(axis=0) >= _WEAKEST * nats.mean(axis=0)
    return bool(np.any(is_even & (nats.sum(axis=0) > min(needed, _CERTAIN * len(nats) - 1))))


def _evidence(
    received: np.ndarray, pilot: np.ndarray, subcarriers: np.ndarray, system: System
) -> list[float]:
    """Minus the log of the chance that noise matches one symbol's pilot so well.

    There are four values: for one path at each of three delays, and for a whole delay window. Each
    comes from the share of the pilot that lies in the span of the antennas' signals. That share has
    a beta distribution, however the noise is correlated across the antennas.
    """
    if not received.any():
        return [0.0] * 4
    received = received / np.abs(received).max()
    sizes = np.linalg.norm(received, axis=0)
    limited = received / np.maximum(sizes, np.median(sizes) + 1e-9)  # so that no tone dominates
    _, values, rows = np.linalg.svd(limited, full_matrices=False)
    rows = rows[: min(np.count_nonzero(values > 1e-6 * values[0]), len(pilot) // 4)]
    count = min(system.num_delays, len(pilot) // 4)
    delays = np.r_[-0.5, 0, 0.5, np.arange(count) - count // 4]
    atoms = pilot * phasors(-2 * np.pi / system.num_subcarriers * np.outer(delays, subcarriers))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    nats = []
    for basis in (*atoms[:3, None], np.linalg.qr(atoms[3:].T)[0].T):
        inside, share = len(basis) * len(rows), energy(basis @ rows.conj().T)
        most = min(len(basis), len(rows))
        chance = special.betainc(most * len(pilot) - inside, inside, max(1 - share / most, 0))
        nats.append(-np.log(max(chance, np.exp(-_CERTAIN))))
    return nats


def _apart(peaks: list[Peak], distance: int) -> list[Peak]:
    """In time order, the peaks that have no higher one within this distance."""
    kept: list[Peak] = []
    for peak in sorted(peaks, reverse=True):
        at = bisect.bisect(kept, peak.start, key=lambda each: each.start)
        if all(abs(peak.start - each.start) >= distance for each in kept[max(at - 1, 0) : at + 1]):
            kept.insert(at, peak)
    return kept
