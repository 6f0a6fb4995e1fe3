"""Space: how a wave from any direction appears on the rows of the received signal.

An atom of the model is a response on the rows times a response on the columns. Where the first
changes along the columns, through squint or a combiner for each symbol, the columns fall into
*blocks*, and every product becomes a sum over them. So stacks of spatial atoms have the shape
(blocks, k, rows); there is one block in the paper's model.
"""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.spatial import KDTree

from pymanopt_mras._helpers.arrays import gram, mean_power, phasors, power, rms
from pymanopt_mras._helpers.caching import changed_copy
from .antennas import label_numbers
from .aperture import Aperture, Grid, line_positions
from .lattice import Lattice
from .system import System

SEARCH_STEP = 0.5  # cells
_NOISE_BINS = 16  # across the band
_MOST_SEARCH_ENTRIES = 2**24


def aperture_of(system: System, *, squint: bool = False) -> Aperture:
    """The shape of a system's array."""
    return Aperture(positions_of(system), repeats=not squint)


def positions_of(system: System) -> np.ndarray:
    """The (M, 3) positions of a system's antennas, in wavelengths."""
    given = system.antenna_positions
    return line_positions(system.num_antennas) if given is None else given


def stretches(system: System, subcarriers: np.ndarray) -> np.ndarray:
    """Each subcarrier's frequency over the carrier's; ones without squint."""
    if system.carrier_hz is None or system.subcarrier_spacing_hz is None:
        return np.ones(len(subcarriers))
    steps = subcarriers - system.num_subcarriers // 2
    return 1 + steps * (system.subcarrier_spacing_hz / system.carrier_hz)


