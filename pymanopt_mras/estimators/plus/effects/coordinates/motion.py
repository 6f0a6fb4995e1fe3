"""Channels that change within the slot.

To first order, motion leaves a residual that grows linearly in time, in the very cells of
direction and delay that hold a device's power.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.thresholds import BY_CHANCE
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.space import SEARCH_STEP
from ...fit import Fit
from ..candidates import RARITY, nats_gained
from .coordinate import Coordinate, OneMoreAxis

_STRONG = 0.01  # of a device's strongest cell
_MOST_DEVICES = 12
_NEAR_ALIAS = 0.75  # of the largest shift that the pilots can tell
_ALIASED = 0.05  # of a device's power


class _Shifts(OneMoreAxis):
    def notes(self, fit: Fit, scores: np.ndarray) -> list[str]:
        """A sentence on devices whose shifts come near those that the pilots confuse."""
        axis, fast = fit.operator.atoms.find(Doppler), []
        assert axis is not None
        for device, channel in fit.channels().items():
            if not isinstance(channel, np.ndarray) and channel.doppler is not None:
                powers = power(channel.gain).reshape(len(channel.delay), -1).sum(axis=1)
                near = np.abs(channel.doppler + fit.offsets[device]) > _NEAR_ALIAS * axis.period / 2
                fast += [device] * bool(powers[near].sum() > _ALIASED * powers.sum())
        text = (
            f"the devices in rows {sorted(fast)} of pilots, counting from 0, have Doppler shifts "
            f"near {axis.period / 2:.3g} cycles a symbol; these pilots cannot tell shifts "
            f"{axis.period:.3g} apart, so the channel between them may be wrong; put pilots in "
            "closer or unevenly spaced symbols"
        )
        return [Note("aliased-doppler", text)] if fast else []


class Motion(Coordinate):
    """The candidate that gives every atom a Doppler shift."""

    axis, finding, cost = Doppler, _Shifts, RARITY

    def gain(self, fit: Fit) -> float:
        """The nats in the part of the residual that grows with time, less what noise might give."""
        operator, frequency = fit.operator, fit.operator.frequency
        times = (frequency.symbols - frequency.symbols.mean()) / frequency.symbols.std()
        signals = dict(sorted(fit.signals().items(), key=lambda x: -energy(x[1]))[:_MOST_DEVICES])
        left, beams = (fit.residual * times).astype(np.complex64), operator.space.beams
        if not _follows(left, list(signals.values())):
            return 0.0
        left, explained, count = beams(left), 0.0, 0.0
        # The scan looks at each cell this many times.
        looks = len(left) / len(fit.residual) / SEARCH_STEP ** (frequency.num_timely > 1)
        for device, signal in signals.items():
            turn = frequency.rotation(-fit.offsets[device]).astype(np.complex64)
            own, changing = (
                power(frequency.matches(x * turn, np.array([device]), frequency.num_timely)[0])
                for x in (beams(signal.astype(np.complex64)), left)
            )
            strong = own > max(_STRONG * own.max(), RARITY * fit.noise)
            explained += (changing - power(left).mean(axis=1, keepdims=True))[strong].sum() / looks
            count += strong.sum() / looks
        total = energy(fit.residual)
        explained *= energy(fit.received - fit.residual) / sum(map(energy, signals.values()))
        return nats_gained(fit, max(total - explained, total / 20)) - BY_CHANCE * np.sqrt(count)


def _follows(left: np.ndarray, signals: list[np.ndarray]) -> bool:
    """A quick first test: whether an (R, P) residual goes with the signals, row by row."""
    levels = power(left).mean(axis=1) + 1e-30
    shares = [power(np.vecdot(x, left)) / (power(x).sum(axis=1) + 1e-30) / levels for x in signals]
    return bool(np.sum(shares) - np.size(shares) > BY_CHANCE * np.sqrt(np.size(shares)))
