"""Noise by direction: an interferer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, power, squared_singular_values
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.detection.significance import far_path, noise_edge
from pymanopt_mras.detection.thresholds import CROWDED
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import RARITY
from .noise import LONG_PILOT, LOUD, Directional, without

_WITH_THE_LOUDEST = 0.3  # a direction under this share of it may be a device that is still hidden
_ONE_ROW = 0.8  # of the power from a direction
_DROWNING = 0.1  # of all energy, from one direction
_ALONE = 1.7  # times the next singular value
_UNSEEN_NATS = 10.0  # under which a path is not found
_BEYOND_THE_BAR = 3.0  # times a device's error
_HARMLESS = 2e-3  # of its power
_MOST_ROWS = 2048  # for which an R x R whitening is formed


@dataclass(frozen=True, eq=False)
class Interferer(Directional):
    """Noise from ``rank`` directions."""

    rank: int

    def is_credible(self, fit: Fit) -> bool:
        """With short pilots, missed devices can look like an interferer. So it must be stronger
        than the devices that were found."""
        operator, whitening = fit.operator, np.asarray(self.effects.whitening)
        crowded = fit.load.max() > CROWDED or not fit.explains
        if not crowded and len(operator.columns) >= LONG_PILOT:
            return True
        if operator.system.num_delays == 1 and not fit.has_directions:  # no crowd has a direction
            return True
        along = (np.eye(whitening.shape[1]) - whitening)[operator.space.block_combiners]
        left, fitted = operator.restore(fit.residual), operator.restore(fit.received - fit.residual)
        discounted = energy(operator.space.apply(along, left))
        return discounted > energy(fitted if crowded else 2 * operator.space.apply(along, fitted))

    def notes(self, fit: Fit, scores: np.ndarray) -> list[str]:
        """A sentence on the devices of which it could hide more than their error bars hold."""
        unseen = _UNSEEN_NATS * np.linalg.eigvalsh(np.asarray(self.effects.excess)).max()
        shares = {
            device: unseen * fit.noise / energy(fit.operator.restore(term.signal))
            for device, term in fit.terms.items()
            if unseen > _BEYOND_THE_BAR * term.unknowns
        }
        if not shares or (worst := max(shares.values())) < _HARMLESS:
            return []
        text = (
            "an interferer hides whatever arrives from its direction, so a path there with up to "
            f"{min(worst, 1):.0%} of a device's power would be missing from its channel and from "
            "its error bar; the channels are good for a receiver that suppresses that direction too"
        )
        return [Note("hidden", text)]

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


def by_direction(fit: Fit, present: Interferer | None) -> Interferer | None:
    """The residual's strong singular vectors. A further one is accepted only if the fit has
    settled, or if the interference is too strong for it to settle."""
    operator, numbers, rows = fit.operator, fit.operator.space.combiners, len(fit.residual)
    if rows > _MOST_ROWS or not (fit.terms or present or fit.history or _stands_alone(fit)):
        return None
    whitening, left = without(fit, present)
    excess, cost, rank = np.zeros_like(whitening), RARITY, present.rank if present else 0
    drowned = present is None and energy(left) > _DROWNING * energy(fit.received)
    drowned = drowned and np.linalg.norm(left, 2) ** 2 > _ONE_ROW * energy(left)
    known, explained = rank, 0.0
    for number in np.unique(numbers):
        part = left[:, numbers == number]
        vectors, ratios = _spikes(part, known, more=fit.settled or drowned)
        is_early = len(ratios) > known and not fit.settled
        if is_early and Residual(operator, left).holds_a_device(vectors[:, known]):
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
    return Interferer(Effects(excess=excess, hides=True), cost, rank)


def _stands_alone(blank: Fit) -> bool:
    """Whether, in flat fading, one direction is far the loudest and matches no pilot."""
    if blank.operator.system.num_delays > 1 or min(blank.residual.shape) < 2:
        return False
    vectors, values, _ = np.linalg.svd(blank.residual, full_matrices=False)
    signal = Residual(blank.operator, blank.residual)
    return values[0] >= _ALONE * values[1] and not signal.holds_a_device(vectors[:, 0])


def _spikes(part: np.ndarray, known: int, *, more: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (R, k) directions far louder than the others, and their powers over the noise's."""
    (rows, columns), small = part.shape, min(part.shape)
    values = squared_singular_values(part)[::-1]

    def noise(count: int) -> float:
        # A few devices that are not yet fitted hardly move the median.
        mean = values[count:].sum() / (rows - count) / (columns - count)
        median = np.median(values[count:]) / (max(rows, columns) - count - (small - count) / 3)
        return max(min(mean, 1.5 * median), 1e-12)

    edge, count = LOUD * noise_edge(rows, columns), 0
    while count < (small // 4 if more else known) and values[count] > edge * noise(count + 1):
        if count > known and values[count] < _WITH_THE_LOUDEST * values[known]:
            break
        count += 1
    vectors = np.linalg.svd(part, full_matrices=False)[0] if count else part
    return vectors[:, :count], values[:count] / columns / noise(count)
