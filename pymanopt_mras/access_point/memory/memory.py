"""What an access point knows of its devices."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks, ram
from pymanopt_mras._helpers.threads import blas_threads
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import InputError
from pymanopt_mras.estimators.question import Question
from pymanopt_mras.payload.data import Data
from pymanopt_mras.signal_model.antennas import label_numbers
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import positions_of
from pymanopt_mras.signal_model.system import System
from .answer import best_answer
from .calibration import Calibration
from .device import FAMILIAR, Device, first_met, met_again
from .habits import PATTERNS, STEADY
from .recall import Recall
from .screen import Screen, Timings
from .snapshot import Snapshot, of_a_result, of_a_trial, of_data
from .waves import MOST_WAVES, leading

_FIRST_REACH, _LEAST_REACH = 2.0, 1.25  # samples by which a timing may differ from the remembered
_FADING, _WIDENING = 0.98, 1.3  # of that reach, at each waking
_MARGIN = 0.5  # samples
_PERHAPS = 0.6  # of a stay, which a waking counts for if it fits only roughly
_CLOSE = 0.1  # of the power, which the waves of a device that has stayed may lack
_PACE = 0.15  # the weight of the last waking in what is learnt of the whole cell
_MOSTLY_STAYING = 0.4  # of the devices
LEADING = 8  # waves of each device that are screened


class Memory:
    """Each device's paths, learnt from its wakings, so that a slot needs no search.

    It serves any :class:`System` with the same array, band and number of devices as the first one
    that it learns from, whatever the pilots are.

    Example:
        >>> import pymanopt_mras as mras
        >>> memory, trial = mras.Memory(), mras.simulate(mras.setting("small"), rng=0)
        >>> memory.learn(mras.estimate(trial.system, trial.received))
        >>> len(memory.devices)
        4
    """

    def __init__(self) -> None:
        self.cell: dict[str, Any] = {}
        self.known: dict[int, Device] = {}
        self.reach, self.staying, self.noise = _FIRST_REACH, 1.0, np.inf
        self.calibration = Calibration.unknown(0)
        self._patterns, self._delays = (
            np.zeros((0, LEADING, 0), np.complex64),
            np.zeros((0, LEADING)),
        )

    @property
    def devices(self) -> np.ndarray:
        """The sorted indices of the devices that are remembered."""
        return np.array(sorted(self.known), dtype=int)

    @property
    def is_of_use(self) -> bool:
        """Whether it knows devices, of which enough have lately been where it remembered them."""
        return bool(self.known) and self.staying > _MOSTLY_STAYING

    def learn(self, source: Any) -> None:
        """Learn from one slot. Whatever that slot's checks doubt is skipped.

        Args:
            source: A ``Result`` of any method, a ``Data`` or a ``Reception``; or a ``Trial``, which
                gives the true paths.
        """
        if isinstance(source, Result):
            snapshots = of_a_result(source)
        elif isinstance(source, Data):
            snapshots = of_data(source)
        elif hasattr(source, "snapshots"):
            snapshots = ((device, made()) for device, made in source.snapshots().items())
        elif hasattr(source, "links"):
            snapshots = of_a_trial(source)
        else:
            raise InputError(
                f"a memory cannot learn from a {type(source).__name__}; a Result, a Data, a "
                "Reception or a Trial is wanted"
            )
        self.require(source.system)
        self.settle(cell_of(source.system))
        with blas_threads():
            for device, snapshot in snapshots:
                self._see(device, snapshot)

    def hear(self, snapshots: Mapping[int, Callable[[], Snapshot]]) -> None:
        """Learn as an access point does. While devices keep moving that is time lost, so only one
        in each slot is followed, to see when they stay again."""
        devices = sorted(snapshots, key=lambda device: device not in self.known)
        with blas_threads():
            for number, device in enumerate(devices):
                if not number or self.staying > _MOSTLY_STAYING:
                    self._see(device, snapshots[device]())
                else:
                    self.forget(device)

    def forget(self, device: int) -> None:
        """Forget a device, as when its number goes to another. An unknown one is no error."""
        self.known.pop(checks.integer("device", device, 0), None)

    def require(self, system: System) -> None:
        """Raise an ``InputError`` unless this memory can serve a system."""
        for name, theirs in cell_of(system).items() if self.cell else ():
            ours = self.cell[name]
            if np.shape(ours) != np.shape(theirs) or not np.allclose(ours, theirs, 0, 1e-6):
                values = "" if np.ndim(ours) else f": it has {ours}, and the system {theirs}"
                raise InputError(
                    f"the memory does not fit this system, since their {name} differ{values}; use "
                    "a new Memory, or another file"
                )

    def settle(self, cell: dict[str, Any]) -> None:
        """Tie a new memory to an array, a band and a number of devices, if it will fit."""
        if self.cell:
            return
        count, antennas = cell["num_devices"], cell["num_antennas"]
        ram.require(
            count * most_bytes(antennas),
            f"a memory of {count} devices on {antennas} antennas",
            "split the devices among several systems, or give memory=False",
        )
        self.cell, self._delays = cell, np.zeros((count, LEADING))
        self.calibration = Calibration.unknown(antennas)
        self._patterns = np.zeros((count, LEADING, antennas), np.complex64)

    def keep(self, device: int, known: Device) -> None:
        """Replace what is remembered of a device."""
        lead = leading(known.waves, LEADING)
        self._patterns[device], self._delays[device], self.known[device] = (
            lead.patterns,
            lead.delays,
            known,
        )

    def recall(self, operator: Operator) -> Recall:
        """The remembered devices, as one system hears them."""
        devices = self.devices
        screen = Screen(
            operator,
            devices,
            self._patterns[devices],
            self._delays[devices],
            Timings(operator, self.reach),
        )
        return Recall(operator, screen, self.known, self.calibration.phases)

    def answer(self, question: Question) -> Result:
        """The result of ``estimate``."""
        system, lost = question.operator.given, question.operator.unmeasured
        self.require(system)
        operator, found = Operator(system, squint=False, unmeasured=lost), None
        if self.known and operator.missing is None and question.normalised.any():
            found = self.recall(operator).of(question.normalised, self.noise)
        return best_answer(question, found, self.known)

    def _see(self, device: int, snapshot: Snapshot) -> None:
        clearest = snapshot.smooth or snapshot
        self.calibration = self.calibration.after(
            clearest.operator, clearest.signal, clearest.noise
        )
        self.noise, snapshot = snapshot.noise * snapshot.scale**2, snapshot.behind(self.calibration)
        old = self.known.get(device)
        if new := (old and self._again(old, snapshot)) or first_met(snapshot):
            self.keep(device, new)

    def _again(self, old: Device, snapshot: Snapshot) -> Device | None:
        """None if it has moved. Any two channels of one beam look alike at some timing, so one that
        is far off must fit closely, and widens the reach only by steps."""
        met = met_again(old, snapshot)
        is_close = met is not None and met.lacked < _CLOSE
        is_timely = met is not None and abs(met.timing) < self.reach + _MARGIN
        stays = is_timely * (1 if is_close else _PERHAPS)
        if stays or old.wakings < FAMILIAR:  # one move says little of the next
            self.staying += _PACE * (stays - self.staying)
        if met is None or not (is_close or is_timely):
            return None
        wanted = min(abs(met.timing) + _MARGIN, _WIDENING * self.reach)
        self.reach = max(_FADING * self.reach, wanted, _LEAST_REACH)
        return met.device

    def __repr__(self) -> str:
        return f"Memory({len(self.known)} devices)"


def cell_of(system: System) -> dict[str, Any]:
    """What all systems that share a memory must have in common."""
    sizes = {
        name: getattr(system, name) for name in ("num_devices", "num_antennas", "num_subcarriers")
    }
    labels = label_numbers(system.antenna_polarizations, system.num_antennas)
    return sizes | {"antenna_positions": positions_of(system), "antenna_polarizations": labels}


def most_bytes(num_antennas: int) -> int:
    """That one device can take."""
    return 8 * (MOST_WAVES + LEADING) * (num_antennas + 1) + 8 * PATTERNS * STEADY + 1000
