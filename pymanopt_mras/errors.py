"""The error that bad input raises, and the warnings, each of which has a code."""

import warnings
from collections.abc import Iterable
from typing import Literal, get_args

# Every warning's code, by the stage that raises it. The manual's table is tested against this one.
Code = Literal[
    # Describing a system, and reading files
    "units", "not-nr", "weak-links", "transposed", "iq-pairs", "centred-indices", "ignored",
    "unequal-lengths", "unequal-starts", "gap", "retuned",
    # Finding bursts
    "uncertain-offset", "uncertain-sender", "overlap", "partial-burst", "cut-burst", "unaligned",
    "lost-samples",
    # Mistakes in a capture
    "real-valued", "batch", "fftshift", "mirrored", "conjugated", "noise-hint", "unmeasured",
    "silent-antenna", "empty-subcarriers",
    # Limits of the pilots
    "ambiguous-devices", "ambiguous-delays", "ambiguous-angles", "aliased-delay", "aliased-doppler",
    "early", "neighbour", "late-path", "unseen-band",
    # Doubts about an estimate
    "poor", "misfit", "saturated", "near-threshold", "nobody", "capped", "low-rank", "ghost",
    "discounted", "hidden", "unexplained", "residual-symbol", "residual-subcarrier",
    "residual-antenna", "residual-beam", "residual-device",
    # Reading data
    "modulation", "dft-spread", "rotated", "wrong-known", "empty-mask", "no-data", "inseparable",
    "other-sender", "phase-slip", "weak-data",
    # Packets
    "undecoded", "unnamed",
    # Commands and sweeps
    "failed-slot", "failed-trials", "changed-code",
    # A warning in a file from before there were codes
    "unknown",
]  # fmt: skip
CODES: tuple[str, ...] = get_args(Code)


class InputError(ValueError):
    """An argument or a file cannot be used; the message says why."""


class MrasWarning(UserWarning):
    """The work went ahead, but something about the input limits or changes the result."""

    @property
    def code(self) -> str:
        """A stable name for the kind of warning, as in ``Result.warning_codes``."""
        return codes_of(self.args)[0] if self.args else "unknown"


class Note(str):
    """The text of a warning, which also carries the code of its kind."""

    code: Code

    def __new__(cls, code: Code, text: str) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def codes_of(messages: Iterable[str]) -> tuple[Code, ...]:
    """The code of each warning's text."""
    return tuple(each.code if isinstance(each, Note) else "unknown" for each in messages)


def warn_of(messages: Iterable[str], depth: int = 1) -> None:
    """Raise each warning, as from the code that is ``depth`` calls above the caller."""
    for message in messages:
        warnings.warn(message, MrasWarning, stacklevel=depth + 2)
