"""Every correction to the error bars.

A posterior knows only the error of what was fitted. To that are added the parts of a channel that
the fit never found, the guard bands, the growth with time, and whatever the check finds left over.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.check import Check, misfit_notes
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.detection.result import Result, with_more_error
from pymanopt_mras.detection.thresholds import FEW_ROWS, LEAST_FREE
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps, response
from .cavity import Cavity
from .fit import Fit
from .term import Channel, OnGrid, Waves

# These are calibrated on random problems.
_MISSED = 2.3  # energy missed for each unit that was only just found
_OWN = 0.1  # the share of what is left that other kinds of term lack; the rest is of missed devices
_FAINT_ENTRIES = 13.0  # the SNR of an unknown, at which as much is left out as is fitted wrongly
_FOR_CHOOSING = 2.4  # noise variances for each free tap, since weak taps are missed or misplaced
_MARGINAL = 4.0  # a ray under this many times its threshold was only just found
_QUIET = 0.1  # the share of the beams that is taken to hold noise alone
_PAST_ONE_SIGMA = 0.09  # the mean excess of noise over one standard deviation, in those
_FILLED = 0.6  # the share of the subcarriers that taps must use
_UNRESOLVED = 70.0  # noise variances for each unknown, over the squared share of the guard bands
_ENDS_JOINED = 0.6  # the mean squared error, over the power, of a line between two random phasors
# These are calibrated on moving channels.
_SLOPES = (0.7, 80.0)  # the most that rates add to the error, and the SNR of a typical faint ray
_BEND = 0.8
_RESOLVED = 0.2  # what its rate adds to a lone ray's error, as one of its five real unknowns
# These are calibrated on diffuse 3GPP and NIST channels.
_ONLY_JUST = 25.0  # noise variances, under which a cluster was only just found
_MISSED_CLUSTERS = 0.25  # the energy of the clusters that were missed, over that of those ones
_OVERLAP = 0.6  # the true error over the sum of the modes', some of which overlap
_MISSHAPEN = 3.5  # noise variances that a cluster's error holds because its shape is not Gaussian


def error_bar(fit: Fit, cavity: Cavity, unseen: float) -> ErrorBar:
    """The posterior's error, with the energy of what the fit is likely to have missed."""
    operator, device = fit.operator, cavity.device
    term, span = fit.terms[device], operator.frequency.span(device)
    sent = len(fit.residual) * operator.frequency.norms[device] ** 2
    band = range(operator.system.num_subcarriers)
    level = energy(operator.restore(term.signal)) / sent
    guessed = 2 * level * guessed_share(fit, device)  # a guess is unrelated to the truth

    def error(over: range, missed: float) -> float:
        own = (term.error(cavity, over) + missed / sent) * _extrapolation(fit, device) + guessed
        return own + sum(x.added_error(fit, device, own, level) for x in fit.findings.values())

    whole = error(band, unseen + _past_the_pilots(fit, device))
    inside = whole if span == band else min(error(span, unseen), whole)
    jumps = sum(finding.jump(fit, device) for finding in fit.findings.values())
    return ErrorBar(whole, inside, span, between=jumps * level)


def guessed_share(fit: Fit, device: int) -> float:
    """The share of a device's channel that lies on unread antennas, and rests on doubtful angles.

    A pattern of k angles on R rows is unique only while k is at most R / 2. Beyond that, other
    sets of k angles may fit it down to the noise too, and they differ on the unread antennas. The
    doubt is the number of such sets that chance would give.
    """
    term, operator = fit.terms[device], fit.operator
    rows = operator.space.num_rows * len(np.unique(operator.space.combiners))
    unread = 1 - rows / operator.system.num_antennas
    if unread <= 0 or not isinstance(term, OnGrid):
        return 0.0
    angles, energies = term.parts()
    is_wide = 2 * angles > rows
    spare = np.maximum(rows - angles[is_wide], 1e-9)
    left = spare / (rows + energies[is_wide] / fit.noise)
    fits_by_chance = special.betainc(spare, angles[is_wide], left)
    sets = np.minimum(special.comb(operator.shape[1], angles[is_wide]), 1e300)
    doubt = np.minimum(sets * fits_by_chance, 1)
    return float(unread * doubt @ energies[is_wide] / (energies.sum() + 1e-300))


