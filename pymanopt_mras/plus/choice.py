"""From the best start, offer each device the other kinds of term, and let the evidence choose."""

from collections.abc import Callable

from .cavity import Cavity, Term
from .fit import Fit
from .search import offer, settle
from .starts import Starts, has_no_direction
from .terms.cells import Cells, first_cells
from .terms.copies import at_near_copies
from .terms.diffuse import diffuse_from
from .terms.free import Free, low_rank_from
from .terms.mixture import mix
from .terms.rays import Rays

_CELL_STEPS = 4  # for new cells to learn their prior before they are judged
_MIXING_SWEEPS = 12
_MIXING_PROGRESS = (
    0.2  # nats for each unknown; maps gain a little for long, with no better estimate
)


def choose_kinds(starts: Starts, model: str) -> Fit:
    """The final fit. ``model`` is the caller's, and forces its kind unless it is ``"auto"``."""
    fit, changed = starts.best(), 0
    if any(fit.operator.frequency.near_copies(device).size for device in fit.terms):
        changed += offer(fit, at_near_copies)
    for other in starts.worth_offering():
        changed += offer(fit, _from_fit(other))
    if starts.on_grid and model == "auto" and not has_no_direction(fit):
        taken = offer(fit, _new_cells, _CELL_STEPS)
        if 0 < taken < len(fit.terms):  # the others now have cleaner cavities
            fit = settle(fit)
            offer(fit, _new_cells, _CELL_STEPS)
        changed += taken
    if changed or (fit.terms and fit.operator.system.max_frequency_offset):
        fit = settle(fit)
    before = dict(fit.terms)
    for device, term in before.items():
        if isinstance(term, Rays) and (diffuse := diffuse_from(cavity := fit.cavity(device), term)):
            fit.put(cavity, diffuse if model == "diffuse" else mix(cavity, term, diffuse))
        elif isinstance(term, Free) and len(term.delays) > 1:
            cavity = fit.cavity(device)
            fit.put(cavity, mix(cavity, term.refitted(cavity), low_rank_from(cavity, term)))
    softened = any(fit.terms.get(device) is not term for device, term in before.items())
    return settle(fit, _MIXING_SWEEPS, least=_MIXING_PROGRESS) if softened else fit


def _from_fit(other: Fit) -> Callable[[Cavity, Term], Term | None]:
    def start(cavity: Cavity, _: Term) -> Term | None:
        term = other.terms.get(cavity.device)
        return term and term.refitted(cavity)

    return start


def _new_cells(cavity: Cavity, term: Term) -> Term | None:
    return None if isinstance(term, Cells) else first_cells(cavity)
