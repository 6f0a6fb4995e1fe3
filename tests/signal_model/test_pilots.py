"""Real pilot layouts, several symbols, frequency offsets, and 5G NR's sequences."""

import numpy as np
import py3gpp
import pytest
from conftest import allows, draw, found, shared, small, solve, system_arguments, tiny, warns
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras import nr
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.simulation.saved_truth import load_truth

BAND = np.arange(256)


def on(used):
    return {"pilots": (complex_normal(np.random.default_rng(5), 20, 256) * used)[:, None]}


LAYOUTS = {
    **{name: {"subcarrier_layout": name} for name in ("comb", "comb-across-dc", "pairs")},
    "guards": on(np.isin(BAND, np.r_[16:128:4, 129:241:4])),
    "own combs": on(np.c_[:20] % 4 == BAND % 4),
    **{
        name: {"pilots": name, "first_arrival": (0, 1)}
        for name in ("srs", "prach", "dmrs-1", "dmrs-2")
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@allows("not-nr")
def test_layouts(layout):
    for seed in (500, 501):
        assert found(small(seed, **LAYOUTS[layout]), -25).warnings == ()


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        *(
            (name, -29)
            for name in (
                "comb_across_dc",
                "pairs",
                "own_combs",
                "zero_filled",
                "cyclic_shifts",
                "preambles",
            )
        ),
        *((name, -29) for name in ("iq_int16", "centred_indices", "whole_band", "spur")),
        ("dead", -27),
        ("jammer", -25),
        ("flat_fading", -20),
    ],
)
@allows("hidden", "centred-indices")
def test_the_outside_captures(name, bound):
    path = shared(f"cases/{name}.npz")
    found(load_truth(path, mras.load_capture(path)), bound)


@pytest.mark.parametrize("method", mras.METHODS)
def test_unused_columns_change_nothing(method):
    trial = tiny()
    pilots, received = np.zeros((8, 128), complex), np.zeros((16, 128), complex)
    pilots[:, trial.system.subcarriers], received[:, trial.system.subcarriers] = (
        trial.system.pilots,
        trial.received,
    )
    whole = mras.System(
        **system_arguments(trial.system) | {"pilots": pilots, "subcarriers": np.arange(128)}
    )
    result, expected = mras.estimate(whole, received, method=method), solve(trial, method=method)
    assert_allclose(result.delay_angle, expected.delay_angle, atol=1e-3)


def two_paths(late):
    return mras.import_channels(
        gain=[1, 0.7], delay=np.array([0, late]) / (256 * 120e3), spatial_frequency=[0.1, -0.2]
    )


@pytest.mark.parametrize("layout", ["comb-across-dc", "pairs"])
def test_a_late_path_is_told_from_its_near_copy_in_the_window(layout):
    trial = small(channel=two_paths(66), num_active=1, subcarrier_layout=layout, max_delay=None)
    assert found(trial, -27).paths(trial.active[0]).delay[1] == pytest.approx(70.5, abs=0.6)


def test_late_paths_that_a_layout_cannot_place_get_a_warning():
    late = {"num_active": 1, "max_delay": None, "first_arrival": (1, 1)}
    with warns("aliased-delay", "comb cannot tell delays 64 samples apart"):
        solve(small(channel=two_paths(30), subcarrier_layout="comb", **late))
    weak = mras.import_channels(gain=[1, 0.3], delay=[0, 20 / (256 * 120e3)], angle=[0, 1])
    with warns("neighbour", "may be late paths of the one in row"):
        solve(small(channel=weak, pilots="srs", num_devices=8, **late))


def test_a_device_on_one_block_is_named_and_its_error_bar_shows_it():
    used = np.ones((20, 256), bool)
    used[:, 64:], used[10:] = False, True
    trial = small(**on(used), num_active=6)
    with warns("ambiguous-delays", f"row {trial.active[0]} .* span only 64 of 256"):
        result = solve(trial)
    narrow = result.active < 10
    assert np.median(result.error_variance[narrow]) > 3 * np.median(result.error_variance[~narrow])


@pytest.mark.parametrize("method", mras.METHODS)
def test_every_method_takes_several_symbols_and_a_whole_grid(method):
    trial = tiny(symbols=2, pilot_length=64)
    system, grid = trial.system, np.zeros((8 + 16, 3, 128), complex)
    grid[:, system.symbols, system.subcarriers] = np.vstack([system.pilots, trial.received])
    result = mras.estimate(
        mras.System.from_grid(grid[:8], num_delays=12, num_antennas=16), grid[8:], method=method
    )
    assert result.active.tolist() == trial.active.tolist()
    assert mras.nmse(trial, result) < -10


@pytest.mark.parametrize(
    "trial",
    [
        small(symbols=4, pilot_length=128, max_frequency_offset=0.05),
        small(symbols=16, pilot_length=256, max_frequency_offset=0.2),
        tiny(symbols=4, pilot_length=96, max_frequency_offset=0.05),
    ],
    ids=["slow", "several turns", "clusters"],
)
def test_frequency_offsets_are_found(trial):
    assert_allclose(found(trial, -24).frequency_offsets, trial.frequency_offsets, atol=3e-3)
    assert np.abs(trial.frequency_offsets).max() > 0.01


