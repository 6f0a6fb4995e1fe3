"""Scores of an estimate against the truth."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from . import checks
from .arrays import decibels, energy
from .checks import InputError
from .simulation.trial import Trial


class Estimate(Protocol):
    """Anything with an active set and channels."""

    @property
    def active(self) -> np.ndarray: ...

    def channel(self, device: int, /) -> np.ndarray: ...


@dataclass(frozen=True)
class ActivityErrors:
    """The miss rate among active devices and the false-alarm rate among silent ones."""

    miss_rate: float
    false_alarm_rate: float

    @property
    def aer(self) -> float:
        """The activity error rate, their sum."""
        return self.miss_rate + self.false_alarm_rate


def activity_errors(truth: Trial, result: Estimate) -> ActivityErrors:
    """Compare active sets. A rate with no devices to count over is zero.

    Args:
        truth: The simulated trial.
        result: Anything whose ``active`` holds device indices.

    Returns:
        The miss rate, the false-alarm rate and their sum, ``aer``.
    """
    num_devices, sent = truth.system.num_devices, set(truth.active.tolist())
    found = set()
    if np.size(result.active):
        found = set(checks.indices("active", result.active, num_devices).tolist())
    return ActivityErrors(
        len(sent - found) / max(len(sent), 1), len(found - sent) / max(num_devices - len(sent), 1)
    )


def nmse(
    truth: Trial, result: Estimate, *, form: str = "standard", symbols: Iterable[float] = (0,)
) -> float:
    """The channel error over the truly active devices and all M x B entries.

    Args:
        truth: The simulated trial.
        result: The estimate. A missed device counts as zeros.
        form: ``"standard"`` is ``10 log10(sum |H - H_est|^2 / sum |H|^2)``, in dB. ``"paper"``
            is the plain ratio ``|H - H_est| / |H_est|``, infinite if nothing was found.
        symbols: The symbols to sum over, for channels that change.

    Returns:
        One number; lower is better.
    """
    checks.choice("form", form, ("standard", "paper"))
    if not len(truth.active):
        raise InputError("NMSE is undefined for a trial with no active device")
    error = true_energy = estimated_energy = 0.0
    for device, symbol in itertools.product(truth.active.tolist(), checked_symbols(symbols)):
        when = {"symbol": symbol} if symbol else {}  # a caller's own estimate may have no symbols
        channel = truth.channel(device, **when)
        estimated = np.zeros_like(channel)
        if device in result.active:
            estimated = checks.numeric_array("channel", result.channel(device, **when))
        if estimated.shape != channel.shape:
            raise InputError(f"channel has shape {estimated.shape}; {channel.shape} is wanted")
        error += energy(channel - estimated)
        true_energy += energy(channel)
        estimated_energy += energy(estimated)
    if form == "paper":
        return float(np.sqrt(error / estimated_energy)) if estimated_energy else np.inf
    return decibels(error / true_energy)


def checked_symbols(symbols: Iterable[float]) -> list[float]:
    """The caller's symbols as a list, which must hold at least one number."""
    given = list(symbols) if isinstance(symbols, Iterable) else [symbols]
    if not (times := checks.numeric_array("symbols", given, real=True).ravel().tolist()):
        raise InputError("symbols is empty; at least one is wanted")
    return times
