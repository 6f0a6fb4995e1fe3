"""Pass a device's symbols through a filter that has its channel's response."""

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, phasors
from pymanopt_mras.signal_model.system import System
from .ofdm import Ofdm, symbol_waveforms

TAILS = 4  # taps on each side of the delay window, for paths between two samples
_RIDGE = 1e-4  # keeps the filters' gain low outside the band


class Filters:
    """Filters that span a system's delay window, with no tap before the lag ``earliest``.

    Attributes:
        lags: Their taps', in samples.
    """

    def __init__(self, system: System, ofdm: Ofdm, earliest: float = -np.inf) -> None:
        self._system, self._ofdm, band = system, ofdm, system.num_subcarriers
        first, last = (np.array([0, system.num_delays]) + system.first_delay) * ofdm.fft_size / band
        self.lags = lags = np.arange(int(max(int(first) - TAILS, earliest)), int(last) + TAILS)
        taps = phasors(-2 * np.pi / ofdm.fft_size * np.outer(lags, np.arange(band) - band // 2))
        ridge = _RIDGE * band * np.eye(len(lags))
        self._fitter = adjoint(np.linalg.solve(taps @ adjoint(taps) + ridge, taps))

    def arriving(self, values: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """(Mp, time) from ``lags[0]``, of a device that sends a value in each of the system's
        columns, and has these (1 or symbols, M, B) channels."""
        from scipy.signal import fftconvolve  # slow to import

        system, ofdm, symbols = self._system, self._ofdm, np.unique(self._system.symbols).tolist()
        length = ofdm.span(symbols[-1]).stop + len(self.lags) - 1
        samples = np.zeros((system.received_shape[0], length), complex)
        for symbol in symbols:
            filters = channels[symbol % len(channels)] @ self._fitter
            if (combiner := system.combiner) is None:
                heard = filters[system.antennas]
            else:
                heard = (combiner if combiner.ndim == 2 else combiner[symbol]) @ filters
            part = fftconvolve(heard, symbol_waveforms(values[None], system, ofdm, symbol), axes=1)
            samples[:, ofdm.span(symbol).start :][:, : part.shape[1]] += part
        return samples
