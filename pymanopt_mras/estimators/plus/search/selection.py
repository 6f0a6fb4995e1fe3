"""Which impairments and coordinates the model gets.

One rule judges every candidate. The devices are fitted afresh with it and without it, and it stays
only if the settled fit with it has the better score, once its cost is counted.

Judging only settled fits is not enough. Many rays can mimic a fault until no trace of it is left,
and fitting them is slow. So a search is paused as soon as the bare signal or its rough rays show a
candidate plainly, and the search with that candidate goes first. The paused one is then resumed,
and given up once it cannot catch up. This changes answers, and not only the time.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymanopt_mras.signal_model.doppler import Doppler
from ..effects.candidates import RARITY, Candidate, Finding
from ..effects.impairments.distortion import Distortion
from ..fit import Fit
from ..waves.batch.term import can_join, is_dense
from .loop import Model, Search, climb, climbing, judged
from .moves import STARTS

_LOG = logging.getLogger(__name__)
_MOST_TRIALS = 12
_PLAIN = 0.08  # nats for each value, from which a promise is followed up before the fit has settled
_COMPARABLE = 0.4  # of the most that any candidate explains, from which an earlier table goes first
_ALIKE = 0.8  # the same, from which the simpler candidate of one table goes first

Findings = Mapping[Candidate, Finding]
Proposal = tuple[Fit, Candidate, Finding]


def _better(*searches: Search | None) -> Search:
    return min(filter(None, searches), key=lambda search: judged(search.best))


def _name(candidate: Candidate) -> str:
    return getattr(candidate, "name", type(candidate).__name__)


def _about_as_good(proposals: list[Proposal], share: float) -> list[Proposal]:
    """Those that promise to explain at least this share of what the best one does."""
    explained = [-np.expm1(-finding.promise / fit.residual.size) for fit, _, finding in proposals]
    return [x for x, own in zip(proposals, explained, strict=True) if own >= share * max(explained)]


class Selection:
    """A search over sets of candidates.

    Args:
        root: A search that has not begun. Its findings are given, and are never in doubt.
        tables: The candidates. Of those that promise about as much, the ones in an earlier table
            are tried first: noise comes last, since it can absorb almost any error.
    """

    def __init__(self, root: Search, tables: Sequence[Sequence[Candidate]]) -> None:
        self._root, self._trials = root, 0
        self._ranks = {row: rank for rank, table in enumerate(tables) for row in table}
        self._refused: dict[Candidate, set[Candidate]] = {}  # and beside which others it lost

    def run(self) -> Search:
        """The best search: add candidates while that pays, and then try doing without each."""
        best = self._grown()
        # The last one to be added has just been compared with the fit without it.
        for candidate in [each for each in best.best.findings if each in self._ranks][:-1]:
            _LOG.debug("without %s", _name(candidate))
            rest = {other: x for other, x in best.best.findings.items() if other is not candidate}
            if best.best.explains and any(isinstance(x, Distortion) for x in rest.values()):
                self._refused = {candidate: set()}  # distortion has to be measured again without it
                best = _better(best, self._grown())
            else:
                best = self._finished([self._under(rest, best)])
        return best

    def _grown(self) -> Search:
        waiting = [self._under(self._root.blank.findings)]
        while proposal := self._first(self._in_the_bare_signal(waiting[-1].blank)):
            waiting.append(self._with(*proposal))
        best = self._finished(waiting)
        while proposal := self._first(suspects := list(self._suspects(best))):
            candidate, name = proposal[1], _name(proposal[1])
            # Two rows with one name are models of one fault. They exclude each other, so both run.
            twin = self._first(x for x in suspects if x[1] is not candidate and _name(x[1]) == name)
            rival = best if best.winner is Model.FREE and best.best.explains else None
            tried = (self._finished([self._with(*x, rival)]) for x in (proposal, twin) if x)
            other = _better(best, *tried)
            if candidate in best.best.findings or candidate not in other.best.findings:
                self._refused[candidate] = set()
            best = other
        return best

    def _finished(self, searches: list[Search]) -> Search:
        """The best of these searches, and of any that they are paused for.

        The last one runs first. When one ends, it becomes the rival of the one before it.
        """
        stack = [(search, self._running(search)) for search in searches]
        while True:
            search, run = stack[-1]
            if proposal := next(run, None):
                stack.append((other := self._with(*proposal), self._running(other)))
                continue
            _LOG.debug("judged %.0f", judged(search.best))
            stack.pop()
            if not stack:
                return _better(search, search.rival)
            stack[-1][0].rival = _better(stack[-1][0].rival, search, search.rival)

    def _running(self, search: Search) -> Iterator[Proposal]:
        """Run a search, and pause it at each candidate that its rough rays show plainly."""
        assumed, has_looked = search.blank.findings, search.rival is not None
        needing_rays = [x for x in self._open() if x.needs_rays and x not in assumed]
        for rough in climbing(search, STARTS):
            if not has_looked:
                has_looked = True
                yield from self._at_a_glance(search, rough)
            if needing_rays and not rough.is_batched and is_dense(rough):  # about to be widened
                row, theirs = needing_rays.pop(), search.rival.best.findings if search.rival else {}
                finding = None if row in theirs else row.propose(rough, None)
                yield from filter(None, [self._first([(rough, row, finding)])])
        if search.rival and _better(search, search.rival) is search:
            self._refuse(search.rival.best.findings, set(search.best.findings))
            search.rival = None  # so the starts that it had ruled out get their turn
            climb(search, [move for move in STARTS if move.model not in search.tried])

    def _refuse(self, tried: Findings, kept: set[Candidate]) -> None:
        """The first that was not kept has lost. What was tried beside it gets another chance."""
        for lost in [x for x in tried if x not in kept][:1]:
            self._refused = {x: rest for x, rest in self._refused.items() if lost not in rest}
            self._refused[lost] = kept

    def _under(self, findings: Findings, rival: Search | None = None) -> Search:
        """A search under these findings, which has not begun."""
        blank = self._root.blank.copy()
        if findings is not blank.findings:
            blank.set_findings(findings)
        return replace(self._root, blank=blank, best=blank, tried={}, rival=rival)

    def _with(
        self, fit: Fit, candidate: Candidate, finding: Finding, rival: Search | None = None
    ) -> Search:
        """A search under a fit's findings and one more.

        It goes on from the strong devices' rays if the finding suits them as they are, or only sets
        them in motion. Otherwise they have been mimicking it, and the search starts afresh.
        """
        _LOG.debug("%s promises %.0f nats", _name(candidate), finding.promise)
        self._trials += 1
        search = self._under({**fit.findings, candidate: finding}, rival)
        if can_join(fit.terms):
            (rays := (core := fit.derived(Fit.core)).copy()).set_findings(search.blank.findings)
            if rays.score < core.score or finding.effects.axes == (Doppler,):
                search.rays, rays.history = rays, []
        return search

    def _open(self) -> list[Candidate]:
        return [candidate for candidate in self._ranks if candidate not in self._refused]

    def _first(
        self, proposals: Iterable[tuple[Fit, Candidate, Finding | None]], least: float = 0.0
    ) -> Proposal | None:
        """The proposal to try next, among those that promise more than ``least``."""
        found = [(fit, row, x) for fit, row, x in proposals if x and x.promise > least]
        if not found or self._trials >= _MOST_TRIALS:
            return None
        found = _about_as_good(found, _COMPARABLE)
        # Better values of a finding come first, since another fault could pass for their errors.
        ranks = [-1 if row in fit.findings else self._ranks[row] for fit, row, _ in found]
        found = [x for x, rank in zip(found, ranks, strict=True) if rank == min(ranks)]
        # Two shapes of one response can mimic each other, so there the simpler one needs less.
        indices = {getattr(x[1], "by", x[1]) for x in _about_as_good(found, _ALIKE)}
        found = [x for x in found if getattr(x[1], "by", x[1]) in indices]
        return min(found, key=lambda proposal: (proposal[2].cost, -proposal[2].promise))

    def _in_the_bare_signal(self, blank: Fit) -> list[tuple[Fit, Candidate, Finding | None]]:
        return [(blank, x, x.at_once(blank)) for x in self._open() if x not in blank.findings]

    def _at_a_glance(self, search: Search, rough: Fit) -> Iterator[Proposal]:
        """The candidate that a rough fit shows most plainly; and the next one too, unless the first
        proves to explain the signal alone."""
        assumed, behind = search.blank.findings, max(rough.score - search.best.score, 0)
        least = max(_PLAIN * rough.residual.size, 5 * RARITY) + behind
        proposals = [(rough, x, x.propose(rough, None)) for x in self._open() if x not in assumed]
        if first := self._first(proposals, least):
            yield first
            tried = _better(search.rival).best
            if not tried.explains or len(tried.findings) > len(assumed) + 1:
                rest = (each for each in proposals if each[1] is not first[1])
                yield from filter(None, [self._first(rest, least)])

    def _suspects(self, search: Search) -> Iterable[Proposal]:
        """The candidates that the settled fits suggest.

        A fit with many taps or cells can absorb an effect, and an effect can create weak false
        devices. So the sparsest fit and the strong devices alone are examined too.
        """
        best, sparse = search.best, search.sparse
        views = {id(sparse): (sparse, (sparse.score - best.score) * best.explains)}
        views[id(best)] = best, 0.0
        for candidate in self._open():
            looks = list(views.values())
            if candidate in best.findings:
                fits = filter(None, (best, search.tried.get(Model.FREE)))
                looks += [(core, 0.0) for fit in fits if (core := fit.derived(Fit.core)) is not fit]
            for fit, behind in looks:
                finding = candidate.propose(fit, present := fit.findings.get(candidate))
                needed = behind + RARITY * bool(present)
                if finding and finding is not present and finding.promise > needed:
                    yield fit, candidate, finding
