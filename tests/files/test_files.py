import json
import os
import pickle
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from conftest import allows, draw, shared, solve, tiny, warns
from helpers.captures import (
    DATA,
    KINDS,
    TRIAL,
    assert_is,
    assert_same_result,
    clean,
    every_kind,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras.files.reading import open_source


def mask(indices, size):
    return np.isin(np.arange(size), indices)


PAPER = {
    "received": "Y",
    "pilots": "alpha",
    "num_antennas": "M",
    "num_subcarriers": "B",
    "num_delays": "D",
}
MASKS = {
    "subcarriers": mask(TRIAL.system.subcarriers, 128),
    "antennas": mask(TRIAL.system.antennas, 16),
}
HABITS = {
    "columns": lambda v: {
        k: x[:, None] if np.ndim(x) == 1 else np.atleast_2d(x) for k, x in v.items()
    },
    "doubles": lambda v: {k: np.multiply(x, 1.0) for k, x in v.items()},
    "single": lambda v: {
        k: np.asarray(x, "c8" if np.iscomplexobj(x) else "f4") for k, x in v.items()
    },
    "small integers": lambda v: (
        v | {k: np.asarray(v[k], "u1") for k in ("subcarriers", "antennas")}
    ),
    "upper case": lambda v: {k.upper(): x for k, x in v.items()},
    "paper's names": lambda v: {PAPER.get(k, k): x for k, x in v.items()},
    "extras": lambda v: (
        v | {"note": "hi", "B": np.ones((2, 2)), "Y": 1, "cell": np.array([1, "a"], object)}
    ),
    "masks": lambda v: v | MASKS,
    "numeric masks": lambda v: v | {k: x.astype(float) for k, x in MASKS.items()},
}


@every_kind
@pytest.mark.parametrize("habit", HABITS)
def test_files_as_people_save_them(kind, habit, tmp_path):
    assert_is(mras.load_capture(write(tmp_path, kind, HABITS[habit](clean(kind)))))


@pytest.mark.parametrize("kind", KINDS[1:])
def test_variables_in_a_struct(kind, tmp_path):
    assert_is(mras.load_capture(write(tmp_path, kind, {"run": clean(kind) | MASKS, "x": 1})))
    two = write(tmp_path, kind, {"a": clean(kind), "b": {"received": 1}})
    with pytest.raises(mras.InputError, match=r"a\.received and b\.received .* --var"):
        mras.load_capture(two)
    assert_is(mras.load_capture(two, names={"received": "a.received"}))


def test_big_endian_arrays(tmp_path):
    swapped = {
        k: np.asarray(x, ">c16" if np.iscomplexobj(x) else ">f8") for k, x in clean("npz").items()
    }
    assert_is(mras.load_capture(write(tmp_path, "npz", swapped)))


@every_kind
@pytest.mark.parametrize(
    "changes", [{"num_antennas": 1, "spread": 1}, {"num_devices": 1, "num_active": 1}]
)
def test_one_antenna_or_one_device_with_squeezed_axes(kind, changes, tmp_path):
    trial = tiny(**changes)
    squeezed = {name: np.squeeze(value) for name, value in clean(kind, trial).items()}
    assert_is(mras.load_capture(write(tmp_path, kind, squeezed)), trial)


@every_kind
@pytest.mark.parametrize("name", ["pilots", "received"])
def test_transposed_arrays_come_with_a_notice_unless_square(kind, name, tmp_path):
    variables = clean(kind)
    with warns("transposed", f"{name} has shape .* transposed"):
        assert_is(mras.load_capture(write(tmp_path, kind, variables | {name: variables[name].T})))
    square = tiny(pilot_length=16, num_devices=16)
    assert_is(mras.load_capture(write(tmp_path, kind, clean(kind, square))), square)


@every_kind
def test_the_command_counts_from_the_formats_base(kind, tmp_path, command):
    capture = write(tmp_path, kind, clean(kind))
    capture = capture.rename(tmp_path / f"mesure été 1{capture.suffix.upper()}")
    base, output = int(kind != "npz"), tmp_path / f"résultat 1{capture.suffix}"
    status, out, _ = command("estimate", capture, "-o", output)
    assert status == 0
    assert f"indices count from {base} in the capture" in out
    stored = scipy.io.loadmat(output) if base else np.load(output)
    assert_array_equal(stored["active"].ravel(), TRIAL.active + base)
    assert_allclose(stored["channels"], [solve(TRIAL).channel(n) for n in TRIAL.active], atol=1e-9)
    assert stored["scores"].size == 8


def test_flags_give_the_base_names_and_sizes(tmp_path, command):
    variables = clean("npz", tiny())
    variables["rx"] = variables.pop("received")
    del variables["num_delays"]
    arguments = ["estimate", write(tmp_path, "mat", variables), "-o", tmp_path / "r.mat", "--json"]
    arguments += ["--var", "received=rx", "--num-delays", 12]
    status, _, error = command(*arguments)
    assert status == 2
    assert "holds 0" in error and "--index-base" in error
    summary = json.loads(command(*arguments, "--index-base", 0)[1])
    assert (summary["active"], summary["index_base"]) == (tiny().active.tolist(), 0)


@every_kind
@pytest.mark.parametrize("axis", [0, 2])
def test_a_stack_gives_one_result_for_each_slot(kind, axis, tmp_path, command):
    stack = np.stack([TRIAL.received * 1e-15, 0 * TRIAL.received, TRIAL.received * 1e9], axis=axis)
    capture, output = (
        write(tmp_path, kind, clean(kind) | {"received": stack}),
        tmp_path / f"r.{kind[:3]}",
    )
    version = "7.3" if kind == "mat73" else "7"
    status, out, bar = command(
        "estimate", capture, "-o", output, "--json", "--mat-version", version
    )
    assert (status, len(json.loads(out)["slots"])) == (0, 3)
    assert "3/3" in bar
    faint, silent, loud = mras.load_result(output)
    assert silent.active.size == 0
    assert_allclose(faint.delay_angle * 1e24, loud.delay_angle, rtol=1e-4)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_slots_are_written_one_at_a_time(suffix, tmp_path):
    result = solve(tiny(num_subcarriers=8192))
    tracemalloc.start()
    mras.save_result(tmp_path / f"r.{suffix}", (result for _ in range(20)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / f"r.{suffix}").stat().st_size / 3


@pytest.mark.parametrize("seed", range(18))
@allows(
    "poor",
    "nobody",
    "ambiguous-angles",
    "ambiguous-delays",
    "ambiguous-devices",
    "saturated",
    "near-threshold",
)
def test_round_trips(seed, tmp_path):
    rng = np.random.default_rng([3, seed])
    devices, antennas, delays = (int(n) for n in rng.choice([1, 2, 7], 3))
    trial = tiny(
        seed,
        num_devices=devices,
        num_active=rng.integers(devices + 1),
        num_antennas=antennas,
        num_sampled_antennas=rng.integers(1, antennas + 1),
        num_delays=delays,
        spread=1,
        num_clusters=1,
    )
    result, kind = solve(trial, model=rng.choice(["rays", "clusters"])), KINDS[seed % 3]
    path = tmp_path / f"file.{kind[:3]}"
    options = {
        "mat_version": "7.3" if kind == "mat73" else "7",
        "index_base": [None, 0, 1][seed // 6],
    }
    mras.save_capture(path, trial.system, trial.received, **options)
    assert_is(mras.load_capture(path), trial)
    mras.save_result(path, result, **options)
    assert_same_result(mras.load_result(path), result)


@pytest.mark.parametrize("name", ["result-1.npz", "result-1.mat", "result-1-v73.mat"])
def test_files_of_format_version_1_open_whole(name):
    capture, result = mras.load_capture(DATA / "capture-1.mat"), mras.load_result(DATA / name)
    (device,), system = result.active, capture.system
    fitted = result.channel(device)[:, system.subcarriers] * system.pilots[device]
    assert np.mean(np.abs(capture.received - fitted) ** 2) == pytest.approx(
        result.noise_variance, rel=0.2
    )
    assert (device, len(result.paths(device)), result.method) == (1, 1, "mras-plus")


def test_a_newer_format_is_refused(tmp_path):
    variables = dict(np.load(DATA / "result-1.npz")) | {"format_version": 7}
    with pytest.raises(mras.InputError, match="format_version is 7"):
        mras.load_result(write(tmp_path, "npz", variables))


@pytest.fixture
def refusal(tmp_path, command):
    """The one line that a bad capture gets, once it is known to have left nothing behind."""

    def refuse(path, output="out.npz"):
        before = {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}
        status, out, error = command("estimate", path, "-o", tmp_path / output)
        assert (status, out, error.count("\n")) == (2, "", 1), error
        assert before == {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}
        return error

    return refuse


@every_kind
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"received": None}, "no variable received; found: "),
        ({"received": TRIAL.received * np.nan}, "received has 576 NaN"),
        ({"received": "text"}, "received holds values of type"),
        ({"received": np.zeros((0, 0))}, "received has shape (0, 0)"),
        ({"received": TRIAL.received[:-1]}, "received has shape (11, 48)"),
        ({"num_delays": 1e9}, "num_delays is 1000000000.0"),
        ({"num_subcarriers": 2**20, "num_delays": 2**19}, "the limit is"),
        ({"num_antennas": np.array([16, 16])}, "num_antennas is an array"),
    ],
)
def test_bad_variables(kind, changes, message, tmp_path, refusal):
    variables = {
        name: value for name, value in (clean(kind) | changes).items() if value is not None
    }
    assert message in refusal(write(tmp_path, kind, variables))


