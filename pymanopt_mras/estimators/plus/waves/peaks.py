"""Candidates for rays: the peaks of a matched filter on a grid of half cells."""

import numpy as np

from pymanopt_mras._helpers.arrays import in_batches, mean_power, power, rms
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import Space
from ..cavity import Cavity
from ..place_prior import PlacePrior
from .placing import overshadowed, peaks
from .pooling import pooled

_LEAST_PEAK = 3.0  # noise variances
_LEAST_LATE_PEAK = 7.0  # the same past the window, where most peaks are noise
_SHARE = 0.03  # peaks weaker than this share of the best wait for a cleaner residual
_OFF_GRID_LOSS = 0.8  # what the grid keeps of a typical ray's power
_FIRST = 8  # candidates in one step; a device with more rays than this may double them
_CONSIDERED = 4  # peaks whose thresholds are looked up, for each candidate wanted
_FOR_A_CELL = 6.0  # the further places, in effect, for each cell of spread on a further axis
_DOMINANT = 0.6  # of the power in its beam, from which a peak may be a sidelobe
_SIDELOBE = 0.05  # of the most power at its delay, under which it is one
_PLAIN_PEAK = 12.0  # times its beam's mean power, which noise and interference do not reach
_ECHO = 0.3  # of a peak's height
_MIMICRY = 3.0  # nats, at most, that a late ray pays for the loudness of its beam


