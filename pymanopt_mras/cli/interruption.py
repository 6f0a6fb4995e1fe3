"""Let Ctrl-C stop the work between two writes, and never in the middle of one."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")


class Interruption:
    """Holds Ctrl-C back, except while the next item is being made.

    Attributes:
        happened: Whether the user has asked to stop.
    """

    def __init__(self) -> None:
        self.happened = self._is_open = False

    @contextmanager
    def held_back(self) -> Iterator[None]:
        """Take over the signals that would raise ``KeyboardInterrupt``."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = [
            number
            for number in (signal.SIGINT, signal.SIGTERM)
            if is_main and signal.getsignal(number) is signal.default_int_handler
        ]
        for number in numbers:
            signal.signal(number, self._caught)
        try:
            yield
        finally:
            for number in numbers:
                signal.signal(number, signal.default_int_handler)

    def until_then(self, items: Iterator[Item]) -> Iterator[Item]:
        """The items that are finished before the user asks to stop."""
        while not self.happened:
            try:
                self._is_open = True
                item = next(items)
                self._is_open = False
            except (StopIteration, KeyboardInterrupt) as end:
                self._is_open, self.happened = False, isinstance(end, KeyboardInterrupt)
                return
            yield item

    def _caught(self, *_: Any) -> None:
        self.happened = True
        if self._is_open:
            self._is_open = False
            raise KeyboardInterrupt
