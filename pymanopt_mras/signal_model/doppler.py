"""Motion: a ray's Doppler shift, and the modes in time of paths that have a spread of them."""

from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import phasors
from .axes import FurtherAxis
from .frequency import Frequency
from .space import Space

_WIDEST = 3  # cells either way, that are ever scanned
_FAINTEST = 1e-5  # of the power, under which a mode is left out


class TimeModes(NamedTuple):
    """Orthogonal functions of the symbol, each a blend of the same few Doppler shifts.

    Attributes:
        values: (modes, P), of unit rms.
        powers: (modes,) their shares of a path's power.
        shifts: (shifts,) in cycles a symbol.
        blend: (modes, shifts). Its rows add up to the modes' values at the pilots' middle.
    """

    values: np.ndarray
    powers: np.ndarray
    shifts: np.ndarray
    blend: np.ndarray


class Doppler(FurtherAxis):
    """In cycles a symbol. Its phases are 0 at the middle of the pilots.

    Attributes:
        middle: The mean of the pilots' symbols.
        period: The shift that the pilots cannot tell from none.
    """

    on_rows = False
    usual_spread = 0.12

    def __init__(self, space: Space, frequency: Frequency, index: int) -> None:
        super().__init__(space, frequency, index)
        symbols = frequency.symbols
        self.middle, step = symbols.mean(), np.gcd.reduce(symbols - symbols[0])
        self.rates, self.period = 2 * np.pi * (symbols - self.middle), 1 / step
        self.cell = 1 / np.sqrt(12 * symbols.var() + step**2)

    @staticmethod
    def can_show(space: Space, frequency: Frequency) -> bool:
        """A Doppler shift shows only if there are at least two pilot symbols."""
        return bool(np.ptp(frequency.symbols))

    def tried(self, centre: float, spread: float, *, widely: bool) -> np.ndarray:
        """Half a cell apart. The first neighbours show what one shift leaves of two rays."""
        reach = _WIDEST if widely else min(1.6 * spread / self.cell, _WIDEST)
        count = max(round(2 * reach), 1)
        shifts = centre + np.arange(-count, count + 1) * self.cell / 2
        return shifts[np.abs(shifts) <= max(self.period / 2, abs(centre))]

    def undone(self, value: float, space: Space, signal: np.ndarray) -> tuple[Space, np.ndarray]:
        """The signal with this shift removed from its columns."""
        return space, signal * phasors(-value * self.rates, signal.dtype)

    def started(self, points: np.ndarray, centre: float, spread: float) -> np.ndarray:
        """A peak at those first neighbours starts within the spread."""
        apart = points[:, self.index] - centre
        within = np.clip(apart, -1.4 * spread, 1.4 * spread)
        return centre + np.where(np.abs(apart) < 0.75 * self.cell, within, apart)

    def describe(self, points: np.ndarray) -> dict[str, Any]:
        """Each path's ``doppler``."""
        return {"doppler": points[:, self.index]}

    def at_origin(self, points: np.ndarray) -> np.ndarray:
        """The phases at symbol 0."""
        return -2 * np.pi * self.middle * points[:, self.index]

    def modes(self, spread: float) -> TimeModes:
        """Of Jakes's spectrum with this rms width, by Gauss-Chebyshev quadrature."""
        count = 3 + min(int(4 * spread / self.cell), 6)
        shifts = np.sqrt(2) * spread * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        waves = phasors(np.outer(shifts, self.rates))
        powers, basis = np.linalg.eigh(waves @ waves.conj().T / waves.size)
        kept = np.flatnonzero(powers > _FAINTEST)[::-1]
        blend = (basis[:, kept] / np.sqrt(count * powers[kept])).conj().T
        return TimeModes(blend @ waves, powers[kept], shifts, blend)
