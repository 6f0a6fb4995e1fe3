"""The moves of mras-plus, in the order in which they are tried.

The score has many local minima, so there are several starts, cheapest first, and each runs only
while the earlier ones leave doubt. The best is then refined, device by device.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import energy, mean_power, power, squared_singular_values
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.detection.significance import NEARLY_NOISE, far_path, tile_scores
from pymanopt_mras.detection.thresholds import CROWDED, FEW_ROWS, MOST_LEFT
from ...baselines.nomp import pursued
from ..cavity import Cavity
from ..error_bars import unseen_energies
from ..fit import Fit
from ..free.start import from_profiles
from ..free.term import FOR_A_TAP, with_a_low_rank
from ..grid.cells import Cells, first_cells
from ..grid.fit import ClusterFit
from ..grid.leakage import leaking_devices
from ..grid.quick import is_off_grid, is_plain, is_settled, is_wide, search_clusters
from ..grid.regroup import is_doubtful, regroup
from ..grid.search import POLISH, refit
from ..grid.term import clustered_terms
from ..term import Term
from ..waves.batch.term import can_join, is_dense, is_mostly_bunched, may_be_wide
from ..waves.copies import at_near_copies
from ..waves.rays import rays_at
from .loop import Model, Move, Search
from .sweeps import has_near_copies, offer

_EVEN = 1.1  # how much more than Rayleigh fading's the beams' powers may scatter
_OPEN_SWEEPS = 6  # in which a new kind of term learns, and no device is ruled out
_CANDIDATES = 32  # devices that start with cells together; or three for each one found otherwise
_LEAST_ROWS = 16  # on which a wave can be told from random gains at a glance
_MOST_DEVICES = 200  # for which that glance is cheap
_TAPS = 4  # that it looks at
_SPREAD_OUT = 0.75  # of a tap's power in the loudest quarter of the beams; noise has 0.6 there
_WELL_FITTED = 0.05  # of the energy; a fit that leaves less has found the main paths
_GUARDED = 0.9  # pilots that span less of the band than this leave guard bands
_MUCH_MISSED = 1.4  # noise variances for each unknown
_SOFT_PROGRESS = 0.2  # nats for each unknown; low ranks gain for long, with no better estimate


def _leaves_little(fit: Fit) -> bool:
    return energy(fit.residual) < MOST_LEFT * energy(fit.received)


def is_rayleigh(fit: Fit) -> bool:
    """Whether the fading is flat, and no device stronger in any beam than chance makes it."""
    operator = fit.operator
    if operator.shape[2] > 1 or fit.has_directions or len(operator.space.blocks) > 1:
        return False
    taps = [term.signal @ operator.pilots[n].conj() for n, term in fit.terms.items()]
    beams, rows = power(operator.beams(np.transpose(taps))), len(fit.residual)
    scatter = np.mean(np.mean(beams**2, axis=0) / np.mean(beams, axis=0) ** 2)
    return bool(rows > 1 and scatter < _EVEN * 2 * rows / (rows + 1))


def _has_no_plane_waves(blank: Fit) -> bool:
    """Whether the strongest taps are spread over the beams as noise is, which happens on an array
    that is not calibrated. Rays cannot then win."""
    operator, frequency, (rows, _) = blank.operator, blank.operator.frequency, blank.received.shape
    if not _LEAST_ROWS <= rows == len(operator.space.labels) or operator.space.lattice is None:
        return False
    signal, space = blank.received.astype(np.complex64), operator.space
    levels = mean_power(space.beams(signal))
    if levels.std() > levels.mean() or operator.shape[0] > _MOST_DEVICES:
        return False
    some = Residual(operator, signal[:: rows // 8])
    delays, _, energies = some.strongest_taps(np.arange(operator.shape[0]))
    devices = np.argsort(-energies)[:_TAPS]
    devices = devices[energies[devices] > 3.5 * len(some.values) * power(signal).mean()]
    if not len(devices):
        return False
    taps = signal @ frequency.atoms(devices, delays[devices], np.complex64).conj().T
    beams = np.sort(power(space.beams(taps)), axis=0)
    return bool(np.all(beams[-len(beams) // 4 :].sum(axis=0) < _SPREAD_OUT * beams.sum(axis=0)))


def _is_uncalibrated(search: Search) -> bool:
    return Model.FREE in search.models and search.blank.derived(_has_no_plane_waves)


def _is_answered(search: Search) -> bool:
    """Whether the best fit leaves only noise, and no other kind of term could do as well."""
    best, clusters = search.best, search.clusters
    if clusters and search.won_by(Model.FREE) and _is_uncalibrated(search):
        return _leaves_little(best)
    if is_rayleigh(best):
        return best.explains and _leaves_little(best)
    if clusters is None or best is not search.tried[Model.CLUSTERS] or _drifts(search):
        return False
    # On a few antennas, rays that failed do not show that the grid is right.
    beat_the_rays = Model.RAYS in search.tried and len(best.residual) > FEW_ROWS
    return is_plain(clusters) or (is_settled(clusters) and beat_the_rays)


def _drifts(search: Search) -> bool:
    """Whether devices have frequency offsets, which the cluster search cannot fit."""
    return bool(search.blank.operator.system.max_frequency_offset)


def _beats_free_terms(fit: Fit) -> bool:
    """Whether a fit leaves only noise, and costs fewer nats than free terms for its signals would.

    No taps could describe a signal more cheaply than its own singular vectors do.
    """
    if not (_leaves_little(fit) and fit.loudness <= NEARLY_NOISE * (1 + fit.is_batched)):
        return False
    rows, terms = len(fit.residual), fit.terms.values()
    ratios = np.concatenate([squared_singular_values(term.signal) for term in terms]) / (
        rows * fit.noise
    )
    least = rows * np.log1p(ratios).sum() + FOR_A_TAP * np.count_nonzero(ratios > 1)
    return bool(sum(term.cost for term in terms) - fit.unknowns < least)


def _on_grid(search: Search) -> bool:
    return search.clusters is None or not is_off_grid(search.clusters)


def _as_terms(search: Search, clusters: ClusterFit) -> Fit:
    if clusters.explains:
        refit(clusters, POLISH)
    search.clusters, fit = clusters, search.blank.copy()
    fit.adopt(clustered_terms(clusters))
    fit.history.append(fit.score)
    fit.capped = clusters.capped
    return fit


def _clusters(search: Search) -> Fit:
    blank = search.blank
    clusters = ClusterFit(blank.operator, blank.received, blank.least_noise)
    clusters.progress = blank.progress
    search_clusters(clusters, 4 * search.sweeps, forced=search.models == {Model.CLUSTERS})
    return _as_terms(search, clusters)


def _needs_regrouping(search: Search, *, late: bool = False) -> bool:
    """Clusters that leave most of the signal wait until the rays have had a look for faults."""
    if (clusters := search.clusters) is None or not clusters.is_hopeful:
        return False
    if (2 * energy(clusters.residual) > energy(clusters.received)) != late:
        return False
    may_win = search.models == {Model.CLUSTERS} or (not is_wide(clusters) and _on_grid(search))
    return may_win and is_doubtful(clusters, search.rank)


def _regrouped(search: Search) -> Fit:
    assert search.clusters is not None
    return _as_terms(search, regroup(search.clusters, forced=search.models == {Model.CLUSTERS}))


def _needs_greedy_rays(search: Search) -> bool:
    """On one or two antennas all devices share a beam, so none may stand out from the rest."""
    best, is_plain = search.best, not search.blank.findings
    is_open = energy(best.residual) > _WELL_FITTED * energy(best.received)
    is_open |= any(term.is_on_grid for term in best.terms.values())
    return Model.RAYS in search.tried and len(best.residual) <= 2 and is_plain and is_open


def _greedy_rays(search: Search) -> Fit | None:
    """The rays of Newtonised OMP, which takes each on less evidence than the sweeps ask for."""
    fit, operator = search.blank.copy(), search.blank.operator
    level = np.log(np.prod(operator.shape, dtype=float) + 20) - 1
    paths = pursued(operator, fit.received, level, max(operator.size // 4, 1), late=False)[0]
    for _ in range(3 * bool(paths)):  # each device's cavity improves as the others are taken off
        for device in sorted({path.device for path in paths}):
            own = [path for path in paths if path.device == device]
            variances = np.outer(
                [abs(x.gain) ** 2 for x in own], np.ones(operator.space.num_labels)
            )
            cavity = fit.cavity(device)
            fit.put(cavity, rays_at(cavity, np.array([x.coordinates for x in own]), variances))
        fit.learn()
    return fit if fit.terms else None


def _needs_profiles(search: Search) -> bool:
    if Model.FREE not in search.models or Model.FREE in search.tried or _is_answered(search):
        return False
    if search.clusters is not None and is_plain(search.clusters):
        return False
    if (rays := search.tried.get(Model.RAYS)) is None:
        return True
    # On one antenna, taps are rays held to a grid, and predict the guard bands far less well.
    if len(rays.residual) == 1 and _leaves_little(rays):
        narrowest = min(len(rays.operator.frequency.span(n)) for n in rays.terms)
        if narrowest < _GUARDED * rays.operator.system.num_subcarriers:
            return False
    # Enough free taps can mimic any one signal, and would hide that the window is too short.
    late = not rays.explains and far_path(rays.operator, rays.residual, rays.devices()) is not None
    return not (late or _beats_free_terms(rays))


def _profiles(search: Search) -> Fit:
    """Free terms for all devices, or only for those with rays if no other can be active."""
    rays = search.tried.get(Model.RAYS)
    sure = rays is not None and rays.explains and _leaves_little(rays) and rays.load.max() < CROWDED
    return from_profiles(search.blank, rays.devices() if rays and sure else None)


def _has_better_findings(search: Search) -> bool:
    """Whether waves won in flat fading only because their sweeps refined the findings.

    There they can put any gain into a direction that an interferer hides.
    """
    best = search.best
    is_flat = best.operator.shape[2] == 1 and Model.FREE in search.models
    return is_flat and best.has_directions and best.operator.effects.excess is not None


def _profiles_again(search: Search) -> Fit:
    (blank := search.blank.copy()).set_findings(search.best.findings)
    return from_profiles(blank, search.best.devices())


def _needs_cells(search: Search) -> bool:
    if search.blank.operator.effects.axes and len(search.models) > 1:
        return False
    if Model.CELLS not in search.models or not _on_grid(search) or _is_answered(search):
        return False
    rays = search.tried.get(Model.RAYS)
    if rays and Model.CLUSTERS in search.models and search.clusters is None:
        return False  # the cheaper clusters must first show whether the channels lie on the grid
    if rays is search.best and not search.tried.get(Model.CLUSTERS, rays).terms and rays.explains:
        return False
    found = any(fit.terms for fit in search.tried.values())
    return not search.tried or (found and search.blank.operator.shape[2] > 1)


def _cells(search: Search) -> Fit:
    """Cells for the likeliest devices together; those without evidence leave after a while."""
    fit, operator = search.blank.copy(), search.blank.operator
    count = max([_CANDIDATES, *(3 * len(other.terms) for other in search.tried.values())])
    before = -np.inf
    # Further rounds follow while many of the candidates prove to be active.
    while len(fit.terms) > before + count / 4:
        before, beams = len(fit.terms), operator.beams(fit.unheard)
        silent = np.setdiff1d(np.arange(operator.shape[0]), fit.devices())
        scores = tile_scores(operator, beams, power(beams).mean(axis=1) + fit.least_noise, silent)
        candidates = [*fit.terms, *silent[np.argsort(-scores, kind="stable")[:count]].tolist()]
        for done in range(1, _OPEN_SWEEPS + 1):
            for device in candidates:
                cavity, term = fit.cavity(device), fit.terms.get(device)
                term = first_cells(cavity) if term is None else term.refitted(cavity)
                if term is not None and done == _OPEN_SWEEPS and term.evidence(cavity) < 0:
                    term = None
                fit.put(cavity, term)
            fit.learn()
        if len(silent) <= count:
            break
    return fit


def _with_clusters(search: Search) -> Fit | None:
    """Clusters may suit some devices, although they lost as a whole."""

    def borrow(cavity: Cavity, _: Term) -> Term | None:
        term = search.tried[Model.CLUSTERS].terms.get(cavity.device)
        return term and term.refitted(cavity)

    return offer(search.best, borrow) if search.best.has_directions else None


def _some_fit_the_grid(search: Search) -> bool:
    """Whether a device's clusters leak nothing, and cost fewer nats than its best term."""
    if search.clusters is None or search.won_by(Model.CLUSTERS):
        return False
    if len(search.best.residual) <= FEW_ROWS:  # only a large array shows that a grid is right
        return False
    ours, theirs = search.best.terms, search.tried[Model.CLUSTERS].terms
    sound = (theirs.keys() & ours.keys()) - set(leaking_devices(search.clusters).tolist())
    return _on_grid(search) or sum(theirs[n].cost < ours[n].cost for n in sound) > len(ours) / 3


