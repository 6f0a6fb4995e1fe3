"""Effects of radios that the model lacks, to see whether a wrong answer comes with a warning.

Each effect takes a :class:`Link` and a generator, and changes the link in place. The truth is the
channel that a receiver would want to equalise symbol 0 with.
"""

from dataclasses import dataclass, field

import numpy as np

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, phasors, power
from testbed.common import CDL, MUNICH, UMI, links

BAND = 96


@dataclass
class Link:
    """A slot with pilots on whole symbols, before the receiver adds its parts up.

    ``channels`` is (K, M, symbols, B), ``sent`` is (K, symbols, B), and ``noise`` is
    (M, symbols, B). ``stages`` are functions of the (M, symbols, B) sum. ``gains`` is what those
    multiply the linear part of each antenna's signal by, so it belongs to the truth.
    """

    system: mras.System
    active: np.ndarray
    channels: np.ndarray
    sent: np.ndarray
    noise: np.ndarray
    stages: list = field(default_factory=list)
    gains: np.ndarray | float = 1.0

    def truth(self):
        return (self.channels * self.gains)[:, :, 0]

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


def distorting(link, change):
    """A nonlinearity also scales each antenna's signal, by the gain of Bussgang's theorem."""
    samples = to_time(link.received().reshape(link.noise.shape))
    along = {"axis": (1, 2), "keepdims": True}
    link.gains = np.sum(samples.conj() * change(samples), **along) / power(samples).sum(**along)
    in_time(link, change)


def rms_of(link):
    return np.sqrt(power(link.channels).sum(axis=0).mean())


def one_chain(link, rng):
    """An (M, 1, 1) mask of one antenna."""
    return np.arange(len(link.noise))[:, None, None] == rng.integers(len(link.noise))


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

    distorting(link, rounded)


def impulses(link, rng):
    """A few samples hold bursts that are 15 dB above the signal."""
    hit = rng.random(link.noise.shape[1:]) < 0.02
    hit[0, rng.integers(BAND)] = True
    link.noise += to_frequency(5.6 * rms_of(link) * hit * complex_normal(rng, *link.noise.shape))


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
    is_swapped = one_chain(link, rng)
    in_time(link, lambda samples: np.where(is_swapped, 1j * samples.conj(), samples))


def repeater(link, rng):
    """Every signal arrives again, 10 to 20 dB weaker and far outside the delay window."""
    turns = phasors(-2 * np.pi * rng.uniform(20, 40) * np.arange(BAND) / BAND)
    link.channels *= 1 + 10 ** (-rng.uniform(10, 20) / 20) * turns


def spur_between_subcarriers(link, rng):
    """A tone with the power of all devices together leaks over the band."""
    level = rms_of(link)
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


def dc_offset(link, rng):
    """Each chain adds a constant that is 5 to 15 dB under the signal."""
    level = rms_of(link) * 10 ** (-rng.uniform(5, 15) / 20)
    offsets = level * complex_normal(rng, len(link.noise), 1, 1)
    in_time(link, lambda samples: samples + offsets)


def cable_reflection(link, rng):
    """One chain's cable adds an echo at -8 dB, 3 to 8 samples later."""
    echo = 0.4 * phasors(-2 * np.pi * rng.uniform(3, 8) * np.arange(BAND) / BAND)
    link.channels *= 1 + one_chain(link, rng) * echo


def notch(link, rng):
    """Half of the chains have a notch, 20 dB deep and a few subcarriers wide."""
    shape = 1 - 0.9 / (1 + ((np.arange(BAND) - rng.uniform(10, 86)) / rng.uniform(1, 4)) ** 2)
    link.channels[:, ::2] *= shape


