"""Random slots and recordings with what real senders do.

Everything is made in time samples, so an offset leaks and a timing step turns as on the air.
"""

from types import SimpleNamespace

import numpy as np

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.signal_model.modulation import MODULATIONS
from testbed.random_recordings import through_the_air

# How often each is drawn. The last four contradict what the receiver is told.
EFFECTS = {
    "boosted pilots": 0.4,
    "own oscillators": 0.3,
    "guard bands": 0.3,
    "training in turn": 0.15,
    "a timing step": 0.25,
    "weak data": 0.1,
    "DFT spreading": 0.2,
    "tracking pilots": 0.2,
    "a recording": 0.5,
    "unsigned tracking pilots": 0.05,
    "BPSK on the real axis": 0.05,
    "untold spreading": 0.05,
    "an unlisted sender": 0.05,
}
_NEEDED_DB = {"bpsk": 8, "qpsk": 11, "16qam": 18, "64qam": 25, "256qam": 32}  # over all antennas
_DEVICES, _LEAD = 6, 700


def _pilots(effects, used, count, rng):
    """The (N, symbols, B) grid of the pilots."""
    if "training in turn" in effects:
        grid = np.zeros((count, 2 * count, len(used)), complex)
        training = rng.choice([-1.0, 1.0], len(used))
        for device in range(count):
            grid[device, 2 * device : 2 * device + 2] = training
        return grid * used
    symbols = [[0], [0], [2], [2, 11], [0, 1]][rng.integers(5)]
    grid = np.zeros((_DEVICES, symbols[-1] + 1, len(used)), complex)
    grid[:, symbols] = mras.map_bits(
        rng.integers(2, size=(_DEVICES, len(symbols), 2 * len(used))), "qpsk"
    )
    return grid * used


def _values(pilots, mask, known, points, effects, gain, rng):
    """One device's (symbols, B) values."""
    values = np.zeros(mask.shape, complex)
    values[mask] = points
    if {"DFT spreading", "untold spreading"} & effects:
        for symbol in np.flatnonzero(mask.any(axis=1)):
            values[symbol, mask[symbol]] = np.fft.fft(values[symbol, mask[symbol]], norm="ortho")
    if "BPSK on the real axis" in effects:
        values *= -np.exp(-0.25j * np.pi)  # as in Wi-Fi, a one is positive
    values = gain * values + known * (gain if rng.random() < 0.5 else 1)
    values[: len(pilots)] += pilots
    return values


def _wave(values, ofdm, late):
    """The waveform, in which symbol ``late`` has one more sample of prefix."""
    length, band = values.shape
    bins, size = np.zeros((length, ofdm.fft_size), complex), ofdm.fft_size
    bins[:, np.arange(band) - band // 2] = values
    bodies = np.fft.ifft(bins, norm="ortho")
    return np.concatenate(
        [x[np.arange(-ofdm.prefix[0] - (t == late), size)] for t, x in enumerate(bodies)]
    )


def draw_senders(rng, effects=None, modulation=None):
    """A slot's ``samples`` and, unless it is a recording, its ``grid``; what the receiver is
    ``told`` of its data; and each sender's ``bits``."""
    if effects is None:
        effects = {name for name, chance in EFFECTS.items() if rng.random() < chance}
    effects = set(effects) - ({"DFT spreading"} if "untold spreading" in effects else set())
    band, size, delays = [(64, 64, 8), (72, 128, 6), (120, 256, 10), (288, 512, 16)][
        rng.integers(4)
    ]
    used = np.ones(band, bool)
    if "guard bands" in effects or band == size:
        used[: band // 11] = used[-band // 13 :] = False
        used[band // 2] = rng.random() < 0.5
    antennas = int(rng.choice([1, 2, 4, 8, 16]))
    count = int(rng.integers(1, min(max(antennas // 2, 1), 3) + 1))
    if {"training in turn", "an unlisted sender"} & effects:
        antennas, count = max(antennas, 4), max(count, 2)
    pilots = _pilots(effects, used, count, rng)
    senders = np.sort(rng.permutation(len(pilots))[:count]).tolist()
    length = max(int(rng.choice([7, 14, 14, 30])), pilots.shape[1] + 2, 3 * count + 3)
    mask = np.tile(used, (length, 1))
    mask[np.flatnonzero(pilots.any(axis=(0, 2)))] = False
    modulation = modulation or str(rng.choice(list(MODULATIONS)))
    modulation = "bpsk" if "BPSK on the real axis" in effects else modulation
    told = {"modulation": modulation} | ({"dft_spread": True} if "DFT spreading" in effects else {})
    known = np.zeros(mask.shape)
    if {"tracking pilots", "unsigned tracking pilots"} & effects:
        tracked = np.flatnonzero(used)[band // 9 :: band // 5]
        known[:, tracked] = mask[:, tracked] * rng.choice([-1, 1], (length, 1))
        told["known"] = np.abs(known) if "unsigned tracking pilots" in effects else known
        mask &= known == 0
    if "guard bands" not in effects:
        told["data_mask"] = mask
    ofdm = mras.Ofdm(size, max(size // 8, delays * size // band + 4))
    late = rng.integers(length // 3, length - 1) if "a timing step" in effects else None
    gains = 10 ** (rng.uniform(-6, 6, count) * ("boosted pilots" in effects) / 20)
    offsets = rng.uniform(-0.25, 0.25, count) * ("own oscillators" in effects)
    samples = np.zeros((antennas, 2 * _LEAD + length * (size + ofdm.prefix[0])), complex)
    bits = {}
    for device, gain, offset in zip(senders, gains, offsets, strict=True):
        bits[device] = rng.integers(2, size=mask.sum() * MODULATIONS[modulation])
        points = mras.map_bits(bits[device], modulation)
        wave = _wave(_values(pilots[device], mask, known, points, effects, gain, rng), ofdm, late)
        heard = through_the_air(wave, antennas, 0.4 * delays * size / band, rng)
        turns = np.exp(2j * np.pi * offset / size * np.arange(heard.shape[1]))
        samples[:, _LEAD : _LEAD + heard.shape[1]] += heard * turns * 10 ** rng.uniform(-0.2, 0)
    snr_db = _NEEDED_DB[modulation] - 10 * np.log10(antennas) + rng.uniform(4, 14)
    snr_db = max(snr_db - 16, -3) if "weak data" in effects else max(snr_db, 6)
    samples += 10 ** (-snr_db / 20) * complex_normal(rng, *samples.shape)
    if "a recording" in effects:
        samples *= np.exp(2j * np.pi * rng.uniform(-2, 2) / size * np.arange(samples.shape[1]))
    if "an unlisted sender" in effects:  # its row of the pilots is replaced by one that nobody sent
        pilots[senders[0]] *= np.exp(0.5j * np.pi * rng.integers(4, size=pilots.shape[1:]))
        del bits[senders[0]]
    system = mras.System.from_grid(pilots, num_delays=delays, num_antennas=antennas)
    grid = mras.demodulate(samples, system, ofdm, _LEAD - size // band, num_symbols=length)
    return SimpleNamespace(
        samples=samples,
        grid=None if "a recording" in effects else grid,
        system=system,
        ofdm=ofdm,
        length=length,
        told=told,
        bits=bits,
        effects=effects,
    )
