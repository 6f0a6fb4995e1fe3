"""The coordinates of an atom.

An atom is a path of unit gain: ``exp(1j phases)`` on the antennas, times ``exp(1j phases)`` and a
pilot on the columns. Each axis adds its phases to one of the two sides. k atoms are a (k, d) array
of *points*, whose first coordinates are the direction's, and then the delay.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from pymanopt_mras._helpers.arrays import phasors
from .frequency import Frequency
from .paths import Paths
from .space import Space

_Kind = TypeVar("_Kind")


class Axis:
    """One coordinate. Unless a subclass says otherwise, its phases are proportional to it.

    Attributes:
        index: Its column in the points.
        on_rows: Whether it acts on the antennas, or else on the columns.
        rates: (M,) or (P,), the radians for each unit.
        cell: The change that the receiver resolves.
    """

    on_rows = True
    cell = 1.0
    rates: np.ndarray

    def __init__(self, space: Space, frequency: Frequency, index: int) -> None:
        self.space, self.frequency, self.index = space, frequency, index

    def phases(self, points: np.ndarray) -> np.ndarray:
        """The phases of k points: (k, M) on the antennas, or (k, P) on the columns."""
        return points[:, self.index, None] * self.rates

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Their derivatives; one row if it is the same for all points."""
        return self.rates[None]


class Direction(Axis):
    """A direction cosine along one axis of the array, in cells."""

    def __init__(self, space: Space, frequency: Frequency, index: int) -> None:
        super().__init__(space, frequency, index)
        self.rates = space.aperture.phases[:, index]


class Delay(Axis):
    """The delay of a path, in samples."""

    on_rows = False

    def __init__(self, space: Space, frequency: Frequency, index: int) -> None:
        super().__init__(space, frequency, index)
        self.rates, self.cell = frequency.phases, frequency.cell


class FurtherAxis(Axis, ABC):
    """An axis that is 0 in the plain model, and along which a device's rays lie near one another.

    Attributes:
        least: The lowest value that has a meaning.
        usual_spread: In cells, of a device's rays before anything is known of them.
    """

    least = -np.inf
    usual_spread: float

    @staticmethod
    @abstractmethod
    def can_show(space: Space, frequency: Frequency) -> bool:
        """Whether these rows and columns could show the axis at all."""

    @abstractmethod
    def tried(self, centre: float, spread: float, *, widely: bool) -> np.ndarray:
        """The values at which to scan for a device's next rays."""

    @abstractmethod
    def undone(self, value: float, space: Space, signal: np.ndarray) -> tuple[Space, np.ndarray]:
        """A space and an (R, P) signal, in whose plain scan the atoms at this value have peaks."""

    @abstractmethod
    def started(self, points: np.ndarray, centre: float, spread: float) -> np.ndarray:
        """(k,) the coordinates at which to start the peaks of such scans."""

    @abstractmethod
    def describe(self, points: np.ndarray) -> dict[str, Any]:
        """The fields of ``Paths`` that it gives."""

    def at_origin(self, points: np.ndarray) -> np.ndarray | float:
        """(k,) its phases where ``Paths`` states the gains."""
        return 0.0


