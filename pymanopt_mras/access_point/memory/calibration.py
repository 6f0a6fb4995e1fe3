"""The antennas' own phases, learnt from what the devices' strongest taps look like.

Paths take new phases at every waking, so a tap has to be split into its plane waves before it is
remembered. That needs the antennas' phases. They are found by autofocus: the phases under which
the recent taps have the sharpest beams. Each new tap judges them before it helps to improve them.
"""

from dataclasses import dataclass, field

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, highest_peaks, phasors, power
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import Space

_KEPT, _OF_A_WAKING = 48, 3  # taps
_PLAIN = 4.0  # times the noise, which a tap must have unless it is the strongest
_PACE = 0.15  # the least weight of the last waking in a sharpness
_FAR = 0.6  # of chance, and of the way from there to a plane wave; either gives a sharpness of 1
_SHARPER = 1.1  # than the ideal array, which the learnt phases must make the beams
_STEPS = 2  # from each start, at each waking
_MOST_ENTRIES = 2**20  # of the search atoms, up to which phases are learnt


@dataclass(frozen=True, eq=False)
class Calibration:
    """It never changes; learning gives a new one.

    Attributes:
        taps: (k, M), the latest first. Each has its share of its waking's power as its energy.
        learnt: (M,) phasors that focus them.
        sharpness: Of recent taps: on the ideal array, and behind those phasors. Random patterns
            give 0, and from 1 on they count as plane waves.
    """

    taps: np.ndarray
    learnt: np.ndarray
    sharpness: np.ndarray = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def unknown(cls, num_antennas: int) -> "Calibration":
        """Before any waking."""
        return cls(np.zeros((0, num_antennas), np.complex64), np.ones(num_antennas, np.complex64))

    @property
    def phases(self) -> np.ndarray | None:
        """(M,) the antennas' phasors; None if the array shows no plane waves."""
        ideal, learnt = self.sharpness
        if learnt > max(_SHARPER * ideal, 1):
            return self.learnt
        return np.ones_like(self.learnt) if ideal > 1 else None

    def after(
        self, operator: Operator, signal: np.ndarray, noise: float, *, learns: bool = True
    ) -> "Calibration":
        """With one more device's (R, P) signal. Unless it ``learns``, only the ideal array is
        judged."""
        space, antennas = operator.space, operator.system.antennas
        if len(signal) < 3 or space.obstacle_to_search:
            return self
        new = _strong_taps(operator, signal, noise)
        taps = np.vstack([space.on_antennas(new), self.taps], dtype=np.complex64)[:_KEPT]
        seen, learnt = np.array([_sharpness(space, new), 0]), self.learnt.copy()
        is_cheap = space.num_beams * len(signal) <= _MOST_ENTRIES
        if learns and is_cheap and operator.system.combiner is None:
            seen[1] = _sharpness(space, new * learnt[antennas].conj())
            starts = learnt[antennas], phasors(np.angle(new[0]), np.complex64)
            learnt[antennas] = _focused(space, taps[:, antennas], starts)
        pace = max(_PACE, len(new) / len(taps))
        return Calibration(taps, learnt, self.sharpness + pace * (seen - self.sharpness))


def _strong_taps(operator: Operator, signal: np.ndarray, noise: float) -> np.ndarray:
    """(k, R), the strongest first, and with energies that add up to 1."""
    frequency = operator.frequency
    atoms = frequency.atoms(0, frequency.search_delays[: frequency.num_timely], np.complex64)
    taps = (signal.astype(np.complex64) @ adjoint(atoms)).T
    sizes = power(taps).sum(axis=1)
    peaks = highest_peaks(sizes, min(_PLAIN * noise * len(signal), sizes.max()), _OF_A_WAKING)
    return taps[peaks] / np.sqrt(sizes[peaks].sum() + 1e-30)


def _sharpness(space: Space, taps: np.ndarray) -> float:
    """A small or sparse array has wide beams or high sidelobes, so less is asked of it."""
    broadside = space.on_rows(np.ones((1, len(space.labels)), complex))[0]
    enough = _FAR * np.clip(_beyond_chance(space, broadside), 0.2, 1)
    return float(_beyond_chance(space, taps) / enough)


def _beyond_chance(space: Space, taps: np.ndarray) -> float:
    """By how much the beams' squared powers pass those of (k, R) taps with random phases."""
    beams = power(space.beams(taps.T)).reshape(-1, space.num_labels, len(taps)) + 1e-15
    means, sizes = beams.mean(axis=0), power(taps) + 1e-15
    spreads = np.square(means / means.sum(axis=0)).sum(axis=0)
    chance = 1 + spreads - np.square(sizes).sum(axis=1) / sizes.sum(axis=1) ** 2
    squares = np.square(beams.sum(axis=1) / means.sum(axis=0)).mean(axis=0)
    return float(np.average(squares / chance.clip(1), weights=sizes.sum(axis=1))) - 1


def _focused(space: Space, taps: np.ndarray, starts: tuple[np.ndarray, ...]) -> np.ndarray:
    """(R,) phasors. The sum of the beams' squared powers is convex, so each step raises it."""
    atoms, weights, tried = space.single_atoms[0], 1 / (power(taps).sum(axis=1) + 1e-15), []
    for phases in starts:
        for _ in range(_STEPS):
            beams = (taps * phases.conj() @ adjoint(atoms)).reshape(len(taps), -1, space.num_labels)
            heights = power(beams).sum(axis=2, keepdims=True)
            sharper = (beams * heights).reshape(len(taps), -1) @ atoms
            phases = phasors(np.angle(weights @ (taps * sharper.conj())), np.complex64)
        tried.append((weights @ np.square(heights).sum(axis=(1, 2)), phases))
    return max(tried, key=lambda each: each[0])[1]
