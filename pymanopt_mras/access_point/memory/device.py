"""What is remembered of one device, and how a new snapshot changes that.

A device's paths are pooled over its wakings, as if their phases were independent. That learns a
covariance in about three wakings, where the snapshots' own would take thirty. Where the gains do
repeat, ``habits`` adds what they say.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import energy, highest_peaks, phasors, power
from .calibration import Calibration
from .habits import STEADY, GainHabits
from .joint import Joint, Member
from .screen import Timings
from .snapshot import Snapshot
from .waves import MOST_WAVES, WaveList, compressed, joined

FAMILIAR = 3  # wakings, after which a search has little more to teach
_ALIGNED = 64  # waves, by which the timing is found
_LONGEST = 12  # wakings that are averaged
_LEAST_PACE = 0.25  # the weight of the last waking in a device's power, and in what it misses
_BROKEN = 40.0  # nats by which independent phases may beat a habit before it is set aside
_NEARLY, _MOST_PEAKS = 0.7, 3  # of the best timing's matched power; and the timings that are tried
_STILL_MISSED = 0.97  # of what was missed, after a waking that the memory itself has estimated
_PLAIN, _FOR_A_WAVE = 5.0, 2.0  # resolutions: from which a search finds a wave; and its error
_MOVED = 0.5  # of a snapshot's power; if the waves leave more, the device is elsewhere
_UNSEEN, _FEW_ROWS = 0.3, 6  # resolutions, that an unseen wave may have; on up to so many rows


@dataclass(frozen=True, eq=False)
class Device:
    """It never changes; learning gives a new one.

    Attributes:
        waves: Their powers add up to 1.
        power: On one antenna and subcarrier, in the units of the captures.
        missed: The share of the power that a new snapshot has lately had outside the waves.
        searched: That of the last snapshot that a search gave.
    """

    waves: WaveList
    power: float
    habits: GainHabits
    wakings: int
    missed: float
    searched: float

    def member(self, device: int, level: float, timing: float, offset: float) -> Member:
        """As a part of one slot."""
        return Member(device, self.waves, self.habits.prior(), level, timing, offset)


class Meeting(NamedTuple):
    """A device after another waking, its timing there, and the share that its waves lacked."""

    device: Device
    timing: float
    lacked: float


def first_met(snapshot: Snapshot) -> Device | None:
    """A device from one snapshot; None if that holds nothing but noise."""
    waves = snapshot.paths or snapshot.waves_in(snapshot.signal)
    if not len(waves.delays):
        return None
    total, waves = float(waves.powers.sum()), joined(waves, _unseen(snapshot, waves))
    pooled = compressed(waves.changed(1 / total), snapshot.resolution / total)
    habits = GainHabits(np.zeros((0, min(len(pooled.delays), STEADY))))
    usual, wakings = total * snapshot.scale**2, FAMILIAR if snapshot.is_true else 1
    new = Device(pooled, usual, habits, wakings, snapshot.missed or 0, _searched(snapshot, waves))
    return _with_gains(new, snapshot, new.member(0, total, 0.0, 0.0))


def met_again(old: Device, snapshot: Snapshot) -> Meeting | None:
    """None if it has moved."""
    joint, signal = _aligned(old, snapshot), snapshot.signal
    (member,), (gains,) = joint.members, joint.gains
    noise = snapshot.noise * (signal.size - joint.unknowns[0])
    lacking = energy(joint.residual) - noise - 2 * snapshot.noise * signal.size**0.5
    if (lacked := lacking / max(energy(signal) - noise, 1e-30)) > _MOVED:
        return None
    if snapshot.paths is None:
        variances = np.ones(len(old.waves.delays))
        variances[: len(gains)] = power(gains) + joint.covariances[0].diagonal().real
        found = snapshot.waves_in(joint.residual).changed(1, -member.timing)
        fresh = joined(old.waves.changed(variances * member.level), found)
    else:
        found = snapshot.paths.changed(1, -member.timing)
        fresh, lacking = joined(found, _unseen(snapshot, old.waves)), 0
    total, share = float(fresh.powers.sum()), 1 / min(old.wakings + 1, _LONGEST)
    pooled = joined(old.waves.changed(1 - share), fresh.changed(share / total))
    pooled = compressed(pooled, snapshot.resolution / total)
    patterns = _carried(old, pooled.first(STEADY), snapshot, snapshot.resolution / total)
    outside = max(lacking, 0) / max(energy(signal - joint.residual), 1e-30) * (1 - share)
    outside += (snapshot.missed or 0) * share**0.5
    if snapshot.missed is None:
        outside = max(outside, _STILL_MISSED * old.missed)
    new = Device(
        pooled,
        old.power * (total * snapshot.scale**2 / old.power) ** max(share, _LEAST_PACE),
        GainHabits(patterns, old.habits.scored(joint.gram, joint.matches)),
        old.wakings + 1,
        old.missed + max(2 * share, _LEAST_PACE) * (outside - old.missed),
        _searched(snapshot, fresh) or old.searched,
    )
    new = _with_gains(new, snapshot, replace(member, waves=pooled, level=total))
    return Meeting(new, member.timing, lacked)


def fitted_channel(snapshot: Snapshot) -> np.ndarray:
    """The (M, B) channel of the waves that a snapshot holds, in the caller's units."""
    operator, signal = snapshot.operator, snapshot.signal
    alone = Calibration.unknown(operator.system.num_antennas)
    alone = alone.after(operator, signal, snapshot.noise, learns=False)
    waves = snapshot.behind(alone).waves_in(signal)
    if not len(waves.delays):
        return np.zeros((operator.system.num_antennas, operator.system.num_subcarriers), complex)
    member = Member(0, waves.part(np.argsort(-waves.powers)), None, 1.0, 0.0)
    joint = Joint(operator, signal, [member], snapshot.noise, MOST_WAVES)
    return joint.response(0, joint.gains[0]) * np.complex128(snapshot.scale)


