"""The shape of an antenna array: which directions it can tell apart, and grids over them.

A wave from the unit direction ``v`` gives ``exp(2j pi positions @ v)``. A line measures one
component of ``v``, a plane two, and any other array three. A *place* is those components in
resolution cells, so that half a cell is a fine grid on every array.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymanopt_mras._helpers import checks

_FLAT = 1e-4  # wavelengths: an array thinner than this has no extent that way
_MOST_GRID_POINTS = 2**21


def planar_array(
    rows: int, columns: int, spacing: float = 0.5, polarizations: int = 1, *, order: str = "sionna"
) -> dict[str, np.ndarray]:
    """``antenna_positions`` and ``antenna_polarizations`` of a panel, for a System or a Scenario.

    The panel is centred on the origin and faces x. The polarisation changes slowest.

    Args:
        rows: Antennas along z.
        columns: Antennas along y.
        spacing: In carrier wavelengths.
        polarizations: Antennas at each position.
        order: ``"sionna"`` numbers each column downward, one column after another along y.
            ``"deepmimo"`` numbers each row along y, one row after another upward.

    Returns:
        The (M, 3) positions and the (M,) labels, under those two names.
    """
    rows, columns = checks.integer("rows", rows, 1), checks.integer("columns", columns, 1)
    labels = checks.integer("polarizations", polarizations, 1)
    spacing = checks.number("spacing", spacing, 0, strict=True)
    checks.within_limit("the panel", 3, labels, columns, rows)
    label, column, row = np.indices((labels, columns, rows)).reshape(3, -1)
    if checks.choice("order", order, ("sionna", "deepmimo")) == "deepmimo":
        label, row, column = np.indices((labels, rows, columns)).reshape(3, -1)
        row = rows - 1 - row
    across, up = column - (columns - 1) / 2, (rows - 1) / 2 - row
    return {
        "antenna_positions": spacing * np.column_stack([0 * up, across, up]),
        "antenna_polarizations": label,
    }


def line_positions(num_antennas: int) -> np.ndarray:
    """(M, 3) the default array: half a wavelength apart along y, so ``u = -v[1] / 2``."""
    return np.outer(np.arange(num_antennas), [0, 0.5, 0])


def bending(positions: np.ndarray, directions: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """(k, M) the radians by which spherical waves lead plane ones.

    The sources lie in the (k, 3) ``directions`` from the centre of the (M, 3) ``positions``, and
    ``nearness`` is the inverse of their distances. The form is exact, and has no 0 / 0 far away.
    """
    centred, nearness = positions - positions.mean(axis=0), nearness[:, None]
    along = directions @ centred.T
    across = np.maximum(np.square(centred).sum(axis=1) - along**2, 0)
    ahead = 1 - nearness * along
    return (
        -2 * np.pi * nearness * across / (np.sqrt(ahead**2 + nearness**2 * across) + ahead + 1e-300)
    )


@dataclass(frozen=True)
class Grid:
    """Places on a regular mesh.

    Attributes:
        places: (n, q), in cells.
        neighbours: (n, 3^q) each place's own index and those round it.
    """

    places: np.ndarray
    neighbours: np.ndarray


class Aperture:
    """The axes of an array.

    Args:
        positions: (M, 3), in wavelengths.
        repeats: Whether directions that a regular array aliases are one place. Squint parts them.

    Attributes:
        axes: (q, 3), orthonormal.
        extents: (q,) cells for each unit of direction cosine, which is the size in wavelengths.
        counts: (q,) lattice points on each axis; 0 where the antennas are on no lattice.
        periods: (q,) cells after which the response repeats; 0 if it does not within sight.
        phases: (M, q) radians that one cell adds on each antenna.
    """

    def __init__(self, positions: np.ndarray, *, repeats: bool = True) -> None:
        self.axes = _axes(positions)
        coordinates = positions @ self.axes.T
        self.counts, self.extents = np.transpose([_lattice(axis) for axis in coordinates.T])
        self.periods = np.where(repeats & (2.001 * self.extents >= self.counts), self.counts, 0)
        self.phases = 2 * np.pi * coordinates / self.extents
        self._offset = positions[0] - coordinates[0] @ self.axes

    def wrapped(self, places: np.ndarray) -> np.ndarray:
        """(..., q) places, or differences of places, brought into the period round zero."""
        periods = self.periods.astype(places.dtype)
        return places - periods * np.floor(places / np.where(periods, periods, 1) + 0.5)

    def visible(self, places: np.ndarray) -> np.ndarray:
        """(k, q) places, wrapped, and moved to the nearest that a real direction can have."""
        places = self.wrapped(places)
        if len(self.axes) == 1 and self.periods[0]:
            return places
        lengths = np.linalg.norm(places / self.extents, axis=1, keepdims=True)
        return places / np.maximum(lengths, 1 if len(self.axes) < 3 or self.periods.any() else 1e-9)

    def directions(self, places: np.ndarray) -> np.ndarray:
        """(k, 3) from (k, q) places. What the array cannot measure is put in front of it."""
        seen = (places / self.extents) @ self.axes
        rest = np.sqrt(np.maximum(1 - np.square(seen).sum(axis=1, keepdims=True), 0))
        return seen + rest * self._front

    def origin_phases(self, directions: np.ndarray) -> np.ndarray:
        """(k,) cycles that ``positions @ v`` has beyond ``phases``, the same on all antennas."""
        return directions @ self._offset

    @cached_property
    def _front(self) -> np.ndarray:
        outside = np.eye(3) - self.axes.T @ self.axes
        lengths = np.linalg.norm(outside, axis=1)
        first = np.argmax(lengths > 0.5)
        return outside[first] / lengths[first] if len(self.axes) < 3 else np.zeros(3)

    def grid(self, step: float | np.ndarray) -> Grid:
        """Every place within sight, about ``step`` cells apart. Empty for too vast an array."""
        lines, margin = [], 0.0
        steps = np.broadcast_to(step, self.extents.shape)
        for extent, period, size in zip(self.extents, self.periods, steps, strict=True):
            count = int(min(np.ceil((period or extent) / size), _MOST_GRID_POINTS))
            lines.append(
                np.arange(count) * period / count if period else size * np.arange(-count, count + 1)
            )
            margin = max(margin, size / extent)
        shape, axes = [len(line) for line in lines], len(lines)
        if np.prod(shape, dtype=float) >= _MOST_GRID_POINTS:
            return Grid(np.zeros((0, axes)), np.zeros((0, 3**axes), dtype=int))
        indices = np.indices(shape).reshape(axes, -1)
        places = np.column_stack([line[index] for line, index in zip(lines, indices, strict=True)])
        length = np.linalg.norm(self.wrapped(places) / self.extents, axis=1)
        on_sphere = axes < 3 or self.periods.any() or length >= 1 - margin
        seen = (length <= 1 + margin) & on_sphere
        numbers, own = np.cumsum(seen) - 1, np.arange(seen.sum())
        modes = ["wrap" if period else "clip" for period in self.periods]
        beside = [
            np.ravel_multi_index(indices[:, seen] + np.c_[list(shift)], shape, modes)  # type: ignore[call-overload]
            for shift in itertools.product((-1, 0, 1), repeat=axes)
        ]
        neighbours = np.column_stack([np.where(seen[cell], numbers[cell], own) for cell in beside])
        return Grid(places[seen], neighbours)

    def natural_size(self, num_antennas: int) -> int:
        """The places that an on-grid method needs for this many antennas of one polarisation."""
        if self._is_full_lattice(num_antennas):
            return int(self.counts.prod())
        return int(np.clip(len(self.grid(1.0).places), num_antennas, 16 * num_antennas))

    def dictionary(self, size: int, num_antennas: int) -> np.ndarray:
        """(size, q) places for on-grid methods: a DFT's on a lattice, else an even cover."""
        if self._is_full_lattice(num_antennas):
            shape = self.counts.astype(int)
            if len(shape) == 1:
                shape = np.array([size])
            while size % (2 * shape.prod()) == 0:
                shape[np.argmin(shape / self.counts)] *= 2
            if shape.prod() == size:
                return np.indices(shape.tolist()).reshape(len(shape), -1).T * self.counts / shape
        step = 4 * float(self.extents.max())
        while len(places := self.grid(step).places) < size:
            step *= 0.9
        return places[np.linspace(0, len(places) - 1, size).round().astype(int)]

    def _is_full_lattice(self, num_antennas: int) -> bool:
        return bool(num_antennas <= self.counts.prod() <= 4 * num_antennas)


