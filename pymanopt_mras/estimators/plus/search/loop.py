"""The one search loop: try each move whose guard holds, and keep its fit unless it scores worse."""

import enum
import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field

from ..fit import Fit
from ..grid.fit import ClusterFit
from ..waves.batch.term import is_dense
from .sweeps import PROGRESS, Settling, growing, settle

_LOG = logging.getLogger(__name__)

_HOPELESS = 0.1  # nats for each value, by which free terms must lose not to be tried again
_BROKEN = 1.0  # nats for each value; a fit that loses so many leaves e times as much
_CATCHING_UP = 10.0  # sweeps; a fit that needs more at its present pace cannot catch up


def judged(fit: Fit) -> float:
    """A fit's score, with the whole cost of its findings. Less is better."""
    return fit.score + sum(finding.further_cost(fit) for finding in fit.findings.values())


class Model(enum.StrEnum):
    """The kinds of term."""

    CLUSTERS = "clusters"
    CELLS = "cells"
    RAYS = "rays"
    DIFFUSE = "diffuse"
    FREE = "free"


@dataclass
class Search:
    """What the moves can see.

    Attributes:
        blank: The fit with no device, under the findings that this search assumes.
        best: The fit with the best score so far.
        models: The kinds of term allowed.
        rank: The caller's hint.
        sweeps: The cap on a move's sweeps.
        tried: The last fit of each kind, whether or not it was kept.
        winner: The kind of the start that the best fit comes from.
        rays: Rays to go on from, which were found under other findings.
        clusters: The state of the cluster search, once it has run.
        rival: A finished search under other findings, which this one has to beat.
        hopeless: The kinds that have lost by far. All searches on one capture share this set.
    """

    blank: Fit
    best: Fit
    models: set[Model]
    rank: int | None
    sweeps: int
    tried: dict[Model, Fit] = field(default_factory=dict)
    winner: Model | None = None
    rays: Fit | None = None
    clusters: ClusterFit | None = None
    rival: "Search | None" = None
    hopeless: set[Model] = field(default_factory=set)

    def won_by(self, model: Model) -> bool:
        """Whether the best fit is the last one of this kind."""
        return self.best is self.tried.get(model)

    def may_skip(self, model: Model | None) -> bool:
        """Whether a kind of term lost by far, or lost in a rival search that is still ahead.

        Rays always start, since a finding can turn any channel into a few plane waves.
        """
        if model in self.hopeless and self.best.has_directions:
            return True
        if self.rival is None or model in (None, Model.RAYS, self.rival.winner):
            return False
        return judged(self.rival.best) < judged(self.best)

    def cannot_catch_up(self, fit: Fit, pace: float) -> bool:
        """Whether rays that gain so many nats in a sweep are too far behind the rival."""
        if self.rival is None:
            return False
        theirs = self.rival.best
        is_behind = fit.score > (ahead := judged(theirs))
        if is_behind and theirs.explains and theirs.rays() and not fit.is_batched and is_dense(fit):
            return True  # the rival needs only a few rays where this fit has dense groups
        own = sum(min(x.further_cost(fit), fit.resolution) for x in fit.findings.values())
        luck = fit.resolution * (1 if fit.is_batched else 3)  # a batch's is far coarser
        return fit.score + own - max(_CATCHING_UP * pace, luck) > ahead

    @property
    def sparse(self) -> Fit:
        """The best fit of waves, among those with no more devices than the rays have."""
        most = len(self.tried[Model.RAYS].terms) if Model.RAYS in self.tried else float("inf")
        fits = [f for f in self.tried.values() if f.has_directions and len(f.terms) <= most]
        return min(fits, key=lambda fit: fit.score, default=self.blank)


@dataclass(frozen=True)
class Move:
    """A guard and a proposal.

    Attributes:
        applies: Whether it is worth its time.
        propose: A new fit, or None. The loop settles it.
        model: For a start, the kind of term that all devices get.
        admits: Whether silent devices may join while it settles.
        progress: Nats for each unknown that a sweep must gain.
        tries: How often it may run, while each run gains.
        is_final: Whether it is kept at a worse score, unless it has broken down.
    """

    applies: Callable[[Search], object]
    propose: Callable[[Search], Fit | None]
    model: Model | None = None
    admits: bool = False
    progress: float = PROGRESS
    tries: int = 1
    is_final: bool = False


def climb(search: Search, moves: Sequence[Move]) -> Search:
    """Try the moves in order."""
    for _ in climbing(search, moves):
        pass
    return search


def climbing(search: Search, moves: Sequence[Move]) -> Iterator[Fit]:
    """The same, with a pause after each sweep of growing rays, in which the caller sees them."""
    for move in moves:
        for _ in range(0 if search.may_skip(move.model) else move.tries):
            before = search.best
            if move.applies(search) and (fit := move.propose(search)) is not None:
                refines = bool(fit.history) and fit.history == before.history
                if move.admits:
                    fit = yield from _grown(search, fit)
                elif not fit.settled:
                    fit = settle(fit, search.sweeps, move.progress)
                _keep_if_better(search, move, fit, refines=refines)
            if search.best.score >= before.score:
                break


def _grown(search: Search, fit: Fit) -> Generator[Fit, None, Fit]:
    settling, last = Settling(fit, search.sweeps), None
    for rough in growing(settling):
        if last is not None:  # the first sweep shows too little
            yield rough
            if search.cannot_catch_up(rough, last - rough.score):
                return rough
        last = rough.score
    return settling.result()


def _keep_if_better(search: Search, move: Move, fit: Fit, *, refines: bool) -> None:
    """A fit that ``refines`` the best one is kept even when its score is slightly worse."""
    best = search.best
    if move.model:
        search.tried[move.model] = fit
    # Free terms lose by far where the channels are a few plane waves, whatever the faults are.
    # In flat fading they cost little, and only they cannot invent a channel under an interferer.
    is_far_behind = fit.score - best.score > _HOPELESS * fit.residual.size
    if move.model is Model.FREE and is_far_behind and fit.operator.shape[2] > 1:
        search.hopeless.add(Model.FREE)
    fit.progress(f"refining {len(fit.terms)} devices")
    _LOG.debug("%s: %d devices, %+.0f nats", move.model, len(fit.terms), fit.score - best.score)
    is_final = move.is_final and fit.score - best.score < _BROKEN * fit.residual.size
    if fit.score < best.score or (refines and fit.ties_with(min(best.history))) or is_final:
        search.best, search.winner = fit, move.model or search.winner
