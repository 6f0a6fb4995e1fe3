"""Let Ctrl-C stop the work between two writes, and never in the middle of one."""

import signal
import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
# Ctrl-C, a plain kill, and a terminal that closes.
STOPPING = [x for x in signal.Signals if x.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Interruption:
    """Holds Ctrl-C back, except while the next item is being made.

    Attributes:
        happened: Whether the user has asked to stop.
    """

    def __init__(self) -> None:
        self.happened = self._is_open = self._is_told = False

    @contextmanager
    def held_back(self) -> Iterator[None]:
        """Take over the signals that would raise ``KeyboardInterrupt``."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = [
            number
            for number in STOPPING
            if is_main and signal.getsignal(number) is signal.default_int_handler
        ]
        for number in numbers:
            signal.signal(number, self._caught)
        try:
            yield
        finally:
            for number in numbers:
                signal.signal(number, signal.default_int_handler)

    def until_then(self, items: Generator[Item, None, None]) -> Iterator[Item]:
        """The items, until they end. Once interrupted, they may give some last ones."""
        while True:
            try:
                if self.happened and not self._is_told:
                    self._is_told = True
                    item = items.throw(KeyboardInterrupt)
                else:
                    self._is_open = not self._is_told
                    item = next(items)
                self._is_open = False
            except (StopIteration, KeyboardInterrupt) as end:
                self._is_open, self.happened = False, isinstance(end, KeyboardInterrupt)
                return
            yield item

    def _caught(self, *_: Any) -> None:
        self.happened = True
        if self._is_open:
            self._is_open, self._is_told = False, True
            raise KeyboardInterrupt