def _may_take_cells(search: Search) -> bool:
    mixed = (
        Model.CELLS in search.models
        and len(search.models) > 1
        and len(search.best.residual) > FEW_ROWS
    )
    return mixed and _on_grid(search) and not (_is_answered(search) or is_rayleigh(search.best))


def _offered_cells(search: Search) -> Fit | None:
    def start(cavity: Cavity, term: Term) -> Term | None:
        return term if isinstance(term, Cells) else first_cells(cavity)

    return offer(search.best, start, 4)


def _needs_widths(fit: Fit) -> bool:
    """Whether rays are dense. A small array merges a dense group into a few rays, so there it is
    enough that they should have missed more than the white noise that they fit."""
    if not (fit.rays() and may_be_wide(fit)):
        return False
    if is_dense(fit):
        return True
    is_white = fit.explains and fit.operator.effects.excess is None
    if len(fit.residual) > _LEAST_ROWS or not is_white:
        return False
    return sum(unseen_energies(fit)[0].values()) > _MUCH_MISSED * fit.noise * fit.unknowns


def _may_gain_from_widths(fit: Fit) -> bool:
    """Whether the rays on a small array lie in bunches, which may be clusters."""
    is_small = FEW_ROWS < len(fit.residual) <= _LEAST_ROWS
    return bool(is_small and fit.rays() and may_be_wide(fit) and is_mostly_bunched(fit))


