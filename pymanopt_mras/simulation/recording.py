"""A simulated slot as a radio's time samples."""

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, complex_normal, phasors
from pymanopt_mras.samples.ofdm import (
    Ofdm,
    check_fit,
    demodulate,
    drift,
    symbol_waveforms,
    waveforms,
)
from pymanopt_mras.signal_model.data_layout import sent_grid, with_every_column
from pymanopt_mras.signal_model.system import System
from .trial import Trial

_TAILS = 4  # taps on each side of the delay window, for paths between two samples
_RIDGE = 1e-4  # keeps the filters' gain low outside the band


def default_ofdm(system: System) -> Ofdm:
    """A transform with guard bands, and a prefix that covers the delay window."""
    size = 2 ** int(np.ceil(np.log2(1.25 * system.num_subcarriers)))
    longest = (max(system.first_delay, 0) + system.num_delays) * size / system.num_subcarriers
    return Ofdm(size, min(int(longest) + 2 * _TAILS, size))


def record(
    trial: Trial, ofdm: Ofdm, start: int, offset: float, rng: np.random.Generator
) -> np.ndarray:
    """(Mp, time): noise, the burst from sample ``start``, and as much noise again.

    Each device's waveform passes through a filter that has its channel's response. Whatever else
    the trial holds, such as motion or a fault, is added symbol by symbol. So ``demodulate`` gives
    exactly ``trial.received``, or its grid, if it is told this start and this offset.
    """
    from scipy.signal import fftconvolve  # slow to import

    check_fit(system := trial.system, ofdm)
    values, received = dict(enumerate(system.pilots)), trial.received
    if trial.grid is not None and trial.bits is not None:
        bits = dict(zip(trial.active.tolist(), trial.bits, strict=True))
        grid = sent_grid(system, bits, trial.data_format)
        system = with_every_column(system, grid.shape[1])
        values = dict(enumerate(grid[:, system.symbols, system.subcarriers]))
        received = trial.grid[:, system.symbols, system.subcarriers]
    band, rows = system.num_subcarriers, system.received_shape[0]
    first, last = (np.array([0, system.num_delays]) + system.first_delay) * ofdm.fft_size / band
    lags = np.arange(max(int(first) - _TAILS, -start), int(last) + _TAILS)
    taps = phasors(-2 * np.pi / ofdm.fft_size * np.outer(lags, np.arange(band) - band // 2))
    fitter = np.linalg.solve(taps @ adjoint(taps) + _RIDGE * band * np.eye(len(lags)), taps)
    length = 2 * start + ofdm.span(int(system.symbols.max())).stop + max(lags[-1], 0)
    samples = np.sqrt(trial.noise_variance) * complex_normal(rng, rows, length)
    for device in trial.active.tolist():
        filters = trial.channel(device) @ adjoint(fitter)
        for symbol in np.unique(system.symbols).tolist():
            if (combiner := system.combiner) is None:
                heard = filters[system.antennas]
            else:
                heard = (combiner if combiner.ndim == 2 else combiner[symbol]) @ filters
            sent = symbol_waveforms(values[device][None], system, ofdm, symbol)
            arriving = fftconvolve(heard, sent, axes=1)
            begin = start + ofdm.span(symbol).start + lags[0]
            samples[:, begin : begin + arriving.shape[1]] += arriving
    rest = waveforms(received - demodulate(samples, system, ofdm, start), system, ofdm)
    samples[:, start : start + rest.shape[1]] += rest
    return samples * drift(offset, np.arange(length), ofdm)
