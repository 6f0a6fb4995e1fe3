"""Sweeps over the devices: refit each term in its cavity, admit devices, and weigh other kinds."""

import logging
from collections.abc import Callable

import numpy as np

from ..arrays import mean_power
from .calibration import estimate_gains, is_free, with_gains
from .cavity import Cavity, Term
from .fit import Fit
from .terms.peaks import screen
from .terms.rays import first_rays

_LOG = logging.getLogger(__name__)
_MOST_SWEEPS = 40
_WINDOW_SWEEPS = 8  # at most, in which the window has first claim on what late rays would match
_LEAST_PROGRESS = 0.03  # nats for each unknown
_FEW_UNKNOWNS = 50  # fewer count as this many
_LOUD_SHARE = 0.97  # of the power above the quietest beam, which the loud beams hold
_LOUDEST = 8  # beams
_DAMPING = 0.5
_QUIETER = 0.95  # a sweep that lowers the noise estimate to this share has gained too
_SETBACK = 0.3  # nats for each unknown; a smaller rise is the approximation's, not the fit's

Start = Callable[[Cavity, Term], Term | None]


def sweep(fit: Fit) -> float:
    """Refit every term once, and return the description length."""
    for device, term in list(fit.terms.items()):
        cavity = fit.cavity(device)
        fit.put(cavity, term.refitted(cavity))
    fit.learn()
    fit.history.append(fit.description_length())
    _LOG.info("refining %d devices", len(fit.terms))
    return fit.history[-1]


def settle(
    fit: Fit, most: int = _MOST_SWEEPS, *, admit: bool = False, least: float = _LEAST_PROGRESS
) -> Fit:
    """Sweep until the description length stops falling. If it rises, go back and damp.

    Args:
        fit: Where to start. It is used up.
        most: Sweeps at most.
        admit: Whether silent devices may join, with rays.
        least: Nats for each unknown; a sweep that gains less is the last.

    Returns:
        The settled fit.
    """
    best, kept, idle, searching = np.inf, fit, 0, admit
    last = fit.description_length() if fit.terms else np.inf
    for done in range(most):
        unexplained = not fit.explains
        fit.seeks_late = admit and (done % (2 if unexplained else 3) == 0 or idle > 0)
        fit.window_first &= not idle and done < _WINDOW_SWEEPS
        if searching:
            searching = _admit(fit, late=unexplained) or done < 1
        if fit.operator.faults.gains is not None and done and fit.terms and not is_free(fit):
            fit.operator = with_gains(fit.operator, estimate_gains(fit)[0])
        noise, length, scale = fit.mean_noise, sweep(fit), max(fit.unknowns, _FEW_UNKNOWNS)
        # Under heavy load the description stays level for a while, as the noise estimate falls.
        gaining = length < min(best, last) - least * scale or fit.mean_noise < _QUIETER * noise
        idle = 0 if gaining else idle + 1
        if length < best:
            best, kept = length, fit.copy()
        elif length > best + _SETBACK * scale:  # the messages have begun to swing
            if fit.damping:
                kept.history.append(best)
                return kept
            fit, idle = kept.copy(), 0
            fit.damping = _DAMPING
            fit.history.append(best)
        if idle > (admit or unexplained) and not (
            searching := admit and _admit(fit, late=unexplained)
        ):
            break
    return fit


def _admit(fit: Fit, *, late: bool) -> bool:
    """Give rays to the silent devices whose best peak is significant, strongest first.

    The loud beams are searched first, and the rest if that finds nobody. ``late`` also searches
    past the window, in the very loudest.
    """
    operator, count = fit.operator, len(fit.terms)
    silent = np.setdiff1d(np.arange(operator.shape[0]), fit.devices())
    levels = mean_power(operator.space.beams(fit.surprise))
    levels = levels.reshape(-1, operator.space.num_labels).sum(axis=1)
    order = np.argsort(-levels, kind="stable")
    excess = np.cumsum(levels[order] - levels.min())
    loud, quiet = np.split(order, [np.searchsorted(excess, _LOUD_SHARE * excess[-1]) + 1])
    for rows in (loud, quiet) if len(quiet) else (loud,):
        margins, offsets = screen(operator, fit.surprise, silent, fit.prior, rows, late=False)
        if late and rows is loud:
            others = screen(operator, fit.surprise, silent, fit.prior, order[:_LOUDEST], late=True)
            margins, offsets = np.where(others[0] > margins, others, (margins, offsets))
        for row in np.argsort(-margins, kind="stable")[: np.count_nonzero(margins > 0)]:
            fit.offsets[silent[row]] = offsets[row]
            cavity = fit.cavity(int(silent[row]))
            fit.put(cavity, first_rays(cavity))
        if len(fit.terms) > count:
            return True
    return False


def offer(fit: Fit, start: Start, steps: int = 1, *, forced: bool = False) -> int:
    """Give each device a term of another kind if its evidence is greater; return how many took it.

    Args:
        fit: Changed in place.
        start: Makes the new term from a device's cavity and its present term.
        steps: That the new term may learn for.
        forced: Take it whatever its evidence.
    """
    taken = 0
    for device, term in list(fit.terms.items()):
        cavity = fit.cavity(device)
        other = start(cavity, term)
        for _ in range(steps - 1):
            other = other and other.refitted(cavity)
        if forced or (other is not None and cavity.evidence(other) > cavity.evidence(term)):
            fit.put(cavity, other)
            taken += 1
    fit.learn()
    return taken
