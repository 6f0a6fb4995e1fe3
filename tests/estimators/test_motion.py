"""Moving devices and the near field."""

import numpy as np
import pytest
from conftest import draw, few_paths, found, shared, solve, system_arguments, tiny, warns
from numpy.testing import assert_allclose

import pymanopt_mras as mras
from pymanopt_mras.signal_model.curvature import Curvature
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.simulation.saved_truth import load_truth

SLOT, AHEAD = range(14), (14, 15)
NEAR = {"num_antennas": 96, "num_active": 2, "distance": (150, 500)}


def moving(seed=500, **changes):
    sizes = {"channel": few_paths(), "num_antennas": 16, "num_active": 2, "num_delays": 16}
    return draw("moving", seed, **sizes | changes)


def test_a_path_turns_by_its_doppler_and_bends_by_its_distance():
    link = mras.import_channels(gain=[1], delay=[0], angle=[0.4], doppler=[0.02], distance=[40])
    plain = {"first_arrival": None, "power": "path-loss"}
    trial = moving(channel=link, num_active=1, **plain)
    channel = trial.channel(trial.active[0])[:, 0]
    assert_allclose(trial.channel(trial.active[0], 5)[:, 0], channel * np.exp(2j * np.pi * 0.1))
    ranges = np.hypot(40 * np.cos(0.4), (np.arange(16) - 7.5) / 2 + 40 * np.sin(0.4))
    assert_allclose(channel / channel[0], np.exp(-2j * np.pi * (ranges - ranges[0])))


def test_physical_units():
    assert mras.setting("moving", speed=120 / 3.6).largest_doppler == pytest.approx(0.028, rel=0.01)
    link = mras.import_channels(gain=[1], delay=[0], angle=[0], doppler_hz=[1120], distance_m=[3])
    trial = moving(channel=link, num_active=1, max_doppler=None, frequency_hz=100e9)
    paths = trial.links[trial.active[0]].description
    assert_allclose([paths.doppler[0], paths.distance[0]], [0.01, 1000], rtol=1e-3)
    with pytest.raises(mras.InputError, match="distance must be above 0"):
        mras.import_channels(gain=[1], delay=[0], angle=[0], distance=[0])


def test_sionnas_time_axis_is_the_symbol(rng):
    response = rng.standard_normal((2, 1, 16, 3, 1, 14, 256)) + 0j
    links = mras.import_channels(response=response, source="sionna")
    trial = moving(channel=links, num_devices=6, power="path-loss")
    batch, link = divmod(trial.active[0], 3)
    assert_allclose(trial.channel(trial.active[0], 9), response[batch, 0, :, link, 0, 9])


@pytest.mark.parametrize("more", [{}, {"combiner": 6}, mras.planar_array(4, 4)])
def test_the_axes_derivatives(more):
    operator = Operator(moving(**more).system).under(Effects(axes=(Doppler, Curvature)))
    atoms, space = operator.atoms, operator.space
    point = np.array([[1.3, *[0.4] * (atoms.delay - 1), 2.2, 0.01, 1e-4]])
    both = atoms.rows(point), atoms.columns(0, point)
    whole, (rows, columns) = space.synthesize(*both), atoms.derivatives(point, *both)
    for number, step in enumerate(1e-6 * np.diag(atoms.cells)):
        moved = space.synthesize(atoms.rows(point + step), atoms.columns(0, point + step))
        exact = (moved - whole) / step[number]
        rest = exact - space.synthesize(rows[:, [number]], columns[[number]])
        rest -= whole * np.vdot(whole, rest) / np.vdot(whole, whole)  # which a gain absorbs
        assert np.linalg.norm(rest) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("most", [0.007, 0.028, 0.08])
def test_motion_is_found_and_followed(most):
    trial = moving(max_doppler=most)
    result = found(trial, -24)
    assert mras.nmse(trial, result, symbols=SLOT) < mras.oracle_bound(trial, symbols=SLOT) + 8
    assert mras.nmse(trial, result, symbols=AHEAD) < -22
    assert result.faults == ()
    truth = trial.links[trial.active[0]].description
    assert result.paths(trial.active[0]).doppler[0] == pytest.approx(truth.doppler[0], abs=1e-3)
    assert (result.error_variance_at(20) > 2 * result.error_variance_at(6)).all()


