"""A simulated slot as a radio's time samples."""

import numpy as np

from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.samples.filters import TAILS, Filters
from pymanopt_mras.samples.ofdm import (
    Ofdm,
    check_fit,
    demodulate,
    drift,
    waveforms,
)
from pymanopt_mras.signal_model.data_layout import sent_grid, with_every_column
from pymanopt_mras.signal_model.system import System
from .trial import Trial


def default_ofdm(system: System) -> Ofdm:
    """A transform with guard bands, and a prefix that covers the delay window."""
    size = 2 ** int(np.ceil(np.log2(1.25 * system.num_subcarriers)))
    longest = (max(system.first_delay, 0) + system.num_delays) * size / system.num_subcarriers
    return Ofdm(size, min(int(longest) + 2 * TAILS, size))


def record(
    trial: Trial, ofdm: Ofdm, start: int, offset: float, rng: np.random.Generator
) -> np.ndarray:
    """(Mp, time): noise, the burst from sample ``start``, and as much noise again.

    Each device's waveform passes through a filter that has its channel's response. Whatever else
    the trial holds, such as motion or a fault, is added symbol by symbol. So ``demodulate`` gives
    exactly ``trial.received``, or its grid, if it is told this start and this offset.
    """
    check_fit(system := trial.system, ofdm)
    values, received = dict(enumerate(system.pilots)), trial.received
    if trial.grid is not None and trial.bits is not None:
        bits = dict(zip(trial.active.tolist(), trial.bits, strict=True))
        grid = sent_grid(system, bits, trial.data_format)
        system = with_every_column(system, grid.shape[1])
        values = dict(enumerate(grid[:, system.symbols, system.subcarriers]))
        received = trial.grid[:, system.symbols, system.subcarriers]
    filters = Filters(system, ofdm, -start)
    length = 2 * start + ofdm.span(int(system.symbols.max())).stop + max(filters.lags[-1], 0)
    samples = np.sqrt(trial.noise_variance) * complex_normal(rng, system.received_shape[0], length)
    for device in trial.active.tolist():
        arriving = filters.arriving(values[device], trial.channel(device)[None])
        samples[:, start + filters.lags[0] :][:, : arriving.shape[1]] += arriving
    rest = waveforms(received - demodulate(samples, system, ofdm, start), system, ofdm)
    samples[:, start : start + rest.shape[1]] += rest
    return samples * drift(offset, np.arange(length), ofdm)
