import numpy as np
import pytest
from conftest import tiny

import pymanopt_mras as mras
from pymanopt_mras import theory
from pymanopt_mras._helpers.arrays import complex_normal


def test_the_bounds_by_hand():
    bounds = theory.measurement_bounds(mras.setting("medium"), constant=2)
    theorem = 6 * np.log(20 / 6) + 6 + 108 * np.log(64 / 18) + 108 + (108 + 65) * 12
    traditional = 972 * np.log(1280 / 972) + 972 + (972 + 65) * 12
    assert bounds == pytest.approx((2 * theorem, 2 * traditional))


def test_theorem_1_loses_its_lead_just_past_t_equal_to_1():
    limit, past = (theory.measurement_bounds(mras.setting(), t=t) for t in (1, 1.1))
    assert limit.theorem < limit.traditional
    assert past == pytest.approx((155_000, 97_000), abs=500)


def test_theorem_2s_condition_holds_from_its_bound_on():
    scenario, factor = mras.setting("medium"), 0.5 * 6**2 * 2**4 * 1.5**2 * 9 * 2**2
    n = theory.convergence_bound(scenario, constant=0.5, omega=2, beta=1.5)
    assert n == pytest.approx(factor * np.log(n) ** 8)
    assert 2 * n > factor * np.log(2 * n) ** 8
    assert theory.convergence_bound(scenario, constant=1e-9) == 1


def test_the_complexity_table_has_two_cases():
    long, short = (theory.complexity(mras.setting(name)) for name in ("medium", "minimal"))
    assert long["mras"] == 64 * 100 * 64 * 20
    assert short["mras"] == 25 * 64 * 64 * 20
    assert long["amp"] == long["fista"] == 64 * long["mras"]
    assert long["omp"] == 20**3 * 2**3 * 9**6 + long["amp"]
    assert long["convex"] == pytest.approx(6400**6 + 81920**6)


def test_the_discrepancy_ignores_the_alignment_it_names(rng):
    truth, gauge = complex_normal(rng, 3, 9, 2), complex_normal(rng, 2, 2)

    def regauged(matrix):
        return np.hstack([truth[:, :5] @ np.linalg.inv(matrix).conj().T, truth[:, 5:] @ matrix])

    assert theory.discrepancy(regauged(np.eye(2) * (2 + 1j)), truth, 5) < 1e-7
    assert theory.discrepancy(regauged(gauge), truth, 5) > 0.3
    assert theory.discrepancy(regauged(gauge), truth, 5, alignment="matrix") < 1e-7
    ones = np.ones((4, 6, 1))
    assert theory.discrepancy(1.1 * ones, ones, 3) == pytest.approx(0.1 * np.sqrt(4))


def test_incoherence_runs_from_flat_to_one_antenna():
    system = tiny().system
    assert theory.incoherence(system, np.eye(16)[None, :, :1]) == pytest.approx(1)
    assert theory.incoherence(system, np.ones((1, 16, 1))) == pytest.approx(4)
