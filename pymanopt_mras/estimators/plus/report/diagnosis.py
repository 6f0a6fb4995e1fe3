"""Say when an estimate is poor, with the likely cause and a remedy."""

import numpy as np

from pymanopt_mras._helpers.arrays import decibels, energy, power
from pymanopt_mras.detection.check import CROWD, REMEDY
from pymanopt_mras.detection.significance import NEARLY_NOISE, far_path, looks_like_noise
from pymanopt_mras.detection.solution import Solution
from pymanopt_mras.detection.thresholds import CROWDED, POOR, SATURATED
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.paths import Paths
from ..effects.impairments.distortion import Distortion, ghost_notes, possible_ghosts
from ..effects.impairments.interferer import Interferer
from ..error_bars import guessed_share
from ..fit import Fit
from ..search.moves import is_rayleigh
from .leftover import where_it_lies

_FEW = 4  # devices that may share a direction, even if fewer were found


def diagnose(fit: Fit, solution: Solution, hint: float | None) -> list[str]:
    """One sentence for each reason to distrust a solution. ``hint`` is the caller's noise level."""
    operator, devices, notes = fit.operator, fit.devices(), []
    fitted = energy(fit.received - fit.residual)
    if not fit.explains and not _is_harmless(fit, fitted):
        notes += _unexplained(fit)
    elif len(devices) and (places := where_it_lies(fit, fitted)):
        notes += places
    elif (
        hint
        and solution.noise_variance > 2 * hint
        and solution.noise_variance * operator.size > 0.03 * fitted
    ):
        notes.append(
            Note(
                "noise-hint",
                f"{decibels(solution.noise_variance / hint):.0f} dB more than noise_variance is "
                f"left unexplained: {CROWD}; {REMEDY}",
            )
        )
    elif hint and 1 > hint > 4 * (left := energy(fit.residual) / operator.size) > 0:
        notes.append(
            Note(
                "noise-hint",
                f"noise_variance is {decibels(hint / left):.0f} dB above what is left unexplained, "
                "so weak devices and paths may be missed; check its units, or leave it out",
            )
        )
    elif not len(devices) and not hint:
        notes.append(
            Note(
                "nobody",
                f"no device was found: the slot is silent, its devices are too faint, or {CROWD}, "
                "which looks like noise; give noise_variance to rule that out",
            )
        )
    if len(devices):
        notes += _crowded(fit, solution, fitted)
        notes += _late_paths(fit, solution) + _too_few_antennas(fit)
        scores = np.asarray(solution.significance)
        own = [note for fault in fit.findings.values() for note in fault.notes(fit, scores)]
        notes += own
        if not any(isinstance(fault, Distortion) for fault in fit.findings.values()):
            notes += ghost_notes(possible_ghosts(fit, scores))
    return notes


def _is_harmless(fit: Fit, fitted: float) -> bool:
    """Whether what is left is far too weak to matter, or barely more than noise."""
    left = energy(fit.residual)
    return left < 3e-3 * fitted or (
        left < 0.1 * fitted and looks_like_noise(fit.residual, NEARLY_NOISE, fit.noise)
    )


def _unexplained(fit: Fit) -> list[str]:
    system = fit.operator.given
    window = f"the window of num_delays = {system.num_delays} may be too short"
    if (delay := far_path(fit.operator, fit.residual, fit.devices())) is not None:
        text = f"a path at {delay + system.first_delay:g} samples is left unexplained"
        remedy = "lower first_delay" if delay < 0 else f"{window}; raise it"
        return [Note("late-path", f"{text}: {remedy}")]
    text = f"more than noise is left unexplained, in no one place: {CROWD}, or {window}"
    return where_it_lies(fit) or [Note("unexplained", f"{text}; {REMEDY}, or raise num_delays")]


