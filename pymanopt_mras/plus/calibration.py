"""The antennas' own gains, learnt from what the fit leaves on each.

With the channels held, the signal is linear in the gains ``g``. Their prior is ``CN(1, v)`` with
one learnt ``v``, and an antenna far outside it, as a dead one is, gets a variance of its own.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import phasors, power
from ..signal_model.operator import Operator
from ..signal_model.responses import Taps, response
from .cavity import Posterior
from .clusters.fit import ClusterFit
from .fit import Fit
from .terms.free import Free

_OUTLIER = 14.0  # variances; about one antenna in a million passes it by chance
_ONE_PATH = 0.5  # the share of a device's power that its first singular vector needs to calibrate


def estimate_gains(fit: Fit | ClusterFit) -> tuple[np.ndarray, float, float]:
    """(M,) gains; the nats that they gain over the present ones; and what they cost."""
    operator, space = fit.operator, fit.operator.space
    rows = operator.system.antennas
    present = np.ones(len(rows)) if space.gains is None else space.gains[rows]
    signal = _on_antennas(fit, present)
    gram: Any
    if space.mixing is None:
        gram, slope = sparse.diags_array(power(signal).sum(axis=1)), np.vecdot(signal, fit.residual)
    else:
        gram, slope = np.zeros((len(rows),) * 2, complex), np.zeros(len(rows), complex)
        for number in np.unique(space.combiners):
            mixing, columns = space.mixing[number], space.combiners == number
            own = signal[:, columns]
            gram += (mixing.conj().T @ mixing) * (own.conj() @ own.T)
            slope += np.vecdot(own, mixing.conj().T @ fit.residual[:, columns])
    gram, slope = gram / fit.noise, slope / fit.noise
    matches = slope + gram @ (present - 1)
    seen, errors, _ = _posterior(gram, matches, np.ones(len(rows)))
    # A factor common to all antennas belongs to the channels.
    shared = (
        np.median(seen.real) + 1j * np.median(seen.imag) if np.median(np.abs(seen)) < 0.5 else 0
    )
    seen, matches = seen - shared, matches - shared * gram.sum(axis=1)
    common = max(np.median(power(seen) - np.log(2) * errors) / np.log(2), 0)
    common = max(
        common * (common > 4 * np.median(errors) / np.sqrt(len(rows))), 1e-6 * errors.min()
    )
    outliers = power(seen) > _OUTLIER * (common + errors)
    mean, _, cost = _posterior(gram, matches, np.where(outliers, power(seen), common))
    gains = np.ones(operator.system.num_antennas, dtype=complex)
    gains[rows] += mean
    # What they gain is counted with that common factor at its best, before and after.
    step, along = gains[rows] - present, gram @ present
    size, rise = np.vdot(present, along).real + 1e-300, np.vdot(present, slope)
    gained = 2 * np.vdot(step, slope).real - np.vdot(step, gram @ step).real
    gained += (abs(rise - np.vdot(along, step)) ** 2 - abs(rise) ** 2) / size
    return gains, float(gained), cost + outliers.sum() * np.log(len(rows))


def _posterior(
    gram: Any, matches: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean, the variances and the cost. A sparse ``gram`` is diagonal."""
    if not sparse.issparse(gram):
        posterior = Posterior(gram, matches, variances)
        return posterior.mean, posterior.spread, posterior.cost
    spread = 1 / (gram.diagonal() + 1 / variances)
    mean = spread * matches
    return mean, spread, float(np.sum(power(mean) / variances + np.log(variances / spread)))


def with_gains(operator: Operator, gains: np.ndarray) -> Operator:
    """The same operator behind other gains."""
    return Operator(operator.system, faults=replace(operator.faults, gains=gains))


def gains_from_one_path(fit: Fit) -> np.ndarray | None:
    """(M,) the phases of the device nearest to one plane wave, for an array of unknown phases."""
    operator, best, vector = fit.operator, _ONE_PATH, None
    if operator.system.combiner is not None or operator.system.num_delays == 1:
        return None
    for device, term in fit.terms.items():
        channel = term.channel(fit.cavity(device))
        if isinstance(channel, Taps):
            left, values, _ = np.linalg.svd(
                channel.gain.T @ operator.frequency.waves(channel.delay), False
            )
            if (share := values[0] ** 2 / (values @ values)) > best:
                best, vector = share, left[:, 0]
    return None if vector is None else phasors(np.angle(vector))


def is_free(fit: Fit | ClusterFit) -> bool:
    """Whether any term has its own gain on every antenna, which leaves none to calibrate."""
    return isinstance(fit, Fit) and any(
        isinstance(getattr(term, "parts", [term])[0], Free) for term in fit.terms.values()
    )


def _on_antennas(fit: Fit | ClusterFit, gains: np.ndarray) -> np.ndarray:
    """(Mp, P) the fitted signal before the gains, with the columns' weights."""
    operator, system = fit.operator, fit.operator.system
    if system.combiner is None:
        rows = fit.received - fit.residual
        if (whitening := operator.faults.whitening) is not None:
            rows = np.linalg.solve(whitening[0], rows)
        return rows / gains[:, None]
    frequency, signal = (
        operator.frequency,
        np.zeros((system.num_antennas, len(operator.columns)), complex),
    )
    if isinstance(fit, Fit):
        channels = {n: term.channel(fit.cavity(n)) for n, term in fit.terms.items()}
    else:
        channels = dict(fit.clusters.matrices())
    for device, channel in channels.items():
        if isinstance(channel, np.ndarray):
            channel = operator.physical(device, channel)
        pilot = frequency.pilots[device] * frequency.norms[device]
        turns = frequency.rotation(fit.offsets[device]) if isinstance(fit, Fit) else 1
        signal += response(system, channel, frequency.subcarriers) * (pilot * turns)
    return signal
