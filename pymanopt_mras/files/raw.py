"""Samples that lie one after another in a file, and recordings that are made of several."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pymanopt_mras.errors import Code, InputError, Note, warn_of
from pymanopt_mras.samples.recording import SAME_RATE, Samples


def notice(code: Code, text: str) -> None:
    """Warn of how a recording was read."""
    warn_of([Note(code, text)])


def from_pairs(pairs: np.ndarray, middle: float = 0.0) -> np.ndarray:
    """Complex numbers from a last axis of I and Q."""
    values = np.array(pairs, float, order="C")
    if pairs.dtype.kind != "f":
        values = (values - middle) / 2.0 ** (8 * pairs.dtype.itemsize - 1)
    return values.view(complex)[..., 0]


def interleaved(
    source: Any,
    kind: np.dtype,
    count: int,
    size: int,
    offset: int = 0,
    middle: float = 0.0,
    width: int | None = None,
) -> Samples:
    """From ``size`` bytes of a file or a buffer, in which the antennas take turns.

    A value may be stored in a ``width`` of fewer bytes than its type has, which are its highest.
    """
    width = width or kind.itemsize
    length, rest = divmod(size, frame := 2 * width * count)
    if rest or not length:
        raise InputError(
            f"its {size} bytes are not a whole number of samples of {frame} bytes; it is "
            "truncated or empty, or has another sample type or number of antennas"
        )
    reader: Callable = np.fromfile if isinstance(source, Path) else np.frombuffer

    def read(start: int, stop: int) -> np.ndarray:
        wanted = frame * (stop - start)
        values = reader(source, dtype=np.uint8, count=wanted, offset=offset + start * frame)
        if len(values) < wanted:
            raise InputError(f"{source} was truncated after it was opened")
        if spare := kind.itemsize - width:
            zeros = (0, spare) if kind.str[0] == ">" else (spare, 0)
            values = np.pad(values.reshape(-1, width), ((0, 0), zeros))
        return from_pairs(values.view(kind).reshape(-1, count, 2), middle).T

    return Samples(read, (count, length))


def from_array(name: str, array: Callable[[], np.ndarray]) -> Samples:
    """From a function that gives complex (antennas, time), or real numbers with I and Q last."""

    def shaped() -> np.ndarray:
        values = array()
        return values[None] if values.ndim == 1 + (values.dtype.kind != "c") else values

    values = shaped()
    is_paired = values.dtype.kind in "if" and values.shape[2:] == (2,)
    if not (is_paired or (values.dtype.kind == "c" and values.ndim == 2)) or not values.size:
        raise InputError(
            f"it holds {values.dtype} in the shape {values.shape}; complex (antennas, time) is "
            "wanted, or real numbers with a last axis of I and Q"
        )
    if (is_turned := values.shape[0] > values.shape[1]) and values.shape[1] > 1:
        notice("transposed", f"{name} has shape {values.shape}, so it was read as (time, antennas)")

    def read(start: int, stop: int) -> np.ndarray:
        block = shaped().swapaxes(0, int(is_turned))[:, start:stop]
        return from_pairs(block) if is_paired else np.array(block)

    return Samples(read, (min(values.shape[:2]), max(values.shape[:2])))


def gathered(parts: list[Samples]) -> Samples:
    """Several files as one recording: as its antennas, or in turn if they say that they follow."""
    stretches = [
        _stacked([part for part in parts if part.first_sample == offset])
        for offset in sorted({part.first_sample for part in parts})
    ]
    if len(stretches) == 1:
        return stretches[0]
    breaks = [b.first_sample - a.first_sample - a.shape[1] for a, b in pairwise(stretches)]
    if not breaks or min(breaks) < 0:
        return _stacked(parts)
    if len({(len(each), each.sample_rate_hz) for each in stretches}) > 1:
        raise InputError(
            "by their core:offset the recordings follow each other, but their antennas or sample "
            f"rates differ: {', '.join(map(repr, stretches[:8]))}"
        )
    if any(breaks):
        notice(
            "gap",
            f"by their core:offset, {sum(breaks)} samples are missing between the recordings; they "
            "were read one after another, so a burst across such a place is broken",
        )
    whole = joined(stretches)
    whole.sample_rate_hz = stretches[0].sample_rate_hz
    return whole


def _stacked(parts: list[Samples]) -> Samples:
    """Several recordings as the antennas of one."""
    if len(parts) == 1:
        return parts[0]
    rates = [part.sample_rate_hz for part in parts if part.sample_rate_hz]
    if not parts or (rates and max(rates) / min(rates) - 1 > SAME_RATE):
        raise InputError(
            "the antennas' recordings must have one sample rate; they are "
            f"{', '.join(map(repr, parts[:8])) or 'no files'}"
        )
    lengths = [part.shape[1] for part in parts]
    if min(lengths) < max(lengths):
        notice(
            "unequal-lengths",
            f"the antennas' recordings have from {min(lengths)} to {max(lengths)} samples, so all "
            "were cut to the shortest; they must begin at the same moment",
        )
    if len(starts := {part.global_index for part in parts} - {None}) > 1:
        notice(
            "unequal-starts",
            f"by their core:global_index or core:offset, the antennas' recordings begin at the "
            f"samples {list(starts)[:8]}; they were read as if they began together",
        )
    shape, rate = (sum(map(len, parts)), min(lengths)), rates[0] if rates else None
    whole = Samples(lambda *ends: np.vstack([part.read(*ends) for part in parts]), shape, rate)
    whole.first_sample = parts[0].first_sample
    return whole


def joined(parts: list[Samples]) -> Samples:
    """Several recordings, one after another in time."""
    edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()

    def read(start: int, stop: int) -> np.ndarray:
        return np.hstack(
            [
                part.read(max(start - first, 0), min(stop, last) - first)
                for part, first, last in zip(parts, edges, edges[1:], strict=False)
                if first < stop and start < last
            ]
        )

    return parts[0] if len(parts) == 1 else Samples(read, (len(parts[0]), edges[-1]))


def checked_rate(name: str, rate: Any) -> float | None:
    """A rate that a file states."""
    if rate is None:
        return None
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not 0 < rate < np.inf:
        raise InputError(
            f"its {name} is {rate!r}, and a positive number is wanted; mend it, or give "
            "sample_rate_hz (--sample-rate-hz)"
        )
    return float(rate)
