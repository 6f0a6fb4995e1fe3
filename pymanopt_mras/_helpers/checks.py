"""Argument checks. Each error names the argument, what was given and what is wanted."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError

MAX_ENTRIES = 2**28
"""No array may have more entries than this: 4 GiB of complex doubles."""


def integer(name: str, value: Any, low: int, high: float = math.inf, why: str = "") -> int:
    """Return ``value`` as an int from ``low`` to ``high``; whole floats pass."""
    value = _scalar(value)
    if not (_is_real(value) and low <= value <= high and value != math.inf and value == int(value)):
        wanted = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        reason = f" ({why})" if why else ""
        raise InputError(f"{name} is {_brief(value)}; it must be a whole number {wanted}{reason}")
    return int(value)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return ``value`` as a finite float from ``low`` to ``high``, ends excluded if strict."""
    value = _scalar(value)
    inside = _is_real(value) and (low < value < high if strict else low <= value <= high)
    if not (inside and math.isfinite(value)):
        words = ("above", "below") if strict else ("at least", "at most")
        ends = [f" {w} {e:g}" for w, e in zip(words, (low, high), strict=True) if math.isfinite(e)]
        raise InputError(
            f"{name} is {_brief(value)}; it must be a finite number{' and'.join(ends)}"
        )
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool; 0 and 1 pass, as MATLAB's files have them."""
    if not isinstance(value := _scalar(value), numbers.Real) or value not in (0, 1):
        raise InputError(f"{name} is {_brief(value)}; True or False is wanted")
    return bool(value)


def numeric_array(name: str, value: Any, *, real: bool = False) -> np.ndarray:
    """Return a finite, C-ordered copy of ``value`` in double precision."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; an array is wanted") from None
    if array.dtype.kind not in ("iuf" if real else "iufc"):
        wanted = "real numbers" if real else "numbers"
        raise InputError(f"{name} holds values of type {array.dtype}; {wanted} are wanted")
    bad = ~np.isfinite(array)
    if bad.any():
        first = tuple(int(i) for i in np.argwhere(bad)[0])
        raise InputError(
            f"{name} has {bad.sum()} NaN or infinite value(s), the first at {first} counting "
            "from 0; every value must be finite"
        )
    return np.array(array, dtype=float if real else complex, order="C")


def indices(
    name: str, value: Any, size: int, base: int = 0, advice: str = "", if_repeated: str | None = ""
) -> np.ndarray:
    """Return indices from 0, given as indices from ``base`` or as a logical mask.

    ``advice`` ends the error for an index out of range, and ``if_repeated`` the one for a repeat.
    None allows repeats.
    """
    if getattr(value, "dtype", None) == np.bool_ or _is_list_of_bools(value):
        if np.shape(value) != (size,):
            raise InputError(f"{name} is a mask of shape {np.shape(value)}; ({size},) is wanted")
        value = np.flatnonzero(value) + base
    array = numeric_array(name, value, real=True)
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}; a vector of indices is wanted")
    if (fractional := array[array != np.round(array)]).size:
        raise InputError(f"{name} holds {fractional[0]:g}; indices must be whole numbers")
    if (outside := array[(array < base) | (array >= size + base)]).size:
        raise InputError(
            f"{name} holds {outside[0]:g}; indices must run from {base} to {size - 1 + base}"
            + advice
        )
    values, counts = np.unique(array, return_counts=True)
    if counts.max() > 1 and if_repeated is not None:
        raise InputError(
            f"{name} repeats {values[counts.argmax()]:g}; indices must be distinct{if_repeated}"
        )
    return array.astype(np.int64) - base


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """Return ``value`` if it is allowed; otherwise name the nearest allowed word."""
    allowed = list(allowed)
    if isinstance(value, str) and value in allowed:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), allowed, n=1, cutoff=0.4)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    raise InputError(f"unknown {name} {_brief(value)}{hint} Known: {', '.join(allowed) or 'none'}")


def generator(rng: Any) -> np.random.Generator:
    """Return ``rng`` itself, or a Generator seeded with it."""
    if isinstance(rng, np.random.Generator):
        return rng
    return np.random.default_rng(integer("rng", rng, 0, why="or a numpy Generator"))


def within_limit(what: str, *sizes: int) -> None:
    """Refuse an array of these sizes before anything allocates it."""
    if math.prod(sizes) > MAX_ENTRIES:
        shape = " x ".join(str(size) for size in sizes)
        raise InputError(f"{what} is {shape}; the limit is {MAX_ENTRIES} entries")


def _scalar(value: Any) -> Any:
    """The number in a NumPy, PyTorch or JAX array that holds just one; otherwise the value."""
    is_single = hasattr(value, "item") and math.prod(getattr(value, "shape", (0,))) == 1
    return value.item() if is_single else value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_list_of_bools(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, bool) for v in value)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
