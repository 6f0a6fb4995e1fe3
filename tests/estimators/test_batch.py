"""Clusters of any width, fitted for all devices together."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import allows, draw, errors_of, found, shared, small, solve, warns
from numpy.testing import assert_allclose
from testbed import common
from testbed.problems import random_problem

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal, energy
from pymanopt_mras.estimators.plus.waves import admission
from pymanopt_mras.estimators.plus.waves.batch.dictionary import (
    BatchDictionary,
    BatchLayout,
    DiffuseClusters,
)
from pymanopt_mras.estimators.plus.waves.batch.rounds import Batch
from pymanopt_mras.estimators.plus.waves.batch.term import Diffuse
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.responses import on_columns

TURNS = 2 * np.pi * np.arange(24) / 24
RECEIVERS = {
    "line": {},
    "sampled": {"num_sampled_antennas": 20},
    "panel": mras.planar_array(4, 4, polarizations=2),
    "circle": {"antenna_positions": 2 * np.c_[np.cos(TURNS), np.sin(TURNS), 0 * TURNS]},
    "combiners": {"symbols": 4, "combiner": 12, "pilot_length": 128},
    "squint": {"carrier_hz": 10 * 256 * 120e3},
    "offsets": {"symbols": 4, "pilot_length": 128, "max_frequency_offset": 0.03},
    "motion": {"symbols": 4, "pilot_length": 128, "max_doppler": 0.03},
}


def scatterers(labels=1, widths=(0.04, 0.04)):
    """Six links of five clusters, each of 20 paths with these rms widths in radians."""
    rng = np.random.default_rng(78)
    gain = complex_normal(rng, 6, 5, 20, labels) * 0.7 ** np.arange(5)[:, None, None]

    def spread(low, high, width):
        return (
            rng.uniform(low, high, (6, 5, 1)) + width * rng.standard_normal((6, 5, 20))
        ).reshape(6, -1)

    return mras.import_channels(
        gain=gain.reshape(6, 100, -1) if labels > 1 else gain.reshape(6, 100),
        delay=spread(0, 10, 0) / (256 * 120e3),
        azimuth=spread(-1, 1, widths[0]),
        zenith=spread(1.2, 1.9, widths[1]),
    )


def some_clusters(name, rng):
    system = small(**RECEIVERS[name], channel="points").system
    operator = Operator(system).under(Effects(axes=(Doppler,) * (name == "motion")))
    usual = np.zeros((20, len(operator.atoms.further)))
    layout = BatchLayout(operator, np.zeros(20), usual, 0.02, complex)
    points = operator.atoms.points(
        rng.uniform(-1, 1, (3, operator.atoms.delay)), np.array([1.3, 4, 9])
    )
    widths = np.array([0, 3, 4])
    variances = 100 * layout.shares[widths]
    gains = complex_normal(rng, *variances.shape) * variances**0.5
    return layout, DiffuseClusters(np.full(3, 5), points, widths, variances, gains, 0 * points)


@pytest.mark.parametrize("name", RECEIVERS)
def test_the_adjoint_and_the_paths_of_clusters(name, rng):
    layout, clusters = some_clusters(name, rng)
    dictionary, operator = BatchDictionary(layout, clusters), layout.operator
    signal = dictionary.forward(clusters.gains)
    other = complex_normal(rng, *signal.shape)
    assert np.vdot(other, signal) == pytest.approx(
        np.vdot(dictionary.adjoint(other), clusters.gains)
    )
    term = Diffuse(signal, None, 0, clusters, layout, None, 0)
    paths = term.channel(SimpleNamespace(device=5))
    system = operator.system
    arriving = operator.prepare(system.observe(on_columns(system, paths) * system.pilots[5]))
    assert energy(arriving - signal) < 1e-5 * energy(signal)


def test_the_solve_gives_the_joint_posterior_mean(rng):
    layout, clusters = some_clusters("combiners", rng)
    dictionary, shape = BatchDictionary(layout, clusters), clusters.gains.shape
    noise = 0.01 * complex_normal(rng, 12, 128)
    signal, free = dictionary.forward(clusters.gains) + noise, np.ones(64)
    start = replace(clusters, gains=0 * clusters.gains)
    (batch := Batch(layout, signal, start, noise, free, 1e-4)).solve()
    matrix = np.array(
        [dictionary.forward(x.reshape(shape)).ravel() for x in np.eye(np.prod(shape))]
    ).T
    ridge = np.diag(batch._ridge / clusters.variances.ravel())
    exact = np.linalg.solve(matrix.conj().T @ matrix + ridge, matrix.conj().T @ signal.ravel())
    assert_allclose(batch.residual.ravel(), signal.ravel() - matrix @ exact, atol=1e-3)


@pytest.mark.parametrize("name", RECEIVERS)
def test_scattering_clusters_on_any_receiver(name):
    links = scatterers(2 if name == "panel" else 1, (0.08, 0.08))
    trial = small(**RECEIVERS[name], channel=links, num_active=2, snr_db=15)
    result = found(
        trial,
        mras.nmse(trial, solve(trial, method="nomp")) if name == "line" else -17,
        model="diffuse",
    )
    assert result.faults == () and len(result.paths(trial.active[0])) > 10
    assert 0.3 < result.error_variance.sum() / errors_of(trial, result).sum() < 4


def test_a_panel_learns_a_width_for_each_axis(monkeypatch):
    terms, waves = [], Diffuse.waves
    monkeypatch.setattr(Diffuse, "waves", lambda term: terms.append(term) or waves(term))
    trial = small(
        **mras.planar_array(8, 8), channel=scatterers(1, (0.15, 0)), num_active=1, snr_db=20
    )
    found(trial, -30, model="diffuse")
    powers = terms[-1].clusters.variances.sum(axis=(1, 2))
    across, up = powers @ terms[-1].layout.shapes.widths[terms[-1].clusters.widths] / powers.sum()
    assert across > 3 * up


def test_clusters_on_an_array_with_gain_errors():
    trial = small(
        channel=scatterers(), num_active=4, snr_db=15, phase_error_deg=10, gain_error_db=1
    )
    assert found(trial, -24).faults == ("antenna-gains",)


@allows("poor")
def test_an_array_without_plane_waves_goes_straight_to_free_terms(monkeypatch, rng):
    monkeypatch.setattr(admission, "first_rays", lambda _: pytest.fail("rays cannot win"))
    response = complex_normal(rng, 4, 32, 2) @ np.exp(
        -2j * np.pi * np.outer([0.3, 2.6], np.arange(100)) / 100
    )
    trial = draw("measured", channel=mras.import_channels(response=response), num_active=3)
    assert found(trial, -20).paths(trial.active[0]) is None


def test_a_batch_that_diverges_under_a_false_fault_does_not_win():
    files = [mras.load_channels(shared(f"channels/{name}.npz")) for name in common.TRACED]
    trial = common.draw(lambda rng: random_problem(rng, files), 96, 12)
    with warns("saturated"):
        assert solve(trial).faults == ()
