"""Late paths, on pilot layouts where a late delay looks nearly like an early one.

The delay window is fitted first, and a few rays inside it can imitate one late ray almost
exactly. Adding or dropping a single ray cannot correct that, so each strong ray is also tried at
the late delays that look like its own. A faint ray may fit several about as well, and the error
bars then take that in.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import energy, power
from ..cavity import Cavity
from ..term import Term
from .placing import distances
from .rays import Rays, rays_at

_TRIED = 8  # a device's strongest rays
_AROUND = np.arange(-24, 25) / 8  # cells of delay round a copy, in which its peak is sought
_AT_A_COPY = (1.0, 0.25)  # cells of delay from it; the second leaves a close neighbour in place
_TEMPERATURE = 1.5  # of the nats between copies, which depend on the other rays' errors too
_BEFORE = 2.0  # nats: of 3GPP and ray-traced paths, about one in nine precedes the strongest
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
    off_copies = np.abs((apart + step / 2) % step - step / 2) / atoms.frequency.cell
    masks = [in_beam]
    if atoms.frequency.is_outside(point[atoms.delay]):
        masks += [in_beam & (off_copies < reach) for reach in _AT_A_COPY]
    return list(np.unique(masks, axis=0)[::-1])


def _rarity(cavity: Cavity, term: Rays, delays: np.ndarray) -> np.ndarray:
    """The nats against each delay. Past the window, rays thin out with the square of the delay, and
    few come before the device's strongest."""
    atoms, window = cavity.operator.atoms, cavity.operator.system.num_delays
    strongest = term.points[term.margins.argmax(), atoms.delay]
    is_before = (delays < strongest - atoms.frequency.cell) & (strongest < window)
    return 2 * np.log(np.maximum(delays / window, 1)) + _BEFORE * is_before


def _merit(cavity: Cavity, term: Rays) -> float:
    delays = cavity.operator.atoms.split(term.points)[1]
    return term.evidence(cavity) - float(_rarity(cavity, term, delays).sum())


def _moved(
    cavity: Cavity, term: Rays, point: np.ndarray, shifts: np.ndarray, near: np.ndarray
) -> Rays | None:
    """One ray at the best copy, in place of those ``near``; None if it is best where it is."""
    rest = rays_at(cavity, term.points[~near], term.variances[~near])
    left = cavity.signal - (rest.signal if rest else 0)
    tried, nats = _at_copies(cavity, term, point, shifts, left)
    if not (best := nats.argmax()):
        return None
    return rays_at(
        cavity,
        np.vstack([term.points[~near], tried[best]]),
        np.vstack([term.variances[~near], term.variances[near].sum(axis=0) + cavity.noise]),
    )


def _at_copies(
    cavity: Cavity, term: Rays, point: np.ndarray, shifts: np.ndarray, signal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a lone ray best fits a signal, near a point and near each copy; and with what nats."""
    shifts, atoms = np.append(0, shifts), cavity.operator.atoms
    space, frequency = atoms.space, atoms.frequency
    first, period = frequency.search_delays[0], min(frequency.period, space.system.num_subcarriers)
    tried = np.tile(point, (len(shifts) * len(_AROUND), 1))
    delays = atoms.split(tried)[1]
    delays += (shifts[:, None] + frequency.cell * _AROUND).ravel()
    delays[:] = (delays - first) % period + first
    rows, columns = atoms.rows(point[None]), atoms.columns(cavity.device, tried[: len(_AROUND)])
    beams = space.project(rows, cavity.precision.weigh(signal))[:, None]
    heights = power(beams * frequency.waves(shifts).conj() @ columns.conj().T)
    size = energy(rows) / space.num_labels * energy(columns[0])
    nats = heights.sum(axis=0).ravel() * cavity.noise / size - _rarity(cavity, term, delays)
    nats[frequency.is_alias(cavity.device, delays)] = -np.inf
    peaks = nats.reshape(len(shifts), -1).argmax(axis=1) + len(_AROUND) * np.arange(len(shifts))
    return tried[peaks], nats[peaks]


def error_of_wrong_copies(cavity: Cavity, term: Rays) -> float:
    """The mean squared error from rays that may belong at a copy. Between the pilots, such a ray
    is both missed and false."""
    shifts, atoms = cavity.operator.frequency.near_copies(cavity.device), cavity.operator.atoms
    error = 0.0
    for point, gains in zip(term.points, term.gains, strict=True) if shifts.size else ():
        own = atoms.signal(cavity.device, point[None], gains[None])
        nats = _at_copies(cavity, term, point, shifts, cavity.signal - term.signal + own)[1]
        if np.isfinite(nats[0]):
            error += 2 * energy(gains) * (1 - special.softmax(nats / _TEMPERATURE)[0])
    return error / cavity.operator.gains[cavity.device] ** 2
