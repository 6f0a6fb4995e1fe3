"""The lifted cost for the caller's own optimizer: a Problem, a start, and the way back.

All three work in normalised units: ``received`` has unit rms and the dictionary's columns have
unit norm, so ``nu`` and ``rho`` mean the same at any amplitude.
"""

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import energy
from pymanopt_mras.detection.conclusion import conclude
from pymanopt_mras.detection.result import Result
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.system import System
from ..preparation import normalise
from .cost import LiftedCost, delay_angle_matrices
from .initialization import DEFAULT_OMEGA, checked_rank, truncated_spectral_start
from .penalties import PENALTIES, make_penalty

_DEFAULT_NU = {"l1": 0.3, "log": 0.01}


def lifted_problem(
    system: System,
    received: ArrayLike,
    rank: int,
    *,
    penalty: str = "l1",
    nu: float | None = None,
    rho: float = 1 / 0.039,
    backend: str = "numpy",
    rng: np.random.Generator | int | None = None,
) -> pymanopt.Problem:
    """The lifted cost, on points of shape (N, M1 + D, rank).

    Args:
        system: The pilots, subcarriers, antennas and grid.
        received: (Mp, Bp).
        rank: Of each device's delay-angle matrix.
        penalty: The paper's smoothed ``"l1"``, or ``"log"``: ``nu / 2 sum(log(1 + rho^2 P))``,
            where ``P`` is the mean of ``|X|^2`` over 3 x 3 cells.
        nu: The weight of the penalty. By default the paper's 0.3, or 0.01 for ``"log"``, which
            wants about half the noise variance.
        rho: Its sharpness: entries above ``1 / rho`` count as nonzero. The paper's by default.
        backend: ``"numpy"`` for the hand-written derivatives, ``"autograd"`` for the reference.
        rng: For an optimizer's random start. Without one it follows ``numpy.random.seed``.

    Returns:
        A Pymanopt Problem, with its gradient.

    Example:
        >>> import pymanopt_mras as mras
        >>> trial = mras.simulate(mras.setting("medium"), rng=0)
        >>> problem = mras.lifted_problem(trial.system, trial.received, rank=2)
        >>> problem.manifold.random_point().shape
        (20, 128, 2)
    """
    checks.choice("penalty", penalty, PENALTIES)
    checks.choice("backend", backend, ("numpy", "autograd"))
    operator, signal, _ = normalise(system, received, "lifted_problem")
    cost = LiftedCost(
        operator,
        signal,
        checked_rank(operator, rank),
        make_penalty(penalty, _DEFAULT_NU[penalty] if nu is None else nu, rho),
        None if rng is None else checks.generator(rng),
    )
    return cost.problem() if backend == "numpy" else cost.autograd_problem()


def spectral_start(
    system: System, received: ArrayLike, rank: int, *, omega: float = DEFAULT_OMEGA
) -> np.ndarray:
    """The paper's start, which drops entries above ``omega`` times the mean magnitude.

    Returns:
        An (N, M1 + D, rank) point of :func:`lifted_problem`, from the (Mp, Bp) signal.
    """
    operator, signal, _ = normalise(system, received)
    return truncated_spectral_start(operator, signal, checked_rank(operator, rank), omega)


def result_from_point(system: System, received: ArrayLike, point: ArrayLike) -> Result:
    """Detect devices and rebuild channels from a point of :func:`lifted_problem`.

    Returns:
        As from :func:`estimate`, for the (Mp, Bp) signal and the (N, M1 + D, rank) point.
    """
    operator, signal, scale = normalise(system, received)
    num_devices, num_angles, num_delays = operator.shape
    factors = checks.numeric_array("point", point)
    if factors.ndim != 3 or factors.shape[:2] != (num_devices, num_angles + num_delays):
        raise InputError(
            f"point has shape {factors.shape}; ({num_devices}, {num_angles + num_delays}, rank) "
            "is wanted"
        )
    matrices = delay_angle_matrices(factors, num_angles)
    noise_variance = energy(signal - operator.forward(matrices)) / operator.size
    solution = Solution(dict(enumerate(matrices)), noise_variance, [], StopReason.EXTERNAL)
    return conclude(operator, signal, scale, solution, "external")
