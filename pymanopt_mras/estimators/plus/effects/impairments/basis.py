"""What the bases of a response have in common: their input, their output and their methods."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras.signal_model.operator import Operator


class Index(enum.Flag):
    """What a response depends on."""

    ANTENNA = enum.auto()
    DEVICE = enum.auto()
    SYMBOL = enum.auto()
    SUBCARRIER = enum.auto()


@dataclass(frozen=True)
class Matched:
    """The data against the fitted signal, for each of U *units*: antennas, devices, or just one.

    Attributes:
        by: What the response depends on.
        units: (U,) their indices.
        slopes: (U, P), the residual times the conjugate of the fitted signal.
        weights: (U, P), the fitted signal's power. So the data ask for the present factor to be
            multiplied by ``1 + slopes / weights``.
        left: The residual's energy.
        freedom: The number of values of noise that it holds.
    """

    operator: Operator
    by: Index
    units: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray
    left: float
    freedom: float

    def noise(self, explained: float, unknowns: float) -> float:
        """The variance that is left once so many complex unknowns have explained this energy."""
        return max((self.left - explained) / max(self.freedom - unknowns, 1), 1e-12)


class FittedResponse(NamedTuple):
    """A response's values, their cost in nats, and the energy that they explain beyond the last.

    ``absorbed`` is the energy of the part of the response that the terms have been mimicking.
    """

    values: Any
    cost: float
    explained: float = 0.0
    absorbed: float = 0.0


class Basis(ABC):
    """The shape of a response."""

    @abstractmethod
    def suits(self, operator: Operator) -> bool:
        """Whether the pilots could show it."""

    @abstractmethod
    def estimate(self, seen: Matched, present: Any) -> FittedResponse | None:
        """Better values than the ``present`` ones; None if no response is significant."""

    @abstractmethod
    def factor(self, operator: Operator, by: Index, units: np.ndarray, values: Any) -> np.ndarray:
        """(U, P) what the values multiply the signal by."""

    @abstractmethod
    def report(self, operator: Operator, by: Index, values: Any) -> dict[str, Any]:
        """The values as fields of ``Receiver``."""

    def jump(self, by: Index, device: int, values: Any) -> float:
        """As in :class:`Finding`."""
        return 0.0
