"""Layouts that make devices, delays or angles impossible to tell apart."""

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.errors import Note
from .antennas import spacing_notes
from .operator import Operator
from .system import System

_SAME = 0.995  # a coherence above which two atoms count as one
_MOST_PAIRS = 500
_EDGE = 3  # samples
_MOST_DEVICES = 200  # that are checked when none is active


def ambiguities(operator: Operator, active: np.ndarray) -> list[str]:
    """One sentence for each kind of ambiguity among the active devices; among all if none is."""
    system = operator.system
    devices = active if len(active) else np.arange(min(system.num_devices, _MOST_DEVICES))
    notes = spacing_notes(system.antenna_positions)
    patterns, firsts = np.unique(operator.pilots[devices] != 0, axis=0, return_index=True)
    for pattern, device in zip(patterns, devices[firsts].tolist(), strict=True):
        if note := _delays(system, np.unique(operator.frequency.subcarriers[pattern])):
            whose = f"for the device in row {device} of pilots, counting from 0, "
            notes.append(Note("ambiguous-delays", note if pattern.all() else whose + note))
            break
    gap = int(np.gcd.reduce(system.antennas - system.antennas[0]))
    if system.num_antennas > 1 and gap != 1 and (system.antenna_positions is None or not gap):
        why = f"lie on a comb of step {gap}" if gap else "are only one"
        notes.append(
            Note(
                "ambiguous-angles",
                f"some angles are indistinguishable: the sampled antennas {why}, so the channel at "
                "the other antennas is a guess",
            )
        )
    if pair := _twin_devices(operator, devices):
        notes.append(
            Note(
                "ambiguous-devices",
                f"the devices in rows {pair[0]} and {pair[1]} of pilots, counting from 0, are "
                "indistinguishable: their pilots differ only by a gain and a delay of "
                f"{pair[2]:.3g} samples, which is inside the window of {system.num_delays}",
            )
        )
    return notes


def early_neighbours(operator: Operator, active: np.ndarray, delay_angle: np.ndarray) -> list[str]:
    """A sentence if a device lies at the end of its window, where a neighbour's early paths
    fall."""
    system, frequency = operator.given, operator.frequency
    edge = min(_EDGE, system.num_delays // 3)
    profiles = power(delay_angle).sum(axis=1)
    for device, profile in zip(active.tolist(), profiles, strict=True):
        if edge and profile[-edge:].sum() > 0.4 * profile.sum():
            for other in frequency.followers(device)[:1]:
                text = (
                    f"the device in row {device} of pilots, counting from 0, is strong at the "
                    f"end of its window, so that may be its neighbour in row {other}, arriving "
                    "early; if devices can arrive early, lower first_delay, as to "
                    f"{system.first_delay - edge:g}"
                )
                return [Note("early", text)]
    return []


def _delays(system: System, subcarriers: np.ndarray) -> str:
    """What one device's distinct subcarriers cannot tell apart inside the window."""
    band, window = system.num_subcarriers, system.num_delays
    step, span = int(np.gcd.reduce(subcarriers - subcarriers[0])), np.ptp(subcarriers) + 1
    if window == 1:
        return ""
    if not step:
        return "delays are indistinguishable: there is only one pilot subcarrier"
    if window - 1 >= band / step:
        return (
            f"delays {band / step:g} samples apart are indistinguishable: the pilot subcarriers "
            f"lie on a comb of step {step}, and num_delays is {window}; use a finer comb, uneven "
            "subcarriers or fewer delays"
        )
    if 2 * span < band:
        return (
            f"delays closer than about {band / span:.3g} samples are indistinguishable: the "
            f"pilots span only {span} of {band} subcarriers, so the channel far outside them is "
            "a guess"
        )
    return ""


def _twin_devices(operator: Operator, devices: np.ndarray) -> tuple[int, int, float] | None:
    """Two devices whose pilots are the same but for a gain and a delay within the window."""
    system, subcarriers = operator.system, operator.frequency.subcarriers
    order = np.argsort(subcarriers, kind="stable")
    magnitudes = operator.frequency.magnitudes
    shifts = np.arange(-8 * (system.num_delays - 1), 8 * (system.num_delays - 1) + 1)
    tried = 0
    for first, overlaps in zip(devices.tolist(), magnitudes[devices] @ magnitudes.T, strict=True):
        others = np.flatnonzero(overlaps > _SAME)
        if not (others := others[others != first]).size:
            continue
        # A delay turns all steps over equal gaps by one phase, which screens pairs cheaply.
        used = order[magnitudes[first, order] > 0]
        products = operator.pilots[first, used] * operator.pilots[others[:, None], used].conj()
        gaps = np.diff(subcarriers[used])
        steps = (products[:, 1:] * products[:, :-1].conj())[
            :, gaps == np.bincount(gaps, minlength=1).argmax()
        ]
        alike = np.abs(steps.sum(axis=1)) >= 0.95 * np.abs(steps).sum(axis=1)
        for second, product in zip(others[alike].tolist(), products[alike], strict=True):
            if (tried := tried + 1) > _MOST_PAIRS:
                return None
            spectrum = np.zeros(8 * system.num_subcarriers, dtype=complex)
            np.add.at(spectrum, subcarriers[used], product)
            coherence = np.abs(np.fft.fft(spectrum)[shifts])
            if coherence.max() > _SAME - 0.005:  # less what the spacing of the shifts can lose
                return min(first, second), max(first, second), abs(shifts[coherence.argmax()]) / 8
    return None
