"""The one owner of the chain from a slot's grid to its packets."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks, ram
from pymanopt_mras._helpers.threads import blas_threads
from pymanopt_mras.detection.estimates import as_estimate
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import InputError, MrasWarning, warn_of
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.estimators.methods import DEFAULT_METHOD
from pymanopt_mras.payload.detect import DEFAULT_ROUNDS
from pymanopt_mras.samples.bursts import Burst
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.received import checked_grid
from pymanopt_mras.signal_model.system import System
from .chain import Chain
from .memory.memory import Memory, cell_of
from .overlaps import separated_grids
from .reception import Reception
from .remainder import Remainder
from .site import Site

DEFAULT_PASSES = 24
_VALUE_BYTES = 160  # for each value of the grid


class AccessPoint:
    """Finds devices, decodes their packets, cancels those, looks again, and remembers.

    Args:
        system: The pilots, subcarriers and antennas.
        packet: What the devices send.
        memory: True for a new :class:`Memory`, False for none, or one to go on with.
        passes: A cap on the passes. 1 cancels nothing: it is ``estimate``, ``detect_data`` and the
            decoder.
        method: One of ``METHODS``, or your own function of ``(system, received)`` that gives a
            ``Result`` or ``(active, channels)``. Under the default, a quicker search that the data
            steers comes first. Any other method finds all devices that are not remembered.
        rounds: As in :func:`detect_data`.
        **options: For :func:`estimate`, or for your function.

    Attributes:
        memory: What it knows of its devices, or None.

    Example:
        >>> import pymanopt_mras as mras
        >>> trial = mras.simulate(mras.setting("busy"), rng=0)
        >>> heard = mras.AccessPoint(trial.system, trial.packet).receive(trial.grid)
        >>> heard.payloads == trial.payloads
        True
    """

    def __init__(
        self,
        system: System,
        packet: PacketFormat,
        memory: Memory | bool | None = True,
        passes: int | None = None,
        *,
        method: str | Callable[..., Any] = DEFAULT_METHOD,
        rounds: int = DEFAULT_ROUNDS,
        **options: Any,
    ) -> None:
        if not isinstance(packet, PacketFormat):
            raise InputError(f"packet is a {type(packet).__name__}; a PacketFormat is wanted")
        packet.require(system)
        if not callable(method):  # bad options are refused now, and not in a later slot
            with warnings.catch_warnings(action="ignore", category=MrasWarning):
                estimate(system, np.zeros(system.received_shape, complex), method=method, **options)
        self._method = method
        self.system, self.packet, self._options = system, packet, options
        self._passes = checks.integer("passes", DEFAULT_PASSES if passes is None else passes, 1)
        self._rounds, self._site = checks.integer("rounds", rounds, 0), dict[bytes, Site]()
        if not isinstance(memory, Memory):
            memory = Memory() if checks.flag("memory", memory or False) else None
        self.memory = memory
        if memory is not None:
            memory.require(system)
            memory.settle(cell_of(system))

    def receive(self, grid: ArrayLike) -> Reception:
        """Read one slot, and learn from the packets whose CRC holds.

        Args:
            grid: (Mp, symbols, B), the whole slot with its pilots, as in :func:`detect_data`.
                Symbols after the packet's last one are left out.

        Returns:
            The ``payloads`` by device, the ``undecoded`` devices, and their channels.
        """
        heard = self._heard(grid)
        if self.memory is not None:
            self.memory.hear(heard.snapshots())
        warn_of(heard.warnings)
        return heard

    def grids(self, bursts: Iterable[Burst]) -> Iterator[np.ndarray]:
        """Each burst's grid for :meth:`receive`. Where bursts overlap in time, the packets that can
        be read of one are taken out of the others.

        Args:
            bursts: What :func:`find_bursts` gave.
        """
        return separated_grids(bursts, self.packet.num_symbols, self._heard)

    def _heard(self, grid: ArrayLike) -> Reception:
        given, is_measured = self._checked(grid)
        site, values, recall = self._site_of(is_measured), np.ma.filled(given, 0), None
        with blas_threads():
            if self.memory is not None and self.memory.is_of_use:
                recall = self.memory.recall(site.operator)
            remainder, is_steered = (
                Remainder(site, values, is_measured),
                self._method == DEFAULT_METHOD,
            )
            chain = Chain(
                remainder, given, self._search, recall, self._rounds, is_steered=is_steered
            )
            if values.any():
                chain.run(self._passes)
            return Reception(remainder, chain)

    def _checked(self, grid: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        length = self.packet.num_symbols
        ram.require(
            _VALUE_BYTES * getattr(grid, "size", 0), "receiving this slot", "use shorter packets"
        )
        values, is_measured = checked_grid(self.system, grid, may_be_silent=True)
        if values.shape[1] < length:
            raise InputError(
                f"grid has {values.shape[1]} symbol(s), but a packet has num_symbols = {length}; "
                "give the whole slot, and mask any symbols that were lost"
            )
        values, is_measured = values[:, :length], is_measured[:, :length]
        return values if is_measured.all() else np.ma.array(values, mask=~is_measured), is_measured

    def _site_of(self, is_measured: np.ndarray) -> Site:
        is_heard, phases = is_measured.sum(axis=(1, 2)) > 0, None
        if self.memory is not None and self.memory.is_of_use:
            phases = self.memory.calibration.phases
        phases = np.ones(self.system.num_antennas, np.complex64) if phases is None else phases
        if (key := is_heard.tobytes() + phases.tobytes()) not in self._site:
            self._site = {key: Site(self.system, self.packet, is_heard, phases)}
        return self._site[key]

    def _search(self, grid: np.ndarray) -> Any:
        """The method's answer, in a form that ``detect_data`` takes."""
        received = grid[:, self.system.symbols, self.system.subcarriers]
        if not callable(self._method):
            # With several passes the memory has had its turn, unless the rows change in time.
            is_due = self._passes == 1 or getattr(self.system.combiner, "ndim", 0) == 3
            memory = self.memory if is_due else None
            return estimate(
                self.system, received, method=self._method, memory=memory, **self._options
            )
        answer = self._method(copy.copy(self.system), received, **self._options)
        if isinstance(answer, Result) or hasattr(answer, "links"):
            return answer
        found = as_estimate(answer, self.system.num_devices)
        return self.system, found.active, [found.channel(device) for device in found.active]

    def __repr__(self) -> str:
        return f"AccessPoint({self.system.num_devices} devices, {self.packet!r}, {self.memory!r})"
