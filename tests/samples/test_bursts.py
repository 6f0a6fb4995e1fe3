"""Ordinary recordings: every burst is right, or the cause is named, and no work is lost."""

import json
import os
import signal
import zlib

import numpy as np
import pytest
from conftest import allows, shared, tiny, warns
from helpers.air import WIFI, full_grid, on_air
from numpy.testing import assert_allclose
from testbed.random_recordings import draw_recording
from testbed.verdicts import burst_verdict

import pymanopt_mras as mras
from pymanopt_mras.cli import receive, slots
from pymanopt_mras.files.writing import atomic

OFDM = mras.Ofdm(128, 10)


def system_of(kind, rng, antennas=2):
    grid = np.zeros((8, 4, 72), complex)
    grid[:, ::3] = np.exp(2j * np.pi * rng.random((8, 2, 72)))
    if kind == "cyclic shifts":
        steps = np.arange(72) % 71
        grid[:, ::3] = np.exp(
            1j * np.pi * (np.outer(range(8), range(72)) / 4 - 9 * steps * (steps + 1) / 71)
        )[:, None]
    return mras.System.from_grid(grid, num_delays=5, num_antennas=antennas)


def assert_found(bursts, system, wanted, offset):
    """``wanted`` has each burst's first sample and its devices."""
    assert len(bursts) == len(wanted)
    for burst, (start, devices) in zip(bursts, wanted, strict=True):
        assert 0 <= start - burst.start <= 8
        assert burst.frequency_offset == pytest.approx(offset, abs=0.02)
        assert mras.estimate(system, burst.received, faults=False).active.tolist() == devices


@pytest.mark.parametrize("offset", [-3.9, -2, 0.5, 1.33])
@pytest.mark.parametrize("kind", ["random", "cyclic shifts"])
def test_a_cheap_oscillator(kind, offset, rng):
    system = system_of(kind, rng)
    samples = on_air(
        system, OFDM, rng, [(1, 500, 1), (4, 502, 0.7), (6, 2000, 0.5)], 3000, offset, 0.05
    )
    assert_found(
        mras.find_bursts(samples, system, OFDM), system, [(500, [1, 4]), (2000, [6])], offset
    )


@pytest.mark.parametrize("kind", ["random", "cyclic shifts"])
def test_a_larger_offset_is_received_and_can_be_given(kind, rng):
    system = system_of(kind, rng)
    samples = on_air(system, OFDM, rng, [(3, 500, 1)], 2000, 7.3, 0.05)
    for told in ({}, {"frequency_offset": 7}, {"max_offset": 8}):
        assert_found(mras.find_bursts(samples, system, OFDM, **told), system, [(500, [3])], 7.3)


def test_a_faint_burst_is_found_at_the_offset_that_a_loud_one_showed(rng):
    system = system_of("random", rng, 4)
    samples = on_air(system, OFDM, rng, [(1, 500, 3), (2, 90_000, 0.5)], 100_000, 2.5, 1.0)
    assert_allclose(
        [x.start for x in mras.find_bursts(samples, system, OFDM)], [497, 89_997], atol=4
    )


@pytest.mark.parametrize("cycles", [0, 0.1237])
@pytest.mark.parametrize("gains", [[1, 1j], [0, 1]])
def test_a_tone_20_db_above_the_burst(gains, cycles, rng):
    system = system_of("random", rng)
    samples = on_air(system, OFDM, rng, [(2, 900, 1)], 3000, 0.3, 0.05)
    samples += 7.5 * np.outer(gains, np.exp(2j * np.pi * cycles * np.arange(3000)))
    assert_found(mras.find_bursts(samples, system, OFDM), system, [(900, [2])], 0.3)


@pytest.mark.parametrize("later", [30, 100, 200, 420])
@pytest.mark.parametrize("kind", ["random", "cyclic shifts"])
def test_senders_that_overlap_are_separate_bursts(kind, later, rng):
    system = system_of(kind, rng)
    samples = on_air(system, OFDM, rng, [(4, 500, 0.5), (6, 500 + later, 1)], 2000, 0.1, 0.03)
    assert_found(
        mras.find_bursts(samples, system, OFDM), system, [(500, [4]), (500 + later, [6])], 0.1
    )


@pytest.mark.parametrize("offset", [-0.49, 0.45, 1.5])
def test_repeated_training(offset, rng):
    system = mras.System.from_grid(full_grid(rng)[0][:, [0, 0]], num_delays=8, num_antennas=2)
    samples = on_air(system, WIFI, rng, [(0, 500, 1)], 1200, offset, 0.05)
    assert_found(mras.find_bursts(samples, system, WIFI), system, [(500, [0])], offset)


@pytest.mark.parametrize("seed", range(12))
def test_no_random_recording_is_silently_wrong(seed):
    wrong, codes = burst_verdict(draw_recording(np.random.default_rng([500, seed])), faults=False)
    assert codes or not wrong


@allows("misfit")
@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("cases/cheap_oscillator", [(1500, [1, 4])]),
        ("cases/narrow_allocation", [(1500, [5])]),
        ("cases/tone", [(1500, [2])]),
        ("cases/interleaved", [(1500, [4]), (1900, [6])]),
        ("cases/repeated_training", [(500, [0])]),
        ("air/nbiot", [(1537, [25])]),
    ],
)
def test_outside_recordings(name, wanted, tmp_path, command):
    files = shared(f"{name}_time.npy"), shared(f"{name}_system.npz")
    said = json.loads(command("receive", *files, "-o", tmp_path / "r.npz", "--json")[1])
    assert [burst["active"] for burst in said["bursts"]] == [devices for _, devices in wanted]
    assert_allclose(
        [x["start"] for x in said["bursts"]], [start - 3 for start, _ in wanted], atol=3
    )
    assert said["warnings"] == []


