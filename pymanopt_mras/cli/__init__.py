"""The ``mras`` command: flags and files go in, and files and a summary come out.

Start at ``main`` below; each command has its own file. Bad input gives one line and exit status 2.
"""

import argparse
import errno
import io
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn, TextIO

from pymanopt_mras.errors import InputError, MrasWarning
from pymanopt_mras.version import __version__
from . import demo, estimate, receive, simulate, sweep
from .interruption import STOPPING


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # so that a new flag breaks no script

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _Outlet(io.FileIO):
    """Drops what nobody reads any more, so that a closed pipe or terminal costs no work."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO):
                raise
            return len(data)


def _unbreakable(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper) or not isinstance(
        stream.buffer, io.BufferedWriter | io.FileIO
    ):
        return stream  # a notebook's, or a test's
    outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(outlet, stream.encoding, "backslashreplace", line_buffering=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = _Parser(prog="mras", description="Find active devices and estimate their channels.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, simulate, estimate, receive, sweep):
        module.register(commands)
    if arguments is None:  # the process is ours
        sys.stdout, sys.stderr = _unbreakable(sys.stdout), _unbreakable(sys.stderr)
        for number in STOPPING:  # tidy up as for Ctrl-C, unless nohup has said otherwise
            if signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, signal.default_int_handler)
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", MrasWarning)
        warnings.showwarning = show
        try:
            options = parser.parse_args(arguments)
            return options.run(options) or 0
        except InputError as error:
            _say(f"error: {error}")
            return 2
        except (MemoryError, FloatingPointError) as error:
            _say(f"error: {error or 'out of memory'}")
            return 1
        except KeyboardInterrupt as interruption:
            _say("; ".join(["interrupted", *interruption.args]))
            return 130


def _say(text: str) -> None:
    """One line on standard error, whatever a file's names hold."""
    print("mras: " + "".join(c if c.isprintable() else " " for c in text), file=sys.stderr)
