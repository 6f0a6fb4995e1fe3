"""Add the faint waves of rich channels to a joint posterior, by conjugate gradients.

Thousands of gains are too many to invert. The strong ones' exact posterior preconditions the rest,
and waves that share a delay are summed before they meet the pilots. The errors are those of a
made-up slot, drawn from the prior and solved in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymanopt_mras._helpers.arrays import adjoint, complex_normal
from .joint import FAINTEST, Joint

_NEGLIGIBLE = 0.1  # of the unknowns; faint waves that bring less energy are left out
_MOST_STEPS = 60
_SETTLED = 1e-3  # nats that a step gains, for each gain
_SEED = 0  # of the made-up slot, so that a call is repeatable


class WholePosterior(NamedTuple):
    """Each member's gains, and rows whose outer products add up to their errors' covariance.

    Attributes:
        residual: (R, P).
        faint: (R, P), the signal of the waves that the joint posterior lacks; or 0.
        unknowns: The effective number that each member has used.
    """

    gains: list[np.ndarray]
    errors: list[np.ndarray]
    residual: np.ndarray
    faint: np.ndarray
    unknowns: np.ndarray


def _heard(joint: Joint) -> tuple[list[int], bool]:
    """How many waves of each member are heard at all; and whether the faint ones matter."""
    noise, counts, more = joint.assumed_noise, list[int](), 0.0
    for energies, gains in zip(joint.energies, joint.gains, strict=True):
        counts.append(max(int(np.count_nonzero(energies > FAINTEST * noise)), len(gains)))
        more += energies[len(gains) : counts[-1]].sum()
    return counts, bool(more > _NEGLIGIBLE * noise * joint.unknowns.sum())


def all_gains(joint: Joint, signal: np.ndarray) -> list[np.ndarray]:
    """The posterior means alone, which take half the time."""
    (counts, matter), noise = _heard(joint), joint.assumed_noise
    if not matter:
        return joint.gains
    gains = _LinearMap(joint, counts, noise).solved(signal / noise**0.5)
    return np.split(gains, np.cumsum(counts)[:-1])


def with_faint_waves(
    joint: Joint, signal: np.ndarray, noise: float, *, is_whole: bool
) -> WholePosterior:
    """Of an (R, P) signal, under the noise that ``joint`` assumed. That may have been given the
    signal without its faint part, unless it ``is_whole``."""
    counts, matter = _heard(joint)
    if is_whole and not matter:
        errors = [joint.root[part.start :, part].conj() for part in joint.parts]
        return WholePosterior(joint.gains, errors, joint.residual, np.zeros(()), joint.unknowns)
    system, rng = _LinearMap(joint, counts, noise), np.random.default_rng(_SEED)
    drawn = complex_normal(rng, sum(counts)).astype(np.complex64)
    for own, prior in zip(system.strong, joint.priors, strict=True):
        drawn[own] = np.linalg.cholesky(np.linalg.inv(prior[0])) @ drawn[own]
    made_up = system.forward(drawn) + complex_normal(rng, *signal.shape).astype(np.complex64)
    gains, errors = system.solved(signal / noise**0.5), drawn - system.solved(made_up)
    ends, sizes = np.cumsum(counts)[:-1], (errors.conj() * system.weighted(errors)).real
    unknowns = np.maximum(counts - np.add.reduceat(sizes, [0, *ends]), joint.unknowns)
    residual = signal - system.forward(gains) * noise**0.5
    faint = gains.copy()
    faint[np.concatenate(system.strong)] = 0
    parts = np.split(gains, ends), np.split(errors[None], ends, axis=1)
    return WholePosterior(*parts, residual, system.forward(faint) * noise**0.5, unknowns)


class _LinearMap:
    """The map from all gains to the signal, in units of the noise's amplitude."""

    def __init__(self, joint: Joint, counts: list[int], noise: float) -> None:
        self._joint, self._space = joint, joint.operator.space
        patterns, columns, taps = (list[np.ndarray]() for _ in range(3))
        for member, count in zip(joint.members, counts, strict=True):
            delays, numbers = np.unique(member.waves.delays[:count], return_inverse=True)
            taps.append(numbers + sum(map(len, columns)))
            columns.append(joint.on_columns(member, delays, np.complex64))
            patterns.append(
                member.waves.patterns[:count] * np.float32((member.level / noise) ** 0.5)
            )
        self._columns, waves = np.vstack(columns), np.vstack(patterns)
        antennas = waves.shape[1]
        places = (np.concatenate(taps)[:, None] * antennas + np.arange(antennas)).astype(np.int32)
        ends = np.arange(0, waves.size + 1, antennas, dtype=np.int32)
        shape = len(self._columns) * antennas, len(waves)
        self._to_taps = sparse.csc_array((waves.ravel(), places.ravel(), ends), shape)
        self._from_taps = self._to_taps.T
        starts = np.cumsum([0, *counts[:-1]])
        self.strong = [
            start + np.arange(len(x)) for start, x in zip(starts, joint.gains, strict=True)
        ]
        self._all_strong = np.concatenate(self.strong)
        self._scales = 1 / (
            1 + np.concatenate([x[:n] for x, n in zip(joint.energies, counts, strict=True)]) / noise
        ).astype("f4")
        self._root = joint.root.astype(np.complex64)
        rows = self._space.on_rows(everything := np.eye(antennas, dtype=np.complex64))
        self._rows = None if np.array_equal(rows[0], everything) else rows.astype(np.complex64)

    def forward(self, gains: np.ndarray) -> np.ndarray:
        taps = (self._to_taps @ gains).reshape(len(self._columns), -1)
        whole = taps.T @ self._columns
        return whole if self._rows is None else self._space.synthesize(self._rows, whole)

    def weighted(self, gains: np.ndarray) -> np.ndarray:
        """Times the prior's inverse."""
        product = gains.copy()
        for own, prior in zip(self.strong, self._joint.priors, strict=True):
            product[own] = prior[0] @ gains[own]
        return product

    def solved(self, signal: np.ndarray) -> np.ndarray:
        left = self._matched(signal.astype(np.complex64))
        gains, direction, last = np.zeros_like(left), np.zeros_like(left), 1.0
        for _ in range(_MOST_STEPS):
            eased = self._scales * left
            eased[self._all_strong] = (
                (self._root @ left[self._all_strong]).conj() @ self._root
            ).conj()
            size = float(np.vdot(left, eased).real)
            direction, last = eased + size / last * direction, size
            image = self._matched(self.forward(direction)) + self.weighted(direction)
            step = size / (float(np.vdot(direction, image).real) + 1e-30)
            gains, left = gains + step * direction, left - step * image
            if step * size < _SETTLED * len(gains):
                break
        return gains

    def _matched(self, signal: np.ndarray) -> np.ndarray:
        whole = signal if self._rows is None else self._space.project(self._rows, signal)
        return (self._from_taps @ (self._columns @ adjoint(whole)).ravel()).conj()
