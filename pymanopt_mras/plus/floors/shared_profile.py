"""Free gains on every antenna and symbol, under one delay profile for each device.

Row m of symbol s is a draw from ``CN(0, noise I + sum_i g_i a_si a_si^H)``, where ``a_si`` is a
device's pilot in that symbol at one delay. The variances ``g`` and the noise climb the evidence by
the fixed point of ``profile.py``. Nothing is assumed of the array, or of how a channel changes.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import adjoint, energy, hermitian_inverse, power
from ...detection.decoys import Claim, ghosts
from ...error_bars import ErrorBar
from ...signal_model.operator import Operator
from ...signal_model.responses import Taps
from ...solution import Solution, StopReason
from ..free.start import SPARSITY
from ..free.term import naming_taps
from .symbols import Part

_STEPS = 20
_FAINTEST = 1e-4  # share of a gain that the data decide, below which an atom is dropped
_LEAST_NOISE = 1e-12


class _Posterior(NamedTuple):
    """Of one symbol: its (k, P) atoms, ``C^-1``, the log of ``det C``, and ``Y C^-1``."""

    atoms: np.ndarray
    inverse: np.ndarray
    log_determinant: float
    dual: np.ndarray


class _Profiles:
    """The learnt model: each atom's device, delay and variance, and each symbol's posterior."""

    def __init__(
        self, operator: Operator, parts: list[Part], signals: list[np.ndarray], devices: np.ndarray
    ) -> None:
        frequency = operator.frequency
        delays = frequency.search_delays[: frequency.num_timely]
        # An alias matters only if there is another device to take it from.
        is_alias = {n: frequency.is_alias(n, delays) & (len(devices) > 1) for n in devices.tolist()}
        keys = [(n, delay) for n in is_alias for delay in delays[~is_alias[n]]]
        self.owners, self.delays = (np.array(side) for side in zip(*keys, strict=True))
        whole = frequency.atoms(self.owners, self.delays) * frequency.norms[self.owners, None]
        atoms = [whole[:, frequency.symbols == part.symbol] for part in parts]
        level = np.mean([power(signal).mean() for signal in signals])
        self.variances = level / len(keys) / power(whole).mean(axis=1)
        self.noise = level / 100
        self._fading = 1 + SPARSITY / np.sqrt(len(signals) * len(signals[0]))
        for left in reversed(range(_STEPS)):
            self.posteriors = [self._posterior(*pair) for pair in zip(atoms, signals, strict=True)]
            each = self.posteriors
            found = np.sum([power(x.dual @ adjoint(x.atoms)).mean(axis=0) for x in each], axis=0)
            self.expected = np.sum([np.vecdot(x.atoms, x.atoms @ x.inverse).real for x in each], 0)
            kept = (self.variances * self.expected > _FAINTEST) | (found > self.expected)
            if left:
                self._step(found, kept)
                atoms = [own[kept] for own in atoms]

    def _posterior(self, atoms: np.ndarray, signal: np.ndarray) -> _Posterior:
        inverse, size = hermitian_inverse((adjoint(atoms) * self.variances) @ atoms, self.noise)
        return _Posterior(atoms, inverse, size, signal @ inverse)

    def _step(self, found: np.ndarray, kept: np.ndarray) -> None:
        left = sum(energy(x.dual) / len(x.dual) for x in self.posteriors)
        free = sum(x.inverse.trace().real for x in self.posteriors)
        self.noise = max(self.noise * left / free, _LEAST_NOISE)
        self.variances = (
            self.variances * found / self._fading / np.maximum(self.expected, 1e-300)
        )[kept]
        self.owners, self.delays = self.owners[kept], self.delays[kept]

    def gains(self, posterior: _Posterior) -> np.ndarray:
        """(k, R) the posterior means in one symbol."""
        return self.variances[:, None] * (posterior.dual @ adjoint(posterior.atoms)).T

    def taps(self, device: int) -> float:
        """How many of a device's taps the data decide, in the mean over the symbols."""
        own = self.owners == device
        return float(self.variances[own] @ self.expected[own]) / len(self.posteriors)


