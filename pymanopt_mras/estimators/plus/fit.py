"""All devices' terms, the messages between them, and the one score that compares fits.

A device with posterior mean ``s``, leverage ``L`` and cavity signal ``r`` sends the others its
extrinsic mean ``m = r - (I - L)^-1 (r - s)``: what it knows without the help of their own errors.
Its cavity is ``r = Y - sum of the others' m``. For Gaussian priors the fixed point is the exact
joint posterior mean. The cavity's noise is measured in each beam, so a crowded beam makes every
decision in it more careful, and less so as the beam is explained.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pymanopt_mras._helpers.arrays import energy, mean_power
from pymanopt_mras._helpers.progress import Progress, unseen
from pymanopt_mras.detection.significance import NOISE_FLOOR, loudness, shrunk_levels
from pymanopt_mras.detection.thresholds import FEW_ROWS, LEAST_FREE, WEAK
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.precision import precision_of
from .cavity import Cavity
from .leverage import Leverage
from .place_prior import PlacePrior
from .term import Channel, Term

_T = TypeVar("_T")
_MOST_OWN_LOAD = 0.7  # of one device in any beam; with more, its message would be mostly noise
_FEW_UNKNOWNS = 50  # fewer count as this many
_RESOLUTION = 0.3  # nats for each unknown, by which learning the priors alone moves the score
# Nats against channels that lie exactly on the grid; more on a few antennas, which cannot check it.
_OFF_GRID_ODDS = (12.0, 25.0)
_DIVERGED = 100.0  # nats for each unknown beyond the number of values
_MOST_FOR_SINGLE = 1e6  # energy over the noise, up to which rounding errors stay under the noise


@dataclass(frozen=True)
class _Message:
    """A device's posterior and extrinsic means as received, and its load in each beam."""

    signal: np.ndarray | float = 0.0
    extrinsic: np.ndarray | float = 0.0
    load: np.ndarray | float = 0.0


