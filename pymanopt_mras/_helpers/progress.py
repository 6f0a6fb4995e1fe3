"""Progress as a callback, and a bar that shows it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str], None]
QUIET_SECONDS = 2.0


def unseen(text: str) -> None:
    """The callback that shows nothing."""


@contextmanager
def shown_if_slow(name: str) -> Iterator[Progress]:
    """After a few seconds, keep the time and the last report on standard error."""
    from tqdm import tqdm  # importing the package loads no such library

    done = threading.Event()
    with tqdm(desc=name, bar_format="{desc}: {elapsed}{postfix}", delay=QUIET_SECONDS) as bar:

        def tick() -> None:
            while not done.wait(QUIET_SECONDS / 2):
                bar.update()

        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        try:
            yield lambda text: bar.set_postfix_str(text, refresh=False)
        finally:
            done.set()
            thread.join()
