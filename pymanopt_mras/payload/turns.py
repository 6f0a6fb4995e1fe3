"""How likely a steady turn from symbol to symbol is, before the data is seen.

The data shows a turn only up to the constellation's symmetry. An offset that turns the symbols
also leaks between the subcarriers, and that settles the rest.
"""

from typing import NamedTuple

import numpy as np

_WITH_PREFIX, _PREFIX_DOUBT = (
    1.14,
    0.09,
)  # a symbol's length over its transform's, and its rms doubt
_LEAK_DOUBT = 0.01  # subcarriers; the least error of an offset that is read from the leak
_SLOW = 0.015  # cycles a symbol: the rms of the turns that motion and good oscillators give
_FAST_SHARE = 0.1  # of the devices, whose offset may be anything
_UNEXPLAINED = 1e-4  # the chance of a fast turn that the leak does not bear out
_STEADY = 0.02  # cycles a symbol, by which a turn may change from one stretch to the next


class TurnPrior(NamedTuple):
    """What is known of one device's turn, in cycles a symbol.

    Attributes:
        given: The turn that its channel already has.
        offset: In subcarriers, as its leak shows it.
        doubt: The standard deviation of that.
        declared: The system's ``max_frequency_offset``.
        earlier: The turn in the stretch before, or NaN.
    """

    given: float
    offset: float
    doubt: float
    declared: float
    earlier: float

    @property
    def expects_none(self) -> bool:
        """Whether nothing speaks for a further turn that the data could hide."""
        expected = self.offset * (abs(self.offset) > 2 * self.doubt)
        return max(abs(self.given), abs(expected), abs(np.nan_to_num(self.earlier))) < 2 * _SLOW

    def nats(self, further: np.ndarray) -> np.ndarray:
        """The log density of some turns beyond the given one."""
        turns = (self.given + further + 0.5) % 1 - 0.5
        if not np.isnan(self.earlier):
            return np.log(
                _normal((turns - self.earlier + 0.5) % 1 - 0.5, _STEADY) + _UNEXPLAINED**2
            )
        doubt, slow = (
            np.hypot(min(self.doubt, 1), _LEAK_DOUBT),
            _normal(turns, max(_SLOW, self.declared / 2)),
        )
        offsets = (turns + np.array([[-1], [0], [1]])) / _WITH_PREFIX
        leaks = _normal(self.offset - offsets, np.hypot(doubt, _PREFIX_DOUBT * offsets)).sum(axis=0)
        none = _normal(self.offset, doubt) + _UNEXPLAINED
        return np.log(leaks * (slow + _FAST_SHARE) + none * (slow + _UNEXPLAINED))


def _normal(x: np.ndarray | float, deviation: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * (x / deviation) ** 2) / (np.sqrt(2 * np.pi) * deviation)