def unseen_energies(fit: Fit) -> tuple[dict[int, float], float]:
    """The energy that the fit is expected to have missed: for each device, and in no device.

    There are two signs of it. Many rays that were only just found mean that many were only just
    missed, as in Good and Turing's estimate. And a residual that is stronger in some beams than
    in others, or that follows the pilots' magnitudes, is signal and not noise.
    """
    if not fit.terms:
        return {}, 0.0
    loads = np.array([fit.own_load(device) for device in fit.terms]) + 1e-12
    free = np.maximum(1 - loads @ fit.load / loads.sum(axis=1), LEAST_FREE)
    counts = np.array([term.unknowns for term in fit.terms.values()]) + 1e-12
    by_beam = (loads / loads.sum(axis=0)) @ _above_the_quiet_beams(fit)
    by_column = _following_the_pilots(fit) * counts / counts.sum() / free
    left = np.maximum(by_beam, by_column)
    missing = left * [1 if isinstance(t, Waves) else _OWN for t in fit.terms.values()]
    # What follows the active pilots is no missed device's.
    missing = np.maximum(missing, by_column * [not t.is_on_grid for t in fit.terms.values()])
    rest = float((left - missing).sum())
    if rays := [term.rays for term in fit.terms.values() if term.rays]:
        has_rays = np.array([term.rays is not None for term in fit.terms.values()])
        edge = np.array(
            [power(term.gains).sum(axis=1) * term.own @ term.margins**-2 for term in rays]
        )
        margins = np.concatenate([term.margins for term in rays])
        # Laplace's rule, since a few rays cannot show that none is marginal.
        marginal = (np.count_nonzero(margins < _MARGINAL) + 1) / (len(margins) + 2)
        missed = _MISSED / free**3
        missing[has_rays] += missed[has_rays] * marginal * (edge + edge.mean()) / 2
    for row, term in enumerate(fit.terms.values()):
        if term.is_on_grid:  # entries under the noise are left out of a support
            absorbed = fit.mean_noise * term.unknowns
            missing[row] += absorbed * min(_FAINT_ENTRIES * absorbed / energy(term.signal), 1)
        elif not term.has_directions and fit.operator.system.num_delays > 1:
            missing[row] += _FOR_CHOOSING * fit.mean_noise * term.unknowns / len(fit.residual)
    return dict(zip(fit.terms, missing.tolist(), strict=True)), rest


def _past_the_pilots(fit: Fit, device: int) -> float:
    """The energy of the error in the guard bands, for a fit on a few antennas.

    At the pilots, a few delays on the grid can imitate any path, but beyond the pilots they
    differ from it. Only a large array can show that the paths really lie on the grid. Several
    paths that were fitted as one ray also differ from that ray beyond the pilots.
    """
    term, frequency = fit.terms[device], fit.operator.frequency
    span, band = frequency.span(device), frequency.system.num_subcarriers
    spacing = len(span) / len(np.unique(frequency.subcarriers[frequency.pilots[device] != 0]))
    guard = max(band - len(span) + 1 - 4 * spacing, 0) / band
    if len(fit.residual) > FEW_ROWS:
        return 0.0
    if term.is_on_grid:
        return _ENDS_JOINED * guard * energy(term.signal)
    return _UNRESOLVED * min(guard, 0.3) ** 2 * fit.mean_noise * term.unknowns


def _above_the_quiet_beams(fit: Fit) -> np.ndarray:
    """(beams,) the residual's energy that is clearly above the quiet beams' level."""
    rows, columns = fit.residual.shape
    free, slack = np.maximum(1 - fit.load, LEAST_FREE), 1 + 1 / np.sqrt(columns)
    levels = power(fit.operator.space.beams(fit.residual)).mean(axis=1) / free
    quiet = np.quantile(levels, _QUIET) * columns / special.gammaincinv(columns, _QUIET)
    floor = min(quiet * slack, fit.mean_noise)
    by_chance = _PAST_ONE_SIGMA * floor / np.sqrt(columns)
    return (np.maximum(levels - floor * slack, 0) - by_chance) / free * rows * columns / len(levels)


def _following_the_pilots(fit: Fit) -> float:
    """The residual's energy that clearly goes with the active pilots' power in each column."""
    sent = power(fit.operator.pilots[fit.devices()]).mean(axis=0)
    sent, left = sent / sent.mean() - 1, power(fit.residual).sum(axis=0)
    if energy(sent) < 1e-6 or not left.any():
        return 0.0
    slope = sent @ left / left.mean() / energy(sent)
    doubt = 1 / np.sqrt(len(fit.residual) * energy(sent))
    return float(np.clip(slope - doubt, 0, 1) * left.sum())


