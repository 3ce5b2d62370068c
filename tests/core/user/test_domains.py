"""Functions that are undefined in places, and problems that have no minimum."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from sqpmethods import Status
from tests.checks import assert_solved, assert_status, violation
from tests.problems import DISC, Problem, eq, ineq
from tests.spies import Spy


def quietly(function):
    return np.errstate(all="ignore")(function)


def test_logarithms_with_no_bounds_to_protect_them(method):
    """The most likely probabilities are the shares of the counts."""
    counts = np.array([1.0, 9.0, 90.0])
    cost = quietly(lambda p: -counts @ np.log(p))
    result = minimize(cost, [0.8, 0.1, 0.1], method=method, constraints=eq(lambda p: p.sum() - 1))
    assert_solved(result, counts / 100, 1e-4)


def test_a_constraint_that_is_undefined_in_places(method):
    constraint = ineq(quietly(lambda x: np.log(x[0]) + np.log(x[1])))
    assert_solved(minimize(lambda x: x[0] + 25 * x[1], [4, 4], method=method, constraints=constraint), [5, 0.2], 1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_a_difference_that_meets_nan_turns_the_other_way(method, side):
    def cost(x):
        return np.nan if side * x[0] > 1 else (x[0] + 2 * side) ** 2 + x[1] ** 2

    assert_solved(minimize(cost, [side, 1], method=method), [-2 * side, 0], 1e-4)


def test_the_solution_lies_on_the_edge_of_the_domain(method):
    def cost(x):
        return np.nan if x[0] + x[1] > 1 else DISC.f(x)

    result = minimize(cost, [0, 0], method=method, constraints=ineq(lambda x: 1 - x[0] - x[1]))
    assert_solved(result, [0, 1], 1e-4)


def test_an_infinite_derivative_at_a_bound(method):
    cost, gradient = (lambda x: np.sum(x - 2 * np.sqrt(x) * [0.1, 2])), quietly(lambda x: 1 - [0.1, 2] / np.sqrt(x))
    assert_solved(minimize(cost, [3, 1], jac=gradient, method=method, bounds=[(0, 9)] * 2), [0.01, 4], 1e-4)


@pytest.mark.parametrize("given", [False, True], ids=["values", "gradients"])
@pytest.mark.parametrize(
    ("constraint", "inside", "solution"),
    [
        (NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True), lambda x: x @ x <= 1, [0.6, 0.8]),
        (LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True), lambda x: x[0] + x[1] <= 1, [0, 1]),
        (
            NonlinearConstraint(lambda x: [x @ x, x[0]], [-np.inf, 0.8], [1, np.inf], keep_feasible=[True, False]),
            lambda x: x @ x <= 1,
            [0.8, 0.6],
        ),
    ],
    ids=["nonlinear", "linear", "one row of two"],
)
def test_keep_feasible_protects_the_objective(method, given, constraint, inside, solution):
    cost, gradient = Spy(DISC.f), Spy(lambda x: 2 * (x - [3, 4]))
    result = minimize(cost, DISC.x0, jac=gradient if given else None, method=method, constraints=constraint)
    assert_solved(result, solution, 1e-4)
    assert all(map(inside, cost.points + gradient.points))


def test_keep_feasible_refuses_a_start_outside(method):
    constraint = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    with pytest.raises(ValueError, match=r"constraints\[0\].*keep_feasible"):
        minimize(DISC.f, [2, 2], method=method, constraints=constraint)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"fun": lambda x: np.nan}, r"fun"),
        ({"fun": lambda x: np.inf}, r"fun"),
        ({"jac": lambda x: [np.nan, 1]}, r"jac"),
        ({"constraints": [ineq(lambda x: 1.0), ineq(lambda x: [1, np.nan])]}, r"constraints[1]"),
        ({"constraints": ineq(lambda x: 1.0, jac=lambda x: [np.nan, 0])}, r"constraints[0]['jac']"),
        ({"x0": [np.nan, 0]}, r"x0"),
    ],
    ids=["nan", "inf", "gradient", "constraint", "jacobian", "x0"],
)
def test_nan_at_the_start_names_the_function(method, changes, name):
    result = minimize(**{"fun": DISC.f, "x0": DISC.x0, **changes}, method=method)
    assert_status(result, Status.EVALUATION_ERROR)
    assert name in result.message
    assert result.nit == 0


UNBOUNDED = {
    "linear": Problem(lambda x: x[0] - x[1], [0, 0]),
    "concave": Problem(lambda x: -(x @ x), [1, 2], bounds=[(0, np.inf)] * 2),
    "along a line": Problem(lambda x: -x[0], [0, 3], eq=lambda x: [x[0] - 2 * x[1]]),
    "within a parabola": Problem(lambda x: x[0] ** 2 - x[1], [1, 2], ineq=lambda x: [x[1] - x[0] ** 2]),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_unbounded_problem_ends_promptly(method, order, name):
    result = UNBOUNDED[name].solve(method, order)
    assert_status(result, Status.UNBOUNDED)
    assert result.nit <= 100
    assert result.fun < -1e9
    assert violation(UNBOUNDED[name], result.x) <= 1e-6 * np.abs(result.x).max()


def test_a_distant_minimum_is_not_taken_for_none(method, order):
    result = Problem(lambda x: -x[0], [1], ineq=lambda x: [1e12 - x[0]]).solve(method, order)
    assert_solved(result, [1e12], 0, 1e-7)
