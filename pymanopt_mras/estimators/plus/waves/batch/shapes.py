"""The shapes that a cluster can have on the array.

A cluster's gains on the antennas are a plane wave from its centre, times a smooth envelope. For
paths with a Gaussian spread of directions, the envelope is a Gaussian process. The eigenvectors of
a weighted sum of the widths' covariances are nearly those of each, so one basis of *modes* serves
all widths, and a width is only a list of variances. Each mode is a blend of plane waves at fixed
offsets from the centre, so that a cluster can be returned as paths.
"""

import itertools
from functools import lru_cache

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, phasors
from pymanopt_mras.signal_model.aperture import Aperture

# The rms widths on each axis, in cells, for an array with one, two or three axes.
_WIDTHS = (
    (0, 0.03, 0.1, 0.25, 0.5, 0.9, 1.4, 2, 3, 4.5, 7),
    (0, 0.06, 0.17, 0.4, 0.9, 2),
    (0, 0.2, 0.9),
)
_SPACING = 0.7  # cells between the offsets
_REACH = 2.5  # of the greatest width
_MOST_PLACES = 256  # antennas, from which the smooth modes are worked out on a sample
_FAINTEST = 1e-4  # the greatest share of any width's power, under which a mode is left out


class Shapes:
    """The modes of one array.

    Attributes:
        widths: (W, q), in cells. The first is a single ray.
        offsets: (Q, q), in cells. The first is 0.
        blend: (Q, K), the waves that make up each mode. Mode 0 is the centre's wave alone.
        shares: (W, K), each mode's part of a width's power.
    """

    def __init__(self, phases: np.ndarray, extents: np.ndarray, periods: np.ndarray) -> None:
        places = np.unique(phases.round(9), axis=0)
        places = places[np.linspace(0, len(places) - 1, min(len(places), _MOST_PLACES)).astype(int)]
        sizes, levels = np.where(periods, periods, 2 * extents), _WIDTHS[len(extents) - 1]
        ranges = [[width for width in levels if width <= max(0.45 * size, 0)] for size in sizes]
        ranks = np.array(list(itertools.product(*(range(len(each)) for each in ranges))))
        self.widths = np.array(levels)[ranks]
        lines = []
        for period, widest in zip(periods, self.widths.max(axis=0), strict=True):
            count = int(np.ceil((reach := _REACH * widest + 1) / _SPACING))
            if period and 2 * reach >= period:  # then whole cells make up every envelope exactly
                lines.append((np.arange(period) + period // 2) % period - period // 2)
            else:
                lines.append(_SPACING * np.roll(np.arange(-count, count + 1), -count))
        self.offsets = np.array(list(itertools.product(*lines)), float)
        apart = np.square(places[:, None] - places).reshape(-1, places.shape[1])
        covariances = np.exp(-np.square(self.widths) @ apart.T / 2).reshape(
            len(ranks), len(places), -1
        )
        weights = 0.1 ** (ranks @ (1 + 0.1 * np.arange(len(extents))))
        mean = np.full((len(places),) * 2, 1 / len(places))  # the projection on mode 0
        rest = np.eye(len(places)) - mean
        total = rest @ np.tensordot(weights, covariances, 1) @ rest + 2 * len(places) * mean
        modes = np.linalg.eigh(total)[1][:, ::-1]
        modes = modes * np.sqrt(len(places)) * np.sign(modes[0, 0])
        shares = np.sum(modes * (covariances @ modes), axis=1) / len(places) ** 2
        waves = phasors(places @ self.offsets.T)
        ridge = 1e-5 * len(places) * np.eye(len(self.offsets))
        blend = np.linalg.solve(adjoint(waves) @ waves + ridge, adjoint(waves) @ modes)
        is_made = np.mean(np.abs(waves @ blend - modes) ** 2, axis=0) < 0.1
        kept = is_made & (shares.max(axis=0) > _FAINTEST)
        self.blend, self.shares = blend[:, kept], np.maximum(shares[:, kept], 1e-12)
        self.blend[:, 0] = np.arange(len(self.offsets)) == 0


def shapes_of(aperture: Aperture, stretches: np.ndarray) -> Shapes:
    """Those of an array, about its centre. The last few arrays' are remembered.

    Under squint, the modes must hold at all ``stretches``, the frequencies over the carrier's.
    """
    ends = np.unique(stretches[[0, -1]])
    centred = np.vstack([x * aperture.phases for x in ends]) - aperture.phases.mean(axis=0)
    return _shapes(centred.tobytes(), tuple(aperture.extents), tuple(aperture.periods))


@lru_cache(maxsize=4)
def _shapes(phases: bytes, extents: tuple[float, ...], periods: tuple[float, ...]) -> Shapes:
    return Shapes(
        np.frombuffer(phases).reshape(-1, len(extents)), np.array(extents), np.array(periods)
    )
