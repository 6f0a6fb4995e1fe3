"""Slots with data, and the measures of a detector's bits."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import pymanopt_mras as mras
from testbed.common import MUNICH, UMI, links

_PLAIN = {"num_subcarriers": 256, "num_delays": 32, "pilot_length": 64, "snr_db": 0}
_PLAIN |= {"data_symbols": 12, "modulation": "16qam", "channel": UMI}
_MOVING = {"num_active": 4, "num_antennas": 32, "snr_db": 5}
SLOTS = {
    "plain": {},
    "ray-traced, 32 pilots": {"channel": MUNICH, "pilot_length": 32},
    "QPSK at -10 dB": {"modulation": "qpsk", "snr_db": -10, "pilot_length": 128},
    "QPSK, 8 devices on 8 antennas": {"modulation": "qpsk", "snr_db": 15, "pilot_length": 256}
    | {"num_active": 8, "num_antennas": 8},
    "QPSK, 24 of 200": {"modulation": "qpsk", "channel": MUNICH, "pilot_length": 128}
    | {"num_devices": 200, "num_active": 24},
    "a jammer at 15 dB": {"interferer_db": 15, "pilot_length": 128},
    "a sender with no listed pilot": {"pilot_length": 128, "num_active": 7, "hidden": "sender"},
    "120 km/h": _MOVING
    | {"speed": 120 / 3.6, "pilot_length": 128}
    | {"symbols": np.repeat([2, 11], 64)},
    "30 km/h": _MOVING | {"speed": 30 / 3.6},
    "undeclared offsets": _MOVING | {"hidden": "offsets"},
    "hard: 24 pilots": {"pilot_length": 24},
    "hard: 64-QAM on 16 antennas": {"modulation": "64qam", "num_antennas": 16, "snr_db": 12},
    "hard: a panel": {"channel": "umi_panel_28ghz", **mras.planar_array(4, 8, polarizations=2)},
    "measured channels that are much alike": {"channel": "kul_lab64", "setting": "measured"},
}
_AIR = ("renew_two_users", "renew_one_user", "wifi_packets")
_MEASURED = {"num_active": 3, "pilot_length": 50, "data_symbols": 12, "modulation": "16qam"}


def draw_slot(name, rng, **more):
    """A trial of ``SLOTS``. What a row calls ``hidden`` is kept from the receiver."""
    changes = SLOTS[name] | more
    hidden, setting = changes.pop("hidden", None), changes.pop("setting", "traced")
    changes = (_PLAIN if setting == "traced" else _MEASURED) | changes
    trial = mras.simulate(
        mras.setting(setting, **changes | {"channel": links(changes["channel"])}), rng
    )
    if hidden == "offsets":
        offsets = 0.02 * rng.choice([-1, 1], len(trial.active))
        return with_phases(trial, 2 * np.pi * np.outer(offsets, np.arange(trial.grid.shape[1])))
    if hidden == "sender":  # its row of the pilots is replaced by one that nobody sent
        pilots = trial.system.pilots.copy()
        pilots[trial.active[-1]] = rng.standard_normal((pilots.shape[1], 2)) @ [1, 1j] / 2**0.5
        sizes = {"num_subcarriers": 256, "num_delays": 32, "num_antennas": 64}
        system = mras.System(pilots=pilots, subcarriers=trial.system.subcarriers, **sizes)
        return replace(trial, system=system, active=trial.active[:-1], bits=trial.bits[:-1])
    return trial


def without_interference(name, rng):
    """The same draw without its jammer or its unlisted sender."""
    trial = draw_slot(name, rng, interferer_db=None)
    if SLOTS[name].get("hidden") != "sender":
        return trial
    channels = np.array([trial.channel(n) for n in trial.active])
    noise = (
        rng.standard_normal((*trial.grid.shape, 2)) @ [1, 1j] * np.sqrt(trial.noise_variance / 2)
    )
    return replace(trial, grid=np.einsum("kmb,ktb->mtb", channels, sent_grid(trial)) + noise)


def air_slots(folder):
    """The real slots with data, by name."""
    two, one, wifi = (dict(np.load(folder / f"{name}.npz")) for name in _AIR)
    packets = [wifi | {x: wifi[x][..., n] for x in ("grid", "true_symbols")} for n in range(8)]
    first, rng = two["data_mask"].any(axis=1).argmax(), np.random.default_rng(0)
    used = np.flatnonzero(two["data_mask"][first])
    pilots = mras.map_bits(rng.integers(2, size=(16, 4 * len(used))), "16qam")
    pilots[[3, 9]] = two["true_symbols"][:, : len(used)]
    overlapping = two | {"pilots": pilots, "subcarriers": used, "symbols": 0 * used}
    overlapping |= {"grid": two["grid"][:, first:], "known": two["known"][0, first:]}
    overlapping["data_mask"] = two["data_mask"][first:].copy()
    overlapping["data_mask"][0] = False
    overlapping["true_symbols"] = two["true_symbols"][:, len(used) :]
    return {
        "RENEW, two users": [_air_slot(two, "16qam")],
        "the same, with overlapping pilots": [_air_slot(overlapping, "16qam")],
        "RENEW, one user": [_air_slot(one, "16qam")],
        "Wi-Fi, eight packets": [_air_slot(packet, "64qam") for packet in packets],
    }


def _air_slot(values, modulation):
    values = dict(values)
    grid, sent = values.pop("grid"), values.pop("true_symbols")
    layout = {name: values.pop(name) for name in ("data_mask", "known")}
    system = mras.System(**values)
    return SimpleNamespace(
        system=system, grid=grid, sent=sent, layout=layout, modulation=modulation
    )


def sent_grid(trial):
    """(K, symbols, B), the values that left the devices."""
    system = trial.system
    sent = np.zeros((len(trial.active), *trial.data_mask.shape), complex)
    sent[:, trial.data_mask] = mras.map_bits(trial.bits, trial.modulation)
    sent[:, system.symbols, system.subcarriers] += system.pilots[trial.active]
    return sent


def with_phases(trial, phases):
    """The trial with each device turned by its row of (K, symbols) phases, on all antennas."""
    system, turns, grid = trial.system, np.exp(1j * phases), trial.grid.copy()
    for device, sent, own in zip(trial.active, sent_grid(trial), turns, strict=True):
        grid += trial.channel(device)[:, None] * sent * (own[:, None] - 1)
    rows = dict(zip(trial.active.tolist(), turns, strict=True))
    return SimpleNamespace(
        **vars(trial)
        | {"modulation": trial.modulation, "data_mask": trial.data_mask}
        | {"grid": grid, "received": grid[:, system.symbols, system.subcarriers]}
        | {"channel": lambda n, symbol=0: trial.channel(n) * rows[n][int(symbol)]}
    )


def llr_measures(trial, data):
    """Over the devices that sent and were found: the bits lost of each bit, the bit error rate,
    and the one that the LLRs expect."""
    found = dict(zip(data.devices.tolist(), data.llr, strict=True))
    pairs = zip(trial.active.tolist(), trial.bits, strict=True)
    right = np.concatenate([(2.0 * bits - 1) * found[n] for n, bits in pairs if n in found])
    lost, expected = np.logaddexp(0, -right) / np.log(2), np.exp(-np.logaddexp(0, np.abs(right)))
    return lost.mean(), np.mean(0.5 - np.sign(right) / 2), expected.mean()
