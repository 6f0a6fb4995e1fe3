"""Copies of objects that cache what they derive."""

import copy
from functools import cached_property
from typing import Any, TypeVar

_T = TypeVar("_T")


def changed_copy(original: _T, *kept: str, **changes: Any) -> _T:
    """A shallow copy with some attributes changed, and no cached property but those ``kept``."""
    twin = copy.copy(original)
    for name in vars(original).keys() - kept:
        if isinstance(getattr(type(twin), name, None), cached_property):
            del vars(twin)[name]
    vars(twin).update(changes)
    return twin
