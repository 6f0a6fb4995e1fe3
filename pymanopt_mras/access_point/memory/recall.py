"""Find the remembered devices in a slot: admit the likeliest, solve, and drop what is not needed.

The search uses each device's strongest waves, and counts the rest as noise. All waves are then
fitted. What is still left may show a further device, or a path that a known one has lacked.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import mean_power
from pymanopt_mras.detection.significance import loudness, tile_scores
from pymanopt_mras.detection.thresholds import LEAST_NOISE, WEAK
from pymanopt_mras.signal_model.operator import Operator
from .census import Census, capacity
from .device import Device
from .faint import WholePosterior, all_gains, with_faint_waves
from .joint import Joint, Member, noise_in
from .pursuit import waves_in
from .screen import Screen, Sighting
from .waves import joined

_MOST_ROUNDS, _MOST_DROPS, _MOST_TURNS = 12, 2, 5
_LEAST_SIGHTING, _LEAST_EVIDENCE = 6.0, 12.0  # nats
_WITH_THE_BEST = 0.3  # of the best sighting's nats, from which another is admitted in that round
_MOST_AT_FIRST, _ON_TRIAL = 24, 8  # members that are admitted together; and on no evidence
_OF_THE_TYPICAL = 0.2  # level in a census, from which a device is tried
_SETTLED = 10.0  # nats that a step may still gain
_WHILE_SEARCHING, _FOR_RICH_CHANNELS = 6, 240  # waves: for each member, and at most in all
_UNSEARCHED = 0.02  # of the power, which those may leave out
_EXACT, _FEWEST_EXACT = 420, 16  # waves that are inverted in the end: in all, and for each member
_SAME_NOISE = 1.7  # the factor within which an assumed noise will do
_DOUBTFUL = 0.05  # of the median evidence
_LOUD = 1.3  # times the power that noise reaches in its loudest direction
_LACKING = 20.0  # nats of a member's own pilot in the residual, from which it gets further waves
_MOST_ADDED = 0.1  # of its power; a device that lacks more has moved


class Recalled(NamedTuple):
    """The members' posterior, the noise that it leaves, and each device's (N,) score in that."""

    joint: Joint
    whole: WholePosterior
    noise: float
    scores: np.ndarray


class RoughChannel(NamedTuple):
    """A device, its (M, B) channel, that channel's error over its power, and its evidence."""

    device: int
    channel: np.ndarray
    error: float
    nats: float


