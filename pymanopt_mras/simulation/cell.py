"""Many slots of one cell, whose devices keep their paths from one waking to the next."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import complex_normal, phasors
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps
from pymanopt_mras.signal_model.system import System
from .bits import packet_of
from .links import Link, draw_links, most_senders, set_in_motion, some_devices
from .scenario import Scenario
from .trial import Trial, checked_active, checked_system, transmit

_MOST_SLOTS = 10**9


def simulate_slots(
    scenario: Scenario,
    count: int,
    rng: np.random.Generator | int,
    *,
    system: System | None = None,
    active: Sequence[Any] | None = None,
) -> Sequence[Trial]:
    """Draw slots of one system, whose devices keep their paths, and whose array keeps its faults.

    The scenario's ``channel_correlation``, ``timing_jitter`` and ``move_probability`` say what
    changes from one waking of a device to its next.

    Args:
        scenario: What to draw.
        count: How many slots.
        rng: A Generator or a seed.
        system: As in :func:`simulate`.
        active: For each slot, the devices that send, or how many do. By default, and for an
            entry of None, the scenario says.

    Returns:
        The Trials, as a sequence that makes each one when it is asked for. Going through it in
        order is quickest.

    Example:
        >>> import pymanopt_mras as mras
        >>> first, second = mras.simulate_slots(mras.setting("small"), 2, rng=0)
        >>> first.system is second.system
        True
    """
    rng, count = checks.generator(rng), checks.integer("count", count, 1, _MOST_SLOTS)
    system = checked_system(scenario, system, rng)
    if active is not None and (not hasattr(active, "__len__") or len(active) != count):
        raise InputError(f"active must have an entry for each of the {count} slots")
    senders = None if active is None else [_checked(scenario, each) for each in active]
    return _Slots(scenario, system, count, senders, int(rng.integers(2**63)))


def _checked(scenario: Scenario, senders: Any) -> np.ndarray | int | None:
    if senders is None:
        return None
    if np.ndim(senders):
        return checked_active(scenario, senders)
    return checks.integer("a number in active", senders, 0, scenario.num_devices)


class _Slots(Sequence[Trial]):
    """Only the devices' present links are kept. An earlier slot is reached from the beginning."""

    def __init__(
        self, scenario: Scenario, system: System, count: int, senders: list | None, seed: int
    ) -> None:
        self._scenario, self._system, self._packet = scenario, system, packet_of(scenario, system)
        self._count, self._senders, self._seed = count, senders, seed
        self._first = _homes(scenario, system, np.random.default_rng([seed, 0]))
        self._next, self._wakings = 0, self._woken()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(number := range(self._count)[index], range):
            return [self[each] for each in number]
        if number < self._next:
            self._next, self._wakings = 0, self._woken()
        for _ in range(self._next, number + 1):
            self._next, links = self._next + 1, next(self._wakings)
        rng, hardware = (np.random.default_rng([self._seed, *x]) for x in ((3, number), (2,)))
        return transmit(self._scenario, self._system, links, rng, self._packet, {}, hardware)

    def _woken(self) -> Iterator[dict[int, Link]]:
        """Each slot's active devices, with their links at that waking."""
        scenario, system, links = self._scenario, self._system, dict(self._first)
        rng = np.random.default_rng([self._seed, 1])
        for number in range(self._count):
            active = None if self._senders is None else self._senders[number]
            if not isinstance(active, np.ndarray):
                active = some_devices(scenario, rng, active)
            for device in active.tolist():
                if rng.random() < scenario.move_probability:
                    (links[device],) = _drawn(scenario, system, rng.choice(list(links), 1), rng)
                links[device] = _faded(links[device], scenario.channel_correlation, rng)
            late = rng.uniform(-1, 1, len(active)) * scenario.timing_jitter
            yield {
                n: _delayed(links[n], x, system) for n, x in zip(active.tolist(), late, strict=True)
            }

    def __repr__(self) -> str:
        return f"<{self._count} slots of {self._system!r}>"


def _homes(scenario: Scenario, system: System, rng: np.random.Generator) -> dict[int, Link]:
    """Every device's link. Two share an imported one only where there are too few."""
    devices, size = rng.permutation(scenario.num_devices), most_senders(scenario)
    links: dict[int, Link] = {}
    for start in range(0, len(devices), size):
        some = devices[start : start + size]
        links.update(zip(some.tolist(), _drawn(scenario, system, some, rng), strict=True))
    return links


def _drawn(
    scenario: Scenario, system: System, devices: np.ndarray, rng: np.random.Generator
) -> list[Link]:
    links = draw_links(scenario, system, rng, devices)
    return [set_in_motion(scenario, link, rng) for link in links.values()]


def _faded(link: Link, correlation: float, rng: np.random.Generator) -> Link:
    """Each path, or each cluster of a model, turns by a random phase. Flat fading has no paths, so
    there each antenna's gain changes."""
    spread = np.sqrt(-2 * np.log(max(correlation, 1e-30)))

    def turns(count: int) -> np.ndarray:
        return phasors(spread * rng.standard_normal(count))

    if isinstance(old := link.description, Paths):
        return Link(replace(old, gain=(old.gain.T * turns(len(old))).T))
    if isinstance(old, Taps):
        fresh = np.sqrt(1 - correlation**2) * complex_normal(rng, *old.gain.shape)
        return Link(replace(old, gain=correlation * old.gain + fresh))
    if isinstance(old, list):
        return Link([replace(each, angle_gains=each.angle_gains * turns(1)) for each in old])
    return Link(old * turns(1))


def _delayed(link: Link, samples: float, system: System) -> Link:
    if isinstance(old := link.description, Paths | Taps):
        return Link(old.moved(delay=samples))
    if isinstance(old, list):
        return Link([replace(each, delays=each.delays + samples) for each in old])
    return Link(old * system.delay_factors(samples))
