"""The claims of Burke, Curtis and Wang for SQuID: infeasibility is found as fast as a solution is."""

import pytest
from numpy.testing import assert_allclose

from sqpmethods import Status, squid

from .checks import assert_solved, assert_status, assert_superlinear, distances
from .problems import DISC, HS71, ISOLATED, NACTIVE, UNIQUE

each_problem = pytest.mark.parametrize("problem", [UNIQUE, ISOLATED, NACTIVE], ids=["unique", "isolated", "nactive"])


@each_problem
def test_ends_at_the_least_violation(problem, order):
    result = problem.solve(squid, order)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, problem.solution, atol=1e-5 if order == 2 else 1e-3)


@pytest.mark.parametrize(
    ("problem", "iterations"), [(UNIQUE, 9), (ISOLATED, 9), (NACTIVE, 7)], ids=["unique", "isolated", "nactive"]
)
def test_takes_at_most_twice_the_published_iterations(problem, iterations):
    assert problem.solve(squid, 2).nit <= 2 * iterations


@each_problem
def test_solves_at_most_two_qps_an_iteration(problem):
    counts = [row["QPs"] for row in problem.solve(squid, 2, history=True).history if row["QPs"] is not None]
    assert max(counts) == 2


def test_solves_one_qp_at_a_feasible_point():
    history = DISC.solve(squid, 2, history=True).history
    assert {row["QPs"] for row in history if row["violation"] == 0} == {1}


@each_problem
def test_converges_superlinearly_to_the_least_violation(problem):
    _, iterates = problem.trace(squid, 2)
    assert_superlinear(distances(iterates, problem.solution))


def test_converges_superlinearly_to_a_solution():
    result, iterates = HS71.trace(squid, 2)
    assert_solved(result, HS71.solution)
    assert_superlinear(distances(iterates, HS71.solution))


def test_the_weight_of_the_objective_vanishes_where_the_constraints_conflict():
    weights = [row["rho"] for row in UNIQUE.solve(squid, 2, history=True).history if row["rho"] is not None]
    assert weights[-1] < 1e-3 * weights[0]
