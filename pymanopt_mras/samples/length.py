"""How many symbols a burst has, if nothing but the air says so."""

from collections.abc import Callable

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.system import System

_FAINTEST = 0.1  # of the pilots' power on a subcarrier, which data must have
_BY_CHANCE = 3.0  # standard deviations of the noise's power in a symbol


def burst_length(grid: Callable[[int], np.ndarray], system: System, noise: float, most: int) -> int:
    """Up to the first symbol after the pilots in which their band is quiet, and at most ``most``.

    Args:
        grid: Reads so many symbols.
        noise: The power of a quiet value.
    """
    least = count = int(system.symbols.max()) + 1
    while count < most:
        count = min(2 * count + 8, most)
        levels = power(np.ma.filled(grid(count), 0)).mean(axis=0)
        # Each subcarrier counts as much as its pilots were heard, so idle allocations do not.
        of_pilots = levels[system.symbols, system.subcarriers] - noise
        weights = np.bincount(system.subcarriers, np.maximum(of_pilots, 0), levels.shape[1])
        weights = weights / (weights.sum() + 1e-300)
        signal = np.average(of_pilots, weights=weights[system.subcarriers] + 1e-300)
        chance = _BY_CHANCE * noise * np.sqrt(np.sum(weights**2) / system.received_shape[0])
        if signal < 2 * chance:
            raise InputError(
                "the burst is too weak to show where its data ends; give the number of its symbols "
                "(--data-symbols or --data-mask)"
            )
        is_quiet = levels[least:] @ weights - noise < max(_FAINTEST * signal, chance)
        if is_quiet.any():
            return least + int(is_quiet.argmax())
    return count
