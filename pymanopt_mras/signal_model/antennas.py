"""Checks on the arguments that describe a receiver."""

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError, Note, warn_of
from .aperture import Aperture, line_positions

_CLOSEST = 0.15  # wavelengths; real antennas are further apart
_WORST_CONDITION = 1e6  # of a combiner; past it, a chain repeats the others to within rounding


def implied_antennas(positions: ArrayLike | None, combiner: ArrayLike | None) -> int:
    """M, from the arguments that have it in their shape."""
    if positions is not None and (
        shape := checks.numeric_array("antenna_positions", positions).shape
    ):
        return shape[0]
    if combiner is not None and (shape := checks.numeric_array("combiner", combiner).shape):
        return shape[-1]
    raise InputError("num_antennas is missing; give it, or antenna_positions or combiner")


def checked_positions(positions: ArrayLike | None, num_antennas: int) -> np.ndarray | None:
    """The caller's antenna positions as an (M, 3) array, in wavelengths."""
    if positions is None:
        return None
    array = checks.numeric_array("antenna_positions", positions, real=True)
    if array.shape != (num_antennas, 3):
        raise InputError(
            f"antenna_positions has shape {array.shape}; (num_antennas, 3) = ({num_antennas}, 3) "
            "is wanted"
        )
    if np.abs(array).max() > 1e9:
        raise InputError(
            f"antenna_positions reaches {np.abs(array).max():g}; wavelengths are wanted"
        )
    warn_of(spacing_notes(array), depth=2)
    return array


def spacing_notes(positions: np.ndarray | None) -> list[str]:
    """A sentence if the antennas are so close together that the positions must be in metres."""
    if positions is None or len(places := np.unique(positions, axis=0)) < 2:
        return []
    some = places[:: len(places) // 32 + 1]
    gap = np.median(np.sort(np.linalg.norm(some[:, None] - places, axis=2), axis=1)[:, 1])
    if gap >= _CLOSEST:
        return []
    return [
        Note(
            "units",
            f"antenna_positions puts neighbours {gap:.2g} wavelengths apart, which looks like "
            "metres; divide by the carrier's wavelength",
        )
    ]


def checked_labels(labels: ArrayLike | None, num_antennas: int) -> np.ndarray | None:
    """(M,) numbers; words are numbered from 0 in their sorted order."""
    if labels is None:
        return None
    array = np.asarray(labels, dtype=object)
    if array.shape != (num_antennas,):
        raise InputError(
            f"antenna_polarizations has shape {array.shape}; ({num_antennas},) is wanted, one "
            "label for each antenna"
        )
    if all(isinstance(label, str | bool) for label in array):
        return np.unique(array.astype(str), return_inverse=True)[1]
    numbers = checks.numeric_array("antenna_polarizations", labels, real=True)
    return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers


def label_numbers(labels: np.ndarray | None, num_antennas: int) -> np.ndarray:
    """(M,) each antenna's polarisation, numbered from 0 in the labels' sorted order."""
    if labels is None:
        return np.zeros(num_antennas, dtype=int)
    return np.unique(labels, return_inverse=True)[1]


def checked_combiner(
    combiner: ArrayLike | None, num_antennas: int, num_symbols: int
) -> np.ndarray | None:
    """(R, M) or (symbols, R, M), of full row rank."""
    if combiner is None:
        return None
    array = checks.numeric_array("combiner", combiner)
    too_few = array.ndim == 3 and len(array) < num_symbols
    if array.ndim not in (2, 3) or array.shape[-1] != num_antennas or not array.size or too_few:
        raise InputError(
            f"combiner has shape {array.shape}; (chains, {num_antennas}) is wanted, or "
            f"({num_symbols}, chains, {num_antennas}) with one for each symbol"
        )
    chains = array.shape[-2]
    stack = array.reshape(-1, chains, num_antennas)
    ranks = np.linalg.matrix_rank(stack, rtol=1 / _WORST_CONDITION)
    if ranks.min() < chains:
        where = f" in symbol {ranks.argmin()}, counting from 0" if array.ndim == 3 else ""
        raise InputError(
            f"combiner has {chains} rows but rank {ranks.min()}{where}; it needs full row rank, "
            "so drop the chains that repeat others"
        )
    return array


def checked_band(
    carrier_hz: float | None, spacing_hz: float | None, num_subcarriers: int
) -> tuple[float | None, float | None]:
    """The carrier and the subcarrier spacing: both, or neither."""
    if carrier_hz is None and spacing_hz is None:
        return None, None
    if carrier_hz is None or spacing_hz is None:
        raise InputError(
            "carrier_hz and subcarrier_spacing_hz turn on beam squint; give both or neither"
        )
    carrier = checks.number("carrier_hz", carrier_hz, 0, strict=True)
    spacing = checks.number("subcarrier_spacing_hz", spacing_hz, 0, strict=True)
    if num_subcarriers * spacing >= 2 * carrier:
        raise InputError(
            f"the band, {num_subcarriers} x {spacing:g} Hz, is wider than twice carrier_hz = "
            f"{carrier:g}, so its lowest subcarriers would lie below 0 Hz; both must be in Hz"
        )
    return carrier, spacing


def checked_angles(
    num_angles: int | None,
    num_antennas: int,
    positions: np.ndarray | None,
    labels: np.ndarray | None,
) -> int:
    """M1: the grid's directions times the polarisations."""
    counts = np.bincount(label_numbers(labels, num_antennas))
    if num_angles is not None:
        if num_angles % len(counts):
            raise InputError(
                f"num_angles is {num_angles}; it must be a multiple of the {len(counts)} "
                "polarisations"
            )
        return num_angles
    aperture = Aperture(line_positions(num_antennas) if positions is None else positions)
    return len(counts) * aperture.natural_size(counts.max())
