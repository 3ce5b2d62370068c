"""`result.conflict` is an irreducible infeasible subset (IIS) of the constraints and bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog, minimize

from sqpmethods import Status
from tests.checks import assert_status
from tests.problems import eq, ineq
from tests.random_problems import around_a_certificate

INF = np.inf


def infeasible(method, constraints, bounds=None):
    result = minimize(lambda x: x @ x, [0.3, 0.2, 0.1], method=method, constraints=constraints, bounds=bounds)
    assert_status(result, Status.INFEASIBLE)
    return result


def names(result):
    return {(item["constraint"], item["row"], item["side"]) for item in result.conflict}


def test_components_sides_and_violations(method):
    linear = LinearConstraint([[0, 0, 1], [1, 1, 0], [1, -1, 0]], [1, -5, -9], [INF, 1, 9])
    result = infeasible(method, [ineq(lambda x: 7 - x[2]), linear, ineq(lambda x: [x[2], x[0] + x[1] - 3])])
    assert names(result) == {(1, 1, "upper"), (2, 1, "lower")}
    assert all(set(item) == {"constraint", "row", "side", "violation"} for item in result.conflict)
    total = result.x[0] + result.x[1]
    found = {item["constraint"]: item["violation"] for item in result.conflict}
    assert_allclose([found[1], found[2]], [total - 1, 3 - total], atol=1e-6)
    assert "constraints[1] row 1" in result.message
    assert "constraints[2] row 1" in result.message
    assert "constraints[0]" not in result.message


def test_bounds_and_an_equality(method):
    """The bound on x[2] is active, but has no part in it."""
    result = infeasible(method, eq(lambda x: x[0] - x[1] - 5), [(0, 1), (0, 1), (0.1, 1)])
    assert names(result) == {(0, 0, "equal"), ("bounds", 0, "upper"), ("bounds", 1, "lower")}
    assert_allclose(sum(item["violation"] for item in result.conflict), 4, atol=1e-6)
    assert "x[1]" in result.message


def test_nonlinear_constraints(method):
    balls = NonlinearConstraint(lambda x: [x @ x, (x - 1) @ (x - 1), (x - 3) @ (x - 3)], -INF, [1, 50, 1])
    assert names(infeasible(method, [eq(lambda x: x[0] - x[1]), balls])) == {(1, 0, "upper"), (1, 2, "upper")}


def test_one_constraint_can_conflict_with_itself(method):
    assert names(infeasible(method, [ineq(lambda x: x[1] - 1), ineq(lambda x: -1 - x[0] ** 2)])) == {(1, 0, "lower")}


def test_of_two_separate_conflicts_one_is_given(method):
    result = infeasible(method, ineq(lambda x: [x[0] - 1, -x[0], x[1] - 2, -x[1]]))
    assert {row for _, row, _ in names(result)} in ({0, 1}, {2, 3})


def test_crossed_constraint_bounds(method):
    result = infeasible(method, NonlinearConstraint(lambda x: x[:2], [0, 2], [1, 1]))
    assert names(result) == {(0, 1, "lower"), (0, 1, "upper")}


def test_constraints_in_very_different_units(method):
    result = infeasible(method, ineq(lambda x: [1e-8 * (x[0] - 2), x[1], 1e8 * (1 - x[0])]))
    assert names(result) == {(0, 0, "lower"), (0, 2, "lower")}


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_conflict_is_irreducible(method, seed):
    problem = around_a_certificate(np.random.default_rng(seed), 4, curved=False)
    constraints, members = problem.ineq, []
    for owner, row, side in names(problem.solve(method)):
        if owner == "bounds":
            members.append((np.eye(4)[row] * (1 if side == "upper" else -1), 4))
        else:
            members.append((-constraints.normals[row], constraints(np.zeros(4))[row]))

    def can_hold(chosen):
        return linprog(np.zeros(4), *zip(*chosen, strict=True), bounds=(None, None)).success

    assert not can_hold(members)
    assert all(can_hold(members[:i] + members[i + 1 :]) for i in range(len(members)))
