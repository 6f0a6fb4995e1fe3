"""A delay for each antenna, as cables and converters of unequal latency give."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...arrays import energy, phasors, power
from ..effects import Effects
from ..front_end import centred_phases
from ..operator import Operator
from .base import (
    RARITY,
    Explanation,
    Fault,
    Slot,
    drawn,
    promise_of,
    promise_of_absorbed,
)

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_AROUND = (
    np.arange(-32, 33) / 8
)  # cells of delay round a device's peak, in which an antenna's is sought
_AGREEMENT = 3.5  # standard deviations by which the devices must agree on the delays
_MOST_DEVICES = 8


@dataclass(frozen=True, eq=False)
class AntennaDelays(Fault):
    """Chains that are early or late.

    Attributes:
        delays: (R,) in samples.
        pivot: The radians that a sample adds at the band's centre. It is 0, unless the delays leave
            the phase of subcarrier 0 as it is.
    """

    delays: np.ndarray = field(kw_only=True)
    pivot: float = 0.0

    name = "antenna-delays"

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """One Gauss-Newton step; or at first, the delays that the devices agree on.

        On a small array a few more rays take the delays up, and leave nothing in the residual.
        """
        operator, system, rows = fit.operator, fit.operator.system, len(fit.residual)
        if system.combiner is not None or rows < 2 or system.num_delays == 1:
            return None
        if not len(fit.devices()) or (present and not fit.has_directions):
            return present
        slopes = centred_phases(system, operator.frequency.subcarriers)
        fitted = operator.restore(fit.received - fit.residual)
        moves, cost = fitted * 1j * (slopes - slopes.mean()), RARITY + 3 * rows
        if operator.effects.column_weights is not None:
            moves = moves * operator.effects.column_weights
        sizes, left = power(moves).sum(axis=1) + 1e-30, fit.residual
        if present is None and not operator.space.squint and (agreed := _agreed(fit, slopes)):
            delays, pivot = agreed
            promise = promise_of_absorbed(fit, sizes @ np.minimum(delays**2, 0.3), cost)
            return cls._of(slopes, delays, pivot, cost, promise, gross=True)
        if (whitening := operator.effects.whitening) is None:
            matches = np.vecdot(moves, left).real
            step = matches / (sizes + fit.noise)
        else:
            gram = ((whitening[0] @ whitening[0]) * (moves.conj() @ moves.T)).real
            matches, sizes = np.vecdot(moves, whitening[0] @ left).real, gram.diagonal()
            step = np.linalg.solve(gram + fit.noise * np.eye(rows), matches)
        step -= np.average(step, weights=sizes)
        delays = step if present is None else step + present.delays
        if sizes @ np.square(delays - np.average(delays, weights=sizes)) < cost * fit.noise:
            return None
        promise = promise_of(fit, present, Effects(), energy(left) - step @ matches, cost)
        return cls._of(
            slopes, delays, present.pivot if present else 0.0, cost, promise, gross=False
        )

    @classmethod
    def _of(
        cls,
        slopes: np.ndarray,
        delays: np.ndarray,
        pivot: float,
        cost: float,
        promise: float,
        *,
        gross: bool,
    ) -> Self:
        effects = Effects(common=phasors(np.outer(delays, slopes + pivot)))
        return cls(effects, cost, promise, gross, delays=delays, pivot=pivot)

    def is_credible(self, fit: Explanation) -> bool:
        """One device's channel can be traded for delays."""
        return len(fit.devices()) > 1 or fit.explains

    def report(self, operator: Operator) -> dict[str, Any]:
        """``antenna_delays``, and the phases that they add at the band's centre."""
        delays = np.zeros(operator.system.num_antennas)
        delays[operator.system.antennas] = self.delays
        gains = {"antenna_gains": phasors(self.pivot * delays)} if self.pivot else {}
        return {"antenna_delays": delays} | gains

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``antenna_delay``."""
        delays = drawn("antenna_delay", scenario.antenna_delay, slot.system.num_antennas, rng)
        if delays.any():
            slot.front_end["antenna_delays"] = delays


def _agreed(fit: Explanation, slopes: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The (R,) delays of the devices' strongest peaks, if they agree; and the pivot."""
    operator, frequency = fit.operator, fit.operator.frequency
    signals = sorted(fit.signals().items(), key=lambda item: -energy(item[1]))[:_MOST_DEVICES]
    if len(signals) < 2:
        return None
    coarse = frequency.search_delays[: frequency.num_timely]
    waves = [
        phasors(-np.outer(slopes, x), np.complex64) for x in (coarse, frequency.cell * _AROUND)
    ]
    seen, taps, rows = [], [], np.arange(len(fit.residual))
    for device, signal in signals:
        sent = frequency.pilots[device] * frequency.rotation(fit.offsets[device])
        own = (operator.restore(signal + fit.residual) * sent.conj()).astype(np.complex64)
        around = (own * waves[0][:, power(own @ waves[0]).sum(axis=0).argmax()]) @ waves[1]
        heights = np.abs(around)
        peaks = np.clip(heights.argmax(axis=1), 1, len(_AROUND) - 2)
        before, top, after = (heights[rows, peaks + step] for step in (-1, 0, 1))
        rest = np.clip((after - before) / (2 * (2 * top - before - after) + 1e-30), -1, 1)
        delays = frequency.cell * (_AROUND[peaks] + rest / 8)
        seen.append(delays - np.median(delays))
        taps.append(around[rows, peaks])
    # Ranks are deaf to an antenna on which another path has the peak.
    ranks = np.argsort(np.argsort(seen, axis=1), axis=1) - (len(rows) - 1) / 2
    ranks /= np.linalg.norm(ranks, axis=1, keepdims=True)
    pairs, delays = len(seen) * (len(seen) - 1) / 2, np.median(seen, axis=0)
    agreement = (energy(ranks.sum(axis=0)) - len(seen)) / 2 * np.sqrt((len(rows) - 1) / pairs)
    scatter = np.median(np.abs(seen - delays)) + 1e-3
    stands_out = len(seen) > 2 and np.abs(
        np.sum(np.sign(seen) * (np.abs(seen) > 10 * scatter), axis=0)
    ).max() > max(0.7 * len(seen), 2)
    if not (stands_out or (agreement > _AGREEMENT and delays.std() > scatter)):
        return None
    pivots = 0.0, -float(centred_phases(operator.system, np.zeros(1))[0])
    beams = [
        operator.space.beams(np.transpose(taps) * phasors(-pivot * delays)[:, None])
        for pivot in pivots
    ]
    return delays - delays.mean(), pivots[
        int(np.argmax([np.log(power(x).max(axis=0)).sum() for x in beams]))
    ]
