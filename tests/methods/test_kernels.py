"""The numerical parts of single methods, against brute force and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, approx_fprime, minimize_scalar

from sqpmethods._large.qp.solver import LargeQPSolver
from sqpmethods._methods.fisqp.acceptance import Direction, cauchy_decrease
from sqpmethods._methods.stabilized.measures import least_curvature_estimate
from sqpmethods._methods.stabilized.merit import AugmentedLagrangian
from tests.methods.common.scaled import problem_at

LOWER, UPPER = np.array([1.0, 0.5, -np.inf]), np.array([1.0, 2.0, 0.3])


def objective(x):
    return np.exp(x[0]) + x[0] * x[1]


def values(x):
    return np.array([x @ x, x[0] - x[1] ** 3, np.sin(x[1])])


def at(x):
    constraint = NonlinearConstraint(values, LOWER, UPPER, "cs")
    return problem_at(x, objective, lambda x: [np.exp(x[0]) + x[1], x[0]], constraints=constraint)[1]


def by_definition(x, y, estimate, mu):
    """The paper's (1.8), with our sign of the multipliers, and with each slack minimised numerically."""
    total = objective(x)
    for c, low, high, y_i, estimate_i in zip(values(x), np.maximum(LOWER, -50), UPPER, y, estimate, strict=True):

        def term(slack, c=c, y_i=y_i, estimate_i=estimate_i):
            return (c - slack) * estimate_i + ((c - slack) ** 2 + (c - slack - mu * (y_i - estimate_i)) ** 2) / (2 * mu)

        total += min(term(low), term(high), minimize_scalar(term, bounds=(low, high), options={"xatol": 1e-10}).fun)
    return total


@pytest.mark.parametrize("seed", range(6))
def test_the_augmented_lagrangian_and_its_gradient(seed):
    rng = np.random.default_rng(seed)
    x, y, estimate, mu = rng.normal(size=2), rng.normal(size=3), rng.normal(size=3), 10 ** rng.uniform(-1, 0.5)
    merit = AugmentedLagrangian(estimate, mu, has_slacks=True)
    for multipliers, parameter in ((y, mu), (estimate, mu), (y, 3 * mu)):
        expected = by_definition(x, multipliers, estimate, parameter)
        assert merit.value(at(x), multipliers, parameter) == pytest.approx(expected, rel=1e-9)
    differenced = approx_fprime(np.append(x, y), lambda v: merit.value(at(v[:2]), v[2:], mu))
    assert_allclose(np.concatenate(merit.gradient(at(x), y)), differenced, rtol=1e-4, atol=1e-5)


def test_the_stabilized_subproblem_solves_the_regularised_kkt_system():
    """With two copies of one equality, which the plain KKT system could not take."""
    A, b, g, estimate, mu = np.array([[1.0, 2], [1, 2]]), np.array([1.0, 1.2]), np.array([1.0, -1]), np.ones(2), 0.1
    _, point = problem_at([0.0, 0.0], lambda x: g @ x, lambda x: g, constraints=LinearConstraint(A, b, b))
    merit = AugmentedLagrangian(estimate, mu, has_slacks=False)
    step = LargeQPSolver().solve(merit.subproblem(point, np.eye(2)))
    exact = np.linalg.solve(np.block([[np.eye(2), A.T], [A, -mu * np.eye(2)]]), np.append(-g, b - mu * estimate))
    assert_allclose(np.append(step.d, step.y), exact, atol=1e-8)
    assert_allclose(merit.linear_residuals(step), A @ step.d - b, atol=1e-8)


@pytest.mark.parametrize(("mu", "expected"), [(10.0, 1.9), (1.0, 1.0), (0.1, 0.0)])
def test_the_least_curvature_is_that_of_the_penalised_hessian(mu, expected):
    """Along x[0] it is -2 + 1 / μ."""
    _, point = problem_at([0.0, 0.0], constraints=LinearConstraint([1, 0], 0, 0))
    H, is_active = np.diag([-2.0, 3]), np.array([False, False, True])
    found = least_curvature_estimate(point, H, is_active, mu, LargeQPSolver().kkt(H))
    assert (found.xi if found else 0.0) == pytest.approx(expected, rel=1e-2)
    assert found is None or abs(found.u[0]) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("curvature", [-1.0, 4.0, 40.0])
def test_the_cauchy_decrease_is_the_greatest_along_the_step(seed, curvature):
    rng = np.random.default_rng(seed)
    A, lower, s, penalty, slope = rng.normal(size=(8, 3)), rng.normal(size=8), rng.normal(size=3), 0.7, 9.0
    upper = lower + rng.choice([0, 0.5, np.inf], 8)
    _, point = problem_at(np.zeros(3), constraints=LinearConstraint(A, lower, upper))
    alphas = np.linspace(0, 1, 20001)
    moved = alphas[:, None] * (A @ s)
    violations = np.abs(moved - np.clip(moved, lower, upper)).sum(axis=1)
    decreases = slope * alphas - 0.5 * curvature * alphas**2 - penalty * (violations - violations[0])
    found = cauchy_decrease(point, Direction(s, slope, 0.0, 0.0), curvature, penalty)
    assert found == pytest.approx(decreases.max(), abs=1e-3)
