"""Packets beside Sionna's own chain: ``python benchmarks/sionna_coded.py``.

It needs the ``sionna`` extra. The uplink is that of ``sionna_moving.py``. In each slot a device
sends one transport block at rate 1/2, which Sionna encodes.
"""

import contextlib
import time
import warnings

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter, TBDecoder, TBEncoder
from sionna.phy.ofdm import LMMSEChannelEstimator, LMMSEEqualizer, ResourceGridMapper
from sionna_moving import BITS, GRID, SYMBOLS, USED, channels_at, covariances, pilots_alone
from sionna_uplink import BAND, ORTHOGONAL, draw_channels
from testbed.common import SEED, header, line, main

import pymanopt_mras as mras

SLOTS, SNRS_DB = 5, (-3, -1, 1)
LENGTH = BITS * int(GRID.num_data_symbols)
MASK = np.zeros((SYMBOLS, BAND), bool)
MASK[:, USED] = ~np.asarray(GRID.pilot_pattern.mask[0, 0], bool)
EQUALISE = LMMSEEqualizer(GRID, StreamManagement(np.ones((1, ORTHOGONAL), int), 1))


def their_llrs(received, channels, errors, noise):
    return Demapper("app", "qam", BITS)(*EQUALISE(received, channels, errors, noise))[0, :, 0]


def our_llrs(result, received, **settings):
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        data = mras.detect_data(result, received[0, 0].numpy(), "64qam", data_mask=MASK, **settings)
    llrs = np.zeros((ORTHOGONAL, LENGTH), np.float32)
    llrs[data.devices] = data.llr
    return torch.as_tensor(llrs)


def their_code(size, length, bits, rate, count):
    """Sionna's encoder for about so many bits, for devices that scramble as ours do by default."""
    identities = {"n_rnti": list(range(1, count + 1)), "n_id": [0] * count}
    return TBEncoder(size, length, rate, bits, **identities)


def their_size(*arguments):
    """The standard's nearest size, without the note that Sionna prints of it."""
    with contextlib.redirect_stdout(None):
        return their_code(*arguments, 1).tb_size


def as_payloads(bits):
    return {
        n: np.packbits(row.astype(np.uint8)).tobytes() for n, row in enumerate(np.asarray(bits))
    }


def lost(sent, heard):
    return sum(heard.get(device) != payload for device, payload in sent.items())


