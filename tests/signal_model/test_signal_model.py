import numpy as np
import pytest
from conftest import TINY, allows, system_arguments, tiny
from numpy.testing import assert_allclose

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import grid_projection


def signal(trial, device):
    system = trial.system
    return (
        trial.channel(device)[np.ix_(system.antennas, system.subcarriers)] * system.pilots[device]
    )


def matrix(trial, device):
    return grid_projection(trial.system, trial.channel(device))


def test_the_operator_is_the_papers_dense_formula_and_has_its_adjoint(rng):
    system = tiny(num_sampled_antennas=9, num_angles=24).system
    operator = Operator(system)
    unknowns, other = complex_normal(rng, *operator.shape), complex_normal(rng, 9, 48)
    a_theta = np.exp(-2j * np.pi * np.outer(np.arange(16), np.arange(24)) / 24)
    a_tau = np.exp(-2j * np.pi * np.outer(np.arange(128), np.arange(12)) / 128)
    p_m, p_t = np.eye(16)[system.antennas], np.eye(128)[:, system.subcarriers]
    expected = sum(
        p_m @ a_theta @ x @ a_tau.T @ p_t @ np.diag(pilot)
        for x, pilot in zip(unknowns, system.pilots, strict=True)
    )
    assert_allclose(operator.forward(unknowns * operator.gains[:, None, None]), expected, atol=1e-9)
    assert np.vdot(other, operator.forward(unknowns)) == pytest.approx(
        np.vdot(operator.adjoint(other), unknowns)
    )


@pytest.mark.parametrize("method", mras.METHODS)
@allows("capped")
def test_one_physical_ray_lands_in_its_cell(method):
    spacing, band = 120e3, 128
    ray = mras.import_channels(gain=[2j], delay=[5 / (band * spacing)], angle=[np.arcsin(-0.375)])
    trial = tiny(channel=ray, num_active=1, first_arrival=None, snr_db=30)
    result = mras.estimate(trial.system, trial.received, method=method)
    cells = np.abs(result.delay_angle[0])
    assert np.unravel_index(cells.argmax(), cells.shape) == (13, 5)  # u = -3/16
    channel = trial.channel(trial.active[0])
    assert channel[1, 0] / channel[0, 0] == pytest.approx(np.exp(2j * np.pi * 3 / 16))
    assert channel[0, 1] / channel[0, 0] == pytest.approx(np.exp(-2j * np.pi * 5 / band))


@pytest.mark.parametrize("channel", ["spread", "clustered", "scattered", "off-grid"])
def test_snr_and_noise_statistics(channel):
    trial = tiny(channel=channel, snr_db=7, num_antennas=128, pilot_length=128)
    for device in trial.active:
        assert np.mean(np.abs(signal(trial, device)) ** 2) / trial.noise_variance == pytest.approx(
            10**0.7
        )
    noise = trial.received - sum(signal(trial, device) for device in range(8))
    noise /= np.sqrt(trial.noise_variance)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(1, abs=0.03)
    assert np.mean(np.abs(noise) ** 4) == pytest.approx(2, abs=0.15)
    assert max(abs(noise.mean()), abs(np.mean(noise**2))) < 0.04


def test_spread_and_cluster_count_may_differ_by_device():
    spreads, counts = [1, 2, 3, 4, 5, 6, 2, 3], [1, 1, 1, 1, 1, 1, 2, 3]
    trial = tiny(num_active=8, spread=spreads, delay_spread=2, num_clusters=counts)
    for device in range(6):
        occupied = np.abs(matrix(trial, device)) > 1e-9
        assert (occupied.any(axis=1).sum(), occupied.any(axis=0).sum()) == (spreads[device], 2)
    assert [np.linalg.matrix_rank(matrix(trial, n), tol=1e-9) for n in range(8)] == counts


def test_the_clustered_channels_rank_is_its_sparsity():
    trial = tiny(channel="clustered", num_active=8)
    for device in range(8):
        cells = matrix(trial, device)
        assert np.linalg.matrix_rank(cells, tol=1e-9) == (np.abs(cells) > 1e-9).sum() == 6


def test_path_loss_puts_the_reference_device_at_the_stated_snr():
    trial = tiny(power="path-loss", num_devices=400, num_active=400, reference_distance=260)
    powers = [np.mean(np.abs(signal(trial, device)) ** 2) for device in trial.active]
    assert 10 * np.log10(np.median(powers) / trial.noise_variance) == pytest.approx(10, abs=1.5)
    loss = (4 * np.pi * 260 * 73e9 / 299_792_458) ** 2
    assert np.sqrt(np.median(powers) / 18) * loss == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("kind", ["qpsk", "zadoff-chu"])
def test_unit_modulus_pilots_are_distinct(kind):
    pilots = tiny(pilots=kind, num_devices=60).system.pilots
    assert_allclose(np.abs(pilots), 1)
    assert np.abs(pilots.conj() @ pilots.T - 48 * np.eye(60)).max() < 30


