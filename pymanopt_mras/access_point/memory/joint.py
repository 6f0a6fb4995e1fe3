"""The posterior of some remembered devices' gains. With their waves known, that is linear.

What is not linear is each device's timing, frequency offset and power in this slot. Those follow
by Gauss-Newton steps, and from the energy that was fitted.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from pymanopt_mras._helpers.arrays import (
    adjoint,
    energy,
    hermitian_inverse,
    inverse_root,
    phasors,
)
from pymanopt_mras.detection.thresholds import LEAST_NOISE
from pymanopt_mras.signal_model.operator import Operator
from .waves import WaveList

FAINTEST = 0.25  # noise variances, which a wave must be expected to bring
_SINGLE_RANGE = 3e5  # the most that one may bring in single precision
_LARGEST_STEP = 0.25  # samples of timing, and turns of an offset over the pilots' symbols


@dataclass
class Member:
    """A device that is taken to be active.

    Attributes:
        waves: Its remembered ones, the strongest first.
        prior: The covariance of the first ones' gains; None for the identity, as the rest have.
        level: Its power in this slot, over the remembered one.
        timing: In samples.
        offset: In cycles a symbol.
        added: The power of those of its waves that only this slot has shown.
    """

    device: int
    waves: WaveList
    prior: np.ndarray | None
    level: float
    timing: float
    offset: float = 0.0
    added: float = 0.0


class Joint:
    """The gains of the members' strongest waves, given an (R, P) signal and its noise.

    Args:
        most: Waves in all. A member gets at least its share of half of them, if it has so many.

    Attributes:
        energies: Those that all of each member's waves are expected to bring.
        gains: Each member's, at the middle of the pilots' subcarriers and symbols.
        covariances: Those of their errors.
        root: Its adjoint times itself is the covariance of all the errors.
        residual: (R, P).
        unknowns: The effective number that each member has used.
        noise: The variance that the residual shows.
    """

    def __init__(
        self, operator: Operator, signal: np.ndarray, members: list[Member], noise: float, most: int
    ) -> None:
        self.members, self.operator, self.assumed_noise = members, operator, noise
        space, frequency = operator.space, operator.frequency
        turns = frequency.phases, 2 * np.pi * frequency.symbols
        self._slopes = np.array([each - each.mean() for each in turns])
        sent = frequency.norms**2 * len(signal)
        self.energies = [x.level * x.waves.powers * sent[x.device] for x in members]
        counts = _counts(members, self.energies, noise, most)
        is_single = max(each[0] for each in self.energies) < _SINGLE_RANGE * noise
        kind = np.complex64 if is_single else np.complex128
        self.parts = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        pairs = list(zip(members, counts, strict=True))
        patterns = [x.waves.patterns[:n] * float(x.level / noise) ** 0.5 for x, n in pairs]
        self._rows = space.on_rows(np.vstack(patterns, dtype=kind)).astype(kind)
        self._columns = np.vstack([self.on_columns(x, x.waves.delays[:n], kind) for x, n in pairs])
        self.gram = space.gram((self._rows, self._columns), (self._rows, self._columns))
        self.priors, loaded = [_inverse(x.prior, n) for x, n in pairs], self.gram.copy()
        for part, (precision, _) in zip(self.parts, self.priors, strict=True):
            loaded[part, part] += precision
        self.root = inverse_root(loaded, 0.0)[0]
        self.matches = self._matched((signal / noise**0.5).astype(kind))
        self._means = ((self.root @ self.matches).conj() @ self.root).conj()
        self.gains = [self._means[part] for part in self.parts]
        self.covariances = [adjoint(x := self.root[part.start :, part]) @ x for part in self.parts]
        fitted = space.synthesize(self._rows, self._columns * self._means[:, None])
        self.residual = signal - fitted * noise**0.5
        both = zip(self.priors, self.covariances, strict=True)
        self.unknowns = np.array([len(x) - np.vdot(prior[0], x).real for prior, x in both])
        self.noise = noise_in(self.residual, self.unknowns)

    @cached_property
    def evidences(self) -> np.ndarray:
        """The nats that each member gains, with all the others fitted too."""
        found = []
        for gains, covariance, prior in zip(self.gains, self.covariances, self.priors, strict=True):
            root, log_determinant = inverse_root(covariance.astype(complex), 0.0)
            found.append(energy(root @ gains) + log_determinant - prior[1])
        return np.array(found) * min(self.assumed_noise / self.noise, 1)

    def taps(self, row: int, gains: np.ndarray) -> WaveList:
        """A member's channel with these gains, at symbol 0 and without its frequency offset."""
        member, frequency = self.members[row], self.operator.frequency
        middle = member.timing * frequency.phases + 2 * np.pi * member.offset * frequency.symbols
        gains = gains * member.level**0.5 * np.exp(-1j * middle.mean())
        return member.waves.first(len(gains)).summed(gains).changed(1, member.timing)

    def response(self, row: int, gains: np.ndarray) -> np.ndarray:
        """A member's (M, B) channel, in single precision."""
        taps, band = self.taps(row, gains), self.operator.system.num_subcarriers
        phases = np.outer(taps.delays, -2 * np.pi / band * np.arange(band))
        return taps.patterns.T @ phasors(phases, np.complex64)

    def error_share(self, row: int) -> float:
        """Roughly that channel's error, over its power."""
        powers, variances = self.members[row].waves.powers, self.covariances[row].diagonal().real
        return float(1 - powers[: len(variances)] @ (1 - variances).clip(0) / powers.sum())

    def improve(self) -> float:
        """Step each member's timing, offset and level. Gives the most nats that one should gain."""
        steps, gained = self._steps()
        for row, member in enumerate(self.members):
            member.timing += steps[0, row]
            member.offset += steps[1:, row].sum()
            # The energy that was fitted, over what this level leads one to expect.
            gains, gram = self.gains[row], self.gram[self.parts[row], self.parts[row]]
            prior = (
                np.eye(len(gains)) if member.prior is None else np.linalg.inv(self.priors[row][0])
            )
            expected = np.vdot(gram, prior - self.covariances[row]).real
            change = np.clip(np.vdot(gains, gram @ gains).real / max(expected, 1e-3), 0.05, 20)
            member.level *= float(change)
            gained = max(gained, change - 1 - np.log(change))
        return float(gained)

    def _steps(self) -> tuple[np.ndarray, float]:
        """(1 or 2, members) by Gauss-Newton with the gains eliminated, and the most nats that one
        gains. The timings come first, and then the offsets, if the pilots span several symbols."""
        space, span = self.operator.space, np.ptp(self.operator.frequency.symbols)
        kind, count = self._means.dtype, 1 + bool(span)
        turns = (1j * self._slopes[:count, None]).astype(kind)
        sent = (self._columns * self._means[:, None] * turns).reshape(-1, turns.shape[2])
        tangents = np.tile(self._rows, (1, count, 1)), sent
        firsts = [row * len(self._means) + x.start for row in range(count) for x in self.parts]
        summed = partial(np.add.reduceat, indices=firsts, axis=-1)
        taken = self.root @ summed(space.gram((self._rows, self._columns), tangents))
        own = summed(summed(space.gram(tangents, tangents).real).T)
        units = np.repeat([1.0, 1 / (span + 1)][:count], len(self.members))
        bends = own - (adjoint(taken) @ taken).real + np.diag(units**-2 + 1e-5 * own.diagonal())
        left = (self.residual / self.assumed_noise**0.5).astype(kind)
        slope = summed(np.vecdot(sent, space.project(tangents[0], left)).real)
        steps = np.linalg.solve(bends, slope).clip(-_LARGEST_STEP * units, _LARGEST_STEP * units)
        return steps.reshape(count, -1), float(np.abs(steps * slope).max())

    def on_columns(self, member: Member, delays: np.ndarray, kind: type) -> np.ndarray:
        """(k, P), a member's pilot at some of its remembered delays."""
        frequency = self.operator.frequency
        delays = delays - self.operator.given.first_delay
        turns = phasors(np.array([member.timing, member.offset]) @ self._slopes)
        pilot = frequency.pilots[member.device] * frequency.norms[member.device] * turns
        return frequency.waves(delays, kind) * pilot.astype(kind)

    def _matched(self, signal: np.ndarray) -> np.ndarray:
        return np.vecdot(self._columns, self.operator.space.project(self._rows, signal))