def test_diffuse_power_and_free_terms_learn_a_spread():
    trial = moving(channel=mras.load_channels(), num_active=1)
    for model in ("diffuse", "free"):
        assert mras.nmse(trial, solve(trial, model=model), symbols=SLOT) < -17


def test_one_moving_path_is_not_taken_for_distortion():
    link = mras.import_channels(gain=[1], delay=[0], angle=[0.3], doppler=[0.01])
    trial = moving(channel=link, num_active=1, max_doppler=None, snr_db=25)
    assert found(trial, -40).faults == ()


def test_an_undeclared_offset_is_a_common_doppler():
    trial = moving(max_doppler=None, max_frequency_offset=0.03)
    system = mras.System(**system_arguments(trial.system) | {"max_frequency_offset": 0})
    result = mras.estimate(system, trial.received)
    assert_allclose(result.frequency_offsets, trial.frequency_offsets, atol=1e-3)
    assert mras.nmse(trial, result, symbols=SLOT) < -30


def test_a_shift_near_the_pilots_limit_is_named():
    link = {"gain": [1, 0.7], "delay": [0, 1e-7], "angle": [0, 1], "doppler": [0.01, 0.15]}
    with warns("aliased-doppler"):
        solve(moving(channel=mras.import_channels(**link), num_active=1, max_doppler=None))


def test_still_and_distant_paths_get_no_axis():
    trial = moving(max_doppler=None, num_antennas=64)
    paths = found(trial, -33).paths(trial.active[0])
    assert not paths.doppler.any() and np.isinf(paths.distance).all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"distance": (70, 100)},
        {"symbols": 4, "combiner": 24, "pilot_length": 128},
        {"carrier_hz": 100e9, "subcarrier_spacing_hz": 20e6, "num_active": 1, "pilot_length": 32},
        {"distance": (15, 40), "num_antennas": 144, "num_active": 1} | mras.planar_array(12, 12),
    ],
    ids=["line", "very near", "combiners", "squint", "panel"],
)
def test_distances_are_found(changes):
    trial = draw("near", **NEAR | changes)
    result = found(trial, mras.oracle_bound(trial) + 9)
    truth, paths = trial.links[trial.active[0]].description, result.paths(trial.active[0])
    assert paths.distance[0] == pytest.approx(truth.distance[np.abs(truth.gain).argmax()], rel=0.1)


def test_a_result_file_holds_both(tmp_path):
    trial = moving(num_antennas=64, distance=(60, 200), num_active=1)
    result, device = found(trial, -30), trial.active[0]
    mras.save_result(tmp_path / "r.npz", result)
    again = mras.load_result(tmp_path / "r.npz")
    assert_allclose(again.paths(device).distance, result.paths(device).distance)
    assert_allclose(again.channel(device, 15), result.channel(device, 15))
    assert_allclose(again.error_variance_at(15), result.error_variance_at(15))


@pytest.mark.parametrize(("name", "bound"), [("moving", -29), ("near_field", -36)])
def test_the_outside_captures(name, bound):
    path = shared(f"cases/{name}.npz")
    found(load_truth(path, mras.load_capture(path)), bound)


def test_a_declared_effect_is_used_or_named():
    trial = draw("near", **NEAR)
    plain = mras.nmse(trial, solve(trial, method="nomp"))
    found(trial, plain - 2, method="nomp", near_field=True)
    for option in ("motion", "near_field"):
        with warns("ignored"):
            solve(tiny(), method="omp", **{option: True})


def test_wide_clusters_do_not_hide_a_curved_wavefront():
    trial = mras.simulate(mras.setting("near"), np.random.default_rng([7, 3]))
    result = found(trial, -39)
    assert all(len(result.paths(device)) < 10 for device in result.active)
