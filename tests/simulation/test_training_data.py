"""Making data sets: a fixed system, chosen or independent senders, split links, and Sionna RT."""

import dataclasses
import re

import numpy as np
import pytest
from conftest import TINY, few_paths, small, tiny
from numpy.testing import assert_allclose

import pymanopt_mras as mras


@pytest.mark.parametrize("channel", ["spread", few_paths()], ids=["model", "links"])
def test_a_given_system_and_senders_are_kept(channel):
    scenario = mras.Scenario(**TINY, channel=channel, snr_db=np.inf)
    system = mras.simulate(scenario, 0).system
    trials = [mras.simulate(scenario, seed, system=system, active=[5, 1, 2]) for seed in (1, 2)]
    for trial in trials:
        assert trial.system is system and trial.active.tolist() == [1, 2, 5]
        sent = sum(trial.channel(n)[:, system.subcarriers] * system.pilots[n] for n in range(8))
        assert_allclose(trial.received, sent, atol=1e-9)
    assert not np.allclose(*(trial.received for trial in trials))
    assert not mras.simulate(scenario, 1, active=[]).received.any()


def test_a_system_or_senders_that_do_not_fit_are_named():
    scenario = mras.Scenario(**TINY)
    with pytest.raises(
        mras.InputError, match="system has num_devices = 20, and the scenario has 8"
    ):
        mras.simulate(scenario, 0, system=small().system)
    with pytest.raises(mras.InputError, match="active holds 8"):
        mras.simulate(scenario, 0, active=[8])


def test_independent_senders_have_a_binomial_count():
    counts = [len(tiny(seed, activity_probability=0.25).active) for seed in range(300)]
    assert np.mean(counts) == pytest.approx(2, abs=0.25)
    assert np.var(counts) == pytest.approx(1.5, abs=0.4)


def test_split_links_share_no_link_and_no_user(rng):
    first, rest = (links := few_paths()).split(0.7, rng)
    assert (len(first), len(rest)) == (7, 3) and rest.direction.shape == (3, 4, 3)
    assert sorted([*first.delay[:, 0], *rest.delay[:, 0]]) == sorted(links.delay[:, 0])
    measured = mras.import_channels(response=np.ones((12, 2, 4)), user=np.arange(12) % 4)
    first, rest = measured.split(0.5, 0)
    assert len(first) == len(rest) == 6 and not set(first.user) & set(rest.user)
    with pytest.raises(mras.InputError, match="leaves one set empty"):
        measured.split(0.1, 0)


def test_every_flag_of_simulate_is_described(capsys):
    with pytest.raises(SystemExit):
        mras.cli.main(["simulate", "--help"])
    text = " ".join(capsys.readouterr().out.split("options:")[1].split())
    for field in dataclasses.fields(mras.Scenario):
        flag = "--" + field.name.replace("_", "-")
        assert re.search(
            rf"{flag}( X| MODEL\|FILE, \S+ \S+|) (?!X )(?!--[\w-]+ X)\S+ \S+ \S+", text
        ), flag
    assert "faults of the antennas (changes to the setting): --gain-error-db X The rms" in text


BAND, SPACING = 32, 120e3


def error_against(theirs, links, **array):
    """The relative error of our channels against (links, M, B) responses."""
    sizes = {"num_devices": len(links), "num_active": len(links), "num_antennas": theirs.shape[1]}
    sizes |= {"num_subcarriers": BAND, "pilot_length": 8, "num_delays": 8}
    plain = {"power": "path-loss", "first_arrival": None, "subcarrier_spacing": SPACING}
    trial = mras.simulate(mras.Scenario(channel=links, **sizes | array, **plain), 0)
    ours = np.array([trial.channel(n) for n in trial.active])
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


@pytest.mark.parametrize("is_uplink", [True, False])
@pytest.mark.parametrize("traced", ["every antenna", "the centre"])
@pytest.mark.parametrize("array", [{}, mras.planar_array(2, 4)], ids=["line", "panel"])
def test_the_six_axes_of_a_centred_array(array, traced, is_uplink, rng):
    azimuth, zenith, delay = rng.uniform(0.5, 1.5, (3, 1, 2, 5)) * [[[[1]]], [[[1]]], [[[1e-7]]]]
    level = np.sin(zenith)
    ways = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.cos(zenith)], axis=-1)
    places = array.get("antenna_positions", np.outer(np.arange(8) / 2 - 1.75, [0, 1, 0]))
    centre = rng.normal(size=(1, 1, 2, 1, 5, 1)) + 0j
    gain = (
        centre
        * np.exp(2j * np.pi * np.einsum("md,rtpd->rmtp", places, ways))[:, :, :, None, :, None]
    )
    waves = np.exp(-2j * np.pi * delay[0, :, :, None] * SPACING * np.arange(BAND))
    theirs = np.einsum("mtp,tpb->tmb", gain[0, :, :, 0, :, 0], waves)
    gain = gain if traced == "every antenna" else centre
    lists = {"delay": delay, "azimuth": azimuth, "zenith": zenith}
    if not is_uplink:
        gain, lists = (
            gain.transpose(2, 3, 0, 1, 4, 5),
            {k: x.swapaxes(0, 1) for k, x in lists.items()},
        )
    links = mras.import_channels(gain=(gain.real, gain.imag), **lists, source="sionna")
    assert error_against(theirs, links, **array) < 1e-9


def test_several_base_stations_are_refused():
    lists = dict.fromkeys(["delay", "azimuth", "zenith"], np.zeros((2, 3, 5)))
    with pytest.raises(mras.InputError, match=r"2 receiver\(s\) of 4 .* one base station"):
        mras.import_channels(gain=np.ones((2, 4, 3, 1, 5, 1), complex), **lists, source="sionna")


@pytest.mark.parametrize(("rows", "slants"), [(1, 1), (2, 1), (2, 2)])
def test_traced_paths_give_sionnas_own_response(rows, slants):
    rt = pytest.importorskip("sionna.rt", reason="Sionna is an optional extra")
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Receiver("base", [-32.0, 10.0, 25.0]))
    for number, place in enumerate([[20.0, -2.0, 1.5], [40.0, 3.0, 1.5]]):
        scene.add(rt.Transmitter(f"device{number}", place))

    def traced(rows, columns):
        kind = "cross" if slants == 2 else "V"
        scene.rx_array = rt.PlanarArray(
            num_rows=rows, num_cols=columns, pattern="iso", polarization=kind
        )
        paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=20_000)
        gain, delay = paths.cir()
        return paths, {
            "gain": gain,
            "delay": delay,
            "azimuth": paths.phi_r,
            "zenith": paths.theta_r,
        }

    paths, whole = traced(rows, 4)
    theirs = paths.cfr(np.float32(SPACING * np.arange(BAND)), out_type="numpy")[0, :, :, 0, 0]
    array = mras.planar_array(rows, 4, polarizations=slants) if rows > 1 else {}
    first = {name: np.asarray(whole[name])[0] for name in ("delay", "azimuth", "zenith")}
    first["gain"] = paths.cir(out_type="numpy")[0][0, :: 4 * rows, :, 0, :, 0].transpose(1, 2, 0)
    for lists in (whole, first | {"phase_reference": "first-antenna"}, traced(1, 1)[1]):
        links = mras.import_channels(**lists, source="sionna")
        assert error_against(theirs.swapaxes(0, 1), links, **array) < 1e-3
