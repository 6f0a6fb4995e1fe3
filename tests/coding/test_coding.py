"""NR's shared channel, against py3gpp, Sionna's slots, and noise."""

import numpy as np
import py3gpp
import pytest
from conftest import shared

import pymanopt_mras as mras
from pymanopt_mras.coding.ldpc import LIFTING_SIZES, MESSAGE_COLUMNS, LdpcCode

NAMES = {1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}


def packet_of(size, symbols, order=2, devices=1, **more):
    system = mras.System.from_grid(np.ones((devices, 1, symbols)), num_delays=1, num_antennas=1)
    return mras.PacketFormat(system, 2, NAMES[order], size, **more)


def py3gpp_bits(payload, symbols, order, rate, rnti, cell):
    bits = np.unpackbits(np.frombuffer(payload, np.uint8)).astype(int)
    info = py3gpp.nrDLSCHInfo(len(bits), rate)
    blocks = py3gpp.nrCodeBlockSegmentLDPC(py3gpp.nrCRCEncode(bits, info["CRC"])[:, 0], info["BGN"])
    words = py3gpp.nrLDPCEncode(blocks, info["BGN"], algo="thangaraj")
    coded = py3gpp.nrRateMatchLDPC(words, symbols * order, 0, NAMES[order].upper(), 1)
    return (coded.ravel() + py3gpp.nrPRBS(rnti * 2**15 + cell, symbols * order)) % 2


@pytest.mark.parametrize(
    ("size", "rate", "order"),
    [
        *[(80, 0.3, 2), (90, 0.1, 2), (100, 0.8, 4), (130, 0.66, 2), (75, 0.2, 6), (158, 0.5, 2)],
        *[(200, 0.75, 8), (478, 0.6, 4), (624, 0.54, 4), (1025, 0.9, 6), (1121, 0.7, 8)],
        *[(717, 0.22, 2), (3009, 0.5, 6)],
    ],
)
def test_the_coded_bits_are_py3gpps(size, rate, order, rng):
    """Under 76 bytes it takes its shifts from the wrong set, so there Sionna's slot is the test."""
    symbols, payload = int(8 * size / rate / order), rng.bytes(size)
    packet = packet_of(size, symbols, order, code_rate=rate, rnti=[4321], scrambling_id=17)
    wanted = py3gpp_bits(payload, symbols, order, rate, 4321, 17)
    assert np.array_equal(packet.encode({0: payload})[0], wanted)


@pytest.mark.parametrize("graph", [1, 2])
def test_every_lifting_size_gives_words_that_survive_erasures(graph, rng):
    for lifting in LIFTING_SIZES:
        size = MESSAGE_COLUMNS[graph] * lifting
        code, message = LdpcCode(graph, lifting, size, 3 * size), rng.integers(2, size=(1, size))
        llrs = 8.0 * code.encode(message)[:, code.buffer] - 4
        llrs[:, ::5] = 0
        beliefs, holds = code.decode(llrs)
        assert holds.all() and np.array_equal(beliefs[:, :size] > 0, message)


@pytest.mark.parametrize("number", "01")
def test_sionnas_slots_are_sent_and_read_from_a_plain_dmrs(number, rng):
    saved = np.load(shared("cases/sionna_pusch.npz"))
    own = {key[2:]: saved[key] for key in saved if key[0] == number}
    sent, name = own["sent"], NAMES[int(own["bits_per_symbol"])]
    pilots = mras.nr.dmrs(2, sent.shape[2], positions=(2, 11), first_id=1)
    system = mras.System.from_grid(pilots, num_delays=4, num_antennas=4)
    told = {key: own[key] for key in ("code_rate", "rnti", "scrambling_id")}
    packet = mras.PacketFormat(system, 14, name, own["payloads"].shape[1], **told)
    payloads = dict(enumerate(map(bytes, own["payloads"])))
    for device, bits in packet.encode(payloads).items():
        data = np.delete(sent[device], [2, 11], axis=0).ravel()
        assert mras.map_bits(bits, name) == pytest.approx(data, abs=1e-6)
    gains, noise = (rng.standard_normal((*x, 2)) @ [1, 1j] for x in ((4, 2), (4, *sent.shape[1:])))
    grid = np.tensordot(gains, sent, 1) + 0.1 * noise
    assert mras.AccessPoint(system, packet).receive(grid).payloads == payloads


def test_the_decoder_reads_blocks_near_the_codes_threshold(rng):
    """Sionna's, at 20 iterations, loses about one in a hundred here."""
    packet, variance = packet_of(158, 1280, devices=96), 10**-0.175
    payloads = {device: rng.bytes(158) for device in range(96)}
    signs = 2.0 * np.array(list(packet.encode(payloads).values())) - 1
    llrs = 2 * (signs + variance**0.5 * rng.standard_normal(signs.shape)) / variance
    assert packet.decode(dict(enumerate(llrs))) == payloads


@pytest.mark.parametrize("size", [1, 20, 1200])
def test_noise_and_silence_give_no_packet(size, rng):
    packet = packet_of(size, max(8 * size, 40), devices=40, rnti=np.zeros(40, int))
    length = len(packet.encode({0: bytes(size)})[0])
    scales = np.append(0, np.logspace(-9, 3, 39))[:, None]
    assert packet.decode(dict(enumerate(scales * rng.standard_normal((40, length))))) == {}
    assert packet.decode({0: 8.0 * packet.encode({0: bytes(size)})[0] - 4}) == {0: bytes(size)}


def test_another_devices_packet_does_not_pass():
    packet = packet_of(20, 160, devices=2)
    llrs = 8.0 * packet.encode({0: bytes(range(20))})[0] - 4
    assert list(packet.decode({0: llrs, 1: llrs})) == [0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: packet_of(40, 160), "do not fit in the 320 coded bits"),
        (lambda: packet_of(5, 160).encode({0: b"hi"}), r"has 2 bytes.*ljust\(5\)"),
        (lambda: packet_of(5, 160).encode({0: "hello"}), "bytes are wanted, as from text.encode"),
        (lambda: packet_of(5, 160).encode({1: b"hello"}), "a device in payloads"),
        (lambda: packet_of(5, 160).decode({0: np.zeros(7)}), "has 320 coded bits"),
        (lambda: packet_of(5, 160, rnti=[1, 2]), "rnti has 2 values; 1 are wanted"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(mras.InputError, match=message):
        call()