class Fit:
    """A term for each device that seems active, and what else the capture seems to hold.

    Args:
        operator: With no fault.
        prepared: (R, P), the signal.
        least_noise: The noise is taken to be no lower than this.

    Attributes:
        terms: By device.
        findings: By candidate, as in ``effects/``. The fit uses only their effects and costs.
        offsets: (N,) frequency offsets, in cycles a symbol.
        received: (R, P), the signal corrected for the faults.
        residual: (R, P), that less all posterior means.
        unheard: (R, P), that less all extrinsic means: a silent device's cavity.
        load: (beams,) the share of each beam's dimensions that the terms use.
        noise: The variance of the white noise.
        score: Minus the log evidence, in nats, as of the last :meth:`learn`. Less is better.
        history: The scores on the way here.
        settled: Whether no term has changed since the sweeps ended.
        capped: Whether a cap ended them.
        seeks_late: As in :class:`Cavity`.
        window_first: The same.
        is_batched: Whether the sweeps fit all devices together, as clusters of any width.
        damping: The share of a change of an extrinsic mean that is held back.
        progress: Is told of each sweep.
    """

    def __init__(self, operator: Operator, prepared: np.ndarray, least_noise: float | None) -> None:
        self.operator, self.prepared = operator, prepared
        self.least_noise = max(least_noise or 0.0, NOISE_FLOOR)
        self.findings: Mapping[Any, Any] = {}
        self.terms: dict[int, Term] = {}
        self._messages: dict[int, _Message] = {}
        self.offsets = np.zeros(operator.shape[0])
        self.received = self.residual = self.unheard = operator.corrected(prepared)
        self.load = np.zeros(operator.space.num_beams)
        self.history: list[float] = []
        self.settled, self.capped, self.damping = True, False, 0.0
        self.seeks_late, self.window_first, self.is_batched = False, True, False
        self.progress: Progress = unseen
        self.learn()

    def copy(self) -> "Fit":
        """A fit to try changes on. Terms and signals never change in place, so they are shared."""
        twin = copy.copy(self)
        twin.terms, twin._messages = dict(self.terms), dict(self._messages)
        twin.offsets, twin.history = self.offsets.copy(), list(self.history)
        return twin

    def set_findings(self, findings: Mapping[Any, Any]) -> None:
        """Change the findings. The terms keep their channels until they are refitted."""
        old, effects = self.operator, sum((x.effects for x in findings.values()), Effects())
        self.findings, self.operator, self.settled = findings, old.under(effects), not self.terms
        self.received = self.residual = self.unheard = self.operator.corrected(self.prepared)
        for device, was in self._messages.items():
            signal, extrinsic = (
                self.operator.carried(np.asarray(x), old, device)
                for x in (was.signal, was.extrinsic)
            )
            self._messages[device] = _Message(signal, extrinsic, was.load)
            self.residual, self.unheard = self.residual - signal, self.unheard - extrinsic
        self.learn()

    def learn(self) -> None:
        """Estimate what the devices share, the noise and the rays' prior, and score the fit."""
        size, (rows, columns) = self.operator.size, self.residual.shape
        self.unknowns = sum(term.unknowns for term in self.terms.values())
        left = energy(self.residual)
        # The noise variance if all that is left is noise; and as the typical beam has it.
        self.mean_noise = max(left / max(size - self.unknowns, rows / 2), self.least_noise)
        typical = np.median(self._levels(self.residual) / self._free) * (1 + 0.5 / columns**0.5)
        self.noise = max(min(self.mean_noise, float(typical)), self.least_noise)
        rays = {n: (r.points, r.margins) for n, term in self.terms.items() if (r := term.rays)}
        self.prior = PlacePrior(self.operator, rays, len(self.terms))
        self._loudness: float | None = None
        self._derived: dict[Callable, Any] = {}
        # The Bethe approximation: each term's cost was counted against a cavity that holds the
        # others' uncertainty too.
        overlap = sum(np.log1p(-message.load) for message in self._messages.values())
        overlap = np.mean(overlap - np.log(self._free))
        costs = sum(term.cost for term in self.terms.values()) + self._cost_of_findings
        costs += _OFF_GRID_ODDS[rows <= FEW_ROWS] * any(
            term.is_on_grid for term in self.terms.values()
        )
        # No posterior has more unknowns than there are values, so such a batch has diverged.
        costs += _DIVERGED * max(self.unknowns - size, 0) * self.is_batched
        self.score = float(
            size * (np.log(self.mean_noise) + overlap) + left / self.mean_noise + costs
        )

    def derived(self, function: Callable[["Fit"], _T]) -> _T:
        """``function(self)``, which is worked out only once until the fit changes."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]

    @property
    def scale(self) -> float:
        """The unknowns that changes of the score are measured against."""
        return max(self.unknowns, _FEW_UNKNOWNS)

    @property
    def resolution(self) -> float:
        """The nats by which two searches for the same fit may differ."""
        return _RESOLUTION * self.scale

    def ties_with(self, score: float) -> bool:
        """Whether this fit is no worse than a score, within what the approximation resolves."""
        return self.score < score + self.resolution

    def core(self) -> "Fit":
        """The fit without its weak devices, which may be what a fault made of the strong ones."""
        energies = {n: energy(term.signal) for n, term in self.terms.items()}
        if not (weak := [n for n in energies if energies[n] < WEAK * max(energies.values())]):
            return self
        twin = self.copy()
        for device in weak:
            twin.drop(device)
        twin.learn()
        return twin

    @property
    def loudness(self) -> float:
        """The power of the residual's strongest direction, over the most that noise would give."""
        if self._loudness is None:
            self._loudness = loudness(self.residual, self.mean_noise)
        return self._loudness

    @property
    def explains(self) -> bool:
        """Whether what is left could be noise."""
        return self.loudness <= 1

    @property
    def has_directions(self) -> bool:
        """Whether no term is free on every antenna."""
        return all(term.has_directions for term in self.terms.values())

    def devices(self) -> np.ndarray:
        """The devices that have a term."""
        return np.array(sorted(self.terms), dtype=int)

    def channels(self) -> dict[int, Channel]:
        """Each device's paths, taps or (M1, D) matrix, in physical units."""
        found = {n: term.channel(self.cavity(n)) for n, term in self.terms.items()}
        physical = self.operator.physical
        return {n: physical(n, x) if isinstance(x, np.ndarray) else x for n, x in found.items()}

    def rays(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The (k, d) points and (k, labels) gains of the devices that have rays."""
        wrapped = self.operator.atoms.wrapped
        return {n: (wrapped(r.points), r.gains) for n, x in self.terms.items() if (r := x.rays)}

    def signals(self) -> dict[int, np.ndarray]:
        """Each device's (R, P) posterior mean, as it was received."""
        return {n: np.asarray(message.signal) for n, message in self._messages.items()}

    def own_load(self, device: int) -> np.ndarray:
        """(beams,) one device's part of ``load``."""
        return np.asarray(self._messages[device].load)

    def cavity(self, device: int) -> Cavity:
        """A device's view. Its frequency offset is estimated afresh on the way."""
        frequency, own = self.operator.frequency, self._messages.get(device, _Message())
        signal, mean = self.unheard + own.extrinsic, own.signal
        if self.operator.system.max_frequency_offset:
            if device in self.terms:
                mean = mean * frequency.rotation(-self.offsets[device])
                self.offsets[device], turn = frequency.best_offset(mean, signal)
                mean = turn * mean
            signal = signal * frequency.rotation(-self.offsets[device])
        residual = signal - mean
        measured = self._levels(residual) / (1 - own.load)
        expected = self.noise * (1 - own.load) / self._free
        levels = np.maximum(shrunk_levels(measured, expected, signal.shape[1]), expected)
        single = energy(signal) * np.mean(1 / levels) < _MOST_FOR_SINGLE
        precision = precision_of(self.operator.space, levels, np.complex64 if single else complex)
        term, late = self.terms.get(device), (self.seeks_late, self.window_first)
        return Cavity(self.operator, device, signal, term, residual, precision, self.prior, *late)

    def put(self, cavity: Cavity, term: Term | None) -> None:
        """Replace a device's term with one fitted to its cavity."""
        device, new = cavity.device, _Message()
        if term is not None:
            leverage, load = self._bounded(term.leverage)
            left = (cavity.signal - term.signal).astype(cavity.kind, copy=False)
            # Leaving a column out cannot predict it worse than silence does. If it seems to, the
            # leverage is overstated, and would amplify the other devices' errors.
            limit = (1 + 1 / len(left[0])) * energy(cavity.signal)
            while energy(unheard := leverage.undo(self.operator.space, left)) > limit:
                if load.max() < 0.01:
                    break
                leverage, load = leverage * 0.5, load / 2
            extrinsic = self._turned(device, cavity.signal - unheard)
            if self.damping and device in self.terms:
                extrinsic += self.damping * (self._messages[device].extrinsic - extrinsic)
            new = _Message(self._turned(device, term.signal), extrinsic, load)
        self._send(device, term, new)

    def drop(self, device: int) -> None:
        """Take a device out."""
        self._send(device, None, _Message())

    def _send(self, device: int, term: Term | None, new: _Message) -> None:
        old, self.settled = self._messages.pop(device, _Message()), False
        self.residual = self.residual + (old.signal - new.signal)
        self.unheard = self.unheard + (old.extrinsic - new.extrinsic)
        self.load = self.load + (new.load - old.load)
        if term is None:
            self.terms.pop(device, None)
        else:
            self.terms[device], self._messages[device] = term, new

    def adopt(self, terms: Mapping[int, Term], exact: float | None = None) -> None:
        """Replace all terms by some that were fitted together, and so are at a fixed point.

        ``exact`` is minus their log evidence, where that is known without the approximation.
        """
        if self.terms:
            self.terms, self._messages, self.load = {}, {}, 0 * self.load
            self.residual = self.unheard = self.received
            if not terms:
                self.learn()
        if terms:
            space = self.operator.space
            signals = {n: self._turned(n, term.signal) for n, term in terms.items()}
            self.terms, self.residual = dict(terms), self.received - sum(signals.values())
            total = Leverage.total([term.leverage for term in terms.values()])
            unheard = total.capped(0.98).undo(space, self.residual)
            for device, term in terms.items():
                leverage, load = self._bounded(term.leverage)
                extrinsic = signals[device] - leverage.apply(space, unheard)
                self._messages[device] = _Message(signals[device], extrinsic, load)
                self.unheard, self.load = self.unheard - extrinsic, self.load + load
            self.learn()
        if exact is not None:
            self.score = exact + self._cost_of_findings

    def _levels(self, signal: np.ndarray) -> np.ndarray:
        """(beams,) an (R, P) signal's mean power."""
        return mean_power(self.operator.space.beams(signal.astype(np.complex64))).astype(float)

    def _turned(self, device: int, signal: np.ndarray) -> np.ndarray:
        offset = self.offsets[device]
        return signal * self.operator.frequency.rotation(offset) if offset else signal

    def _bounded(self, leverage: Leverage) -> tuple[Leverage, np.ndarray]:
        """A leverage that leaves some dimensions free; and its load."""
        space = self.operator.space
        if space.squint:  # at the band's top, opposite beams alias, and their loads would add up
            leverage = leverage.capped(float(np.median(leverage.largest())))
        load = leverage.in_beams(space)
        if load.max() < 1 - _MOST_OWN_LOAD:  # else a direction between the beams might pass 1
            return leverage, load
        shrink = min(_MOST_OWN_LOAD / float(leverage.largest().max()), 1.0)
        return leverage * shrink, shrink * load

    @property
    def _cost_of_findings(self) -> float:
        space, stating = self.operator.space, sum(x.cost for x in self.findings.values())
        return stating + self.operator.effects.log_jacobian(space.num_rows, space.combiners)

    @property
    def _free(self) -> np.ndarray:
        return np.maximum(1 - self.load, LEAST_FREE)
