"""Late paths on layouts that make near copies of each delay.

The window has first claim, and a few rays in it can mimic one late ray down to the noise. No step
that adds or drops a single ray undoes that, so each strong ray is tried at its copies instead.
"""

import numpy as np

from ...arrays import power
from ..cavity import Cavity, Term
from .rays import Rays, rays_at

_TRIED = 8  # a device's strongest rays
_AROUND = np.arange(-24, 25) / 8  # cells of delay round a copy, in which its peak is sought
_STEPS = 3  # for the beam's other rays to come back


def at_near_copies(cavity: Cavity, term: Term) -> Rays | None:
    """The rays with those moved that match better at a copy; None if there are none."""
    shifts = cavity.operator.frequency.near_copies(cavity.device)
    if not isinstance(term, Rays) or not shifts.size:
        return None
    best = term
    for ray in np.argsort(-term.margins)[:_TRIED]:
        moved = _moved(cavity, best, term.rays[0][ray], term.rays[1][ray] + np.append(0, shifts))
        for _ in range(_STEPS):
            moved = moved and moved.refitted(cavity)
        if moved and cavity.evidence(moved) > cavity.evidence(best):
            best = moved
    return None if best is term else best


def _moved(cavity: Cavity, term: Rays, place: np.ndarray, copies: np.ndarray) -> Rays | None:
    """One ray at the best copy, in place of all in its beam; None if the first copy is the best."""
    space, frequency = cavity.operator.space, cavity.operator.frequency
    (places, delays), band = term.rays, cavity.operator.system.num_subcarriers
    first = frequency.search_delays[0]
    tried = (copies[:, None] + frequency.cell * _AROUND - first) % min(
        frequency.period, band
    ) + first
    near = np.abs(space.aperture.wrapped(places - place)).max(axis=1) < 1
    rest = rays_at(cavity, places[~near], delays[~near], term.variances[~near])
    left = cavity.weigh(cavity.signal - (rest.signal if rest else 0))
    beams = space.project(space.atoms(place[None]), left)
    heights = power(beams @ frequency.atoms(cavity.device, tried.ravel()).conj().T).sum(axis=0)
    heights[frequency.is_alias(cavity.device, tried.ravel())] = 0
    if (best := heights.argmax()) < tried.shape[1]:
        return None
    return rays_at(
        cavity,
        np.vstack([places[~near], place]),
        np.append(delays[~near], tried.flat[best]),
        np.vstack([term.variances[~near], term.variances[near].sum(axis=0) + cavity.noise]),
    )
