"""The figure for Theorem 2: the discrepancy falls linearly on a log scale.

As in the theorem, nu is 0, there is no noise, the devices are the active ones, and RG-MRAS
takes a fixed step from the truncated spectral start.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

from ..estimation import normalise
from ..lifted import lifted_problem, spectral_start
from ..plots import method_style
from ..settings import setting
from ..signal_model.responses import grid_projection
from ..signal_model.simulation import Trial, simulate
from ..solvers.initialization import balanced_factors
from ..solvers.line_search import ParabolicSearch, WeightedSearch
from ..theory import discrepancy
from .report import save_figure, write_table
from .statistics import median_interval

_STEP = 2.0
_ITERATIONS = np.arange(0, 401, 20)
_CASES = ((1, "scalar"), (2, "scalar"), (2, "matrix"))


def draw_convergence(folder: Path, trials: int) -> None:
    """Write ``summary.png`` and ``summary.csv``."""
    figure, rows = Figure(figsize=(11.5, 3.9), layout="constrained"), []
    for ax, (rank, alignment) in zip(figure.subplots(1, 3, sharey=True), _CASES, strict=True):
        scenario = setting(num_devices=4, num_active=4, num_clusters=rank, snr_db=np.inf)
        draws = [simulate(scenario, seed) for seed in range(trials)]
        for method in ("rg-mras", "rc-mras"):
            curves = np.array([_distances(trial, method, rank, alignment) for trial in draws])
            middle, low, high = np.transpose([median_interval(column) for column in curves.T])
            style = method_style(method)
            ax.semilogy(_ITERATIONS, middle, **style, markersize=4, label=method)
            ax.fill_between(_ITERATIONS, low, high, color=style["color"], alpha=0.15, linewidth=0)
            case = {"rank": rank, "alignment": alignment, "method": method, "trials": trials}
            rows += [
                case | {"iteration": step, "dist": value, "dist_low": least, "dist_high": most}
                for step, value, least, most in zip(_ITERATIONS, middle, low, high, strict=True)
            ]
        ax.set(xlabel="iteration", title=f"rank {rank}, aligned by a {alignment}")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("median dist(S, S*)")
    figure.axes[0].legend()
    figure.suptitle("Theorem 2: linear convergence")
    write_table(folder / "summary.csv", rows)
    save_figure(figure, folder / "summary.png")


def _distances(trial: Trial, method: str, rank: int, alignment: str) -> list[float]:
    system, received = trial.system, trial.received
    settings = {
        "max_iterations": _ITERATIONS[-1] + 1,
        "min_gradient_norm": 1e-11,
        "min_step_size": 1e-14,
    }
    settings |= {"verbosity": 0, "log_verbosity": 1}
    if method == "rg-mras":
        optimizer = SteepestDescent(WeightedSearch(0, _STEP, fixed=True), **settings)
    else:
        optimizer = ConjugateGradient("PolakRibiere", line_searcher=ParabolicSearch(), **settings)
    problem = lifted_problem(system, received, rank, nu=0)
    outcome = optimizer.run(problem, initial_point=spectral_start(system, received, rank))
    points, truth = outcome.log["iterations"]["point"], _true_point(trial, rank)
    return [
        discrepancy(
            points[min(step, len(points) - 1)], truth, system.num_angles, alignment=alignment
        )
        for step in _ITERATIONS
    ]


def _true_point(trial: Trial, rank: int) -> np.ndarray:
    """Balanced factors of the true matrices, in the Problem's units."""
    operator, _, scale = normalise(trial.system, trial.received)
    matrices = np.array([grid_projection(trial.system, trial.channel(n)) for n in trial.active])
    return balanced_factors(matrices * operator.gains[:, None, None] / scale, rank)
