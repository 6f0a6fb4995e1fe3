"""Panels, combiners, squint and faulty hardware."""

import json

import numpy as np
import pytest
from conftest import (
    allows,
    draw,
    few_paths,
    found,
    shared,
    small,
    solve,
    system_arguments,
    tiny,
    warns,
)
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras import plots
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.estimators.plus.effects.impairments import NOISES
from pymanopt_mras.estimators.plus.fit import Fit
from pymanopt_mras.estimators.plus.leverage import Leverage
from pymanopt_mras.signal_model.operator import Operator

PANEL = mras.planar_array(4, 4, polarizations=2)
TURNS = 2 * np.pi * np.arange(24) / 24
SCATTER = np.random.default_rng(3).uniform(0, 3, (24, 3))
ARRAYS = {
    "panel": PANEL,
    "circle": {"antenna_positions": 2 * np.c_[np.cos(TURNS), np.sin(TURNS), 0 * TURNS]},
    "uneven line, off the origin": {
        "antenna_positions": np.outer(4 * SCATTER[:, 0], [0, 0.6, 0.8]) + 0.3
    },
    "close spacing": mras.planar_array(1, 24, spacing=0.3),
    "wide spacing": mras.planar_array(3, 6, spacing=0.8),
    "volume": {"antenna_positions": SCATTER},
}
SQUINT = {"carrier_hz": 10 * 256 * 120e3}


@pytest.mark.parametrize("name", ARRAYS)
def test_any_array(name):
    trial = small(**ARRAYS[name], channel=few_paths(2 if name == "panel" else 1), num_active=2)
    result = found(trial, mras.oracle_bound(trial) + 7)
    assert result.antenna_gains is None
    paths, system = result.paths(result.active[0]), trial.system
    assert_allclose(paths.response(system.num_antennas, 256), result.channel(result.active[0]))


def test_a_panel_gives_a_direction_and_two_gains_but_cannot_tell_front_from_back():
    link = mras.import_channels(gain=[[[1, 0.5j]]], delay=[[0]], azimuth=[[2.6]], zenith=[[1.2]])
    trial = small(**PANEL, channel=link, num_active=1, power="path-loss", first_arrival=None)
    paths = solve(trial).paths(trial.active[0])
    assert_allclose(paths.direction[0], link.direction[0, 0] * [-1, 1, 1], atol=0.01)
    assert_allclose(paths.gain[0], [1, 0.5j], atol=0.1)


def test_the_panels_response_is_sionnas():
    file = np.load(path := shared("channels/umi_panel_28ghz.npz"))
    panel, links = mras.planar_array(4, 8, polarizations=2), mras.load_channels(path)
    assert_allclose(panel["antenna_positions"], file["positions"], atol=1e-6)
    assert_array_equal(panel["antenna_polarizations"], file["polarization"])
    sizes = {"num_devices": 80, "num_active": 80, "num_subcarriers": 64, "pilot_length": 1}
    trial = draw(
        "traced",
        **panel,
        **sizes,
        channel=links,
        first_arrival=None,
        power="path-loss",
        subcarrier_spacing=file["check_spacing_hz"].item(),
        max_loss_db=None,
    )
    for link, expected in enumerate(file["check_response"]):
        assert np.linalg.norm(trial.channel(link) - expected) < 1e-3 * np.linalg.norm(expected)


def test_squint_follows_its_formula():
    link = mras.import_channels(gain=[1], delay=[0], spatial_frequency=[0.3])
    trial = small(channel=link, num_active=1, first_arrival=None, power="path-loss", **SQUINT)
    stretch = 1 + (np.arange(256) - 128) / 2560
    assert_allclose(
        trial.channel(trial.active[0]), np.exp(-2j * np.pi * 0.3 * np.outer(np.arange(32), stretch))
    )


RECEIVERS = {
    "sampled": {"num_sampled_antennas": 9},
    "panel": PANEL,
    "circle": ARRAYS["circle"],
    "wide": ARRAYS["wide spacing"],
    "close": ARRAYS["close spacing"],
    "hybrid": {"symbols": 2, "combiner": 5},
    "hybrid with squint": {"symbols": 2, "combiner": 5} | SQUINT,
}


