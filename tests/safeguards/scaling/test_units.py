"""The units of the objective, the constraints and the variables change neither the status nor the answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sqpmethods import Status
from tests.checks import assert_solved, assert_status
from tests.problems import DISC, HS71, VALLEY, Problem, eq, ineq

pytestmark = pytest.mark.parametrize("order", [0, 1], ids=["values", "gradients"])
FACTORS = pytest.mark.parametrize("factor", [1e-9, 1e-4, 1e4, 1e9])
APART = Problem(lambda x: x[1], [0.5, 0.5], ineq=lambda x: [1 - x @ x, x[0] - 1.5])


def in_units(problem, units):
    """The same problem in the variables units * x."""
    units = np.array(units, dtype=float)

    def converted(function):
        return function and (lambda z: function(z / units))

    bounds = problem.bounds and (np.array(problem.bounds) * units[:, None])
    return Problem(converted(problem.f), problem.x0 * units, converted(problem.eq), converted(problem.ineq), bounds)


@FACTORS
def test_the_objective(method, order, factor):
    expected = HS71.solve(method, order)
    result = HS71.but(f=lambda x: factor * HS71.f(x)).solve(method, order)
    assert_solved(result, HS71.solution, 1e-4)
    assert_allclose(result.multipliers, factor * expected.multipliers, rtol=1e-3)


@FACTORS
def test_the_constraints(method, order, factor):
    problem = HS71.but(eq=lambda x: [factor * HS71.eq(x)[0]], ineq=lambda x: [HS71.ineq(x)[0] / factor])
    assert_solved(problem.solve(method, order), HS71.solution, 1e-4)


@FACTORS
@pytest.mark.parametrize("problem", [HS71, DISC], ids=["bounded", "unbounded"])
def test_the_variables(method, order, factor, problem):
    units = np.resize([factor, 1 / factor, 1, factor], len(problem.x0))
    assert_solved(in_units(problem, units).solve(method, order), problem.solution * units, 0, 1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_variables_that_start_at_zero(method, order, factor):
    """Neither x0 nor any bound gives a hint of their magnitude."""
    problem = in_units(DISC.but(x0=[0, 0]), [factor, 1])
    assert_solved(problem.solve(method, order), [0.6 * factor, 0.8], 0, 1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_an_infeasible_problem_stays_so(method, order, factor):
    for problem in (
        APART.but(f=lambda x: factor * x[1]),
        APART.but(ineq=lambda x: factor * np.array(APART.ineq(x))),
        APART.but(ineq=lambda x: [factor, 1] * np.array(APART.ineq(x))),
        in_units(APART, [factor, 1]),
    ):
        assert_status(problem.solve(method, order), Status.INFEASIBLE)


@pytest.mark.parametrize("constant", [1e5, -1e9])
def test_a_large_constant_in_the_objective(method, order, constant):
    """Values near 1e9 are 1e-7 apart, which hides a move of 3e-4 from the minimum."""
    assert_solved(DISC.but(f=lambda x: DISC.f(x) + constant).solve(method, order), DISC.solution, 2e-3)


def test_a_huge_gradient_at_the_start_does_not_loosen_the_test(method, order):
    problem = Problem(lambda x: np.exp(x[0]) - x[0] + (x[1] - 2) ** 2, [30, 0], ineq=lambda x: [40 - x[0] - x[1]])
    assert_solved(problem.solve(method, order), [0, 2], 1e-3)


def test_a_tiny_gradient_at_the_start_does_not_end_the_run(method, order):
    problem = Problem(lambda x: -np.exp(-((x[0] - 5) ** 2) - (x[1] - 1) ** 2), [0.5, 1.5], bounds=[(0, 8)] * 2)
    assert_solved(problem.solve(method, order), [5, 1], 1e-3)


def test_a_tiny_objective_with_an_interior_minimum(method, order):
    assert_solved(VALLEY.but(f=lambda x: 1e-9 * VALLEY.f(x)).solve(method, order), VALLEY.solution, 1e-3)


def test_an_rc_filter_in_ohms_and_farads(method, order):
    """The cheapest pair with a time constant of 1 ms splits the cost equally between the two parts."""
    problem = Problem(
        lambda x: 1e-5 * x[0] + 4e8 * x[1],
        [1e4, 1e-7],
        ineq=lambda x: [x[0] * x[1] - 1e-3],
        bounds=[(1, 1e7), (1e-12, 1e-5)],
    )
    assert_solved(problem.solve(method, order), [2e5, 5e-9], 0, 1e-3)


def test_a_constraint_in_tiny_units_holds_relative_to_its_size(method, order):
    jac = (lambda x: -2e-12 * x) if order else None
    constraints = [ineq(lambda x: 1e-12 * (2 - x @ x), jac=jac), eq(lambda x: x[0] - x[1])]
    assert_solved(minimize(lambda x: -x.sum(), [3, 0], method=method, constraints=constraints), [1, 1])
