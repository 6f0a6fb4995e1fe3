"""Outside data for the benchmarks' own draws."""

import numpy as np
from conftest import (
    small,
)
from testbed import effects

from pymanopt_mras._helpers.arrays import complex_normal


def linked(symbols):
    """A slot of few paths, in the form that the benchmarks' effects change."""
    rng, band = np.random.default_rng(500), effects.BAND
    pilots = np.exp(0.5j * np.pi * rng.integers(4, size=(20, symbols, band)))
    sizes = {"num_antennas": 8, "num_subcarriers": band, "num_delays": 12, "max_delay": 11}
    trial = small(pilots=pilots, snr_db=20, **sizes)
    channels = np.array([trial.channel(n) for n in trial.active])[:, :, None].repeat(symbols, 2)
    noise = trial.noise_variance**0.5 * complex_normal(rng, *channels.shape[1:])
    return trial, effects.Link(trial.system, trial.active, channels, pilots[trial.active], noise)
