"""The covariance of all that the devices' signals leave: noise, interferers and unlisted senders.

It is ``level[b, t] * (I + excess)``, where the excess lies in a few directions. An unlisted sender
has a wideband channel of its own, so each part of the band has its own directions.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import power
from .equaliser import Statistics

_SAMPLES_A_ROW = 24  # in a part of the band, so that learning its covariance costs under 0.2 dB
_MILD = 10.0  # times the noise
_CHANCE = 4.0  # standard deviations by which a symbol's or subcarrier's level must stand out


class _Excess(NamedTuple):
    """Over ``where``, the inverse of ``I + excess`` is ``I - nulls nulls^H``."""

    where: tuple[slice, slice]
    nulls: np.ndarray


class GridNoise(NamedTuple):
    """A ``level`` that broadcasts to (B, T), and the parts of the grid that have an excess."""

    level: np.ndarray
    parts: tuple[_Excess, ...] = ()

    @property
    def strongest_excess(self) -> float:
        """The largest eigenvalue of ``I + excess``."""
        shares = [power(nulls).sum(axis=0).max() for _, nulls in self.parts]
        return 1 / max(1 - max(shares, default=0), 1e-9)

    def statistics(self, channels: np.ndarray, received: np.ndarray) -> Statistics:
        """From (B, T, K, R) channels and the (B, T, R) signal."""
        gram, match = _inner_products(channels, received)
        for where, nulls in self.parts:
            lost = _inner_products(channels[where] @ nulls.conj(), received[where] @ nulls.conj())
            gram[where] -= lost[0]
            match[where] -= lost[1]
        scale = (1 / self.level).astype(gram.real.dtype)
        return Statistics(gram * scale[..., None, None], match * scale[..., None])

    def suppress(self, signal: np.ndarray) -> np.ndarray:
        """Weaken the directions of a strong excess in a (B, T, R) signal, in place.

        A mild excess is left, since it may be the very error of the channels that is sought.
        """
        for where, nulls in self.parts:
            shares = power(nulls).sum(axis=0)
            cuts = np.maximum(1 - _MILD * (1 - shares), 0) / np.maximum(shares, 1e-9)
            if cuts.any():
                signal[where] -= (signal[where] @ nulls.conj() * cuts) @ nulls.T
        return signal


def _inner_products(channels: np.ndarray, received: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    conjugates = channels.conj()
    return conjugates @ channels.swapaxes(-1, -2), (conjugates @ received[..., None])[..., 0]


def learn_noise(left: np.ndarray, counts: np.ndarray, by_symbol: bool, floor: float) -> GridNoise:
    """The noise of which the (B, T, R) signal ``left`` is a draw.

    Args:
        counts: (B, T), how many of the rows hold a value; the others are zero.
        by_symbol: Whether the rows change with the symbol, so that each needs its own directions.
        floor: The least level.
    """
    length, rows = left.shape[1:]
    energies, parts = np.zeros(counts.shape), []
    for symbols in [slice(t, t + 1) for t in range(length)] if by_symbol else [slice(None)]:
        for band in _bands(counts[:, symbols].sum(axis=1), _SAMPLES_A_ROW * rows**2):
            block = left[band, symbols]
            energies[band, symbols] = np.vecdot(block, block).real
            nulls = _nulls(block.reshape(-1, rows), counts[band, symbols].sum() / rows)
            if nulls.size:
                parts.append(_Excess((band, symbols), nulls))
                energies[band, symbols] -= power(block @ nulls.conj()).sum(axis=-1)
    level = np.full(counts.shape, max(energies.sum() / max(counts.sum(), 1), floor))
    for axis in (0, 1):
        level *= _standing_out(energies / level, counts, axis)
    return GridNoise(np.maximum(level, floor), tuple(parts))


def _bands(counts: np.ndarray, least: int) -> list[slice]:
    """Runs of subcarriers that share their counts equally, each with ``least`` if it can be."""
    totals = np.cumsum(counts)
    number = int(max(totals[-1] // least, 1))
    edges = np.searchsorted(totals, totals[-1] * np.arange(1, number) / number) + 1
    edges = np.unique([0, *edges, len(counts)])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _nulls(samples: np.ndarray, count: float) -> np.ndarray:
    """(R, directions) for the eigenvalues that pass the Marchenko-Pastur edge of the others."""
    rows = samples.shape[1]
    values, vectors = np.linalg.eigh(samples.T @ samples.conj())
    rank, longer = int(min(rows, count)), max(rows, count)
    if rank < 2:
        return vectors[:, :0]
    values, vectors = np.maximum(values[-rank:], 0), vectors[:, -rank:]
    sizes = np.arange(1, rank + 1)
    bulks = np.cumsum(values) / sizes  # the mean of the smallest one, two and so on
    edges = (1 + (np.sqrt(sizes) + 1) / np.sqrt(longer)) ** 2
    inside = np.flatnonzero(values <= edges * bulks)[-1] + 1
    bulk = max(bulks[inside - 1], np.finfo(values.dtype).resolution * 100 * values[-1])
    shares = np.maximum(1 - bulk / np.maximum(values[inside:], 1e-30), 0)
    return vectors[:, inside:] * np.sqrt(shares).astype(values.dtype)


def _standing_out(ratios: np.ndarray, counts: np.ndarray, axis: int) -> np.ndarray:
    """The mean ratio along an axis where chance cannot explain it, and elsewhere the others'."""
    totals, sizes = ratios.sum(axis, keepdims=True), counts.sum(axis, keepdims=True)
    if not totals.any():
        return np.ones(sizes.shape)
    means = totals / np.maximum(sizes, 1)
    usual = np.median(means[totals > 0])
    is_odd = (np.abs(np.log(np.maximum(means, 1e-30) / usual)) * np.sqrt(sizes) > _CHANCE) & (
        totals > 0
    )
    return np.where(is_odd, means, totals[~is_odd].sum() / max(sizes[~is_odd].sum(), 1) or usual)