def packet_losses():
    config.seed = SEED
    size = their_size(LENGTH // 2, LENGTH, BITS, 0.5)
    encode = their_code(size, LENGTH, BITS, 0.5, ORTHOGONAL)
    decode, array = TBDecoder(encode), mras.planar_array(1, 32)
    system = mras.System.from_grid(pilots_alone()[0, :, 0].numpy(), num_delays=32, **array)
    packet = mras.PacketFormat(system, SYMBOLS, "64qam", size // 8, data_mask=MASK, code_rate=0.5)
    chains = "Sionna's LMMSE chain", "ours, one pass", "`AccessPoint`", "Sionna's, true channel"
    header("km/h", "SNR in dB", *chains)
    for speed in (3, 30, 120):
        theirs = LMMSEChannelEstimator(GRID, *covariances(speed / 3.6), order="f-t-s")
        slots = [channels_at(speed / 3.6) for _ in range(SLOTS)]
        for snr_db in SNRS_DB:
            noise, counts = torch.tensor(10 ** (-snr_db / 10)), []
            for channels in slots:
                bits = BinarySource()([1, ORTHOGONAL, size])
                sent = ResourceGridMapper(GRID)(Mapper("qam", BITS)(encode(bits)[:, :, None]))
                received = ApplyOFDMChannel()(sent, channels, noise)
                known = theirs(received, noise), (channels[..., USED], torch.tensor(1e-9))
                llrs = torch.stack([their_llrs(received, *each, noise) for each in known])
                estimated, true = map(as_payloads, decode(llrs)[0])
                ours = [heard_by(system, packet, received[0, 0], x) for x in (1, None)]
                counts.append([lost(as_payloads(bits[0]), x) for x in (estimated, *ours, true)])
            line(speed, snr_db, *(f"{x / ORTHOGONAL:.0%}" for x in np.mean(counts, axis=0)))


def heard_by(system, packet, grid, passes=None):
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        return mras.AccessPoint(system, packet, False, passes).receive(grid.numpy()).payloads


def plain_packet(count, symbols, name, size, **more):
    """Of so many devices, for a slot whose second symbol holds so many values of data."""
    pilots = np.ones((count, 1, symbols))
    system = mras.System.from_grid(pilots, num_delays=1, num_antennas=1)
    return mras.PacketFormat(system, 2, name, size // 8, **more)


def decoders():
    config.seed, size, length, count = SEED, their_size(1256, 2560, 2, 0.5), 2560, 24
    torch.set_num_threads(1)
    encode = their_code(size, length, 2, 0.5, count)
    decode, packet = (
        TBDecoder(encode, num_bp_iter=20),
        plain_packet(count, 1280, "qpsk", encode.tb_size),
    )
    header("SNR in dB", "blocks lost of 960: Sionna", "ours", "Sionna's time over ours")
    for snr_db in (0.75, 1, 1.25, 1.5, 2, 5):
        rows, variance = [], 10 ** (-snr_db / 10)
        for _ in range(40):
            bits = BinarySource()([1, count, encode.tb_size])
            signs = 2 * encode(bits) - 1
            llrs = 2 * (signs + variance**0.5 * torch.randn_like(signs)) / variance
            times, theirs = [time.perf_counter()], as_payloads(decode(llrs)[0][0])
            times, ours = (
                [*times, time.perf_counter()],
                packet.decode(dict(enumerate(llrs[0].numpy()))),
            )
            seconds = np.diff([*times, time.perf_counter()])
            rows.append([*(lost(as_payloads(bits[0]), x) for x in (theirs, ours)), *seconds])
        totals = np.sum(rows, axis=0)
        line(snr_db, f"{totals[0]:.0f}", f"{totals[1]:.0f}", f"{totals[2] / totals[3]:.0f}")


def encoders():
    config.seed, rng, same, tried = SEED, np.random.default_rng(SEED), 0, 0
    others = []
    while tried < 200:
        bits, symbols = int(rng.choice([2, 4, 6, 8])), int(10 ** rng.uniform(1.5, 3.7))
        rate, name = rng.uniform(0.21, 0.9), {2: "qpsk"}.get(bits, f"{2**bits}qam")
        try:
            size = their_size(int(rate * bits * symbols), bits * symbols, bits, rate)
            encode = their_code(size, bits * symbols, bits, rate, 2)
        except (AssertionError, ValueError):  # Sionna refuses some sizes
            continue
        message = BinarySource()([1, 2, size])
        ours = plain_packet(2, symbols, name, size, code_rate=rate).encode(as_payloads(message[0]))
        is_same = np.array_equal(list(ours.values()), encode(message)[0])
        tried, same = tried + 1, same + is_same
        others += [] if is_same else [f"{size} bits at {rate:.3f}"]
    header(
        "random sizes, rates and modulations", "with the same coded bits as Sionna's", "the others"
    )
    line(tried, same, ", ".join(others))


def shared_channel():
    """Slots of Sionna's PUSCH transmitter, whose pilots are 3 dB above a plain ``nr.dmrs``."""
    config.seed = SEED
    header("MCS index", "resource blocks", "SNR in dB", "packets read of 16")
    for index, blocks, snr_db in ((2, 4, 0), (8, 16, 0), (14, 10, 5), (20, 21, 10), (27, 8, 20)):
        users = [PUSCHConfig() for _ in range(ORTHOGONAL)]
        for port, user in enumerate(users):
            user.carrier.n_size_grid, user.tb.mcs_index, user.n_rnti = blocks, index, 100 + port
            user.dmrs.dmrs_port_set, user.dmrs.additional_position = [port], 1
        send, first, band, read = PUSCHTransmitter(users), users[0], 12 * blocks, 0
        pilots = mras.nr.dmrs(ORTHOGONAL, band, positions=(2, 11), first_id=1)
        system = mras.System.from_grid(pilots, num_delays=band // 6, num_antennas=32)
        name = {2: "qpsk"}.get(size := int(first.tb.num_bits_per_symbol), f"{2**size}qam")
        told = {"code_rate": float(first.tb.target_coderate), "rnti": 100 + np.arange(ORTHOGONAL)}
        packet = mras.PacketFormat(
            system, 14, name, int(first.tb_size) // 8, scrambling_id=1, **told
        )
        for _ in range(4):
            (sent, bits), channels = send(1), draw_channels(1, ORTHOGONAL, 14, 112e3, 3 / 3.6)
            received = ApplyOFDMChannel()(sent, channels[..., :band], 10 ** (-snr_db / 10))
            heard = heard_by(system, packet, received[0, 0])
            read += ORTHOGONAL - lost(as_payloads(bits[0]), heard)
        line(index, blocks, snr_db, read)


class TrueChannels:
    """Sionna's channels, as ``detect_data`` reads them."""

    def __init__(self, channels, noise_variance):
        self.system = mras.System.from_grid(
            pilots_alone()[0, :, 0].numpy(), num_delays=32, num_antennas=channels.shape[2]
        )
        self.active, self.noise_variance, self._channels = (
            np.arange(ORTHOGONAL),
            noise_variance,
            channels,
        )

    def channel(self, device, symbol):
        return self._channels[0, 0, :, device, 0, symbol].numpy()


def agreement():
    config.seed = SEED
    header("against Sionna's", "largest difference")
    for name, size in (("qpsk", 2), ("16qam", 4), ("64qam", 6), ("256qam", 8)):
        bits = BinarySource()([2400 * size])
        gaps = mras.map_bits(bits.numpy(), name) - Mapper("qam", size)(bits).numpy()
        line(f"mapper, {name}", f"{np.abs(gaps).max():.0e}")
    channels, noise = channels_at(30 / 3.6), torch.tensor(1.0)
    symbols = Mapper("qam", BITS)(BinarySource()([1, ORTHOGONAL, 1, LENGTH]))
    received = ApplyOFDMChannel()(ResourceGridMapper(GRID)(symbols), channels, noise)
    theirs = their_llrs(received, channels[..., USED], torch.tensor(0.0), noise)
    gaps = our_llrs(TrueChannels(channels, 1.0), received, rounds=0) - theirs
    line(f"LLRs with `rounds=0`, which reach {theirs.abs().max():.0f}", f"{gaps.abs().max():.0e}")


if __name__ == "__main__":
    main(__doc__, agreement, encoders, decoders, shared_channel, packet_losses)
