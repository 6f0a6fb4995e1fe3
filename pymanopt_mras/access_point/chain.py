"""The passes over one slot: find some devices, read them, cancel them, and look again.

There are three ways to find devices, and the cheapest goes first: the memory, a quick search that
the data steers, and the method's own search. Whenever one of them gives a packet, the cheapest has
its turn again. It all ends when only noise is left, or when none of them gives any.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import rms
from pymanopt_mras.errors import MrasWarning
from pymanopt_mras.payload.detect import read_data
from pymanopt_mras.payload.given import Channels, channels_of
from .memory.recall import Recall
from .remainder import Remainder
from .steering import Steered
from .streams import Streams

Search = Callable[[np.ndarray], Any]  # gives a method's answer for an (Mp, symbols, B) grid
AtSymbol = Callable[[int], np.ndarray]  # gives an (M, B) channel in the caller's units

_GUESSED, _UNKNOWN, _LEAST_ERROR = 0.2, 0.05, 0.003  # the errors of starts, over their powers
_BRIEFLY, _PATIENTLY = 5, 12  # rounds that may give no packet
_FEW_ROWS = 8  # under which a sender can look like noise
_SURPRISING = 4.0  # nats
_FOUND = 25.0  # nats, from which a remembered device counts as found


class Chain:
    """One slot's passes.

    Args:
        grid: As the caller gave it.
        recall: The remembered devices, if they are worth a try.
        is_steered: Whether devices that the method has not found may be sought.

    Attributes:
        passes: How many there have been.
        found: The devices that were found in or since the last pass that gave a packet.
        notes: Every warning of the searches, and of reading their data; the latest first.
    """

    def __init__(
        self,
        remainder: Remainder,
        grid: Any,
        search: Search,
        recall: Recall | None,
        rounds: int,
        *,
        is_steered: bool,
    ) -> None:
        self._remainder, self._site, self._grid = remainder, remainder.site, grid
        self._search, self._recall, self._rounds = search, recall, rounds
        self._is_steered = is_steered and len(self._site.steering_waves) > 0
        self.passes, self.found, self.notes = 0, dict[int, AtSymbol](), list[str]()
        self._tried, self._is_one_pass = set[tuple[int, int]](), False

    def run(self, most: int) -> None:
        """The last of so many passes is always the method's search."""
        decoded, level, ways = self._remainder.decoded, 0, self._ways()
        self._is_one_pass = most == 1
        while level < len(ways) and self.passes < most:
            way, count = self._searched if self.passes == most - 1 else ways[level], len(decoded)
            found = way()
            self.passes += len(decoded) > count or way == self._searched
            if way == self._recalled and not decoded:  # it will hardly do better later
                ways.remove(way)
                self.found |= found
                continue
            if len(decoded) == count:
                level, self.found = level + 1, self.found | found
                continue
            level, self.found, self._tried = 0, found, set()
            if self._is_done():
                return

    def _ways(self) -> list[Callable[[], dict[int, AtSymbol]]]:
        if self._site.view.changes:  # streams need rows that stand still
            return [self._searched]
        first = [] if self._recall is None else [self._recalled]
        if not self._is_steered:
            return [*first, self._searched]
        brief, patient = (partial(self._steered, x) for x in (_BRIEFLY, _PATIENTLY))
        return [*first, brief, self._searched, patient, patient]

    def _is_done(self) -> bool:
        """Fit the decoded devices again, and more freely only if that leaves more than noise.

        A little more is usually their misfit, and few rows can hide a sender. There the pilots say
        whether anyone is left.
        """
        remainder, is_still = self._remainder, not self._site.view.changes
        for improve in (remainder.refit_all, remainder.refit_all, remainder.polish):
            improve()
            excess = remainder.excess()
            if excess.is_far_more:
                return False
            if excess.is_a_sender or (excess.could_be_read and not is_still):
                continue
            is_plain = remainder.left.shape[2] >= _FEW_ROWS and not excess.could_be_read
            return is_plain or not is_still or Steered(remainder).surprise() < _SURPRISING
        return False

    def _recalled(self) -> dict[int, AtSymbol]:
        """The remembered devices that the pilots seem to hold. The data tests each."""
        assert self._recall is not None
        remainder = self._remainder
        signal = remainder.pilots()[self._site.operator.columns].T
        guesses = self._recall.guesses(signal, list(remainder.decoded))
        self._streamed({x.device: x.channel for x in guesses}, [x.error for x in guesses])
        return {x.device: _still(x.channel, remainder.scale) for x in guesses if x.nats > _FOUND}

    def _steered(self, patience: int) -> dict[int, AtSymbol]:
        """Its guesses are too rough to count as found."""
        if starts := Steered(self._remainder).guesses(self._tried):
            Streams(self._remainder, starts, _GUESSED).run(patience)
        return {}

    def _streamed(self, starts: dict[int, np.ndarray], errors: Any) -> None:
        """From (M, B) channels in the remainder's units."""
        rows = {n: self._site.view.in_space(x).T.astype(np.complex64) for n, x in starts.items()}
        if rows:
            Streams(self._remainder, rows, np.clip(errors, _LEAST_ERROR, 1)).run(_PATIENTLY)

    def _searched(self) -> dict[int, AtSymbol]:
        """The method's search, whose warnings are kept back until the packets are known."""
        remainder = self._remainder
        grid = remainder.as_given() if remainder.decoded else self._grid
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MrasWarning)
            found = channels_of(self._search(grid), np.ma.filled(grid, 0), remainder.is_measured)
            found = found.without(remainder.decoded)
            if len(found.active):
                self._read(found, grid)
        for other in (each for each in caught if each.category is not MrasWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        self.notes[:0] = [x.message.args[0] for x in caught if isinstance(x.message, MrasWarning)]
        return {device: partial(found.channel, device) for device in found.active.tolist()}

    def _read(self, found: Channels, grid: np.ndarray) -> None:
        """A cheaper reader goes first, and then ``detect_data``."""
        remainder, devices, changes = (
            self._remainder,
            found.active.tolist(),
            self._site.view.changes,
        )
        starts, last = {n: found.channel(n, 0) for n in devices}, self._site.packet.num_symbols - 1
        is_still = all(np.array_equal(starts[n], found.channel(n, last)) for n in devices)
        if is_still and not (self._is_one_pass or changes):
            errors = found.error_variance_at(0, None)
            powers = np.array([rms(x) for x in starts.values()]) ** 2 + 1e-300
            scaled = {n: x / remainder.scale for n, x in starts.items()}
            self._streamed(scaled, _UNKNOWN if errors is None else errors / powers)
        elif not changes:
            self._detected(found, grid, 0)
        count = len(remainder.decoded.keys() & devices)
        if not count or (self._is_one_pass and count < len(devices)):
            self._detected(found, grid, self._rounds)

    def _detected(self, found: Channels, grid: np.ndarray, rounds: int) -> None:
        """``detect_data`` follows phases, offsets and motion, so its channels change in time."""
        remainder, packet = self._remainder, self._site.packet
        data = read_data(found, grid, packet.masked_format, rounds)
        for device, payload in packet.decode(data).items():
            if device not in remainder.decoded:
                gain = 10 ** (data.gain_db[found.active == device].item() / 20)
                each = [data.channel(device, symbol) for symbol in range(packet.num_symbols)]
                each = each[:1] if all(np.array_equal(x, each[0]) for x in each) else each
                channel = np.stack([self._site.view.in_space(x).T for x in each], axis=1)
                remainder.take_off(device, payload, channel * (gain / remainder.scale), 1 / gain)


def _still(channel: np.ndarray, scale: float) -> AtSymbol:
    return lambda _: channel * np.complex128(scale)