def _counts(
    members: list[Member], energies: list[np.ndarray], noise: float, most: int
) -> list[int]:
    """How many of each member's waves are used. A prior may make much of a faint one."""
    everything, share, counts = np.concatenate(energies), most // (2 * len(energies)), []
    least = max(FAINTEST * noise, np.sort(everything)[-most - 1] if len(everything) > most else 0)
    for member, own in zip(members, energies, strict=True):
        strong, heard = (int(np.count_nonzero(own > x)) for x in (least, FAINTEST * noise))
        wanted = heard if member.prior is None else max(heard, len(member.prior))
        counts.append(max(strong, min(share if len(members) > 1 else most, wanted), 1))
    return counts


def noise_in(residual: np.ndarray, unknowns: np.ndarray) -> float:
    """The variance that a residual shows, after each member has fitted so many unknowns."""
    free = max(residual.size - unknowns.sum() - len(unknowns), residual.size / 8)
    return max(energy(residual) / free, LEAST_NOISE)


def _inverse(prior: np.ndarray | None, count: int) -> tuple[np.ndarray, float]:
    """That of the first gains' prior, with that prior's log determinant."""
    whole = np.eye(count, dtype=np.complex64)
    if prior is None:
        return whole, 0.0
    own = np.s_[: min(count, len(prior)), : min(count, len(prior))]
    whole[own], log_determinant = hermitian_inverse(prior[own], 0.0)
    return whole, log_determinant
