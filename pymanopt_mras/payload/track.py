"""The channels through a whole packet, which is cut into stretches that follow one another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymanopt_mras.errors import InputError
from .given import Channels
from .refining import Refined
from .rows import View
from .stretch import Drifting, Habits, Refinement, factors_of

_LONGEST = 24  # symbols in a stretch; enough to average over, and short enough to follow a drift


class Span(NamedTuple):
    """The symbols of a stretch. ``edge`` is the one that it shares with an earlier stretch."""

    symbols: np.ndarray
    edge: int | None


def spans(num_symbols: int, first_pilot: int) -> Iterator[Span]:
    """The stretch around the first pilot, then those after it, and then those before it."""
    start = int(np.clip(first_pilot - _LONGEST // 2, 0, max(num_symbols - _LONGEST, 0)))
    start *= start > _LONGEST // 4
    count = int(np.ceil((num_symbols - start) / _LONGEST - 0.25)) or 1
    first, *later = np.array_split(np.arange(start, num_symbols), count)
    yield Span(first, None)
    for part in later:
        yield Span(np.r_[part[0] - 1, part], 0)
    for stop in range(start, 0, -_LONGEST):
        part = np.arange(max(stop - _LONGEST, 0), stop + 1)
        yield Span(part, len(part) - 1)


class Track:
    """The refined channels of the stretches so far.

    A stretch starts from the estimate's channel if it holds pilots of that device. Otherwise it
    starts from the refined channel at its edge, since the estimate is then further off.

    Args:
        scale: The amplitude that is 1 in the corrections.

    Attributes:
        channels: Refined in the stretches so far, and the estimate's elsewhere.
    """

    def __init__(self, estimate: Channels, view: View, scale: float, num_symbols: int) -> None:
        self._estimate, self._view, self._scale = estimate, view, scale
        self._rows = {device: row for row, device in enumerate(estimate.active.tolist())}
        self._stretches: dict[int, tuple[int, Refinement, dict, np.ndarray]] = {}
        self._habits: dict[int, Habits] = {}
        drifts = np.zeros((3, num_symbols, len(self._rows)))
        self.channels = Drifting(estimate.active, drifts, self._unturned)

    def has_pilots(self, device: int, span: Span) -> bool:
        """Whether a device sends a pilot within a span."""
        system = self._estimate.system
        return bool(np.isin(system.symbols[system.pilots[device] != 0], span.symbols).any())

    def held(self, span: Span) -> dict[int, np.ndarray]:
        """The (M, B) channels at a span's edge, of the devices that start from those."""
        if span.edge is None or (edge := int(span.symbols[span.edge])) not in self._stretches:
            return {}
        return {n: self.channels.at(n, edge) for n in self._rows if not self.has_pilots(n, span)}

    def habits(self, span: Span) -> Habits:
        """Those that were found at a span's edge."""
        plain = Habits.plain(len(self._rows))
        return plain if span.edge is None else self._habits.get(span.symbols[span.edge], plain)

    def start(self, span: Span, held: dict[int, np.ndarray], kind: type) -> np.ndarray:
        """(B, T, K, space), the channels that a stretch starts from."""
        symbols, band = span.symbols.tolist(), self._estimate.system.num_subcarriers
        whole: np.ndarray = np.empty((band, len(symbols), len(self._rows), self._view.size), kind)
        for device, row in self._rows.items():
            channels = [held[device]] if device in held else self._through(device, symbols)
            own = np.stack([self._view.in_space(channel).T for channel in channels], axis=1)
            if not np.isfinite(own.sum()):
                raise InputError(f"device {device}'s channel has NaN or infinite values in result")
            whole[:, :, row] = (own / self._scale).astype(kind)
        return whole

    def _through(self, device: int, symbols: list[int]) -> list[np.ndarray]:
        """A device's channel at each symbol, or just one if it stands still."""
        probes = {
            x: self._given(device, x) for x in {symbols[0], symbols[len(symbols) // 2], symbols[-1]}
        }
        if all(np.array_equal(each, probes[symbols[0]]) for each in probes.values()):
            return [probes[symbols[0]]]
        return [probes[x] if x in probes else self._given(device, x) for x in symbols]

    def add(
        self, span: Span, held: dict[int, np.ndarray], steadying: np.ndarray, refined: Refined
    ) -> None:
        """Keep a refined stretch."""
        for place, symbol in enumerate(span.symbols.tolist()):
            if symbol not in self._stretches:
                self._stretches[symbol] = place, refined.refinement, held, steadying[:, place]
                self._habits[symbol] = refined.habits
                self.channels.drifts[:, symbol] = refined.refinement.drifts[:, place]

    def _given(self, device: int, symbol: int) -> np.ndarray:
        """The estimate's channel. A response seen in another device's turn may be that one's."""
        system = self._estimate.system
        if any("symbol" in fault for fault in self._estimate.faults):
            own = system.symbols[system.pilots[device] != 0]
            if system.symbols[np.abs(system.symbols - symbol).argmin()] not in own:
                symbol = int(own[np.abs(own - symbol).argmin()])
        return self._estimate.channel(device, symbol)

    def _unturned(self, device: int, symbol: int) -> np.ndarray:
        """The (M, B) channel without its drifts, refined if its stretch was."""
        if symbol not in self._stretches:
            return self._given(device, symbol)
        (place, refinement, held, steadying), row = self._stretches[symbol], self._rows[device]
        start = held[device] if device in held else self._given(device, symbol)
        if steadying[:, row].any():
            start = start * factors_of(steadying[:, [row]], start.shape[1]).ravel()
        return start + self._view.on_antennas(refinement.correction_at(row, place)) * self._scale