class Space:
    """The array, its polarisations, and the selection or combiner behind it.

    Rows are taken after whitening, so that their noise is independent and of equal variance.

    Args:
        system: The system.
        columns: The indices of the columns in use.
        squint: Whether to model it, if the system has it.

    Attributes:
        aperture: The array's shape.
        labels: (M,) each antenna's polarisation, from 0. A place has one atom for each.
        blocks: Each block's columns.
        sample: The blocks that stand for their neighbours where only noise is concerned.
        nearest: For each block, its place in ``sample``.
        scale: What an atom is multiplied by to bring its norm near 1.
        gains: (M,) each antenna's complex gain; None for ones.
        is_searched: Whether directions may be sought at all.
        mixing: (combiners, R, Mp), from the sampled antennas to the rows; None for ``I``.
    """

    def __init__(self, system: System, columns: np.ndarray, *, squint: bool = True) -> None:
        self.system = system
        self.gains: np.ndarray | None = None
        self.is_searched = True
        self.squint = squint and system.carrier_hz is not None
        self.aperture = aperture_of(system, squint=self.squint)
        self.labels = label_numbers(system.antenna_polarizations, system.num_antennas)
        self.num_labels, self.num_rows = int(self.labels.max()) + 1, system.received_shape[0]
        self.scale = np.sqrt(self.num_labels / self.num_rows)
        self._whitening, self._combined = _whitened_combiners(system)
        self.mixing = self._combined
        changes = system.combiner is not None and system.combiner.ndim == 3
        self.combiners = system.symbols[columns] * changes
        keys = np.column_stack([system.subcarriers[columns] * self.squint, self.combiners])
        keys, numbers = np.unique(keys, axis=0, return_inverse=True)
        self.blocks: list[np.ndarray | slice] = [slice(None)]
        if len(keys) > 1:
            self.blocks = [np.flatnonzero(numbers.ravel() == block) for block in range(len(keys))]
        width = len(columns) // len(keys)
        self._width = width * np.array_equal(numbers.ravel(), np.arange(len(keys)).repeat(width))
        self._stretches = stretches(system, keys[:, 0]) if self.squint else np.ones(len(keys))
        self.block_combiners = keys[:, 1]
        bins = (keys[:, 0] - keys[0, 0]) * _NOISE_BINS // (np.ptp(keys[:, 0]) + 1)
        _, self.sample, self.nearest = np.unique(
            bins + _NOISE_BINS * keys[:, 1], return_index=True, return_inverse=True
        )

    def behind(self, gains: np.ndarray | None, whitening: np.ndarray | None) -> "Space":
        """The same array with (M,) gains, and a (combiners, R, R) whitening of its rows."""
        mixing = self._combined
        if whitening is not None:
            mixing = whitening if mixing is None else whitening @ mixing
        kept = "search_grid", "_tree", "_lattice"
        return changed_copy(self, *kept, gains=gains, mixing=mixing)

    def with_gains(self, gains: np.ndarray) -> "Space":
        """The same rows, behind other (M,) gains."""
        return changed_copy(self, "search_grid", "_tree", "_lattice", gains=gains)

    def whiten(self, signal: np.ndarray) -> np.ndarray:
        """(R, P) from a combiner's own rows, whose noise it has coloured."""
        if self._whitening is None:
            return signal
        return self.apply(self._whitening[self.block_combiners], signal)

    def atoms(self, places: np.ndarray, kind: DTypeLike = complex) -> np.ndarray:
        """(blocks, k labels, R), the plane waves at (k, q) places."""
        return self.waves(places @ self.aperture.phases.T, kind)

    def waves(
        self, phases: np.ndarray, kind: DTypeLike = complex, slopes: np.ndarray | None = None
    ) -> np.ndarray:
        """(blocks, k labels, R) from (k, M) phases at the carrier.

        With the phases' (k, M) or (1, M) ``slopes``, it gives the waves' derivatives, less the
        part that all antennas share.
        """
        rows = self.system.antennas
        factors = self.scale * (self.labels[rows] == np.arange(self.num_labels)[:, None])
        if self.gains is not None:
            factors = factors * self.gains[rows]
        stretches = self._stretches[:, None, None] if self.squint else np.ones((1, 1, 1))
        waves = phasors(stretches * phases[:, rows], kind)
        if slopes is not None:
            slopes = slopes[:, rows]
            waves *= (1j * (stretches * slopes - slopes.mean(axis=1, keepdims=True))).astype(kind)
        waves = waves[:, :, None] * factors.astype(kind)
        waves = waves.reshape(len(stretches), -1, len(rows))
        if self.mixing is None:
            return waves
        mixing = self.mixing.astype(kind)
        return waves @ (mixing[self.block_combiners] if len(mixing) > 1 else mixing).swapaxes(1, 2)

    def apply(self, matrices: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """(k, P): each block's (k, R) matrix times its columns of an (R, P) signal."""
        if len(self.blocks) == 1:
            return matrices[0] @ signal
        if self._width:  # equal blocks in order, as one batch
            batch = signal.reshape(len(signal), len(self.blocks), self._width).swapaxes(0, 1)
            return (
                (matrices @ np.ascontiguousarray(batch)).swapaxes(0, 1).reshape(-1, signal.shape[1])
            )
        product = np.empty((matrices.shape[1], signal.shape[1]), np.result_type(matrices, signal))
        for matrix, columns in zip(matrices, self.blocks, strict=True):
            product[:, columns] = matrix @ signal[:, columns]
        return product

    def project(self, atoms: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """(k, P): what each atom sees of an (R, P) signal. The adjoint of :meth:`synthesize`."""
        return (
            self.apply(atoms, signal.conj()).conj()
            if len(self.blocks) > 1
            else atoms[0].conj() @ signal
        )

    def synthesize(self, atoms: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """(R, P): the sum of k spatial atoms, each times its row of (k, P) ``frequency``."""
        return self.apply(atoms.swapaxes(1, 2), frequency)

    def gram(
        self, left: tuple[np.ndarray, np.ndarray], right: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """(k, k') inner products of two sets of atoms, each a spatial stack and (k, P) rows."""
        if len(self.blocks) == 1:
            return gram(left[0][0], right[0][0]) * gram(left[1], right[1])
        if self._is_narrow:
            return gram(self._written_out(*left), self._written_out(*right))
        blocks = zip(left[0], right[0], self.blocks, strict=True)
        return sum(gram(a, b) * gram(left[1][:, c], right[1][:, c]) for a, b, c in blocks)  # type: ignore[return-value]

    @property
    def _is_narrow(self) -> bool:
        """Whether the blocks have too few columns to gain by."""
        return len(self.blocks) > max(len(self.combiners) / 8, 1)

    def whole_atoms(self, phases: np.ndarray) -> np.ndarray:
        """(k labels, M) from (k, M) phases: waves on all antennas, over the root of M."""
        waves = phasors(phases)[:, None] / np.sqrt(len(self.labels))
        return (waves * (self.labels == np.arange(self.num_labels)[:, None])).reshape(
            -1, len(self.labels)
        )

    def whole_gram(self, phases: np.ndarray) -> np.ndarray:
        """(k labels, k labels) the mean products of those waves."""
        waves = self.whole_atoms(phases)
        return waves.conj() @ waves.T

    def on_rows(self, antennas: np.ndarray) -> np.ndarray:
        """(blocks, k, R) from (k, M) responses on the antennas."""
        sampled = antennas[:, self.system.antennas]
        if self.mixing is None:
            return np.broadcast_to(sampled, (len(self.blocks), *sampled.shape))
        return sampled @ self.mixing[self.block_combiners].swapaxes(1, 2)

    def on_antennas(self, rows: np.ndarray) -> np.ndarray:
        """(k, M) from (k, R) behind a combiner alone, with nothing where the rows show nothing."""
        whole = np.zeros((len(rows), len(self.labels)), dtype=complex)
        mixing = self._combined
        whole[:, self.system.antennas] = rows if mixing is None else rows @ mixing[0].conj()
        return whole

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The singular value decomposition of the first ``mixing``, if there is one."""
        return None if self.mixing is None else np.linalg.svd(self.mixing[0], full_matrices=False)

    def _written_out(self, atoms: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        whole = np.empty((*frequency.shape, self.num_rows), np.result_type(atoms, frequency))
        for block, columns in zip(atoms, self.blocks, strict=True):
            whole[:, columns] = block[:, None] * frequency[:, columns, None]
        return whole.reshape(len(whole), frequency.shape[1] * self.num_rows)

    def normalised(self, atoms: np.ndarray, least: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
        """Atoms of unit norm, and the (k,) norms they had. Those under the share
        ``least`` of the longest stay short."""
        norms = np.sqrt(power(atoms).sum(axis=2).mean(axis=0))
        norms = np.maximum(norms, least * norms.max(initial=0) + 1e-30)
        return atoms / norms[:, None], norms

    @cached_property
    def search_grid(self) -> Grid:
        """Places half a cell apart; none if the array is too vast to be searched."""
        grid = self.aperture.grid(SEARCH_STEP)
        atoms = self.num_rows * len(self.blocks) * (self._lattice is None)
        width = self.num_labels * max(atoms, len(self.combiners))
        most = _MOST_SEARCH_ENTRIES * (1 + 3 * self.squint) * self.is_searched
        if len(grid.places) * width > most:
            return Grid(grid.places[:0], grid.neighbours[:0])
        return grid

    @property
    def obstacle_to_search(self) -> str:
        """Why directions cannot be searched; empty if they can."""
        return "" if len(self.search_grid.places) else "an array too vast to search by direction"

    def nearest_places(self, places: np.ndarray) -> np.ndarray:
        """(k,) the search grid's nearest index to each of (k, q) places."""
        return self._tree.query(self.aperture.wrapped(places))[1] % len(self.search_grid.places)

    @cached_property
    def _tree(self) -> KDTree:
        places = self.aperture.wrapped(self.search_grid.places)
        return KDTree(np.concatenate([places, places + self.aperture.periods]))

    @cached_property
    def search_atoms(self) -> np.ndarray:
        """(blocks, places x labels, R), of unit norm; single rows if there is no search grid."""
        if not len(self.search_grid.places):
            return np.tile(np.eye(self.num_rows, dtype=complex), (len(self.blocks), 1, 1))
        return self.normalised(self.atoms(self.search_grid.places))[0]

    @cached_property
    def single_atoms(self) -> np.ndarray:
        """``search_atoms`` in single precision."""
        return self.search_atoms.astype(np.complex64)

    @property
    def num_beams(self) -> int:
        """How many search atoms there are."""
        return len(self.search_grid.places) * self.num_labels or self.num_rows

    def beams(self, signal: np.ndarray) -> np.ndarray:
        """(places x labels, P): what the search atoms see, by FFT on a regular array."""
        if self.obstacle_to_search:
            return signal
        if self.lattice is None:
            single = signal.dtype == np.complex64
            return self.project(self.single_atoms if single else self.search_atoms, signal)
        if self.gains is not None:
            gains = self.gains[self.system.antennas, None]
            signal = signal * (gains.conj() / rms(gains)).astype(np.result_type(signal, 1j))
        return self.lattice.beams(signal)

    def beam_powers(self, vectors: np.ndarray) -> np.ndarray:
        """(beams,) the power that a (samples, k, R) stack leaves in each, summed over k."""
        if len(self.blocks) == 1:
            return mean_power(self.beams(vectors[0].T)) * float(vectors.shape[1])
        atoms = self.single_atoms if vectors.dtype == np.complex64 else self.search_atoms
        seen = atoms[self.sample] @ vectors.conj().swapaxes(1, 2)
        return np.vecdot(seen, seen).real.mean(axis=0, dtype=float)

    @property
    def lattice(self) -> Lattice | None:
        """None unless the rows are single antennas of a regular array that can be searched."""
        return self._lattice if self.mixing is None and not self.obstacle_to_search else None

    @cached_property
    def _lattice(self) -> Lattice | None:
        if self.squint or self._combined is not None or not self.aperture.counts.all():
            return None
        lattice = Lattice(self.aperture, self.system.antennas, self.labels, SEARCH_STEP)
        return lattice if lattice.is_usable else None

    @cached_property
    def frame(self) -> np.ndarray:
        """The search atoms, bent so that their outer products add up to at most the identity."""
        atoms = self.search_atoms[self.sample]
        values, basis = np.linalg.eigh(atoms.swapaxes(1, 2) @ atoms.conj())
        values = np.maximum(values, 0.1 * values[:, -1:] + 1e-30)
        root = (basis / np.sqrt(values)[:, None]) @ basis.conj().swapaxes(1, 2)
        return atoms @ root.swapaxes(1, 2)


def _whitened_combiners(system: System) -> tuple[np.ndarray | None, np.ndarray | None]:
    """What whitens the rows, and what then takes the sampled antennas to them; None for ``I``."""
    if system.combiner is None:
        return None, None
    left, values, right = np.linalg.svd(
        system.combiner.reshape(-1, *system.combiner.shape[-2:]), full_matrices=False
    )
    return left.conj().swapaxes(1, 2) / values[:, :, None], right
