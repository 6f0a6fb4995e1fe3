"""What is remembered of one device, and how a new snapshot changes that.

A device's paths are pooled over its wakings, as if their phases were independent. That learns a
covariance in about three wakings, where the snapshots' own would take thirty. Where the gains do
hardly change, their last few values predict better, so the prior is a mixture of the two.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, inverse_root, power
from .joint import Joint, Member
from .screen import Screen, Timings
from .snapshot import Snapshot
from .waves import MOST_WAVES, Waves, compressed, joined, leading

LEADING = 8  # waves of each device that are screened
STEADINESS = np.array([0, 0.5, 0.8, 0.95, 0.99])  # the shares that the recent gains may have
RECENT, STEADY = 4, 96  # patterns of recent gains that are kept, and the waves that they cover
_ALIGNED = 32  # waves, by which the timing is found
_LONGEST = 12  # wakings that are averaged
_NEWEST = 0.3  # the weight of the last gains among the recent ones
_FORGETTING, _WORST = 0.8, 40.0  # of a share's score at each waking; and the nats that one can cost
_FOR_STEADINESS = 3.0  # nats by which a share must beat independent phases
_MOVED = 0.5  # of a snapshot's power; if the waves leave more, the device is elsewhere


@dataclass(frozen=True, eq=False)
class Device:
    """It never changes; learning gives a new one.

    Attributes:
        waves: Their powers add up to 1.
        power: On one antenna and subcarrier, in the units of the captures.
        recent: (r, at most ``STEADY``), a factor of the recent gains' covariance.
        scores: For each of ``STEADINESS``, the nats by which it has lately predicted worse than 0.
        missed: The share of the power that a new snapshot has lately had outside the waves.
    """

    waves: Waves
    power: float
    recent: np.ndarray
    wakings: int = 1
    scores: np.ndarray = field(default_factory=lambda: np.zeros(len(STEADINESS)))
    missed: float = 0.0

    @property
    def steadiness(self) -> float:
        """The share of the prior that rests on the recent gains."""
        return float(STEADINESS[np.argmin(self.scores + _FOR_STEADINESS * (STEADINESS > 0))])

    def prior(self, steadiness: float) -> np.ndarray | None:
        """The covariance of the first gains at the next waking, as a ``Member`` has it."""
        if not steadiness:
            return None
        fresh = np.eye(self.recent.shape[1])
        return (1 - steadiness) * fresh + steadiness * self.recent.T @ self.recent.conj()

    def member(self, device: int, level: float, timing: float, offset: float) -> Member:
        """As a part of one slot."""
        return Member(device, self.waves, self.prior(self.steadiness), level, timing, offset)


def first_met(snapshot: Snapshot) -> Device | None:
    """A device from one snapshot; None if that holds nothing but noise."""
    waves = snapshot.paths or snapshot.waves_in(snapshot.signal)
    if not len(waves.delays):
        return None
    total = float(waves.powers.sum())
    waves = waves.changed(1 / total)
    pooled = compressed(waves, snapshot.resolution / total)
    device = Device(
        pooled,
        total * snapshot.scale**2,
        np.zeros((0, min(len(pooled.delays), STEADY))),
        missed=snapshot.missed,
    )
    return replace(device, recent=_gains_now(snapshot, Member(0, pooled, None, total, 0.0)))


def met_again(old: Device, snapshot: Snapshot) -> tuple[Device, float] | None:
    """The device after another waking, and its timing there; None if it has moved."""
    joint = _aligned(old, snapshot)
    (member,), (gains,), signal = joint.members, joint.gains, snapshot.signal
    noise = snapshot.noise * (signal.size - joint.unknowns[0])
    lacking = energy(joint.residual) - noise - 2 * snapshot.noise * signal.size**0.5
    if lacking > _MOVED * max(energy(signal) - noise, 0):
        return None
    if snapshot.paths is None:
        variances = np.ones(len(old.waves.delays))
        variances[: len(gains)] = power(gains) + joint.covariances[0].diagonal().real
        found = snapshot.waves_in(joint.residual).changed(1, -member.timing)
        fresh = joined(old.waves.changed(variances * member.level), found)
    else:
        fresh = snapshot.paths.changed(1, -member.timing)
    total, share = float(fresh.powers.sum()), 1 / min(old.wakings + 1, _LONGEST)
    pooled = joined(old.waves.changed(1 - share), fresh.changed(share / total))
    pooled = compressed(pooled, snapshot.resolution / total)
    carried = _carried(old.recent, old.waves.first(old.recent.shape[1]), pooled, snapshot, total)
    new = replace(old, waves=pooled, recent=carried, wakings=old.wakings + 1)
    new = replace(new, scores=_FORGETTING * old.scores + np.minimum(_costs(old, joint), _WORST))
    now = _gains_now(snapshot, new.member(0, total, member.timing, member.offset))
    recent = _principal(np.vstack([now * _NEWEST**0.5, carried * (1 - _NEWEST) ** 0.5]), pooled)
    outside = max(lacking, 0) / max(energy(signal - joint.residual), 1e-30) * (1 - share)
    outside = outside * (snapshot.paths is None) + snapshot.missed * share**0.5
    missed = old.missed + max(2 * share, 0.25) * (outside - old.missed)
    usual = old.power * (total * snapshot.scale**2 / old.power) ** max(share, _NEWEST)
    return replace(new, power=usual, recent=recent, missed=missed), member.timing


def _gains_now(snapshot: Snapshot, member: Member) -> np.ndarray:
    """(1, at most ``STEADY``), scaled to a channel whose waves' powers add up to 1."""
    gains = Joint(snapshot.operator, snapshot.signal, [member], snapshot.noise, STEADY).gains[0]
    waves = member.waves.first(STEADY)
    gains = np.pad(gains, (0, len(waves.delays) - len(gains)))
    return gains[None] / np.float32((power(gains) @ waves.powers + 1e-30) ** 0.5)


