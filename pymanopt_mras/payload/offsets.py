"""What a device's own frequency offset leaks from each subcarrier into all the others.

An offset of e subcarriers adds about ``e / (e - m)`` of each value, after its channel, to the
subcarrier that is m higher. The pilots show e through that leak, even in one symbol. The exact leak
also depends on the size of the radio's transform, which is learnt from it too.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from pymanopt_mras._helpers.arrays import energy, power
from .equaliser import Statistics, SymbolPrior, equalise

_LARGEST = 0.6  # subcarriers; beyond a half, a pilot is nearer to its neighbour's place
_USUAL_FILL = 0.7  # the share of a transform's bins that the band takes
_FILL_DOUBT = 0.25  # its rms difference from that
_NUDGE = 1e-5  # for a derivative
_SOLVER_STEPS = 12


class Leak(NamedTuple):
    """The (K,) ``offsets`` in subcarriers, and the share of the transform that the band fills."""

    offsets: np.ndarray
    fill: float = _USUAL_FILL

    def _kernel(self, band: int, offset: float) -> np.ndarray:
        """The spectrum of one offset's leak."""
        size = fft.next_fast_len(2 * band)
        steps, turn = np.r_[1:band, 1 - band : 0], 2j * np.pi * self.fill / band
        kernel = np.zeros(size, complex)
        kernel[steps] = np.expm1(turn * offset) / np.expm1(turn * (offset - steps))
        return fft.fft(kernel)

    def of_device(self, device: int, signal: np.ndarray, *, is_adjoint: bool = False) -> np.ndarray:
        """The leak of one device's (B, ...) signal."""
        kernel = self._kernel(len(signal), self.offsets[device])
        return _convolved(signal, kernel.conj() if is_adjoint else kernel)

    def total(self, channels: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """(B, T, R), of the (B, T, K) values through (B, T, K, R) channels."""
        total = np.zeros_like(channels[:, :, 0])
        for device in np.flatnonzero(self.offsets).tolist():
            total += self.of_device(device, _signal(channels, sent, device))
        return total

    def improved(
        self, channels: np.ndarray, sent: np.ndarray, left: np.ndarray, is_used: np.ndarray
    ) -> tuple["Leak", np.ndarray]:
        """A Newton step, and the (K,) standard deviations of the offsets after it.

        ``left`` is what the values and their leak leave of the signal.
        """
        band, steps, doubts = (
            len(left),
            np.zeros(len(self.offsets)),
            np.full(len(self.offsets), np.inf),
        )
        by_fill = np.zeros_like(left)
        for device in np.flatnonzero(sent.any(axis=(0, 1))).tolist():
            signal, offset = _signal(channels, sent, device), self.offsets[device]
            kernel = self._kernel(band, offset)
            slope = _convolved(signal, (self._kernel(band, offset + _NUDGE) - kernel) / _NUDGE)
            if size := energy(slope := slope * is_used):
                terms = np.vecdot(slope, left) / size
                steps[device], doubts[device] = terms.real.sum(), np.sqrt(power(terms).sum() / 2)
            if offset:
                fuller = self._replace(fill=self.fill + _NUDGE)._kernel(band, offset)
                by_fill += _convolved(signal, (fuller - kernel) / _NUDGE) * is_used
        firmness = energy(left * is_used) / max(is_used.sum(), 1) / _FILL_DOUBT**2 + 1e-30
        pull = np.vdot(by_fill, left).real + firmness * (_USUAL_FILL - self.fill)
        fill = np.clip(self.fill + pull / (energy(by_fill) + firmness), _NUDGE, 1)
        return Leak(np.clip(self.offsets + steps, -_LARGEST, _LARGEST), float(fill)), doubts

    def of_estimate(
        self,
        received: np.ndarray,
        weights: np.ndarray,
        channels: np.ndarray,
        plain: Statistics,
        amplitudes: np.ndarray,
    ) -> np.ndarray:
        """The leak of the values' LMMSE estimate, which needs no phases and no decisions.

        That estimate couples all subcarriers, so it is found by conjugate gradients.

        Args:
            weights: (B, T, R), one over the noise's variance.
            amplitudes: (B, T, K), the rms of the values.
        """
        shape = amplitudes.shape

        def matched(signal: np.ndarray) -> np.ndarray:
            signal = (signal * weights).astype(channels.dtype)
            seen = [
                signal + self.of_device(device, signal, is_adjoint=True) if offset else signal
                for device, offset in enumerate(self.offsets)
            ]
            return np.vecdot(channels, np.stack(seen, axis=2)) * amplitudes

        def normal(values: np.ndarray) -> np.ndarray:
            sent = values.reshape(shape) * amplitudes
            signal = (sent[:, :, None].astype(channels.dtype) @ channels)[:, :, 0]
            return matched(signal + self.total(channels, sent)).ravel() + values

        flat = SymbolPrior(np.ones(shape), np.zeros(shape, complex))
        inverse = equalise(plain.turned(amplitudes / np.sinc(self.offsets)), flat).covariance
        system, preconditioner = (
            LinearOperator((amplitudes.size,) * 2, product, dtype=complex)
            for product in (normal, lambda x: inverse @ x.reshape(*shape, 1))
        )
        wanted = matched(received).ravel()
        values = cg(system, wanted, rtol=1e-3, maxiter=_SOLVER_STEPS, M=preconditioner)[0]
        return self.total(channels, values.reshape(shape) * amplitudes)


def _signal(channels: np.ndarray, sent: np.ndarray, device: int) -> np.ndarray:
    return channels[:, :, device] * sent[..., device, None].astype(channels.dtype)


def _convolved(signal: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    spectrum = fft.fft(signal, len(kernel), axis=0)
    spectrum *= kernel.astype(spectrum.dtype).reshape(-1, *[1] * (signal.ndim - 1))
    return fft.ifft(spectrum, axis=0, overwrite_x=True)[: len(signal)]