def test_other_methods_say_that_they_ignore_offsets():
    trial = tiny(symbols=2, max_frequency_offset=0.01)
    with warns("ignored", "omp ignores frequency offsets"):
        assert not solve(trial, method="omp").frequency_offsets.any()
    with warns("ignored", "lifted_problem ignores frequency offsets"):
        mras.lifted_problem(trial.system, trial.received, 2)


def test_flat_fading_as_symbols_on_one_subcarrier():
    found(draw("flat", num_subcarriers=1, symbols=32), -19.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subcarriers": [0, 1, 1], "symbols": [0, 1, 1]}, "repeats 1 within symbol 1"),
        ({"subcarriers": [0, 1, 1]}, "unless symbols"),
        ({"symbols": [0, 1]}, r"symbols has shape \(2,\)"),
        ({"symbols": [0, 1, -1]}, "symbols holds -1"),
        ({"max_frequency_offset": 0.1}, "one symbol"),
        ({"symbols": [0, 1, 2], "max_frequency_offset": 2}, "max_frequency_offset is 2"),
    ],
)
def test_bad_columns_are_named(changes, message):
    sizes = {"num_subcarriers": 4, "num_antennas": 2, "num_delays": 1}
    with pytest.raises(mras.InputError, match=message):
        mras.System(**{"pilots": np.ones((1, 3)), "subcarriers": [0, 1, 2]} | sizes | changes)


def test_the_gold_sequence_and_dmrs_agree_with_py3gpp():
    assert_array_equal(nr.gold(123456789, 500), py3gpp.nrPRBS(123456789, 500))
    carrier, shared_channel = py3gpp.nrCarrierConfig(), py3gpp.nrPDSCHConfig()
    shared_channel.NSizeBWP, shared_channel.PRBSet = 4, [0, 1, 2, 3]
    shared_channel.DMRS.NIDNSCID, shared_channel.DMRS.DMRSAdditionalPosition = 17, 0
    for kind in (1, 2):  # port 0 is the same on the uplink and the downlink
        shared_channel.DMRS.DMRSConfigurationType = kind
        ours = nr.dmrs(1, 48, config_type=kind, first_id=17, slot=carrier.NSlot)
        assert_allclose(ours[ours != 0], py3gpp.nrPDSCHDMRS(shared_channel, carrier), atol=1e-6)


@pytest.mark.parametrize(("kind", "ports"), [(1, 8), (2, 12)])
def test_every_dmrs_port_agrees_with_sionna(kind, ports):
    sionna = pytest.importorskip("sionna.phy.nr", reason="Sionna is an optional extra")
    ours = nr.dmrs(ports, 48, config_type=kind, double=True, first_id=17)
    for port in range(ports):
        theirs = sionna.PUSCHConfig()
        theirs.carrier.n_size_grid, theirs.dmrs.n_id = 4, [17, 17]
        theirs.dmrs.config_type, theirs.dmrs.length = kind, 2
        theirs.dmrs.num_cdm_groups_without_data, theirs.dmrs.dmrs_port_set = 1 + kind, [port]
        assert_allclose(ours[port], theirs.dmrs_grid[0].T / theirs.dmrs.beta, atol=1e-6)


@pytest.mark.parametrize(
    ("grid", "window"),
    [
        (nr.srs(16, 240, comb_offsets=2), 15),
        (nr.srs(12, 576, comb=4), 12),
        (nr.prach(10, 139, shift=13), 13),
        (nr.dmrs(8, 240, double=True), 60),
        (nr.dmrs(12, 240, config_type=2, double=True), 1),
    ],
)
def test_orthogonal_resources_are_orthogonal_over_their_window(grid, window):
    waves = np.exp(
        -2j * np.pi * np.outer(np.arange(window), np.arange(grid.shape[2])) / grid.shape[2]
    )
    atoms = (grid[:, None] * waves[:, None]).reshape(len(grid) * window, -1)
    gram = atoms.conj() @ atoms.T
    assert_allclose(gram / gram[0, 0], np.eye(len(gram)), atol=1e-9)


@allows("not-nr")
def test_srs_and_prach_by_hand():
    # 48 teeth: the prime is 47, and group 3 has the root floor(47 * 4 / 31 + 1 / 2) = 6.
    tooth = np.arange(48) % 47
    expected = np.exp(-1j * np.pi * 6 * tooth * (tooth + 1) / 47 + 2j * np.pi * np.arange(48) / 8)
    assert_allclose(nr.srs(2, 96, first_group=3)[1, 0, ::2], expected, atol=1e-9)
    sample = (np.arange(139) + 13) % 139  # the second preamble of the second root, 138
    expected = np.exp(-1j * np.pi * 138 * sample * (sample + 1) / 139)
    assert_allclose(
        np.fft.ifft(nr.prach(12, 139, shift=13)[11, 0], norm="ortho"), expected, atol=1e-9
    )
    with pytest.raises(mras.InputError, match="distinct pilots"):
        nr.srs(241, 256)