@pytest.mark.parametrize(
    ("spoil", "code", "words"),
    [
        (lambda x: np.array([x[0], np.roll(x[1], 300)]), "unaligned", "300 samples"),
        (lambda x: np.array([x[0], np.roll(x[1], 25)]), "unaligned", "25 samples"),
        (
            lambda x: np.delete(x, np.s_[700:760], axis=1),
            "partial-burst",
            "only some pilot symbols",
        ),
        (lambda x: x[:, :800], "partial-burst", r"first \[0\]"),
        (lambda x: x[:, 700:], "partial-burst", r"first \[3\]"),
        (np.conj, "mirrored", "I and Q"),
    ],
)
def test_what_was_seen_is_named(spoil, code, words, rng):
    system = system_of("random", rng)
    samples = on_air(system, OFDM, rng, [(2, 500, 1)], 2500, 0.2, 0.05)
    with warns(code, words):
        mras.find_bursts(spoil(samples), system, OFDM)


def test_nan_is_skipped(rng):
    system = system_of("random", rng)
    samples = on_air(system, OFDM, rng, [(2, 500, 1), (3, 1500, 1), (5, 2500, 1)], 3500, 0, 0.05)
    samples[:, 100:300], samples[1, 1540:1550], samples[:, 2560:2570] = np.nan, np.inf, np.nan
    with warns("lost-samples", "the first at 100"):
        whole, partly = mras.find_bursts(samples, system, OFDM)
    assert not np.ma.is_masked(whole.received)
    assert partly.received.mask.sum(axis=1).tolist() == [0, 72]


@pytest.fixture
def files(tmp_path, rng):
    system = system_of("random", rng)
    mras.save_capture(tmp_path / "s.npz", system, np.ones(system.received_shape))
    np.save(tmp_path / "a.npy", on_air(system, OFDM, rng, [(2, 500, 1)], 2000, 0, 8.0))
    return (
        "receive",
        tmp_path / "a.npy",
        tmp_path / "s.npz",
        "-o",
        tmp_path / "r.npz",
        "--fft-size",
        128,
        "--prefix",
        10,
    )


def test_no_burst_says_what_came_nearest(files, command):
    status, _, error = command(*files)
    assert status == 2 and "no burst" in error and "the nearest was the pilot in row" in error


@pytest.mark.parametrize(
    "flags",
    [
        ("--option", "model=foo"),
        ("--faults", "foo"),
        ("--false-alarm-rate", 2),
        ("--modulation", "foo"),
        ("--max-offset", -1),
    ],
)
def test_options_are_checked_before_the_search(flags, files, command, monkeypatch):
    monkeypatch.setattr(receive, "searched", None)
    assert command(*files, *flags)[0] == 2


@pytest.mark.parametrize("name", ["r.npz", "r.mat"])
def test_a_slot_that_cannot_be_solved_costs_no_other(name, tmp_path, command):
    trial = tiny()
    mras.save_capture(path := tmp_path / "c.npz", trial.system, [trial.received] * 3)
    saved = dict(np.load(path))
    saved["received"][1, 0, 0] = np.nan
    np.savez(path, **saved)
    status, _, error = command(
        "estimate", path, "-o", tmp_path / name, "--method", "omp", "--index-base", 0
    )
    assert (status, "slot 1 could not be solved" in error) == (1, True)
    assert [x and x.active.tolist() for x in mras.load_result(tmp_path / name)] == [
        trial.active.tolist(),
        None,
        trial.active.tolist(),
    ]


@pytest.mark.parametrize("during", ["solving", "writing"])
def test_ctrl_c_keeps_the_finished_slots(during, tmp_path, command, monkeypatch):
    trial, calls = tiny(), []
    mras.save_capture(path := tmp_path / "c.npz", trial.system, [trial.received] * 5)
    module, name, count = (
        (slots, "estimate", 3)
        if during == "solving"
        else (mras.files.results, "_slot_variables", 2)
    )
    original = getattr(module, name)

    def interrupted(*arguments, **options):
        calls.append(1)
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(module, name, interrupted)
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    status, _, error = command(
        "estimate", path, "-o", tmp_path / "r.npz", "--method", "omp", "-j", 1
    )
    signal.signal(signal.SIGINT, old)
    assert (status, "2 of 5 slots were finished" in error) == (130, True)
    assert len(mras.load_result(tmp_path / "r.npz")) == 2
    assert sorted(x.name for x in tmp_path.iterdir()) == ["c.npz", "r.npz"]


def test_two_writers_in_one_folder_leave_only_their_files(tmp_path):
    with atomic(tmp_path / "a") as live, atomic(tmp_path / "b"):
        assert live.exists()
    assert sorted(x.name for x in tmp_path.iterdir()) == ["a", "b"]


def test_a_false_early_path_does_not_push_the_strongest_out_of_the_window():
    drawn = draw_recording(np.random.default_rng([131 + zlib.crc32(b"bursts"), 1]))
    assert burst_verdict(drawn) == ("", set())


def test_a_faint_burst_whose_far_symbols_cancel_at_the_prefixes_offset():
    drawn = draw_recording(np.random.default_rng([37 + zlib.crc32(b"bursts"), 26]))
    assert burst_verdict(drawn) == ("", set())