@every_kind
def test_a_file_cut_anywhere_is_refused(kind, tmp_path, refusal, rng):
    path = write(tmp_path, kind, clean(kind))
    whole = path.read_bytes()
    for length in [50, len(whole) - 1, *rng.integers(129, len(whole), 12)]:
        path.write_bytes(whole[:length])
        assert "cut off" in refusal(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n1,2\n", "not a .npz file or a .mat"),
        (pickle.dumps({}), "pickle"),
        (b"# Created by Octave 9", "-v7"),
    ],
)
def test_foreign_files(content, message, tmp_path, refusal):
    (tmp_path / "x.mat").write_bytes(content)
    assert message in refusal(tmp_path / "x.mat")


def test_pickles_are_never_loaded(tmp_path, refusal):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    variables = clean("npz") | {"received": np.array([MakesAFolder()])}
    assert "received is a pickled object" in refusal(write(tmp_path, "npz", variables))
    assert "pickled" in refusal(write(tmp_path, "npz", {"data": variables}))
    assert not (tmp_path / "loaded").exists()


@every_kind
def test_a_header_that_claims_terabytes(kind, tmp_path, refusal):
    variables, shape = clean(kind), (10**6, 10**6)
    del variables["received"]
    path = write(tmp_path, kind, variables)
    if kind == "npz":
        with zipfile.ZipFile(path, "a") as archive, archive.open("received.npy", "w") as stream:
            header = {"descr": "<c16", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
    elif kind == "mat":
        scipy.io.savemat(path, clean(kind))
        path.write_bytes(
            path.read_bytes().replace(struct.pack("<ii", 12, 48), struct.pack("<ii", *shape))
        )
    else:
        with h5py.File(path, "a") as file:
            file.create_dataset("received", shape, "f8", chunks=(8, 8))
    assert "received is 1000000 x 1000000; the limit is" in refusal(path)


def test_outputs_are_checked_before_the_work(tmp_path, refusal, monkeypatch):
    monkeypatch.setattr("pymanopt_mras.cli.slots.estimate", None)
    path = write(tmp_path, "npz", clean("npz"))
    (tmp_path / "link.npz").symlink_to(path)
    (tmp_path / "folder.npz").mkdir()
    assert "never overwritten" in refusal(path, "capture.npz")
    assert "never overwritten" in refusal(path, "link.npz")
    assert "folder does not exist" in refusal(path, "nowhere/r.npz")
    assert "is a folder" in refusal(path, "folder.npz")
    assert "must end in .npz or .mat" in refusal(path, "r.txt")
    assert "cannot read" in refusal(tmp_path / "absent.npz")


@every_kind
def test_an_interrupted_write_leaves_the_old_file(kind, tmp_path):
    def slots():
        yield solve(TRIAL)
        raise KeyboardInterrupt

    path = tmp_path / f"r.{kind[:3]}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        mras.save_result(path, slots(), mat_version="7.3" if kind == "mat73" else "7")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@every_kind
def test_simulate_then_estimate_on_a_channel_file(kind, tmp_path, command):
    sample = mras.load_channels()
    links = {"Gain": sample.gain, "delay": sample.delay, "u": sample.spatial_frequency}
    capture = tmp_path / f"capture.{kind[:3]}"
    flags = ["--channel", write(tmp_path, kind, links, "links"), "--var", "spatial_frequency=u"]
    assert command("simulate", "-o", capture, *flags, "--num-active", 2, "--seed", 5)[0] == 0
    trial = draw("traced", 5, num_active=2)
    assert_is(mras.load_capture(capture), trial)
    summary = json.loads(command("estimate", capture, "-o", tmp_path / "r.npz", "--json")[1])
    assert (summary["aer"], summary["active"]) == (0, trial.active.tolist())
    assert summary["nmse_db"] == pytest.approx(mras.nmse(trial, solve(trial)), abs=0.01)


def test_a_converted_or_edited_capture_is_not_misled_by_its_old_marks(tmp_path, command):
    mras.save_capture(tmp_path / "ours.npz", TRIAL.system, TRIAL.received, truth=TRIAL)
    converted = dict(np.load(tmp_path / "ours.npz")) | clean("mat")
    for scale in (1, 1e-9):
        path = write(tmp_path, "mat", converted | {"received": TRIAL.received * scale})
        summary = json.loads(command("estimate", path, "-o", tmp_path / "r.npz", "--json")[1])
        assert (summary["input_index_base"], summary["active"]) == (1, TRIAL.active.tolist())
        assert summary.get("aer") == (0 if scale == 1 else None)


def test_real_pilots(tmp_path):
    trial = tiny(pilots=np.sign(TRIAL.system.pilots.real))
    variables = clean("mat", trial) | {"pilots": trial.system.pilots.real.astype("i1")}
    assert_is(mras.load_capture(write(tmp_path, "mat", variables)), trial)


EIGHTH_TURNS = np.exp(1j * np.pi / 4 * np.arange(9))[None]
IMAGINARY = [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("scipy_testcomplex_7.4_GLNX86", "testcomplex", EIGHTH_TURNS),
        ("scipy_testcomplex_6.1_SOL2", "testcomplex", EIGHTH_TURNS),
        ("scipy_test3dmatrix_7.4_GLNX86", "test3dmatrix", np.arange(1, 25).reshape(4, 3, 2).T),
        ("matjl_v7_complex", "imaginary", IMAGINARY),
        ("matjl_v73_complex", "imaginary", IMAGINARY),
        ("matjl_v73_array", "a2x1", [[1], [2]]),
        ("matjl_v73_array", "a2x2x2", np.dstack([[[1, 3], [4, 2]], [[1, 2], [3, 4]]])),
        ("matjl_v73_array", "empty", np.zeros((0, 0))),
    ],
)
def test_files_that_matlab_wrote(file, name, expected):
    with open_source(shared(f"matlab/{file}.mat")) as source:
        values = source.require(name).load()
    assert values.shape == np.shape(expected)
    assert_allclose(values, expected, atol=1e-12)
