"""The paper's theory as functions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ._helpers import checks
from ._helpers.arrays import energy, power, steering
from .errors import InputError
from .estimators.paper.cost import split_factors
from .signal_model.system import System
from .simulation.scenario import Scenario

__all__ = [
    "MeasurementBounds",
    "complexity",
    "convergence_bound",
    "discrepancy",
    "incoherence",
    "measurement_bounds",
]


class MeasurementBounds(NamedTuple):
    """Least values of ``Mp * Bp``: Theorem 1's, and the traditional one of Appendix B."""

    theorem: float
    traditional: float


def measurement_bounds(
    scenario: Scenario, *, constant: float = 1.0, t: float = 1.0, rank: int | None = None
) -> MeasurementBounds:
    """Both bounds as the paper prints them.

    They are meant for a small ``u t``, where ``u = K p^2 L``. Once ``Theta`` passes N, or
    ``u t`` passes ``N D``, a logarithm in them turns negative and they stop being bounds.

    Args:
        scenario: Gives N, K, D, M1 and the range of p and L.
        constant: The unknown ``kappa_1``.
        t: The order of the isometry. The theorem needs it above 1. The default is the limit, which
            flatters the theorem: on ``standard`` it asks for 13,000 there, against the
            traditional 89,000; at 1.1 it asks for 155,000, against 97,000.
        rank: ``r``, of all devices' matrices side by side; ``min(M1, K L)`` by default.

    Returns:
        The numbers of measurements that Theorem 1 and the traditional bound ask for.
    """
    constant = checks.number("constant", constant, 0, strict=True)
    t = checks.number("t", t, 1)
    active = checks.integer("num_active", scenario.num_active, 1)
    devices, delays = scenario.num_devices, scenario.num_delays
    angles = scenario.num_angles or scenario.num_antennas
    spreads, counts = _spreads(scenario), np.ravel(scenario.num_clusters)
    width, block = spreads.max() * counts.max(), spreads.max() ** 2 * counts.max()
    r = min(angles, active * counts.max()) if rank is None else checks.integer("rank", rank, 1)
    theta = (1 + (t - 1) * block) * active * block / (spreads.min() ** 2 * counts.min())
    theorem = theta * (math.log(devices / theta) + 1 + width * (math.log(delays / width) + 1))
    theorem += (theta * width + angles + 1) * r
    order = active * block * t
    traditional = order * (math.log(devices * delays / order) + 1) + (order + angles + 1) * r
    return MeasurementBounds(float(constant * theorem), float(constant * traditional))


def convergence_bound(
    scenario: Scenario, *, constant: float = 1.0, omega: float = 1.0, beta: float = 1.0
) -> float:
    """The ``n = Mp * Bp`` past which Theorem 2's ``n >= C K^2 omega^4 beta^2 p L^2 log^8 n``.

    Args:
        scenario: Gives K, and the largest p and L.
        constant: The unknown ``C``.
        omega: The strongest device's norm over the weakest's.
        beta: The :func:`incoherence`.

    Returns:
        That number of measurements.
    """
    active = checks.integer("num_active", scenario.num_active, 1)
    factor = checks.number("constant", constant, 0, strict=True) * active**2
    factor *= checks.number("omega", omega, 1) ** 4 * checks.number("beta", beta, 1) ** 2
    factor *= _spreads(scenario).max() * np.max(scenario.num_clusters) ** 2
    # With n = exp(-8 w) it is w exp(w) = -factor^(-1/8) / 8, and the lower branch is the last root.
    argument = -(factor ** (-1 / 8)) / 8
    return math.exp(-8 * special.lambertw(argument, -1).real) if argument > -1 / math.e else 1.0


