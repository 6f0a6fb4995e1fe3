"""Pairs of captures of which the second cannot be harder, for the scoreboard.

Each function takes a generator and gives the two, as objects that stand in for a ``Trial``.
"""

from types import SimpleNamespace

import numpy as np

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal


def _drawn(rng, **changes):
    sizes = {"num_antennas": int(rng.choice([4, 8, 16])), "num_active": int(rng.integers(2, 5))}
    sizes |= {"snr_db": rng.uniform(5, 20), "channel": "points", "num_clusters": 3}
    return mras.simulate(mras.setting("small", **sizes | changes), rng)


def changed(trial, received=None, active=None, **arguments):
    """The trial with another signal, or with other arguments of its system."""
    names = "pilots", "subcarriers", "num_subcarriers", "num_antennas", "num_delays"
    return SimpleNamespace(
        system=mras.System(**{name: getattr(trial.system, name) for name in names} | arguments),
        received=trial.received if received is None else received,
        active=trial.active if active is None else active,
        channel=lambda device, symbol=0: trial.channel(device),
    )


def signal_of(trial, devices):
    system = trial.system
    return sum(trial.channel(n)[:, system.subcarriers] * system.pilots[n] for n in devices)


def _more_antennas(rng):
    trial = _drawn(rng, num_antennas=16)
    return changed(trial, trial.received[:10], antennas=np.arange(10)), trial


def _more_pilots(rng):
    trial, kept = _drawn(rng), rng.permutation(64)[:48]
    columns = {
        "pilots": trial.system.pilots[:, kept],
        "subcarriers": trial.system.subcarriers[kept],
    }
    return changed(trial, trial.received[:, kept], **columns), trial


def _less_noise(rng):
    trial = _drawn(rng)
    return trial, changed(trial, (trial.received + signal_of(trial, trial.active)) / 2)


def over_a_cable(rng, *snrs_db):
    """A pilot that comes down a cable to one or two antennas, at each SNR, with the same noise."""
    antennas, band = rng.integers(1, 3), rng.choice([64, 128, 288])
    guard = rng.choice([0, band // 10])
    subcarriers, sender = np.arange(guard, band - guard), rng.integers(4)
    system = mras.System(
        pilots=1j ** rng.integers(4, size=(4, len(subcarriers))),
        subcarriers=subcarriers,
        num_subcarriers=band,
        num_antennas=antennas,
        num_delays=rng.integers(4, 17),
    )
    delay = rng.choice([0, 1, 3, 3 * rng.random()])
    turns = rng.random((antennas, 1)) - delay * np.arange(band) / band
    cable = SimpleNamespace(
        system=system,
        active=np.array([sender]),
        channel=lambda device: np.exp(2j * np.pi * turns) * (device == sender),
    )
    signal = signal_of(cable, cable.active)
    noise = complex_normal(rng, *signal.shape)
    return [changed(cable, signal + noise * 10 ** (-snr / 20)) for snr in snrs_db]


def _a_quieter_cable(rng):
    snr_db = rng.uniform(20, 60)
    return over_a_cable(rng, snr_db, snr_db + rng.uniform(10, 60))


def _fewer_silent_devices(rng):
    trial = _drawn(rng)
    pilots = np.vstack([trial.system.pilots, complex_normal(rng, 60, 64)])
    return changed(trial, pilots=pilots), trial


def _a_shorter_window(rng):
    trial = _drawn(rng)
    return changed(trial, num_delays=40), trial


def _one_sender_less(rng):
    trial = _drawn(rng)
    received = trial.received - signal_of(trial, trial.active[:1])
    return trial, changed(trial, received, trial.active[1:])


def repeated(trial, rng, count, signs=1):
    """The average of ``count`` symbols with one pilot, and those symbols, each times its sign."""
    system, signs = trial.system, np.ones(count) * signs
    noise = complex_normal(rng, count, *trial.received.shape) * np.sqrt(trial.noise_variance)
    each = signal_of(trial, trial.active) + noise
    columns = {
        "pilots": np.kron(signs, system.pilots),
        "subcarriers": np.tile(system.subcarriers, count),
        "symbols": np.repeat(np.arange(count), len(system.subcarriers)),
    }
    return changed(trial, each.mean(axis=0)), changed(
        trial, np.hstack(each * signs[:, None, None]), **columns
    )


def _a_repeated_pilot(rng):
    trial = _drawn(rng, channel="sample", pilot_length=int(rng.choice([32, 64])))
    return repeated(trial, rng, 4, rng.choice([-1, 1], 4))


RELATIONS = {
    "more-antennas": _more_antennas,
    "more-pilots": _more_pilots,
    "less-noise": _less_noise,
    "a-quieter-cable": _a_quieter_cable,
    "no-noise": lambda rng: over_a_cable(rng, rng.uniform(30, 90), np.inf),
    "fewer-silent-devices": _fewer_silent_devices,
    "a-shorter-window": _a_shorter_window,
    "one-sender-less": _one_sender_less,
    "a-repeated-pilot": _a_repeated_pilot,
}
