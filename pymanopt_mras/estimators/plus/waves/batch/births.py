"""New clusters, at the peaks of the evidence over direction, delay and two widths."""

import numpy as np

from pymanopt_mras._helpers.arrays import in_batches, power
from pymanopt_mras.signal_model.space import SEARCH_STEP
from ...place_prior import bell
from ..placing import distances, overshadowed, parabola_top, peaks
from .dictionary import BatchLayout, DiffuseClusters

BIRTH = 13.5  # nats of evidence that a new cluster needs
BESIDE = -4.0  # added to that near another cluster of the same device, or at its delay
_LATE = 3.0  # added past the window
_FOR_A_LABEL = 2.0  # added for each further polarisation
# The one width that is tried beside 0, in cells. It is the second if there are fewer rows than
# antennas, since narrow peaks are then often the sidelobes of a wide cluster.
_SCANNED = (0.9, 3.0)
_SMOOTHED = 3.0  # nats, since there are fewer places to try for a wide cluster
_MOST_PLACES = 2048  # on which wide clusters are sought
_NEAR = (4.0, 4.0, 0.4)  # cells of direction and of delay together, or of delay alone


def new_clusters(
    layout: BatchLayout,
    old: DiffuseClusters,
    devices: np.ndarray,
    beams: np.ndarray,
    levels: np.ndarray,
    free: np.ndarray,
    late: bool,
) -> DiffuseClusters:
    """Candidates for these devices.

    ``beams`` is the residual in the search beams, ``levels`` its power at each place, and ``free``
    the share of each place's dimensions that is unused. ``late`` searches past the window too.
    """
    operator, space, frequency = layout.operator, layout.operator.space, layout.operator.frequency
    count, atoms = len(frequency.search_delays) if late else frequency.num_timely, operator.atoms
    beams = beams / np.sqrt(levels.repeat(space.num_labels)).astype(np.float32)[:, None]
    further = layout.usual
    offsets = layout.offsets + sum(
        further[:, x.index - atoms.delay - 1] for x in atoms.further if not x.on_rows
    )
    found = [
        _peaks(layout, beams, batch, offsets, count)
        for batch in in_batches(devices, len(beams) * count)
    ]
    owners, rows, places, delays, widths, heights = (
        np.concatenate(x) for x in zip(*found, strict=True)
    )
    points = atoms.points(places, delays)
    points[:, atoms.delay + 1 :] = further[owners]
    across, along = distances(atoms, points, old.points)
    is_near = (owners[:, None] == old.devices) & (
        (along < _NEAR[2]) | ((along < _NEAR[1]) & (across < _NEAR[0]))
    )
    needed = (
        BIRTH + BESIDE * is_near.any(axis=1) + _LATE * (delays > operator.system.num_delays + 1)
    )
    kept = (heights > needed) & ~frequency.are_aliases(owners, delays, nearly=True)
    sizes = heights * levels[rows]
    variances = (
        (sizes / free[rows] ** 2 / space.num_labels)[:, None, None] * layout.shares[widths]
    ).astype(layout.real)
    new = DiffuseClusters(
        owners,
        atoms.wrapped(points),
        widths,
        variances,
        np.zeros(variances.shape, layout.kind),
        0 * points,
    )[kept]
    # A peak that a stronger one's sidelobes could have made waits for the next round.
    (across, along), sizes = distances(atoms, new.points, new.points), sizes[kept]
    spread = layout.shapes.widths[new.widths].max(axis=1)
    leaks = np.minimum(0.25 * (1 + spread) / np.maximum(across - 2 * spread, 0.01) ** 2, 1)
    leaks *= np.minimum(0.3 / np.maximum(along, 0.01) ** 2, 1) * (
        new.devices[:, None] == new.devices
    )
    return new[~overshadowed(sizes, leaks, 0.6)]


def _peaks(
    layout: BatchLayout, beams: np.ndarray, devices: np.ndarray, offsets: np.ndarray, count: int
) -> tuple[np.ndarray, ...]:
    """Each peak's device, search place, direction, delay, width and evidence."""
    space, frequency = layout.operator.space, layout.operator.frequency
    grid, labels = space.search_grid, space.num_labels
    scores = power(frequency.matches(beams, devices, count, offsets[devices]))
    if labels > 1:
        scores = scores.reshape(len(devices), -1, labels, count).sum(axis=2)
    timely = scores[:, :, : frequency.num_timely]
    cells, widths = timely / np.float32(labels), np.zeros(scores.shape, np.int8)
    scores -= _FOR_A_LABEL * (labels - 1)
    if len(grid.places) <= _MOST_PLACES and (smoother := _smoother(layout)):
        width, weights, freedom = smoother
        mean = np.maximum(weights @ cells, 1)
        evidence = freedom * (mean - 1 - np.log(mean)) + _SMOOTHED
        widths[:, :, : timely.shape[2]] = np.int8(width) * (evidence > timely)
        np.maximum(timely, evidence, out=timely)
    (owners, rows, columns), around = peaks(scores, scores > BIRTH + BESIDE, grid.neighbours)
    # A parabola through the amplitudes on either side places each peak between the grid's points.
    amplitudes = np.sqrt(np.maximum(around, 0)).reshape(len(rows), around.shape[1] * 3)
    middle, strides = amplitudes.shape[1] // 2, 3 ** np.arange(grid.places.shape[1] + 1)[::-1]
    shifts = parabola_top(*(amplitudes[:, middle + way * strides] for way in (-1, 0, 1)))
    shifts, step = shifts.clip(-0.5, 0.5), np.diff(frequency.search_delays).max(initial=0)
    return (
        devices[owners],
        rows,
        grid.places[rows] + SEARCH_STEP * shifts[:, :-1],
        frequency.search_delays[columns] + step * shifts[:, -1],
        widths[owners, rows, columns].astype(int),
        scores[owners, rows, columns],
    )


def _smoother(layout: BatchLayout) -> tuple[int, np.ndarray, np.float32] | None:
    """The scanned width's number, its (places, places) weights, and how many independent cells
    they average. None if the array is too small to show such a width."""
    space, widths = layout.operator.space, layout.shapes.widths
    places = space.search_grid.places.astype(np.float32)
    wanted = _SCANNED[space.num_rows < len(space.labels)] / places.shape[1] ** 2
    if not (width := int(np.abs(widths - wanted).sum(axis=1).argmin())):
        return None
    weights = bell(space.aperture.wrapped(places[:, None] - places), np.maximum(widths[width], 0.1))
    weights /= weights.sum(axis=1, keepdims=True)
    freedom = space.num_rows / len(places) / (weights[0] @ weights[0])
    return width, weights, np.float32(max(freedom, space.num_labels))
