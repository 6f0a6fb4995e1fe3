"""Other directions that fit as well, when only a few antennas of a large array were read.

On the antennas that were read, several sets of directions can give the same signal. On the others
they differ. So the rays at each delay are fitted again from other starts, and the estimate is the
mean of the fits by their evidence. Their spread is added to its error.

Dense scattering fills all the antennas that were read, and some rays then fit it by chance. Such
rays say nothing of the other antennas, and are faded there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import phasors, power
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps
from ..cavity import Cavity
from .placing import distances, peaks
from .rays import Rays, rays_at

_MOST_ROWS = 12  # on more, chance gives no second set of directions
_MOST_READ = 0.75  # of the antennas
_APART = 0.7  # cells of delay, from which rays are fitted apart
_FAINT = 0.003  # of a device's energy; rays with less are left as they are
_STARTS, _STEPS = 5, 6
_TEMPERATURE = 3.0  # for each ray; searches for the same fit differ by about so many nats
_UNLIKELY = 0.02  # the share of the evidence under which a fit is left out
_SAME_DELAY, _BESIDE = 0.6, 1.5  # cells of delay, and of direction
_BY_CHANCE = 0.1  # the chance of so good a fit, at which a ray is as likely false as real
_WORTH_FADING = 0.01  # of a device's energy; with less in doubt, its rays are kept as paths


class _Directions(NamedTuple):
    """Rays at (k, d) points with (k, labels) gains, and the chance that each direction is false."""

    points: np.ndarray
    gains: np.ndarray
    doubts: np.ndarray


def may_have_rivals(operator: Operator) -> bool:
    """Whether the receiver sees so little of its array."""
    space, antennas = operator.space, operator.system.num_antennas
    return space.num_rows * len(np.unique(space.combiners)) <= min(
        _MOST_ROWS, _MOST_READ * antennas
    )


def with_rivals(cavity: Cavity, term: Rays) -> tuple[Paths | Taps, float]:
    """The mean of the fits, and the error that their spread and their doubtful rays add."""
    operator, atoms = cavity.operator, cavity.operator.atoms
    delays, sizes = atoms.split(term.points)[1], power(term.gains).sum(axis=1)
    order, parts, error = np.argsort(delays), [], 0.0
    gaps = np.flatnonzero(np.diff(delays[order]) > _APART * atoms.frequency.cell)
    for own in np.split(order, gaps + 1):
        fits, weights = [_Directions(*(x[own] for x in _directions(cavity, term)))], np.ones(1)
        if sizes[own].sum() > _FAINT * sizes.sum():
            rivals, weights = _fits(cavity, term, own)
            fits = [fits[0] if rival is None else _directions(cavity, rival) for rival in rivals]
        mean, spread = _mean(cavity, fits, weights)
        parts.append(mean)
        error += spread + weights @ [
            (x.doubts * (2 - x.doubts)) @ power(x.gains).sum(axis=1) for x in fits
        ]
    points, gains, doubts = (np.concatenate(each) for each in zip(*parts, strict=True))
    order, system = np.argsort(-np.linalg.norm(gains, axis=1), kind="stable"), operator.system
    paths, unread = (
        atoms.paths(cavity.device, points, gains),
        1 - operator.space.num_rows / system.num_antennas,
    )
    is_worth_it = error > _WORTH_FADING * sizes.sum() and doubts.max() > _BY_CHANCE
    error *= unread / operator.gains[cavity.device] ** 2
    if not is_worth_it or system.combiner is not None or atoms.further or operator.space.squint:
        return paths, error
    phases, taps = paths.on_antennas(system)
    is_unread = ~np.isin(np.arange(system.num_antennas), system.antennas)
    return Taps(
        (phasors(phases) * taps * (1 - np.outer(is_unread, doubts[order]))).T, paths.delay
    ), error


def _directions(cavity: Cavity, term: Rays) -> _Directions:
    """A term's rays, each with the chance that it only happens to fit.

    At its delay, the stronger rays leave some of the antennas' dimensions. It and the weaker rays
    each take one and a half of those, and only the rest can show that they fit.
    """
    rows, antennas = cavity.operator.space.num_rows, cavity.operator.system.num_antennas
    across, along = distances(cavity.operator.atoms, term.points, term.points)
    sizes, is_near = power(term.gains).sum(axis=1), along < _SAME_DELAY
    is_stronger = is_near & (sizes > sizes[:, None])
    is_weaker = is_near & ~is_stronger
    count, heard = is_weaker.sum(axis=1), is_weaker @ (term.margins * term.thresholds)
    heard = np.maximum(heard, is_weaker @ (sizes * term.own**0.5) / cavity.noise)
    noise = np.maximum(rows - is_near.sum(axis=1), 0.5)
    spare = np.maximum(rows - is_stronger.sum(axis=1) - 1.5 * count, 0)
    choices = np.where(np.any(is_stronger & (across < _BESIDE), axis=1), 2 * _BESIDE, antennas)
    nats = (
        is_weaker @ np.log(choices) - special.gammaln(count + 1) - spare * np.log1p(heard / noise)
    )
    # A ray that holds most of what is left at its delay is shown by the dimensions of the rest.
    share = np.minimum(sizes * term.own**0.5 / (is_weaker @ sizes + noise * cavity.noise), 1 - 1e-9)
    alone = np.log(choices) + np.maximum(rows - is_stronger.sum(axis=1) - 1.5, 0) * np.log1p(-share)
    doubts = special.expit(np.minimum(np.minimum(nats, alone), 0) - np.log(_BY_CHANCE))
    return _Directions(*term.waves(), doubts)


def _fits(cavity: Cavity, term: Rays, own: np.ndarray) -> tuple[list[Rays | None], np.ndarray]:
    """The likely fits of some rays' signal, with None for those rays, and their weights."""
    atoms, space = cavity.operator.atoms, cavity.operator.space
    others = np.setdiff1d(np.arange(len(term.points)), own)
    rest = atoms.signal(cavity.device, term.points[others], term.gains[others])
    cavity = replace(cavity, signal=cavity.signal - rest, term=None, seeks_late=False)
    present = rays_at(cavity, term.points[own], term.variances[own])
    assert present is not None
    strongest = term.points[own][power(term.gains[own]).sum(axis=1).argmax()]
    matches = power(
        space.beams(cavity.signal) @ atoms.columns(cavity.device, strongest[None]).conj().T
    )
    matches = matches.reshape(1, -1, space.num_labels).sum(axis=2)[..., None]
    places = peaks(matches, matches > 0, space.search_grid.neighbours)[0][1]
    fits: list[tuple[float, Rays | None]] = [(present.evidence(cavity), None)]
    for place in places[np.argsort(-matches[0, places, 0])[:_STARTS]]:
        start = strongest.copy()
        start[: atoms.delay] = space.search_grid.places[place]
        rival = rays_at(cavity, start[None], term.variances[own].sum(axis=0, keepdims=True))
        for _ in range(_STEPS + len(own)):
            rival = rival and rival.refitted(cavity)
        if rival:
            fits.append((rival.evidence(cavity), rival))
    weights = special.softmax([nats / _TEMPERATURE / len(own) ** 0.5 for nats, _ in fits])
    is_likely = weights > _UNLIKELY
    kept = [fit for (_, fit), is_kept in zip(fits, is_likely, strict=True) if is_kept]
    return kept, weights[is_likely] / weights[is_likely].sum()


def _mean(
    cavity: Cavity, fits: list[_Directions], weights: np.ndarray
) -> tuple[_Directions, float]:
    """The weighted mean of some fits as one list of rays, and their spread over the whole array."""
    if len(fits) == 1:
        return fits[0], 0.0
    operator, labels = cavity.operator, cavity.operator.space.num_labels
    points, gains, doubts = (np.concatenate(each) for each in zip(*fits, strict=True))
    owners = np.repeat(np.arange(len(fits)), [len(each.points) for each in fits])
    band = range(operator.system.num_subcarriers)
    along = operator.frequency.mean_gram(operator.atoms.split(points)[1], band)
    whole = operator.space.whole_gram(operator.atoms.phases(points)) * np.kron(
        along, np.ones((labels, labels))
    )
    apart = ((owners == np.arange(len(fits))[:, None]) - weights[owners])[..., None] * gains
    apart = apart.reshape(len(fits), -1)
    spread = weights @ np.vecdot(apart, apart @ whole.T).real
    return _Directions(points, gains * weights[owners, None], doubts), float(spread)
