"""From a finished fit to a solution: test each device, drop those that fail, and judge the rest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.active_set import detect_by_significance
from pymanopt_mras.detection.decoys import Claim, ghosts
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.detection.significance import shrunk_levels, tile_scores
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.detection.thresholds import FEW_ROWS, SATURATED
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.receiver import Receiver
from pymanopt_mras.signal_model.responses import Taps
from ..cavity import Cavity
from ..effects.candidates import Impairment
from ..effects.impairments.additive import Additive
from ..effects.impairments.values import dead_among
from ..error_bars import ageing, error_bar, unseen_energies
from ..fit import Fit
from ..free.start import from_profiles
from ..gaps import growth_in_the_gaps
from ..runners_up import with_runners_up
from ..search.sweeps import settle
from ..waves.copies import error_of_wrong_copies
from ..waves.rays import Rays
from ..waves.rivals import may_have_rivals, with_rivals
from .diagnosis import diagnose
from .early import move_early_paths

_MARGIN = 2.0  # nats, for the approximations in a term's cost
_LOUD = 3.0  # over the median singular value, which white noise does not reach
_OVERWHELMING = 1000.0  # nats, past which the tiles could not change a decision


def report(fit: Fit, others: list[Fit], false_alarm_rate: float, hint: float | None) -> Solution:
    """The solution of a fit, which is used up.

    ``others`` are the fits of the kinds that lost, and ``hint`` is the caller's noise level.
    """
    capped = fit.capped
    fit, cavities, scores = _tested(fit, false_alarm_rate)
    reason = StopReason.NOISE_LEVEL if fit.explains else StopReason.STALLED
    reason = StopReason.MAX_ITERATIONS if capped else reason
    operator = fit.operator
    measured = 1 if operator.missing is None else 1 - operator.missing.mean()
    solution = Solution({}, fit.mean_noise / measured, fit.history, reason, significance=scores)
    solution.errors, solution.receiver, solution.score = {}, _receiver(fit), fit.score
    unseen, unclaimed = unseen_energies(fit)
    for device, term in fit.terms.items():
        channel = term.channel(cavities[device])
        spread = 0.0
        if isinstance(term, Rays) and may_have_rivals(operator):
            channel, spread = with_rivals(cavities[device], term)
        if isinstance(term, Rays):
            spread += error_of_wrong_copies(cavities[device], term)
        gain = np.prod([finding.further_gain(fit, device) for finding in fit.findings.values()])
        if isinstance(channel, np.ndarray):
            solution.matrices[device] = gain * channel
        else:
            channel = replace(channel, gain=gain * channel.gain)
            solution.channels[device] = _with_gains(fit, channel, solution.receiver)
        solution.dopplers[device], growth = ageing(fit, device, channel)
        bar = error_bar(fit, cavities[device], unseen[device])
        if not isinstance(channel, np.ndarray):
            bar = bar.scaled(growth_in_the_gaps(fit, device, channel))
        solution.errors[device] = replace(bar, growth=growth).widened(spread)
    solution.errors = with_runners_up(solution.errors, fit, others)
    solution.unclaimed = unclaimed / (
        energy(operator.restore(fit.received - fit.residual)) + 1e-300
    )
    solution.noise_energy = _noise_energy(fit)
    solution.image = sum(
        x.effects.known for row, x in fit.findings.items() if isinstance(row, Additive)
    )
    solution.offsets, solution.operator = fit.offsets + operator.effects.offset, operator
    solution.notes = diagnose(fit, solution, hint)
    move_early_paths(operator, solution)
    # Only waves on a large array are so sparse a model that a white residual vouches for a fault.
    is_vouched = fit.explains and fit.has_directions and len(fit.residual) > FEW_ROWS
    # Distortion passes through the sender's channel, so it can stand in for any change in that.
    is_vouched &= "distortion" not in solution.receiver.faults
    solution.is_in_doubt = (
        not is_vouched if solution.receiver.faults else not fit.explains and bool(solution.notes)
    )
    return solution


def _tested(fit: Fit, false_alarm_rate: float) -> tuple[Fit, dict[int, Cavity], np.ndarray]:
    """The fit without the devices that fail a test; the cavities of the rest; and all scores."""
    cavities = {n: fit.cavity(n) for n in fit.terms}
    scores = _scores(fit, cavities)
    while True:
        # Waves are judged against each beam's own level, and one symbol has nothing to repeat.
        is_white = (
            fit.explains and fit.has_directions and not np.ptp(fit.operator.frequency.symbols)
        )
        passed = [] if is_white else detect_by_significance(scores, false_alarm_rate).tolist()
        claims = {n: _claim(fit, cavities.get(n) or fit.cavity(n), scores[n]) for n in passed}
        left = fit.residual - sum(claims[n].signal for n in passed if n not in fit.terms)
        without = partial(_left_without, fit)
        for device, score in ghosts(fit.operator, claims, left, false_alarm_rate, without).items():
            scores[device] = score
        if not (failed := [n for n in fit.terms if scores[n] < -np.log(false_alarm_rate)]):
            return fit, cavities, scores
        fit = _without(fit, failed)
        cavities = {n: fit.cavity(n) for n in fit.terms}
        # Removing false devices makes the residual louder, so the rest are tested again.
        if not fit.explains:
            scores = np.minimum(scores, _scores(fit, cavities))


def _without(fit: Fit, devices: list[int]) -> Fit:
    """A copy in which the other devices have taken over what they can of these devices' signal."""
    fit, rest = fit.copy(), np.setdiff1d(fit.devices(), devices)
    is_free = not fit.has_directions and len(rest) > 0
    for device in fit.devices().tolist() if is_free else devices:
        fit.drop(device)
    fit.learn()
    sweeps = 1 if fit.load.max() > SATURATED and not is_free else 3  # a full beam never settles
    return settle(from_profiles(fit, rest) if is_free else fit, sweeps)  # free terms grow no taps


