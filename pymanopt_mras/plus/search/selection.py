"""Which impairments and coordinates the model gets.

One rule judges every candidate. The devices are fitted afresh with it and without it, and it stays
only if the settled fit with it has the better score, once its cost is counted.

The rest of this module only saves time. A candidate that is plain in the bare signal or in a rough
fit is followed up first. The fit without it is then resumed, and given up once it cannot catch up.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...signal_model.doppler import Doppler
from ..effects.candidates import RARITY, Candidate, Finding
from ..effects.impairments.distortion import Distortion
from ..fit import Fit
from ..waves.batch.term import can_join, is_dense
from .loop import Model, Search, climb
from .moves import STARTS

_LOG = logging.getLogger(__name__)
_MOST_TRIALS = 12
_PLAIN = 0.08  # nats for each value, from which a promise is followed up before the fit has settled
_COMPARABLE = 0.4  # of the most that any candidate explains, from which an earlier table goes first
_ALIKE = 0.8  # the same, from which the simpler candidate of one table goes first
_CATCHING_UP = 10.0  # sweeps; a fit that needs more at its present pace cannot catch up

Findings = Mapping[Candidate, Finding]
Proposal = tuple[Fit, Candidate, Finding]


def judged(fit: Fit) -> float:
    """The one rule: a fit's score, with the whole cost of its findings. Less is better."""
    return fit.score + sum(finding.further_cost(fit) for finding in fit.findings.values())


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
        self._refused: set[Candidate] = set()

    def run(self) -> Search:
        """The best search: add candidates while that pays, and then try doing without each."""
        best = self._grown()
        # The last one to be added has just been compared with the fit without it.
        for candidate in [each for each in best.best.findings if each in self._ranks][:-1]:
            _LOG.debug("without %s", _name(candidate))
            rest = {other: x for other, x in best.best.findings.items() if other is not candidate}
            if best.best.explains and any(isinstance(x, Distortion) for x in rest.values()):
                self._refused = {candidate}  # distortion has to be measured again without it
                best = _better(best, self._grown())
            else:
                best = self._explored(rest, best)
        return best

    def _grown(self) -> Search:
        best = self._from_the_bare_signal(self._root.blank.findings)
        while self._trials < _MOST_TRIALS:
            if not (proposal := self._first(suspects := list(self._suspects(best)))):
                break
            candidate, name = proposal[1], _name(proposal[1])
            # Two rows with one name are models of one fault. They exclude each other, so both run.
            twin = self._first(x for x in suspects if x[1] is not candidate and _name(x[1]) == name)
            rival = best if best.winner is Model.FREE and best.best.explains else None
            other = _better(best, *(self._tried(*x, rival) for x in (proposal, twin) if x))
            if candidate in best.best.findings or candidate not in other.best.findings:
                self._refused.add(candidate)
            best = other
        return best

    def _with(self, fit: Fit, candidate: Candidate, finding: Finding) -> Findings:
        _LOG.debug("%s promises %.0f nats", _name(candidate), finding.promise)
        self._trials += 1
        return {**fit.findings, candidate: finding}

    def _tried(
        self, fit: Fit, candidate: Candidate, finding: Finding, rival: Search | None = None
    ) -> Search:
        """The search under one more finding, or a rival that it cannot catch up with.

        It goes on from the strong devices' rays if the finding suits them as they are, or only sets
        them in motion. Otherwise they have been mimicking it, and the search starts afresh.
        """
        findings, rays = self._with(fit, candidate, finding), None
        if can_join(fit.terms):
            (rays := (core := fit.derived(Fit.core)).copy()).set_findings(findings)
            is_usable = rays.score < core.score or finding.effects.axes == (Doppler,)
            rays.history, rays = [], rays if is_usable else None
        return self._explored(findings, rival, rays)

    def _from_the_bare_signal(self, findings: Findings) -> Search:
        blank, rival = self._fresh(findings).blank, None
        proposals = ((blank, x, x.at_once(blank)) for x in self._open() if x not in findings)
        if self._trials < _MOST_TRIALS and (proposal := self._first(proposals)):
            rival = self._from_the_bare_signal(self._with(*proposal))
        return self._explored(findings, rival)

    def _explored(
        self, findings: Findings, rival: Search | None = None, rays: Fit | None = None
    ) -> Search:
        """The best of a rival, the search under these findings, and what its rough fit suggests."""
        search, last = self._fresh(findings), np.inf
        search.rival, search.rays, has_looked = rival, rays, rival is not None
        unseen = [x for x in self._open() if x.needs_rays and x not in findings]

        def gives_up(fit: Fit) -> bool:
            nonlocal last, has_looked
            pace, last = last - fit.score, fit.score
            if not np.isfinite(pace):
                return False
            if not has_looked:
                has_looked, search.rival = True, self._at_a_glance(fit, search.best, findings)
            if unseen and not fit.is_batched and is_dense(fit):  # the rays are about to be widened
                row, assumed = unseen.pop(), search.rival.best.findings if search.rival else {}
                finding = None if row in assumed else row.propose(fit, None)
                if other := self._first([(fit, row, finding)]):
                    search.rival = _better(search.rival, self._tried(*other))
            ahead = judged(search.rival.best) if search.rival else np.inf
            sparse = search.rival and search.rival.best.explains and search.rival.best.rays()
            if sparse and fit.score > ahead and not fit.is_batched and is_dense(fit):
                return True  # the rival needs only a few rays where this fit has dense groups
            own = sum(min(x.further_cost(fit), fit.resolution) for x in fit.findings.values())
            return fit.score + own - max(_CATCHING_UP * pace, 3 * fit.resolution) > ahead

        search.gives_up, search.judge = gives_up, judged
        climb(search, STARTS)
        if search.rival and _better(search, search.rival) is search:
            self._refused |= search.rival.best.findings.keys() - search.best.findings.keys()
            search.rival = None
            climb(search, [move for move in STARTS if move.model not in search.tried])
        _LOG.debug("judged %.0f, with %d findings", judged(search.best), len(findings))
        return _better(search, search.rival)

    def _fresh(self, findings: Findings) -> Search:
        blank = self._root.blank.copy()
        if findings is not blank.findings:
            blank.set_findings(findings)
        return replace(self._root, blank=blank, best=blank, tried={})

    def _open(self) -> list[Candidate]:
        return [candidate for candidate in self._ranks if candidate not in self._refused]

    def _first(
        self, proposals: Iterable[tuple[Fit, Candidate, Finding | None]], least: float = 0.0
    ) -> Proposal | None:
        """The proposal to try next, among those that promise more than ``least``."""
        found = [(fit, row, x) for fit, row, x in proposals if x and x.promise > least]
        if not found:
            return None
        found = _about_as_good(found, _COMPARABLE)
        rank = min(self._ranks[candidate] for _, candidate, _ in found)
        found = [x for x in found if self._ranks[x[1]] == rank]
        # Two shapes of one response can mimic each other, so there the simpler one needs less.
        indices = {getattr(x[1], "by", x[1]) for x in _about_as_good(found, _ALIKE)}
        found = [x for x in found if getattr(x[1], "by", x[1]) in indices]
        return min(found, key=lambda proposal: (proposal[2].cost, -proposal[2].promise))

    def _at_a_glance(self, rough: Fit, best: Fit, assumed: Findings) -> Search | None:
        """The best search under a candidate that a rough fit shows plainly, if there is one.

        If the likeliest one does not explain the signal alone, the next is tried too.
        """
        least = max(_PLAIN * rough.residual.size, 5 * RARITY) + max(rough.score - best.score, 0)
        proposals = [(rough, x, x.propose(rough, None)) for x in self._open() if x not in assumed]
        found: Search | None = None
        for _ in range(2):
            if self._trials >= _MOST_TRIALS or not (proposal := self._first(proposals, least)):
                break
            found = _better(found, self._tried(*proposal))
            if found.best.explains and len(found.best.findings) <= len(assumed) + 1:
                break
            proposals = [each for each in proposals if each[1] is not proposal[1]]
        return found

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
