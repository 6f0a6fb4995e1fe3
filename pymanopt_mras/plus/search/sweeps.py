"""Sweeps over the devices: refit each term in its cavity, admit devices, and weigh other terms."""

import logging
from collections.abc import Callable

import numpy as np

from ..cavity import Cavity
from ..fit import Fit
from ..term import Term
from ..waves.admission import QUIETER, Admission
from ..waves.batch.term import can_join, is_dense, sweep_together

_LOG = logging.getLogger(__name__)
PROGRESS = 0.1  # nats for each unknown, which a sweep must gain
_WINDOW_SWEEPS = 8  # at most, in which the window has first claim on what late rays would match
_MOST_IDLE = 3  # sweeps in a row
_STALE = 0.8  # of the noise before a sweep; if less is left after it, its score is out of date
_DAMPING = 0.5  # the share of a message's change that is held back, once the score has risen


def sweep(fit: Fit) -> None:
    """Refit every term once."""
    if fit.is_batched and can_join(fit.terms):
        sweep_together(fit)
    else:
        for device, term in list(fit.terms.items()):
            cavity = fit.cavity(device)
            fit.put(cavity, term.refitted(cavity))
        fit.learn()
    _LOG.info("refining %d devices", len(fit.terms))


def settle(
    fit: Fit,
    most: int,
    least: float = PROGRESS,
    *,
    admit: bool = False,
    stop: Callable[[Fit], bool] | None = None,
) -> Fit:
    """Sweep until the score stops falling. If it rises, go back and damp the messages.

    Args:
        fit: Where to start. It is used up.
        most: Sweeps at most.
        least: Nats for each unknown; a sweep that gains less is idle.
        admit: Whether silent devices may join, with rays.
        stop: Looks at the fit after each sweep, and says whether to end there.

    Returns:
        The last fit that ties with the best.
    """
    kept, idle, searching = fit, 0, admit
    admission, sought = Admission(), False
    best, start = np.inf, np.inf if admit else fit.score
    for done in range(most):
        unexplained, noise = not fit.explains, fit.mean_noise
        fit.seeks_late = admit and (done % (2 if unexplained else 3) == 0 or idle > 0)
        fit.window_first &= not idle and done < _WINDOW_SWEEPS
        if searching:
            searching = admission.admit(fit, late=unexplained) or done < 1
        if fit.is_batched and fit.rays():  # the scores of rays and of clusters are not comparable
            best = start = np.inf
        if done:
            _refine_findings(fit)
        sweep(fit)
        if stop and stop(fit):
            return fit
        # Under heavy load the score stays level for a while, as the noise estimate falls.
        gaining = fit.score < min(best, start) - least * _pace(fit) * fit.scale
        start, slow = fit.score if fit.is_batched else start, _creeps(fit)
        if admit and done and not fit.is_batched and not _has_near_copies(fit):
            fit.is_batched = is_dense(fit)
        idle = 0 if gaining or fit.mean_noise < QUIETER * noise else idle + 1
        # Terms that were fitted under far more noise are charged too little, so no later sweep
        # could match their score.
        if fit.mean_noise > _STALE * noise or done == most - 1:
            best = min(best, fit.score)
            if fit.score < min(fit.history, default=np.inf):
                fit.history.append(fit.score)
        if fit.ties_with(best - fit.is_batched * 2 / 3 * fit.resolution):  # a batch can drift
            kept = fit.copy()
        elif fit.damping or fit.is_batched:
            return _ended(kept, capped=False)
        else:  # the messages have begun to swing
            fit, idle = kept.copy(), 0
            fit.damping = _DAMPING
        # One idle sweep is enough, unless paths past the window have yet to have their chance.
        sought = not unexplained and (sought or fit.seeks_late) and not slow
        if (
            idle > _MOST_IDLE
        ):  # a device that is admitted and dropped in turn would never let it end
            return _ended(kept, capped=False)
        if idle > (unexplained or (admit and not sought)) and not (
            searching := admit and admission.admit(fit, late=unexplained, last=True)
        ):
            return _ended(kept, capped=False)
    return _ended(kept, capped=not idle)


def _creeps(fit: Fit) -> bool:
    """Whether different rays can be so alike that the right ones take over only slowly."""
    return not fit.is_batched and (bool(fit.operator.atoms.further) or _has_near_copies(fit))


def _pace(fit: Fit) -> float:
    """The progress to expect of a sweep, over that of one on single rays.

    A batch makes several rounds in a sweep. It is slow under heavy load, where its clusters
    overlap, and if it has findings, which improve only once in each sweep.
    """
    if fit.is_batched:
        return 0.5 if fit.findings or fit.unknowns > fit.operator.size / 3 else 5.0
    return 0.25 if _creeps(fit) else 1.0


def _has_near_copies(fit: Fit) -> bool:
    return any(fit.operator.frequency.near_copies(n).size for n in fit.terms)


def _ended(fit: Fit, *, capped: bool) -> Fit:
    fit.settled, fit.capped = True, capped
    return fit


def _refine_findings(fit: Fit) -> None:
    for candidate, present in fit.findings.items():
        if (better := candidate.propose(fit, present)) is None:
            fit.set_findings(
                {other: x for other, x in fit.findings.items() if other is not candidate}
            )
        elif better is not present and better.promise > 0:
            fit.set_findings({**fit.findings, candidate: better})


def offer(fit: Fit, start: Callable[[Cavity, Term], Term | None], steps: int = 1) -> Fit | None:
    """A copy in which each device has another term, where that has more evidence than its own.

    Args:
        fit: The fit.
        start: Makes the other term from a device's cavity and its present term.
        steps: That the other term may learn for.

    Returns:
        None if no device took one.
    """
    fit, taken = fit.copy(), False
    for device, term in list(fit.terms.items()):
        cavity = fit.cavity(device)
        if (other := start(cavity, term)) is term:
            continue
        for _ in range(steps - 1):
            other = other and other.refitted(cavity)
        if other is not None and other.evidence(cavity) > term.evidence(cavity):
            fit.put(cavity, other)
            taken = True
    if taken:
        fit.learn()
    return fit if taken else None