def wrong_end_of_a_pilot(link, rng):
    """One device sends another sequence on the last quarter of the band."""
    link.sent[0, :, -BAND // 4 :] *= phasors(np.pi / 2 * rng.integers(4, size=BAND // 4))


def one_subcarrier_off(link, rng):
    """One device's oscillator is off by a whole subcarrier."""
    link.sent[0] = np.roll(link.sent[0], rng.choice([-1, 1]), axis=-1)


def compression(link, rng):
    """Each chain's amplifier saturates softly, at 1.5 to 3 times the rms."""
    limit = rms_of(link) * rng.uniform(1.5, 3)
    distorting(link, lambda samples: samples / np.sqrt(1 + power(samples) / limit**2))


def adjacent_channel(link, rng):
    """A neighbour leaks in from one direction, most of all at the band's upper edge."""
    steering = phasors(rng.uniform(-3, 3) * np.arange(len(link.noise)))[:, None, None]
    leak = 2 * rms_of(link) * np.exp(-np.arange(BAND)[::-1] / rng.uniform(5, 20))
    link.noise += steering * leak * complex_normal(rng, *link.noise.shape[1:])


def drooping_supply(link, rng):
    """One device's amplitude falls by 10 to 40% over the slot."""
    droop = np.linspace(1, 1 - rng.uniform(0.1, 0.4), link.sent[0].size).reshape(-1, BAND)
    link.sent[0] = to_frequency(to_time(link.sent[0]) * droop / droop[0].mean())


def dropout(link, rng):
    """One chain records zeros for 10 to 30% of each symbol."""
    is_lost = one_chain(link, rng) & (np.arange(BAND) < BAND * rng.uniform(0.1, 0.3))
    in_time(link, lambda samples: samples * ~is_lost)
    link.gains = 1 - is_lost.mean(axis=2, keepdims=True)


def passing_blocker(link, rng):
    """After symbol 0, one device loses 10 dB on a random part of the array."""
    link.channels[0, : rng.integers(2, len(link.noise)), 1:] *= 0.3


def duplicated_chain(link, rng):
    """One chain's buffer is a copy of its neighbour's."""
    is_copy = one_chain(link, rng)
    link.channels, link.noise = (
        np.where(is_copy, np.roll(x, 1, axis=-3), x) for x in (link.channels, link.noise)
    )


def dead_q_branch(link, rng):
    """One chain records only the real part of its samples."""
    is_real = one_chain(link, rng)
    in_time(link, lambda samples: np.where(is_real, samples.real, samples))
    link.gains = 1 - is_real / 2


def overflow(link, rng):
    """The converters wrap round, and do not clip, at 2 to 2.5 times the rms."""
    limit = rms_of(link) * rng.uniform(2, 2.5)

    def wrapped(part):
        return (part + limit) % (2 * limit) - limit

    distorting(link, lambda samples: wrapped(samples.real) + 1j * wrapped(samples.imag))


def radar_chirp(link, rng):
    """A chirp as strong as all devices together crosses a part of the band in symbol 0."""
    times, steering = (
        np.arange(BAND) / BAND,
        phasors(rng.uniform(-3, 3) * np.arange(len(link.noise))),
    )
    chirp = phasors(2 * np.pi * times * (rng.uniform(-30, 0) + rng.uniform(5, 20) * times))
    link.noise[:, 0] += rms_of(link) * np.outer(steering, to_frequency(chirp))


def clock_jitter(link, rng):
    """Each sample is taken early or late, by 3 to 10% of its period rms."""
    times = np.arange(BAND) + rng.uniform(0.03, 0.1) * rng.standard_normal(BAND)
    waves = phasors(2 * np.pi * np.outer(np.arange(BAND) - BAND // 2, times) / BAND) / BAND**0.5
    link.stages.append(lambda grid: to_frequency(grid @ waves))


def symbols_out_of_order(link, rng):
    """One chain delivers its two symbols in the wrong order."""
    is_swapped = one_chain(link, rng)
    link.stages.append(lambda grid: np.where(is_swapped, grid[:, ::-1], grid))


def partly_visible_array(link, rng):
    """Each device reaches only a stretch of the array, of at least half its length."""
    count = len(link.noise)
    for channel in link.channels:
        channel *= np.roll(np.arange(count) < rng.integers(count // 2, count), rng.integers(count))[
            :, None, None
        ]


def hum(link, rng):
    """A switching supply modulates the receiver's gain by 10 to 30%."""
    times = np.arange(link.sent[0].size).reshape(-1, BAND) / BAND
    gains = 1 + rng.uniform(0.1, 0.3) * np.sin(2 * np.pi * rng.uniform(2, 8) * times)
    in_time(link, lambda samples: samples * gains)


def unequal_filters(link, rng):
    """Each chain has its own ripple across the band, of up to 20%."""
    shape = len(link.noise), 1, 1
    phases = rng.uniform(0, 7, shape) + rng.uniform(5, 25, shape) * np.arange(BAND) / BAND
    link.channels *= 1 + rng.uniform(0, 0.2, shape) * np.cos(phases)


def frequency_dependent_image(link, rng):
    """Q is sampled 5 to 15% of a sample later than I, so the image grows towards the edges."""
    delay = phasors(-2 * np.pi * rng.uniform(0.05, 0.15) * (np.arange(BAND) / BAND - 0.5))
    in_time(link, lambda samples: samples.real + 1j * to_time(to_frequency(samples.imag) * delay))
    link.gains = (1 + delay) / 2


def one_noisy_oscillator(link, rng):
    """One chain's phase is white noise of 10 to 30 degrees rms."""
    spread = np.radians(rng.uniform(10, 30)) * one_chain(link, rng)
    turns = phasors(spread * rng.standard_normal(link.noise.shape))
    in_time(link, lambda samples: samples * turns)
    link.gains = np.exp(-(spread**2) / 2)


def unlocked_half(link, rng):
    """Half of the array is a second radio, whose frequency is off by up to 0.1 subcarriers."""
    times = np.arange(link.sent[0].size).reshape(-1, BAND) / BAND - 0.5
    is_second = (np.arange(len(link.noise)) >= len(link.noise) // 2)[:, None, None]
    turns = phasors(2 * np.pi * rng.uniform(0.02, 0.1) * times * is_second)
    in_time(link, lambda samples: samples * turns)


def stale_half_band(link, rng):
    """The upper half of the last symbol's buffer still holds the symbol before."""
    is_stale = np.outer([0, 1], np.arange(BAND) >= BAND // 2).astype(bool)
    link.stages.append(lambda grid: np.where(is_stale, np.roll(grid, 1, axis=1), grid))


def truncated_reports(link, rng):
    """Subcarriers are truncated, and not rounded, to steps of 10 to 30% of the rms."""
    step = rng.uniform(0.1, 0.3) * rms_of(link)
    link.stages.append(lambda x: step * (np.floor(x.real / step) + 1j * np.floor(x.imag / step)))


def clipped_chain(link, rng):
    """One chain alone clips, at 0.7 to 1.2 times the rms."""
    limit = np.where(one_chain(link, rng), rng.uniform(0.7, 1.2) * rms_of(link), np.inf)
    distorting(link, lambda samples: samples / np.maximum(np.abs(samples) / limit, 1))


def clock_harmonics(link, rng):
    """Every eighth to twelfth subcarrier holds a tone of twice the signal's rms."""
    has_tone = np.arange(BAND) % rng.integers(8, 13) == 0
    link.noise += 2 * rms_of(link) * has_tone * phasors(rng.uniform(0, 7, link.noise.shape))


def bluetooth_hop(link, rng):
    """A narrow signal, 10 dB above the devices, hops to other subcarriers in each symbol."""
    source = complex_normal(rng, len(link.noise), 1)
    for symbol, first in enumerate(rng.integers(BAND - 6, size=link.noise.shape[1])):
        link.noise[:, symbol, first : first + 6] += (
            3 * rms_of(link) * source * complex_normal(rng, 6)
        )


def late_start(link, rng):
    """The recording begins 5 to 15% into the symbol, and zeros stand for what it lacks."""
    is_heard = np.arange(BAND) > BAND * rng.uniform(0.05, 0.15)
    in_time(link, lambda samples: samples * is_heard)
    link.gains = is_heard.mean()


def delayed_copy_of_a_chain(link, rng):
    """One chain picks up another at -10 dB, through a cable that is 5 to 10 samples long."""
    leak = 0.3 * phasors(-2 * np.pi * rng.uniform(5, 10) * np.arange(BAND) / BAND)
    link.channels += one_chain(link, rng) * leak * np.roll(link.channels, 3, axis=1)


def sender_with_memory(link, rng):
    """One device's amplifier adds a cubic term that depends on the sample before."""
    samples = to_time(link.sent[0])
    cubic = samples * (np.roll(power(samples), 1, axis=-1) - 1)
    link.sent[0] += rng.uniform(0.1, 0.3) * to_frequency(cubic)


def power_tilt(link, rng):
    """After symbol 0, one device tilts its spectrum by 3 to 9 dB from edge to edge."""
    link.sent[0, 1:] *= 10 ** (rng.uniform(3, 9) / 20 * (np.arange(BAND) / BAND - 0.5))


def punctured_pilot(link, rng):
    """One device leaves 12 adjacent subcarriers empty, for another service."""
    first = rng.integers(BAND - 12)
    link.sent[0, :, first : first + 12] = 0


def settling_oscillator(link, rng):
    """One device's phase starts 30 to 90 degrees off, and settles early in symbol 0."""
    times = np.arange(link.sent[0].size).reshape(-1, BAND)
    turns = phasors(np.radians(rng.uniform(30, 90)) * np.exp(-times / rng.uniform(5, 15)))
    link.sent[0] = to_frequency(to_time(link.sent[0]) * turns)


def coloured_noise(link, rng):
    """The noise rises towards DC, as flicker noise does, by 20 dB at the most."""
    link.noise *= np.sqrt(1 + 100 / (1 + np.abs(np.arange(BAND) - BAND // 2) * rng.uniform(1, 4)))


# Each with its number of pilot symbols.
EFFECTS = {
    short_prefix: 1,
    offset_within_a_symbol: 2,
    coarse_converter: 1,
    impulses: 2,
    coupled_antennas: 1,
    fading_between_symbols: 3,
    data_for_a_pilot: 3,
    ripple: 2,
    neighbouring_cell: 1,
    phase_noise: 2,
    gain_step_within_a_symbol: 2,
    lost_sample: 2,
    swapped_cables: 1,
    swapped_i_and_q: 1,
    repeater: 1,
    spur_between_subcarriers: 1,
    late_ramp: 2,
    wrong_clock: 1,
    dc_offset: 1,
    cable_reflection: 1,
    notch: 1,
    wrong_end_of_a_pilot: 1,
    one_subcarrier_off: 1,
    compression: 1,
    adjacent_channel: 1,
    drooping_supply: 2,
    dropout: 1,
    passing_blocker: 2,
    duplicated_chain: 1,
    dead_q_branch: 1,
    overflow: 1,
    radar_chirp: 2,
    clock_jitter: 1,
    symbols_out_of_order: 2,
    partly_visible_array: 1,
    hum: 2,
    unequal_filters: 1,
    frequency_dependent_image: 1,
    one_noisy_oscillator: 2,
    unlocked_half: 2,
    stale_half_band: 2,
    truncated_reports: 1,
    clipped_chain: 1,
    clock_harmonics: 1,
    bluetooth_hop: 2,
    late_start: 1,
    delayed_copy_of_a_chain: 1,
    sender_with_memory: 1,
    power_tilt: 2,
    punctured_pilot: 1,
    settling_oscillator: 2,
    coloured_noise: 1,
}
