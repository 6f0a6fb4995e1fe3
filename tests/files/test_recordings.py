"""Files of time samples, and the conventions of outside tools."""

import json
import tarfile
import tracemalloc
import wave

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf
from conftest import allows, shared, small, tiny, warns
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal

PAIRS = np.random.default_rng(3).integers(-100, 100, (50, 2, 2))  # (time, antennas, I and Q)
VALUES = (PAIRS @ [1, 1j]).T


def sigmf_pair(path, pairs=PAIRS, datatype="ci16_le", kind="<i2"):
    pairs.astype(kind).tofile(data := path.with_suffix(".sigmf-data"))
    fields = {"core:datatype": datatype, "core:num_channels": pairs.shape[1]}
    file = sigmf.SigMFFile(data_file=data, global_info=fields | {"core:sample_rate": 1e6})
    file.add_capture(0)
    file.tofile(path.with_suffix(".sigmf-meta"))
    return file


@pytest.mark.parametrize(
    ("suffix", "kind", "middle", "scale"),
    [
        ("cfile", "<f4", 0, 1),
        ("fc64", "<f8", 0, 1),
        ("sc16", "<i2", 0, 2**15),
        ("cs8", "i1", 0, 128),
        ("cu8", "u1", 128, 128),
    ],
)
def test_raw_files(suffix, kind, middle, scale, tmp_path):
    (PAIRS + middle).astype(kind).tofile(path := tmp_path / f"a.{suffix}")
    expected = (VALUES + (0.5 + 0.5j) * bool(middle)) / scale
    samples = mras.load_samples(path, num_antennas=2)
    assert_array_equal(np.asarray(samples), expected)
    assert_array_equal(samples[1, 7:20:2], expected[1, 7:20:2])
    assert_array_equal(2 * abs(samples), 2 * abs(expected))
    other = path.rename(tmp_path / "a.dat")
    assert mras.load_samples([other, other], sample_type=suffix).shape == (2, 100)


def test_npy_files(tmp_path):
    np.save(path := tmp_path / "a.npy", np.asfortranarray(VALUES))
    assert_array_equal(mras.load_samples(path)[:, 3:9], VALUES[:, 3:9])
    np.save(path, PAIRS[:, 0].astype("f4"))
    assert_array_equal(mras.load_samples(path)[0], VALUES[0])
    np.save(path, VALUES.T)
    with warns("transposed"):
        assert_array_equal(np.asarray(mras.load_samples(path)), VALUES)


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "b.sigmf", "b.sigmf.gz"])
@pytest.mark.parametrize(("datatype", "kind"), [("ci16_le", "<i2"), ("cf32_be", ">f4")])
def test_sigmf_pairs_and_archives(name, datatype, kind, tmp_path):
    file = sigmf_pair(tmp_path / "a", PAIRS, datatype, kind)
    if name.startswith("b"):
        file.archive(str(tmp_path / name))
    samples = mras.load_samples(tmp_path / name)
    assert samples.sample_rate_hz == 1e6
    assert_array_equal(samples[:, 5:], VALUES[:, 5:] / (2**15 if "i" in kind else 1))


def test_a_sigmf_collection_is_an_array(tmp_path):
    for antenna in range(2):
        sigmf_pair(tmp_path / f"a{antenna}", PAIRS[:, [antenna]])
    collection = sigmf.SigMFCollection(["a0.sigmf-meta", "a1.sigmf-meta"], base_path=tmp_path)
    collection.tofile(tmp_path / "all")
    assert_array_equal(mras.load_samples(tmp_path / "all.sigmf-collection")[:, :], VALUES / 2**15)


def test_a_real_sigmf_file_reads_as_the_package_reads_it():
    path = shared("air/nprach_time.sigmf-meta")
    assert_allclose(mras.load_samples(path)[0], sigmf.fromfile(path).read_samples(), atol=1e-7)