def _extrapolation(fit: Fit, device: int) -> float:
    """How many times a device's error grows where the data could not have shown it.

    A crowded beam hides how unseen antennas differ. And where free taps fill the subcarriers, they
    also fit any noise that repeats in every symbol, which averaging the symbols does not reduce.
    """
    repeats = fit.operator.frequency.repeats(device)
    if not fit.terms[device].has_directions and repeats * fit.load.mean() > _FILLED:
        return repeats
    own, (rows, _) = fit.own_load(device), fit.residual.shape
    unseen = min(fit.operator.system.num_antennas / rows - 1, 1) * fit.terms[device].has_directions
    return 1 + 2 * unseen * float(own @ fit.load / (own.sum() + 1e-12))


def ageing(fit: Fit, device: int, channel: Channel) -> tuple[float, tuple[float, float]]:
    """A device's mean Doppler shift beyond its declared offset; and ``ErrorBar.growth``.

    The growth with the square of time is from the errors of the fitted rates of change. That with
    its fourth power is from rays that were fitted as one, and whose sum bends away from it.
    """
    operator, term = fit.operator, fit.terms[device]
    span = operator.frequency.symbols.var()
    # An offset is one more real unknown.
    own = bool(operator.system.max_frequency_offset and span) / (2 * max(term.unknowns, 1))
    axis = operator.atoms.find(Doppler)
    if axis is None or not isinstance(channel, Paths | Taps) or channel.doppler is None:
        return 0.0, (own / (span or 1), 0.0)
    # The moments of the spectrum, from the channel's change over one symbol.
    rows = np.unique(operator.frequency.subcarriers)[:: max(len(operator.columns) // 32, 1)]
    before, after = (
        response(operator.system, channel, rows, axis.middle + step) for step in (-0.5, 0.5)
    )
    turn = np.vdot(before, after) / (np.sqrt(energy(before) * energy(after)) + 1e-300)
    spread = 2 * max(1 - float(abs(turn)), 0)  # in squared radians a symbol
    faint = 1.0
    if (rays := term.rays) is not None and len(rays.points):
        # Faint rays show that others were missed or merged. A few strong rays predict well.
        faint = float(np.mean(power(rays.gains).sum(axis=1) < 10 * _SLOPES[1] * fit.noise))
    if rays is not None and len(rays.points) > 2:  # strong rays get only a limited weight
        weights = np.minimum(power(rays.gains).sum(axis=1), 30 * _SLOPES[1] * fit.noise)
        spread = max(
            spread, float(np.cov(2 * np.pi * rays.points[:, axis.index], aweights=weights, ddof=0))
        )
    learnt = _SLOPES[1] * spread * span
    share = min(_SLOPES[0], _RESOLVED + faint) * learnt / (1 + learnt)
    slope = (own + max(share, _RESOLVED * (1 - faint))) / span
    return float(np.angle(turn) / 2 / np.pi), (float(slope), float(faint * _BEND * slope * spread))


def diffuse_error(
    unknowns: np.ndarray, levels: np.ndarray, noise: float, energies: np.ndarray, heard: np.ndarray
) -> float:
    """The energy of the error of a device's diffuse clusters, among its pilots.

    The arrays give each cluster's unknowns, the noise level in its beam, its energy, and the part
    of that which is heard through any whitening.
    """
    # The beams' own levels overstate the error in a crowded beam, and the noise understates it.
    error = _OVERLAP * unknowns @ np.sqrt(levels * noise) + _MISSHAPEN * len(levels) * noise
    is_marginal = heard < _ONLY_JUST * levels * (1 + unknowns / 5)
    return float(error + _MISSED_CLUSTERS * energies[is_marginal].sum())


def across_symbols(operator: Operator, device: int, results: list[Result]) -> ErrorBar:
    """For symbols that were solved apart: a device's error in one where it was not found, which is
    its power; and its error between them."""
    sent = operator.frequency.subcarriers[operator.pilots[device] != 0]
    channels = [x.channel(device)[:, sent] for x in results if device in x.active]
    level = float(np.mean([power(channel).mean() for channel in channels]))
    jumps = [power(after - before).mean() / 2 for before, after in pairwise(channels)]
    span = operator.frequency.span(device)
    return ErrorBar(level, level, span, between=float(np.mean(jumps or level)))


def widened(result: Result, outcome: Check) -> Result:
    """The result with error bars that cover what it leaves, and a warning if that matters."""
    if outcome.agrees:
        return result
    more = dict(zip(result.active.tolist(), outcome.unfitted.tolist(), strict=True))
    notes = *result.warnings, *misfit_notes(result, outcome)
    return replace(with_more_error(result, more), warnings=notes)
