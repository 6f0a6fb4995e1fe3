"""Random channels, each a sum of rank-one terms in angle and delay."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import complex_normal, steering
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import grid_places
from pymanopt_mras.signal_model.space import aperture_of
from pymanopt_mras.signal_model.system import System

FLAT = "flat"  # independent gains on the antennas, with no delay; it has no clusters
_BEAMS = (8, 14)  # the fewest and the most of a device, as in Ke, Gao et al., IEEE TSP 2020


@dataclass(frozen=True, eq=False)
class Cluster:
    """The outer product of gains on some angles (in grid steps) and some delays (in samples)."""

    angles: np.ndarray
    angle_gains: np.ndarray
    delays: np.ndarray
    delay_gains: np.ndarray

    def atoms(
        self, system: System, subcarriers: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (angles, M) array responses and the (delays, subcarriers) frequency responses."""
        band = system.num_subcarriers
        return (
            steering(self.angles, np.arange(system.num_antennas), system.num_angles),
            steering(self.delays, np.arange(band) if subcarriers is None else subcarriers, band),
        )


def cluster_response(
    system: System, clusters: list[Cluster], subcarriers: np.ndarray | None = None
) -> np.ndarray:
    """The (M, subcarriers) frequency response of a device's clusters; the whole band by default."""
    space, frequency = [], []
    for cluster in clusters:
        angle_atoms, delay_atoms = cluster.atoms(system, subcarriers)
        space.append(cluster.angle_gains @ angle_atoms)
        frequency.append(cluster.delay_gains @ delay_atoms)
    return np.array(space).T @ np.array(frequency)


def cluster_paths(system: System, clusters: list[Cluster]) -> Paths:
    """The clusters on any array: an angle is an index into its grid, or lies between two."""
    grid, aperture = grid_places(system), aperture_of(system)
    angles = np.concatenate([np.repeat(c.angles, len(c.delays)) for c in clusters])
    delays = np.concatenate([np.tile(c.delays, len(c.angles)) for c in clusters])
    labels, cells = np.divmod(angles.astype(int) % system.num_angles, len(grid))
    step = grid[min(1, len(grid) - 1)] - grid[0]
    places = aperture.wrapped(grid[cells] + np.outer(angles % 1, step))
    places[angles % 1 > 0] = aperture.visible(places[angles % 1 > 0])
    gains = np.zeros((len(angles), system.num_angles // len(grid)), dtype=complex)
    products = [np.outer(c.angle_gains, c.delay_gains).ravel() for c in clusters]
    gains[np.arange(len(angles)), labels] = np.concatenate(products)
    return Paths.arriving(system, gains, delays.astype(float), aperture.directions(places))


def point_paths(rng: np.random.Generator, system: System, count: int) -> Paths:
    """The ``points`` channel on any array: within 60 degrees of x, and 30 of the horizon."""
    azimuth, elevation = rng.uniform(-1, 1, (2, count)) * np.radians([[60], [30]])
    elevation *= len(aperture_of(system).axes) > 1
    level = np.cos(elevation)
    directions = np.column_stack(
        [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]
    )
    gains = complex_normal(rng, count, system.num_angles // len(grid_places(system)))
    return Paths.arriving(system, gains, rng.uniform(0, system.num_delays - 1, count), directions)


Spreads = tuple[int, int]  # in angle, in delay


def _cluster(rng: np.random.Generator, angles: np.ndarray, delays: np.ndarray) -> Cluster:
    return Cluster(
        angles, complex_normal(rng, len(angles)), delays, complex_normal(rng, len(delays))
    )


def _spread(
    rng: np.random.Generator, system: System, spreads: Spreads, count: int
) -> list[Cluster]:
    """The paper's channel: adjacent angles, which wrap round, and adjacent delays."""
    return [
        _cluster(
            rng,
            (rng.integers(system.num_angles) + np.arange(spreads[0])) % system.num_angles,
            rng.integers(system.num_delays - spreads[1] + 1) + np.arange(spreads[1]),
        )
        for _ in range(count)
    ]


def _scattered(
    rng: np.random.Generator, system: System, spreads: Spreads, count: int
) -> list[Cluster]:
    """As sparse and as low in rank as the paper's, but on angles and delays anywhere."""
    return [
        _cluster(
            rng,
            rng.choice(system.num_angles, spreads[0], replace=False),
            rng.choice(system.num_delays, spreads[1], replace=False),
        )
        for _ in range(count)
    ]


def _off_grid(
    rng: np.random.Generator, system: System, spreads: Spreads, count: int
) -> list[Cluster]:
    """The paper's channel with its shifts drawn continuously within the spreads."""
    return [
        _cluster(
            rng,
            rng.uniform(0, system.num_angles) + rng.uniform(0, spreads[0] - 1, spreads[0]),
            rng.uniform(0, system.num_delays - spreads[1])
            + rng.uniform(0, spreads[1] - 1, spreads[1]),
        )
        for _ in range(count)
    ]


def _clustered(
    rng: np.random.Generator, system: System, spreads: Spreads, count: int
) -> list[Cluster]:
    """Every ray has an angle and a delay to itself, so the rank equals the sparsity."""
    rays, room = min(spreads), min(system.num_angles, system.num_delays)
    if rays * count > room:
        raise InputError(
            f"spread x num_clusters is {rays * count}; the clustered channel has room for {room}"
        )

    def disjoint_windows(size: int) -> np.ndarray:
        starts = np.sort(rng.integers(size - rays * count + 1, size=count)) + rays * np.arange(
            count
        )
        return rng.permuted(rng.permutation(starts)[:, None] + np.arange(rays), axis=1).ravel()

    angles, delays = disjoint_windows(system.num_angles), disjoint_windows(system.num_delays)
    return [
        Cluster(angles[[ray]], complex_normal(rng, 1), delays[[ray]], np.ones(1))
        for ray in range(rays * count)
    ]


def _beams(rng: np.random.Generator, system: System, spreads: Spreads, count: int) -> list[Cluster]:
    """Adjacent DFT beams, each at its own delay anywhere in the window."""
    width = min(int(rng.integers(*_BEAMS, endpoint=True)), system.num_angles)
    angles = (rng.integers(system.num_angles) + np.arange(width)) % system.num_angles
    delays = rng.uniform(0, system.num_delays - 1, width)
    return [
        Cluster(angles[[beam]], complex_normal(rng, 1), delays[[beam]], np.ones(1))
        for beam in range(width)
    ]


def _points(
    rng: np.random.Generator, system: System, spreads: Spreads, count: int
) -> list[Cluster]:
    """Single paths off the grid, within 60 degrees of broadside."""
    angles = system.num_angles * np.sin(rng.uniform(-np.pi / 3, np.pi / 3, count)) / 2
    delays = rng.uniform(0, system.num_delays - 1, count)
    return [
        Cluster(
            angles[[path]] % system.num_angles, complex_normal(rng, 1), delays[[path]], np.ones(1)
        )
        for path in range(count)
    ]


CHANNEL_MODELS: dict[str, Callable[[np.random.Generator, System, Spreads, int], list[Cluster]]] = {
    "spread": _spread,
    "clustered": _clustered,
    "scattered": _scattered,
    "off-grid": _off_grid,
    "beams": _beams,
    "points": _points,
}
MODEL_NAMES = (*CHANNEL_MODELS, FLAT)
