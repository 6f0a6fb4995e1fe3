"""Random recordings with the faults of ordinary radios."""

from types import SimpleNamespace

import numpy as np

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal

KINDS = ("random", "cyclic shifts", "repeated training", "narrow")


def _layout(kind, rng):
    """The pilots' (N, symbols, B) grid, the symbols in time, and the delay window."""
    if kind == "repeated training":
        grid = np.repeat(rng.choice([-1.0, 1.0], (rng.integers(1, 5), 1, 52)), 2, axis=1)
        return grid, mras.Ofdm(64, [32, 0]), 8
    if kind == "narrow":
        band, size, symbols, delays = rng.choice([12, 24]), 128, [3, 10], 2
    else:
        band, size, delays = [(48, 64, 4), (72, 128, 6), (144, 256, 12), (288, 512, 16)][
            rng.integers(4)
        ]
        symbols = [[0], [0, 1], [0, 3], [2, 11]][rng.integers(4)]
    grid = np.zeros((8, symbols[-1] + 1, band), complex)
    for symbol in symbols:
        if kind == "cyclic shifts":
            prime = {48: 47, 72: 71, 144: 139, 288: 283}[band]
            steps = np.arange(band) % prime
            if symbol == symbols[0] or rng.random() < 0.5:
                root = np.exp(-1j * np.pi * rng.integers(1, prime) * steps * (steps + 1) / prime)
            grid[:, symbol] = root * np.exp(
                2j * np.pi * np.outer(np.arange(8), np.arange(band)) / 8
            )
        else:
            grid[:, symbol] = np.exp(0.5j * np.pi * (rng.integers(4, size=(8, band)) + 0.5))
    prefix = max(size * 9 // 128, int(delays * size / band) if kind != "narrow" else 0)
    return grid, mras.Ofdm(size, prefix, half_subcarrier_shift=rng.random() < 0.2), delays


def through_the_air(wave, antennas, spread, rng):
    """Up to three paths within ``spread`` samples, each of which falls between two samples."""
    count = rng.integers(1, 4)
    delays, sizes = np.r_[rng.random(), rng.uniform(0, spread, count - 1)], 0.5 ** np.arange(count)
    gains = np.exp(
        2j * np.pi * (rng.random(count) + np.outer(np.arange(antennas), rng.random(count)))
    )
    padded = np.pad(wave, (0, int(spread) + 8))
    response = gains * sizes @ np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(len(padded))))
    return np.fft.ifft(response * np.fft.fft(padded)) / np.linalg.norm(sizes)


def draw_recording(rng):
    """The ``samples``, ``system`` and ``ofdm``; the true ``bursts``; and the ``faults`` by name."""
    kind = KINDS[rng.integers(len(KINDS))]
    grid, ofdm, delays = _layout(kind, rng)
    antennas, band, size = rng.choice([1, 2, 4, 8]), grid.shape[2], ofdm.fft_size
    system = mras.System.from_grid(grid, num_delays=delays, num_antennas=antennas)
    window = min(delays * size / band, max(ofdm.prefix))
    faults = {
        name for name in ("a large offset", "data", "a tone", "overlaps") if rng.random() < 0.4
    }
    faults -= {"overlaps"} if len(grid) == 1 else set()
    offset = rng.uniform(-4, 4) if "a large offset" in faults else rng.uniform(-0.45, 0.45)
    count = (grid.shape[1] + 4 - len(np.unique(system.symbols))) * band * 2
    length = (grid.shape[1] + 4) * (size + max(ofdm.prefix))
    starts = np.cumsum(rng.integers(2 * length, 3 * length, rng.integers(1, 4))) - length
    most = 1 if kind == "narrow" or antennas == 1 else min(3, len(grid))
    bursts = [(x, rng.permutation(len(grid))[: rng.integers(1, most + 1)]) for x in starts]
    if "overlaps" in faults and len(others := np.setdiff1d(range(len(grid)), bursts[0][1])):
        later = rng.integers(int(3 * delays * size / band), ofdm.span(grid.shape[1] - 1).stop)
        bursts.insert(1, (starts[0] + later, rng.choice(others, 1)))
    samples = np.zeros((antennas, starts[-1] + 3 * length), complex)
    for number, (start, devices) in enumerate(bursts):
        # Data on top of another sender's pilot is interference, which is not what this draws.
        has_data = "data" in faults and not ("overlaps" in faults and number < 2)
        for place, device in enumerate(devices):
            bits = {"bits": {device: rng.integers(2, size=count)}} if has_data else {}
            heard = through_the_air(
                mras.modulate(system, ofdm, **bits)[device], antennas, 0.4 * window, rng
            )
            first = start + (rng.integers(int(0.3 * window) + 1) if place else 0)
            samples[:, first : first + heard.shape[1]] += heard * 10 ** rng.uniform(-0.3, 0)
    snr_db = rng.uniform(20, 35) if kind == "narrow" else rng.uniform(10, 30)
    samples += 10 ** (-snr_db / 20) * complex_normal(rng, *samples.shape)
    samples *= np.exp(2j * np.pi * offset / size * np.arange(samples.shape[1]))
    if "a tone" in faults:
        gains = np.exp(2j * np.pi * rng.random((antennas, 1))) * np.sqrt(band / size)
        gains[1:] *= rng.random() < 0.6
        cycles = rng.uniform(-0.6, 0.6) * band / size * (rng.random() < 0.7)
        samples += (
            gains
            * 10 ** rng.uniform(-0.25, 1)
            * np.exp(2j * np.pi * cycles * np.arange(samples.shape[1]))
        )
    return SimpleNamespace(
        samples=samples,
        system=system,
        ofdm=ofdm,
        bursts=bursts,
        offset=offset,
        faults=faults,
        kind=kind,
    )
