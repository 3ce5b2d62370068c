"""A maximum or a saddle, of the objective or of the violation, is no place to stop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import Status
from tests.checks import assert_solved, assert_status, violation
from tests.problems import Problem

# Each with its least objective.
PROBLEMS = {
    "maximum": (Problem(lambda x: (x @ x - 1) ** 2, [0, 0]), 0),
    "saddle": (Problem(lambda x: x[0] * x[1], [0, 0], bounds=[(-1, 1)] * 2), -1),
    "zero gradient at a corner": (
        Problem(lambda x: -x[0] * x[1], [0, 0], ineq=lambda x: [4 - x[0] - x[1]], bounds=[(0, 9)] * 2),
        -4,
    ),
    "flat to second order": (
        Problem(lambda x: -x[0] * x[1] * x[2], [0, 0, 0], ineq=lambda x: [3 - x.sum()], bounds=[(0, 9)] * 3),
        -1,
    ),
    "even split is the worst": (
        Problem(lambda x: -(x @ x), [1, 1, 1], eq=lambda x: [x.sum() - 3], bounds=[(0, 3)] * 3),
        -9,
    ),
    "symmetry leads to a saddle": (
        Problem(lambda x: x[0] * x[1], [2, 2], eq=lambda x: [x @ x - 2]),
        -1,
    ),
    "top of a circle": (Problem(lambda x: x[1], [0, 1], eq=lambda x: [x @ x - 1]), -1),
    "maximum of the violation": (
        Problem(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [0, 0], eq=lambda x: [x @ x - 4]),
        4,
    ),
    "centre of an obstacle": (Problem(lambda x: x @ x, [0, 0], ineq=lambda x: [x[0] ** 2 + 4 * x[1] ** 2 - 4]), 1),
    "saddle of the violation": (Problem(lambda x: x @ x, [0, 0], ineq=lambda x: [x[0] * x[1] - 1]), 2),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_goes_on_to_a_minimum(method, order, name):
    problem, least = PROBLEMS[name]
    result = problem.solve(method, order)
    assert_status(result, Status.SUCCESS)
    assert violation(problem, result.x) <= 1e-6
    assert_allclose(problem.f(result.x), least, atol=1e-5)


def test_a_start_on_the_minimum_stays_there_at_little_cost(method):
    result = Problem(lambda x: x @ x, np.zeros(30), ineq=lambda x: [1 - x.sum()]).solve(method)
    assert_solved(result, np.zeros(30), 1e-9)
    assert result.nfev + result.njev <= 100


def test_a_true_minimum_of_the_violation_is_infeasible(method, order):
    result = Problem(lambda x: x[0], [0, 0], eq=lambda x: [x @ x + 1]).solve(method, order)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, [0, 0], atol=1e-3)


@pytest.mark.parametrize("count", [3, 4, 5])
def test_points_that_start_on_top_of_each_other_move_apart(method, count):
    """Every distance has a zero gradient there, so the start is a KKT point with a least distance of zero."""
    first, second = np.triu_indices(count, 1)

    def room(x):
        points = x[1:].reshape(count, 2)
        return ((points[first] - points[second]) ** 2).sum(axis=1) - x[0]

    bounds = [(None, None)] + [(0, 1)] * 2 * count
    result = Problem(lambda x: -x[0], [0] + [0.5] * 2 * count, ineq=room, bounds=bounds).solve(method)
    assert_status(result, Status.SUCCESS)
    assert result.x[0] >= 1 / (count - 1) ** 2 - 1e-6  # as far apart as along one side of the square
