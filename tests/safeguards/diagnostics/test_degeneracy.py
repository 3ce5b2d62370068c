"""Constraints that are repeated, dependent, surplus or empty of content, and variables with no freedom."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import Status, steering
from tests.checks import assert_solved, assert_status
from tests.derivatives import jacobian
from tests.problems import DISC, HS71, Problem

INF = np.inf
TRIANGLE = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])  # flows round three nodes: any two balances imply the third

PROBLEMS = {
    "repeated equality": HS71.but(eq=lambda x: HS71.eq(x) * 3),
    "repeated inequality": DISC.but(ineq=lambda x: DISC.ineq(x) * 4),
    "inequality repeats a bound": HS71.but(ineq=lambda x: [*HS71.ineq(x), x[0] - 1]),
    "dependent balances": Problem(
        lambda x: x @ x, [0, 0, 0], eq=lambda x: TRIANGLE @ x - [1, 1, -2], solution=[1, 0, -1]
    ),
    "surplus equalities": Problem(
        lambda x: (x[2] - x[0]) ** 2,
        [3, 3, 0],
        eq=lambda x: [x[0] + x[1] - 3, x[0] * x[1] ** 2 - 2, x[0] - 2 * x[1], x[0] ** 2 - x[1] - 3],
        solution=[2, 1, 2],
    ),
    "three active constraints in a plane": DISC.but(ineq=lambda x: [1 - x[0], 1 - x[1], 2 - x @ x], solution=[1, 1]),
    "constraints that are zero": DISC.but(eq=lambda x: [0 * x[0]], ineq=lambda x: [0 * x[0], 1 - x @ x]),
    "active with no multiplier": DISC.but(ineq=lambda x: [25 - x @ x, 3 - x[0]], solution=[3, 4]),
    "one fixed variable": DISC.but(bounds=[(0.28, 0.28), (-INF, INF)], solution=[0.28, 0.96]),
    "fixed and also constrained": DISC.but(
        eq=lambda x: [x[0] - 0.28], bounds=[(0.28, 0.28), (-2, 2)], solution=[0.28, 0.96]
    ),
    "all fixed": DISC.but(bounds=[(0.1, 0.1), (0.2, 0.2)], solution=[0.1, 0.2]),
    "all fixed, feasible but for rounding": DISC.but(
        eq=lambda x: [x[0] + x[1] - 0.3], bounds=[(0.1, 0.1), (0.2, 0.2)], solution=[0.1, 0.2]
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_solves(method, order, name):
    assert_solved(PROBLEMS[name].solve(method, order), PROBLEMS[name].solution, 1e-4)


def test_repeated_constraints_share_the_multiplier(method):
    problem = PROBLEMS["repeated inequality"]
    result = problem.solve(method)
    assert result.multipliers.min() >= 0
    assert_allclose(result.multipliers @ jacobian(problem.ineq, result.x), jacobian(problem.f, result.x), rtol=1e-4)


def test_a_cusp_with_no_multipliers(method, order):
    """Hock and Schittkowski's problem 13. A violation of 1e-8 allows x[0] to pass 1 by its cube root."""
    problem = Problem(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [-2, -2], ineq=lambda x: [(1 - x[0]) ** 3 - x[1]], bounds=[(0, INF)] * 2
    )
    assert_solved(problem.solve(method, order), [1, 0], 5e-3)


@pytest.mark.parametrize(
    "problem",
    [
        DISC.but(bounds=[(1, 1), (2, 2)]),
        DISC.but(ineq=lambda x: [0 * x[0] - 1]),
        DISC.but(ineq=None, eq=lambda x: [x[0] + x[1] - 1, 2 * (x[0] + x[1]) - 3]),
    ],
    ids=["all fixed", "constant constraint", "parallel equalities"],
)
def test_degenerate_and_infeasible(method, order, problem):
    assert_status(problem.solve(method, order), Status.INFEASIBLE)


def test_differenced_totals_of_which_one_follows_from_the_others(method):
    """The nearest table with given sums shares each shortfall evenly along its row and its column."""
    prior, rows, columns = np.array([[2.0, 9, 4], [7, 5, 3]]), np.array([18.0, 12]), np.array([11.0, 13, 6])
    by_row, by_column = rows - prior.sum(1), columns - prior.sum(0)
    nearest = prior + by_row[:, None] / 3 + by_column / 2 - by_row.sum() / 6
    problem = Problem(
        lambda x: np.sum((x - prior.ravel()) ** 2),
        np.ones(6),
        eq=lambda x: np.append(x.reshape(2, 3).sum(1) - rows, x.reshape(2, 3).sum(0) - columns),
    )
    assert_solved(problem.solve(method, 0), nearest.ravel(), 1e-4)


@pytest.mark.parametrize("start", np.random.default_rng(0).normal(0, 2, (6, 2)).tolist())
def test_newton_steps_do_not_go_round_in_circles_at_a_cusp(start):
    """Each lowers the Lagrangian, but raises the objective to where it has been before."""
    problem = Problem(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, start, ineq=lambda x: [(1 - x[0]) ** 3 - x[1]], bounds=[(0, INF)] * 2
    )
    assert_solved(problem.solve(steering, 1), [1, 0], 5e-3)
