"""The five examples in Section 4 of Byrd, López-Calva and Nocedal. As there, bounds are passed as constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import Status, steering
from tests.checks import assert_solved, assert_status
from tests.problems import Problem

INCONSISTENT = Problem(
    lambda x: x[0],
    [-3, 1, 1],
    eq=lambda x: [x[0] ** 2 + 1 - x[1], x[0] - 1 - x[2]],
    ineq=lambda x: [x[1], x[2]],
    solution=[1, 2, 0],
)
FLAT = Problem(lambda x: (x[1] - 1) ** 2, [1, 0], eq=lambda x: [x[0] ** 2, x[0] ** 3], solution=[0, 1])
COMPLEMENTARY = Problem(
    lambda x: x[0] + x[1], [0.1, 0.9], ineq=lambda x: [x[1] ** 2 - 1, -x[0] * x[1], x[0], x[1]], solution=[0, 1]
)
VANISHING = Problem(lambda x: 2 * (x[0] + x[1]), [0, 0], ineq=lambda x: [x[0], x[0] * x[1], x[1] + 1], solution=[0, -1])
INFEASIBLE = Problem(lambda x: x[0], [10], ineq=lambda x: [-(x[0] ** 2) - 1, -x[0]], solution=[0])

# The paper ends the second at x[0] = 9e-4, since the violation there is its square.
FEASIBLE = pytest.mark.parametrize(
    ("problem", "iterations", "atol"),
    [(INCONSISTENT, 9, 1e-6), (FLAT, 12, 1e-3), (COMPLEMENTARY, 5, 1e-6), (VANISHING, 2, 1e-6)],
    ids=["inconsistent", "flat", "complementary", "vanishing"],
)


@FEASIBLE
def test_reaches_the_answer_in_at_most_twice_the_published_iterations(problem, iterations, atol):
    result = problem.solve(steering, 2)
    assert_solved(result, problem.solution, atol)
    assert result.nit <= 2 * iterations


@FEASIBLE
@pytest.mark.parametrize("order", [0, 1])
def test_reaches_the_answer_without_hessians(problem, iterations, atol, order):
    assert_solved(problem.solve(steering, order), problem.solution, 10 * atol)


def test_the_fifth_example_is_infeasible():
    result = INFEASIBLE.solve(steering, 2)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, INFEASIBLE.solution, atol=1e-6)
    assert result.nit <= 2 * 3


def test_the_penalty_rises_before_the_first_step_of_the_fourth_example():
    """With a penalty of 1 the step would be (-1, -1), along which the penalty function falls without end."""
    result, iterates = VANISHING.trace(steering, 2, history=True, initial_penalty=1.0)
    assert result.history[0]["penalty"] > 1
    assert iterates[:, 0].min() >= -1e-9


def test_the_radius_follows_the_steps_within_its_range():
    history = INCONSISTENT.solve(steering, 2, history=True, min_radius=0.01, max_radius=1.5).history
    radii = {row["radius"] for row in history} - {None}
    assert len(radii) > 2
    assert min(radii) >= 0.01
    assert max(radii) <= 1.5


def test_the_penalty_rises_until_the_model_shows_its_share_of_the_gain():
    """At π = 10 the step to 0.1 is feasible. It costs 0.97 of the objective, and so misses (2.13)."""
    problem = Problem(lambda x: 9.7 * x[0], [0], eq=lambda x: [x[0] - 0.1])
    penalties = [
        problem.solve(steering, 2, history=True, scaling=False, epsilon_2=share).history[0]["penalty"]
        for share in (0.05, 1e-9)
    ]
    assert penalties == [100, 10]


# For each table: the iterates from the start on, the radius of each iteration, and the penalty that it ends with.
# Those of feasible examples end with one more iteration, which only finds the multipliers.
TABLE_2 = (
    [[1, 0], [0.6667, 0.6667], [0.4444, 0.8736], [0.2222, 0.952]]
    + [[x, 1] for x in (0.1111, 0.0556, 0.0278, 0.0139, 0.0069, 0.0035, 0.0017, 0.0009)],
    [1, 1.33, 0.444, 0.444, 0.222, 0.111, 5.56e-2, 2.78e-2, 1.39e-2, 6.94e-3, 3.47e-3, 1.74e-3],
    [1] * 11,
)
TABLE_3 = [[0.1, 0.9], [-1.17e-2, 1.01], [0, 1.01], [0, 1], [0, 1]], [1, 0.223, 2.35e-2, 1.11e-2, 1e-3], [1, *[100] * 3]
TABLE_4 = [[0, 0], [0, -1]], [1, 2], [10]
TABLE_5 = [[10], [4.95], [0]], [1, 10.1], [1]  # The paper then raises π to 10, which our W does not need.


@pytest.mark.parametrize(
    ("problem", "table", "rtol", "status"),
    [
        (FLAT, TABLE_2, 0, Status.SUCCESS),
        (COMPLEMENTARY, TABLE_3, 5e-3, Status.SUCCESS),  # printed to three digits
        (VANISHING, TABLE_4, 0, Status.SUCCESS),
        (INFEASIBLE, TABLE_5, 0, Status.INFEASIBLE),
    ],
    ids=["2", "3", "4", "5"],
)
def test_as_published_it_gives_the_iterates_of_the_papers_table(problem, table, rtol, status):
    points, radii, penalties = table
    result, iterates = problem.trace(steering, 2, as_published=True, history=True)
    assert_status(result, status)
    assert_allclose(iterates, points, rtol=rtol, atol=5e-5)
    assert_allclose([row["radius"] for row in result.history[: len(radii)]], radii, rtol=5e-3)
    assert [row["penalty"] for row in result.history[: len(penalties)]] == penalties
    assert result.nfev == len(points)  # every step is a full one


def test_as_published_it_follows_table_1_for_three_iterations_and_reaches_its_answer():
    result, iterates = INCONSISTENT.trace(steering, 2, as_published=True)
    assert_allclose(iterates[1:4, :2], [[-1.5405, 1.2432], [-0.9428, 1.5316], [-0.8115, 1.6414]], atol=6e-5)
    assert_solved(result, INCONSISTENT.solution)


def test_table_1_is_that_of_a_smaller_epsilon_2():
    """Its fourth step lowers the model by less than the tenth of the LP's decrease that (2.13) asks for."""
    _, iterates = INCONSISTENT.trace(steering, 2, as_published=True, epsilon_2=0.01)
    expected = [[-0.8043, 1.6468], [-0.2924, 0.8234], [0.3538, 0.5766], [1, 1.4265], [1, 2]]
    assert_allclose(iterates[4:, :2], expected, atol=6e-5)


def test_as_published_it_stops_at_a_smooth_minimum_of_the_violation_but_not_far_from_a_constraint():
    bowl = Problem(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, [0.3, -0.4], ineq=lambda x: [-1 - x @ x])
    result = bowl.solve(steering, 2, as_published=True, maxiter=50)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, 0, atol=1e-4)
    far = Problem(lambda x: x[0], [0], ineq=lambda x: [x[0] - 1e9])
    assert far.solve(steering, 2, as_published=True, maxiter=5).status != Status.INFEASIBLE


def test_as_published_a_rejected_step_is_halved():
    """From the identity, the first step on 5 x² is -10. Three halvings give the first decrease."""
    visited = []
    cost = {"jac": lambda x: 10 * x, "as_published": True, "maxiter": 1}
    steering(lambda x: visited.append(x[0]) or 5 * x[0] ** 2, np.ones(1), **cost)
    assert_allclose(visited[:5], [1, -9, -4, -1.5, -0.25])


def test_as_published_the_penalty_never_falls():
    history = INCONSISTENT.solve(steering, 2, as_published=True, history=True, initial_penalty=1e3).history
    assert min(row["penalty"] for row in history) == 1e3
