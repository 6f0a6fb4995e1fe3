"""A step in gain or phase from one part of the band to another, as where two filters meet.

Paths near a device's own take up all of a step that is smooth. What they leave is the jump itself,
which is sought in the ratio of the data to the fit.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...arrays import adjoint, energy, phasors, power
from ..effects import Effects
from ..front_end import centred_phases
from ..operator import Operator
from .base import (
    RARITY,
    Explanation,
    Fault,
    Slot,
    promise_of,
    promise_of_absorbed,
)
from .columns import column_effects, without
from .consensus import despread

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_SMOOTH = np.arange(-4, 5) / 2  # cells of delay, by which paths may have taken up a step
_PLAIN = 0.3  # the share of what is not smooth in the ratio, which a new step must explain
_FEWEST = 16  # subcarriers
_MOST_STEPS = 4
_SHARPER = 0.15  # the log of the rise of a peak


@dataclass(frozen=True, eq=False)
class BandStep(Fault):
    """Steps in the receiver's frequency response.

    Attributes:
        steps: The log of the ratio at each, by the index of the first subcarrier in use above it.
    """

    steps: dict[int, complex] = field(kw_only=True)

    name = "band-step"

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """Refine the known steps, and add the best new one if it is plain."""
        operator, frequency = fit.operator, fit.operator.frequency
        used, own = np.unique(frequency.subcarriers, return_inverse=True)
        if len(used) < _FEWEST or operator.system.num_delays == 1:
            return None
        if not len(fit.devices()):
            return present
        fitted = fit.received - fit.residual
        if present is None and (steps := _by_peaks(fit, own)):
            effects = Effects(common=np.exp(_centred(_profile(steps, own))))
            return cls(
                effects,
                2 * RARITY,
                promise_of_absorbed(fit, energy(fitted) / 3, 0),
                True,
                steps=steps,
            )
        weights, products = (
            np.bincount(own, power(fitted).sum(axis=0)) + 1e-30,
            np.vecdot(fitted.T, fit.residual.T),
        )
        roots = np.sqrt(weights)
        ratio = (np.bincount(own, products.real) + 1j * np.bincount(own, products.imag)) / roots
        slopes = centred_phases(operator.system, used) * frequency.cell
        smooth, values, _ = np.linalg.svd(
            roots[:, None] * phasors(np.outer(slopes, _SMOOTH)), full_matrices=False
        )
        smooth = smooth[:, values > 1e-2 * values[0]]
        ratio -= smooth @ (adjoint(smooth) @ ratio)
        matches = _from_here_on(roots * ratio)
        sizes = _from_here_on(weights) - power(_from_here_on(roots[:, None] * smooth)).sum(axis=1)
        sizes = np.maximum(sizes, 1e-9 * weights.sum())
        gains, for_a_step = power(matches) / sizes, np.log(len(used)) + np.log(fit.residual.size)
        gains[:2] = gains[-1:] = 0
        steps, best = dict(present.steps) if present else {}, int(gains.argmax())
        plain = gains[best] > max(_PLAIN * energy(ratio), (RARITY + for_a_step) * fit.noise)
        changed = {*steps, best} if plain and len(steps) < _MOST_STEPS else set(steps)
        for edge in changed:
            change = matches[edge] / sizes[edge] / (1 + any(0 < abs(edge - x) < 4 for x in changed))
            steps[edge] = steps.get(edge, 0) + np.log((2 + change) / (2 - change))
        steps = {k: x for k, x in steps.items() if abs(x) ** 2 * sizes[k] > for_a_step * fit.noise}
        if not steps:
            return None
        logs = _profile(steps, np.arange(len(used)))[own]
        data, bare = without(fit, present)
        old = 1 if present is None else np.exp(_centred(_profile(present.steps, own)))
        effects, _ = column_effects(np.exp(_centred(logs)), data - old * bare)
        cost = RARITY + for_a_step * len(steps)
        if not plain:
            left = energy(fit.residual) - gains[list(changed)].sum()
            return cls(effects, cost, promise_of(fit, present, effects, left, cost), steps=steps)
        moved = np.exp(_centred(logs)) / old
        absorbed = energy(fitted * (moved - moved.mean()))
        gross = absorbed > 0.01 * energy(fitted)
        return cls(effects, cost, promise_of_absorbed(fit, absorbed, cost), gross, steps=steps)

    def is_credible(self, fit: Explanation) -> bool:
        """A step at the middle of the band may be a mistake in its order, which it hides in
        part."""
        return fit.explains or len(fit.devices()) > 1

    def report(self, operator: Operator) -> dict[str, Any]:
        """``subcarrier_gains``."""
        used, own = np.unique(operator.frequency.subcarriers, return_inverse=True)
        nearest = np.searchsorted(
            used[1:] + used[:-1], 2 * np.arange(operator.system.num_subcarriers)
        )
        # Bands are cut at round numbers, so a step goes to the roundest place that it can have.
        for edge in self.steps:
            places = np.arange(used[edge - 1] + 1, used[edge] + 1)
            nearest[places] = np.where(places < places[np.argmax(places & -places)], edge - 1, edge)
        logs = _profile(self.steps, nearest) - _profile(self.steps, own).mean()
        return {"subcarrier_gains": np.exp(logs)}

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``band_step_db`` and ``band_step_deg``, in the middle half of the band."""
        if scenario.band_step_db or scenario.band_step_deg:
            used = np.unique(slot.system.subcarriers)
            edge = used[rng.integers(len(used) // 4, 3 * len(used) // 4 + 1)]
            step = 10 ** (scenario.band_step_db / 20) * np.exp(
                1j * np.radians(scenario.band_step_deg)
            )
            gains = np.where(np.arange(slot.system.num_subcarriers) < edge, 1, step)
            slot.front_end["subcarrier_gains"] = gains


def _by_peaks(fit: Explanation, own: np.ndarray) -> dict[int, complex]:
    """A step in phase so large that undoing it raises nearly every device's strongest peak.

    ``own`` is each column's index into the subcarriers in use.
    """
    if len(despread(fit)) < 2 or fit.operator.space.block_combiners.any():
        return {}
    frequency, order = fit.operator.frequency, np.argsort(own, kind="stable")
    edges = np.unique(np.linspace(0, own.max() + 1, _FEWEST * 8).astype(int))[1:-1]
    waves = phasors(
        np.outer(-frequency.cell * _SMOOTH * 0.75, frequency.phases[order]), np.complex64
    )
    beams = np.array([x.sum(axis=1).conj() @ x / (energy(x) + 1e-30) for x in despread(fit)])
    sums = np.cumsum(beams[:, None, order] * waves, axis=2)
    below = sums[..., np.searchsorted(own[order], edges) - 1]
    above, turns = sums[..., -1:] - below, np.pi / 4 * np.arange(2, 7)
    peaks = power(below[..., None] + above[..., None] * phasors(-turns, np.complex64)).max(axis=1)
    rises = np.log((peaks + 1e-30) / (power(sums[..., -1]).max(axis=1)[:, None, None] + 1e-30))
    edge, turn = np.unravel_index(rises.sum(axis=0).argmax(), rises.shape[1:])
    if np.quantile(rises[:, edge, turn], 0.2) < _SHARPER * (1 + 2 / len(beams)):
        return {}
    return {int(edges[edge]): complex(0, turns[turn])}


def _from_here_on(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _profile(steps: dict[int, complex], places: np.ndarray) -> np.ndarray:
    """The log of the response at indices into the subcarriers in use."""
    return np.array(list(steps.values())) @ (places >= np.array(list(steps))[:, None])


def _centred(logs: np.ndarray) -> np.ndarray:
    return logs - logs.mean()