def _axes(positions: np.ndarray) -> np.ndarray:
    """The directions in which the array extends: x, y or z where those will do.

    Each points from the last antenna to the first, which gives a line the DFT's sign.
    """
    centred = positions - positions.mean(axis=0)
    principal = np.linalg.svd(centred, full_matrices=False)[2]
    principal = principal[np.ptp(centred @ principal.T, axis=0) > _FLAT]
    aligned = np.eye(3)[np.ptp(centred, axis=0) > _FLAT]
    axes = aligned if len(aligned) == len(principal) else principal
    if not len(axes):
        axes = np.eye(3)[1:2]
    return axes * np.where(axes @ (positions[0] - positions[-1]) > 0, 1, -1)[:, None]


def _lattice(coordinates: np.ndarray) -> tuple[int, float]:
    """The lattice points on an axis, or 0, and the length of an even array as sharp."""
    gaps = np.diff(np.sort(coordinates))
    if not (gaps := gaps[gaps > _FLAT]).size:
        return 1, 0.5
    steps = (coordinates - coordinates.min()) / gaps.min()
    count = round(steps.max()) + 1
    if np.abs(steps - steps.round()).max() < 1e-9 and count <= 4 * len(coordinates):
        return count, count * gaps.min()
    return 0, max(np.sqrt(12) * coordinates.std(), 0.5)
