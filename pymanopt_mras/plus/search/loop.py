"""The one search loop: try each move whose guard holds, and keep its fit unless it scores worse."""

import enum
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..fit import Fit
from ..grid.fit import ClusterFit
from .sweeps import PROGRESS, settle

_LOG = logging.getLogger(__name__)

_HOPELESS = 0.1  # nats for each value, by which free terms must lose not to be tried again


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
        judge: Compares this search's fits with the rival's.
        gives_up: Looks at the first rays after each sweep, and says whether to leave them.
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
    judge: Callable[[Fit], float] = lambda fit: fit.score
    gives_up: Callable[[Fit], bool] | None = None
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
        return self.judge(self.rival.best) < self.judge(self.best)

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
        is_final: Whether it is kept whatever its score, since the caller forced its kind.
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
    for move in moves:
        for _ in range(0 if search.may_skip(move.model) else move.tries):
            before = search.best
            if move.applies(search) and (fit := move.propose(search)) is not None:
                _judge(search, move, fit)
            if search.best.score >= before.score:
                break
    return search


def _judge(search: Search, move: Move, fit: Fit) -> None:
    """Settle a proposal, and keep it if it is better.

    If a move started from the best fit, it is kept even when its score is slightly worse.
    """
    best = search.best
    refines = bool(fit.history) and fit.history == best.history
    if move.admits or not fit.settled:
        stop = search.gives_up if move.admits else None
        fit = settle(fit, search.sweeps, move.progress, admit=move.admits, stop=stop)
    if move.model:
        search.tried[move.model] = fit
    # Free terms lose by far where the channels are a few plane waves, whatever the faults are.
    if move.model is Model.FREE and fit.score - best.score > _HOPELESS * fit.residual.size:
        search.hopeless.add(Model.FREE)
    _LOG.info("refining %d devices", len(fit.terms))
    _LOG.debug("%s: %d devices, %+.0f nats", move.model, len(fit.terms), fit.score - best.score)
    if fit.score < best.score or (refines and fit.ties_with(min(best.history))) or move.is_final:
        search.best, search.winner = fit, move.model or search.winner
