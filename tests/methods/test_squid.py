"""The claims of Burke, Curtis and Wang for SQuID: infeasibility is found as fast as a solution is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from sqpmethods import METHODS, Status, squid
from sqpmethods._core.hessian import plain_hessian
from sqpmethods._core.method import MethodState
from sqpmethods._methods.squid.paper import Squid, convexified
from tests.checks import assert_solved, assert_status, assert_superlinear, distances
from tests.core.plain import plain_problem
from tests.problems import DISC, HS71, ISOLATED, NACTIVE, UNIQUE, Problem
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
def test_no_other_papers_method_finds_sooner_that_a_target_is_out_of_reach():
    """Each objective of a table must fall a tenth below its least value.

    rfsqp would take only the steps of its first phase, which are squid's own feasibility steps.
    """
    problems = [
        problem.but(ineq=lambda x, p=problem, best=best: [*p.ineq(x), best - 0.1 * max(1, abs(best)) - p.f(x)])
        for problem, best in TABLE_1.values()
    ]
    names = ("squid", "steering", "fisqp", "stabilized")
    counts = {name: [problem.solve(METHODS[name], maxiter=50).nit for problem in problems] for name in names}
    # By the median, since any method may land on a stationary point of the violation with its first step.
    assert max(np.median(np.divide(counts["squid"], others)) for others in counts.values()) <= 1, counts


@each_problem
def test_needs_at_most_three_subproblems_an_iteration_in_all(problem):
    """That counts the corrections, and those of the final checks."""
    result = problem.solve(squid, 2)
    assert result.nqp <= 3 * result.nit


@each_problem
def test_as_published_it_ends_at_the_least_violation(problem, order):
    result = problem.solve(squid, order, as_published=True, history=True)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, problem.solution, atol=1e-3)
    *rows, _ = result.history
    assert {row["QPs"] for row in rows} == {2}
    weights = [row["rho"] for row in rows]
    assert weights == sorted(weights, reverse=True)


def test_as_published_the_feasibility_qp_is_skipped_only_at_nearly_feasible_points():
    result = HS71.solve(squid, 2, as_published=True, history=True, tol=1e-10)
    assert_solved(result, HS71.solution)
    threshold = 1e-8 * result.history[0]["violation"]
    counts = [row["QPs"] for row in result.history]
    assert counts == [2 if row["violation"] > threshold else 1 for row in result.history]
    assert set(counts) == {1, 2}


@pytest.mark.parametrize(
    ("least", "mu", "shift", "next_mu"),
    [(0.5, 7.0, 0, 1e-4), (-1.0, 1e-4, 2**14 * 1e-4, 2**14 * 1e-5), (-1.0, 3.0, 3.0, 0.3), (5e-5, 1e-4, 1e-4, 1e-4)],
)
def test_the_published_shift_doubles_until_it_is_enough(least, mu, shift, next_mu):
    H = np.diag([least, 4.0])
    found = convexified(H, mu)
    assert_allclose(found[0], H + shift * np.eye(2))
    assert found[1] == pytest.approx(next_mu)


@pytest.mark.parametrize("rho", [0.1, 0.5])
def test_as_published_the_shift_applies_to_the_weighted_hessian(rho):
    """A linear objective has no curvature, so (3.9) has 2e-4 I, and its step is -ρ g / 2e-4."""
    line = Problem(lambda x: 1e-3 * x[0], [0], bounds=[(-9, 9)])
    _, iterates = line.trace(squid, 2, as_published=True, initial_rho=rho, maxiter=1)
    assert iterates[1, 0] == pytest.approx(-5 * rho)


@pytest.mark.parametrize(("slope", "expected"), [(50.0, 0.1), (150.0, 0.05), (1000.0, 0.0099)])
def test_as_published_rho_falls_once_its_product_with_the_weighted_multiplier_exceeds_one(slope, expected):
    """(3.18). The constraint's multiplier is `slope`, so λ̂ is a tenth of that."""
    wall = Problem(lambda x: slope * x[0] + (x[1] - 1) ** 2, [0, 0], ineq=lambda x: [x[0]])
    assert wall.solve(squid, 2, as_published=True, history=True).history[1]["rho"] == pytest.approx(expected)


def test_as_published_rho_falls_with_the_square_of_the_infeasibility_residual():
    """(3.13). For x² + 1 <= 0, λ̄ is one from the second iterate on, and then R_inf is |2 x|."""
    bowl = Problem(lambda x: x[0], [0.2], ineq=lambda x: [-(x[0] ** 2) - 1])
    result, iterates = bowl.trace(squid, 2, as_published=True, history=True)
    assert_status(result, Status.INFEASIBLE)
    weights = np.array([row["rho"] for row in result.history[:-1]])
    bounds = 10 * (2 * iterates[:-1, 0]) ** 2
    is_near = (bounds < 1e-2) & (bounds > 1e-19)
    assert is_near.any()
    assert np.all(weights[is_near] <= bounds[is_near] * (1 + 1e-9))
    assert np.isclose(weights[is_near], bounds[is_near], rtol=1e-9, atol=0).any()


@pytest.mark.parametrize(("max_gap", "expected"), [(np.inf, 0.2), (0.5, 0.5), (0.01, 0.99)])
def test_as_published_the_optimality_multiplier_moves_to_within_the_gap_of_the_other(max_gap, expected):
    """(3.14), from λ̂ = 0.2 and λ̄ = 1. For x² + 1 <= 0 and a linear objective, H(x, ρ, λ̂) is 2 λ̂."""
    flat = np.zeros((1, 1))
    bowl = NonlinearConstraint(lambda x: x @ x, -np.inf, -1, lambda x: 2 * x, lambda x, y: 2 * np.diag(y))
    problem, point = plain_problem([1], np.sum, np.ones_like, lambda x: flat, constraints=bowl)
    method = Squid(problem, None, None, MethodState(plain_hessian(problem)), None, 1e-6)
    method.lambda_hat, method.lambda_bar, rho = np.array([0.2]), np.array([1.0]), 0.1
    assert_allclose(rho * method.optimality_hessian(point, None, None, rho, max_gap), [[2 * expected]])
