"""Agreement with TS 38.211, DeepMIMO, Sionna and MATLAB."""

import struct

import numpy as np
import pytest
import scipy.io
from conftest import few_paths, small, solve, warns
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras import nr, plots
from pymanopt_mras.files import mat5
from pymanopt_mras.nr.tables import PRACH_ROOTS_839

AS_GIVEN = {"num_active": 1, "first_arrival": None, "power": "path-loss"}


@pytest.mark.parametrize("array", [{}, mras.planar_array(1, 8, spacing=0.7)], ids=["line", "given"])
@pytest.mark.parametrize(
    "way",
    [
        {"angle": [0.3]},
        {"azimuth": [-0.3], "zenith": [np.pi / 2]},
        {"spatial_frequency": [0.7 * np.sin(0.3)]},
    ],
)
def test_the_antennas_spacing_counts_once(way, array):
    link = mras.import_channels(gain=[1], delay=[0], antenna_spacing=0.7, **way)
    trial = small(channel=link, **AS_GIVEN, **array)
    channel = trial.channel(trial.active[0])[:, 0]
    assert_allclose(channel[1:] / channel[:-1], np.exp(-2j * np.pi * 0.7 * np.sin(0.3)))


@pytest.mark.parametrize(("carrier", "blocks"), [(273, 272), (106, 104), (66, 64), (51, 48)])
def test_the_srs_has_a_width_from_the_standards_table(carrier, blocks):
    real = nr.srs(1, 12 * blocks)[0, 0]
    placed = nr.srs(1, 12 * carrier, resource_blocks=blocks, first_subcarrier=12)[0, 0]
    assert_array_equal(np.trim_zeros(placed[12:], "b"), np.trim_zeros(real, "b"))
    drawn = mras.setting("small", pilots="srs", num_subcarriers=12 * carrier).pilot_grid()
    assert_array_equal(drawn[0, 0, : len(real)], real)
    with warns("not-nr"):
        nr.srs(1, 12 * carrier)


@pytest.mark.parametrize(
    ("band", "window", "length", "shift"),
    [(256, 16, 139, 10), (256, 32, 139, 19), (1024, 64, 839, 59), (139, 100, 139, 0)],
)
def test_a_scenarios_preambles_have_a_shift_that_a_cell_can_have(band, window, length, shift):
    scenario = mras.setting("small", pilots="prach", num_subcarriers=band, num_delays=window)
    assert_array_equal(scenario.pilot_grid(), nr.prach(20, band, length=length, shift=shift))


def test_long_preambles_take_their_roots_in_the_standards_order():
    assert sorted(PRACH_ROOTS_839) == list(range(1, 420))
    expected = nr.prach(3, 839, length=839, shift=839, roots=[129, 710, 140])
    assert_array_equal(nr.prach(3, 839, length=839, shift=0), expected)
    with warns("not-nr"):
        nr.prach(3, 139, shift=9)


def test_deepmimo_numbers_a_panel_along_y_and_then_upward():
    positions = mras.planar_array(2, 3, order="deepmimo")["antenna_positions"]
    assert_allclose(
        (positions - positions[0])[:, 1:] * 2, [[y, z] for z in (0, 1) for y in (0, 1, 2)]
    )


@pytest.mark.parametrize("method", ["mras-plus", "nomp", "sbl"])
def test_directions_are_unit_vectors_that_give_the_channel(method):
    grazing = mras.import_channels(
        gain=[1, 1], delay=[0, 1e-8], azimuth=[1.57, 1.5], zenith=[0.8, 0.9]
    )
    trial = small(channel=grazing, num_active=1, **(panel := mras.planar_array(4, 4)))
    paths = (result := solve(trial, method=method)).paths(trial.active[0])
    assert_allclose(np.linalg.norm(paths.direction, axis=1), 1)
    waves = np.exp(2j * np.pi * panel["antenna_positions"] @ paths.direction.T)
    assert_allclose(waves @ paths.gain, result.channel(trial.active[0])[:, 0], atol=1e-6)


def loaded(path):
    with path.open("rb") as stream:
        return {variable.name: variable.load() for variable in mat5.list_variables(stream)}


def test_cells_load_in_matlabs_order(tmp_path):
    cells = np.empty((2, 3), dtype=object)
    for number in range(6):
        cells[number % 2, number // 2] = np.full((2, 2), number + 1.0)
    scipy.io.savemat(tmp_path / "c.mat", {"slots": cells, "inside": {"slots": cells}})
    for slots in loaded(tmp_path / "c.mat").values():
        assert_array_equal(slots[0, 0], [1, 2, 3, 4, 5, 6])


def test_doubles_that_matlab_stored_as_narrow_integers_are_doubles(tmp_path):
    values, path = np.arange(8, dtype=np.int16).reshape(2, 2, 2), tmp_path / "c.mat"
    scipy.io.savemat(
        path, {"plain": values, "inside": {"field": values}, "pairs": values.astype("i4")}
    )
    flags = [struct.pack("<III", 6, 8, matlab_class) for matlab_class in (10, 6)]  # int16, double
    path.write_bytes(path.read_bytes().replace(*flags))
    assert {name: x.dtype.kind for name, x in loaded(path).items()} == {
        "plain": "f",
        "inside.field": "f",
        "pairs": "i",
    }


def test_sionna_rts_pair_may_have_polarisations():
    links = few_paths(2)
    pair = links.gain.real, links.gain.imag
    again = mras.import_channels(
        gain=pair, delay=links.delay, angle=0 * links.delay, source="sionna"
    )
    assert_array_equal(again.gain, links.gain)


def test_all_methods_share_one_axis_though_one_fails_at_a_word():
    summary = [
        {"method": method, "size": size, "failed": int(fails := (method, size) == ("omp", "auto"))}
        | dict.fromkeys(["nmse_db", "nmse_db_low", "nmse_db_high"], None if fails else -9.0)
        for method in ("omp", "amp")
        for size in (20, 40, "auto")
    ]
    ax = plots.plot_metric(summary, "size", ax=Figure().subplots())
    assert [line.get_xydata()[:, 0].tolist() for line in ax.lines] == [[0, 1], [0, 1, 2]]


def test_nomp_seeks_past_the_window():
    link = mras.import_channels(gain=[1, 0.5], delay=[0, 40 / (256 * 120e3)], angle=[0, 1])
    trial = small(channel=link, num_active=1, max_delay=None)
    assert mras.nmse(trial, solve(trial, method="nomp")) < -28
