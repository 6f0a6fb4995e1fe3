"""The one search loop: try each move whose guard holds, and keep its fit if that scores better."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ..signal_model.faults import FAULTS, LONG_PILOT, RARITY, Fault
from .clusters.fit import ClusterFit
from .fit import Faults, Fit
from .sweeps import PROGRESS, settle

_LOG = logging.getLogger(__name__)
_MOST_FAULT_TRIALS = 6
_BEYOND_A_CROWD = 0.6  # nats for each value, which discounting missed devices does not gain
# Nats for each value, from which a fault is taken up at once: under long pilots, and short ones.
_PLAIN = (0.08, 1.5)


@dataclass
class Search:
    """What the moves can see.

    Attributes:
        blank: The fit with no device, under the faults that this search assumes.
        best: The fit with the best score so far.
        kinds: The kinds of term allowed.
        rank: The caller's hint.
        sweeps: The cap on a move's sweeps.
        tried: The last fit of each move, whether or not it was kept.
        rays: Rays to go on from, found before the last fault was.
        clusters: The state of the cluster search, once it has run.
        watched: The kinds of fault that end the search if the first rays plainly show one.
        seen: That fit and fault.
    """

    blank: Fit
    best: Fit
    kinds: set[str]
    rank: int | None
    sweeps: int
    tried: dict[str, Fit] = field(default_factory=dict)
    rays: Fit | None = None
    clusters: ClusterFit | None = None
    watched: Sequence[type[Fault]] = ()
    seen: tuple[Fit, Fault] | None = None

    def sees_a_fault(self, fit: Fit) -> bool:
        """Whether a rough fit shows a fault so plainly that it is not worth finishing."""
        faults = [kind.estimate(fit, fit.faults.get(kind)) for kind in self.watched]
        fault = max(filter(None, faults), key=lambda fault: fault.priority, default=None)
        if fault and (fault.is_gross or type(fault) not in fit.faults):
            share = _PLAIN[fit.residual.shape[1] < LONG_PILOT and not fault.effects.axes]
            least = max(share * fit.residual.size, 5 * RARITY) + max(fit.score - self.best.score, 0)
            self.seen = (fit, fault) if fault.promise > least else None
        return self.seen is not None

    @property
    def sparse(self) -> Fit:
        """The best fit of waves. Enough taps or cells can take up a fault, and so hide it."""
        most = len(self.tried["rays"].terms) if "rays" in self.tried else float("inf")
        fits = [f for f in self.tried.values() if f.has_directions and len(f.terms) <= most]
        return min(fits, key=lambda fit: fit.score, default=self.blank)

    def with_fault(self, fit: Fit, fault: Fault) -> "Search":
        """A new search under a fit's faults and one more."""
        rays = None if fault.is_gross else self.tried.get("rays")
        rays = rays.core() if rays and fault.makes_ghosts else rays
        return self.under({**fit.faults, type(fault): fault}, rays)

    def under(self, faults: Faults, rays: Fit | None = None) -> "Search":
        """A new search under other faults, which may go on from some rays."""
        blank, rays = self.blank.copy(), rays and rays.copy()
        for fit in filter(None, (blank, rays)):
            fit.set_faults(faults)
        return replace(self, blank=blank, best=blank, tried={}, rays=rays, clusters=None, seen=None)


@dataclass(frozen=True)
class Move:
    """A guard and a proposal.

    Attributes:
        name: Its key in ``Search.tried``.
        applies: Whether it is worth its time.
        propose: A new fit, or None. The loop settles it.
        admits: Whether silent devices may join while it settles.
        progress: Nats for each unknown that a sweep must gain.
        tries: How often it may run, while each run gains.
        is_final: Whether it is kept whatever its score, since the caller forced its kind.
    """

    name: str
    applies: Callable[[Search], object]
    propose: Callable[[Search], Fit | None]
    admits: bool = False
    progress: float = PROGRESS
    tries: int = 1
    is_final: bool = False


def climb(search: Search, moves: Sequence[Move]) -> Search:
    """Try the moves in order."""
    for move in moves:
        for _ in range(move.tries):
            before = search.best
            if move.applies(search) and (fit := move.propose(search)) is not None:
                _judge(search, move, fit)
            if search.seen:
                return search
            if search.best.score >= before.score:
                break
    return search