def test_the_users_own_pilots_and_channels_are_kept(rng):
    pilots, response = complex_normal(rng, 8, 48), complex_normal(rng, 8, 16, 128)
    trial = tiny(pilots=pilots, channel=mras.import_channels(response=response), power="path-loss")
    assert_allclose(trial.system.pilots, pilots)
    for device in trial.active:
        assert_allclose(trial.channel(device), response[device])


@pytest.mark.parametrize(
    ("source", "shape", "antenna_axis"),
    [
        ("sionna", (1, 1, 4, 3, 1, 1, 5), 2),
        ("sionna", (1, 4, 3, 1, 1, 5), 1),
        ("deepmimo", (3, 1, 4, 5), None),
        ("deepmimo", (3, 4, 1, 5), None),
    ],
)
def test_foreign_axis_orders(source, shape, antenna_axis, rng):
    ours = complex_normal(rng, 3, 4, 5)
    theirs = (ours.swapaxes(0, 1) if antenna_axis else ours).reshape(shape)
    assert_allclose(mras.import_channels(response=theirs, source=source).response, ours)


@pytest.mark.parametrize("source", ["sionna", "deepmimo"])
def test_foreign_angles_advance_the_phase_along_the_array(source):
    links = mras.import_channels(gain=[1, 0], delay=[0, np.nan], angle=[0.3, np.nan], source=source)
    trial = tiny(channel=links, num_active=1)
    column = trial.channel(trial.active[0])[:, 0]
    assert_allclose(column / column[0], np.exp(1j * np.pi * np.arange(16) * np.sin(0.3)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gain": [1], "delay": [0]}, "one of spatial_frequency and angle"),
        ({"gain": [1, 2], "delay": [0], "angle": [0]}, "shapes"),
        ({"gain": [1], "delay": [0], "angle": [45]}, "radians"),
        ({"gain": [np.nan], "delay": [0], "angle": [0]}, "gain has 1 NaN"),
        ({"response": np.ones((2, 2, 2, 2)), "source": "deepmimo"}, "response has shape"),
    ],
)
def test_bad_channels_are_named(arguments, message):
    with pytest.raises(mras.InputError, match=message):
        mras.import_channels(**arguments)


def test_groups_have_exclusive_subcarriers_and_are_estimated_in_one_call():
    trials = mras.simulate_groups(mras.Scenario(**TINY, num_sampled_antennas=12), 2, 500)
    systems, band = [trial.system for trial in trials], np.zeros((12, 128), complex)
    assert not set(systems[0].subcarriers) & set(systems[1].subcarriers)
    for trial in trials:
        band[:, trial.system.subcarriers] = trial.received
    for received in (band, [trial.received for trial in trials]):
        found = [result.active.tolist() for result in mras.estimate_groups(systems, received)]
        assert found == [trial.active.tolist() for trial in trials]
    with pytest.raises(mras.InputError, match="subcarriers repeats"):
        mras.estimate_groups([systems[0]] * 2, band)


def test_splitting_devices(rng):
    pilots, sizes = complex_normal(rng, 7, 10), {"num_antennas": 4, "num_delays": 4, "rng": 0}
    systems = mras.split_devices(pilots, 3, num_subcarriers=32, **sizes)
    assert_allclose(np.concatenate([system.pilots for system in systems]), pilots)
    assert len({index for system in systems for index in system.subcarriers}) == 30
    with pytest.raises(mras.InputError, match="need 30 subcarriers"):
        mras.split_devices(pilots, 3, num_subcarriers=29, **sizes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilots": np.ones((8, 47))}, r"pilots has shape \(8, 47\); \(devices, 48\)"),
        ({"pilots": np.full((8, 48), np.inf)}, "pilots has 384 NaN or infinite"),
        ({"pilots": np.zeros((8, 48))}, "pilots is all zero in row 0"),
        ({"pilots": "gaussian"}, "pilots holds values of type"),
        ({"subcarriers": [0] * 48}, "subcarriers repeats 0"),
        ({"subcarriers": np.arange(81, 129)}, "subcarriers holds 128; .* 0 to 127"),
        ({"antennas": [-1]}, "antennas holds -1"),
        ({"antennas": [0.5]}, "antennas holds 0.5"),
        ({"num_delays": 129}, "num_delays is 129; .* 1 to 128"),
        ({"num_delays": 2.5}, "num_delays is 2.5"),
        ({"num_angles": 15}, "num_angles is 15; .* from 16"),
        ({"num_subcarriers": 10**12}, "size limit"),
    ],
)
def test_bad_systems_are_named(changes, message):
    with pytest.raises(mras.InputError, match=message):
        mras.System(**system_arguments(tiny().system) | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_active": 61}, "num_active is 61"),
        ({"spred": 3}, "did you mean 'spread'"),
        ({"spread": [1, 2]}, "one for each device"),
        ({"channel": "clusterd"}, "did you mean 'clustered'"),
        ({"snr_db": np.nan}, "snr_db is nan"),
        ({"num_devices": 1e9}, "limit"),
    ],
)
def test_bad_scenarios_are_named(changes, message):
    with pytest.raises(mras.InputError, match=message):
        mras.setting(**changes)
