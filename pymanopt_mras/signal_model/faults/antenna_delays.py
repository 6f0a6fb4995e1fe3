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
from .consensus import AGREED, agreement, despread

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_AROUND = np.arange(-32, 33) / 8  # cells round a device's peak, in which an antenna's is sought
_SCALES = (1.0, 1.5, 2.2, 3.2)  # of a first step, since rays have taken up part of the delays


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
        """One Gauss-Newton step; or at first, the delays that the devices agree on."""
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
        afresh = (present is None or fit.settled) and not operator.space.squint
        if afresh and (agreed := _agreed(fit, slopes)) is not None:
            delays, pivot = _sharpest(fit, slopes, agreed)
            promise = promise_of_absorbed(fit, sizes @ np.minimum(delays**2, 0.3), cost)
            if present:
                delays, pivot = delays + present.delays, present.pivot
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
        pivot = present.pivot if present else 0.0
        if present is None and promise > 0 and afresh:
            delays, pivot = _sharpest(fit, slopes, step)
        return cls._of(slopes, delays, pivot, cost, promise, gross=pivot != 0 and present is None)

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


def _agreed(fit: Explanation, slopes: np.ndarray) -> np.ndarray | None:
    """The (R,) delays of the devices' strongest peaks, if they agree."""
    frequency = fit.operator.frequency
    if len(despread(fit)) < 2:
        return None
    waves = phasors(-np.outer(slopes, frequency.cell * _AROUND), np.complex64)
    seen, rows = [], np.arange(len(fit.residual))
    for own in despread(fit):
        heights = np.abs(own @ waves)
        peaks = np.clip(heights.argmax(axis=1), 1, len(_AROUND) - 2)
        before, top, after = (heights[rows, peaks + step] for step in (-1, 0, 1))
        rest = np.clip((after - before) / (2 * (2 * top - before - after) + 1e-30), -1, 1)
        delays = frequency.cell * (_AROUND[peaks] + rest / 8)
        seen.append(delays - np.median(delays))
    # Ranks are deaf to an antenna on which another path has the peak.
    ranks = np.argsort(np.argsort(seen, axis=1), axis=1) - (len(rows) - 1) / 2
    agreed, delays = agreement(ranks, len(rows) - 1) > AGREED, np.median(seen, axis=0)
    scatter = np.median(np.abs(seen - delays)) + 1e-3
    stands_out = len(seen) > 2 and np.abs(
        np.sum(np.sign(seen) * (np.abs(seen) > 10 * scatter), axis=0)
    ).max() > max(0.7 * len(seen), 2)
    return delays - delays.mean() if stands_out or (agreed and delays.std() > scatter) else None


def _sharpest(fit: Explanation, slopes: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, float]:
    """The multiple of (R,) delays, and the pivot, that make the devices most like single paths."""
    operator, space = fit.operator, fit.operator.space
    if space.obstacle_to_search or not despread(fit):
        return delays, 0.0
    pivots = 0.0, -float(centred_phases(operator.system, np.zeros(1))[0])
    choices = [(scale * delays, pivot) for pivot in pivots for scale in _SCALES]
    undone = np.array([phasors(-np.outer(x, slopes + pivot), np.complex64) for x, pivot in choices])
    waves = phasors(-np.outer(slopes, operator.frequency.cell * _AROUND[28:37] / 2), np.complex64)
    axes, misfits = space.search_grid.places.shape[1], np.zeros(len(choices))
    near = (np.indices((9,) * axes).reshape(axes, -1).T - 4) / 10
    for own in despread(fit):
        taps = (own * undone) @ waves
        beams = power(space.beams(taps[:, :, 4].T)).max(axis=1)
        atoms = space.atoms(space.search_grid.places[beams.argmax() // space.num_labels] + near)
        heights = power(space.normalised(atoms)[0][0].conj() @ taps)
        heights = heights.reshape(len(choices), len(near), -1, 9).sum(axis=2).max(axis=(1, 2))
        misfits += np.log(np.maximum(1 - heights / (len(slopes) * energy(own)), 1e-4))
    return choices[misfits.argmin()]