class Atoms:
    """Atoms over a list of axes.

    Args:
        space: The rows.
        frequency: The columns.
        further: The kinds of axis after direction and delay.
    """

    def __init__(
        self, space: Space, frequency: Frequency, further: Sequence[type[FurtherAxis]] = ()
    ) -> None:
        self.space, self.frequency = space, frequency
        self.delay = len(space.aperture.axes)
        self.further = [x(space, frequency, n) for n, x in enumerate(further, self.delay + 1)]
        self.axes: list[Axis] = [Direction(space, frequency, n) for n in range(self.delay)]
        self.axes += [Delay(space, frequency, self.delay), *self.further]
        self.cells = np.array([axis.cell for axis in self.axes])
        self.on_rows = np.array([axis.on_rows for axis in self.axes])

    def points(self, places: np.ndarray | float, delays: np.ndarray | float) -> np.ndarray:
        """(k, d) from (k, q) places and (k,) delays, of which one may be a number."""
        points = np.zeros((len(places if np.ndim(places) else delays), len(self.axes)))  # type: ignore[arg-type]
        points[:, : self.delay], points[:, self.delay] = places, delays
        return points

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (k, q) places and (k,) delays."""
        return points[:, : self.delay], points[:, self.delay]

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """The nearest points that have a meaning, with 0 on any axis that they lack."""
        whole = np.zeros((len(points), len(self.axes)))
        whole[:, : points.shape[1]] = points
        whole[:, : self.delay] = self.space.aperture.visible(points[:, : self.delay])
        for axis in self.further:
            whole[:, axis.index] = np.maximum(whole[:, axis.index], axis.least)
        return whole

    def in_one_period(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points with their places in the period round zero, and the (k,) phases that this
        adds to their atoms. A place may still lie just out of sight."""
        aperture, moved = self.space.aperture, points.copy()
        moved[:, : self.delay] = aperture.wrapped(places := points[:, : self.delay])
        return moved, (moved[:, : self.delay] - places) @ aperture.phases[0]

    def scans(
        self, signal: np.ndarray, beliefs: np.ndarray, *, widely: bool
    ) -> Iterator[tuple[tuple[float, ...], Space, np.ndarray]]:
        """Each combination of values to try on the further axes, with its space and its signal.

        ``beliefs`` is (further axes, 2): the centre and the spread of the device's rays on each.
        """
        pairs = zip(self.further, beliefs, strict=True)
        for values in itertools.product(*(axis.tried(*x, widely=widely) for axis, x in pairs)):
            space, seen = self.space, signal
            for axis, value in zip(self.further, values, strict=True):
                space, seen = axis.undone(value, space, seen)
            yield values, space, seen

    def find(self, kind: type[_Kind]) -> _Kind | None:
        """The axis of a class, if the atoms have one."""
        return next((axis for axis in self.further if isinstance(axis, kind)), None)

    def phases(self, points: np.ndarray, *, on_rows: bool = True) -> np.ndarray:
        """(k, M), or (k, P), of all the axes of one side."""
        first, *rest = (axis.phases(points) for axis in self.axes if axis.on_rows == on_rows)
        return sum(rest, first)

    def rows(self, points: np.ndarray, kind: DTypeLike = complex) -> np.ndarray:
        """The atoms' responses on the rows, of shape (blocks, k labels, R)."""
        return self.space.waves(self.phases(points), kind)

    def columns(self, device: int, points: np.ndarray, kind: DTypeLike = complex) -> np.ndarray:
        """The atoms' (k, P) responses on the columns, each of unit norm."""
        waves = phasors(self.phases(points, on_rows=False), kind)
        waves *= self.frequency.pilots[device].astype(kind)
        return waves

    def signal(self, device: int, points: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """(R, P) what a device's atoms add up to, with (k, labels) gains."""
        columns = np.repeat(self.columns(device, points), gains.shape[1], axis=0)
        return self.space.synthesize(self.rows(points), gains.reshape(-1, 1) * columns)

    def derivatives(
        self, points: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Both sides of the atoms' derivatives, axis after axis, from those of the atoms.

        They leave out the phase that a whole atom shares, which its gain absorbs.
        """
        sides = []
        for axis in self.axes:
            slopes = axis.slopes(points)
            if axis.on_rows:
                sides.append((self.space.waves(self.phases(points), rows.dtype, slopes), columns))
            else:
                turns = 1j * (slopes - slopes.mean())
                sides.append((rows, columns * turns.astype(columns.dtype)))
        return np.concatenate([s[0] for s in sides], axis=1), np.concatenate([s[1] for s in sides])

    def paths(
        self, device: int, points: np.ndarray, gains: np.ndarray, *, wrap: bool = True
    ) -> Paths:
        """Atoms with (k, labels) gains, in physical units, strongest first.

        Without ``wrap`` a point may lie just out of sight, as the waves round a cluster can.
        """
        system, aperture = self.space.system, self.space.aperture
        order = np.argsort(-np.linalg.norm(gains, axis=1), kind="stable")
        places, delays = self.split(
            points := self.wrapped(points[order]) if wrap else points[order]
        )
        directions = aperture.directions(places)
        cycles = aperture.origin_phases(directions)
        if system.carrier_hz and system.subcarrier_spacing_hz:  # squint makes that phase a delay
            slope = cycles * system.subcarrier_spacing_hz / system.carrier_hz
            delays = delays + slope * system.num_subcarriers
            cycles = cycles - slope * (system.num_subcarriers // 2)
        phases = sum(axis.at_origin(points) for axis in self.further) - 2 * np.pi * cycles
        turns = phasors(phases) * self.space.scale / self.frequency.norms[device]
        more = {key: x for axis in self.further for key, x in axis.describe(points).items()}
        return Paths.arriving(system, gains[order] * turns[:, None], delays, directions, **more)
