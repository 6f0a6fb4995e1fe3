"""From a finished fit to a solution: test each device, drop those that fail, and judge the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import energy, power
from ..detection.active_set import detect_by_significance
from ..detection.significance import shrunk_levels, tile_scores
from ..signal_model.faults.gains import AntennaGains, dead_among
from ..signal_model.paths import Paths
from ..signal_model.responses import Taps
from ..solution import Solution, StopReason
from .ageing import ageing
from .cavity import Cavity
from .diagnosis import diagnose
from .fit import Fit
from .sweeps import settle
from .unseen import extrapolation, unseen_energies

_MARGIN = 2.0  # nats, for the approximations in a term's cost
_LOUD = 3.0  # over the median singular value, which white noise does not reach
_OVERWHELMING = 1000.0  # nats, past which the tiles could not change a decision


def report(fit: Fit, false_alarm_rate: float, hint: float | None) -> Solution:
    """The solution of a fit, which is used up. ``hint`` is the caller's noise level."""
    cavities, capped = {n: fit.cavity(n) for n in fit.terms}, fit.capped
    scores = _scores(fit, cavities)
    if failed := set(fit.terms) - set(detect_by_significance(scores, false_alarm_rate).tolist()):
        for device in sorted(failed):
            fit.drop(device)
        fit.learn()
        fit = settle(fit, 2)
        cavities = {n: fit.cavity(n) for n in fit.terms}
    reason = StopReason.NOISE_LEVEL if fit.explains else StopReason.STALLED
    reason = StopReason.MAX_ITERATIONS if capped else reason
    operator = fit.operator
    measured = 1 if operator.missing is None else 1 - operator.missing.mean()
    solution = Solution({}, fit.mean_noise / measured, fit.history, reason, significance=scores)
    solution.errors, solution.hardware = {}, _faults(fit)
    unseen, solution.unclaimed = unseen_energies(fit)
    for device, term in fit.terms.items():
        channel = term.channel(cavities[device])
        if isinstance(channel, np.ndarray):
            solution.matrices[device] = channel
        else:
            solution.channels[device] = _with_gains(fit, channel, solution.hardware)
        solution.dopplers[device], growth = ageing(fit, device, channel)
        solution.growth |= {device: growth} if any(growth) else {}
        sent = len(fit.residual) * operator.frequency.norms[device] ** 2
        error = (term.error(cavities[device]) + unseen[device] / sent) * extrapolation(fit, device)
        for fault in fit.faults.values():
            error = fault.error_with(
                fit, device, error, energy(operator.restore(term.signal)) / sent
            )
        solution.errors[device] = error
    solution.offsets, solution.operator = fit.offsets, operator
    solution.notes = diagnose(fit, solution, hint)
    return solution


def _faults(fit: Fit) -> dict[str, Any]:
    """The fields of ``Result`` that name the faults found."""
    operator, fields = fit.operator, dict[str, Any]()
    names = [fault.name for fault in fit.faults.values() if fault.name]
    # Free terms hold the antennas' gains, and this many devices do not fade together.
    if not fit.has_directions and operator.space.mixing is None and len(fit.terms) >= 8:
        amplitudes = np.linalg.norm(fit.received - fit.residual, axis=1)
        fields["dead_antennas"] = dead_among(operator.system.antennas, amplitudes)
        names += [AntennaGains.name] * len(fields["dead_antennas"])
    for fault in fit.faults.values():
        own = fault.report(operator)
        if "antenna_gains" in own and "antenna_gains" in fields:
            own["antenna_gains"] = own["antenna_gains"] * fields["antenna_gains"]
        fields |= own
    return fields | {"faults": tuple(sorted(set(names)))}


def _with_gains(fit: Fit, channel: Paths | Taps, fields: dict[str, Any]) -> Paths | Taps:
    """Taps hold all the antennas' gains, also those that were taken off the data."""
    if isinstance(channel, Paths) or "antenna_gains" not in fields:
        return channel
    held = fit.operator.effects.antenna_gains
    rest = fields["antenna_gains"] / (1 if held is None else np.where(held != 0, held, 1))
    return replace(channel, gain=channel.gain * rest)


def _leveller(left: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A map of (R, P) signals that lowers the loud directions of ``left`` to those of noise.

    One unexplained path leaks alike into many beams, which a tile would count as independent.
    """
    directions, values, _ = np.linalg.svd(left, full_matrices=False)
    typical = np.median(values)
    loud = values > _LOUD * typical
    directions, cuts = directions[:, loud], 1 - typical / values[loud]
    return lambda signal: signal - (directions * cuts) @ (directions.conj().T @ signal)


def _scores(fit: Fit, cavities: dict[int, Cavity]) -> np.ndarray:
    """(N,) minus the log of each device's p-value, with all other devices cancelled.

    A Bayes factor bounds a p-value from above, so a term's evidence counts beside the tiles. It
    knows the term's shape, and so finds fainter devices than they do.
    """
    operator, least_noise = fit.operator, fit.least_noise
    level = (lambda signal: signal) if fit.explains else _leveller(fit.unheard)
    beams = operator.beams(level(fit.unheard))
    measured = power(beams).mean(axis=1)
    levels = shrunk_levels(measured, max(measured.mean(), least_noise), beams.shape[1])
    levels, scores = np.maximum(levels, least_noise), np.zeros(operator.shape[0])
    silent = np.setdiff1d(np.arange(len(scores)), fit.devices())
    scores[silent] = tile_scores(operator, beams, levels, silent)
    for device, cavity in cavities.items():
        scores[device] = fit.terms[device].evidence(cavity) - _MARGIN
        if scores[device] < _OVERWHELMING:
            beams = operator.beams(level(cavity.signal))
            tiles = tile_scores(operator, beams, levels, np.array([device]))
            scores[device] = max(scores[device], tiles[0])
    return scores
