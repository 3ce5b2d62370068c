"""The claims of Gill, Kungurtsev and Robinson: second-order points, and speed without independent constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from sqpmethods import Status, stabilized
from tests.checks import assert_solved, assert_status, assert_superlinear, distances
from tests.problems import NACTIVE, UNIQUE, Problem
from tests.published import HS99

# Each starts at a first-order point. `solution` holds the absolute values of the minimisers.
STATIONARY = {
    "saddle": Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], solution=[0, 1]),
    "maximum in a box": Problem(lambda x: -(x @ x), [0, 0], bounds=[(-1, 1), (-2, 2)], solution=[1, 2]),
    "maximum on a circle": Problem(lambda x: x[1] + 2, [0, 1], eq=lambda x: [x @ x - 1], solution=[0, 1]),
    "saddle on a sphere": Problem(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 3 * x[2] ** 2, [0, 1, 0], eq=lambda x: [x @ x - 1], solution=[1, 0, 0]
    ),
    "maximum outside an ellipse": Problem(
        lambda x: x @ x, [3, 0], ineq=lambda x: [x[0] ** 2 / 9 + x[1] ** 2 - 1], solution=[0, 1]
    ),
}

DEGENERATE = {
    "dependent equalities": Problem(
        lambda x: x[0] + 2 * x[1] + 2 * x[2],
        [-2, -1, -3],
        eq=lambda x: [x @ x - 9, 2 * (x @ x - 9), (x @ x - 9) * (5 + x[0])],
        solution=[-1, -2, -2],
    ),
    "dependent inequalities": Problem(
        lambda x: 3 * x[0] + 4 * x[1],
        [-1, -0.2],
        ineq=lambda x: [1 - x @ x, 1 - x @ x, 3 - 3 * (x @ x)],
        solution=[-0.6, -0.8],
    ),
    "more equalities than variables": Problem(
        lambda x: x[0] - x[1],
        [1.8, 2.9],
        eq=lambda x: [x @ x - 5, x[0] * x[1] - 2, x[1] - x[0] ** 2 - 1, x[0] ** 3 + x[1] - 3],
        solution=[1, 2],
    ),
}

# A constraint's gradient vanishes at the solution, where plain SQP only halves its error at each step.
VANISHING = {
    "square": Problem(lambda x: x[0] ** 2, [1], eq=lambda x: [x[0] ** 2], solution=[0]),
    "square, in other units": Problem(lambda x: 50 * x[0] ** 2, [10], eq=lambda x: [x[0] ** 2], solution=[0]),
    "product": Problem(lambda x: x @ x, [1, 1], eq=lambda x: [x[0] * x[1]], solution=[0, 0]),
    "product, off its diagonal": Problem(lambda x: x @ x, [2, 0.7], eq=lambda x: [x[0] * x[1]], solution=[0, 0]),
    "parabolas that touch": Problem(
        lambda x: x[0] + x[1] ** 2, [0.5, 1], eq=lambda x: [x[0] - x[1] ** 2, x[0] + x[1] ** 2], solution=[0, 0]
    ),
}


@pytest.mark.parametrize("name", STATIONARY)
def test_leaves_a_stationary_start_for_a_second_order_point(name):
    problem = STATIONARY[name]
    result = problem.solve(stabilized, 2)
    assert_status(result, Status.SUCCESS)
    assert_allclose(np.abs(result.x), problem.solution, atol=1e-5)
    assert result.fun < problem.f(np.array(problem.x0)) - 0.5


def test_does_not_stop_at_a_saddle_to_which_its_gradients_lead():
    """On the axis x[1] = 0 no gradient points off it."""
    result = STATIONARY["saddle"].but(x0=[2, 0]).solve(stabilized, 2)
    assert_status(result, Status.SUCCESS)
    assert_allclose(np.abs(result.x), [0, 1], atol=1e-5)


@pytest.mark.parametrize("stiffness", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("turn", [np.eye(4), np.eye(4) - 0.5], ids=["axes", "turned"])
def test_a_stiff_direction_does_not_hide_a_saddle(stiffness, turn):
    def cost(x):
        a, b, c, z = turn @ x
        return stiffness * a**2 + 1e3 * b**2 + c**2 + (z**2 - 1) ** 2

    for ulps in (0, [1, -2, 3, 0]):
        result = Problem(cost, turn @ [1, 1, 1, 0] * (1 + np.spacing(1.0) * np.array(ulps))).solve(stabilized, 2)
        assert result.success, result.message
        assert result.fun < 1e-6


def test_curvature_that_turns_negative_along_a_bound_without_a_multiplier():
    """At b = 0 the curvature in b is 1 - 2a, which is positive at the start and negative at a = 1."""
    problem = Problem(
        lambda x: (x[0] - 2) ** 2 + (0.5 - x[0]) * x[1] ** 2 + (np.exp(x[2]) + np.exp(-x[2])) / 2,
        [0, 0, 1],
        bounds=[(-np.inf, 1), (0, 3), (-np.inf, np.inf)],
    )
    assert_solved(problem.solve(stabilized, 2), [1, 3, 0])


@pytest.fixture(autouse=True)
def no_help_from_the_driver(monkeypatch):
    """What these tests show must be the method's own doing, with every constraint in place."""

    def refuse(*_):
        raise AssertionError("the driver looked for equalities to remove")

    monkeypatch.setattr("sqpmethods._safeguards.restarts.constraints.find_dependent_equalities", refuse)


