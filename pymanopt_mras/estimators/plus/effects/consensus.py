"""Antenna errors, estimated from what the devices' strongest paths have in common.

On a small array, a few extra rays can absorb a fault of the receiver, so that the residual does
not show it. But the fault changes every device's strongest path in the same way, while multipath
changes each one differently.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import energy, phasors
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.signal_model.receiver import centred_phases
from ..fit import Fit

AGREED = 3.5  # standard deviations, from which the devices agree
_MOST_DEVICES = 6
_CROWD = 16  # devices
_ROWS = 16  # that are enough to find a delay


def despread(fit: Fit) -> list[np.ndarray]:
    """The strongest devices' (R, P) signals, with their pilots and strongest delays removed.

    There are none if the fit lies on the grid, since such a fit cannot absorb a fault. There are
    also none if many devices are active, since they share scatterers and would agree by chance.
    """
    signals = {} if all(term.is_on_grid for term in fit.terms.values()) else fit.signals()
    signals = signals if len(signals) <= _CROWD else {}
    strongest = sorted(signals, key=lambda n: -energy(signals[n]))[:_MOST_DEVICES]
    return [_despread(fit, n, signals[n]) for n in strongest]


def _despread(fit: Fit, device: int, signal: np.ndarray) -> np.ndarray:
    operator, frequency = fit.operator, fit.operator.frequency
    own = operator.restore(signal + fit.residual).astype(np.complex64)
    own *= frequency.rotation(-fit.offsets[device])
    some = Residual(operator, own[:: max(len(own) // _ROWS, 1)])
    (delay,) = some.strongest_taps(np.array([device])).delays
    slopes = centred_phases(operator.system, frequency.subcarriers)
    own *= frequency.pilots[device].conj() * phasors(-delay * slopes)
    return own


def agreement(vectors: np.ndarray, freedom: float) -> float:
    """The rows' mean cosine, in standard deviations of that of rows with so many random parts."""
    units = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)
    # Neighbours that are alike leave fewer, by Bartlett's formula.
    alike = float(np.mean(np.abs(np.vecdot(units[:, 1:], units[:, :-1])))) ** 2
    freedom *= (1 - alike) / (1 + alike)
    pairs = len(units) * (len(units) - 1) / 2
    return (energy(units.sum(axis=0)) - len(units)) / 2 * float(np.sqrt(freedom / max(pairs, 1)))
