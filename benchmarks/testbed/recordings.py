"""Real recordings, which have no true channel and are judged on subcarriers hidden from the fit."""

from typing import NamedTuple

import numpy as np

from testbed.common import AbsentError, options

SETS = {"wifi": 10, "radar": 3, "renew": 4, "atheros": 5, "intel5300": 5}  # with their captures
UNSENT = 15


class HoldOut(NamedTuple):
    """One capture, with half of its subcarriers hidden. Only the pilot in row 0 was sent.

    ``system`` holds the arguments of ``System`` for the columns that are fitted. ``hidden`` holds
    the subcarriers, symbols, pilot and received values of the other columns.
    """

    system: dict
    received: np.ndarray
    hidden: dict


def recording(name):
    """The arguments of ``System``, and the (M, Bp, captures) received signal."""
    if options.data is None or not (path := options.data.parent / "air" / f"{name}.npz").exists():
        raise AbsentError(f"it needs air/{name}.npz beside the folder given as --data")
    system = dict(np.load(path))
    return system, system.pop("received")


def with_unsent_pilots(system, rng):
    """Add rows of random QPSK, each with one value for a subcarrier on all symbols."""
    turns = rng.integers(4, size=(UNSENT, int(system["num_subcarriers"]))) + 0.5
    unsent = np.exp(0.5j * np.pi * turns)[:, system["subcarriers"]]
    return system | {"pilots": np.vstack([system["pilots"], unsent])}


def hold_out(name, number, seed):
    """Hide a random one of each pair of adjacent subcarriers, but neither edge."""
    rng = np.random.default_rng([seed, number])
    system, received = recording(name)
    system, received = with_unsent_pilots(system, rng), received[..., number % SETS[name]]
    inner = np.unique(system["subcarriers"])[1:-1]
    pairs = inner[: len(inner) // 2 * 2].reshape(-1, 2)
    chosen = pairs[np.arange(len(pairs)), rng.integers(2, size=len(pairs))]
    hide = np.isin(system["subcarriers"], chosen)
    names = "subcarriers", "symbols", "pilots"
    hidden = {key: system[key][..., hide] for key in names} | {"received": received[:, hide]}
    return HoldOut(
        system | {key: system[key][..., ~hide] for key in names}, received[:, ~hide], hidden
    )


def smoother(system, received, steps=30):
    """What a careful user would write, if told who sent. It returns ``channel(symbol)``.

    Each antenna and symbol is an independent draw from one delay profile at half-sample steps. The
    profile and the noise are learnt by the fixed point of sparse Bayesian learning.
    """
    band, symbols = int(system["num_subcarriers"]), np.unique(system["symbols"])
    used = np.unique(system["subcarriers"])
    order = np.lexsort((system["subcarriers"], system["symbols"]))
    draws = (received / system["pilots"][0])[:, order].reshape(-1, len(used)).T
    window = min(int(system["num_delays"]) + 4, band)
    delays = system.get("first_delay", 0) - 2 + np.arange(2 * window) / 2
    waves = np.exp(-2j * np.pi * np.outer(np.arange(band), delays) / band)
    atoms, level = waves[used], np.mean(np.abs(draws) ** 2)
    profile, noise = np.full(len(delays), level / len(delays)), level / 100
    for _ in range(steps + 1):
        inverse = np.linalg.inv((atoms * profile) @ atoms.conj().T + noise * np.eye(len(used)))
        dual = inverse @ draws
        gains = profile[:, None] * (atoms.conj().T @ dual)
        expected = np.einsum("pd,pq,qd->d", atoms.conj(), inverse, atoms, optimize=True).real
        profile = profile * np.mean(np.abs(atoms.conj().T @ dual) ** 2, axis=1) / expected
        noise *= np.mean(np.abs(dual) ** 2) * len(used) / np.trace(inverse).real
    channels = (waves @ gains).T.reshape(len(received), len(symbols), band)
    return lambda symbol: channels[:, np.searchsorted(symbols, symbol)]


def with_a_weak_user(name, strong, weak, rng, down_db=15):
    """A system and a signal, in which a second capture arrives under the pilot of row 1."""
    system, received = recording(name)
    system = with_unsent_pilots(system, rng)
    first, second = received[..., strong], received[..., weak]
    gain = 10 ** (-down_db / 20) * np.linalg.norm(first) / np.linalg.norm(second)
    return system, first + gain * second * system["pilots"][1] / system["pilots"][0]