def propose(
    cavity: Cavity, residual: np.ndarray, points: np.ndarray, variances: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A device's known rays, and at most ``room`` candidates after them.

    Args:
        cavity: The device's.
        residual: (R, P), what its known rays leave of the cavity's signal.
        points: (k, d), theirs.
        variances: (k, labels), theirs.
        room: The most candidates.

    Returns:
        Points, variances, and the nats that each ray must explain.
    """
    operator, device, count = cavity.operator, cavity.device, len(points)
    space, frequency = operator.space, operator.frequency
    noise = cavity.precision.levels
    beliefs = pooled(cavity, points, variances).beliefs
    rows, columns, heights, powers, values = _scan(
        cavity, cavity.precision.weigh(residual), beliefs
    )
    if len(heights) and heights.max() > _DOMINANT * residual.shape[1] and not len(beliefs):
        top = heights.argmax()
        plain = _powers_at(cavity, residual, frequency.search_delays[columns[[top]]])
        if plain[rows[columns == columns[top]]].max() < _SIDELOBE * plain.max():
            rows[top] = plain.argmax()
    most = max(min(room, max(_FIRST, count)), 0)
    highest = np.argsort(-heights, kind="stable")[: _CONSIDERED * most]
    rows, columns, heights = rows[highest], columns[highest], heights[highest]
    delays = frequency.search_delays[columns]
    found = operator.atoms.points(space.search_grid.places[rows], delays)
    found[:, operator.atoms.delay + 1 :] = values[highest]
    for axis, belief in zip(operator.atoms.further, beliefs, strict=True):
        found[:, axis.index] = axis.started(operator.atoms.wrapped(found), *belief)
    points = np.concatenate([points, operator.atoms.wrapped(found)])
    thresholds = cavity.prior.thresholds(device, points, count)
    for axis, (_, spread) in zip(operator.atoms.further, beliefs, strict=True):
        thresholds += np.log1p(_FOR_A_CELL * spread / axis.cell)
    thresholds[count:] = _before_fitting(thresholds[count:], operator)
    # Past the window there are enough delays to mimic any other device in a loud beam.
    loudness = np.log(noise[rows * space.num_labels] / noise.min())
    thresholds[count:] += (columns >= frequency.num_timely) * np.minimum(loudness, _MIMICRY)
    margins = heights / thresholds[count:]
    best = np.argsort(-margins, kind="stable")[: np.count_nonzero(margins > _OFF_GRID_LOSS)]
    best = best[~frequency.is_alias(device, delays[best], nearly=cavity.window_first)]
    if any(axis.on_rows for axis in operator.atoms.further):
        best = best[~_are_echoes(operator, device, points[count + best], powers[highest][best])]
    best = best[:most]
    atoms = rows[best, None] * space.num_labels + np.arange(space.num_labels)
    variances = np.concatenate([variances, heights[best, None] * noise[atoms]])
    chosen = np.append(np.arange(count), count + best)
    return points[chosen], variances, thresholds[chosen]


def _powers_at(cavity: Cavity, residual: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """(places,) the matched power at one delay, without any whitening.

    A path that fills its beams is as high in its sidelobes, and higher if another device shares its
    own beam. Only its power shows where it is. A beam that is merely loud, as an interferer's is,
    gets 0.
    """
    space, wave = cavity.operator.space, cavity.operator.frequency.atoms(cavity.device, delay)[0]
    beams = space.beams(residual.astype(np.complex64))
    powers = power(beams @ wave.conj().astype(np.complex64))
    powers *= powers > _PLAIN_PEAK * power(beams).mean(axis=1)
    return powers.reshape(-1, space.num_labels).sum(axis=1)


def _are_echoes(
    operator: Operator, device: int, points: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Which peaks are only a higher peak, seen at a wrong Doppler shift or distance."""
    both = (
        operator.atoms.rows(points, np.complex64)[:, :: operator.space.num_labels],
        operator.atoms.columns(device, points, np.complex64),
    )
    products = power(operator.space.gram(both, both))
    sizes = np.sqrt(products.diagonal()) + 1e-30
    return overshadowed(heights, products / np.outer(sizes, sizes), _ECHO)


def _scan(cavity: Cavity, signal: np.ndarray, beliefs: np.ndarray) -> tuple[np.ndarray, ...]:
    """The peaks' places and delays as indices, their heights, powers and further coordinates.

    A height is relative to the level of its own beam, so a strong path has the same height in
    every beam that it leaks into. Peaks from different scans are therefore compared by power.
    """
    operator, late, device = cavity.operator, cavity.seeks_late, np.array([cavity.device])
    frequency, neighbours = operator.frequency, operator.space.search_grid.neighbours
    timely = frequency.num_timely
    count = len(frequency.search_delays) if late else frequency.num_timely
    scans = list(operator.atoms.scans(signal, beliefs, widely=late))
    scans.sort(key=lambda scan: np.abs(scan[0] - beliefs[:, 0]) @ (1 / beliefs[:, 1]))
    beams, levels = _whitened_beams(*scans[0][1:])
    cells = powers = _matched(operator, beams, device, count)[0]
    if len(scans) > 1:  # the others look inside the window alone
        powers, chosen = cells * levels, np.zeros(cells.shape, dtype=int)
    for number, (_, space, seen) in enumerate(scans[1:], 1):
        beams, levels = _whitened_beams(space, seen)
        other = _matched(operator, beams, device, timely)[0]
        better = other * levels > powers[:, :timely]
        for best, new in ((cells, other), (powers, other * levels), (chosen, number)):
            np.copyto(best[:, :timely], new, where=better)
    least = np.where(np.arange(count) < timely, _LEAST_PEAK, _LEAST_LATE_PEAK)
    is_high = cells > np.maximum(least, _SHARE * cells.max()).astype(np.float32)
    at = peaks(powers[None], is_high, neighbours)[0][1:]
    numbers = chosen[at] if len(scans) > 1 else np.zeros(len(at[0]), dtype=int)
    return *at, cells[at], powers[at], np.array([scan[0] for scan in scans])[numbers]


def screen(
    operator: Operator,
    signal: np.ndarray,
    devices: np.ndarray,
    prior: PlacePrior,
    rows: np.ndarray,
    *,
    late: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """How many nats each device's best peak has over a first ray's threshold, and at which offset.

    ``rows`` are the search places to try. ``late`` searches past the window too, and along the
    further axes.
    """
    frequency, atoms = operator.frequency, operator.atoms
    longest = len(frequency.search_delays) if late else frequency.num_timely
    thresholds = prior.newcomer_thresholds(longest)
    labels = operator.space.num_labels
    wanted = (labels * rows[:, None] + np.arange(labels)).ravel()
    thresholds = _OFF_GRID_LOSS * _before_fitting(thresholds[rows], operator)
    margins = np.full((len(frequency.search_offsets), len(devices)), -np.inf)
    beliefs = np.zeros((len(atoms.further), 2))
    for values, space, seen in atoms.scans(signal, beliefs, widely=late):
        if any(values) and not late:
            continue
        beams = _whitened_beams(space, seen)[0][wanted]
        count = frequency.num_timely if any(values) else longest
        for margin, offset in zip(margins, frequency.search_offsets, strict=True):
            turned = beams * frequency.rotation(-offset).astype(np.complex64)
            for batch in in_batches(np.arange(len(devices)), len(beams) * count):
                cells = _matched(operator, turned, devices[batch], count)
                cells -= thresholds[:, :count]
                margin[batch] = np.maximum(margin[batch], cells.max(axis=(1, 2)))
    return margins.max(axis=0), frequency.search_offsets[margins.argmax(axis=0)]


def _before_fitting(thresholds: np.ndarray, operator: Operator) -> np.ndarray:
    """Lower thresholds for rays that are not fitted yet, and so still count as noise."""
    samples = len(operator.columns) * operator.space.num_labels
    return -samples * np.expm1(-thresholds / samples)


def _whitened_beams(space: Space, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The search beams, each divided by its own rms; and each place's power before, (places, 1)."""
    beams = space.beams((signal / (rms(signal) or 1)).astype(np.complex64, copy=False))
    levels = mean_power(beams)
    beams *= 1 / np.sqrt(levels + 1e-12 * levels.max() + 1e-30)[:, None]
    return beams, levels.reshape(-1, space.num_labels).mean(axis=1, keepdims=True)


def _matched(operator: Operator, beams: np.ndarray, devices: np.ndarray, count: int) -> np.ndarray:
    """(devices, places, delays) matched power, summed over the polarisations."""
    cells = power(operator.frequency.matches(beams, devices, count))
    if (labels := operator.space.num_labels) > 1:
        return cells.reshape(len(devices), -1, labels, count).sum(axis=2)
    return cells