def test_bad_files_are_named(tmp_path):
    for name in "abc":
        sigmf_pair(tmp_path / name)
    with tarfile.open(tmp_path / "two.sigmf", "w") as archive:
        for path in sorted(tmp_path.glob("[ab].*")):
            archive.add(path, path.name)
    np.save(tmp_path / "cut.npy", VALUES)
    for path in (tmp_path / "cut.npy", tmp_path / "a.sigmf-data"):
        path.write_bytes(path.read_bytes()[:-3])
    (tmp_path / "b.sigmf-data").unlink()
    meta = tmp_path / "c.sigmf-meta"
    meta.write_text(meta.read_text().replace("ci16_le", "ci12_le"))
    for name in ("cut.ci16", "what.bin", "junk.sigmf"):
        (tmp_path / name).write_bytes(bytes(7 * [1]))
    messages = {
        "two.sigmf": "an archive of 2 recordings",
        "cut.npy": "truncated",
        "cut.ci16": "truncated",
        "junk.sigmf": "not valid SigMF",
        "a.sigmf-meta": "truncated",
        "b.sigmf-meta": "sigmf-data file is missing",
        "c.sigmf-meta": "not one of SigMF's types",
        "what.bin": "sample type 'bin' is not known",
        "absent.cf32": "no such file",
    }
    for name, message in messages.items():
        with pytest.raises(mras.InputError, match=f"{name}: .*{message}"):
            mras.load_samples(tmp_path / name)


def described(path, fields=(), captures=({},), content=None, data=".sigmf-data", **more):
    """A SigMF pair, written without the package."""
    path.with_suffix(data).write_bytes(content or PAIRS.astype("<i2").tobytes())
    fields = {"datatype": "ci16_le", "num_channels": 2, "sample_rate": 1e6} | dict(fields)
    parts = [fields, *({"sample_start": 0} | capture for capture in captures)]
    fields, *captures = ({f"core:{name}": x for name, x in part.items()} for part in parts)
    path.write_text(json.dumps({"global": fields, "captures": captures} | more))
    return path


def test_sigmf_as_other_programs_write_it(tmp_path):
    raw, notes = (
        PAIRS.astype("<i2").tobytes(),
        [{"core:sample_start": 1010, "core:sample_count": 5}],
    )
    headers = [{"header_bytes": 5}, {"sample_start": 10, "header_bytes": 2}]
    paths = [
        described(
            tmp_path / "a.sigmf-meta",
            {"trailing_bytes": 3},
            headers,
            b"head:" + raw[:80] + b"::" + raw[80:] + b"end",
        ),
        described(
            tmp_path / "b.sigmf-meta", {"offset": 1000}, [{"sample_start": 1000}], annotations=notes
        ),
        described(tmp_path / "C.SIGMF-META", data=".SIGMF-DATA"),
        described(tmp_path / "d.sigmf-meta", {"dataset": "d.bin"}, data=".bin"),
    ]
    for path in paths:
        assert_array_equal(mras.load_samples(path)[:, :], VALUES / 2**15)


@pytest.mark.parametrize(("name", "mode"), [("all.sigmf", "w"), ("all.sigmf.xz", "w:xz")])
def test_an_archived_collection_of_tuples_from_a_mac(name, mode, tmp_path):
    for stem, carrier in (("a", 1e9), ("b", 2e9)):
        described(tmp_path / f"{stem}.sigmf-meta", captures=[{"frequency": carrier}])
    streams = {"core:streams": [["b", "hash"], ["a", "hash"]]}
    (tmp_path / "all.sigmf-collection").write_text(json.dumps({"collection": streams}))
    for junk in ("._a.sigmf-meta", "._all.sigmf-collection"):
        (tmp_path / junk).write_bytes(b"\0\5")
    members = list(tmp_path.iterdir())
    with tarfile.open(tmp_path / name, mode) as archive:
        for path in members:
            archive.add(path, f"all/{path.name}")
    with warns("retuned", "different frequencies"):
        assert_array_equal(mras.load_samples(tmp_path / name)[2:, :], VALUES / 2**15)