def complexity(scenario: Scenario) -> dict[str, float]:
    """The operation counts in the paper's complexity table, without their constants.

    The baselines' counts assume a dense Kronecker matrix, which this package never forms.

    Returns:
        A count for each method's name.
    """
    n, d, bp = scenario.num_devices, scenario.num_delays, scenario.pilot_length
    mp = scenario.num_sampled_antennas or scenario.num_antennas
    m1 = scenario.num_angles or scenario.num_antennas
    p, clusters = int(_spreads(scenario).max()), int(np.max(scenario.num_clusters))
    dense = float(bp * mp * n * d * m1)
    return {
        "mras": float(mp * bp * d * n if m1 < bp else min(mp, bp) * d * m1 * n),
        "amp": dense,
        "fista": dense,
        "omp": float(n * clusters * p**2) ** 3 + dense,
        "convex": float(bp * mp) ** 6 + float(n * d * m1) ** 6,
    }


def discrepancy(
    point: ArrayLike, truth: ArrayLike, num_angles: int, *, alignment: str = "scalar"
) -> float:
    """``dist(S, S*)``: the relative error of the factors, once each device's are aligned.

    Args:
        point: (k, M1 + D, rank).
        truth: The same shape. Its zero slices, for which the ratio is undefined, are left out.
        num_angles: M1.
        alignment: ``"scalar"`` is the paper's. Above rank one, factors of the same matrix differ
            by an invertible matrix, and only ``"matrix"`` gives them a distance of zero.

    Returns:
        One number, which is 0 for equivalent points.
    """
    checks.choice("alignment", alignment, ("scalar", "matrix"))
    found, true = checks.numeric_array("point", point), checks.numeric_array("truth", truth)
    if found.ndim != 3 or found.shape != true.shape:
        raise InputError(
            f"point has shape {found.shape} and truth {true.shape}; both must be (k, M1 + D, rank)"
        )
    num_angles = checks.integer("num_angles", num_angles, 1, found.shape[1] - 1)
    factors = [*split_factors(found, num_angles), *split_factors(true, num_angles)]
    if alignment == "scalar":  # one long column, which a 1 x 1 matrix aligns
        factors = [factor.reshape(len(found), -1, 1) for factor in factors]
    errors = (
        _aligned_error(*(factor[n] for factor in factors)) / energy(true[n])
        for n in np.flatnonzero(true.any(axis=(1, 2)))
    )
    return math.sqrt(sum(errors))


def incoherence(system: System, angle_factors: ArrayLike) -> float:
    """Definition 3's ``beta`` for (k, M1, rank) factors ``J``; 1 means flat over the antennas.

    Returns:
        The largest over the k devices.
    """
    factors = checks.numeric_array("angle_factors", angle_factors)
    if factors.ndim != 3 or factors.shape[1] != system.num_angles or not factors.any():
        raise InputError(
            f"angle_factors has shape {factors.shape}; (k, {system.num_angles}, rank), "
            "not all zero, is wanted"
        )
    factors = factors[factors.any(axis=(1, 2))]
    rows = steering(system.antennas, np.arange(system.num_angles), system.num_angles) @ factors
    return math.sqrt((power(rows).sum(axis=2).max(axis=1) / power(factors).sum(axis=(1, 2))).max())


def _spreads(scenario: Scenario) -> np.ndarray:
    delay_spread = scenario.spread if scenario.delay_spread is None else scenario.delay_spread
    return np.ravel(np.maximum(scenario.spread, delay_spread))


def _aligned_error(
    left: np.ndarray, right: np.ndarray, true_left: np.ndarray, true_right: np.ndarray
) -> float:
    """The least ``|J G^-H - J*|^2 + |R G - R*|^2`` over invertible ``G``."""
    from scipy.optimize import least_squares  # slow to import, and rarely needed

    rank = left.shape[1]

    def errors(entries: np.ndarray) -> np.ndarray:
        gauge = np.ascontiguousarray(entries).view(complex).reshape(rank, rank)
        aligned = left @ np.linalg.pinv(gauge).conj().T - true_left, right @ gauge - true_right
        return np.concatenate(aligned).ravel().view(float)

    start = np.linalg.lstsq(right, true_right)[0] + 1e-9 * np.eye(rank)
    fitted = least_squares(errors, start.ravel().view(float), xtol=1e-14, gtol=1e-15)
    return 2 * float(fitted.cost)
