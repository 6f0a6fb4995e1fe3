"""Answers of any origin, the caller's own included, in one form."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError


class Estimate(Protocol):
    """Anything with an active set and channels."""

    @property
    def active(self) -> np.ndarray: ...

    def channel(self, device: int, /) -> np.ndarray: ...


@dataclass(frozen=True)
class _Arrays:
    """An answer as plain arrays: ``channels[i]`` belongs to device ``active[i]``."""

    active: np.ndarray
    channels: Any
    scores: Any = None

    def channel(self, device: int, /, symbol: float = 0) -> np.ndarray:
        return self.channels[self.active.tolist().index(device)]


def as_estimate(answer: Any, num_devices: int) -> Any:
    """Anything with ``active``, as it is; or the same from ``Data``, or from the tuple
    ``(active, channels[, scores])``."""
    if hasattr(answer, "active"):
        return answer
    if hasattr(answer, "devices"):
        return SimpleNamespace(active=answer.devices, channel=answer.channel)
    if not isinstance(answer, tuple) or len(answer) not in (2, 3):
        raise InputError(
            f"the result is a {type(answer).__name__}; a Result, or the tuple "
            "(active, channels) or (active, channels, scores), is wanted"
        )
    active, channels, *scores = answer
    is_empty = not np.size(active) or (np.asarray(active).dtype == bool and not np.any(active))
    active = np.zeros(0, int) if is_empty else checks.indices("active", active, num_devices)
    if not hasattr(channels, "__len__") or len(channels) not in (len(active), num_devices):
        raise InputError(
            f"channels must hold one (M, B) channel for each of the {len(active)} active devices, "
            f"or for each of all {num_devices}"
        )
    own = channels if len(channels) == len(active) else [channels[n] for n in active]
    return _Arrays(active, own, *scores)
