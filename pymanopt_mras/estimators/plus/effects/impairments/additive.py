"""The family of additive signals, whose shapes are known and whose multiples are fitted.

A row gives one or more sets of atoms. The set whose least-squares fit explains most is taken off
the data. Such a signal can pass for weak devices, or for faint paths of the strong ones, so at
first they count as unexplained too.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.thresholds import WEAK
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.mirror import mirror_columns
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import RARITY, Finding, Impairment, as_prepared
from .distortion import by_strength

_MOST = 0.1  # its power over the signal's
# Nats against one that shows plainly. Every radio has some, while a weak device that lies just
# where it would is a coincidence, which the score does not count.
_LIKELY = -5.0
_OF_THE_FAINT = 0.25  # of the faint rays' energy; real paths match less than this by chance
_ROUGHER = 1.3  # times what was left when the multiples were fitted
_AUDIBLE = 1e3  # noise variances in the devices' signal, from which it can exceed the noise

# (atoms, R, P) signals, and whether each antenna has its own multiple of them.
Atoms = tuple[np.ndarray, bool]


@dataclass(frozen=True, eq=False)
class _Added(Finding):
    field: str
    level: float
    rest: float  # the most energy that a fit may leave, if it is to improve on this

    def report(self, operator: Operator) -> dict[str, Any]:
        return {self.field: float(10 * np.log10(self.level))}


@dataclass(frozen=True, eq=False)
class Additive(Impairment):
    """A row of the table.

    Attributes:
        atoms: Makes the sets, from the (R, P) signals of the devices as they were received.
        field: The field of ``Receiver`` for its level in dB.
    """

    atoms: Callable[[Operator, dict[int, np.ndarray]], Iterator[Atoms]]
    field: str

    def propose(self, fit: Fit, present: _Added | None) -> Finding | None:
        """The best set's fit."""
        # A rougher fit's errors would pass for more of it, and the devices would then cancel that.
        if not fit.terms or (present and energy(as_prepared(fit, fit.residual)) > present.rest):
            return present
        if energy(fit.received - fit.residual) < _AUDIBLE * fit.noise:
            return None
        sources, weak = (fit.signals(), {}) if present else by_strength(fit)
        left = sum(weak.values(), fit.residual)
        if (found := self._fitted(fit, sources, left, present)) or present or not fit.settled:
            return found
        if not any(self.atoms(fit.operator, sources)) or not (faint := _faint_rays(fit, sources)):
            return None
        sources = {n: x - faint.get(n, 0) for n, x in sources.items()}
        found = self._fitted(fit, sources, sum(faint.values(), left), None)
        least = _OF_THE_FAINT * sum(map(energy, faint.values()))
        return found if found and energy(np.asarray(found.effects.known)) > least else None

    def _fitted(
        self, fit: Fit, sources: dict[int, np.ndarray], left: np.ndarray, present: Finding | None
    ) -> Finding | None:
        target = as_prepared(fit, left) + (present.effects.known if present else 0)
        signals, found = {n: as_prepared(fit, x) for n, x in sources.items()}, []
        odds = _LIKELY if fit.findings.keys() <= {self} else RARITY  # other faults leave misfit
        for atoms, by_antenna in self.atoms(fit.operator, signals):
            known, count = np.zeros_like(target), len(atoms) * (len(target) if by_antenna else 1)
            along: dict[str, Any] = {"axis": 1 if by_antenna else None, "keepdims": True}
            for atom in atoms:
                match = np.sum(atom.conj() * (target - known), **along)
                known += atom * (match / (power(atom).sum(**along) + 1e-30))
            cost, level = odds + 3 * count, energy(known) / energy(fit.prepared)
            rest = energy(target - known) + 1e-300
            nats = energy(known) * target.size / rest
            if level < _MOST and nats > RARITY + 3 * count:
                after = fit.operator.corrected(fit.prepared + target - known) - fit.received
                promise = left.size * np.log((energy(left) + 1e-12) / (energy(after) + 1e-12))
                promise -= cost - (present.cost if present else 0)
                sizes = level, _ROUGHER * rest
                found.append(
                    _Added(Effects(known=known), cost, self.field, *sizes, promise=promise)
                )
        return max(found, key=lambda finding: finding.promise, default=None)


def _faint_rays(fit: Fit, devices: Iterable[int]) -> dict[int, np.ndarray]:
    """The (R, P) signal of each device's faint rays, for those that have some."""
    atoms, signals = fit.operator.atoms, {}
    for device in devices:
        if (rays := fit.terms[device].rays) is None or fit.offsets[device]:
            continue
        powers = power(rays.gains).sum(axis=1)
        if (is_faint := powers < WEAK * powers.sum()).any():
            signals[device] = atoms.signal(device, rays.points[is_faint], rays.gains[is_faint])
    return signals


def iq_image(operator: Operator, signals: dict[int, np.ndarray]) -> Iterator[Atoms]:
    """Unequal I and Q branches add the conjugate of the spectrum, mirrored about DC.

    A receiver's chains each mirror what they hear. A sender mirrors its pilot, which then passes
    through its channel. The image of a Zadoff-Chu pilot is another such pilot, and so a perfect
    ghost.
    """
    band, used = operator.system.num_subcarriers, operator.frequency.subcarriers
    for total in sorted({band, band - 1, used.min() + used.max()}):  # where DC may lie
        places, there = mirror_columns(band, used, operator.frequency.symbols, total)
        if there.mean() <= 0.5:
            continue
        if operator.system.combiner is None:
            yield np.sum(list(signals.values()), axis=0)[None, :, places].conj() * there, True
        pilots = operator.given.pilots[list(signals)][:, operator.columns]
        ratios = pilots[:, places].conj() * there * (pilots != 0) / np.where(pilots != 0, pilots, 1)
        yield np.array(list(signals.values())) * ratios[:, None], False
