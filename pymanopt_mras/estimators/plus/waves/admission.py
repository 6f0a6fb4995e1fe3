"""The search among the silent devices for those that should get a first ray."""

import numpy as np

from pymanopt_mras._helpers.arrays import mean_power
from pymanopt_mras.detection.significance import tile_scores
from ..fit import Fit
from .peaks import screen
from .rays import first_rays

QUIETER = 0.95  # a noise estimate that has fallen to this share has changed
_MUCH_QUIETER = 0.03  # the same, for a fall that can uncover devices which matched nothing before
_LOUD_SHARE = 0.97  # of the power above the quietest beam, which the loud beams hold
_LOUDEST = 8  # beams, in which devices are sought past the window too
_LISTED = 100  # devices on a shortlist, at least


class Admission:
    """The state of that search: the devices that matched best when all were last tried."""

    def __init__(self) -> None:
        self._listed, self._noise = np.zeros(0, int), np.inf

    def admit(self, fit: Fit, *, late: bool, last: bool = False) -> bool:
        """Give rays to the silent devices whose best peak is significant; say if there were any.

        The beams with the most power are searched first, and the others only if that finds no
        device. ``late`` also searches past the delay window, in the strongest beams. Only the
        shortlisted devices are tried, unless the noise level has fallen since that list was made.
        A small fall is enough if this is the ``last`` search.
        """
        operator, count = fit.operator, len(fit.terms)
        silent = np.setdiff1d(np.arange(operator.shape[0]), fit.devices())
        fallen = fit.mean_noise < self._noise * (QUIETER if last else _MUCH_QUIETER)
        silent = silent if fallen else np.intersect1d(silent, self._listed)
        size = max(_LISTED, operator.shape[0] // 10)
        likely, best = _likeliest(fit, silent, 2 * size), np.full(len(silent), -np.inf)
        levels = mean_power(operator.space.beams(fit.unheard))
        levels = levels.reshape(-1, operator.space.num_labels).sum(axis=1)
        order = np.argsort(-levels, kind="stable")
        excess = np.cumsum(levels[order] - levels.min())
        loud, quiet = np.split(order, [np.searchsorted(excess, _LOUD_SHARE * excess[-1]) + 1])
        for rows in (loud, quiet) if len(quiet) else (loud,):
            found = np.full((2, len(silent)), -np.inf)
            found[:, likely] = screen(
                operator, fit.unheard, silent[likely], fit.prior, rows, late=False
            )
            if late and rows is loud:
                others = screen(
                    operator, fit.unheard, silent, fit.prior, order[:_LOUDEST], late=True
                )
                found = np.where(others[0] > found[0], others, found)
            margins, offsets = found
            if fallen:
                best = np.maximum(best, margins)
                self._listed = silent[np.argsort(-best)[: size + 2 * np.count_nonzero(best > 0)]]
                self._noise = fit.mean_noise
            for row in np.argsort(-margins, kind="stable")[: np.count_nonzero(margins > 0)]:
                fit.offsets[silent[row]] = offsets[row]
                cavity = fit.cavity(int(silent[row]))
                fit.put(cavity, first_rays(cavity))
            if len(fit.terms) > count:
                return True
        return False


def _likeliest(fit: Fit, devices: np.ndarray, count: int) -> np.ndarray:
    """The indices of the devices that match best on the paper's grid, which is four times as fast
    to search. It knows nothing of frequency offsets or further axes, so with those all are kept."""
    operator = fit.operator
    if len(devices) < 2 * count or operator.system.max_frequency_offset or operator.effects.axes:
        return np.arange(len(devices))
    beams = operator.beams(fit.unheard)
    return np.argsort(-tile_scores(operator, beams, mean_power(beams) + 1e-30, devices))[:count]
