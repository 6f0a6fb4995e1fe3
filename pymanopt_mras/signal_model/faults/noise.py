"""Noise that is not white: louder in a few columns, or from a few directions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from ...arrays import adjoint, complex_normal, energy, power, rms
from ...detection.significance import far_path, noise_edge
from ..effects import Effects
from ..operator import Operator
from ..paths import Paths
from ..receiver import label_numbers
from ..responses import response
from .base import LONG_PILOT, RARITY, Explanation, Fault, Slot, promise_of

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_LOUD = 3.0  # times what white noise reaches, which leaves room for errors of the fit
_WITH_THE_LOUDEST = 0.3  # a direction under this share of it may be a device that is still hidden
_CROWDED = 0.3  # the load of a beam, from which devices in it may have been missed
_ONE_ROW = 0.8  # of the power from a direction
_DROWNING = 0.1  # of all energy, from one direction
_BEYOND_CHANCE = 6.0  # nats
_ALONE = 1.7  # times the next singular value
_MOST_ROWS = 2048  # for which an R x R whitening is formed


class NoisyColumns(Fault):
    """Columns with more noise than the rest, as a spur makes."""

    name = "noisy-columns"
    shows_unfitted = True

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """Each column's level is the median over the beams, which is deaf to a few paths."""
        operator, (rows, columns), devices = fit.operator, fit.residual.shape, fit.devices()
        left = fit.residual if present is None else fit.residual / present.effects.column_weights
        levels = np.median(power(operator.space.beams(left)), axis=0)
        usual = np.median(levels) + 1e-12
        samples = max(rows / 2, 1)  # a median is worth about half of a mean
        reach = special.gammainccinv(samples, np.exp(-RARITY) * 30 / columns) / samples
        sent = power(operator.pilots[devices]).sum(axis=0) * columns / max(len(devices), 1)
        if not len(devices):  # then the signal is in them too, with the peaks of any pilot
            sent = _LOUD * power(operator.pilots).max(axis=0) * columns
        if not (loud := levels > usual * _LOUD * np.maximum(reach, sent)).any():
            return None
        # Before any fit, the columns in which a device sends most of its pilot are loud too.
        if not len(devices) and power(operator.pilots[:, loud]).sum(axis=1).max() > 0.25:
            return None
        effects = Effects(column_weights=np.sqrt(usual / np.where(loud, levels, usual)))
        cost = RARITY + np.log(columns) * loud.sum()
        left_over = energy(left * effects.column_weights)
        promise = promise_of(fit, present, effects, left_over, cost)
        return cls(effects, cost, promise, 2 * left_over < energy(fit.residual))

    def report(self, operator: Operator) -> dict[str, Any]:
        """``noisy_columns``."""
        return {"noisy_columns": operator.columns[np.asarray(self.effects.column_weights) < 1]}

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``spur_db``."""
        if scenario.spur_db is not None:
            hit = slot.system.subcarriers == rng.choice(slot.system.subcarriers)
            slot.noise += (
                10 ** (scenario.spur_db / 20) * complex_normal(rng, *slot.noise.shape) * hit
            )


@dataclass(frozen=True, eq=False)
class Interferer(Fault):
    """Noise from a few directions.

    Attributes:
        rank: How many.
    """

    rank: int = 0

    name = "interferer"
    is_vague = True
    makes_ghosts = True

    @classmethod
    def at_once(cls, blank: Explanation) -> Self | None:
        """In flat fading, one direction that is far the loudest, and matches no pilot."""
        if blank.operator.system.num_delays > 1 or not 1 < len(blank.residual) <= _MOST_ROWS:
            return None
        _, values, rows = np.linalg.svd(blank.residual, full_matrices=False)
        if (
            len(values) < 2
            or values[0] < _ALONE * values[1]
            or holds_a_device(blank.operator, rows[0])
        ):
            return None
        return cls.estimate(blank, None)

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """The residual's loud singular vectors. One more needs a settled fit, or a drowned one."""
        operator, numbers, rows = fit.operator, fit.operator.space.combiners, len(fit.residual)
        if rows > _MOST_ROWS:
            return None
        whitening, left = apart_from(fit, present)
        excess, cost, rank = np.zeros_like(whitening), RARITY, present.rank if present else 0
        drowned = present is None and energy(left) > _DROWNING * energy(fit.received)
        drowned = drowned and np.linalg.norm(left, 2) ** 2 > _ONE_ROW * energy(left)
        known, explained = rank, 0.0
        for number in np.unique(numbers):
            part = left[:, numbers == number]
            vectors, ratios = _spikes(part, known, more=fit.settled or drowned)
            is_early = len(ratios) > known and not fit.settled
            if is_early and holds_a_device(operator, vectors[:, known].conj() @ left):
                return None
            on_one_row = power(vectors[:, known:]).max(initial=0) > _ONE_ROW
            if on_one_row and operator.system.combiner is None:  # a chain's own noise
                return None
            back = np.linalg.solve(whitening[number], vectors)
            excess[number] = (back * (ratios - 1)) @ adjoint(back)
            explained += power(adjoint(vectors) @ part).sum(axis=1) @ (1 - 1 / ratios)
            cost, rank = cost + rows * np.log(ratios).sum(), max(rank, len(ratios))
        if not explained or (rank > known and far_path(operator, left, fit.devices()) is not None):
            return None
        promise = promise_with_excess(fit, present, excess, cost)
        return cls(Effects(excess=excess), cost, promise, rank=rank)

    def is_credible(self, fit: Explanation) -> bool:
        """Under short pilots devices can hide in it, so it must be louder than those found."""
        operator, whitening = fit.operator, np.asarray(self.effects.whitening)
        crowded = fit.load.max() > _CROWDED or not fit.explains
        if not crowded and len(operator.columns) >= LONG_PILOT:
            return True
        if operator.system.num_delays == 1 and not fit.has_directions:  # no crowd has a direction
            return True
        along = (np.eye(whitening.shape[1]) - whitening)[operator.space.block_combiners]
        left, fitted = operator.restore(fit.residual), operator.restore(fit.received - fit.residual)
        discounted = energy(operator.space.apply(along, left))
        return discounted > energy(fitted if crowded else 2 * operator.space.apply(along, fitted))

    def report(self, operator: Operator) -> dict[str, Any]:
        """``interferer_directions``: the plane waves that lose most to the whitening."""
        space = operator.space.behind(operator.space.gains, None)
        grid, whitening = space.search_grid, np.asarray(self.effects.whitening)
        if not len(grid.places):
            return {"interferer_directions": np.zeros((1, 3))}
        atoms = space.search_atoms
        kept = atoms @ whitening[space.block_combiners].swapaxes(1, 2)
        lost = (power(atoms) - power(kept)).sum(axis=2).mean(axis=0)
        lost = lost.reshape(len(grid.places), -1).sum(axis=1)
        peaks = (lost >= lost[grid.neighbours].max(axis=1)) & (lost >= min(0.5, lost.max()))
        rows = np.flatnonzero(peaks)[np.argsort(-lost[peaks], kind="stable")[: self.rank]]
        places = space.aperture.visible(grid.places[rows])
        return {"interferer_directions": space.aperture.directions(places)}

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``interferer_db``."""
        if scenario.interferer_db is None:
            return
        system, azimuth = slot.system, rng.uniform(-np.pi / 2, np.pi / 2)
        labels = label_numbers(system.antenna_polarizations, system.num_antennas).max() + 1
        direction = np.array([[np.cos(azimuth), np.sin(azimuth), 0]])
        wave = Paths._arriving(system, np.ones((1, labels)), np.zeros(1), direction)
        heard = response(system, wave, system.subcarriers) * complex_normal(
            rng, slot.noise.shape[1]
        )
        heard *= 10 ** (scenario.interferer_db / 20)
        slot.noise += np.reshape(slot.front_end.get("antenna_gains", 1), (-1, 1)) * heard


def holds_a_device(operator: Operator, beam: np.ndarray) -> bool:
    """Whether some pilot, at some delay, matches a (P,) signal beyond chance."""
    frequency, devices = operator.frequency, np.arange(operator.shape[0])
    beams = (beam / rms(beam)).astype(np.complex64)[None]
    peaks = power(frequency.matches(beams, devices, frequency.num_timely))
    return bool(peaks.max() > np.log(peaks.size) + _BEYOND_CHANCE)


def apart_from(fit: Explanation, present: Fault | None) -> tuple[np.ndarray, np.ndarray]:
    """The (combiners, R, R) whitening of the fit's other faults, and the residual under it."""
    operator, rows = fit.operator, len(fit.residual)
    whitening = operator.effects.whitening
    if whitening is None:
        mixing = operator.space.mixing
        count = 1 if mixing is None else len(mixing)
        return np.tile(np.eye(rows, dtype=complex), (count, 1, 1)), fit.residual
    if present is None:
        return whitening, fit.residual
    others = np.asarray(Effects(excess=operator.effects.excess - present.effects.excess).whitening)  # type: ignore[operator]
    change = (others @ np.linalg.inv(whitening))[operator.space.block_combiners]
    return others, operator.space.apply(change, fit.residual)


