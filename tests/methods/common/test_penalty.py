"""The subproblems of the penalty methods, the blend of two steps, and the rule that lowers the penalty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from sqpmethods._core.method import MethodState
from sqpmethods._core.penalty import blend, least_violation_step
from sqpmethods._large.qp.solver import LargeQPSolver
from sqpmethods._methods.common.hessian.quasi_newton import QuasiNewtonModel
from sqpmethods._methods.common.penalty import consistent_step, decreased_penalty
from tests.methods.common.scaled import problem_at

AT_LEAST_ONE_AND_TWO = LinearConstraint(np.eye(2), [1, 2], np.inf)


@pytest.mark.parametrize("target", [4.9, 2.5, 1.0, 0.0])
def test_the_blend_has_the_least_weight_that_reaches_the_target(target):
    """From (3, -3) to (1, 2), only the second constraint is violated, by 5 (1 - w)."""
    _, point = problem_at([0.0, 0.0], constraints=AT_LEAST_ONE_AND_TWO)
    found, violation = blend(point, np.array([1.0, 2]), np.array([3.0, -3]), target)
    assert 0 <= found - (1 - target / 5) <= 2.5e-4
    assert violation == pytest.approx(5 * (1 - found), abs=1e-12)


@pytest.mark.parametrize(("radius", "d", "violation"), [(0.5, [0.5, 0.5], 2.0), (1.5, [1, 1.5], 0.5), (9, [1, 2], 0)])
def test_the_steering_lp_takes_the_shortest_of_its_best_steps(radius, d, violation):
    problem, point = problem_at([0.0, 0.0], constraints=AT_LEAST_ONE_AND_TWO)
    step = least_violation_step(problem, LargeQPSolver(), point, radius)
    assert_allclose(step.d, d, atol=1e-7)
    assert step.violation == pytest.approx(violation, abs=1e-7)


def test_inconsistent_constraints_give_no_step_unless_only_rounding_parts_them():
    for gap, has_step in ((1.0, False), (1e-10, True)):
        twice = LinearConstraint([[1, 0], [1, 0]], [0, gap], [0, gap])
        problem, point = problem_at([0.0, 0.0], lambda x: x[1], lambda x: [0, 1], constraints=twice)
        step = consistent_step(LargeQPSolver(), point, QuasiNewtonModel(problem))[1]
        assert (step is not None) == has_step
    assert step.d[1] < 0
    assert abs(step.d[0]) <= 1e-9


def test_the_penalty_falls_only_finitely_often_and_never_below_what_is_needed():
    state = MethodState(hessian=None)
    assert decreased_penalty(state, 1.5, 1.0) == 1.5
    assert decreased_penalty(state, 1e4, 0.0) == 1e4
    penalties = [decreased_penalty(state, 1e4, 1.0) for _ in range(200)]
    assert penalties[0] == pytest.approx(30)
    assert min(penalties) >= 1
    assert penalties[100:] == [1e4] * 100


def test_a_method_state_keeps_its_stored_names():
    problem, _ = problem_at([0.0])
    numbers = [["radius", 0.5], ["regularization", 1e-8], ["mu", 3.0], ["relief", 2.2]]
    state = MethodState(QuasiNewtonModel(problem))
    assert state.save()["numbers"] == []
    state.load({**state.save(), "numbers": numbers, "penalty": 7.0})
    assert (state.penalty, state.radius, state.regularization, state.mu, state.penalty_surplus) == (
        7,
        0.5,
        1e-8,
        3,
        2.2,
    )
    assert state.save()["numbers"] == numbers