@pytest.mark.parametrize("name", DEGENERATE)
def test_converges_superlinearly_without_independent_constraints(name):
    problem = DEGENERATE[name]
    result, iterates = problem.trace(stabilized, 2)
    assert_solved(result, problem.solution)
    assert_superlinear(distances(iterates, problem.solution))
    assert result.nit <= 20


@pytest.mark.parametrize("order", [1, 2])
def test_dependent_equalities_do_not_block_the_step_from_scattered_starts(order):
    problem, rng = DEGENERATE["dependent equalities"], np.random.default_rng(0)
    results = [problem.but(x0=problem.x0 * rng.uniform(0.6, 1.4, 3)).solve(stabilized, order) for _ in range(10)]
    for result in results:
        assert_solved(result, problem.solution, 1e-4)
    assert np.median([result.nit for result in results]) <= 20


@pytest.mark.parametrize("name", DEGENERATE)
def test_the_first_order_variant_solves_them_too(name):
    assert_solved(DEGENERATE[name].solve(stabilized, 1), DEGENERATE[name].solution)


@pytest.mark.parametrize("name", VANISHING)
@pytest.mark.parametrize("order", [1, 2])
def test_converges_fast_where_a_gradient_vanishes(name, order):
    result = VANISHING[name].solve(stabilized, order)
    assert_solved(result, VANISHING[name].solution, 1e-7)
    assert result.nit <= 10


def test_goes_back_to_newtons_steps_if_the_solution_is_regular_after_all():
    """From afar this looks like the square above. Newton's method needs 11 steps."""
    result = Problem(lambda x: x[0] ** 2, [100], eq=lambda x: [x[0] ** 2 - 1]).solve(stabilized, 2)
    assert result.success
    assert_allclose(abs(result.x), 1, atol=1e-6)
    assert result.nit <= 14


def test_curvature_that_a_smaller_regularisation_removes_is_not_searched_along():
    """At μ = 1 the curvature along x[0] is 0.25 - 0.26. The first update lowers μ, and it turns positive."""
    problem = Problem(lambda x: x[1] ** 2 - 0.13 * x[0] ** 2, [0, 0], eq=lambda x: [0.5 * x[0]])
    result = problem.solve(stabilized, 2, initial_regularization=1)
    assert_solved(result, [0, 0], 0)
    assert result.nit <= 1


@pytest.mark.parametrize("start", [0.4, 0.5, 0.55, 0.9])
def test_dependent_constraints_that_disagree_far_from_the_solution(start):
    """Each constraint has a copy that saturates, so their linearisations conflict and the bounds hold the step."""
    problem = HS99.but(x0=[start] * 7, eq=lambda x: [*HS99.eq(x), *map(np.arcsinh, HS99.eq(x))])
    result = problem.solve(stabilized, 2)
    assert result.success, result.message
    assert_allclose(result.fun, -831079892, rtol=1e-6)


def test_unique_ends_at_the_least_squared_violation(order):
    # At x[0] = 0 the sum of squares is (1 - t)² + 0.09 (exp t - 1)², with t = x[1].
    height = brentq(lambda t: t - 1 + 0.09 * (np.exp(t) - 1) * np.exp(t), 0, 1)
    result = UNIQUE.solve(stabilized, order)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, [0, height], atol=1e-3)


def test_nactive_ends_at_the_least_squared_violation(order):
    # At x[1] = 0 the sum of squares is (t + 1)² / 4 + t², with t = x[0].
    result = NACTIVE.solve(stabilized, order)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, [-0.2, 0], atol=1e-3)
