"""How much larger a channel's error is between and beyond sparse pilots than on them.

A fit's own posterior takes its paths to be all that there are. A Gaussian channel with the same
delay profile has every path in between too, and shows what the pilots' gaps cost then.
"""

import numpy as np
from scipy import fft

from pymanopt_mras._helpers.arrays import evenly, hermitian_inverse, power, squared_singular_values
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps, response
from .fit import Fit

_MOST_PILOTS = 128  # subcarriers; among more, no gap is wide
_TESTED = 128  # subcarriers
_MOST_ROWS = 16  # a larger array tells the paths apart by their directions
_UNFOUND = 0.01  # of the power, which may lie anywhere in the window
_MOST_FOR_WAVES = 2.0  # they bridge a gap by their own delays, so only what they miss grows there
_HEARD = 10.0  # noise variances, from which a pattern on the antennas counts


def growth_in_the_gaps(fit: Fit, device: int, channel: Paths | Taps) -> float:
    """That channel's posterior variance over the band, divided by that on the device's pilots."""
    operator, noise = fit.operator, fit.mean_noise
    system, band = operator.system, operator.system.num_subcarriers
    if len(fit.residual) * len(np.unique(operator.space.combiners)) > _MOST_ROWS:
        return 1.0
    weights = np.bincount(system.subcarriers, power(system.pilots[device]), band)
    own = np.flatnonzero(weights)
    is_sparse = np.diff(own, prepend=-1, append=band).max() * system.num_delays > band / 2
    if len(own) > _MOST_PILOTS or not is_sparse or len(operator.frequency.span(device)) < band:
        return 1.0
    whole = response(system, channel)[evenly(system.num_antennas, _TESTED)]
    sizes = squared_singular_values(whole[:, own] * np.sqrt(weights[own]))
    profile = power(fft.ifft(whole * np.hanning(band))).sum(axis=0)
    profile[: system.num_delays] += _UNFOUND * profile.sum() / system.num_delays
    level = power(whole).sum() / band / max(np.count_nonzero(sizes > _HEARD * noise), 1)
    correlation = fft.fft(profile * (level / (profile.sum() + 1e-300)))
    between = correlation[(np.r_[own, evenly(band, _TESTED)][:, None] - own) % band]
    inverse = hermitian_inverse(between[: len(own)], noise / weights[own])[0]
    variances = np.maximum(
        level - np.vecdot(between, between @ inverse).real, 1e-9 * level + 1e-300
    )
    growth = variances[len(own) :].mean() / variances[: len(own)].mean()
    return float(growth.clip(1, _MOST_FOR_WAVES if fit.terms[device].has_directions else None))
