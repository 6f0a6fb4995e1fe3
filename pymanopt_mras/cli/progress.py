"""Show that a long estimate is alive, and what it has found so far."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

QUIET_SECONDS = 3.0


class _Latest(logging.Handler):
    message = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.message = record.getMessage()


@contextmanager
def shown_if_slow(name: str) -> Iterator[None]:
    """After a few seconds, keep the time and the solver's last report on standard error."""
    logger, latest, done = logging.getLogger("pymanopt_mras"), _Latest(), threading.Event()

    def show() -> None:
        with tqdm(desc=name, bar_format="{desc}: {elapsed}{postfix}", delay=QUIET_SECONDS) as bar:
            while not done.wait(QUIET_SECONDS / 3):
                bar.set_postfix_str(latest.message, refresh=False)
                bar.update()

    thread, level = threading.Thread(target=show, daemon=True), logger.level
    logger.addHandler(latest)
    logger.setLevel(logging.INFO)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        logger.removeHandler(latest)
        logger.setLevel(level)
