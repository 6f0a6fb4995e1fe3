"""The figure for Theorem 2: the discrepancy falls linearly on a log scale.

As in the theorem, nu is 0, there is no noise, the devices are the active ones, and the start is
the truncated spectral one. Both methods are run with a fixed step, and both with a searched one.
"""

from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from pymanopt_mras.estimators.paper.initialization import balanced_factors
from pymanopt_mras.estimators.paper.lifted import lifted_problem, spectral_start
from pymanopt_mras.estimators.paper.line_search import ParabolicSearch, ScaledSearch, device_weights
from pymanopt_mras.estimators.preparation import normalise
from pymanopt_mras.plots import method_style
from pymanopt_mras.signal_model.responses import grid_projection
from pymanopt_mras.simulation.settings import setting
from pymanopt_mras.simulation.trial import Trial, simulate
from pymanopt_mras.theory import discrepancy
from .report import save_figure, write_table
from .statistics import median_interval

_SEED = 2026
_STEPS = {"rg-mras": 4.0, "rc-mras": 0.016}  # about 3/4 of the largest that is stable
_ITERATIONS = np.arange(0, 301, 25)
_CASES = ((1, "scalar"), (2, "scalar"), (2, "matrix"))


def draw_convergence(folder: Path, trials: int, ending: str = "png", bands: bool = True) -> None:
    """Write the figure and ``summary.csv``."""
    figure, rows = Figure(figsize=(11.5, 6.4), layout="constrained"), []
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for column, (rank, alignment) in zip(grid.T, _CASES, strict=True):
        scenario = setting(num_devices=4, num_active=4, num_clusters=rank, snr_db=np.inf)
        draws = [simulate(scenario, np.random.default_rng([_SEED, n])) for n in range(trials)]
        for (ax, step), method in product(zip(column, ("fixed", "searched"), strict=True), _STEPS):
            curves = [
                _distances(trial, method, step == "fixed", rank, alignment) for trial in draws
            ]
            middle, low, high = np.transpose([median_interval(x) for x in np.transpose(curves)])
            style = method_style(method)
            ax.semilogy(_ITERATIONS, middle, **style, markersize=4, label=method)
            if bands:
                ax.fill_between(
                    _ITERATIONS, low, high, color=style["color"], alpha=0.15, linewidth=0
                )
            ax.set_title(f"{step} step; rank {rank}, aligned by a {alignment}", fontsize="medium")
            ax.grid(visible=True, alpha=0.3)
            case = {
                "rank": rank,
                "alignment": alignment,
                "method": method,
                "step": step,
                "trials": trials,
            }
            rows += [
                case | {"iteration": done, "dist": value, "dist_low": least, "dist_high": most}
                for done, value, least, most in zip(_ITERATIONS, middle, low, high, strict=True)
            ]
    figure.supxlabel("iterations")
    figure.supylabel("median relative error of the factors, dist(S, S*)")
    figure.axes[0].legend()
    figure.suptitle("Theorem 2: linear convergence")
    write_table(folder / "summary.csv", rows)
    save_figure(figure, folder / f"summary.{ending}")


def _distances(trial: Trial, method: str, fixed: bool, rank: int, alignment: str) -> list[float]:
    system, received = trial.system, trial.received
    settings = {
        "max_iterations": _ITERATIONS[-1] + 1,
        "min_gradient_norm": 1e-11,
        "min_step_size": 1e-14,
    }
    settings |= {"verbosity": 0, "log_verbosity": 1}
    step = _STEPS[method] if fixed else None
    if method == "rg-mras":
        optimizer = SteepestDescent(ScaledSearch(device_weights(0), step, fixed=fixed), **settings)
    else:
        search = ParabolicSearch(step, fixed=fixed)
        optimizer = ConjugateGradient("PolakRibiere", line_searcher=search, **settings)
    problem = lifted_problem(system, received, rank, nu=0)
    outcome = optimizer.run(problem, initial_point=spectral_start(system, received, rank))
    points, truth = outcome.log["iterations"]["point"], _true_point(trial, rank)
    return [
        discrepancy(
            points[min(done, len(points) - 1)], truth, system.num_angles, alignment=alignment
        )
        for done in _ITERATIONS
    ]


def _true_point(trial: Trial, rank: int) -> np.ndarray:
    """Balanced factors of the true matrices, in the Problem's units."""
    operator, _, scale = normalise(trial.system, trial.received)
    matrices = np.array([grid_projection(trial.system, trial.channel(n)) for n in trial.active])
    return balanced_factors(matrices * operator.gains[:, None, None] / scale, rank)
