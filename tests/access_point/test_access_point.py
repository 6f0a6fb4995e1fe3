"""From a grid, or from time samples, to packets."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import allows, solve, warns
from helpers.cells import cell, receive, slot

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal

MASK = np.zeros((12, 5, 96), bool)
for device in range(12):
    MASK[device, 1:, 48 * (device % 2) :][:, :48] = True
KINDS = {
    "plain": {},
    "no noise": {"snr_db": np.inf},
    "one antenna": {"num_antennas": 1, "num_active": 1, "pilot_length": 64},
    "sampled antennas": {"num_sampled_antennas": 8, "pilot_length": 32},
    "a panel": mras.planar_array(2, 8),
    "uncalibrated": {"phase_error_deg": 360},
    "a combiner": {"combiner": np.fft.fft(np.eye(16))[:12] / 4},
    "changing combiners": {"combiner": 8, "symbols": 2, "pilot_length": 96, "num_active": 2},
    "64-QAM": {"modulation": "64qam", "payload_bytes": 140, "snr_db": 20},
    "spread": {"dft_spread": True},
    "own allocations": {"data_symbols": 0, "data_mask": MASK, "payload_bytes": 20},
    "offsets": {"symbols": 2, "pilot_length": 64, "max_frequency_offset": 0.05},
    "motion": {"symbols": 2, "pilot_length": 64, "max_doppler": 0.02},
    "near and far": {"strongest_db": 25},
    "flat": {"channel": "flat", "num_delays": 1, "timing_jitter": 0, "max_delay": None},
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_packet_comes_out_with_no_warning(kind):
    trial = slot(**KINDS[kind])
    heard = receive(trial)
    assert heard.payloads == trial.payloads
    assert heard.active.tolist() == trial.active.tolist() and not len(heard.undecoded)


def test_a_packet_is_a_long_pilot():
    trial = slot()
    heard = receive(trial)
    assert mras.nmse(trial, heard) < mras.nmse(trial, solve(trial)) - 3
    assert heard.noise_variance == pytest.approx(trial.noise_variance, rel=0.1)
    assert not heard.channel(np.setdiff1d(range(12), trial.active)[0]).any()


@allows("undecoded", "unnamed", "weak-data", "inseparable")
def test_cancelling_reads_a_crowd_that_one_pass_cannot():
    trial = slot(num_devices=24, num_active=8, pilot_length=8)
    once, heard = receive(trial, passes=1), receive(trial)
    assert once.passes == 1 and mras.packet_errors(trial, once).lost >= 4
    assert vars(mras.packet_errors(trial, heard)) == {"sent": 8, "lost": 0, "false": 0}


def test_boosted_pilots_and_lost_values_do_no_harm():
    trial = slot(modulation="16qam", payload_bytes=60, snr_db=15)
    grid = np.ma.array(trial.grid.copy())
    grid[:, 0] *= 2
    grid[3], grid[:, 4] = np.ma.masked, np.ma.masked
    assert receive(trial, grid).payloads == trial.payloads


def test_devices_may_scramble_alike():
    system = slot().system
    packet, payloads = mras.PacketFormat(system, 5, "qpsk", 44, rnti=[7] * 12), slot().payloads
    sent = {n: packet.layout([n]).sent({0: x})[0] for n, x in packet.encode(payloads).items()}
    grid = sum(slot().channel(n)[:, None] * values for n, values in sent.items())
    grid += 0.3 * complex_normal(np.random.default_rng(1), *grid.shape)
    assert mras.AccessPoint(system, packet).receive(grid).payloads == payloads


@pytest.mark.parametrize("method", ["sbl", "own"])
def test_any_method_can_find_the_devices(method):
    trial, calls = slot(pilot_length=64), []

    def own(system, received, *, word):
        calls.append((received.shape, word))
        return trial.active, [trial.channel(n) for n in trial.active]

    options = {"method": own, "word": "hello"} if method == "own" else {"method": method}
    assert receive(trial, **options).payloads == trial.payloads
    assert calls == [((16, 64), "hello")] * (method == "own")


def test_an_empty_slot_is_quiet():
    trial = slot(num_active=0)
    for grid in (trial.grid, 0 * trial.grid):
        heard = receive(trial, grid)
        assert heard.payloads == {} and heard.warnings == () and not len(heard.active)


def test_a_sender_in_another_format_is_named_and_not_learnt():
    trial, memory = slot(), mras.Memory()
    other = mras.PacketFormat(trial.system, 5, "qpsk", 44, scrambling_id=3)
    with warns("undecoded", str(trial.active.tolist())[1:-1]):
        heard = receive(replace(trial, packet=other), memory=memory)
    assert heard.payloads == {} and heard.undecoded.tolist() == trial.active.tolist()
    assert mras.nmse(trial, heard) < -15 and not len(memory.devices)


def test_a_sender_with_no_pilot_is_reported():
    trial, stranger = slot(), slot(7, num_active=1).grid.copy()
    stranger[:, 0] = 0
    with warns("unnamed"):
        heard = receive(trial, trial.grid + stranger)
    assert heard.payloads == trial.payloads


def test_a_line_of_text_crosses_the_air_and_overlapping_bursts_are_separated(rng):
    """On one antenna the weaker burst, 12 dB down, cannot be read until the other is gone."""
    system = mras.System.from_grid(
        np.exp(2j * np.pi * rng.random((4, 4, 96))), num_delays=8, num_antennas=1
    )
    packet, ofdm = mras.PacketFormat(system, 10, "qpsk", 40), mras.Ofdm(128, 16)
    payloads = {1: b"the first".ljust(40), 2: b"the second".ljust(40)}
    waves = mras.modulate(system, ofdm, payloads=payloads, packet=packet)
    samples = 0.01 * complex_normal(rng, 1, 5000)
    for device, start, taps in ((1, 1100, [1, 0.3j]), (2, 1000, [0.25, 0, 0.05])):
        arriving = np.convolve(waves[device], taps)
        samples[0, start : start + len(arriving)] += arriving
    samples *= np.exp(2j * np.pi * 0.1 * np.arange(5000) / 128)
    bursts, point = mras.find_bursts(samples, system, ofdm), mras.AccessPoint(system, packet, False)
    with warns("undecoded"):
        assert point.receive(bursts[0].grid(10)).payloads == {}
    heard = [point.receive(grid).payloads for grid in point.grids(bursts)]
    assert heard == [{2: payloads[2]}, {1: payloads[1]}]


def test_the_users_own_payloads_are_simulated():
    trial = mras.simulate(cell(), 3, payloads={5: b"x" * 44}, active=[2])
    assert trial.active.tolist() == [2, 5] and receive(trial).payloads[5] == b"x" * 44


def test_a_wrong_packet_is_both_lost_and_false():
    trial = slot()
    first, second, _ = trial.active.tolist()
    errors = mras.packet_errors(trial, {first: trial.payloads[first], second: bytes(44)})
    assert (errors.sent, errors.lost, errors.false, errors.loss) == (3, 2, 1, 2 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: receive(t, t.grid[:, :3]), "grid has 3 symbol.*num_symbols = 5"),
        (lambda t: receive(t, t.received), "grid has shape"),
        (lambda t: receive(t, passes=0), "passes"),
        (lambda t: receive(t, false_alarm_rate=2), "false_alarm_rate"),
        (lambda t: receive(t, modle="rays"), "unknown mras-plus option"),
        (lambda t: mras.AccessPoint(t.system, slot(1).packet), "made for other pilots"),
        (lambda t: mras.modulate(t.system, mras.Ofdm(128, 16), payloads={}), "given together"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(mras.InputError, match=message):
        call(slot())