def test_captures_that_do_not_follow_on_are_named(tmp_path):
    path, first = tmp_path / "a.sigmf-meta", {"global_index": 7, "frequency": 1e9}
    mras.load_samples(described(path, captures=[first, {"sample_start": 20, "global_index": 27}]))
    with warns("gap", "by 100 at sample 20"):
        mras.load_samples(
            described(path, captures=[first, {"sample_start": 20, "global_index": 127}])
        )
    with warns("retuned", "at sample 20"):
        mras.load_samples(described(path, captures=[first, {"sample_start": 20, "frequency": 2e9}]))


@pytest.mark.parametrize("rate", [0, -1e6, "1e6", True, float("nan")])
def test_a_rate_that_is_no_positive_number(rate, tmp_path):
    path = described(tmp_path / "a.sigmf-meta", {"sample_rate": rate})
    with pytest.raises(mras.InputError, match=r"core:sample_rate is .* a positive number"):
        mras.load_samples(path)
    assert mras.load_samples(path, sample_rate_hz=5).sample_rate_hz == 5


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_files(width, tmp_path):
    values = (PAIRS.astype("<i4") << 24) + 2**31 * np.int64(width == 1)
    with wave.open(str(path := tmp_path / "a.dat"), "wb") as file:
        file.setparams((4, width, 48000, 0, "NONE", ""))
        file.writeframes(values.astype("<u4")[..., None].view("u1")[..., 4 - width :].tobytes())
    samples = mras.load_samples(path, sample_type="ci16")
    assert samples.sample_rate_hz == 48000
    assert_array_equal(samples[:, 3:], VALUES[:, 3:] / 128)


def test_samples_in_a_variable(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "a.mat", {"rx": VALUES[0][:, None], "fs": 2e6, "h": [1j] * 4}
    )
    assert mras.load_samples(path).sample_rate_hz == 2e6
    assert_array_equal(mras.load_samples(path)[:, :], VALUES[:1])
    np.savez(path := tmp_path / "a.npz", tx=2 * VALUES, rx=VALUES)
    assert_array_equal(mras.load_samples(path, variable="rx")[:, :], VALUES)
    with pytest.raises(mras.InputError, match=r"found: tx, rx\. Name it"):
        mras.load_samples(path)


def test_a_file_with_a_header_is_never_said_to_be_raw(tmp_path):
    scipy.io.wavfile.write(tmp_path / "mono.bin", 8000, np.zeros(9, "i2"))
    (tmp_path / "text.dat").write_text("0.5, 0.25\n" * 50)
    (tmp_path / "cut.wav").write_bytes(b"RIFF")
    for path in tmp_path.iterdir():
        with pytest.raises(mras.InputError) as caught:
            mras.load_samples(path)
        assert "sample_type" not in str(caught.value)


def test_files_of_unequal_length_are_cut(tmp_path):
    np.save(tmp_path / "a.npy", VALUES[0])
    np.save(tmp_path / "b.npy", VALUES[1, :40])
    with warns("unequal-lengths", "from 40 to 50"):
        assert_array_equal(mras.load_samples(sorted(tmp_path.iterdir()))[:, :], VALUES[:, :40])


