"""Effects of radios that the model lacks, to see whether a wrong answer comes with a warning.

Each effect takes a :class:`Link` and a generator, and changes the link in place. The truth is the
channel that a receiver would want to equalise symbol 0 with.
"""

from dataclasses import dataclass, field

import numpy as np
from common import CDL, MUNICH, UMI, links

import pymanopt_mras as mras
from pymanopt_mras.arrays import complex_normal, phasors, power

BAND = 96


@dataclass
class Link:
    """A slot with pilots on whole symbols, before the receiver adds its parts up.

    ``channels`` is (K, M, symbols, B), ``sent`` is (K, symbols, B), and ``noise`` is
    (M, symbols, B). ``stages`` are functions of the (M, symbols, B) sum.
    """

    system: mras.System
    active: np.ndarray
    channels: np.ndarray
    sent: np.ndarray
    noise: np.ndarray
    stages: list = field(default_factory=list)

    def received(self):
        grid = np.einsum("kmsb,ksb->msb", self.channels, self.sent) + self.noise
        for stage in self.stages:
            grid = stage(grid)
        return grid.reshape(len(grid), -1)


def draw_link(rng, symbols):
    """Four of 20 devices, on 8 or 16 antennas and any of the 28 GHz files, at 15 to 25 dB SNR."""
    sizes = {"num_antennas": int(rng.choice([8, 16])), "num_subcarriers": BAND, "num_delays": 12}
    pilots = phasors(np.pi / 2 * (rng.integers(4, size=(20, symbols, BAND)) + 0.5))
    channel = links((UMI, CDL, MUNICH)[rng.integers(3)])
    more = {"max_delay": 11, "first_arrival": (1, 2), "snr_db": rng.uniform(15, 25)}
    trial = mras.simulate(
        mras.setting("small", channel=channel, pilots=pilots, **sizes, **more), rng
    )
    channels = np.array([trial.channel(n) for n in trial.active])[:, :, None].repeat(symbols, 2)
    noise = trial.noise_variance**0.5 * complex_normal(rng, *channels.shape[1:])
    return Link(trial.system, trial.active, channels, pilots[trial.active], noise)


def to_time(grid):
    return np.fft.ifft(np.fft.ifftshift(grid, axes=-1), norm="ortho")


def to_frequency(samples):
    return np.fft.fftshift(np.fft.fft(samples, norm="ortho"), axes=-1)


def in_time(link, change):
    link.stages.append(lambda grid: to_frequency(change(to_time(grid))))


def short_prefix(link, rng):
    """The window opens early, so its first samples hold the data symbol before."""
    other = np.einsum("kmsb,ksb->msb", link.channels, complex_normal(rng, *link.sent.shape))
    early = np.arange(BAND) < rng.integers(2, 7)
    in_time(link, lambda samples: np.where(early, to_time(other + link.noise), samples))


def offset_within_a_symbol(link, rng):
    """A frequency offset of up to 0.15 subcarriers, which leaks into the neighbours."""
    turns = phasors(2 * np.pi * rng.uniform(0.03, 0.15) * (np.arange(BAND) / BAND - 0.5))
    in_time(link, lambda samples: samples * turns)


def coarse_converter(link, rng):
    """Two or three bits for each of I and Q."""
    levels = 2 ** rng.integers(1, 3)

    def rounded(samples):
        step = 2.2 * np.sqrt(power(samples).mean() / 2) / levels
        parts = [
            np.floor(x / step).clip(-levels, levels - 1) + 0.5 for x in (samples.real, samples.imag)
        ]
        return step * (parts[0] + 1j * parts[1])

    in_time(link, rounded)


def impulses(link, rng):
    """A few samples hold bursts that are 15 dB above the signal."""
    hit = rng.random(link.noise.shape[1:]) < 0.02
    hit[0, rng.integers(BAND)] = True
    level = 5.6 * np.sqrt(power(link.channels).sum(axis=0).mean())
    link.noise += to_frequency(level * hit * complex_normal(rng, *link.noise.shape))


def coupled_antennas(link, rng):
    """Each antenna hears its neighbours at -12 dB, in a way that varies across the band."""
    count = len(link.noise)
    leaks = 0.25 * phasors(rng.uniform(0, 2 * np.pi, (2, count, 1, 1)) + np.arange(BAND) / 10)
    link.channels += leaks[0] * np.roll(link.channels, 1, 1) + leaks[1] * np.roll(
        link.channels, -1, 1
    )


def fading_between_symbols(link, rng):
    """One device's channel is drawn anew, on every antenna, in each symbol after the first."""
    link.channels[0, :, 1:] *= complex_normal(rng, *link.channels.shape[1:3])[:, 1:, None]


