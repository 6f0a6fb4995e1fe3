"""Constellations: from bits to points, and from noisy points back to bits.

The named ones are those of 3GPP TS 38.211, clause 5.1. A point's index, written in binary with
the first bit highest, is its label.
"""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.errors import InputError

MODULATIONS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}  # bits in a symbol
_MOST_POINTS = 4096
_LEAST_EXPONENT = -80.0  # below it, single precision has only slow, denormal numbers
_CHUNK = 2**18  # distances that are held at a time


class Constellation:
    """Points that are equally likely, seen as ``x = point + CN(0, variance)``.

    Square QAM is a product of two real axes, so its sums run over the ``levels`` of one axis and
    not over all points.

    Attributes:
        name: Of a named modulation, or else ``"custom"``.
        points: (2^bits,) in the order of their labels.
        bits: In one symbol.
        power: The mean of the points' squared magnitudes.
    """

    def __init__(self, name: str, points: np.ndarray, levels: np.ndarray | None = None) -> None:
        self.name, self.points, self._levels = name, points, levels
        self.bits, self.power = len(points).bit_length() - 1, float(power(points).mean())

    @cached_property
    def symmetry(self) -> int:
        """How many turns of the plane map the points onto themselves: 4 for QAM."""
        for count in (16, 8, 4, 2):
            gaps = np.abs(self.points[:64, None] * np.exp(2j * np.pi / count) - self.points)
            if gaps.min(axis=1).max() < 1e-3 * np.sqrt(self.power):
                return count
        return 1

    def mapped(self, bits: np.ndarray) -> np.ndarray:
        """(..., n) points from (..., n * self.bits) zeros and ones."""
        words = bits.reshape(*bits.shape[:-1], bits.shape[-1] // self.bits, self.bits)
        return self.points[words @ (1 << np.arange(self.bits)[::-1])]

    def moments(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(2, *x.shape), complex: the posterior mean of the point, and its variance."""
        return np.moveaxis(self._in_chunks(self._moments, x, variance), -1, 0)

    def log_density(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The logarithm of the density of each ``x``."""
        return self._in_chunks(self._log_density, x, variance)

    def llrs(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(*x.shape, bits), the exact ``log(P(1) / P(0))`` of each bit."""
        return self._in_chunks(self._llrs, x, variance)

    def soft(self, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) means and variances of points whose bits have these (n, bits) LLRs."""
        count = self.bits if self._levels is None else self.bits // 2
        by_axis = np.ascontiguousarray(llrs.T, np.float32).reshape(count, -1)
        exponents = (_labels(count).astype(np.float32) @ by_axis).reshape(2**count, -1, len(llrs))
        means, variances = self._weighted(exponents).T
        return means, variances.real

    def _in_chunks(self, function: Any, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        values = x.astype(np.complex64).ravel()
        variances = np.broadcast_to(variance, x.shape).astype(np.float32).ravel()
        step = _CHUNK // len(self.points if self._levels is None else self._levels)
        starts = range(0, max(len(values), 1), step)
        whole = np.concatenate(
            [function(values[at : at + step], variances[at : at + step]) for at in starts]
        )
        return whole.reshape(x.shape + whole.shape[1:])

    def _exponents(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(choices, axes, n): minus the squared distance to each choice, over the variance."""
        if self._levels is None:
            return power(x - self.points.astype(x.dtype)[:, None, None]) / -variance
        distances = np.stack([x.real, x.imag]) - self._levels[:, None, None]
        distances *= distances
        distances /= -variance
        return distances

    def _moments(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._weighted(self._exponents(x, variance))

    def _weighted(self, exponents: np.ndarray) -> np.ndarray:
        odds = _relative_odds(exponents)[0]
        choices = self.points if self._levels is None else self._levels
        first, second = np.tensordot([choices, power(choices)], odds, 1) / odds.sum(axis=0)
        mean = first[0] if self._levels is None else first[0] + 1j * first[1]
        return np.stack([mean, np.maximum(second.real.sum(axis=0) - power(mean), 0)], axis=-1)

    def _log_density(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        sums = _log_sum(self._exponents(x, variance)).sum(axis=0)
        return sums - np.log(np.float32(np.pi * len(self.points)) * variance)

    def _llrs(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        exponents = self._exponents(x, variance)
        labels = _labels(len(exponents).bit_length() - 1).T == 1
        llrs = [_log_sum(exponents[ones]) - _log_sum(exponents[~ones]) for ones in labels]
        return np.reshape(llrs, (self.bits, len(x))).T  # the two axes' bits take turns


def _relative_odds(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``exp(exponents - top)``, in their place, and the top along the first axis."""
    exponents -= (top := exponents.max(axis=0))
    return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents), top


def _log_sum(exponents: np.ndarray) -> np.ndarray:
    odds, top = _relative_odds(exponents)
    return np.log(odds.sum(axis=0)) + top


def _labels(bits: int) -> np.ndarray:
    """(2^bits, bits), each index in binary."""
    return np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1


def _axis_levels(labels: np.ndarray) -> np.ndarray:
    """The odd whole number that each row of bits stands for, on one axis of square QAM."""
    signs = 1.0 - 2 * labels[:, 0]
    if labels.shape[1] == 1:
        return signs
    return signs * (2 ** (labels.shape[1] - 1) - _axis_levels(labels[:, 1:]))


@cache
def named(name: str) -> Constellation:
    """One of ``MODULATIONS``."""
    labels = _labels(bits := MODULATIONS[name])
    if bits == 1:
        return Constellation(name, _axis_levels(labels) * (1 + 1j) / np.sqrt(2))
    points = _axis_levels(labels[:, ::2]) + 1j * _axis_levels(labels[:, 1::2])
    scale = np.sqrt(power(points).mean())
    levels = (_axis_levels(_labels(bits // 2)) / scale).astype(np.float32)
    return Constellation(name, points / scale, levels)


def constellation(modulation: Any) -> Constellation:
    """From a name, in any letter case and with or without a hyphen, or from an array of points."""
    if isinstance(modulation, str):
        return named(checks.choice("modulation", modulation.lower().replace("-", ""), MODULATIONS))
    points = checks.numeric_array("modulation", modulation)
    count = points.size
    if points.ndim != 1 or not 2 <= count <= _MOST_POINTS or count & (count - 1):
        raise InputError(
            f"modulation has shape {points.shape}; a name is wanted, or a vector of 2, 4, 8 and "
            f"so on up to {_MOST_POINTS} points"
        )
    if len(np.unique(points)) < count:
        raise InputError("modulation holds the same point twice; each label needs its own point")
    checks.number("the mean power of modulation", power(points).mean(), 1e-12, 1e12)
    return Constellation("custom", points)


def constellations(modulation: Any, devices: ArrayLike, num_devices: int) -> list[Constellation]:
    """Those of some devices, from one modulation for all, or a list or a dict with each one's."""
    wanted = np.asarray(devices).tolist()
    if isinstance(modulation, np.ndarray) and (modulation.ndim != 1 or modulation.dtype == object):
        modulation = modulation.tolist()
    if isinstance(modulation, Mapping):
        if missing := [device for device in wanted if device not in modulation]:
            raise InputError(f"modulation has no entry for device {missing[0]}")
    elif not isinstance(modulation, list | tuple | np.ndarray) or not any(
        isinstance(entry, str) or np.ndim(entry) for entry in modulation
    ):
        return [constellation(modulation)] * len(wanted)
    elif len(modulation) != num_devices:
        raise InputError(
            f"modulation has {len(modulation)} entries; give one modulation, or {num_devices}, one "
            "for each device of the system, silent ones included"
        )
    return [constellation(modulation[device]) for device in wanted]


def checked_bits(name: str, bits: ArrayLike) -> np.ndarray:
    """The caller's zeros and ones, as bytes."""
    if isinstance(bits, np.ndarray) and bits.dtype == bool:
        return bits.astype(np.uint8)
    array = checks.numeric_array(name, bits, real=True)
    if (others := array[(array != 0) & (array != 1)]).size:
        raise InputError(f"{name} holds {others[0]:g}; bits must be 0 or 1")
    return array.astype(np.uint8)


def map_bits(bits: ArrayLike, modulation: str | ArrayLike) -> np.ndarray:
    """Turn bits into a modulation's points.

    Args:
        bits: (..., n q) zeros and ones, with the q bits of each symbol adjacent.
        modulation: A name or an array of points, as in :func:`detect_data`.

    Returns:
        The (..., n) symbols.

    Example:
        >>> import pymanopt_mras as mras
        >>> mras.map_bits([0, 0, 1, 1], "16qam") * 10**0.5
        array([3.+3.j])
    """
    array, points = np.atleast_1d(checked_bits("bits", bits)), constellation(modulation)
    if array.shape[-1] % points.bits:
        raise InputError(
            f"bits has {array.shape[-1]} in a row, which is no whole number of symbols of "
            f"{points.bits} bits"
        )
    return points.mapped(array)
