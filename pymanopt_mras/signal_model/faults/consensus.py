"""What the devices' strongest paths have in common.

On a small array, a few more rays take up a fault of the receiver, and leave nothing of it in the
residual. It still bends every device's strongest path alike, while multipath bends each its own
way.
"""

import numpy as np

from ...arrays import energy, phasors, power
from ..front_end import centred_phases
from .base import Explanation

AGREED = 3.5  # standard deviations, from which the devices agree
_MOST_DEVICES = 8


def despread(fit: Explanation) -> list[np.ndarray]:
    """The strongest devices' own (R, P) signals, less their pilots and their strongest delays."""
    operator, frequency = fit.operator, fit.operator.frequency
    signals = sorted(fit.signals().items(), key=lambda item: -energy(item[1]))[:_MOST_DEVICES]
    slopes = centred_phases(operator.system, frequency.subcarriers)
    waves = phasors(
        -np.outer(slopes, frequency.search_delays[: frequency.num_timely]), np.complex64
    )
    found = []
    for device, signal in signals:
        sent = frequency.pilots[device] * frequency.rotation(fit.offsets[device])
        own = (operator.restore(signal + fit.residual) * sent.conj()).astype(np.complex64)
        found.append(own * waves[:, power(own @ waves).sum(axis=0).argmax()])
    return found


def agreement(vectors: np.ndarray, freedom: float) -> float:
    """The rows' mean cosine, in standard deviations of that of rows with so many random parts."""
    units = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)
    # Neighbours that are alike leave fewer, by Bartlett's formula.
    alike = float(np.mean(np.abs(np.vecdot(units[:, 1:], units[:, :-1])))) ** 2
    freedom *= (1 - alike) / (1 + alike)
    pairs = len(units) * (len(units) - 1) / 2
    return (energy(units.sum(axis=0)) - len(units)) / 2 * float(np.sqrt(freedom / max(pairs, 1)))