def _searched(snapshot: Snapshot, waves: WaveList) -> float:
    """The snapshot's figure; or, if no search has given one, a guess from its plain waves."""
    if snapshot.searched or snapshot.is_true or snapshot.missed is None:
        return snapshot.searched
    return _FOR_A_WAVE * np.count_nonzero(waves.powers > _PLAIN * snapshot.resolution)


def _unseen(snapshot: Snapshot, waves: WaveList) -> WaveList:
    """Faint waves on each antenna, at the delays round the strongest one.

    On a small array, what is too faint to show in one waking adds up to much. With room made for
    it, it is learnt over many.
    """
    operator, rows = snapshot.operator, len(snapshot.signal)
    count = min(STEADY // (rows + 1), operator.system.num_delays)
    steps = np.arange(count * (rows <= _FEW_ROWS and count > 1)) - count // 3
    delays = waves.delays[waves.powers.argmax()] + steps
    patterns = np.tile(operator.space.on_antennas(np.eye(rows)), (len(steps), 1))
    near = _UNSEEN / (1 + (steps.repeat(rows) / 4) ** 2)
    return WaveList(patterns, delays.repeat(rows)).changed(near * snapshot.resolution * rows)


def _with_gains(device: Device, snapshot: Snapshot, member: Member) -> Device:
    """The device, with the snapshot's gains among its habits."""
    joint = Joint(snapshot.operator, snapshot.signal, [_loose(member)], snapshot.noise, STEADY)
    powers = device.waves.first(STEADY).powers
    habits = device.habits.after(joint.gram, joint.matches, powers, device.wakings)
    return replace(device, habits=habits)


def _loose(member: Member) -> Member:
    """With independent gains on all the waves that habits cover, however faint."""
    return replace(member, prior=np.eye(min(len(member.waves.delays), STEADY), dtype="f4"))


def _aligned(old: Device, snapshot: Snapshot) -> Joint:
    """The posterior of the old waves' gains, at the snapshot's own timing and power."""
    operator, signal = snapshot.operator, snapshot.signal
    level = energy(signal) / len(signal) / operator.frequency.norms[0] ** 2

    def fitted(one: Member, most: int = _ALIGNED) -> Joint:
        return Joint(operator, signal, [one], snapshot.noise, most)

    starts = [old.member(0, level, x, 0.0) for x in _likely_timings(old.waves, snapshot)]
    member = max(starts, key=lambda x: fitted(_loose(x)).evidences) if starts[1:] else starts[0]
    if member.prior is not None:
        loose = _loose(member)
        member = loose if fitted(loose).evidences > fitted(member).evidences + _BROKEN else member
    for _ in range(4):
        gained, member.level = fitted(member).improve(), level
        if gained < 1:
            break
    return fitted(_loose(member), STEADY if snapshot.paths else MOST_WAVES)


def _likely_timings(waves: WaveList, snapshot: Snapshot) -> list[float]:
    """The peaks of the waves' matched power. A rich channel has several that are nearly as high."""
    operator, waves, frequency = snapshot.operator, waves.first(STEADY), snapshot.operator.frequency
    timings = Timings(operator, min(operator.system.num_delays, frequency.own_period(0) / 2))
    rows = operator.space.on_rows(waves.patterns)[0] / np.sqrt(waves.powers[:, None])
    columns = frequency.atoms(0, waves.delays - operator.given.first_delay, np.complex64)
    heard = (rows.conj() @ snapshot.signal).astype(np.complex64) * columns.conj()
    heights = np.sqrt(waves.powers) @ power(heard @ phasors(-timings.phases.T, "c8"))
    return timings.tried[0, highest_peaks(heights, _NEARLY * heights.max(), _MOST_PEAKS)].tolist()


def _carried(old: Device, new: WaveList, snapshot: Snapshot, resolution: float) -> np.ndarray:
    """Gains on new waves that give the same channels as the old habits' patterns."""
    span, band = snapshot.operator.frequency.span(0), snapshot.operator.system.num_subcarriers
    ridge = max(0.01 * resolution, 1e-7) * np.eye(len(new.delays))
    wanted = new.products(old.waves.first(STEADY), span, band) @ old.habits.patterns.T
    return np.linalg.solve(new.products(new, span, band) + ridge, wanted).T.astype(np.complex64)