@dataclass
class Recall:
    """A memory, as one system hears it."""

    operator: Operator
    screen: Screen
    known: Mapping[int, Device]
    phases: np.ndarray | None
    _census: Census | None = None

    def of(self, signal: np.ndarray, usual_noise: float) -> Recalled | None:
        """From an (R, P) signal at unit rms; None if the remembered devices do not explain it.

        ``usual_noise`` is in the captures' units, as the devices' remembered powers are.
        """
        members, new, faint = list[Member](), self.likely(signal, []), np.zeros(())
        mended, trials, noise = set[int](), 0, 0.0
        for _ in range(_MOST_TURNS):
            if new:  # faint waves can hold what a missing device sent, so they begin again
                (members, noise), faint = self._searched(signal, members + new), np.zeros(())
                noise = min(noise, usual_noise * self._gain(members))
            if not members:
                return None
            found = self._solved(signal, members, noise, faint)
            joint, left, devices = found.joint, found.whole.residual, [x.device for x in members]
            is_loud = loudness(left, found.noise) > _LOUD or found.scores.max() > _LACKING
            is_steady = 1 / _SAME_NOISE < found.noise / noise < _SAME_NOISE
            # Until the faint waves are taken off, a silent device can gain from them.
            evidences, is_first = joint.evidences, found.whole.faint.ndim > faint.ndim
            is_steady &= not (is_first and evidences.min() < _DOUBTFUL * np.median(evidences))
            members, noise, faint = _needed(joint), found.noise, found.whole.faint
            if is_steady and not is_loud and len(members) == len(devices):
                return found
            joint.improve()
            new = self.sighted(left, devices, _MOST_AT_FIRST, _LEAST_EVIDENCE)
            if new or not is_loud:
                continue
            lacking = [x for x in members if found.scores[x.device] > _LACKING]
            lacking = [x for x in lacking if x.device not in mended]
            if found.scores.argmax() in devices and lacking and self._mend(lacking, left, noise):
                mended.update(member.device for member in lacking)
            elif trials:
                return None
            else:  # several devices in one beam can hide each other
                new, trials = self.sighted(left, devices, _ON_TRIAL, -np.inf), 1
        return None

    def _gain(self, members: list[Member]) -> float:
        """From the remembered powers to this signal's."""
        return float(np.median([x.level / self.known[x.device].power for x in members] or 1))

    def _solved(
        self, signal: np.ndarray, members: list[Member], noise: float, faint: np.ndarray
    ) -> Recalled:
        """With all waves. ``faint`` is the signal of the faint ones so far, or 0."""
        most, noise = max(_EXACT, _FEWEST_EXACT * len(members)), max(noise, LEAST_NOISE)
        joint = Joint(self.operator, signal - faint, members, noise, most)
        whole = with_faint_waves(joint, signal, noise, is_whole=not faint.ndim)
        joint.residual = whole.residual
        noise, beams = noise_in(whole.residual, whole.unknowns), self.operator.beams(whole.residual)
        everyone = np.arange(self.operator.shape[0])
        scores = tile_scores(self.operator, beams, np.full(len(beams), noise), everyone)
        return Recalled(joint, whole, noise, scores)

    def guesses(self, signal: np.ndarray, barred: list[int]) -> list[RoughChannel]:
        """Rough channels, quickly, of the devices for which there is any evidence."""
        members, noise = self.likely(signal, barred), float(mean_power(signal).mean()) / 8 + 1e-12
        if members:
            joint = Joint(self.operator, signal, members, noise, _enough_to_search(members))
            joint.improve()
            noise, is_kept = joint.noise, joint.evidences > 0
            members = list(compress(members, is_kept))
        if not members:
            return []
        joint = Joint(self.operator, signal, members, noise, _FEWEST_EXACT * len(members))
        gains = all_gains(joint, signal)
        return [
            RoughChannel(x.device, joint.response(row, gains[row]), joint.error_share(row), nats)
            for row, (x, nats) in enumerate(zip(members, joint.evidences, strict=True))
            if nats > 0
        ]

    def likely(self, signal: np.ndarray, barred: list[int]) -> list[Member]:
        """The devices that an (R, P) signal seems to hold, with some that it does not."""
        devices, most = self.screen.devices, capacity(self.operator)
        if not most:
            return self.sighted(signal, barred, _MOST_AT_FIRST)
        if len(devices) > most:
            devices = devices[np.argsort(-self.screen.sightings(signal).nats)[:most]]
        if self._census is None or len(self.screen.devices) > most:
            waves = [self.known[n].waves for n in devices.tolist()]
            self._census = Census(self.operator, devices, waves, self.screen.timings)
        usual = np.array([self.known[n].power for n in devices.tolist()])
        if not (usual := usual / usual.max() * ~np.isin(devices, barred)).any():
            return []
        seen = self._census.sightings(signal, usual)
        typical = np.average(seen.nats, weights=seen.levels + 1e-300)
        rows = np.argsort(-seen.nats)[: np.count_nonzero(seen.nats > _OF_THE_TYPICAL * typical)]
        return self._members(devices, seen, rows[: 2 * signal.shape[1]])

    def _members(self, devices: np.ndarray, seen: Sighting, rows: np.ndarray) -> list[Member]:
        return [
            self.known[n].member(n, seen.levels[row], seen.timings[row], seen.offsets[row])
            for n, row in zip(devices[rows].tolist(), rows, strict=True)
        ]

    def sighted(
        self, signal: np.ndarray, barred: list[int], most: int, least: float = _LEAST_SIGHTING
    ) -> list[Member]:
        """The likeliest further devices in an (R, P) signal, the best first."""
        seen, devices = self.screen.sightings(signal), self.screen.devices
        nats = np.where(np.isin(devices, barred), -np.inf, seen.nats)
        rows = np.argsort(-nats, kind="stable")[:most]
        rows = rows[nats[rows] > (max(least, _WITH_THE_BEST * nats.max()) if least > 0 else least)]
        return self._members(devices, seen, rows)

    def _searched(self, signal: np.ndarray, new: list[Member]) -> tuple[list[Member], float]:
        """The members and the noise, from the strongest waves alone."""
        drops, members, noise = Counter[int](), list[Member](), float(mean_power(signal).mean()) / 4
        for _ in range(_MOST_ROUNDS):
            if not (members := members + new):
                break
            joint = Joint(self.operator, signal, members, noise, _enough_to_search(members))
            gained, last, noise, evidences = joint.improve(), noise, joint.noise, joint.evidences
            # Two devices can each make the other needless, so the weakest go first.
            count = (np.count_nonzero(evidences < _LEAST_EVIDENCE) * 2 + 2) // 3
            dropped = {members[row].device for row in np.argsort(evidences)[:count]}
            drops.update(dropped)
            members = [member for member in members if member.device not in dropped]
            barred = [x.device for x in members] + [n for n in drops if drops[n] >= _MOST_DROPS]
            is_steady = noise > 0.8 * last and gained < _SETTLED
            if is_steady and dropped == {member.device for member in new}:
                break
            new = self.sighted(joint.residual, barred, max(len(members), _MOST_AT_FIRST))
            if is_steady and not (new or dropped):
                break
        return members, noise

    def _mend(self, members: list[Member], residual: np.ndarray, noise: float) -> bool:
        """Give each the waves that the residual shows, for this slot. False if one lacks much."""
        for member in members:
            found = waves_in(self.operator, residual, noise, self.phases, member.device)
            found = found.changed(2 / member.level, -member.timing)
            member.added += float(found.powers.sum())
            if member.added > _MOST_ADDED:
                return False
            # The first waves keep their places, since the prior of their gains refers to those.
            kept = 0 if member.prior is None else len(member.prior)
            rest = joined(member.waves.part(np.s_[kept:]), found)
            member.waves = joined(member.waves.first(kept), rest.part(np.argsort(-rest.powers)))
        return True


def _enough_to_search(members: list[Member]) -> int:
    """A rich channel's timing is found only with many of its waves."""
    rich = sum(np.count_nonzero(x.waves.powers[::-1].cumsum() > _UNSEARCHED) for x in members)
    return max(_WHILE_SEARCHING * len(members), min(int(rich), _FOR_RICH_CHANNELS))


def _needed(joint: Joint) -> list[Member]:
    """A device far weaker than the others may be only what their waves lack, so it needs more."""
    energies = np.array([each.sum() for each in joint.energies])
    least = _LEAST_EVIDENCE * np.sqrt(np.maximum(WEAK * np.median(energies) / energies, 1))
    return [
        x for x, is_needed in zip(joint.members, joint.evidences > least, strict=True) if is_needed
    ]
