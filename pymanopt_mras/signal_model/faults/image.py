"""An IQ image: unequal I and Q branches add the conjugate of the spectrum, mirrored about DC.

The image of a Zadoff-Chu pilot is another such pilot, so there it makes a perfect ghost.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...arrays import energy, phasors, power
from ..effects import Effects
from ..operator import Operator
from ..system import System
from .base import (
    RARITY,
    Explanation,
    Fault,
    Slot,
    as_prepared,
)
from .distortion import by_strength

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_MOST = 0.1  # the image's power over the signal's
_AUDIBLE = 1e3  # noise variances in the strong devices' signal, from which an image may be heard


@dataclass(frozen=True, eq=False)
class Image(Fault):
    """The image of a receiver's chains, or of the strong senders.

    Attributes:
        total: The sum of a subcarrier's index and its mirror's.
        at_senders: Which of the two it is.
        level: Its power over the signal's.
    """

    total: int = 0
    at_senders: bool = False
    level: float = 0.0

    name = "iq-image"

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """By least squares, with the weak devices handed back to the residual at first."""
        operator, used = fit.operator, fit.operator.frequency.subcarriers
        if not len(fit.devices()):
            return present
        band = operator.system.num_subcarriers
        totals = [present.total] if present else sorted({band, band - 1, used.min() + used.max()})
        mirrors = {t: _mirrors(band, used, operator.frequency.symbols, t) for t in totals}
        mirrors = {total: pair for total, pair in mirrors.items() if pair[1].mean() > 0.5}
        if not mirrors or energy(fit.received - fit.residual) < _AUDIBLE * fit.noise:
            return None
        strong, weak = by_strength(fit)
        left = fit.residual if present else sum(weak.values(), fit.residual)
        target = as_prepared(fit, left) + (present.effects.known if present else 0)
        strong = {n: as_prepared(fit, signal) for n, signal in strong.items()}
        sides = [present.at_senders] if present else [False, True]
        best: Self | None = None
        for total, (places, there) in mirrors.items():
            for at_senders in sides:
                if at_senders:
                    known, count = _of_senders(operator, strong, target, places, there), len(strong)
                elif operator.system.combiner is None:
                    image = sum(strong.values(), np.zeros_like(target))
                    image = (as_prepared(fit, fit.received - fit.residual) if present else image)[
                        :, places
                    ].conj() * there
                    leaks = np.vecdot(image, target) / (power(image).sum(axis=1) + 1e-30)
                    known, count = leaks[:, None] * image, len(leaks)
                else:
                    continue
                cost, level = RARITY + 3 * count, energy(known) / energy(fit.prepared)
                if level > _MOST or energy(known) < cost * energy(target - known) / target.size:
                    continue
                after = operator.corrected(fit.prepared + target - known) - fit.received
                ratio = (energy(left) + 1e-12) / (energy(after) + 1e-12)
                promise = left.size * np.log(ratio) - (0 if present else cost)
                if best is None or promise > best.promise:
                    gross = bool(weak) and present is None
                    best = cls(Effects(known=known), cost, promise, gross, total, at_senders, level)
        return best

    def report(self, operator: Operator) -> dict[str, Any]:
        """``iq_image_db``."""
        return {"iq_image_db": float(10 * np.log10(self.level))}

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``iq_image_db`` and ``sender_image_db``."""
        system = slot.system

        def with_image(level: float, signal: np.ndarray) -> np.ndarray:
            leaks = 10 ** (level / 20) * phasors(rng.uniform(0, 2 * np.pi, (*signal.shape[:-1], 1)))
            return signal + leaks * mirrored(system, signal)

        if scenario.sender_image_db is not None:
            for device, pilot in slot.sent.items():
                slot.sent[device] = with_image(scenario.sender_image_db, pilot)
        if (level := scenario.iq_image_db) is not None:
            slot.stages.append(lambda signal: with_image(level, signal))


def mirrored(system: System, signal: np.ndarray) -> np.ndarray:
    """The conjugate of a (..., Bp) signal's mirror about DC; 0 where that is in no column."""
    band = system.num_subcarriers
    places, there = _mirrors(band, system.subcarriers, system.symbols, band // 2 * 2)
    return signal[..., places].conj() * there


def _mirrors(
    band: int, subcarriers: np.ndarray, symbols: np.ndarray, total: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mirror, and whether it has one."""
    keys, wanted = (symbols * band + x for x in (subcarriers, (total - subcarriers) % band))
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
    return places, keys[places] == wanted


def _of_senders(
    operator: Operator,
    signals: dict[int, np.ndarray],
    target: np.ndarray,
    places: np.ndarray,
    there: np.ndarray,
) -> np.ndarray:
    """(R, P) the best multiples of the mirrored pilots, each through its sender's channel."""
    known = np.zeros_like(target)
    for device, signal in signals.items():
        pilot = operator.given.pilots[device, operator.columns]
        image = signal * (
            pilot[places].conj() * there * (pilot != 0) / np.where(pilot != 0, pilot, 1)
        )
        known += np.vdot(image, target - known) / (energy(image) + 1e-30) * image
    return known
