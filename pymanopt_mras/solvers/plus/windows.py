"""The quick search: scan every device's matched filter for a window that stands out."""

import numpy as np

from ...arrays import power
from ...detection import beam_noise, merge_tiles
from ...signal_model.operator import correlate
from .clusters import SIDES, Clusters
from .fit import Fit

_WINDOW = 8


def window_seeds(fit: Fit, devices: np.ndarray) -> Clusters:
    """The best rank-one term in the most surprising window of each promising device."""
    operator = fit.operator
    beams = operator.beams(fit.residual)
    level = np.sqrt(beam_noise(beams, fit.noise))[:, None]
    whitened = (beams / level).astype(np.complex64)
    matches = correlate(whitened, operator.pilots[devices], operator.delays)
    surprise, corners, sizes = _best_windows(power(matches))
    chosen = np.flatnonzero(surprise > max(np.log(matches[0].size) + 1, 0.05 * surprise.max()))
    steps = np.arange(min(_WINDOW, *matches.shape[1:]))
    inside = steps < sizes[chosen, None]
    rows, columns = (
        (corners[chosen, side, None] + steps) % matches.shape[1 + side] for side in SIDES
    )
    patches = matches[chosen[:, None, None], rows[:, :, None], columns[:, None, :]] * level[rows]
    left, values, right = np.linalg.svd(patches * (inside[:, :, None] & inside[:, None, :]))
    angles, delays = (np.zeros((len(chosen), size), dtype=complex) for size in matches.shape[1:])
    np.put_along_axis(angles, rows, left[:, :, 0] * values[:, :1] * inside, axis=1)
    np.put_along_axis(delays, columns, right[:, 0] * inside, axis=1)
    return Clusters.make(operator, devices[chosen], angles, delays)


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
