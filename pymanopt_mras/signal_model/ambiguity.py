"""Layouts that make devices, delays or angles impossible to tell apart."""

import numpy as np

from .operator import Operator

_SAME = 0.995  # a coherence above which two atoms count as one
_MOST_PAIRS = 500


def ambiguities(operator: Operator, active: np.ndarray) -> list[str]:
    """One sentence for each kind of ambiguity that the system has."""
    system, notes = operator.system, []
    step = int(np.gcd.reduce(system.subcarriers - system.subcarriers[0]))
    if system.num_delays > 1 and step == 0:
        notes.append("delays are indistinguishable: there is only one pilot subcarrier")
    elif step and system.num_delays - 1 >= system.num_subcarriers / step:
        notes.append(
            f"delays {system.num_subcarriers / step:g} samples apart are indistinguishable: the "
            f"pilot subcarriers lie on a comb of step {step}, and num_delays is "
            f"{system.num_delays}; use a finer comb, uneven subcarriers or fewer delays"
        )
    elif (
        system.num_delays > 1
        and 2 * (span := np.ptp(system.subcarriers) + 1) < (system.num_subcarriers)
        and span < 1.5 * len(system.subcarriers)
    ):
        notes.append(
            f"delays closer than about {system.num_subcarriers / span:.3g} samples are "
            f"indistinguishable: the pilots span only {span} of {system.num_subcarriers} "
            "subcarriers, so the channel far outside them is a guess"
        )
    gap = int(np.gcd.reduce(system.antennas - system.antennas[0]))
    if system.num_antennas > 1 and gap != 1:
        why = f"lie on a comb of step {gap}" if gap else "are only one"
        notes.append(
            f"some angles are indistinguishable: the sampled antennas {why}, so the channel at "
            "the other antennas is a guess"
        )
    if pair := _twin_devices(operator):
        notes.append(
            f"the devices in rows {pair[0]} and {pair[1]} of pilots, counting from 0, are "
            f"indistinguishable: their pilots differ only by a gain and a delay of {pair[2]:.3g} "
            f"samples, which is inside the window of {system.num_delays}"
        )
    return notes


def _twin_devices(operator: Operator) -> tuple[int, int, float] | None:
    """Two devices whose pilots are the same but for a gain and a delay within the window."""
    system = operator.system
    order = np.argsort(system.subcarriers)
    gaps, pilots = np.diff(system.subcarriers[order]), operator.pilots[:, order]
    if not gaps.size:
        return (0, 1, 0.0) if len(pilots) > 1 else None
    # A delay turns all steps over equal gaps by one phase, so the ratios of such steps are the
    # same for twins. That screens pairs cheaply.
    by_gap = np.argsort(gaps, kind="stable")
    steps = (pilots[:, 1:] * pilots[:, :-1].conj())[:, by_gap]
    ratios = (steps[:, 1:] * steps[:, :-1].conj())[:, np.diff(gaps[by_gap]) == 0]
    shifts = np.arange(-8 * (system.num_delays - 1), 8 * (system.num_delays - 1) + 1)
    length, tried = 8 * system.num_subcarriers, 0
    norms = np.linalg.norm(ratios, axis=1)
    magnitudes = np.abs(pilots)
    for first in range(len(pilots) - 1):
        rest = slice(first + 1, None)
        alike = (ratios[rest] @ ratios[first].conj()).real >= 0.95 * norms[rest] * norms[first]
        alike &= magnitudes[rest] @ magnitudes[first] > _SAME
        for second in first + 1 + np.flatnonzero(alike):
            if (tried := tried + 1) > _MOST_PAIRS:
                return None
            spectrum = np.zeros(length, dtype=complex)
            spectrum[system.subcarriers] = operator.pilots[first] * operator.pilots[second].conj()
            coherence = np.abs(np.fft.fft(spectrum)[shifts])
            if coherence.max() > _SAME - 0.005:  # less what the spacing of the shifts can lose
                return first, int(second), abs(shifts[coherence.argmax()]) / 8
    return None