def _left_without(fit: Fit, devices: list[int]) -> np.ndarray:
    return _without(fit, devices).residual


def _claim(fit: Fit, cavity: Cavity, score: float) -> Claim:
    """A device that passed with no term is stood for by its best tap."""
    device, frequency = cavity.device, fit.operator.frequency
    if (term := fit.terms.get(device)) is None:
        tap = Residual(fit.operator, fit.residual).strongest_taps(np.array([device]))
        signal = tap.gains.T @ frequency.atoms(device, tap.delays)
        return Claim(signal, score, fit.noise, float(fit.load.mean()), 0.0, 1.0)
    heard = np.vdot(term.signal, cavity.precision.weigh(term.signal)).real
    own, offset = fit.own_load(device), fit.offsets[device]
    noise, load = energy(term.signal) / (heard + 1e-300), own @ fit.load / (own.sum() + 1e-300)
    signal = term.signal * frequency.rotation(offset) if offset else term.signal
    taps = own @ own / (own.sum() + 1e-300) * signal.shape[1]
    sizes = float(noise) + 1e-300, float(load), term.unknowns, float(taps)
    return Claim(signal, score, *sizes, term.has_directions, offset)


def _noise_energy(fit: Fit) -> float:
    """The received energy that the model gives to noise of all kinds and to images."""
    effects, shape = fit.operator.effects, fit.residual.shape
    levels = np.full(shape, fit.mean_noise)
    if effects.excess is not None:
        levels *= 1 + np.einsum("crr->rc", effects.excess).real[:, fit.operator.space.combiners]
    levels = levels / (1 if effects.column_weights is None else effects.column_weights**2)
    amplitudes = np.sqrt(np.abs(levels)) * (1 if effects.common is None else np.abs(effects.common))
    known = 0.0 if effects.known is None else effects.known
    known = known if fit.operator.missing is None else known * ~fit.operator.missing
    return (energy(amplitudes) ** 0.5 + energy(np.asarray(known)) ** 0.5) ** 2


def _receiver(fit: Fit) -> Receiver:
    """The findings, as the caller gets them."""
    operator, fields = fit.operator, dict[str, Any]()
    names = {candidate.name for candidate in fit.findings if isinstance(candidate, Impairment)}
    # Free terms hold the antennas' gains, and this many devices do not fade together.
    if not fit.has_directions and operator.space.mixing is None and len(fit.terms) >= 8:
        amplitudes = np.linalg.norm(fit.received - fit.residual, axis=1)
        fields["dead_antennas"] = dead_among(operator.system.antennas, amplitudes)
        names |= {"antenna-gains"} if len(fields["dead_antennas"]) else set()
    for finding in fit.findings.values():
        own = finding.report(operator)
        if "antenna_gains" in own and "antenna_gains" in fields:
            own["antenna_gains"] = own["antenna_gains"] * fields["antenna_gains"]
        fields |= own
    return Receiver(faults=tuple(sorted(names)), **fields)


def _with_gains(fit: Fit, channel: Paths | Taps, found: Receiver) -> Paths | Taps:
    """Taps hold all the antennas' gains, also those that were taken off the data."""
    if isinstance(channel, Paths) or found.antenna_gains is None:
        return channel
    held = fit.operator.effects.antenna_gains
    rest = found.antenna_gains / (1 if held is None else np.where(held != 0, held, 1))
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
    # A batch's messages are too rough to say what a silent device would hear.
    heard = fit.residual if fit.is_batched else fit.unheard
    level = (lambda signal: signal) if fit.explains else _leveller(heard)
    beams = operator.beams(level(heard))
    measured = power(beams).mean(axis=1)
    levels = shrunk_levels(measured, max(measured.mean(), least_noise), beams.shape[1])
    levels, scores = np.maximum(levels, least_noise), np.zeros(operator.shape[0])
    silent = np.setdiff1d(np.arange(len(scores)), fit.devices())
    scores[silent] = tile_scores(operator, beams, levels, silent)
    for device, cavity in cavities.items():
        scores[device] = fit.terms[device].evidence(cavity) - _MARGIN
        if scores[device] < _OVERWHELMING:
            beams = operator.beams(
                level(heard + fit.signals()[device] if fit.is_batched else cavity.signal)
            )
            tiles = tile_scores(operator, beams, levels, np.array([device]))
            scores[device] = max(scores[device], tiles[0])
    return scores