def with_shared_profile(
    operator: Operator,
    parts: list[Part],
    signals: list[np.ndarray],
    devices: np.ndarray,
    false_alarm_rate: float,
) -> list[Solution]:
    """A solution for each symbol, among these devices; none if the model does not apply."""
    if operator.system.combiner is not None or operator.missing is not None:
        return []
    scores = np.zeros(operator.shape[0])
    while len(devices):
        model = _Profiles(operator, parts, signals, devices)
        claims, residual = _claims(operator, parts, signals, model)
        scores[devices] = [claims[n].score if n in claims else 0 for n in devices.tolist()]

        def without(doubted: list[int], devices: np.ndarray = devices) -> np.ndarray:
            if not len(rest := np.setdiff1d(devices, doubted)):
                return _side_by_side(parts, signals)
            return _claims(operator, parts, signals, _Profiles(operator, parts, signals, rest))[1]

        doubts = ghosts(operator, claims, residual, false_alarm_rate, without, is_steady=False)
        scores[list(doubts)] = list(doubts.values())
        if (passed := scores[devices] >= -np.log(false_alarm_rate)).all():
            naming = sum(naming_taps(operator, max(model.taps(n), 1)) for n in claims) / len(parts)
            pairs = zip(parts, signals, model.posteriors, strict=True)
            return [_solution(*each, model, scores, naming) for each in pairs]
        devices = devices[passed]
    return []


def _side_by_side(parts: list[Part], signals: list[np.ndarray]) -> np.ndarray:
    """(R, P) from each symbol's columns."""
    return np.hstack(signals)[:, np.argsort(np.concatenate([part.columns for part in parts]))]


def _claims(
    operator: Operator, parts: list[Part], signals: list[np.ndarray], model: _Profiles
) -> tuple[dict[int, Claim], np.ndarray]:
    """What the model says of each device, and the (R, P) residual."""
    gains, claims = [model.gains(each) for each in model.posteriors], {}
    taps = {n: model.taps(n) for n in np.unique(model.owners).tolist()}
    load = sum(taps.values()) * len(parts) / len(operator.columns)
    for device, count in taps.items():
        own = model.owners == device
        pieces = [
            x[own].T @ each.atoms[own] for x, each in zip(gains, model.posteriors, strict=True)
        ]
        signal, unknowns = _side_by_side(parts, pieces), count * len(parts) * len(signals[0]) + 1e-9
        heard = energy(signal) / model.noise
        score = heard - unknowns * np.log1p(heard / unknowns) - naming_taps(operator, max(count, 1))
        claims[device] = Claim(signal, max(score, 0), model.noise, load, unknowns, count)
    return claims, _side_by_side(parts, signals) - sum(claim.signal for claim in claims.values())


def _solution(
    part: Part,
    signal: np.ndarray,
    posterior: _Posterior,
    model: _Profiles,
    scores: np.ndarray,
    naming: float,
) -> Solution:
    """One symbol's, with its devices numbered as in its own operator."""
    system, frequency, gains = part.operator.system, part.operator.frequency, model.gains(posterior)
    solution = Solution(
        {}, model.noise, [], StopReason.CONVERGED, significance=scores[part.devices]
    )
    solution.score = (
        np.vdot(signal, posterior.dual).real + len(signal) * posterior.log_determinant + naming
    )
    solution.noise_energy, solution.errors = model.noise * signal.size, {}
    shown = len(signal) / system.num_antennas
    for number in np.flatnonzero(np.isin(part.devices, model.owners)).tolist():
        own = model.owners == part.devices[number]
        variances = model.variances[own]
        weighted = model.variances[own, None] * posterior.atoms[own]
        covariance = np.diag(variances) - (weighted @ posterior.inverse @ adjoint(weighted)).T
        taps = np.zeros((own.sum(), system.num_antennas), complex)
        taps[:, system.antennas] = gains[own]
        solution.channels[number] = Taps(taps, model.delays[own])
        spans = range(system.num_subcarriers), frequency.span(number)
        errors = (
            np.vdot(frequency.mean_gram(model.delays[own], x), covariance).real for x in spans
        )
        whole, inside = (shown * abs(error) + (1 - shown) * variances.sum() for error in errors)
        solution.errors[number] = ErrorBar(whole, inside, spans[1])
    return solution