@pytest.mark.parametrize("name", RECEIVERS)
def test_adjoints_grams_and_fast_beams(name, rng):
    operator = Operator(small(**RECEIVERS[name], pilot_length=16).system)
    space, signal = operator.space, complex_normal(rng, operator.space.num_rows, 16)
    unknowns = complex_normal(rng, *operator.shape)
    assert np.vdot(signal, operator.forward(unknowns)) == pytest.approx(
        np.vdot(operator.adjoint(signal), unknowns)
    )
    assert_allclose(space.beams(signal), space.project(space.search_atoms, signal), atol=1e-9)
    both = space.search_atoms[:, :3], complex_normal(rng, 3, 16)
    gains = complex_normal(rng, 3)
    total = space.synthesize(both[0], gains[:, None] * both[1])
    assert gains.conj() @ space.gram(both, both) @ gains == pytest.approx(np.vdot(total, total))


@pytest.mark.parametrize("method", mras.METHODS)
def test_every_method_takes_a_panel_behind_a_fixed_combiner(method, rng):
    panel = mras.planar_array(2, 4, polarizations=2)
    trial = tiny(**panel, combiner=complex_normal(rng, 16, 16), spread=2, snr_db=20)
    found(trial, -12, method=method)


@pytest.mark.parametrize("method", mras.METHODS)
def test_a_combiner_for_each_symbol_works_or_is_refused_by_name(method):
    trial = tiny(symbols=4, combiner=8, pilot_length=128, snr_db=20)
    if method.endswith(("mras", "plus", "nomp")):
        found(trial, -12, method=method)
    else:
        with pytest.raises(mras.InputError, match=f"{method} cannot use a combiner that changes"):
            solve(trial, method=method)


def test_the_lifted_costs_gradient_holds_behind_changing_combiners():
    trial = tiny(symbols=2, combiner=5)
    ours, reference = (
        mras.lifted_problem(trial.system, trial.received, 2, backend=b, rng=0)
        for b in ("numpy", "autograd")
    )
    point = ours.manifold.random_point()
    assert_allclose(ours.euclidean_gradient(point), reference.euclidean_gradient(point), atol=1e-8)


def test_a_panel_with_combiners_squint_a_comb_and_offsets():
    more = {"symbols": 4, "combiner": 12, "pilot_length": 128, "subcarrier_layout": "comb"}
    trial = small(
        **PANEL, **SQUINT, **more, max_frequency_offset=0.03, channel=few_paths(2), num_active=2
    )
    found(trial, mras.oracle_bound(trial) + 7)


def test_beams_that_alias_at_the_top_of_the_band_do_not_overload_it():
    operator = Operator(small(**SQUINT).system)
    fit = Fit(operator, np.ones((32, 64), complex), None)
    leverage = Leverage.along(operator, operator.angle_atoms, np.full(32, 0.3 * 64))
    assert leverage.largest().max() > 0.55  # two beams of 0.3 in one direction
    assert fit._bounded(leverage)[0].largest().max() < 0.45


def test_squint_is_modelled_or_named():
    trial = small(**SQUINT, num_active=2, pilot_length=32)
    found(trial, -26)
    with warns("ignored", "amp ignores beam squint"):
        solve(trial, method="amp")
    with pytest.raises(mras.InputError, match="model='clusters' cannot be used with beam squint"):
        solve(trial, model="clusters")


def test_dead_antennas_and_gains_are_found():
    trial = small(num_dead_antennas=2, gain_error_db=0.5, phase_error_deg=5)
    result, gains = found(trial, -27), trial.front_end.antenna_gains
    assert_array_equal(result.dead_antennas, np.flatnonzero(gains == 0))
    live = np.abs(result.antenna_gains[gains != 0] / gains[gains != 0])
    assert live.std() < 0.03


def test_an_array_of_unknown_phases_is_calibrated():
    found(small(phase_error_deg=360, gain_error_db=1), -25)


def test_dead_antennas_behind_combiners():
    trial = small(num_dead_antennas=2, symbols=4, combiner=16, pilot_length=256)
    assert len(found(trial, -25).dead_antennas) == 2


@allows("nobody")
def test_gains_fitted_to_noise_do_not_make_a_device():
    trial = mras.simulate(mras.setting("medium", num_active=0), np.random.default_rng([2026, 104]))
    result = solve(trial)
    assert result.antenna_gains is None and not len(result.active)


