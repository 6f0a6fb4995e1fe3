"""The passes over one slot: find some devices, read them, cancel them, and look again.

There are three ways to find devices, and the cheapest goes first: the memory, a quick search that
the data steers, and the method's own search. Whenever one of them gives a packet, the cheapest has
its turn again. It all ends when only noise is left, or when none of them gives any.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import rms
from pymanopt_mras.errors import MrasWarning
from pymanopt_mras.payload.detect import read_data
from pymanopt_mras.payload.given import Channels, channels_of
from .memory.memory import Memory
from .memory.recall import Recall
from .remainder import Remainder
from .steering import Steered
from .streams import Streams

_GUESSED, _RECALLED, _LEAST_ERROR = 0.2, 0.05, 0.003  # the errors of starts, over their powers
_BRIEFLY, _PATIENTLY = 5, 12  # rounds that may give no packet
_MOSTLY_STAYING = 0.4  # the share of the devices, from which the memory is asked first
_FEW_ROWS = 8  # under which a sender can look like noise
_SURPRISING = 4.0  # nats


class Searched(NamedTuple):
    """The last search's channels, and every warning of the searches and of reading their data."""

    channels: Channels | None
    notes: list[str]


class Chain:
    """One slot's passes.

    Args:
        search: Gives a method's answer for an (Mp, symbols, B) grid.
        is_steered: Whether devices that the method has not found may be sought.

    Attributes:
        passes: How many there have been.
    """

    def __init__(
        self,
        remainder: Remainder,
        grid: Any,
        search: Callable[[np.ndarray], Any],
        memory: Memory | None,
        rounds: int,
        *,
        is_steered: bool,
    ) -> None:
        self._remainder, self._site, self._grid = remainder, remainder.site, grid
        self._search, self._memory, self._rounds = search, memory, rounds
        self._is_steered = is_steered and len(self._site.steering_waves) > 0
        self.passes, self.found = 0, Searched(None, [])
        self._recall: Recall | None = None
        self._tried: set[tuple[int, int]] = set()

    def run(self, most: int) -> None:
        """The last of so many passes is always the method's search."""
        decoded, level, ways = self._remainder.decoded, 0, self._ways()
        self._is_one_pass = most == 1
        while level < len(ways) and self.passes < most:
            way, count = self._searched if self.passes == most - 1 else ways[level], len(decoded)
            way()
            self.passes += len(decoded) > count or way == self._searched
            if len(decoded) == count:
                level += 1
                continue
            level, self._tried = 0, set()
            self.found = self.found if way == self._searched else self.found._replace(channels=None)
            if self._is_done():
                return

    def _ways(self) -> list[Callable]:
        if self._site.view.changes:  # streams need rows that stand still
            return [self._searched]
        recalled = [self._recalled] * bool(self._memory and self._memory.known)
        is_trusted = self._memory is not None and self._memory.staying > _MOSTLY_STAYING
        brief, patient = (
            [lambda x=x: self._steered(x)] * self._is_steered for x in (_BRIEFLY, _PATIENTLY)
        )
        return [*recalled * is_trusted, *brief, self._searched, *patient * 2]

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

    def _recalled(self) -> None:
        """The remembered devices that the pilots seem to hold. The data tests each."""
        assert self._memory is not None
        remainder, operator = self._remainder, self._site.operator
        self._recall = self._recall or self._memory.recall(operator)
        signal = remainder.pilots()[operator.columns].T
        if guesses := self._recall.guesses(signal, list(remainder.decoded)):
            starts = {each.device: each.channel for each in guesses}
            self._streamed(starts, np.array([each.error for each in guesses]), _PATIENTLY)

    def _steered(self, patience: int) -> None:
        if starts := Steered(self._remainder).guesses(self._tried):
            Streams(self._remainder, starts, _GUESSED).run(patience)

    def _streamed(self, starts: dict[int, np.ndarray], errors: Any, patience: int) -> None:
        """From (M, B) channels in the remainder's units."""
        rows = {n: self._site.view.in_space(x).T.astype(np.complex64) for n, x in starts.items()}
        if rows:
            Streams(self._remainder, rows, errors).run(patience)

    def _searched(self) -> None:
        """The method's channels go to the cheaper reader first, and then to ``detect_data``."""
        remainder, before = self._remainder, set(self._remainder.decoded)
        grid = remainder.as_given() if before else self._grid
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MrasWarning)
            found = channels_of(
                self._search(grid), np.ma.filled(grid, 0), remainder.is_measured
            ).without(before)
            devices, last = found.active.tolist(), self._site.packet.num_symbols - 1
            starts = {n: found.channel(n, 0) / remainder.scale for n in devices}
            is_still = all(
                np.array_equal(found.channel(n, 0), found.channel(n, last)) for n in devices
            )
            if is_still and not (self._is_one_pass or self._site.view.changes):
                errors = found.error_variance_at(0, None)
                powers = np.array([rms(x) * remainder.scale for x in starts.values()]) ** 2 + 1e-300
                shares = _RECALLED if errors is None else np.clip(errors / powers, _LEAST_ERROR, 1)
                self._streamed(starts, shares, _PATIENTLY)
            elif not self._site.view.changes:
                self._detected(found, grid, 0)
            new = remainder.decoded.keys() - before
            if not new or (self._is_one_pass and len(new) < len(devices)):
                self._detected(found, grid, self._rounds)
        for other in (each for each in caught if each.category is not MrasWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        notes = [each.message.args[0] for each in caught if isinstance(each.message, MrasWarning)]
        self.found = Searched(found, notes + self.found.notes)

    def _detected(self, found: Channels, grid: np.ndarray, rounds: int) -> None:
        """``detect_data`` follows phases, offsets and motion, so its channels change in time."""
        remainder, packet = self._remainder, self._site.packet
        if not len(found.active):
            return
        data = read_data(found, grid, packet.masked_format, rounds)
        for device, payload in packet.decode(data).items():
            if device not in remainder.decoded:
                gain = 10 ** (data.gain_db[found.active == device].item() / 20)
                each = [data.channel(device, symbol) for symbol in range(packet.num_symbols)]
                each = each[:1] if all(np.array_equal(x, each[0]) for x in each) else each
                channel = np.stack([self._site.view.in_space(x).T for x in each], axis=1)
                remainder.take_off(device, payload, channel * (gain / remainder.scale), 1 / gain)
