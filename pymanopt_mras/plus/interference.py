"""Noise that is not white: louder in a few columns, or from a few directions."""

import numpy as np
from scipy import special

from ..arrays import energy, power
from ..detection.significance import noise_edge
from ..signal_model.faults import Faults
from ..signal_model.operator import Operator

_CHANCE = 1e-5  # that white noise makes any column seem loud
_LOUD = 3.0  # times what white noise reaches, which leaves room for errors of the fit
_NEGLIGIBLE = 1e-12  # the variance of a residual that is rounding, beside a signal of unit power


def coloured_noise(
    operator: Operator, residual: np.ndarray, devices: np.ndarray, *, least: float = 0.0
) -> tuple[Faults, float]:
    """What would whiten an (R, P) residual, and the nats that naming and whitening it cost.

    ``operator`` and ``residual`` are as they were before any such whitening. ``devices`` are the
    active ones. A direction must pass the share ``least`` of the loudest one; 1 leaves them all.
    """
    if energy(residual) < _NEGLIGIBLE * residual.size:
        return Faults(), 0.0
    (rows, columns), cost = residual.shape, 0.0
    weights = _column_weights(operator, residual, devices)
    if weights is not None and (spikes := _spikes(residual * weights, 0.0)):
        # An interferer's sidelobes reach every beam, so its own peaks look like loud columns.
        others = residual - spikes[0] @ (spikes[0].conj().T @ residual)
        weights = _column_weights(operator, others, devices)
    if weights is not None:
        cost = np.log(columns) * np.count_nonzero(weights < 1) - 2 * rows * np.log(weights).sum()
        residual = residual * weights
    numbers, mixing = operator.space.combiners, operator.space.mixing
    whitening = None
    for number in np.unique(numbers):
        if spikes := _spikes(part := residual[:, numbers == number], least):
            if whitening is None:
                count = 1 if mixing is None else len(mixing)
                whitening = np.tile(np.eye(rows, dtype=complex), (count, 1, 1))
            vectors, ratios = spikes
            whitening[number] += (vectors * (ratios**-0.5 - 1)) @ vectors.conj().T
            cost += (part.shape[1] + rows) * np.log(ratios).sum()
    return Faults(None, weights, whitening), float(cost)


def _column_weights(
    operator: Operator, residual: np.ndarray, devices: np.ndarray
) -> np.ndarray | None:
    rows, columns = residual.shape
    # The median over beams is deaf to what is left of a few paths.
    levels = np.median(power(operator.space.beams(residual)), axis=0)
    sent = power(operator.pilots[devices]).sum(axis=0) * columns / max(len(devices), 1)
    usual = np.median(levels) + 1e-300
    samples = max(rows / 2, 1)  # a median is worth about half of a mean
    reach = special.gammainccinv(samples, _CHANCE / columns) / samples
    loud = levels > usual * _LOUD * np.maximum(reach, sent)
    return np.sqrt(usual / np.where(loud, levels, usual)) if loud.any() else None


def _spikes(part: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The (R, k) directions far louder than the others, and their powers over the noise's."""
    (rows, columns), small = part.shape, min(part.shape)
    short = part if rows == small else part.T
    values = np.linalg.eigvalsh(short @ short.conj().T)[::-1]
    edge, count = _LOUD * noise_edge(rows, columns), 0
    while count < small // 4:
        noise = values[count + 1 :].sum() / (rows - count - 1) / (columns - count - 1)
        if values[count] <= max(edge * max(noise, _NEGLIGIBLE), least * values[0]):
            break
        count += 1
    if not count:
        return None
    noise = max(values[count:].sum() / (rows - count) / (columns - count), _NEGLIGIBLE)
    return np.linalg.svd(part, full_matrices=False)[0][:, :count], values[:count] / columns / noise