def _batched(fit: Fit) -> Fit | None:
    """A copy whose rays the sweeps will widen into clusters."""
    if fit.is_batched or not can_join(fit.terms):
        return None
    fit = fit.copy()
    fit.is_batched, fit.settled = True, False
    return fit


def _unsettled(search: Search) -> Fit:
    (fit := search.best.copy()).settled = False
    return fit


STARTS = (
    Move(
        lambda s: (
            Model.FREE in s.models and (s.blank.operator.shape[2] == 1 or _is_uncalibrated(s))
        ),
        lambda s: from_profiles(s.blank),
        Model.FREE,
    ),
    Move(lambda s: Model.CLUSTERS in s.models and not _is_answered(s), _clusters, Model.CLUSTERS),
    Move(_needs_regrouping, _regrouped, Model.CLUSTERS),
    Move(
        lambda s: s.models & {Model.RAYS, Model.DIFFUSE} and not _is_answered(s),
        lambda s: (s.rays or s.blank).copy(),
        Model.RAYS,
        admits=True,
    ),
    Move(_needs_greedy_rays, _greedy_rays, admits=True),
    Move(lambda s: _needs_regrouping(s, late=True), _regrouped, Model.CLUSTERS),
    Move(_needs_profiles, _profiles, Model.FREE),
    Move(_has_better_findings, _profiles_again, Model.FREE),
    Move(_needs_cells, _cells, Model.CELLS),
    Move(  # free terms of a low rank
        lambda s: not s.best.has_directions,
        lambda s: offer(s.best, with_a_low_rank),
        Model.FREE,
        progress=_SOFT_PROGRESS,
    ),
)
REFINEMENTS = (
    Move(lambda s: has_near_copies(s.best), lambda s: offer(s.best, at_near_copies), tries=3),
    Move(_some_fit_the_grid, _with_clusters),
    Move(_may_take_cells, _offered_cells, tries=2),
    Move(lambda s: _drifts(s) and s.won_by(Model.CLUSTERS), _unsettled),
    Move(
        lambda s: s.models == {Model.DIFFUSE} or _needs_widths(s.best),
        lambda s: _batched(s.best),
        is_final=True,
    ),
    Move(lambda s: _may_gain_from_widths(s.best), lambda s: _batched(s.best)),
)