def _aligned(old: Device, snapshot: Snapshot) -> Joint:
    """The posterior of the old waves' gains, at the snapshot's own timing and power."""
    operator, signal, lead = snapshot.operator, snapshot.signal, leading(old.waves, LEADING)
    reach = min(operator.system.num_delays, operator.frequency.own_period(0) / 2)
    seen = Screen(
        operator, np.zeros(1, int), lead.patterns[None], lead.delays[None], Timings(operator, reach)
    ).sightings(signal)
    level = energy(signal) / len(signal) / operator.frequency.norms[0] ** 2
    member = old.member(0, level, seen.timings[0], seen.offsets[0])
    if old.steadiness:  # unless the gains have changed after all
        loose = Member(0, old.waves, old.prior(0), level, member.timing, member.offset)
        nats = [
            Joint(operator, signal, [x], snapshot.noise, _ALIGNED).evidences()[0]
            for x in (member, loose)
        ]
        member = member if nats[0] > nats[1] - _WORST else loose
    for _ in range(4):
        gained = Joint(operator, signal, [member], snapshot.noise, _ALIGNED).improve()
        member.level = level
        if gained < 1:
            break
    return Joint(
        operator, signal, [member], snapshot.noise, STEADY if snapshot.paths else MOST_WAVES
    )


def _costs(old: Device, joint: Joint) -> np.ndarray:
    """The nats by which each of ``STEADINESS`` predicted a snapshot worse than 0 did."""
    count, costs = min(len(joint.matches), old.recent.shape[1]), []
    gram, matches, recent = joint.gram[:count, :count], joint.matches[:count], old.recent[:, :count]
    for share in STEADINESS.tolist():
        factor = np.vstack([(1 - share) ** 0.5 * np.eye(count), share**0.5 * recent])
        root, log_determinant = inverse_root(factor.conj() @ gram @ factor.T, 1.0)
        costs.append(log_determinant - energy(root @ (factor.conj() @ matches)))
    return np.array(costs) - costs[0]


def _carried(
    gains: np.ndarray, old: Waves, new: Waves, snapshot: Snapshot, total: float
) -> np.ndarray:
    """(r, k') gains on new waves that give the same channels as these (r, k) on old ones."""
    new = new.first(STEADY)
    span, band = snapshot.operator.frequency.span(0), snapshot.operator.system.num_subcarriers
    ridge = max(0.1 * snapshot.resolution / total, 1e-7) * np.eye(len(new.delays))
    wanted = new.products(old, span, band) @ gains.T
    return np.linalg.solve(new.products(new, span, band) + ridge, wanted).T.astype(np.complex64)


def _principal(gains: np.ndarray, waves: Waves) -> np.ndarray:
    """The ``RECENT`` rows that keep most of these rows' power."""
    weighted = gains * np.sqrt(waves.first(STEADY).powers)
    return adjoint(np.linalg.eigh(weighted @ adjoint(weighted))[1][:, -RECENT:]) @ gains