def test_another_rate_is_refused_or_resampled_in_blocks(tmp_path):
    np.save(path := tmp_path / "a.npy", np.exp(2j * np.pi * 3e6 * np.arange(5000) / 10e6))
    ofdm = mras.nr.ofdm(subcarrier_spacing_hz=15e3, fft_size=512, carrier_hz=0)
    system = mras.System.from_grid(np.ones((1, 1, 48)), num_delays=4, num_antennas=1)
    with pytest.raises(mras.InputError, match="resample_hz=7680000"):
        mras.find_bursts(mras.load_samples(path, sample_rate_hz=10e6), system, ofdm)
    samples = mras.load_samples(path, sample_rate_hz=10e6, resample_hz=7.68e6)
    expected = np.exp(2j * np.pi * 3e6 * np.arange(1001, 1203) / 7.68e6)
    assert_allclose(samples[0, 1001:1203], expected, atol=1e-3)
    with pytest.raises(mras.InputError, match="record at 7680000 Hz"):
        mras.load_samples(path, sample_rate_hz=7.6805e6, resample_hz=7.68e6)
    near = mras.load_samples(path, sample_rate_hz=7.68003e6)
    assert_array_equal(
        mras.demodulate(near, system, ofdm), mras.demodulate(np.load(path), system, ofdm)
    )
    with pytest.raises(mras.InputError, match="720000 Hz wide"):
        mras.find_bursts(
            mras.load_samples(path, sample_rate_hz=0.48e6, resample_hz=7.68e6), system, ofdm
        )


def test_a_search_holds_only_a_block_of_the_file(tmp_path, rng):
    rng.standard_normal(2**23, np.float32).tofile(path := tmp_path / "noise.cf32")
    system = mras.System.from_grid(complex_normal(rng, 1, 1, 52), num_delays=4, num_antennas=1)
    tracemalloc.start()
    bursts = mras.find_bursts(mras.load_samples(path), system, mras.Ofdm(64, 16), progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not bursts and peak < path.stat().st_size / 2


PATHS = {"gain": [[1, 0.5j]], "delay": [[0, 1e-7]]}


@pytest.mark.parametrize("source", ["sionna", "deepmimo"])
def test_the_doppler_shifts_of_ray_tracers_are_in_hertz(source):
    paths = PATHS | {"angle": [[0.1, 0.7]]}
    theirs = mras.import_channels(**paths, doppler=[[900, -300]], source=source)
    assert theirs.doppler is None and theirs.doppler_hz.tolist() == [[900, -300]]
    with warns("units", "doppler reaches 900.*doppler_hz"):
        mras.import_channels(**paths, doppler=[[900, -300]])


def test_deepmimo_phases_are_those_at_the_first_antenna():
    angles = {"azimuth": [[20, -50]], "zenith": [[80, 100]], "source": "deepmimo"}
    links = mras.import_channels(**PATHS, **angles)
    trial = small(**mras.planar_array(4, 4), channel=links, num_active=1, first_arrival=None)
    assert np.angle(trial.channel(trial.active[0])[0, 0]) == pytest.approx(np.angle(1 + 0.5j))


def test_a_deepmimo_response_may_have_a_time_axis(rng):
    response = complex_normal(rng, 4, 1, 8, 64, 14)
    links = mras.import_channels(response=response, source="deepmimo")
    assert_array_equal(links.response, np.moveaxis(response[:, 0], -1, 1))


def test_masks_in_matlab_cells(tmp_path):
    trial, mask = tiny(), np.arange(16 * 48).reshape(16, 48) % 97 == 0
    mras.save_capture(path := tmp_path / "c.mat", trial.system, trial.received)
    saved = {name: x for name, x in scipy.io.loadmat(path).items() if name[0] != "_"}
    received, masks = np.empty((2, 1, 2), object)
    received[0, 0], received[0, 1] = np.where(mask, np.nan, trial.received), trial.received
    masks[0, 0], masks[0, 1] = mask, mask & False
    scipy.io.savemat(path, saved | {"received": received, "unmeasured": masks})
    assert_array_equal(mras.load_capture(path).received.mask, [mask, mask & False])


@allows("not-nr")
def test_the_advice_of_srs_can_be_followed():
    with warns("not-nr", "fewer than 36 subcarriers are missing.*8 blocks, which are 96"):
        mras.nr.srs(4, 72)
    assert mras.nr.srs(4, 96, resource_blocks=8).shape == (4, 1, 96)
    with pytest.raises(mras.InputError, match="are missing"):
        mras.nr.srs(4, 72, resource_blocks=4)
