"""What every kind of term offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps
from .cavity import Cavity
from .leverage import Leverage

Channel = Paths | Taps | np.ndarray


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One device's signal, fitted to a cavity under a prior of one kind. It never changes.

    Attributes:
        signal: (R, P), the posterior mean.
        leverage: How that follows the data.
        cost: The nats that the evidence loses to the prior: for gains, places and variances.
        has_directions: Whether it is a sum of waves, or else free on every antenna.
        is_on_grid: Whether its waves lie at the grid's angles and whole samples of delay.
    """

    signal: np.ndarray
    leverage: Leverage
    cost: float

    has_directions = True
    is_on_grid = False

    @abstractmethod
    def refitted(self, cavity: Cavity) -> "Term | None":
        """One step of learning in a new cavity; None if nothing significant is left."""

    @abstractmethod
    def channel(self, cavity: Cavity) -> Channel:
        """Paths or taps in physical units, or an (M1, D) matrix in the operator's."""

    @abstractmethod
    def error(self, cavity: Cavity, span: range) -> float:
        """The channel's expected squared error, averaged over the array and these subcarriers."""

    @property
    def rays(self) -> "RayList | None":
        """The single paths that it states."""
        return None

    @property
    def unknowns(self) -> float:
        """The effective number of complex values that it has fitted."""
        return self.leverage.trace * self.signal.shape[1]

    def evidence(self, cavity: Cavity) -> float:
        """Its log evidence over a silent device's: ``2 Re <s, T^-1 r> - <s, T^-1 s> - cost``."""
        fit = np.vdot(2 * cavity.signal - self.signal, cavity.precision.weigh(self.signal)).real
        return float(fit - self.cost)


@dataclass(frozen=True, eq=False)
class RayList(Term):
    """A term of k single paths.

    Attributes:
        points: (k, d).
        gains: (k, labels), the posterior means.
        variances: (k, labels) each gain's power plus its error variance.
        margins: (k,) what each ray explains, over its threshold.
        thresholds: (k,) in nats.
        own: (k,) the share of each ray's power that the others could not take over.
    """

    points: np.ndarray
    gains: np.ndarray
    variances: np.ndarray
    margins: np.ndarray
    thresholds: np.ndarray
    own: np.ndarray


class OnGrid(Term):
    """A term whose channel is a delay-angle matrix."""

    is_on_grid = True

    @abstractmethod
    def whole_error(self, cavity: Cavity) -> float:
        """:meth:`error` over the whole band."""

    @abstractmethod
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of angles, and the energy, of each part with one pattern on the antennas."""

    def error(self, cavity: Cavity, span: range) -> float:
        """Among the pilots, the error is about the noise that the unknowns have taken in."""
        system, whole = cavity.operator.system, self.whole_error(cavity)
        if len(span) == system.num_subcarriers:
            return whole
        rows, norm = len(self.signal), cavity.operator.frequency.norms[cavity.device]
        return min(whole, self.unknowns * cavity.noise * system.num_antennas / (rows * norm) ** 2)


class Waves(Term):
    """A term whose channel is a list of atoms off the grid."""

    @abstractmethod
    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """Their (k, d) points and (k, labels) gains."""

    def channel(self, cavity: Cavity) -> Channel:
        """The atoms as paths."""
        return cavity.operator.atoms.paths(cavity.device, *self.waves())
