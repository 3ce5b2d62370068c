"""The five examples in Section 4 of Byrd, López-Calva and Nocedal. As there, bounds are passed as constraints."""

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