def _crowded(fit: Fit, solution: Solution, fitted: float) -> list[str]:
    operator, devices = fit.operator, fit.devices()
    errors = np.array([(solution.errors or {})[device].inside for device in devices.tolist()])
    error = operator.space.num_rows * errors @ power(operator.frequency.norms[devices])
    expected = error / (error + energy(operator.restore(fit.received - fit.residual)))
    scores = np.asarray(solution.significance)
    doubtful = np.count_nonzero((scores > 11) & (scores < 30))
    if expected > POOR:  # which the check of the result reports, device by device
        return []
    if _is_saturated(fit, expected):
        return [
            Note(
                "saturated",
                f"the fit uses up most of the measurements, so its error is uncertain: {CROWD}; "
                + REMEDY,
            )
        ]
    if _may_have_discounted_devices(fit, fitted):
        return [
            Note(
                "discounted",
                "noise that is not white was discounted from one or more directions; if there is "
                f"no interferer, it was devices: they are past the window, or {CROWD}; raise "
                f"num_delays, or {REMEDY}",
            )
        ]
    if doubtful > 0.15 * len(devices):
        return [
            Note(
                "near-threshold",
                f"{doubtful} device(s) lie near the detection threshold, so some may be missed or "
                f"false: they are too weak, or {CROWD}; {REMEDY}",
            )
        ]
    return []


def _too_few_antennas(fit: Fit) -> list[str]:
    if max(guessed_share(fit, device) for device in fit.terms) < POOR / 2:
        return []
    text = (
        "some channels span too many angles for the antennas that were read, so the channel at the "
        "other antennas is a guess; read more antennas"
    )
    return [Note("ambiguous-angles", text)]


def _may_have_discounted_devices(fit: Fit, fitted: float) -> bool:
    """Whether a beam is busy, or the interferer is no louder than some more devices would be."""
    found = [x.effects.whitening for x in fit.findings.values() if isinstance(x, Interferer)]
    if not found or (whitening := found[0]) is None:
        return False
    excess = (np.linalg.eigvalsh(whitening) ** -2.0 - 1).sum(axis=1).mean()
    discounted = excess * fit.noise * fit.residual.shape[1]
    busy = fit.load.max() > CROWDED
    return busy or discounted < fitted * max(1, _FEW / len(fit.devices()))


def _is_saturated(fit: Fit, expected: float) -> bool:
    """Whether there are so many unknowns that a wrong fit would explain the signal as well."""
    if not fit.has_directions:  # in flat fading the posterior is exact, at any load
        return fit.load.mean() > SATURATED and not is_rayleigh(fit)
    on_grid = any(term.is_on_grid for term in fit.terms.values())  # which fits any full beam
    full = fit.load.mean() > CROWDED or (on_grid and fit.load.max() > SATURATED)
    # Clusters that fill a beam also fit its noise, and then their error bars are too small.
    return full and (expected > POOR / 10 or (fit.is_batched and fit.load.max() > SATURATED))


def _late_paths(fit: Fit, solution: Solution) -> list[str]:
    """Where the layout cannot tell a late path from one in the window, the latter was taken."""
    frequency, system = fit.operator.frequency, fit.operator.system
    devices = fit.devices().tolist()
    for device in devices:
        for other in set(frequency.followers(device)).intersection(devices):
            own, theirs = (energy(solution.signal(fit.operator, n)) for n in (device, other))
            if theirs < own / 4:
                return [
                    Note(
                        "neighbour",
                        f"the device in row {other} of pilots, counting from 0, may be late paths "
                        f"of the one in row {device}: their pilots differ by a delay, which the "
                        f"window of num_delays = {system.num_delays} does not hold; use fewer "
                        "cyclic shifts",
                    )
                ]
    for device, channel in solution.channels.items():
        if (
            isinstance(channel, Paths)
            and (period := frequency.own_period(device)) < system.num_subcarriers
        ):
            weights = power(channel.gain).reshape(len(channel), -1).sum(axis=1)
            if weights[channel.delay > system.num_delays + 1].sum() > 0.05 * weights.sum():
                return [
                    Note(
                        "aliased-delay",
                        f"the device in row {device} of pilots, counting from 0, has paths past "
                        f"the window, and its comb cannot tell delays {period:g} samples apart, so "
                        "the earliest were taken; use a finer comb or uneven subcarriers",
                    )
                ]
    return []
