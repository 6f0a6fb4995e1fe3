"""The clusters of all devices, and the linear map from their modes' gains to the signal.

The signal is ``Y = sum_c h_c w_c^T + Z``. ``w_c`` is a device's pilot at the cluster's delay, and
``h_c`` is the plane wave from its centre times a sum of the array's modes. A moving cluster also
has a few modes in time. Under squint the wave changes along the band, and is interpolated between
a few frequencies, the *nodes*.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from pymanopt_mras._helpers.arrays import adjoint, gram, phasors, power
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import stretches
from .shapes import shapes_of

POINT = 0.05  # cells; a narrower cluster is moved as a ray, and has one Doppler shift


@dataclass(frozen=True)
class DiffuseClusters:
    """C clusters, with T modes in time and K on the array (of all polarisations).

    Attributes:
        devices: (C,).
        points: (C, d), the centres.
        widths: (C,) indices into the array's widths.
        variances: (C, T, K), the prior.
        gains: (C, T, K), the posterior means, with phases at the middle of the array and the band.
        steps: (C, d), the centres' last moves, in cells.
    """

    devices: np.ndarray
    points: np.ndarray
    widths: np.ndarray
    variances: np.ndarray
    gains: np.ndarray
    steps: np.ndarray

    def __len__(self) -> int:
        return len(self.devices)

    def __getitem__(self, rows: np.ndarray) -> "DiffuseClusters":
        return DiffuseClusters(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["DiffuseClusters"]) -> "DiffuseClusters":
        """Several sets as one."""
        return cls(
            *(np.concatenate([getattr(x, field.name) for x in parts]) for field in fields(cls))
        )


class BatchLayout:
    """What all clusters of a capture share.

    Args:
        operator: The capture's.
        offsets: (N,) the devices' frequency offsets.
        usual: (N, further axes) the centre of each device's paths on those axes.
        spread: The rms Doppler shift within a cluster, if there is motion.
        kind: The complex type to compute in.

    Attributes:
        modes: (nodes, antennas in use, K).
        duals: (antennas in use, K), which give the modes' parts of an envelope.
        shares: (widths, T, K).
        is_ray: (widths,).
        squint: The band over the carrier; 0 without squint.
    """

    def __init__(
        self,
        operator: Operator,
        offsets: np.ndarray,
        usual: np.ndarray,
        spread: float,
        kind: DTypeLike,
    ) -> None:
        self.operator, self.offsets, self.spread, self.kind = operator, offsets, spread, kind
        self.usual, space, antennas = usual, operator.space, operator.system.antennas
        self.real = np.finfo(kind).dtype
        self.stretches, self.weights = self._nodes()
        self.squint = float(
            np.diff(stretches(space.system, np.array([0, space.system.num_subcarriers])))[0]
        )
        self.shapes = shapes = shapes_of(space.aperture, self.stretches)
        self.is_ray = shapes.widths.max(axis=1) < POINT
        axis = operator.atoms.find(Doppler)
        self.time = axis.modes(spread) if axis else None
        by_time = np.tile(self.time.powers if self.time else [1.0], (len(shapes.widths), 1))
        by_time[self.is_ray] = np.where(np.arange(by_time.shape[1]), 1e-9, 1)
        self.shares = (
            by_time[..., None] * np.tile(shapes.shares, space.num_labels)[:, None]
        ).astype(self.real)
        away = space.aperture.phases[antennas] @ shapes.offsets.T
        centred = away - space.aperture.phases.mean(axis=0) @ shapes.offsets.T
        modes = phasors(centred + (self.stretches[:, None, None] - 1) * away) @ shapes.blend
        factors = space.scale * (space.labels[antennas, None] == np.arange(space.num_labels))
        factors = factors if space.gains is None else factors * space.gains[antennas, None]
        modes = modes[:, :, None] * factors[..., None]
        self.modes = modes.reshape(len(modes), len(antennas), -1).astype(kind)
        middle = self.modes[len(modes) // 2]
        self.duals = middle.conj() / power(middle).sum(axis=0).clip(1e-12)
        self.mixing = None if space.mixing is None else space.mixing.astype(kind)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Chebyshev's nodes as frequencies over the carrier's, and their (nodes, P) weights."""
        space = self.operator.space
        own = stretches(space.system, self.operator.frequency.subcarriers)
        if not space.squint or not (half := np.ptp(own) / 2):
            return own[:1] if space.squint else np.ones(1), np.ones((1, 1), self.real)
        from scipy.interpolate import BarycentricInterpolator  # slow to import

        turn = half * (np.abs(space.aperture.phases) @ space.aperture.extents).max()
        count = int(turn + 2 * turn ** (1 / 3) + 3)
        nodes = own.min() + half * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count))
        weights = BarycentricInterpolator(
            nodes,
            np.eye(count),
            wi=(-1) ** np.arange(count) * np.sin(np.pi * (np.arange(count) + 0.5) / count),
        )(own)
        return nodes, weights.T.astype(self.real)

    def mixed(self, signal: np.ndarray, *, back: bool = False) -> np.ndarray:
        """From the antennas in use to the rows, or its adjoint."""
        if self.mixing is None:
            return signal
        mixing = adjoint(self.mixing) if back else self.mixing
        if len(mixing) == 1:
            return mixing[0] @ signal
        result = np.empty((mixing.shape[1], signal.shape[1]), signal.dtype)
        for number in np.unique(numbers := self.operator.space.combiners):
            result[:, numbers == number] = mixing[number] @ signal[:, numbers == number]
        return result

    def gram(
        self, left: tuple[np.ndarray, np.ndarray], right: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """The inner products of two sets of atoms, each as (nodes, k, antennas) and (k, P) sides.

        Under squint it is approximate, since each column takes the wave of its nearest node.
        """
        total = np.zeros((len(left[1]), len(right[1])), self.kind)
        for node, number, columns in self._parts:
            rows = [side[0][node] for side in (left, right)]
            if self.mixing is not None:
                rows = [each @ self.mixing[number].T for each in rows]
            total += gram(*rows) * gram(left[1][:, columns], right[1][:, columns])
        return total

    @cached_property
    def _parts(self) -> list[tuple[int, int, np.ndarray | slice]]:
        """Each node and combiner in use, with its columns."""
        nodes, numbers = self.weights.argmax(axis=0), self.operator.space.combiners
        pairs = np.unique(np.broadcast_arrays(nodes, numbers), axis=1).T.tolist()
        return [
            (node, number, (nodes == node) & (numbers == number) if pairs[1:] else slice(None))
            for node, number in pairs
        ]

    def centre_phases(self, points: np.ndarray) -> np.ndarray:
        """(k,) the phases of the operator's atoms at the middle of the array and of the band."""
        atoms = self.operator.atoms
        places, delays = atoms.split(points)
        return (
            places @ atoms.space.aperture.phases.mean(axis=0)
            + delays * atoms.frequency.phases.mean()
        )

    def rays(
        self, device: int, points: np.ndarray, gains: np.ndarray, variances: np.ndarray
    ) -> DiffuseClusters:
        """Clusters of no width, from (k, labels) gains and variances on the operator's atoms."""
        shape, labels = (len(points), *self.shares.shape[1:]), gains.shape[1]
        values = np.zeros(shape, self.kind)
        values[:, 0, :: shape[2] // labels] = gains * phasors(self.centre_phases(points))[:, None]
        priors = (variances.mean(axis=1)[:, None, None] * self.shares[0]).astype(self.real)
        return DiffuseClusters(
            np.full(len(points), device),
            points,
            np.zeros(len(points), int),
            priors,
            values,
            0 * points,
        )


class BatchDictionary:
    """The atoms of some clusters.

    Attributes:
        steering: (nodes, C, antennas in use), the waves from their centres.
        waves: (C, T, P), of unit norm.
    """

    def __init__(self, layout: BatchLayout, clusters: DiffuseClusters) -> None:
        self.layout, operator, kind = layout, layout.operator, layout.kind
        atoms, frequency, points = operator.atoms, operator.frequency, clusters.points
        phases = atoms.phases(points)[:, operator.system.antennas]
        centre = atoms.split(points)[0] @ operator.space.aperture.phases.mean(axis=0)
        self.steering = phasors(layout.stretches[:, None, None] * phases - centre[:, None], kind)
        self._back = self.steering.conj()
        turns = atoms.phases(points, on_rows=False) - np.outer(
            atoms.split(points)[1], frequency.phases.mean()
        )
        if layout.offsets.any():
            turns += 2 * np.pi * np.outer(layout.offsets[clusters.devices], frequency.symbols)
        self.waves = (phasors(turns, kind) * frequency.pilots[clusters.devices].astype(kind))[
            :, None
        ]
        if layout.time:
            values = np.tile(layout.time.values.astype(kind), (len(clusters), 1, 1))
            values[layout.is_ray[clusters.widths], 0] = 1
            self.waves = self.waves * values
        is_one = len(layout.stretches) == 1
        self._columns = self.waves[None] if is_one else self.waves * layout.weights[:, None, None]

    @cached_property
    def _conjugates(self) -> np.ndarray:
        return self._columns.conj().reshape(-1, self.waves.shape[2])

    def on_antennas(self, gains: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(nodes, C, T, antennas) from the (C, T, K) gains of all clusters, or of some."""
        envelopes = gains.reshape(-1, gains.shape[2]) @ self.layout.modes.swapaxes(1, 2)
        return (
            envelopes.reshape(len(envelopes), *gains.shape[:2], envelopes.shape[2])
            * self.steering[:, some, None]
        )

    def forward(self, gains: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (R, P) signal of the (C, T, K) gains of all clusters, or of some."""
        rows, columns = self.on_antennas(gains, some), self._columns[:, some]
        return self.layout.mixed(
            rows.reshape(-1, rows.shape[3]).T @ columns.reshape(-1, columns.shape[3])
        )

    def despread(self, signal: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """(nodes, C, T, antennas): an (R, P) signal, times (P,) weights, matched with the waves."""
        signal = self.layout.mixed(signal if weights is None else signal * weights, back=True)
        return (self._conjugates @ signal.T).reshape(len(self.steering), *self.waves.shape[:2], -1)

    def in_modes(self, rows: np.ndarray) -> np.ndarray:
        """The (C, T, K) matches with the modes, from what :meth:`despread` gives."""
        flat = (rows * self._back[:, :, None]).reshape(len(rows), -1, rows.shape[3])
        matches = flat @ self.layout.modes.conj()
        return (matches[0] if len(matches) == 1 else matches.sum(axis=0)).reshape(
            *rows.shape[1:3], -1
        )

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        """The (C, T, K) matches of an (R, P) signal with all atoms."""
        return self.in_modes(self.despread(signal))

    def atoms(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both sides of the atoms at flat indices into (C, T, K)."""
        shape = *self.waves.shape[:2], self.layout.modes.shape[2]
        clusters, times, modes = np.unravel_index(flat, shape)
        rows = self.layout.modes.swapaxes(1, 2)[:, modes] * self.steering[:, clusters]
        return rows, self.waves[clusters, times]
