"""The claims of Burke, Curtis and Wang for SQuID: infeasibility is found as fast as a solution is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from sqpmethods import METHODS, Status, squid
from tests.checks import assert_solved, assert_status, assert_superlinear, distances
from tests.problems import DISC, HS71, ISOLATED, NACTIVE, UNIQUE
from tests.published import TABLE_1

each_problem = pytest.mark.parametrize("problem", [UNIQUE, ISOLATED, NACTIVE], ids=["unique", "isolated", "nactive"])


@each_problem
def test_ends_at_the_least_violation(problem, order):
    result = problem.solve(squid, order)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, problem.solution, atol=1e-5 if order == 2 else 1e-3)


@pytest.mark.parametrize(
    ("problem", "iterations"), [(UNIQUE, 9), (ISOLATED, 9), (NACTIVE, 7)], ids=["unique", "isolated", "nactive"]
)
def test_takes_at_most_the_published_iterations(problem, iterations):
    assert problem.solve(squid, 2).nit <= iterations


@pytest.mark.parametrize("n", [10, 100])
def test_the_fast_phase_does_not_shrink_as_the_variables_multiply(n):
    """exp(t) - t is least at zero, and one there."""
    constraint = NonlinearConstraint(
        lambda x: np.sum(np.exp(x) - x), -np.inf, 1, np.expm1, lambda x, v: np.diag(v * np.exp(x))
    )
    derivatives = {"jac": lambda x: 2 * (x - 3), "hess": lambda x: 2 * np.eye(n)}
    result = minimize(lambda x: np.sum((x - 3) ** 2), np.ones(n), **derivatives, constraints=constraint, method=squid)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, 0, atol=1e-5)
    assert result.nit <= 9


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


@pytest.mark.slow
def test_no_other_method_finds_sooner_that_a_target_is_out_of_reach():
    """Each objective of a table must fall a tenth below its least value."""
    problems = [
        problem.but(ineq=lambda x, p=problem, best=best: [*p.ineq(x), best - 0.1 * max(1, abs(best)) - p.f(x)])
        for problem, best in TABLE_1.values()
    ]
    counts = {name: [problem.solve(method, maxiter=50).nit for problem in problems] for name, method in METHODS.items()}
    # By the median, since any method may land on a stationary point of the violation with its first step.
    assert max(np.median(np.divide(counts["squid"], others)) for others in counts.values()) <= 1, counts


@each_problem
def test_needs_at_most_three_subproblems_an_iteration_in_all(problem):
    """That counts the corrections, and those of the final checks."""
    result = problem.solve(squid, 2)
    assert result.nqp <= 3 * result.nit
