"""A channel as a list of waves whose gains are independent, and how two such lists are merged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymanopt_mras._helpers.arrays import gram, mean_power, mean_turn, power

MOST_WAVES = 640
_WIDEST = 0.5  # samples between two delays that are merged
_MERGED = 2.0  # resolutions, which some waves may lose together by taking another one's delay
_FAINTEST = 0.1  # resolutions


@dataclass(frozen=True, eq=False)
class WaveList:
    """``H = sum(gain * outer(pattern, exp(-2j pi b delay / B)))``, with gains of variance 1.

    Attributes:
        patterns: (k, M), on the antennas of any array. Their mean squares are the waves' powers.
        delays: (k,) in samples.
    """

    patterns: np.ndarray
    delays: np.ndarray

    @cached_property
    def powers(self) -> np.ndarray:
        """(k,)."""
        return mean_power(self.patterns)

    def first(self, count: int) -> "WaveList":
        """So many of them."""
        return self.part(slice(count))

    def part(self, index: np.ndarray | slice) -> "WaveList":
        """Some of them."""
        return WaveList(self.patterns[index], self.delays[index])

    def changed(self, variances: np.ndarray | float = 1.0, delay: float = 0.0) -> "WaveList":
        """With their powers multiplied by these, and with more delay."""
        factors = np.sqrt(np.reshape(variances, (-1, 1))).astype(np.float32)
        return WaveList(self.patterns * factors, self.delays + delay)

    def products(self, other: "WaveList", span: range, band: int) -> np.ndarray:
        """(k, k'), the mean products of two lists over the array and some subcarriers."""
        on_antennas = gram(self.patterns, other.patterns) / self.patterns.shape[1]
        return on_antennas * _over_the_band(self.delays, other.delays, span, band)

    def mean_power(self, gains: np.ndarray, span: range, band: int) -> float:
        """That of the channels with these rows of gains, added up."""
        if len(gains) > 1:
            return float(np.vdot(self.products(self, span, band), gains.T @ gains.conj()).real)
        taps = self.summed(gains[0])
        return float(taps.products(taps, span, band).sum().real)

    def summed(self, gains: np.ndarray) -> "WaveList":
        """The channel with these gains, as one wave for each delay."""
        delays, numbers = np.unique(self.delays, return_inverse=True)
        weights = (numbers == np.arange(len(delays))[:, None]) * gains.astype(np.complex64)
        return WaveList(weights @ self.patterns, delays)


def _over_the_band(these: np.ndarray, those: np.ndarray, span: range, band: int) -> np.ndarray:
    (these, rows), (those, columns) = (np.unique(x, return_inverse=True) for x in (these, those))
    return mean_turn(np.subtract.outer(these, those), span, band)[rows[:, None], columns]


def joined(*lists: WaveList) -> WaveList:
    """One list of all their waves."""
    patterns = np.concatenate([each.patterns for each in lists], dtype=np.complex64)
    return WaveList(patterns, np.concatenate([each.delays for each in lists]))


def compressed(waves: WaveList, resolution: float) -> WaveList:
    """Few waves with nearly the same covariance, the strongest first.

    Waves at nearly one delay share it, and give way to the principal patterns of their sum.
    ``resolution`` is the power of a wave that the pilots hear as well as the noise.
    """
    powers, parts = waves.powers, []
    left = np.argsort(-powers, kind="stable")
    while len(left):
        apart = np.abs(waves.delays[left] - waves.delays[left[0]])
        losses = np.where(apart < _WIDEST, powers[left] * (np.pi * apart) ** 2 / 3, np.inf)
        is_near, order = np.zeros(len(left), bool), np.argsort(losses, kind="stable")
        is_near[order] = np.cumsum(losses[order]) <= _MERGED * resolution
        group, left = left[is_near], left[~is_near]
        patterns = waves.patterns[group]
        if len(group) > 1:
            _, values, vectors = np.linalg.svd(patterns, full_matrices=False)
            patterns = values[:, None] * vectors
        delay = np.average(waves.delays[group], weights=powers[group] + 1e-30)
        parts.append(WaveList(patterns, np.full(len(patterns), delay)))
    whole = joined(*parts)
    order = np.argsort(-(powers := whole.powers), kind="stable")[:MOST_WAVES]
    least = min(_FAINTEST * resolution, 1e-2 * powers.max())
    return whole.part(order[powers[order] >= least])


def leading(waves: WaveList, count: int) -> WaveList:
    """So many strong waves, no two of which are much alike; the rest of the list has no power."""
    some = waves.first(4 * count)
    sizes = np.linalg.norm(some.patterns, axis=1)
    alike = power(gram(some.patterns, some.patterns) / np.outer(sizes, sizes))
    alike = alike * np.sinc(np.subtract.outer(some.delays, some.delays)) ** 2 > 0.4
    powers, chosen, is_free = some.powers, list[int](), np.ones(len(sizes), bool)
    scales = np.zeros(count, np.float32)
    while is_free.any() and len(chosen) < count:
        first = int(is_free.argmax())
        scales[len(chosen)] = powers[alike[first] & is_free].sum() / powers[first]
        chosen, is_free = [*chosen, first], is_free & ~alike[first]
    return some.part(np.resize(chosen, count)).changed(scales)
