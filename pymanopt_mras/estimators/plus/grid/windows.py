"""The quick search: scan every device's matched filter for a window that stands out."""

import numpy as np

from pymanopt_mras._helpers.arrays import in_batches, power
from pymanopt_mras.detection.significance import beam_noise, merge_tiles
from .clusters import DELAY, SIDES, Clusters
from .fit import ClusterFit

_WINDOW = 8


def window_seeds(fit: ClusterFit, devices: np.ndarray) -> Clusters:
    """The best rank-one term in the most surprising window of each promising device."""
    operator = fit.operator
    beams = operator.beams(fit.residual)
    level = np.sqrt(beam_noise(beams, fit.noise))[:, None]
    whitened = (beams / level).astype(np.complex64)
    shape = operator.shape[1:]
    batches = (
        _best_patches(operator.sides[DELAY].match_pilots(whitened, operator.pilots[batch]))
        for batch in in_batches(devices, shape[0] * shape[1])
    )
    surprise, *windows = (np.concatenate(part) for part in zip(*batches, strict=True))
    chosen = surprise > max(np.log(shape[0] * shape[1]) + 1, 0.05 * surprise.max())
    rows, columns, inside, patches = (part[chosen] for part in windows)
    left, values, right = np.linalg.svd(patches * level[rows])
    angles, delays = (np.zeros((len(rows), size), dtype=complex) for size in shape)
    np.put_along_axis(angles, rows, left[:, :, 0] * values[:, :1] * inside, axis=1)
    np.put_along_axis(delays, columns, right[:, 0] * inside, axis=1)
    return Clusters.make(operator, devices[chosen], angles, delays)


def _best_patches(matches: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each device's best window: surprise, rows, columns, which of those it has, and matches."""
    surprise, corners, sizes = _best_windows(power(matches))
    steps = np.arange(min(_WINDOW, *matches.shape[1:]))
    inside = steps < sizes[:, None]
    rows, columns = ((corners[:, side, None] + steps) % matches.shape[1 + side] for side in SIDES)
    patches = matches[np.arange(len(rows))[:, None, None], rows[:, :, None], columns[:, None, :]]
    return surprise, rows, columns, inside, patches * (inside[:, :, None] & inside[:, None, :])


def _best_windows(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each device's best square window: its log likelihood ratio, its corner and its size."""
    count, size, tiles, windows = len(cells), 1, cells, cells
    best, corners, sizes = np.full(count, -1.0), np.zeros((count, 2), int), np.ones(count, int)
    while size <= _WINDOW and windows.size:
        flat = windows.reshape(count, -1)
        places = flat.argmax(axis=1)
        mean = np.maximum(flat[np.arange(count), places] / size**2, 1)
        surprise = size**2 * (mean - 1 - np.log(mean))
        better = surprise > best
        stride = 1 if size == 1 else size // 2
        best[better], sizes[better] = surprise[better], size
        corners[better] = np.column_stack(np.divmod(places[better], windows.shape[2])) * stride
        if size == 1:  # the next size, 2, would cost as much as all the others
            size = 2
        tiles = merge_tiles(tiles)
        size, windows = 2 * size, merge_tiles(tiles, stride=1)
    return best, corners, sizes
