"""Choose among a burst's likely starts and offsets, by what each explains of the samples.

Most of a Zadoff-Chu pilot also matches a whole subcarrier away, with another delay and perhaps as
another device. Only the band's edges and the symbols' ends tell the two apart. So a first fit is
checked, and its rivals are fitted too unless the check rules them out.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.signal_model.system import System
from .ofdm import Ofdm, columns
from .recording import Samples
from .scan import Peak, Scanner
from .timing import BurstFit, Synchroniser, offset_from_prefixes
from .turns import Turns

FAR = 40  # subcarriers beyond the range, out to which an offset is still found if nothing else is
_RIVAL = 0.55  # of the best height; half a step of the offset and half a sample cost about so much
_MOST_RIVALS = 10
_ALIKE = 0.3  # of a pilot's energy, which a shifted one must match to be a rival
_LEFT = 0.1  # of the fit's energy, which it may leave beyond the noise and still pass the check
_SURE_NATS = 6.0  # by which one fit must beat another
_PRIOR_NATS = 4.0  # in favour of an offset that was expected
_SAME = 0.2  # subcarriers, within which two offsets are the same radio's
_USUAL = 3  # bursts that settle a radio's offset


class Offsets(NamedTuple):
    """The range that is searched, in subcarriers."""

    centre: float
    most: float

    def tried(self) -> np.ndarray:
        """Half a subcarrier apart, and the nearest to the centre first."""
        steps = np.arange(-np.ceil(2 * self.most - 0.5), np.ceil(2 * self.most - 0.5) + 1) / 2
        return self.centre + steps[np.argsort(np.abs(steps), kind="stable")]

    def holds(self, offset: float) -> bool:
        """Whether an offset lies in it, or is as near to it as a search can tell."""
        return abs(offset - self.centre) <= self.most + 0.5

    def beyond(self) -> np.ndarray:
        """The offsets that are tried only for what nothing in the range explains."""
        return np.setdiff1d(self._replace(most=self.most + FAR).tried(), self.tried())


class BurstChoice(NamedTuple):
    """The best fit, and one at another offset or start that is nearly as good, if there is any."""

    fit: BurstFit
    rival: BurstFit | None = None


class Chooser:
    """Fits the burst behind a peak, where a quiet sample has the power ``noise``.

    Attributes:
        turns: Knows the devices that look like each other at another start.
    """

    def __init__(
        self,
        system: System,
        ofdm: Ofdm,
        scanner: Scanner,
        clock: Synchroniser,
        offsets: Offsets,
        noise: float,
    ) -> None:
        self._system, self._ofdm, self._scanner, self._clock = system, ofdm, scanner, clock
        self._offsets, self._seen, self._noise = offsets, list[float](), noise
        self._shifts: dict[int, list[int]] = {}
        self.turns = Turns(system, ofdm)

    def choose(self, recording: Samples, fit: BurstFit) -> BurstChoice:
        """A first fit, or the best of its rivals, which may lie beyond the range of offsets."""
        first = Peak(0, self._clock.anchor(fit), int(fit.devices[0]), fit.offset)
        fit, *twins = (
            self.first_fit(recording, first._replace(start=first.start + shift)) if shift else fit
            for shift in self.turns.best_shifts(recording, fit, self._noise)[:2]
        )
        if self._passes(recording, fit) and self._offsets.holds(fit.offset):
            choice = BurstChoice(fit)
        else:
            fits = [fit, *self._rivals(recording, fit, self._offsets.tried(), _MOST_RIVALS)]
            choice = self._best(fits)
            if self._lacks_an_edge(recording, choice.fit) or not self._offsets.holds(fit.offset):
                fits += self._rivals(recording, choice.fit, self._offsets.beyond(), 4)
                choice = self._best(fits)
        self._seen = [*self._seen[-30:], choice.fit.offset]
        return choice if choice.rival or not twins else choice._replace(rival=twins[0])

    def first_fit(self, recording: Samples, peak: Peak) -> BurstFit:
        """From the prefixes' offset if they give one near the peak's, since it is the finer."""
        offset = peak.offset
        told = offset_from_prefixes(recording, self._system, self._ofdm, peak.start)
        if told is not None and abs(step := (told - offset + 0.5) % 1 - 0.5) < 0.35:
            offset += step
        fit = self._clock.fit(recording, peak.start, offset)
        if fit.explained < fit.bar:  # at an offset that is a little wrong, far symbols cancel
            step = self._ofdm.fft_size / self._clock.length / 2
            other = self._clock.fit(recording, peak.start, offset + step)
            fit = max(fit, other, key=lambda each: each.explained)
        if (
            abs(self._clock.anchor(fit) - peak.start) > self._ofdm.fft_size // 2
        ):  # it saw only a part
            fit = self._clock.fit(recording, self._clock.anchor(fit), fit.offset)
        return fit

    def _rivals(
        self, recording: Samples, fit: BurstFit, offsets: np.ndarray, most: int
    ) -> list[BurstFit]:
        """The fits of the highest peaks near a burst, at most one for each offset and start."""
        anchor, reach = self._clock.anchor(fit), self._ofdm.fft_size + max(self._ofdm.prefix)
        starts = range(anchor - reach, anchor + reach + 1)
        near = [self._scanner.peaks(recording, starts, x).whole for x in (fit.offset, *offsets)]
        peaks = sorted((max(each) for each in near if each), reverse=True)
        fits = [fit]
        for peak in peaks:
            if peak.height < _RIVAL * peaks[0].height or len(fits) > most:
                break
            if not any(self._is_like(each, peak) for each in fits):
                fits.append(self.first_fit(recording, peak))
        return fits[1:]

    def _is_like(self, fit: BurstFit, peak: Peak) -> bool:
        is_near = abs(peak.start - self._clock.anchor(fit)) <= self._ofdm.fft_size // 2
        return is_near and abs(peak.offset - fit.offset) <= 0.3

    def _best(self, fits: list[BurstFit]) -> BurstChoice:
        """Each path costs what noise could have given it."""
        bar = min(fit.bar for fit in fits)
        noise = max(self._noise, 1e-4 * max(fit.explained for fit in fits))
        nats = [(fit.explained - bar * fit.count) / noise + self._prior(fit) for fit in fits]
        order = np.argsort(nats)[::-1]
        best = fits[order[0]]
        for place in order[1:]:
            other = fits[place]
            is_other = abs(other.offset - best.offset) > 0.5 and other.senders != best.senders
            if is_other and nats[place] > nats[order[0]] - _SURE_NATS:
                return BurstChoice(best, other)
        return BurstChoice(best)

    def _prior(self, fit: BurstFit) -> float:
        is_central = abs(fit.offset - self._offsets.centre) < 0.5
        return _PRIOR_NATS * (
            is_central + self._times_seen(fit) - 2 * (not self._offsets.holds(fit.offset))
        )

    def _times_seen(self, fit: BurstFit) -> int:
        return min(sum(abs(fit.offset - other) < _SAME for other in self._seen), _USUAL)

    def _passes(self, recording: Samples, fit: BurstFit) -> bool:
        """Whether a fit explains each symbol, and rules out the offsets at which others could."""
        received, fitted = on_subcarriers(recording, fit, self._system, self._ofdm)
        is_usual = self._times_seen(fit) >= _USUAL
        if np.min(symbol_gains(received, fitted, self._system)[1]) < 0.75:
            return False
        excess = energy(received - fitted) - self._noise * (received.size + 3 * received.size**0.5)
        if excess > _LEFT * energy(fitted) and not is_usual:
            return False
        gained, sizes = self._edges(fit, received, fitted)
        if is_usual:
            return bool(np.all(gained > -_SURE_NATS * self._noise))
        return bool(np.all(gained > np.maximum(_SURE_NATS * self._noise, 0.5 * sizes)))

    def _lacks_an_edge(self, recording: Samples, fit: BurstFit) -> bool:
        gained, sizes = self._edges(fit, *on_subcarriers(recording, fit, self._system, self._ofdm))
        return bool(np.any(gained < 0.3 * sizes - 2 * np.sqrt(2 * self._noise * sizes)))

    def _edges(self, fit: BurstFit, received: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """For each rival shift, the energy that the fit explains on the subcarriers that the rival
        would leave empty, and its own energy there."""
        system, device = self._system, int(fit.devices[0])
        gained = (power(received) - power(received - fitted)).sum(axis=0)
        sizes = power(fitted).sum(axis=0)
        is_sent = system.pilots[list(fit.senders)].any(axis=0)
        places = system.symbols * 4 * (system.num_subcarriers + FAR) + system.subcarriers
        edges = [
            is_sent & ~np.isin(places, places[is_sent] + k) for k in self._rival_shifts(device)
        ]
        return np.reshape([(gained @ edge, sizes @ edge) for edge in edges], (-1, 2)).T

    def _rival_shifts(self, device: int) -> list[int]:
        """The subcarriers by which some pilot can be moved to look like this one, with a delay."""
        if device not in self._shifts:
            system, most = self._system, int(2 * self._offsets.most + 2)
            own = system.symbols == system.symbols[np.abs(system.pilots[device]).argmax()]
            band = np.zeros(
                (system.num_devices, 2 * system.num_subcarriers + 2 * most), np.complex64
            )
            band[:, system.subcarriers[own]] = system.pilots[:, own] / np.abs(system.pilots).max()
            band /= np.linalg.norm(band, axis=1, keepdims=True) + 1e-30
            self._shifts[device] = [
                sign * shift
                for shift in range(1, min(most, FAR) + 1)
                for sign in (1, -1)
                if power(fft.fft(np.roll(band, sign * shift, 1) * band[device].conj())).max()
                > _ALIKE
            ]
        return self._shifts[device]


def on_subcarriers(
    recording: Samples, fit: BurstFit, system: System, ofdm: Ofdm
) -> tuple[np.ndarray, np.ndarray]:
    """A burst's (rows, Bp) columns, and those of its fit."""
    fitted = Samples(fit.signal, recording.shape)
    received, own = (columns(x, system, ofdm, fit.start, fit.offset) for x in (recording, fitted))
    return received, own


def symbol_gains(
    received: np.ndarray, fitted: np.ndarray, system: System
) -> tuple[np.ndarray, np.ndarray]:
    """The symbols that hold much of a fit, and how much of it each has, where all have 1."""
    sizes = np.bincount(system.symbols, power(fitted).sum(axis=0))
    symbols, products = np.flatnonzero(sizes >= 0.2 * sizes.max()), np.vecdot(fitted.T, received.T)
    sums = np.array([products[system.symbols == symbol].sum() for symbol in symbols])
    return symbols, np.abs(sums) / (sizes[symbols] + 1e-300)
