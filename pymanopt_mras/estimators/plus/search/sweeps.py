"""Sweeps over the devices: refit each term in its cavity, admit devices, and weigh other terms."""

from collections.abc import Callable, Iterator

import numpy as np

from ..cavity import Cavity
from ..fit import Fit
from ..term import Term
from ..waves.admission import QUIETER, Admission
from ..waves.batch.term import can_join, is_dense, sweep_together

PROGRESS = 0.1  # nats for each unknown, which a sweep must gain
_WINDOW_SWEEPS = 8  # at most, in which the window has first claim on what late rays would match
_MOST_IDLE = 3  # sweeps in a row; a device that is admitted and dropped in turn would never end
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
    fit.progress(f"refining {len(fit.terms)} devices")


class Settling:
    """Sweeps that watch the score. If it rises, they go back and damp the messages.

    Args:
        fit: Where to start. It is used up.
        most: Sweeps at most.
        least: Nats for each unknown; a sweep that gains less is idle.

    Attributes:
        fit: The fit after the last sweep.
        done: The number of sweeps so far.
        idle: How many of the last ones were idle.
        to_beat: A further score that a sweep must beat, besides the best one of any sweep.
    """

    def __init__(self, fit: Fit, most: int, least: float = PROGRESS) -> None:
        self.fit, self.done, self.idle, self.to_beat = fit, 0, 0, fit.score
        self._most, self._least, self._kept, self._best = most, least, fit, np.inf
        self._has_diverged = False

    @property
    def may_go_on(self) -> bool:
        """Whether another sweep is allowed."""
        return self.done < self._most and self.idle <= _MOST_IDLE and not self._has_diverged

    def step(self) -> None:
        """Refine the findings, sweep once, and judge the new score."""
        fit, noise = self.fit, self.fit.mean_noise
        fit.window_first &= not self.idle and self.done < _WINDOW_SWEEPS
        if fit.is_batched and fit.rays():  # the scores of rays and of clusters are not comparable
            self._best = self.to_beat = np.inf
        if self.done:
            _refine_findings(fit)
        sweep(fit)
        self.done += 1
        needed = min(self._best, self.to_beat) - self._least * _pace(fit) * fit.scale
        # Under heavy load the score stays level for a while, as the noise estimate falls.
        self.idle = 0 if fit.score < needed or fit.mean_noise < QUIETER * noise else self.idle + 1
        self.to_beat = fit.score if fit.is_batched else self.to_beat
        # Terms that were fitted under far more noise are charged too little, so no later sweep
        # could match their score.
        if fit.mean_noise > _STALE * noise or self.done == self._most:
            self._best = min(self._best, fit.score)
            if fit.score < min(fit.history, default=np.inf):
                fit.history.append(fit.score)
        if fit.ties_with(self._best - fit.is_batched * 2 / 3 * fit.resolution):  # a batch can drift
            self._kept = fit.copy()
        elif fit.damping or fit.is_batched:
            self._has_diverged = True
        else:  # the messages have begun to swing
            self.fit, self.idle = self._kept.copy(), 0
            self.fit.damping = _DAMPING

    def result(self) -> Fit:
        """The last fit that ties with the best."""
        self._kept.settled = True
        self._kept.capped = self.done == self._most and not (self.idle or self._has_diverged)
        return self._kept


def settle(fit: Fit, most: int, least: float = PROGRESS) -> Fit:
    """Sweep over the devices that a fit has, until its score stops falling."""
    settling, fit.seeks_late = Settling(fit, most, least), False
    while settling.may_go_on:
        patience = 0 if settling.fit.explains else 1
        settling.step()
        if settling.idle > patience:
            break
    return settling.result()


def growing(settling: Settling) -> Iterator[Fit]:
    """Sweep while silent devices may join with rays, and give the fit after each sweep."""
    admission, is_finding, has_sought_late = Admission(), True, False
    settling.to_beat = np.inf
    while settling.may_go_on:
        fit, explains = settling.fit, settling.fit.explains
        fit.seeks_late = settling.done % (3 if explains else 2) == 0 or settling.idle > 0
        if is_finding:
            is_finding = admission.admit(fit, late=not explains) or not settling.done
        settling.step()
        yield (fit := settling.fit)
        # One idle sweep is enough, unless paths past the window have yet to have their chance.
        has_sought_late = explains and (has_sought_late or fit.seeks_late)
        has_sought_late &= not _converges_slowly(fit)
        patience = 0 if has_sought_late else 1
        if settling.done > 1 and not fit.is_batched and not has_near_copies(fit):
            fit.is_batched = is_dense(fit)
        if settling.idle > patience and settling.may_go_on:
            is_finding = admission.admit(fit, late=not explains, last=True)
            if not is_finding:
                return


def _converges_slowly(fit: Fit) -> bool:
    """Whether one idle sweep proves little: rays can be nearly collinear, and a batch's findings
    improve only once in each sweep."""
    if fit.is_batched:
        return bool(fit.findings)
    return bool(fit.operator.atoms.further) or has_near_copies(fit)


def _pace(fit: Fit) -> float:
    """The progress to expect of a sweep, over that of one on single rays.

    A batch makes several rounds in a sweep. It is slow under heavy load, where its clusters
    overlap.
    """
    if fit.is_batched:
        return 0.5 if _converges_slowly(fit) or fit.unknowns > fit.operator.size / 3 else 5.0
    return 0.25 if _converges_slowly(fit) else 1.0


def has_near_copies(fit: Fit) -> bool:
    """Whether some device's pilot looks nearly the same at two delays."""
    return any(fit.operator.frequency.near_copies(n).size for n in fit.terms)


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
