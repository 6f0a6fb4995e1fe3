"""RG-MRAS and RC-MRAS: Pymanopt's optimizers in stages, under a penalty that follows the fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import in_batches, power, rms
from pymanopt_mras.detection.active_set import DEFAULT_FALSE_ALARM_RATE, PAPER_THRESHOLD
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from .cost import LiftedCost
from .descent import Descent
from .initialization import DEFAULT_OMEGA, checked_rank, truncated, truncated_spectral_start
from .line_search import Progress
from .penalties import PENALTIES, Penalty, make_penalty
from .working_set import FIRST_COLUMNS, WorkingSet

# Each phase has a penalty, with nu and 1 / rho in units of the residual's rms (nu in its square,
# for "log"). The log penalty has many local minima, so it starts from the l1 fit, and sharpens.
_L1 = ("l1", 0.5, 1 / 30)
_LOG = [("log", 1.0, 1.0), ("log", 1.0, 0.55), ("log", 0.5, 0.3), ("log", 0.25, 0.14)]
_PHASES = {"l1": [_L1], "log": [_L1, *_LOG]}
_SMALLEST_LEVEL = 1e-10
_LEAST_FOR_SINGLE = 0.01  # the residual's rms, below which single precision would hide the gains
_SHORT_STAGE = 12  # iterations, after which the curvatures and the working set are out of date
_STAGES = {False: 16, True: 200}  # the default cap, for long stages and for short ones
# Residual variances that an iteration of a long stage must gain: at first, and in the end.
_ROUGH, _FINE = 2.0, 0.2
# The same for a short stage, for each unknown; and as a share of what the stage has gained.
_FOR_AN_UNKNOWN, _SHARE = 5e-4, 0.01
_DONE = 0.02  # residual variances for each unknown: a whole short stage that gains less is the last
_STEADY = 0.02  # the share by which a steady stage changes the residual's rms; 5 times it early on
_CROWDED = {"l1": 0.3, "log": 0.6}  # the load of a beam, from which each penalty often fails
_NEGLIGIBLE = 0.03  # a residual of this rms is 30 dB under the signal, and not worth a warning


def _method(*, conjugate: bool) -> Callable[..., Solution]:
    def solver(
        operator: Operator,
        received: np.ndarray,
        *,
        rank: int | None = None,
        penalty: str = "l1",
        working_set: bool = True,
        nu: float | None = None,
        rho: float | None = None,
        omega: float = DEFAULT_OMEGA,
        stages: int | None = None,
        iterations: int = 300,
        step_size: float | None = None,
    ) -> Solution:
        """Minimise the lifted cost. docs/methods.md describes the options."""
        rank, penalty = checked_rank(operator, rank), checks.choice("penalty", penalty, PENALTIES)
        make_penalty(penalty, 0 if nu is None else nu, 1 if rho is None else rho)
        if working_set not in (True, False):
            raise checks.InputError(f"working_set is {working_set!r}; True or False is wanted")
        if fixed := step_size is not None:
            step_size = checks.number("step_size", step_size, 0, strict=True)
        scaled = (working_set or penalty == "log") and not fixed
        if working_set:
            members = WorkingSet(operator, rank)
            members.admit(truncated(received, omega), 0.0, gradually=penalty == "log")
        else:
            start = truncated_spectral_start(operator, received, rank, omega)
            members = WorkingSet(operator, rank, start)
        descent = Descent(conjugate, scaled, step_size, fixed)
        return _Run(received, members, descent, penalty, nu, rho, bool(working_set)).solve(
            checks.integer("stages", _STAGES[scaled] if stages is None else stages, 1),
            checks.integer("iterations", iterations, 1),
        )

    return solver


rg_mras, rc_mras = _method(conjugate=False), _method(conjugate=True)


@dataclass
class _Run:
    """The state between stages. ``level`` is the rms that the penalty is set for."""

    received: np.ndarray
    members: WorkingSet
    descent: Descent
    penalty: str
    nu: float | None
    rho: float | None
    may_dismiss: bool

    def __post_init__(self) -> None:
        self.operator, self.phases = self.members.operator, list(_PHASES[self.penalty])
        self.residual = self.received - self.members.signal()
        self.level, self.ceiling = rms(self.residual), np.inf
        self.history: list[float] = []
        self.tested_last = False  # absent devices are tested every second stage, and at the end
        self.tolerance, self.was_steady, self.load = 1.0, False, 0.0

    def solve(self, stages: int, iterations: int) -> Solution:
        for _ in range(stages):
            if not len(self.members.devices):
                if settled := not self._admit():
                    break
            elif settled := self._stage(iterations):
                break
        members, notes = self.members, _leftover_notes(self.members, self.residual)
        if crowded := self.load > _CROWDED[self.penalty]:
            notes.append(
                Note(
                    "saturated",
                    "the fit uses up most of the pilot in one beam, so a wrong one may match too; "
                    "use longer pilots, smaller groups or mras-plus",
                )
            )
        # In a crowded beam the l1 fit's errors are as significant as any weak device.
        least_share = PAPER_THRESHOLD if crowded and self.penalty == "l1" else 0.0
        return Solution(
            dict(zip(members.devices.tolist(), members.matrices(), strict=True)),
            rms(self.residual) ** 2,
            self.history,
            StopReason.CONVERGED if settled else StopReason.MAX_ITERATIONS,
            screened=members.scores if self.may_dismiss else None,
            least_share=least_share if self.may_dismiss else None,
            notes=notes,
        )

    def _penalty(self) -> Penalty:
        name, nu, width = self.phases[0]
        if name == "log":
            nu *= self.level
        else:  # with more unknowns than measurements, the residual understates the noise
            devices, angles, delays = self.operator.shape
            # Devices far beyond those in play never come to hold anything.
            devices = min(devices, 4 * len(self.members.devices))
            rank = min(self.members.rank, np.inf if self.penalty == "l1" else FIRST_COLUMNS)
            nu *= max(devices * (angles + delays) * rank / self.operator.size, 1) ** 0.5
        given = (self.nu, self.rho) if name == self.penalty else (None, None)
        return make_penalty(
            name,
            nu * self.level if given[0] is None else given[0],
            1 / (width * self.level) if given[1] is None else given[1],
        )

    def _stage(self, iterations: int) -> bool:
        """Descend, revise the level and the working set, and say whether the run is over."""
        self.level, last = max(self.level, _SMALLEST_LEVEL), len(self.phases) == 1
        cost = LiftedCost(
            self.operator,
            self.received,
            self.members.point.shape[2],
            self._penalty(),
            devices=self.members.devices,
            single=self.level > _LEAST_FOR_SINGLE,
        )
        level = self.level
        done = (self._short_stage if self.descent.scaled else self._long_stage)(cost, iterations)
        self.load = cost.at(self.members.point).load
        if done and last and self._is_plateau(cost, level):
            self.tolerance, done = self.tolerance / 10, False
        if self._revise(cost, urgent=done) and (last or (done and self.phases[0] is _L1)):
            return False
        if done:
            # A log penalty that rose with the residual would feed on its own shrinkage.
            self.phases, self.ceiling = self.phases[1:], min(self.ceiling, 1.2 * self.level)
        return not self.phases

    def _descend(self, cost: LiftedCost, iterations: int, progress: Progress) -> tuple[int, bool]:
        """How many iterations ran, and whether the level has stayed as it was."""
        members, before = self.members, self.level
        members.point, costs = self.descent.run(cost, members.point, before, iterations, progress)
        self.history += costs
        self.residual = -cost.at(members.point).residual
        level = rms(self.residual)
        if self.penalty == "log":  # which fits noise freely, and would follow its own fit down
            level /= (
                max(1 - cost.at(members.point).shares.sum() / self.operator.size / 2, 0.5) ** 0.5
            )
        self.level = float(np.clip(level, _SMALLEST_LEVEL, self.ceiling))
        return len(costs), abs(self.level / before - 1) < _STEADY * (5 if self.phases[1:] else 1)

    def _long_stage(self, cost: LiftedCost, iterations: int) -> bool:
        """Two steady stages end a phase, the second at the finer tolerance."""
        was_steady = self.was_steady
        least = self.tolerance * (_FINE if was_steady else _ROUGH)
        count, self.was_steady = self._descend(cost, iterations, Progress(least))
        return was_steady and self.was_steady and count < iterations

    def _short_stage(self, cost: LiftedCost, iterations: int) -> bool:
        start, level = cost.at(self.members.point), self.level
        unknowns = start.shares.sum() + 1
        progress = Progress(self.tolerance * _FOR_AN_UNKNOWN * unknowns, _SHARE, 2)
        count, steady = self._descend(cost, length := min(iterations, _SHORT_STAGE), progress)
        if count >= length:  # the penalty must wait for the fit, or it would lock a wrong one in
            self.level = max(self.level, 0.9 * level)
        if self.phases[1:]:
            return steady and (count < length or self.phases[0] is _L1)
        gain = (start.value - cost.at(self.members.point).value) / level**2
        # As in a long stage, a cap too low to judge progress by never gives convergence.
        judged = count < length and iterations >= Progress().patience
        return steady and judged and gain < _DONE * unknowns

    def _is_plateau(self, cost: LiftedCost, level: float) -> bool:
        """Whether the fastest descent, tried on the side, still gains where a slower one stalls."""
        if self.descent.conjugate and self.descent.scaled:
            return False
        start = cost.at(point := self.members.point)
        least = _DONE * (start.shares.sum() + 1)
        progress = Progress(least / 100, 0, 3)
        costs = Descent(True, True).run(cost, point, level, 2 * _SHORT_STAGE, progress)[1]
        return start.value - min(costs, default=start.value) > least * level**2

    def _revise(self, cost: LiftedCost, *, urgent: bool) -> bool:
        """Let devices and columns go and come back, and say whether any did."""
        members, name, changed = self.members, self.phases[0][0], False
        if not self.may_dismiss and name == "l1":
            return False
        if self.descent.scaled or name == "log":  # a fixed step is safe only as the factors are
            members.balance()
        if name == "l1":
            changed = members.dismiss(self.residual, rms(self.residual) ** 2)
        elif len(self.phases) <= 2:  # until then the fit is too blurred to judge its columns
            unknowns = cost.at(members.point).shares.sum(axis=1)
            changed = members.drop_idle_columns(unknowns, self.level**2, int(not self.may_dismiss))
        if changed:
            self.residual = self.received - members.signal()
        self.tested_last = urgent or not self.tested_last
        if self.tested_last:
            changed |= self._admit()
        return changed

    def _admit(self) -> bool:
        if admitted := self.members.admit(
            self.residual,
            max(rms(self.residual), _SMALLEST_LEVEL) ** 2,
            gradually=self.penalty == "log",
        ):
            self.residual = self.received - self.members.signal()
        return admitted


def _leftover_notes(members: WorkingSet, residual: np.ndarray) -> list[str]:
    """A sentence if some cell of a device in play matches the residual better than noise could."""
    operator = members.operator
    if (level := rms(residual)) < _NEGLIGIBLE:
        return []
    beams = operator.beams(residual).astype(np.complex64)
    limit = level**2 * np.log(np.prod(operator.shape, dtype=float) / DEFAULT_FALSE_ALARM_RATE)
    for devices in in_batches(members.devices, operator.shape[1] * operator.shape[2]):
        if power(operator.sides[1].match_pilots(beams, operator.pilots[devices])).max() > limit:
            return [
                Note(
                    "low-rank",
                    f"a strong path is left unfitted: rank = {members.rank} may be too low; raise "
                    "rank",
                )
            ]
    return []
