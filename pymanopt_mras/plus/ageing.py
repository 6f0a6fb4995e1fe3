"""How a device's channel changes in time, and how its error grows away from the pilots.

With ``x`` the distance from the pilots' middle in symbols, the error is that at the middle times
``1 + a x^2 + b x^4``. The first part is from the errors of the fitted rates of change. The second
is from rays that were fitted as one, and whose sum bends away from it.
"""

import numpy as np

from ..arrays import energy, power
from ..signal_model.doppler import Doppler
from ..signal_model.paths import Paths
from ..signal_model.responses import Taps, response
from .fit import Fit
from .term import Channel

# These are calibrated on moving channels.
_SLOPES = (0.7, 80.0)  # the most that rates add to the error, and the SNR of a typical faint ray
_BEND = 0.8
_RESOLVED = 0.2  # what its rate adds to a lone ray's error, as one of its five real unknowns


def ageing(fit: Fit, device: int, channel: Channel) -> tuple[float, tuple[float, float]]:
    """A device's mean Doppler shift beyond its declared offset; and ``(a, b)``."""
    operator, term = fit.operator, fit.terms[device]
    span = operator.frequency.symbols.var()
    # An offset is one more real unknown.
    own = bool(operator.system.max_frequency_offset and span) / (2 * max(term.unknowns, 1))
    axis = operator.atoms.find(Doppler)
    if axis is None or not isinstance(channel, Paths | Taps) or channel.doppler is None:
        return 0.0, (own / (span or 1), 0.0)
    # The moments of the spectrum, from the channel's change over one symbol.
    rows = np.unique(operator.frequency.subcarriers)[:: max(len(operator.columns) // 32, 1)]
    before, after = (
        response(operator.system, channel, rows, axis.middle + step) for step in (-0.5, 0.5)
    )
    turn = np.vdot(before, after) / (np.sqrt(energy(before) * energy(after)) + 1e-300)
    spread = 2 * max(1 - float(abs(turn)), 0)  # in squared radians a symbol
    faint = 1.0
    if (rays := term.rays) is not None and len(rays.points):
        # Faint rays show that others were missed or merged. A few strong rays predict well.
        faint = float(np.mean(power(rays.gains).sum(axis=1) < 10 * _SLOPES[1] * fit.noise))
    if rays is not None and len(rays.points) > 2:  # strong rays get only a limited weight
        weights = np.minimum(power(rays.gains).sum(axis=1), 30 * _SLOPES[1] * fit.noise)
        spread = max(
            spread, float(np.cov(2 * np.pi * rays.points[:, axis.index], aweights=weights, ddof=0))
        )
    learnt = _SLOPES[1] * spread * span
    share = min(_SLOPES[0], _RESOLVED + faint) * learnt / (1 + learnt)
    slope = (own + max(share, _RESOLVED * (1 - faint))) / span
    return float(np.angle(turn) / 2 / np.pi), (float(slope), float(faint * _BEND * slope * spread))
