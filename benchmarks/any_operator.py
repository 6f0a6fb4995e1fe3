"""``sparse_low_rank`` on Gaussian and Fourier measurements: ``python benchmarks/any_operator.py``.

The table ``success`` needs PyLops, and also draws docs/images/any-operator.png.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymanopt
from testbed.common import SEED, header, in_parallel, line, main
from testbed.matrices import BOTH, ROWS, Kind, draw, error, with_support_known

import pymanopt_mras as mras

DRAWS = 10
PICTURE = Path(__file__).resolve().parent.parent / "docs" / "images" / "any-operator.png"


def ours(operator, y, kind, **options):
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        return mras.sparse_low_rank(operator, y, kind.shape, kind.rank, kind.sparse, **options)


def _fista(operator, y, kind):
    """Under a falling weight, and then least squares on the largest entries."""
    import pylops

    wrapped, x = pylops.MatrixMult(operator), np.zeros(operator.shape[1])
    step, most = 1 / np.linalg.norm(operator, 2) ** 2, np.abs(operator.T @ y).max()
    for weight in most * np.logspace(-0.5, -3, 4):
        x = pylops.optimization.sparsity.fista(wrapped, y, x, niter=150, eps=weight, alpha=step)[0]
    kept, x = np.argsort(-np.abs(x))[: len(y) * 3 // 4], 0 * x
    x[kept] = np.linalg.lstsq(operator[:, kept], y)[0]
    return x.reshape(kind.shape)


def _no_penalty(operator, y, kind):
    """A level this low leaves no penalty."""
    problem, start = mras.sparse_low_rank_problem(operator, y, kind.shape, kind.rank, level=1e-9)
    optimizer = pymanopt.optimizers.ConjugateGradient(
        max_iterations=400, verbosity=0, min_gradient_norm=1e-9, min_step_size=1e-14
    )
    (point,) = optimizer.run(problem, initial_point=start).point
    return point[: kind.shape[0]] @ point[kind.shape[0] :].conj().T


METHODS = {
    "`sparse_low_rank`": lambda *given: ours(*given).matrix,
    'with `penalty="l1"`': lambda *given: ours(*given, penalty="l1").matrix,
    "no penalty": _no_penalty,
    "PyLops's FISTA": _fista,
}


def _succeeded(count, number):
    operator, y, truth = draw(BOTH, count, np.random.default_rng([SEED, number]))
    return [error(method(operator, y, BOTH), truth) < 1e-5 for method in METHODS.values()]


def success():
    import pylops  # noqa: F401
    from matplotlib.figure import Figure

    counts = 72, 90, 108, 144, 216, 320, 480
    rates = np.array([np.sum(in_parallel(partial(_succeeded, x), DRAWS), axis=0) for x in counts])
    header("measurements", *counts)
    ax = (figure := Figure((6.5, 3.8), layout="constrained")).subplots()
    for name, own, style in zip(METHODS, rates.T, ("o-", "s--", "^:", "v-."), strict=True):
        line(name, *own)
        ax.plot(counts, own / DRAWS, style, label=name.replace("`", ""))
    ax.set(
        xlabel="measurements",
        ylabel="rate of success",
        title="64 x 32, rank 2, 10 nonzero rows and columns",
    )
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PICTURE, dpi=110)


CASES = {
    **{f"256 x 40, rank 1, 40 rows; {x} measurements": (ROWS, x) for x in (180, 160, 140)},
    "128 x 16, rank 4, 12 rows; 190": (Kind((128, 16), 4, 12, 16), 190),
    "100 x 100, rank 1, 8 rows and columns; 100": (Kind((100, 100), 1, 8, 8), 100),
    "four of 32 x 16, rank 1, 5 rows and columns, complex; 130": (
        Kind((4, 32, 16), 1, 5, 5, True),
        130,
    ),
    "64 x 32, rank 2, 10 rows and columns, complex; 144 of its DFT": (
        BOTH._replace(is_complex=True),
        144,
        True,
    ),
}


def _solved(name, number):
    kind, count, *more = CASES[name]
    operator, y, truth = draw(kind, count, np.random.default_rng([SEED, number]), *more)
    found = ours(operator, y, kind)
    is_right = error(found.matrix, truth) < 1e-5
    return is_right, not is_right and not found.warnings, found.operator_calls


def _noisy(number):
    operator, y, truth = draw(BOTH, 216, np.random.default_rng([SEED, number]), snr_db=20)
    both = ours(operator, y, BOTH).matrix, with_support_known(operator, y, truth, 2)
    return [20 * np.log10(error(found, truth)) for found in both]


def sizes():
    header("matrices and measurements", "successes", "failures with no warning", "most calls")
    for name in CASES:
        right, silent, calls = np.transpose(in_parallel(partial(_solved, name), DRAWS))
        line(name, right.sum(), silent.sum(), calls.max())
    header("64 x 32 with 216 measurements at 20 dB SNR", "median error in dB", "worst")
    errors = np.transpose(in_parallel(_noisy, DRAWS))
    for name, own in zip(("`sparse_low_rank`", "knowing the support"), errors, strict=True):
        line(name, f"{np.median(own):.1f}", f"{own.max():.1f}")


if __name__ == "__main__":
    main(__doc__, success, sizes)