def test_an_interferers_peaks_are_not_taken_for_loud_columns():
    operator, rng = Operator(small().system), np.random.default_rng(0)
    wave = np.exp(2j * np.pi * np.arange(32) * 4.5 / 32)  # between two beams
    residual = complex_normal(rng, 32, 64) + 300 * np.outer(wave, complex_normal(rng, 64))
    residual[:, 9] += 900 * wave
    fit = Fit(operator, residual, None)
    fit.history.append(fit.score)  # as after a start that found nobody
    found = {row.name: row.propose(fit, None) for row in NOISES}
    columns = found["noisy-columns"]
    assert found["interferer"].promise > (columns.promise if columns else 0)


@allows("discounted", "hidden")
def test_an_interferer_no_louder_than_the_devices_may_be_one_of_them():
    trial = small(501, interferer_db=8)
    result = mras.estimate(trial.system, trial.received)
    assert len(result.interferer_directions) == 1
    assert any("if there is no interferer" in warning for warning in result.warnings)


@allows("hidden")
def test_a_spur_and_an_interferer_are_discounted_and_reported(tmp_path, command):
    trial = small(501, spur_db=40, interferer_db=20)
    result = found(trial, -25)
    assert result.noisy_columns.tolist() == [np.abs(trial.received).sum(axis=0).argmax()]
    wave = np.exp(1j * np.pi * np.arange(32) * result.interferer_directions[0, 1])
    assert (
        np.median(np.abs(wave.conj() @ trial.received) / np.linalg.norm(trial.received, axis=0)) > 3
    )
    mras.save_capture(tmp_path / "c.mat", trial.system, trial.received)
    out = command("estimate", tmp_path / "c.mat", "-o", tmp_path / "r.mat")[1]
    assert f"discounted for their noise: {(result.noisy_columns + 1).tolist()}" in out
    assert "interference discounted" in out and "expected NMSE in dB" in out
    summary = json.loads(
        command("estimate", tmp_path / "c.mat", "-o", tmp_path / "r.mat", "--json")[1]
    )
    assert len(summary["expected_nmse_db"]) == 4


def test_ideal_data_show_no_fault():
    for seed in range(500, 506):
        for result in (solve(small(seed)), solve(tiny(seed))):
            assert result.antenna_gains is None
            assert not (len(result.noisy_columns) or len(result.interferer_directions))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"combiner": np.ones((2, 15))}, r"combiner has shape \(2, 15\)"),
        ({"combiner": np.ones((2, 16))}, "2 rows but rank 1"),
        ({"combiner": np.eye(16), "antennas": [0]}, "not both"),
        ({"antenna_positions": np.zeros((16, 2))}, r"\(16, 3\) is wanted"),
        ({"antenna_polarizations": [0, 1]}, "one label for each antenna"),
        ({"carrier_hz": 28e9}, "both or neither"),
        ({"carrier_hz": 28, "subcarrier_spacing_hz": 120e3}, "wider than twice"),
    ],
)
def test_bad_receivers_are_named(changes, message):
    with pytest.raises(mras.InputError, match=message):
        mras.System(**system_arguments(tiny().system) | {"antennas": None} | changes)


def test_positions_in_metres_are_named():
    with warns("units", "looks like metres"):
        tiny(**mras.planar_array(4, 4, spacing=0.0054))


def test_deepmimos_angles_are_in_degrees():
    path = {"gain": [1], "delay": [0], "source": "deepmimo"}
    assert_allclose(
        mras.import_channels(**path, azimuth=[90], zenith=[90]).direction, [[[0, 1, 0]]], atol=1e-12
    )
    with pytest.raises(mras.InputError, match="in degrees"):
        mras.import_channels(**path, azimuth=[1.5], zenith=[1.5])


def test_the_map_of_a_panel_peaks_at_the_path():
    link = mras.import_channels(gain=[1], delay=[0], azimuth=[0.5], zenith=[1.2])
    trial = small(**mras.planar_array(4, 8), channel=link, num_active=1, first_arrival=(6, 6))
    ax = plots.plot_delay_angle(
        trial.channel(trial.active[0]), 16, system=trial.system, ax=Figure().subplots()
    )
    image = ax.images[0]
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    low, high = image.get_extent()[2:]
    assert column == 12
    assert low + (row + 0.5) * (high - low) / len(image.get_array()) == pytest.approx(
        -link.direction[0, 0, 1] / 2, abs=0.04
    )


@allows("discounted", "hidden")
def test_an_interferer_under_short_flat_pilots_makes_no_ghosts():
    trial = draw("flat", num_active=4, interferer_db=30)
    assert found(trial, -9).faults == ("interferer",)
