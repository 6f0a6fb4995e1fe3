"""The truth that a capture file may hold, as a trial."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy, rms
from pymanopt_mras.errors import InputError
from pymanopt_mras.files import shapes
from pymanopt_mras.files.capture import Capture
from pymanopt_mras.files.header import own_kind
from pymanopt_mras.files.reading import FilePath, Source, open_source
from pymanopt_mras.files.slot_variables import SlotVariables
from .links import Link
from .trial import Trial


def load_truth(path: FilePath, capture: Capture) -> Trial | None:
    """The ``true_`` variables, for scoring alone, if the file has them and they fit the capture."""
    try:
        with open_source(path) as source:
            trial = _saved(source, capture) if capture.received.ndim == 2 else None
    except InputError:  # the file has been edited
        return None
    if trial is None:
        return None
    system, received = capture.system, capture.received
    # Noise and interference are independent of the truth, so it must appear with a gain near 1.
    # Motion and the receiver may change it after the first symbol.
    first, signal = (
        system.symbols.min(),
        np.zeros((system.num_antennas, received.shape[1]), complex),
    )
    for device in trial.active.tolist():
        signal += trial.channel(device, first)[:, system.subcarriers] * system.pilots[device]
    kept = (system.symbols == first) & (np.ma.filled(received, 0) != 0)
    signal = system.observe(signal)[kept]
    rest = np.ma.getdata(received)[kept] - signal
    left, mismatch = rms(rest), abs(np.vdot(signal, rest)) / (energy(signal) or 1.0)
    if signal.any() and mismatch > 0.25 + min(5 * left / rms(signal) / np.sqrt(signal.size), 0.5):
        return None
    return replace(trial, noise_variance=left**2) if np.isnan(trial.noise_variance) else trial


def load_payloads(path: FilePath, count: int) -> list[dict[int, bytes]] | None:
    """Each of so many slots' true payloads, if the file has them."""
    with suppress(InputError), open_source(path) as source:  # it may have been edited
        saved = SlotVariables(source, "", int(source.require("index_base").load().item()))
        senders = saved.indices("true_senders").reshape(-1, 2)
        slots = [dict[int, bytes]() for _ in range(count)]
        rows = saved.array("true_payloads", np.uint8).reshape(len(senders), -1)
        for (slot, device), row in zip(senders.tolist(), rows, strict=True):
            slots[slot][device] = row.tobytes()
        return slots
    return None


def _saved(source: Source, capture: Capture) -> Trial | None:
    """Its noise variance is NaN if the file has none."""
    system, base = capture.system, capture.index_base
    names = ("active", "channels", "noise_variance", "frequency_offsets", "bits")
    truth = {name: found.load() for name in names if (found := source.find(f"true_{name}"))}
    if not {"active", "channels"} <= truth.keys():
        return None
    if own_kind(source) == "capture":  # its truth keeps its base, even once converted
        base = int(source.require("index_base").load().item())
    active = np.zeros(0, dtype=np.int64)
    if truth["active"].size:
        active = shapes.index_vector("true_active", truth["active"], system.num_devices, base)
    channels = checks.numeric_array("true_channels", truth["channels"])
    channels = channels.reshape(-1, system.num_antennas, system.num_subcarriers)
    channels = channels if len(channels) == len(active) else channels[active]
    order, rows = np.argsort(active), truth.get("bits", np.zeros(0))
    return Trial(
        system,
        capture.received,
        active[order],
        float(truth.get("noise_variance", np.array(np.nan)).item()),
        truth.get("frequency_offsets", np.zeros(len(active))).ravel()[order],
        {int(active[row]): Link(channels[row]) for row in order},
        bits=rows[order] if rows.ndim == 2 and len(rows) == len(order) else None,
    )
