"""Block errors through Sionna's LDPC decoder: ``python benchmarks/sionna_coded.py``.

It needs the ``sionna`` extra. The uplink is that of ``sionna_moving.py``. Each device's slot holds
several blocks of 5G's LDPC code at rate 1/2, interleaved over the whole slot.
"""

import warnings

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEChannelEstimator, LMMSEEqualizer, ResourceGridMapper
from sionna_moving import BITS, GRID, SYMBOLS, USED, channels_at, covariances, pilots_alone
from sionna_uplink import BAND, ORTHOGONAL, ours
from testbed.common import SEED, header, line, main

import pymanopt_mras as mras

BLOCKS, SLOTS, SNRS_DB = 10, 2, (-3, -1, 1)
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


def block_errors():
    config.seed = SEED
    encode = LDPC5GEncoder(LENGTH // BLOCKS // 2, LENGTH // BLOCKS)
    decode, order = LDPC5GDecoder(encode), np.random.default_rng(SEED).permutation(LENGTH)
    header(
        "km/h", "SNR in dB", "Sionna's LMMSE chain", "ours, pilots alone", "ours", "true channel"
    )
    for speed in (3, 30, 120):
        theirs = LMMSEChannelEstimator(GRID, *covariances(speed / 3.6), order="f-t-s")
        slots = [channels_at(speed / 3.6) for _ in range(SLOTS)]
        for snr_db in SNRS_DB:
            noise, wrong = torch.tensor(10 ** (-snr_db / 10)), []
            for channels in slots:
                bits = BinarySource()([ORTHOGONAL, BLOCKS, encode.k])
                coded = encode(bits).reshape(1, ORTHOGONAL, 1, LENGTH)[..., order]
                sent = ResourceGridMapper(GRID)(Mapper("qam", BITS)(coded))
                received = ApplyOFDMChannel()(sent, channels, noise)
                result = ours(pilots_alone(), received)
                llrs = torch.stack(
                    [
                        their_llrs(received, *theirs(received, noise), noise),
                        our_llrs(result, received, rounds=0),
                        our_llrs(result, received),
                        their_llrs(received, channels[..., USED], torch.tensor(1e-9), noise),
                    ]
                )
                found = decode(llrs[..., np.argsort(order)].reshape(4, ORTHOGONAL, BLOCKS, -1))
                wrong.append((found != bits).any(-1).float().mean((1, 2)).numpy())
            line(speed, snr_db, *(f"{x:.0%}" for x in np.mean(wrong, axis=0)))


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
    main(__doc__, agreement, block_errors)
