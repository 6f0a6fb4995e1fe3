"""Which devices, and which columns of their factors, the optimizer moves.

As in celer and skglm, the small problem is solved while the large one is only tested: a device
stays or returns if its pilot matches the residual better than noise would.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, in_batches, mean_power, power
from pymanopt_mras.detection.significance import match_scores, tap_scores
from pymanopt_mras.signal_model.operator import Operator
from .cost import Factors, delay_angle_matrices, split_factors
from .initialization import leading_factors
from .penalties import neighbourhood_sums

_STAYS = 6.0  # nats: noise passes this test once in 400 tries
_PLAIN = 40.0  # noise variances in one fitted cell, from which a device needs no test
_IDLE = 2.0  # noise variances for each entry in use: the most that a column gains from noise
FIRST_COLUMNS = 2  # of a device that gains its columns gradually
_MOST_EXITS = 3  # a device that has left or lost columns this often stays, so that nothing cycles


class WorkingSet:
    """The devices in play and their factors.

    Attributes:
        devices: (k,).
        point: (k, M1 + D, p). Columns that are zero never move.
        scores: (N,) minus the log of each device's p-value when it was last tested.
    """

    def __init__(self, operator: Operator, rank: int, point: np.ndarray | None = None) -> None:
        self.operator, self.rank = operator, rank
        if point is None:
            point = np.zeros((0, sum(operator.shape[1:]), rank), dtype=complex)
        self.devices, self.point = np.arange(len(point)), point
        self.scores = np.zeros(operator.shape[0])
        self._exits = np.zeros(operator.shape[0], dtype=int)

    def matrices(self) -> np.ndarray:
        """The (k, M1, D) delay-angle matrices."""
        return delay_angle_matrices(self.point, self.operator.shape[1])

    def signal(self) -> np.ndarray:
        """The (R, P) signal that the factors would give."""
        return self._signal(self.devices, self.point)

    def _signal(self, devices: np.ndarray, point: np.ndarray) -> np.ndarray:
        pilots = np.repeat(self.operator.pilots[devices], point.shape[2], axis=0)
        return Factors(self.operator, pilots, point).signal()

    def balance(self) -> None:
        """The same matrices from orthogonal columns of equal length in both factors."""
        (left, a), (right, b) = map(np.linalg.qr, split_factors(self.point, self.operator.shape[1]))
        u, values, v = np.linalg.svd(a @ adjoint(b))
        values[values < 1e-14 * values[:, :1]] = 0
        self.point = np.concatenate([left @ u, right @ adjoint(v)], axis=1) * np.sqrt(
            values[:, None]
        )

    def drop_idle_columns(self, unknowns: np.ndarray, noise: float, least: int) -> bool:
        """Zero the balanced columns that noise could have made, but for the first ``least``.

        ``unknowns`` is (k, p), the effective number of entries of each.
        """
        strengths = (power(self.point).sum(axis=1) / 2) ** 2
        idle = (strengths < _IDLE * unknowns * noise) & (strengths > 0)
        idle[:, :least] = idle[self._pinned()] = False
        self._exits[self.devices] += idle.any(axis=1)
        self.point = self.point * ~idle[:, None]
        self._compact()
        return bool(idle.any())

    def _pinned(self) -> np.ndarray:
        return self._exits[self.devices] >= _MOST_EXITS

    def _compact(self) -> None:
        live = np.asarray(self.point.any(axis=1))
        order = np.argsort(~live, axis=1, kind="stable")[:, : live.sum(axis=1).max(initial=1)]
        kept = live.any(axis=1)
        self.devices = self.devices[kept]
        self.point = np.take_along_axis(self.point, order[:, None], axis=2)[kept]

    def _whitened(self, residual: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        beams = self.operator.beams(residual)
        levels = np.sqrt(np.maximum(mean_power(beams), noise))[:, None]
        return (beams / levels).astype(np.complex64), levels

    def _tested(self, cells: np.ndarray, devices: np.ndarray) -> np.ndarray:
        return np.maximum(
            match_scores(self.operator, cells, devices), tap_scores(self.operator, cells)
        )

    def dismiss(self, residual: np.ndarray, noise: float) -> bool:
        """Let go the devices that are not significant even with their own fit added back."""
        operator, (beams, levels) = self.operator, self._whitened(residual, noise)
        for rows in in_batches(np.arange(len(self.devices)), int(np.prod(operator.shape[1:]))):
            devices, own = self.devices[rows], self.point[rows].astype(np.complex64)
            matches = delay_angle_matrices(own, len(levels)) / levels.astype(np.float32)
            self.scores[devices] = np.abs(matches).max(axis=(1, 2)) ** 2
            if (weak := self.scores[devices] < _PLAIN).any():
                devices, matches = devices[weak], matches[weak]
                matches += operator.sides[1].match_pilots(beams, operator.pilots[devices])
                self.scores[devices] = self._tested(power(matches), devices)
        stays = (self.scores[self.devices] > _STAYS) | self._pinned()
        self._exits[self.devices] += ~stays
        self.point = self.point * stays[:, None, None]
        self._compact()
        return not stays.all()

    def admit(self, residual: np.ndarray, noise: float, *, gradually: bool) -> bool:
        """Fill the empty columns of each device, in play or not, that matches the residual.

        ``gradually`` adds two, or half as many as it has, so that a high rank is only a cap.
        """
        operator, (beams, levels) = self.operator, self._whitened(residual, noise)
        used = np.zeros(operator.shape[0], dtype=int)
        used[self.devices] = self.point.any(axis=1).sum(axis=1)
        tested = np.flatnonzero(used < self.rank)
        entering, starts = [], []
        for devices in in_batches(tested, int(np.prod(operator.shape[1:]))):
            matches = operator.sides[1].match_pilots(beams, operator.pilots[devices])
            scores = self._tested(cells := power(matches), devices)
            self.scores[devices] = np.where(used[devices], self.scores[devices], scores)
            if (passed := scores > _STAYS).any():
                means = neighbourhood_sums(cells[passed]) / 9
                # Cells whose neighbourhood is only noise start at half their match or less.
                shrunk = matches[passed] * (levels * means**2 / (means**2 + 1)).astype(np.float32)
                entering.append(devices[passed])
                starts.append(leading_factors(shrunk, self.rank))
        if not entering:
            return False
        devices, start = np.concatenate(entering), np.concatenate(starts).astype(complex)
        room = self.rank - used[devices]
        room = (
            np.minimum(room, np.maximum(used[devices] // 2, FIRST_COLUMNS)) if gradually else room
        )
        start *= np.arange(self.rank) < room[:, None, None]
        # All newcomers match the same residual, so they overshoot; one gain undoes that.
        signal = self._signal(devices, start)
        start *= np.sqrt(abs(np.vdot(signal, residual)) / max(energy(signal), 1e-300))
        members = np.union1d(self.devices, devices)
        point = np.zeros((len(members), *start.shape[1:]), dtype=complex)
        point[np.searchsorted(members, self.devices), :, : self.point.shape[2]] = self.point
        point[np.searchsorted(members, devices)] += start[:, :, ::-1]
        self.devices, self.point = members, point
        self._compact()
        return True
