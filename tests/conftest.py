import os
import re
import warnings
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import pymanopt_mras as mras
from pymanopt_mras._helpers import checks
from pymanopt_mras.cli import main
from pymanopt_mras.errors import CODES
from pymanopt_mras.experiments import report, runner, workers
from pymanopt_mras.simulation.saved_truth import load_truth

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each worker compiles the package again
ROOT = Path(__file__).parent.parent
TINY = {
    "num_devices": 8,
    "num_active": 2,
    "num_antennas": 16,
    "num_subcarriers": 128,
    "pilot_length": 48,
    "num_delays": 12,
    "spread": 3,
}


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(1234)


def tiny(seed=500, **changes):
    return mras.simulate(mras.Scenario(**TINY | changes), seed)


def draw(name, seed=500, **changes):
    return mras.simulate(mras.setting(name, **changes), seed)


def solve(trial, **options):
    return mras.estimate(trial.system, trial.received, **options)


@contextmanager
def warns(code, match=""):
    """Expect a warning of this code, whose text matches. Others may come with it."""
    checks.choice("warning code", code, CODES)
    with pytest.warns(mras.MrasWarning) as caught:
        yield caught
    texts = [str(each.message) for each in caught if getattr(each.message, "code", "") == code]
    assert any(re.search(match, text) for text in texts), [each.message for each in caught]


def allows(*codes):
    """Mark a test that may raise warnings of these codes. Any other one fails it."""
    return pytest.mark.allows(*(checks.choice("warning code", code, CODES) for code in codes))


@pytest.fixture(autouse=True)
def _no_unexpected_warning(request):
    """pytest's settings make every MrasWarning an error, but cannot tell their codes apart."""
    if not (codes := {code for mark in request.node.iter_markers("allows") for code in mark.args}):
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mras.MrasWarning)
        yield
    ours = [each.message for each in caught if each.category is mras.MrasWarning]
    assert [f"{each.code}: {each}" for each in ours if each.code not in codes] == []


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing them takes a small sweep longer than its trials do."""
    for name in ("summary_figure", "roc_figure", "save_figure"):
        monkeypatch.setattr(report, name, lambda *_: None)


@pytest.fixture
def no_workers(monkeypatch, no_pictures):
    """Run a sweep's jobs here, for tests that are not about its processes."""
    pool = SimpleNamespace(
        workers=lambda: [0],
        submit=lambda _, job: workers._run(job),
        collect=lambda _, answer: answer,
    )
    monkeypatch.setattr(runner, "open_pool", lambda *_: nullcontext(pool))


def errors_of(trial, result):
    """Each found device's true mean squared error."""
    return np.array(
        [np.mean(np.abs(result.channel(n) - trial.channel(n)) ** 2) for n in result.active]
    )


def found(trial, bound, **options):
    """The result, once its devices are known to be right and its NMSE under the bound."""
    result = solve(trial, **options)
    assert result.active.tolist() == trial.active.tolist()
    assert mras.nmse(trial, result) < bound
    return result


def few_paths(labels=1):
    """Ten links of four paths from any direction in front, within 10 samples on `small`."""
    rng = np.random.default_rng(77)
    gain = np.exp(2j * np.pi * rng.random((10, 4, labels))) * 0.6 ** np.arange(4)[:, None]
    return mras.import_channels(
        gain=gain if labels > 1 else gain[..., 0],
        delay=rng.uniform(0, 10, (10, 4)) / (256 * 120e3),
        azimuth=rng.uniform(-1.2, 1.2, (10, 4)),
        zenith=rng.uniform(1.0, 2.1, (10, 4)),
    )


def small(seed=500, **changes):
    return draw("small", seed, **{"channel": few_paths()} | changes)


def radio(seed=500, **changes):
    return draw("radio", seed, channel=few_paths(), **changes)


def case(name):
    """One of the outside captures, with its truth."""
    path = shared(f"cases/{name}.npz")
    return load_truth(path, mras.load_capture(path))


def system_arguments(system):
    arguments = {name: value for name, value in vars(system).items() if value is not None}
    if system.combiner is not None:
        del arguments["antennas"]
    if not system.symbols.any():
        del arguments["symbols"], arguments["max_frequency_offset"]
    return arguments


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the outside data ../shared/{name} is not here")
    return path


@pytest.fixture
def command(capsys):
    """Run ``mras`` and give its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