def data_for_a_pilot(link, rng):
    """One device sends data in the last pilot symbol."""
    link.sent[0, -1] = phasors(np.pi / 2 * rng.integers(4, size=BAND))


def ripple(link, rng):
    """Each subcarrier has its own gain, with an rms error of 10 to 30%."""
    link.channels *= 1 + rng.uniform(0.1, 0.3) * complex_normal(rng, BAND)


def neighbouring_cell(link, rng):
    """A device with an unknown pilot is heard on half of the band, as loudly as the others."""
    half = np.arange(BAND) < BAND // 2
    link.noise += link.channels[0, ::-1] * half * phasors(rng.uniform(0, 7, link.sent.shape[1:]))


def phase_noise(link, rng):
    """The oscillator's phase wanders by 10 to 25 degrees rms within each symbol."""
    steps = np.radians(rng.uniform(10, 25)) * rng.standard_normal(link.sent.shape[1:])
    walk = np.cumsum(steps, axis=-1) * np.sqrt(6 / BAND)
    in_time(link, lambda samples: samples * phasors(walk - walk[0].mean()))


def gain_step_within_a_symbol(link, rng):
    """The automatic gain control steps by 3 to 6 dB during the last symbol."""
    gains = np.ones(link.sent.shape[1:])
    gains[-1, rng.integers(20, 76) :] = 10 ** (-rng.uniform(3, 6) / 20)
    in_time(link, lambda samples: samples * gains)


def lost_sample(link, rng):
    """One sample is lost within the last symbol, so the rest of it comes early."""
    at = rng.integers(20, 76)

    def shifted(samples):
        samples[:, -1, at:] = np.roll(samples[:, -1], -1, axis=-1)[:, at:]
        return samples

    in_time(link, shifted)


def swapped_cables(link, rng):
    """Two antennas are connected the wrong way round."""
    pair = rng.permutation(len(link.noise))[:2]
    link.channels[:, pair] = link.channels[:, pair[::-1]]


def swapped_i_and_q(link, rng):
    """One radio chain has I and Q the wrong way round."""
    is_swapped = np.arange(len(link.noise))[:, None, None] == rng.integers(len(link.noise))
    in_time(link, lambda samples: np.where(is_swapped, 1j * samples.conj(), samples))


def repeater(link, rng):
    """Every signal arrives again, 10 to 20 dB weaker and far outside the delay window."""
    turns = phasors(-2 * np.pi * rng.uniform(20, 40) * np.arange(BAND) / BAND)
    link.channels *= 1 + 10 ** (-rng.uniform(10, 20) / 20) * turns


def spur_between_subcarriers(link, rng):
    """A tone with the power of all devices together leaks over the band."""
    level = np.sqrt(power(link.channels).sum(axis=0).mean())
    tone = phasors(2 * np.pi * rng.uniform(-0.4, 0.4) * np.arange(BAND))
    link.noise += to_frequency(level * complex_normal(rng, *link.noise.shape[:2], 1) * tone)


def late_ramp(link, rng):
    """One device's amplifier is still off in the first 10 to 30% of symbol 0."""
    is_on = np.arange(BAND) > BAND * rng.uniform(0.1, 0.3)
    link.sent[0, 0] = to_frequency(to_time(link.sent[0, 0]) * is_on)


def wrong_clock(link, rng):
    """One device's sample clock is off by 0.1 to 0.3%, which stretches its subcarriers."""
    bins = np.arange(BAND) - BAND // 2
    waves = phasors(2 * np.pi * (1 + rng.uniform(1e-3, 3e-3)) * np.outer(bins, bins) / BAND)
    link.sent[0] = link.sent[0] @ waves @ phasors(-2 * np.pi * np.outer(bins, bins) / BAND) / BAND


# Each with its number of pilot symbols. The estimator was developed on these.
KNOWN = {
    short_prefix: 1,
    offset_within_a_symbol: 2,
    coarse_converter: 1,
    impulses: 2,
    coupled_antennas: 1,
    fading_between_symbols: 3,
    data_for_a_pilot: 3,
    ripple: 2,
    neighbouring_cell: 1,
}
# These were written last, and it was not tuned on them.
UNSEEN = {
    phase_noise: 2,
    gain_step_within_a_symbol: 2,
    lost_sample: 2,
    swapped_cables: 1,
    swapped_i_and_q: 1,
    repeater: 1,
    spur_between_subcarriers: 1,
    late_ramp: 2,
    wrong_clock: 1,
}
