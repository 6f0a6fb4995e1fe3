"""The shared floor: free gains on every antenna and symbol, under one delay profile a device.

Nothing is assumed of the array, or of how a channel changes, so its answer has little bias.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, power
from pymanopt_mras.detection.decoys import Claim, ghosts
from pymanopt_mras.detection.error_bars import ErrorBar
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import Taps
from ..free.profiles import Covariance, Profiles
from ..free.term import naming_taps
from .symbols import PilotSymbol

_STEPS = 19  # of the fixed point


def with_shared_profile(
    operator: Operator,
    parts: list[PilotSymbol],
    received: np.ndarray,
    devices: np.ndarray,
    false_alarm_rate: float,
) -> list[Solution]:
    """Each symbol's solution of an (R, P) signal, among these devices; none if it cannot apply."""
    if operator.system.combiner is not None or operator.missing is not None:
        return []
    scores = np.zeros(operator.shape[0])
    while len(devices):
        model = _learnt(operator, parts, received, devices)
        claims, residual = _claims(model)
        scores[devices] = [claims[n].score if n in claims else 0 for n in devices.tolist()]

        def without(doubted: list[int], devices: np.ndarray = devices) -> np.ndarray:
            rest = np.setdiff1d(devices, doubted)
            return _claims(_learnt(operator, parts, received, rest))[1] if len(rest) else received

        doubts = ghosts(operator, claims, residual, false_alarm_rate, without, is_steady=False)
        scores[list(doubts)] = list(doubts.values())
        if (passed := scores[devices] >= -np.log(false_alarm_rate)).all():
            naming = sum(naming_taps(operator, max(x.taps, 1)) for x in claims.values())
            return [
                _solution(model, *each, scores, naming / len(parts))
                for each in zip(parts, model.parts, model.covariances(), strict=True)
            ]
        devices = devices[passed]
    return []


def _learnt(
    operator: Operator, parts: list[PilotSymbol], received: np.ndarray, devices: np.ndarray
) -> Profiles:
    """The profiles, from a start in which these devices have every delay."""
    frequency, level = operator.frequency, power(received).mean()
    columns = [frequency.symbols == part.symbol for part in parts]
    model = Profiles(operator, received, level / 100, parts=columns)
    # An alias matters only if there is another device to take it from.
    is_alias = np.array([frequency.is_alias(n, model.delays) for n in devices.tolist()])
    rows, delays = np.nonzero(~is_alias | (len(devices) == 1))
    no_offset = np.full(len(rows), len(frequency.search_offsets) // 2)
    variances = np.full(len(rows), level * received.shape[1] / len(rows))
    model.add(np.column_stack([devices[rows], delays, no_offset]), variances)
    for _ in range(_STEPS):
        model.step(fading=True)
    return model


def _claims(model: Profiles) -> tuple[dict[int, Claim], np.ndarray]:
    """What the model says of each device, and the (R, P) residual."""
    owners, (rows, columns) = model.keys[:, 0], model.received.shape
    shares, claims = model.variances * model.statistics(model.waves)[1], {}
    covariances = model.covariances()
    for device in np.unique(owners).tolist():
        own, signal = owners == device, np.zeros_like(model.received)
        for part, covariance in zip(model.parts, covariances, strict=True):
            waves = model.waves[own][:, part]
            signal[:, part] = covariance.dual @ adjoint(waves) * model.variances[own] @ waves
        taps, unknowns = shares[own].sum() / len(model.parts), shares[own].sum() * rows + 1e-9
        heard, naming = energy(signal) / model.noise, naming_taps(model.operator, max(taps, 1))
        score = max(heard - unknowns * np.log1p(heard / unknowns) - naming, 0)
        claims[device] = Claim(signal, score, model.noise, shares.sum() / columns, unknowns, taps)
    return claims, model.received - sum(claim.signal for claim in claims.values())


def _solution(
    model: Profiles,
    part: PilotSymbol,
    columns: np.ndarray | slice,
    covariance: Covariance,
    scores: np.ndarray,
    naming: float,
) -> Solution:
    """One symbol's, with its devices numbered as in its own operator."""
    system, frequency = part.operator.system, part.operator.frequency
    solution = Solution({}, model.noise, [], StopReason.CONVERGED, score=covariance.cost + naming)
    solution.significance, solution.errors = scores[part.devices], {}
    solution.noise_energy = model.noise * covariance.dual.size
    shown = len(covariance.dual) / system.num_antennas
    for number in np.flatnonzero(np.isin(part.devices, model.keys[:, 0])).tolist():
        own = model.keys[:, 0] == part.devices[number]
        norm = model.operator.frequency.norms[part.devices[number]]
        variances, delays = model.variances[own] / norm**2, model.delays[model.keys[own, 1]]
        weighted = (norm * variances)[:, None] * model.waves[own][:, columns]
        taps = np.zeros((len(delays), system.num_antennas), complex)
        taps[:, system.antennas] = weighted.conj() @ covariance.dual.T
        solution.channels[number] = Taps(taps, delays)
        posterior = np.diag(variances) - (covariance.solve(weighted) @ adjoint(weighted)).T
        spans = range(system.num_subcarriers), frequency.span(number)
        errors = (abs(np.vdot(frequency.mean_gram(delays, x), posterior).real) for x in spans)
        whole, inside = (shown * error + (1 - shown) * variances.sum() for error in errors)
        solution.errors[number] = ErrorBar(whole, inside, spans[1])
    return solution
