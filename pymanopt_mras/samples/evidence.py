"""The test of a peak. Its false alarms do not depend on the noise's power or direction."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import energy, phasors, power
from pymanopt_mras.signal_model.system import System
from .ofdm import Ofdm, columns, drift, symbol_waveforms
from .recording import Samples
from .scan import LEAST_PILOTS, Peak

_CERTAIN = 100.0  # nats; symbols that match better than this count as equal
_WEAKEST = 0.25  # of the mean evidence of a device's symbols, which each of them must have
_NUDGES = np.linspace(-0.5, 0.5, 9)  # subcarriers, from a peak's offset
_REMEMBERED = 64  # devices
_TRIES = 3  # how many of those are as good as independent


class Evidence(NamedTuple):
    """How a peak's device matches.

    Attributes:
        offset: The peak's, moved to where the symbols match best.
        symbols: Those of the device.
        nats: (symbols, 4), as in ``_evidence``.
    """

    offset: float
    symbols: np.ndarray
    nats: np.ndarray

    def is_real(self, rate: float) -> bool:
        """Whether every symbol matches, and all together are this unlikely under noise."""
        # Under noise each symbol's evidence is exponential, so their sum has a gamma distribution.
        nats = self.nats
        needed = special.gammainccinv(len(nats), rate / _TRIES / nats.shape[1])
        is_even = nats.min(axis=0) >= _WEAKEST * nats.mean(axis=0)
        return bool(np.any(is_even & (nats.sum(axis=0) > min(needed, _CERTAIN * len(nats) - 1))))

    def matching(self, rate: float) -> np.ndarray:
        """Which symbols would each be this unlikely under noise."""
        return self.nats.max(axis=1) > min(-np.log(rate / _TRIES / self.nats.size), _CERTAIN - 1)


class Judge:
    """Weighs the peaks of one system.

    Args:
        window: The system's delay window, in samples of the recording.
    """

    def __init__(self, system: System, ofdm: Ofdm, window: int) -> None:
        self._system, self._ofdm = system, ofdm
        self._early = min(window, ofdm.prefix_of(int(system.symbols.min()))) // 2
        self._parts = lru_cache(maxsize=_REMEMBERED)(self._parts_of)
        self._nudges = drift(
            -1, np.outer(np.arange(ofdm.fft_size + max(ofdm.prefix)), _NUDGES), ofdm
        )

    def _parts_of(self, device: int) -> dict[int, tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
        """For each of its symbols: the columns, the waveform, and the bases of ``_evidence``."""
        system, ofdm, parts = self._system, self._ofdm, {}
        pilot = system.pilots[device] / np.abs(system.pilots[device]).max()
        for symbol in np.unique(system.symbols).tolist():
            if (own := (system.symbols == symbol) & (pilot != 0)).sum() < LEAST_PILOTS:
                continue
            count = min(system.num_delays, own.sum() // 4)
            delays = np.r_[-0.5, 0, 0.5, np.arange(count) - count // 4] / system.num_subcarriers
            turns = np.outer(delays + self._early / ofdm.fft_size, system.subcarriers[own])
            atoms = pilot[own] * phasors(-2 * np.pi * turns) / np.linalg.norm(pilot[own])
            bases = [*atoms[:3, None], np.linalg.qr(atoms[3:].T)[0].T]
            parts[symbol] = own, symbol_waveforms(pilot[None], system, ofdm, symbol)[0], bases
        return parts

    def evidence(self, peak: Peak, recording: Samples) -> Evidence:
        """Of a peak's device, symbol by symbol."""
        system, ofdm, parts = self._system, self._ofdm, self._parts(peak.device)
        matches = np.zeros(len(_NUDGES))
        for symbol, (_, wave, _) in parts.items():
            span = ofdm.span(symbol)
            wave = wave * drift(peak.offset, np.arange(len(wave)), ofdm) if peak.offset else wave
            heard = recording.padded(peak.start + span.start, peak.start + span.stop) * wave.conj()
            matches += power(heard @ self._nudges[: len(wave)]).sum(axis=0)
        offset = peak.offset + _NUDGES[matches.argmax()]
        received = columns(recording, system, ofdm, peak.start - self._early, offset)
        nats = [_evidence(received[:, own], bases) for own, _, bases in parts.values()]
        return Evidence(offset, np.array(list(parts)), np.array(nats))


def _evidence(received: np.ndarray, bases: list[np.ndarray]) -> list[float]:
    """Minus the log of the chance that noise matches one symbol's pilot so well.

    There are four values: for one path at each of three delays, and for a whole delay window. Each
    comes from the share of the pilot that lies in the span of the antennas' signals. That share has
    a beta distribution, however the noise is correlated across the antennas.
    """
    if not received.any():
        return [0.0] * 4
    received = received / np.abs(received).max()
    sizes = np.linalg.norm(received, axis=0)
    limited = received / np.maximum(sizes, np.median(sizes) + 1e-9)  # so that no tone dominates
    _, values, rows = np.linalg.svd(limited, full_matrices=False)
    length, nats = received.shape[1], []
    rows = rows[: min(np.count_nonzero(values > 1e-6 * values[0]), length // 4)]
    for basis in bases:
        inside, share = len(basis) * len(rows), energy(basis @ rows.conj().T)
        most = min(len(basis), len(rows))
        chance = special.betainc(most * length - inside, inside, max(1 - share / most, 0))
        nats.append(-np.log(max(chance, np.exp(-_CERTAIN))))
    return nats