def _judge(search: Search, move: Move, fit: Fit) -> None:
    """Settle a proposal, and keep it if it is better. One that refines the best fit wins a tie."""
    best = search.best
    refines = bool(fit.history) and fit.history == best.history
    if move.admits or not fit.settled:
        fit = settle(
            fit,
            search.sweeps,
            move.progress,
            admit=move.admits,
            stop=search.sees_a_fault if move.admits else None,
        )
    search.tried[move.name] = fit
    _LOG.info("refining %d devices", len(fit.terms))
    _LOG.debug("%s: %d devices, %+.0f nats", move.name, len(fit.terms), fit.score - best.score)
    if fit.score < best.score or (refines and fit.ties_with(min(best.history))) or move.is_final:
        search.best = fit


def climb_with_faults(search: Search, moves: Sequence[Move], kinds: list[type[Fault]]) -> Search:
    """Try the moves, and again under each fault that the fits show, the likeliest first."""
    refused, start = set[type[Fault]](), search
    while True:  # a fault that was taken up at once must still show in the finished fit
        search = _with_plain_faults(start, moves, [kind for kind in kinds if kind not in refused])
        best = search.best
        faults = best.faults.items()
        if not (
            gone := {k for k, x in faults if not (k.estimate(best, x) and x.is_credible(best))}
        ):
            break
        _LOG.debug("giving up %s", [kind.__name__ for kind in gone])
        refused |= gone
    refused = set(FAULTS) - set(kinds)
    for _ in range(_MOST_FAULT_TRIALS):
        fit, fault = max(
            _suspects(search, refused), key=lambda pair: pair[1].priority, default=(None, None)
        )
        if fit is None or fault is None:
            break
        _LOG.debug("%s, promising %.0f nats", type(fault).__name__, fault.promise)
        other = climb(search.with_fault(fit, fault), moves)
        _LOG.debug("%+.0f nats", other.best.score - search.best.score)
        found = other.best.faults.get(type(fault))
        gain = search.best.score - other.best.score
        if kept := gain > _needed(search.best, fault) and (
            not found or found.is_credible(other.best)
        ):
            search = other
        if not kept or gain < RARITY:
            refused.add(type(fault))
    return _without_mistaken(search, moves)


def _needed(best: Fit, fault: Fault) -> float:
    """The nats that a search under one more fault must gain over the best fit."""
    if type(fault) in best.faults:
        return 0.0
    if fault.effects.axes:  # one that has passed its own test estimates better than it scores
        return -2 * best.resolution
    if fault.is_vague and best.residual.shape[1] < LONG_PILOT:
        return _BEYOND_A_CROWD * best.residual.size
    return best.resolution * fault.is_gross


def _without_mistaken(search: Search, moves: Sequence[Move]) -> Search:
    """The search again without the faults that later ones may explain, if that is no worse."""
    faults = search.best.faults
    doubted = {fault.explains_away for fault in faults.values()}
    if len(kept := {k: x for k, x in faults.items() if x.name not in doubted}) == len(faults):
        return search
    other = climb(search.under(kept), moves)
    return other if other.best.ties_with(search.best.score) else search


def _with_plain_faults(start: Search, moves: Sequence[Move], kinds: list[type[Fault]]) -> Search:
    """The moves, under the faults that the bare signal or the first rays show."""
    search = replace(start, tried={}, watched=kinds)
    for kind in kinds:
        if (plain := kind.at_once(search.blank)) is not None and plain.promise > 0:
            _LOG.debug("%s, at once", kind.__name__)
            search = search.with_fault(search.blank, plain)
    for left in reversed(range(_MOST_FAULT_TRIALS)):
        search.watched = kinds if left else ()
        if (seen := climb(search, moves).seen) is None:
            break
        _LOG.debug("%s, plainly: %.0f nats", type(seen[1]).__name__, seen[1].promise)
        search = search.with_fault(*seen)
    search.watched = ()
    return search


def _suspects(search: Search, refused: set[type[Fault]]) -> Iterator[tuple[Fit, Fault]]:
    best, sparse = search.best, search.sparse
    # Each fit to look at, with the nats that a fault must promise there.
    views = {
        id(sparse): (sparse, (sparse.score - best.score) * best.explains),
        id(best): (best, 0.0),
    }
    cores = [
        (fit.core(), 0.0) for fit in (best, search.tried.get("profiles")) if fit and fit.faults
    ]
    for kind in (kind for kind in FAULTS if kind not in refused):
        for fit, needed in (*views.values(), *cores * (kind.makes_ghosts and kind in best.faults)):
            fault = kind.estimate(fit, present := fit.faults.get(kind))
            if fault and fault is not present and fault.promise > needed + RARITY * bool(present):
                yield fit, fault