def promise_with_excess(
    fit: Explanation, present: Fault | None, excess: np.ndarray, cost: float
) -> float:
    """The nats gained if the rows' noise has this (combiners, R, R) excess, for ``present``'s."""
    space, old = fit.operator.space, Effects(excess=fit.operator.effects.excess)
    new = old + Effects(excess=excess if present is None else excess - present.effects.excess)
    change = np.asarray(new.whitening)
    if old.whitening is not None:
        change = change @ np.linalg.inv(old.whitening)
    left = energy(space.apply(change[space.block_combiners], fit.residual))
    cost -= old.log_jacobian(len(fit.residual), space.combiners) + (present.cost if present else 0)
    return promise_of(fit, None, new, left, cost)


def _spikes(part: np.ndarray, known: int, *, more: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (R, k) directions far louder than the others, and their powers over the noise's."""
    (rows, columns), small = part.shape, min(part.shape)
    short = part if rows == small else part.T
    values = np.linalg.eigvalsh(short @ adjoint(short))[::-1]

    def noise(count: int) -> float:
        # The median is deaf to devices that are not yet fitted.
        mean = values[count:].sum() / (rows - count) / (columns - count)
        median = np.median(values[count:]) / (max(rows, columns) - count - (small - count) / 3)
        return max(min(mean, 1.5 * median), 1e-12)

    edge, count = _LOUD * noise_edge(rows, columns), 0
    while count < (small // 4 if more else known) and values[count] > edge * noise(count + 1):
        if count > known and values[count] < _WITH_THE_LOUDEST * values[known]:
            break
        count += 1
    vectors = np.linalg.svd(part, full_matrices=False)[0] if count else part
    return vectors[:, :count], values[:count] / columns / noise(count)
