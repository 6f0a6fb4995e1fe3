"""The error that no posterior knows of: the parts of the channels that the fit never found."""

import numpy as np
from scipy import special

from ..arrays import energy, power
from .fit import Fit
from .grid.quick import FEW_ROWS
from .term import Waves

# These are calibrated on random problems.
_MISSED = 2.3  # energy missed for each unit that was only just found
_OWN = 0.1  # the share of what is left that other kinds of term lack; the rest is of missed devices
_FAINT_ENTRIES = 13.0  # the SNR of an unknown, at which as much is left out as is fitted wrongly
_MARGINAL = 4.0  # a ray under this many times its threshold was only just found
_QUIET = 0.1  # the share of the beams that is taken to hold noise alone
_PAST_ONE_SIGMA = 0.09  # the mean excess of noise over one standard deviation, in those
_LEAST_FREE = 0.3
_FILLED = 0.6  # the share of the subcarriers that taps must use
_UNRESOLVED = 70.0  # noise variances for each unknown, over the squared share of the guard bands
_ENDS_JOINED = 0.6  # the mean squared error, over the power, of a line between two random phasors


def unseen_energies(fit: Fit) -> tuple[dict[int, float], float]:
    """The energy that the fit is expected to have missed: for each device, and in no device.

    There are two signs of it. Many rays that were only just found mean that many were only just
    missed, as in Good and Turing's estimate. And a residual that is stronger in some beams than
    in others, or that follows the pilots' magnitudes, is signal and not noise.
    """
    if not fit.terms:
        return {}, 0.0
    loads = np.array([fit.own_load(device) for device in fit.terms]) + 1e-12
    free = np.maximum(1 - loads @ fit.load / loads.sum(axis=1), _LEAST_FREE)
    counts = np.array([term.unknowns for term in fit.terms.values()]) + 1e-12
    by_beam = (loads / loads.sum(axis=0)) @ _above_the_quiet_beams(fit)
    by_column = _following_the_pilots(fit) * counts / counts.sum() / free
    left = np.maximum(by_beam, by_column)
    missing = left * [1 if isinstance(t, Waves) else _OWN for t in fit.terms.values()]
    rest = float((left - missing).sum())
    if rays := [term.rays for term in fit.terms.values() if term.rays]:
        has_rays = np.array([term.rays is not None for term in fit.terms.values()])
        edge = np.array(
            [power(term.gains).sum(axis=1) * term.own @ term.margins**-2 for term in rays]
        )
        marginal = np.mean(np.concatenate([term.margins for term in rays]) < _MARGINAL)
        missed = _MISSED / free**3
        missing[has_rays] += missed[has_rays] * marginal * (edge + edge.mean()) / 2
    for row, term in enumerate(fit.terms.values()):
        if term.is_on_grid:  # entries under the noise are left out of a support
            absorbed = fit.mean_noise * term.unknowns
            missing[row] += absorbed * min(_FAINT_ENTRIES * absorbed / energy(term.signal), 1)
    return dict(zip(fit.terms, missing.tolist(), strict=True)), rest


def past_the_pilots(fit: Fit, device: int) -> float:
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
    free, slack = np.maximum(1 - fit.load, _LEAST_FREE / 2), 1 + 1 / np.sqrt(columns)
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


def extrapolation(fit: Fit, device: int) -> float:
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
