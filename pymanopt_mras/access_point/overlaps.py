"""Where bursts overlap in time, take each one's decoded packets out of the others' grids."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.samples.bursts import Burst
from pymanopt_mras.samples.filters import Filters
from pymanopt_mras.samples.ofdm import drift
from pymanopt_mras.samples.recording import Samples
from pymanopt_mras.signal_model.data_layout import with_every_column
from .reception import Reception

_MOST_TURNS = 4  # in which each burst of a group is read


def separated_grids(
    bursts: Iterable[Burst], num_symbols: int, read: Callable[[np.ndarray], Reception]
) -> Iterator[np.ndarray]:
    """Each burst's grid, in order. ``read`` is used only where bursts overlap."""
    group: list[Burst] = []
    for burst in bursts:
        if group and not 0 <= burst.start - group[-1].start < burst.ofdm.span(num_symbols).start:
            yield from _separated(group, num_symbols, read)
            group = []
        group.append(burst)
    yield from _separated(group, num_symbols, read)


def _separated(
    group: list[Burst], length: int, read: Callable[[np.ndarray], Reception]
) -> list[np.ndarray]:
    """The loudest goes first. One that is not yet wholly read is tried again after any news."""
    signals, counts = dict[Burst, Samples](), dict.fromkeys(group, 0)
    waiting = sorted(group, key=lambda each: -energy(np.ma.filled(each.received, 0)))

    def grid_of(burst: Burst) -> np.ndarray:
        return burst.grid_without(length, [x for other, x in signals.items() if other is not burst])

    for _ in range(_MOST_TURNS * (len(group) > 1)):
        before = sum(counts.values())
        for burst in list(waiting):
            if len((heard := read(grid_of(burst))).payloads) > counts[burst]:
                signals[burst], counts[burst] = _data_on_the_air(burst, heard), len(heard.payloads)
            if heard.payloads and heard.is_whole:
                waiting.remove(burst)
        if sum(counts.values()) == before:
            break
    return [grid_of(burst) for burst in group]


def _data_on_the_air(burst: Burst, heard: Reception) -> Samples:
    """The decoded packets in the recording. The search for bursts has taken out their pilots."""
    ofdm, system = burst.ofdm, heard.system
    sent = heard.sent()
    whole = with_every_column(system, len(next(iter(sent.values()))))
    filters, parts = Filters(whole, ofdm), []
    for device, grid in sent.items():
        values = grid[whole.symbols, whole.subcarriers]
        values[: len(system.symbols)] *= system.pilots[device] == 0
        parts.append(
            filters.arriving(values, np.array([heard.channel(device, x) for x in range(len(grid))]))
        )
    signal, first = np.sum(parts, axis=0), burst.start + int(filters.lags[0])
    signal *= drift(burst.frequency_offset, first + np.arange(signal.shape[1]), ofdm)
    own = Samples(lambda start, stop: signal[:, start:stop], signal.shape)
    return Samples(lambda start, stop: own.padded(start - first, stop - first), signal.shape)
