"""What is the same in every slot of an access point, and so is worked out only once."""

from functools import cached_property

import numpy as np

from pymanopt_mras.payload.rows import View
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.system import System
from .denoising import ChannelDenoiser

_MOST_BEAMS = 1024


class Site:
    """A system and its packets, as the (Mp,) rows that are heard see them.

    Args:
        phases: (M,) the antennas' phasors, as far as they are known.

    Attributes:
        view: Maps between the antennas and the whitened rows.
        operator: For the pilots.
        symbols: Those in which some device sends data.
        is_used: (B, len(symbols)), where one does.
    """

    def __init__(
        self, system: System, packet: PacketFormat, is_heard: np.ndarray, phases: np.ndarray
    ) -> None:
        self.system, self.packet, self._phases = system, packet, phases
        self.view = View(system, packet.num_symbols, is_heard)
        lost = np.broadcast_to(~is_heard[:, None], system.received_shape)
        self.operator = Operator(system, squint=False, unmeasured=lost if lost.any() else None)
        self.symbols = np.flatnonzero(packet.is_used.any(axis=1))
        self.is_used = packet.is_used[self.symbols].T

    def waves(self, step: float) -> np.ndarray:
        """(k, M) plane waves so many cells apart; none if the array has too many directions."""
        space = self.operator.space
        places = space.aperture.grid(step).places
        places = places[: len(places) * (len(places) * space.num_labels <= _MOST_BEAMS)]
        return space.whole_atoms(places @ space.aperture.phases.T) * self._phases

    @cached_property
    def steering_waves(self) -> np.ndarray:
        """(k, M), as fine as time allows: a wave a little off is suppressed as a stranger."""
        return max(self.waves(0.25), self.waves(0.5), key=len)

    @cached_property
    def denoiser(self) -> ChannelDenoiser:
        """For channels that are read off the data."""
        waves = self.view.in_space(self.waves(0.5).T).T
        waves = waves if len(waves) else np.eye(self.view.size)
        return ChannelDenoiser(self.system, np.asarray(self.is_used.any(axis=1)), waves)

    @cached_property
    def beams(self) -> np.ndarray:
        """As ``payload`` has them."""
        return self.view.beams(self.system, None).astype(np.complex64)
