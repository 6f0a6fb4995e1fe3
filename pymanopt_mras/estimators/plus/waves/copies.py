"""Late paths, on pilot layouts where a late delay looks nearly like an early one.

The delay window is fitted first, and a few rays inside it can imitate one late ray almost
exactly. Adding or dropping a single ray cannot correct that, so each strong ray is also tried at
the late delays that look like its own.
"""

from dataclasses import replace

import numpy as np

from pymanopt_mras._helpers.arrays import power
from ..cavity import Cavity
from ..term import Term
from .placing import distances
from .rays import Rays, rays_at

_TRIED = 8  # a device's strongest rays
_AROUND = np.arange(-24, 25) / 8  # cells of delay round a copy, in which its peak is sought
_STEPS = 3  # for the beam's other rays to come back


def at_near_copies(cavity: Cavity, term: Term) -> Rays | None:
    """The rays with those moved that match better at a copy; None if there are none."""
    shifts = cavity.operator.frequency.near_copies(cavity.device)
    if not isinstance(best := term, Rays) or not shifts.size:
        return None
    cavity = replace(cavity, seeks_late=True)
    for point in best.points[np.argsort(-best.margins)[:_TRIED]]:
        for replaced in _imitators(cavity, start := best, point, shifts):
            moved = _moved(cavity, start, point, shifts, replaced)
            for _ in range(_STEPS):
                moved = moved and moved.refitted(cavity)
            if moved and _merit(cavity, moved) > _merit(cavity, best):
                best = moved
    return None if best is term else best


def _imitators(
    cavity: Cavity, term: Rays, point: np.ndarray, shifts: np.ndarray
) -> list[np.ndarray]:
    """Masks of the rays that may together imitate one: those at its copies, or all in its beam."""
    atoms, band = cavity.operator.atoms, cavity.operator.system.num_subcarriers
    in_beam = distances(atoms, point[None], term.points)[0][0] < 1
    apart = atoms.split(term.points)[1] - point[atoms.delay]
    step = shifts.min(initial=band, where=shifts > 0)
    at_copies = in_beam & (np.abs((apart + step / 2) % step - step / 2) < atoms.frequency.cell)
    is_late = atoms.frequency.is_outside(point[atoms.delay])
    return [in_beam] + [at_copies] * bool(is_late and (at_copies != in_beam).any())


def _lateness(cavity: Cavity, delays: np.ndarray) -> np.ndarray:
    """The nats against each delay. Past the window, rays thin out with the square of the delay."""
    return 2 * np.log(np.maximum(delays / cavity.operator.system.num_delays, 1))


def _merit(cavity: Cavity, term: Rays) -> float:
    delays = cavity.operator.atoms.split(term.points)[1]
    return term.evidence(cavity) - float(_lateness(cavity, delays).sum())


def _moved(
    cavity: Cavity, term: Rays, point: np.ndarray, shifts: np.ndarray, near: np.ndarray
) -> Rays | None:
    """One ray at the best copy, in place of those ``near``; None if it is best where it is."""
    shifts = np.append(0, shifts)
    atoms = cavity.operator.atoms
    space, frequency = atoms.space, atoms.frequency
    first, period = frequency.search_delays[0], min(frequency.period, space.system.num_subcarriers)
    tried = np.tile(point, (len(shifts) * len(_AROUND), 1))
    delays = atoms.split(tried)[1]
    delays += (shifts[:, None] + frequency.cell * _AROUND).ravel()
    delays[:] = (delays - first) % period + first
    rest = rays_at(cavity, term.points[~near], term.variances[~near])
    left = cavity.precision.weigh(cavity.signal - (rest.signal if rest else 0))
    beams = space.project(atoms.rows(point[None]), left)
    heights = power(beams @ atoms.columns(cavity.device, tried).conj().T).sum(axis=0)
    heights[frequency.is_alias(cavity.device, delays)] = 0
    if (best := heights.argmax()) < len(_AROUND):
        return None
    return rays_at(
        cavity,
        np.vstack([term.points[~near], tried[best]]),
        np.vstack([term.variances[~near], term.variances[near].sum(axis=0) + cavity.noise]),
    )
