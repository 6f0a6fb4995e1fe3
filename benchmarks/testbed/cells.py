"""Cells whose devices wake again and again, and what can happen to them between two wakings."""

import time
import warnings
from dataclasses import replace

import numpy as np

import pymanopt_mras as mras
from pymanopt_mras.simulation.links import Link
from pymanopt_mras.simulation.trial import transmit
from testbed.common import MUNICH, UMI, links

KINDS = {"ray-traced": MUNICH, "UMi": UMI}
EVENTS = (
    "nothing",
    "a stranger",
    "a move",
    "a blocked path",
    "an interferer",
    "a restart",
    "another cell",
)


def busy(kind, **changes):
    length = 16 if KINDS[kind] == MUNICH else 24
    return mras.setting("busy", **{"channel": links(KINDS[kind]), "pilot_length": length} | changes)


def in_turn(count, wakings, size, rng):
    """The senders of each slot, if so many devices each wake so often, in slots of this size."""
    return [x for _ in range(wakings) for x in rng.permutation(count).reshape(-1, size)]


def timed(function, *arguments, **options):
    """Its answer and its seconds, with no warning raised."""
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        start = time.perf_counter()
        return function(*arguments, **options), time.perf_counter() - start


def one_pass(trial):
    """The payloads of ``estimate``, ``detect_data`` and the decoder."""
    result = mras.estimate(trial.system, trial.received)
    data = mras.detect_data(result, trial.grid, trial.modulation, data_mask=trial.data_mask)
    return trial.packet.decode(data)


def through_true_channels(trial):
    told = {"data_mask": trial.data_mask, "rounds": 0}
    return trial.packet.decode(mras.detect_data(trial, trial.grid, trial.modulation, **told))


def after(event, scenario, trial, stranger, rng):
    """A slot once more, after one of ``EVENTS``. ``stranger`` is a device that has never woken."""
    own = {n: Link(link.description) for n, link in trial.links.items()}
    drawn = mras.simulate(scenario, rng, system=trial.system).links.values()
    others, first = [Link(link.description) for link in drawn], min(own)
    if event == "a stranger":
        own[stranger] = others[0]
    elif event == "a move":
        own[first] = others[0]
    elif event == "a blocked path":  # with all that arrives within half a sample of it
        paths = own[first].description
        is_hit = np.abs(paths.delay - paths.delay[np.abs(paths.gain).argmax()]) < 0.5
        own[first] = Link(replace(paths, gain=paths.gain * np.where(is_hit, 0.05, 1)))
    elif event == "an interferer":
        scenario = replace(scenario, interferer_db=rng.uniform(0, 20))
    elif event == "a restart":
        scenario = replace(scenario, phase_error_deg=rng.choice([10, 30, 360]))
    elif event == "another cell":
        own = dict(zip(own, others, strict=False))
    return transmit(scenario, trial.system, dict(sorted(own.items())), rng, trial.packet, {})


def is_silently_wrong(trial, result):
    power = sum(np.mean(np.abs(trial.channel(n)) ** 2) for n in trial.active)
    forecast = 10 * np.log10(result.error_variance.sum() / power + 1e-30)
    is_off = mras.nmse(trial, result) > max(-25, forecast + 6)
    return not result.warnings and (is_off or not np.array_equal(result.active, trial.active))
