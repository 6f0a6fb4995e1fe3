"""The map from delay-angle matrices to the received signal, with unit-norm columns."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras._helpers.caching import changed_copy
from .axes import Atoms
from .effects import Effects
from .frequency import Frequency
from .paths import is_plain_line
from .received import measured_part
from .responses import grid_atoms, grid_places
from .space import Space, aperture_of
from .system import System
from .transforms import PartialDft, Transform


class Operator:
    """``Y = sum_n B X_n A_n``, where ``A_n`` is one shared matrix times device n's pilot.

    It works on the P columns in which some device sends, and on R whitened rows.

    Args:
        system: The system.
        squint: Whether to model it, if the system has it.
        delay_grid: Evenly spaced delays in samples; the window's whole samples by default.
        unmeasured: (Mp, Bp), the values to do without.

    Attributes:
        given: The caller's system.
        system: That system without its unmeasured rows, and with a window that starts at 0.
        missing: (R, P), the unmeasured values that lie in rows and columns in use; or None.
        space: The rows, for atoms in any direction.
        frequency: The columns, for atoms at any delay.
        effects: Of the faults that are known.
    """

    def __init__(
        self,
        system: System,
        *,
        squint: bool = True,
        delay_grid: np.ndarray | None = None,
        unmeasured: np.ndarray | None = None,
    ) -> None:
        self.given, self.unmeasured, self.effects = system, unmeasured, Effects()
        self.rows, self.columns = measured_part(system, unmeasured)
        self.system = system = system.as_solved(self.rows)
        missing = None if unmeasured is None else unmeasured[self.rows][:, self.columns]
        self.missing = missing if missing is not None and missing.any() else None
        self.space = Space(system, self.columns, squint=squint)
        self.frequency = Frequency(system, self.columns)
        self.delay_grid = np.arange(system.num_delays) if delay_grid is None else delay_grid
        self.shape = (system.num_devices, system.num_angles, len(self.delay_grid))
        self.size = self.space.num_rows * len(self.columns)

    def under(self, effects: Effects) -> "Operator":
        """The operator of the same system, under other faults."""
        old, space, frequency = self.effects, self.space, self.frequency
        if effects.antenna_gains is not old.antenna_gains or effects.excess is not old.excess:
            space = space.behind(effects.antenna_gains, effects.whitening)
        names = "column_gains", "column_weights", "device_gains"
        if any(getattr(effects, name) is not getattr(old, name) for name in names):
            gains, weights = effects.column_gains, effects.column_weights
            both = weights if gains is None else gains if weights is None else gains * weights
            frequency = frequency.weighted(both, effects.device_gains or {})
        return changed_copy(self, effects=effects, space=space, frequency=frequency)

    @cached_property
    def atoms(self) -> Atoms:
        """The atoms at any direction and delay."""
        return Atoms(self.space, self.frequency, self.effects.axes)

    @property
    def pilots(self) -> np.ndarray:
        """(N, P). Rows have unit norm."""
        return self.frequency.pilots

    @cached_property
    def gains(self) -> np.ndarray:
        """(N,). A physical gain is a gain on unit-norm atoms divided by ``gains[n]``."""
        return self.frequency.norms / self.space.scale

    @cached_property
    def _is_the_papers(self) -> bool:
        return is_plain_line(self.system) and self.space.mixing is None and self.space.gains is None

    def prepare(self, received: np.ndarray) -> np.ndarray:
        """(R, P) from the receiver's own (Mp, Bp) signal, as if it had no fault."""
        rows = received if len(received) == len(self.rows) else received[self.rows]
        return self.space.whiten(rows[:, self.columns])

    def corrected(self, prepared: np.ndarray) -> np.ndarray:
        """(R, P) a prepared signal with the faults taken off, and its noise made white."""
        if self.effects.known is not None:
            prepared = prepared - self.effects.known
        if self.effects.common is not None:
            prepared = prepared / self.effects.common
        return self.discount(prepared)

    def discount(self, signal: np.ndarray) -> np.ndarray:
        """(R, P) with the rows and columns weighted so that the noise is white."""
        whitening, weights = self.effects.whitening, self.effects.column_weights
        if whitening is not None:
            signal = self.space.apply(whitening[self.space.block_combiners], signal)
        return signal if weights is None else signal * weights

    def restore(self, signal: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`discount`."""
        whitening, weights = self.effects.whitening, self.effects.column_weights
        if whitening is not None:
            signal = self.space.apply(np.linalg.inv(whitening)[self.space.block_combiners], signal)
        return signal if weights is None else signal / weights

    def carried(self, signal: np.ndarray, old: "Operator", device: int | None = None) -> np.ndarray:
        """A device's (R, P) signal, or all devices', from the faults of ``old`` to these.

        Behind a combiner a change of the antennas' gains is left to the next refit.
        """
        signal = old.restore(signal)
        for effects, sign in ((old.effects, -1), (self.effects, 1)):
            if effects.column_gains is not None:
                signal = signal * effects.column_gains**sign
            if device is not None and effects.device_gains and device in effects.device_gains:
                signal = signal * effects.device_gains[device] ** sign
            if effects.antenna_gains is not None and self.system.combiner is None:
                signal = signal * effects.antenna_gains[self.system.antennas, None] ** sign
        return self.discount(signal)

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        places = grid_places(self.system)
        if self.space.squint:  # which parts the places that a DFT takes for one
            places = aperture_of(self.system).wrapped(places)
        atoms = self.space.atoms(places)
        order = np.arange(self.shape[1]).reshape(-1, self.space.num_labels).T.ravel()
        return self.space.normalised(atoms[:, order])

    @property
    def angle_atoms(self) -> np.ndarray:
        """(blocks, M1, R), of unit norm, ordered by polarisation and then by place."""
        return self.sides[0].matrix[None] if self._is_the_papers else self._grid[0]

    @property
    def _angle_norms(self) -> np.ndarray:
        """(M1, 1) the norms that those atoms had."""
        return np.ones((self.shape[1], 1)) if self._is_the_papers else self._grid[1][:, None]

    @cached_property
    def sides(self) -> tuple[Transform, Transform]:
        """The grid's angle atoms, where there is one block, and its delays before the pilot."""
        system, grid = self.system, self.delay_grid
        fineness = round(1 / (grid[1] - grid[0])) if len(grid) > 1 else 1
        steps = range(first := round(fineness * grid[0]), first + len(grid))
        delays = PartialDft(steps, self.frequency.subcarriers, fineness * system.num_subcarriers)
        if not self._is_the_papers:
            return Transform(self._grid[0][0]), delays
        count = system.num_angles
        return PartialDft(range(count), system.antennas, count, self.space.scale), delays

    @property
    def angles(self) -> np.ndarray:
        """(M1, R), the transpose of ``B``, where there is one block."""
        return self.sides[0].matrix

    @property
    def delays(self) -> np.ndarray:
        """(D, P), the shared part of ``A_n``."""
        return self.sides[1].matrix

    @cached_property
    def _single_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        return self.angle_atoms.astype(np.complex64), self.delays.astype(np.complex64)

    def grid_atoms(self, kind: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
        """``angle_atoms`` and ``delays`` in either precision."""
        return self._single_atoms if kind == np.complex64 else (self.angle_atoms, self.delays)

    def physical(self, device: int, matrix: np.ndarray) -> np.ndarray:
        """An (M1, D) matrix on the unit-norm atoms, as gains of waves of unit amplitude."""
        return matrix / (self.gains[device] * self._angle_norms)

    @cached_property
    def separates_angles(self) -> bool:
        """Whether ``B`` is unitary, so that each angle is a problem of its own."""
        if len(self.space.blocks) > 1 or self.shape[1] != self.space.num_rows:
            return False
        probe = np.cos(np.arange(self.shape[1]) ** 2.0)[None]
        return np.allclose(self.sides[0].match(self.sides[0].image(probe)), probe)

    @cached_property
    def _angle_gram(self) -> np.ndarray:
        return (self.angle_atoms.conj() @ self.angle_atoms.swapaxes(1, 2)).mean(axis=0)

    @cached_property
    def _angle_lags(self) -> np.ndarray | None:
        """(M1,) where the Gram matrix is circulant, as on the paper's array."""
        if not self._is_the_papers:
            return None
        return self.sides[0].match(self.sides[0].image(np.eye(1, self.shape[1])))[0].conj()

    def angle_gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The inner products of the angle atoms at two broadcast arrays of indices."""
        if self._angle_lags is not None:
            return np.take(self._angle_lags, second - first, mode="wrap")
        return self._angle_gram[first, second]

    @cached_property
    def _whole_angle_gram(self) -> np.ndarray:
        if self._is_the_papers:  # circulant, so its lags
            return (
                np.fft.fft(np.ones(self.system.num_antennas), self.shape[1])
                / self.system.num_antennas
            )
        waves = grid_atoms(self.system) / self._angle_norms
        return waves.conj() @ waves.T / waves.shape[1]

    def whole_angle_gram(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The mean products, over all M antennas, of the waves that those atoms stand for."""
        if self._is_the_papers:
            return np.take(self._whole_angle_gram, second - first, mode="wrap")
        return self._whole_angle_gram[first, second]

    def whole_gram(self, angles: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """(k, k) the same for cells, over the whole band too."""
        return self.whole_angle_gram(angles[:, None], angles) * np.equal.outer(delays, delays)

    @cached_property
    def _delay_lags(self) -> np.ndarray:
        first = self.sides[1].image(np.eye(1, self.shape[2]))
        lags = self.sides[1].match(power(self.pilots) * first).conj()
        return np.concatenate([lags[:, :0:-1].conj(), lags], axis=1)

    def delay_gram(self, devices: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The inner products of a device's delay atoms, which depend on the lag alone."""
        lags = self._delay_lags
        return np.take(lags, devices * lags.shape[1] + lags.shape[1] // 2 + (second - first))

    def beams(self, signal: np.ndarray) -> np.ndarray:
        """``B^H Y``, of shape (M1, P)."""
        if self._is_the_papers:
            return np.ascontiguousarray(self.sides[0].match(signal.T).T)
        return self.space.project(self.angle_atoms, signal)

    def forward(self, matrices: np.ndarray, devices: np.ndarray | None = None) -> np.ndarray:
        """The (R, P) signal of the (devices, M1, D) matrices; every device by default."""
        pilots = self.pilots if devices is None else self.pilots[devices]
        beams = np.zeros((self.shape[1], pilots.shape[1]), dtype=complex)
        for matrix, pilot in zip(matrices, pilots, strict=True):
            beams += self.sides[1].image(matrix) * pilot
        if self._is_the_papers:
            return self.sides[0].image(beams.T).T
        return self.space.synthesize(self.angle_atoms, beams)

    def adjoint(self, signal: np.ndarray, devices: np.ndarray | None = None) -> np.ndarray:
        """``B^H Y A_n^H`` for the devices, of shape (devices, M1, D)."""
        pilots = self.pilots if devices is None else self.pilots[devices]
        return self.sides[1].match_pilots(self.beams(signal), pilots)
