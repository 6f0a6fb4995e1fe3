"""Where rays are expected, learnt from the rays already found.

Rays are a Poisson process over direction and delay. Its density is a mixture: paths come in
bunches, share delays, and resemble those of other devices, which see the same streets. A ray must
explain the log of the odds against its place.
"""

from functools import cached_property

import numpy as np

from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import SEARCH_STEP

# The rays expected for each ray found: beside it, at its delay, where it lies for another device,
# and anywhere in the window.
_BESIDE, _SAME_DELAY, _SHARED, _ANYWHERE = 0.5, 0.2, 0.3, 0.1
_FIRST_RAYS = 0.5  # expected anywhere, before any is found
_FAINT = (1.5, 6.0)  # times its threshold: a ray that is surely there, but not far from unseen
_FAINT_SHARE = 2 / 3  # of the rays, in the dense channels for which the rates above hold
_LATE = 0.02  # the density past the window, over that inside it
_BUNCH = 1 / 16  # the rms width of a bunch, in direction cosine
_PLACEMENT = 4.0  # nats that fitting a place and a variance gains on noise alone
_FOR_ANOTHER = 2.0  # the same for each further polarisation, and each further axis of the array
_LEAST_THRESHOLD = 3.5  # nats


def bell(offsets: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """A Gaussian of height 1 over the last axis of ``offsets``, in single precision."""
    scaled = offsets.astype(np.float32, copy=False) / np.asarray(widths, dtype=np.float32)
    scaled *= scaled
    squares = scaled[..., 0] if scaled.shape[-1] == 1 else np.einsum("...i->...", scaled)
    np.minimum(squares, 60, out=squares)  # an exponential that underflows is very slow
    squares *= -0.5
    return np.exp(squares, out=squares)


class PlacePrior:
    """The density of a device's rays, for each resolution cell.

    Args:
        operator: Gives the array and the band.
        rays: For each device with rays, their (k, d) points, and what each explains over its
            threshold.
        num_active: The devices that have a term of any kind.
    """

    def __init__(
        self, operator: Operator, rays: dict[int, tuple[np.ndarray, np.ndarray]], num_active: int
    ) -> None:
        self._operator = operator
        self._rays = {n: operator.atoms.split(points) for n, (points, _) in rays.items()}
        margins = np.concatenate([[], *(margins for _, margins in rays.values())])
        self._aperture, self._cell = operator.space.aperture, operator.frequency.cell
        self._widths = np.clip(_BUNCH * self._aperture.extents, 0.7, 2.0)
        self._volume = np.prod(np.sqrt(2 * np.pi) * self._widths)
        grid, frequency = operator.space.search_grid.places, operator.frequency
        self._directions = max(len(grid) * SEARCH_STEP ** grid.shape[1], 1)
        self._cells = self._directions * max(operator.system.num_delays / self._cell, 1)
        # Where all rays found are far above the threshold, few are likely to lie near it.
        faint = np.count_nonzero((margins > _FAINT[0]) & (margins < _FAINT[1]))
        self._faint = min(
            (faint / _FAINT_SHARE + 1) / (np.count_nonzero(margins > _FAINT[0]) + 1), 1.0
        )
        self._newcomer = _ANYWHERE * max(num_active, 1) / operator.shape[0]
        last = max([delays.max() + 3 * self._cell for _, delays in self._rays.values()], default=0)
        reach = max(frequency.num_timely, np.searchsorted(frequency.search_delays, last))
        self._delays = frequency.search_delays[:reach]
        self._count = max(len(margins), 1)

    @cached_property
    def _shared(self) -> np.ndarray:
        """(places, delays) the density of all devices' rays on the search grid."""
        grid = self._operator.space.search_grid.places
        shared = np.zeros((len(grid), len(self._delays)), dtype=np.float32)
        for places, delays in self._rays.values():
            shared += self._across(grid, places) @ self._along(self._delays, delays).T
        return shared / self._count

    def _across(self, places: np.ndarray, others: np.ndarray) -> np.ndarray:
        offsets = self._aperture.wrapped(
            places.astype(np.float32)[:, None] - others.astype(np.float32)
        )
        return bell(offsets, self._widths) / np.float32(self._volume)

    def _along(self, delays: np.ndarray, others: np.ndarray) -> np.ndarray:
        offsets = np.subtract.outer(delays, others, dtype=np.float32)[..., None]
        return bell(offsets, self._cell) / np.float32(np.sqrt(2 * np.pi))

    def newcomer_thresholds(self, count: int) -> np.ndarray:
        """(places, count) the nats that a device's first ray must explain, at the search delays."""
        anywhere = _FIRST_RAYS * self._anywhere(self._operator.frequency.search_delays[:count])
        density = np.tile(anywhere.astype(np.float32), (len(self._shared), 1))
        density[:, : len(self._delays)] += _SHARED * self._shared[:, :count]
        return self._threshold(density * np.float32(self._newcomer))

    def _anywhere(self, delays: np.ndarray) -> np.ndarray:
        return np.where(delays > self._operator.system.num_delays + 1, _LATE, 1) / self._cells

    def thresholds(self, device: int, points: np.ndarray, known: int) -> np.ndarray:
        """(k,) the same for a device's rays: the first ``known`` it has, the rest are proposed."""
        places, delays = self._operator.atoms.split(points)
        along = self._along(delays, delays[:known])
        np.fill_diagonal(along, 0)
        others = known - (np.arange(len(delays)) < known)
        density = (
            _BESIDE * (self._across(places, places[:known]) * along).sum(axis=1)
            + _SAME_DELAY * along.sum(axis=1) / self._directions
            + _SHARED * (others + 1) * self._shared_at(device, places, delays)
            + (_ANYWHERE * others + _FIRST_RAYS) * self._anywhere(delays)
        )
        return self._threshold(density * np.where(others, 1, self._newcomer))

    def _shared_at(self, device: int, places: np.ndarray, delays: np.ndarray) -> np.ndarray:
        grid = self._operator.space.search_grid.places
        rows = self._operator.space.nearest_places(places)
        columns = np.searchsorted(self._delays[1:] + self._delays[:-1], 2 * delays)
        shared = self._shared[rows, columns]
        if device in self._rays:
            own = self._across(grid[rows], self._rays[device][0])
            own *= self._along(self._delays[columns], self._rays[device][1])
            shared = shared - own.sum(axis=1) / self._count
        return np.maximum(shared, 0) * (delays < self._delays[-1] + self._cell)

    def _threshold(self, density: np.ndarray) -> np.ndarray:
        further = _FOR_ANOTHER * (self._operator.space.num_labels + len(self._widths) - 2)
        return np.maximum(_PLACEMENT - np.log(self._faint * density), _LEAST_THRESHOLD) + further
