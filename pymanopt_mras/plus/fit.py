"""All devices' terms, and the messages between them.

A device with posterior mean ``s``, leverage ``L`` and cavity signal ``r`` sends the others its
extrinsic mean ``m = r - (I - L)^-1 (r - s)``: what it knows without the help of their own errors.
Its cavity is ``r = Y - sum of the others' m``. For Gaussian priors the fixed point is the exact
joint posterior mean. The cavity's noise is measured in each beam, so a crowded beam makes every
decision in it more careful, and less so as the beam is explained.
"""

import copy
from dataclasses import dataclass

import numpy as np

from .. import memory
from ..arrays import energy, from_root, inverse_root, mean_power
from ..detection.significance import NEARLY_NOISE, NOISE_FLOOR, looks_like_noise, shrunk_levels
from ..signal_model.operator import Operator
from .cavity import Cavity, Term, unknowns
from .offsets import best_offset
from .place_prior import PlacePrior

_LEAST_FREE = 0.15  # the share of a beam's dimensions that always counts as unused
_RETREATS = 6
_MATRICES = 20  # of R x R entries, held at once


@dataclass(frozen=True)
class _Message:
    """A device's posterior and extrinsic means as received, and its load in each beam."""

    signal: np.ndarray | float = 0.0
    extrinsic: np.ndarray | float = 0.0
    load: np.ndarray | float = 0.0


