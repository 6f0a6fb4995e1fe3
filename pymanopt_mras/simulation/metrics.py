"""Scores of an estimate against the truth."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import decibels, energy
from pymanopt_mras.detection.estimates import Estimate, as_estimate
from pymanopt_mras.errors import InputError
from pymanopt_mras.payload.data import Data
from .trial import Trial


@dataclass(frozen=True)
class ActivityErrors:
    """The miss rate among active devices and the false-alarm rate among silent ones."""

    miss_rate: float
    false_alarm_rate: float

    @property
    def aer(self) -> float:
        """The activity error rate, their sum."""
        return self.miss_rate + self.false_alarm_rate


def activity_errors(truth: Trial, result: Estimate | tuple) -> ActivityErrors:
    """Compare active sets. A rate with no devices to count over is zero.

    Args:
        truth: The simulated trial.
        result: Anything whose ``active`` holds device indices; or ``(active, channels)``.

    Returns:
        The miss rate, the false-alarm rate and their sum, ``aer``.
    """
    num_devices, sent = truth.system.num_devices, set(truth.active.tolist())
    active = as_estimate(result, num_devices).active
    found = set(checks.indices("active", active, num_devices).tolist() if np.size(active) else ())
    return ActivityErrors(
        len(sent - found) / max(len(sent), 1), len(found - sent) / max(num_devices - len(sent), 1)
    )


def nmse(
    truth: Trial,
    result: Estimate | Data | tuple,
    *,
    form: str = "standard",
    symbols: Iterable[float] = (0,),
) -> float:
    """The channel error over the truly active devices and all M x B entries.

    Args:
        truth: The simulated trial.
        result: The estimate; or ``(active, channels)``, with an (M, B) channel for each active
            device, or for each of all N. A missed device counts as zeros.
        form: ``"standard"`` is ``10 log10(sum |H - H_est|^2 / sum |H|^2)``, in dB. ``"paper"``
            is the plain ratio ``|H - H_est| / |H_est|``, infinite if nothing was found.
        symbols: The symbols to sum over, for channels that change.

    Returns:
        One number; lower is better.
    """
    checks.choice("form", form, ("standard", "paper"))
    if not len(truth.active):
        raise InputError("NMSE is undefined for a trial with no active device")
    found = as_estimate(result, truth.system.num_devices)
    error = true_energy = estimated_energy = 0.0
    for device, symbol in itertools.product(truth.active.tolist(), checked_symbols(symbols)):
        when = {"symbol": symbol} if symbol else {}  # a caller's own estimate may have no symbols
        channel = truth.channel(device, **when)
        estimated = np.zeros_like(channel)
        if device in found.active:
            estimated = checks.numeric_array("channel", found.channel(device, **when))
        if estimated.shape != channel.shape:
            raise InputError(f"channel has shape {estimated.shape}; {channel.shape} is wanted")
        error += energy(channel - estimated)
        true_energy += energy(channel)
        estimated_energy += energy(estimated)
    if form == "paper":
        return float(np.sqrt(error / estimated_energy)) if estimated_energy else np.inf
    return decibels(error / true_energy)


@dataclass(frozen=True)
class BitErrors:
    """How many of the bits that were sent are wrong."""

    errors: float
    bits: int

    @property
    def ber(self) -> float:
        """The bit error rate; zero if no bit was sent."""
        return self.errors / max(self.bits, 1)


def bit_errors(truth: Trial, data: Any) -> BitErrors:
    """Count the wrong bits of the devices that sent. Half of a missed device's count as wrong.

    Args:
        truth: A simulated trial with data.
        data: What :func:`detect_data` returned, or anything with its ``devices`` and ``bits``.

    Returns:
        The number of ``errors``, the number of ``bits``, and their ratio, ``ber``.
    """
    if truth.bits is None:
        raise InputError("the trial has no data; give its scenario data_symbols")
    if not hasattr(data, "devices") or not hasattr(data, "bits"):
        raise InputError(f"data is a {type(data).__name__}; what detect_data returns is wanted")
    found, errors = dict(zip(np.asarray(data.devices).tolist(), data.bits, strict=True)), 0.0
    for device, sent in zip(truth.active.tolist(), truth.bits, strict=True):
        if device in found and np.shape(found[device]) != sent.shape:
            raise InputError(
                f"device {device} sent {len(sent)} bits, but {np.size(found[device])} were "
                "detected; check modulation and data_mask"
            )
        errors += np.count_nonzero(found[device] != sent) if device in found else len(sent) / 2
    return BitErrors(errors, sum(map(len, truth.bits)))


@dataclass(frozen=True)
class PacketErrors:
    """How many packets were ``sent``, how many of those were ``lost``, and how many came out that
    nobody sent."""

    sent: int
    lost: int
    false: int

    @property
    def loss(self) -> float:
        """The share that was lost; zero if none was sent."""
        return self.lost / max(self.sent, 1)


def packet_errors(truth: Trial, reception: Any) -> PacketErrors:
    """Count the packets. One is lost unless exactly its bytes come out under its device.

    Args:
        truth: A simulated trial with packets.
        reception: What ``AccessPoint.receive`` returned, or ``{device: bytes}``.

    Returns:
        The packets ``sent``, ``lost`` and ``false``, and the ``loss``.
    """
    if truth.payloads is None:
        raise InputError("the trial has no packets; give its scenario payload_bytes")
    if not isinstance(heard := getattr(reception, "payloads", reception), Mapping):
        kind = type(reception).__name__
        raise InputError(f"reception is a {kind}; a Reception is wanted, or {{device: bytes}}")
    return count_packets(truth.payloads, heard)


def count_packets(sent: Mapping[int, bytes], heard: Mapping[int, bytes]) -> PacketErrors:
    """:func:`packet_errors`, of the payloads alone."""
    right = sum(sent.get(device) == bytes(own) for device, own in heard.items())
    return PacketErrors(len(sent), len(sent) - right, len(heard) - right)


def checked_symbols(symbols: Iterable[float]) -> list[float]:
    """The caller's symbols as a list, which must hold at least one number."""
    given = list(symbols) if isinstance(symbols, Iterable) else [symbols]
    if not (times := checks.numeric_array("symbols", given, real=True).ravel().tolist()):
        raise InputError("symbols is empty; at least one is wanted")
    return times
