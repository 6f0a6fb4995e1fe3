"""The posterior under a map of variances over directions and delays.

On a fine grid, the atoms of one delay are far from independent. The posterior is taken over their
*modes*: the eigenvectors of that delay's prior covariance which stand above the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...arrays import gram, power
from ...posterior import Posterior
from ...signal_model.doppler import Doppler, TimeModes
from ..cavity import Cavity

_FAINTEST = 0.25  # of the noise; modes with less variance are left out
_SLIP_VARIANCE = 0.01  # of a delay's move in one step, in squared cells


class _Tap(NamedTuple):
    """One delay: its n atoms in use, its (n, m) modes, and their (m,) powers over the noise."""

    number: int
    rows: np.ndarray
    vectors: np.ndarray
    strengths: np.ndarray
    own: slice


class MapFit:
    """The fit of k modes, each of unit prior variance.

    Args:
        cavity: The device's.
        places: (n, d) points, of which the antennas' axes count.
        taps: (t, d) points, of which the columns' axes count.
        variances: (n labels, t).
        share: About how much of a mode's power one atom holds.
        time: Modes in time, which multiply the taps.
        orders: (t,) which of those each tap has; -1 for none.

    Attributes:
        numbers: (k,) the index of each mode's delay. If k is 0, there are no other attributes.
        modes: (blocks, k, R).
        signal: (R, P), the posterior mean.
        beams: (n labels, P), what each atom sees of the weighted residual.
    """

    def __init__(
        self,
        cavity: Cavity,
        places: np.ndarray,
        taps: np.ndarray,
        variances: np.ndarray,
        share: float,
        time: TimeModes | None = None,
        orders: np.ndarray | None = None,
    ) -> None:
        space, axes = cavity.operator.space, cavity.operator.atoms
        self._cavity, self._places, self._points = cavity, places, taps
        self._variances = variances
        atoms = axes.rows(places, cavity.kind)
        self._waves = axes.columns(cavity.device, taps, cavity.kind)
        self._blend, self._shifts = np.ones((len(taps), 1)), np.zeros(1)
        if time is not None and orders is not None:
            self._waves[orders >= 0] *= time.values[orders[orders >= 0]].astype(cavity.kind)
            self._shifts = np.append(time.shifts, 0)
            self._blend = block_diag(time.blend, 1)[orders]
        whitened = cavity.precision.whiten(atoms)
        self._heard = variances * power(whitened).sum(axis=1, keepdims=True)
        self._used = self._heard > _FAINTEST * share
        self._taps = _all_modes(whitened, variances, self._used)
        self.numbers = np.array([tap.number for tap in self._taps for _ in tap.strengths], int)
        if not len(self.numbers):
            return
        self.modes, own = self._modes_of(atoms), self._waves[self.numbers]
        self._weighted = cavity.precision.weigh_atoms(self.modes)
        self.posterior = Posterior(
            space.shared_gram(self.modes, self._weighted, self._waves, self.numbers),
            np.vecdot(own, space.project(self.modes, cavity.weighted)),
            np.ones(len(own)),
        )
        members = np.arange(len(taps))[:, None] == self.numbers
        self._by_tap = (members * self.posterior.mean) @ self.modes
        self.signal = space.synthesize(self._by_tap, self._waves)
        self._left = cavity.weighted - cavity.precision.weigh(self.signal)
        self.beams = space.project(atoms, self._left)

    def _scaled(self, tap: _Tap) -> np.ndarray:
        roots = np.sqrt(self._variances[tap.rows, tap.number, None])
        return (tap.vectors * roots).astype(self._cavity.kind)

    def _modes_of(self, atoms: np.ndarray) -> np.ndarray:
        return np.concatenate([self._scaled(t).T @ atoms[:, t.rows] for t in self._taps], axis=1)

    def gains(self) -> np.ndarray:
        """(n labels, t) the posterior mean on the atoms."""
        gains = np.zeros(self._variances.shape, dtype=complex)
        for tap in self._taps:
            gains[tap.rows, tap.number] = self._scaled(tap) @ self.posterior.mean[tap.own]
        return gains

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, as the (k, d) points and (k, labels) gains of the atoms that have one."""
        gains = self.gains().reshape(len(self._places), -1, len(self._points))
        axes, points = self._cavity.operator.atoms, self._points
        if (axis := axes.find(Doppler)) is not None:  # the modes of one tap share their shifts
            points = np.repeat(points, len(self._shifts), axis=0)
            points[:, axis.index] += np.tile(self._shifts, len(self._points))
            points, numbers = np.unique(points, axis=0, return_inverse=True)
            blend = np.zeros((len(self._points), len(points)), dtype=complex)
            rows = np.arange(len(blend)).repeat(len(self._shifts))
            np.add.at(blend, (rows, numbers.ravel()), self._blend.ravel())
            gains = gains @ blend
        place, tap = np.nonzero(gains.any(axis=1))
        return np.where(axes.on_rows, self._places[place], points[tap]), gains[place, :, tap]

    def matches(self) -> np.ndarray:
        """(n labels, t) each atom's match with the weighted residual."""
        return self.beams @ self._waves.conj().T * self._used

    def shares(self) -> np.ndarray:
        """(n labels, t) how far the data decide each gain, by the modes and by those left out."""
        shares = self._heard * self._used
        for tap in self._taps:
            weights = power(tap.vectors)
            unsure = power(self.posterior.root[tap.own.start :, tap.own] @ tap.vectors.conj().T)
            faint = np.maximum(shares[tap.rows, tap.number] - weights @ tap.strengths, 0)
            decided = np.maximum(weights.sum(axis=1) - unsure.sum(axis=0), 0)
            shares[tap.rows, tap.number] = decided + faint
        return shares

    def slope_and_curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient of ``posterior.explained`` in the taps, and half its curvature.

        Coordinates are ordered by the columns' axes, then by tap.
        """
        cavity, space = self._cavity, self._cavity.operator.space
        rates = [axis.rates for axis in cavity.operator.atoms.axes if not axis.on_rows]
        turned = np.concatenate(
            [self._waves * (1j * (x - x.mean())).astype(cavity.kind) for x in rates]
        )
        by_tap = np.tile(self._by_tap, (1, len(rates), 1))
        moves = by_tap, turned
        cross = self.posterior.root @ space.gram((self._weighted, self._waves[self.numbers]), moves)
        curvature = space.gram(moves, (cavity.precision.weigh_atoms(by_tap), turned))
        slope = np.vecdot(turned, space.project(by_tap, self._left)).real
        return slope, (curvature - cross.conj().T @ cross).real.astype(float)

    def slips(self, owners: np.ndarray) -> np.ndarray:
        """A damped step of the points, where the taps of one of (t,) ``owners`` move together."""
        (slope, curvature), axes = self.slope_and_curvature(), self._cavity.operator.atoms
        cells, count = axes.cells[~axes.on_rows], owners.max() + 1
        ties = np.kron(np.diag(cells), owners == np.arange(count)[:, None])
        curvature = ties @ curvature @ ties.T
        damping = 1 / (2 * _SLIP_VARIANCE) + 1e-5 * curvature.diagonal()
        step = np.linalg.solve(curvature + np.diag(damping), ties @ slope)
        slips = np.zeros((count, len(axes.cells)))
        slips[:, ~axes.on_rows] = step.reshape(-1, count).T * cells
        return slips

    def error(self, span: range) -> float:
        """The expected mean squared error over the whole array and band, on unit atoms."""
        space, frequency = self._cavity.operator.space, self._cavity.operator.frequency
        axes = self._cavity.operator.atoms
        atoms = space.whole_atoms(axes.phases(self._places)).astype(self._cavity.kind)
        modes, delays = self._modes_of(atoms[None])[0], axes.split(self._points)[1]
        middle = self._blend.sum(axis=1)  # the modes in time, at the pilots' middle
        taps = (frequency.mean_gram(delays, span) * np.outer(middle.conj(), middle)).astype(
            modes.dtype
        )
        whole = gram(modes, modes) * taps[self.numbers].take(self.numbers, axis=1)
        prior = self._variances.sum(axis=0) @ power(middle)
        unheard = max(prior / space.num_labels - whole.trace().real, 0)
        return float(np.vdot(whole, self.posterior.covariance).real + unheard)


def _all_modes(whitened: np.ndarray, variances: np.ndarray, used: np.ndarray) -> list[_Tap]:
    taps, start = [], 0
    for number in np.flatnonzero(used.any(axis=0)).tolist():
        rows = np.flatnonzero(used[:, number])
        roots = np.sqrt(variances[rows, number, None]).astype(whitened.real.dtype)
        vectors, values = _modes(roots * whitened[rows])
        if len(values):
            taps.append(_Tap(number, rows, vectors, values, slice(start, start + len(values))))
            start += len(values)
    return taps


def _modes(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One delay's, through the smaller of the two Gram matrices of its (atoms, rows) images."""
    if len(seen) <= seen.shape[1]:
        values, vectors = np.linalg.eigh(gram(seen, seen))
        return vectors[:, values > _FAINTEST], values[values > _FAINTEST]
    values, vectors = np.linalg.eigh(seen.T @ seen.conj())
    heard = values > _FAINTEST
    return seen.conj() @ vectors[:, heard] / np.sqrt(values[heard]), values[heard]