class Fit:
    """A term for each device that seems active.

    Attributes:
        terms: By device.
        offsets: (N,) frequency offsets, in cycles a symbol.
        residual: (R, P), the signal less all posterior means.
        surprise: (R, P), the signal less all extrinsic means: a silent device's cavity.
        load: (beams,) the share of each beam's dimensions that the terms use.
        noise: The variance of the white noise.
        prior: Where rays are expected.
        seeks_late: As in :class:`Cavity`.
        window_first: The same.
        damping: The share of a change of an extrinsic mean that is held back.
    """

    def __init__(self, operator: Operator, received: np.ndarray, least_noise: float | None) -> None:
        rows = operator.space.num_rows
        memory.require(
            _MATRICES * 16 * rows**2 * len(operator.space.sample),
            f"mras-plus, on {rows} antennas and channels that are not plainly clusters,",
            'pass fewer antennas, or model="clusters"',
        )
        self.operator, self.received = operator, received
        self.least_noise = max(least_noise or 0.0, NOISE_FLOOR)
        self.terms: dict[int, Term] = {}
        self._messages: dict[int, _Message] = {}
        self.offsets = np.zeros(operator.shape[0])
        self.residual = self.surprise = received
        self.load = np.zeros(operator.space.search_atoms.shape[1])
        self.history: list[float] = []
        self.damping = 0.0
        self.seeks_late, self.window_first = False, True
        self.learn()

    def copy(self) -> "Fit":
        """A fit to try changes on. Terms and signals never change in place, so they are shared."""
        twin = copy.copy(self)
        twin.terms, twin._messages = dict(self.terms), dict(self._messages)
        twin.offsets, twin.history = self.offsets.copy(), list(self.history)
        return twin

    def learn(self) -> None:
        """Estimate what the devices share: the noise, and the prior of the rays' places."""
        levels = self._levels(self.residual) / self._free(self.load)
        typical = np.median(levels) * (1 + 0.5 / np.sqrt(self.residual.shape[1]))
        self.noise = max(min(self.mean_noise, float(typical)), self.least_noise)
        rays = {n: rays for n, term in self.terms.items() if (rays := getattr(term, "rays", None))}
        margins = [
            getattr(term, "parts", [term])[0].margins for n, term in self.terms.items() if n in rays
        ]
        self.prior = PlacePrior(
            self.operator, rays, len(self.terms), np.concatenate([[], *margins])
        )

    def devices(self) -> np.ndarray:
        """The devices that have a term."""
        return np.array(sorted(self.terms), dtype=int)

    def own_load(self, device: int) -> np.ndarray:
        """(beams,) one device's part of ``load``."""
        return np.asarray(self._messages[device].load)

    @property
    def unknowns(self) -> float:
        """The effective number of complex values fitted."""
        return sum(unknowns(term) for term in self.terms.values())

    @property
    def mean_noise(self) -> float:
        """The noise variance if all that is left is noise."""
        size = self.operator.size
        free = max(size - self.unknowns, size / self.residual.shape[1] / 2)
        return max(energy(self.residual) / free, self.least_noise)

    @property
    def explains(self) -> bool:
        """Whether what is left could be noise."""
        return looks_like_noise(self.residual, noise=self.mean_noise)

    @property
    def nearly_explains(self) -> bool:
        """Whether it is barely more than noise."""
        return looks_like_noise(self.residual, NEARLY_NOISE, self.mean_noise)

    def cavity(self, device: int) -> Cavity:
        """A device's view. Its frequency offset is estimated afresh on the way."""
        space, frequency = self.operator.space, self.operator.frequency
        own = self._messages.get(device, _Message())
        signal, mean = self.surprise + own.extrinsic, own.signal
        if self.operator.system.max_frequency_offset:
            if device in self.terms:
                expected = self.terms[device].signal
                self.offsets[device], turn = best_offset(frequency, expected, signal)
                mean = turn * expected
            signal = signal * frequency.rotation(-self.offsets[device])
        measured = self._levels(signal - mean) / (1 - own.load)
        expected = self.noise * (1 - own.load) / self._free(self.load)
        levels = np.maximum(shrunk_levels(measured, expected, signal.shape[1]), expected)
        return Cavity(
            self.operator,
            device,
            signal,
            space.precision(levels),
            self.prior,
            self.seeks_late,
            self.window_first,
        )

    def put(self, cavity: Cavity, term: Term | None) -> None:
        """Replace a device's term with one fitted to its cavity."""
        device, space, new = cavity.device, self.operator.space, _Message()
        if term is not None:
            leverage, load = self._bounded(term.leverage)
            left = (cavity.signal - term.signal).astype(cavity.kind, copy=False)
            # Leaving a column out cannot predict it worse than silence does. If it seems to, the
            # leverage is overstated, and would amplify the other devices' errors.
            for _ in range(_RETREATS):
                undo = _inverse_of_rest(leverage)
                surprise = space.apply(undo[space.nearest], left)
                if energy(surprise) <= (1 + 1 / len(left[0])) * energy(cavity.signal):
                    break
                leverage, load = leverage / 2, load / 2
            extrinsic = self._turned(device, cavity.signal - surprise)
            if self.damping and device in self.terms:
                extrinsic += self.damping * (self._messages[device].extrinsic - extrinsic)
            new = _Message(self._turned(device, term.signal), extrinsic, load)
        old = self._messages.pop(device, _Message())
        self.residual = self.residual + (old.signal - new.signal)
        self.surprise = self.surprise + (old.extrinsic - new.extrinsic)
        self.load = self.load + (new.load - old.load)
        if term is None:
            self.terms.pop(device, None)
        else:
            self.terms[device], self._messages[device] = term, new

    def adopt(self, terms: dict[int, Term]) -> None:
        """Start a blank fit from terms that were fitted together, and so are at a fixed point."""
        if not terms:
            return
        signals = {n: self._turned(n, term.signal) for n, term in terms.items()}
        self.terms, self.residual = dict(terms), self.received - sum(signals.values())
        total = np.sum([term.leverage for term in terms.values()], axis=0)
        values, basis = np.linalg.eigh(total)
        undo = (basis / np.maximum(1 - values, 0.02)[:, None]) @ basis.conj().swapaxes(1, 2)
        space = self.operator.space
        surprise = space.apply(undo[space.nearest], self.residual)
        for device, term in terms.items():
            leverage, load = self._bounded(term.leverage)
            extrinsic = signals[device] - space.apply(leverage[space.nearest], surprise)
            self._messages[device] = _Message(signals[device], extrinsic, load)
            self.surprise, self.load = self.surprise - extrinsic, self.load + load
        self.learn()

    def description_length(self) -> float:
        """Minus the log evidence of the whole fit, in nats, by the Bethe approximation."""
        noise, size = self.mean_noise, self.operator.size
        # Each term's cost was counted against a cavity that holds the others' uncertainty too.
        overlap = sum(np.log1p(-message.load) for message in self._messages.values())
        overlap = np.mean(overlap - np.log(self._free(self.load)))
        costs = sum(term.cost for term in self.terms.values())
        return float(size * (np.log(noise) + overlap) + energy(self.residual) / noise + costs)

    def _levels(self, signal: np.ndarray) -> np.ndarray:
        """(beams,) an (R, P) signal's mean power."""
        return mean_power(self.operator.space.beams(signal.astype(np.complex64))).astype(float)

    def _turned(self, device: int, signal: np.ndarray) -> np.ndarray:
        offset = self.offsets[device]
        return signal * self.operator.frequency.rotation(offset) if offset else signal

    def _bounded(self, leverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A leverage that leaves some dimensions free; and its load."""
        space = self.operator.space
        if space.squint:  # at the band's top, opposite beams alias, and their loads would add up
            values, basis = np.linalg.eigh(leverage)
            values = np.minimum(values, np.median(values[:, -1]))
            leverage = (basis * values[:, None]) @ basis.conj().swapaxes(1, 2)
        load = space.in_beams(leverage)
        largest = load.max()
        if largest > 2 * _LEAST_FREE:  # then a direction between the beams might pass 1
            largest = np.linalg.eigvalsh(leverage).max()
        shrink = min((1 - 2 * _LEAST_FREE) / max(float(largest), 1e-9), 1.0)
        return shrink * leverage, shrink * load

    @staticmethod
    def _free(load: np.ndarray) -> np.ndarray:
        return np.maximum(1 - load, _LEAST_FREE)


def _inverse_of_rest(leverage: np.ndarray) -> np.ndarray:
    """``(I - L)^-1`` for each of a stack."""
    return np.array(
        [
            from_root(inverse_root(np.eye(len(each), dtype=each.dtype) - each, 0)[0])
            for each in leverage
        ]
    )
