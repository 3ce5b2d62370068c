"""The line search and its corrections, each against values worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint

from sqpmethods._core.qp.problem import Step
from sqpmethods._large.qp.solver import LargeQPSolver
from sqpmethods._methods.common.line_search import (
    backtrack,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from tests.methods.common.scaled import problem_at, subproblem

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)


def search(problem, point, curvature=1.0, penalty=0.0):
    solver, qp = LargeQPSolver(), subproblem(point, curvature)
    step = solver.solve(qp)
    return backtrack(problem, solver, qp, point, step, penalty, penalty * point.v - point.g @ step.d, 1e-4)


def maratos(angle):
    """Example 15.4 of Nocedal and Wright. The Hessian of its Lagrangian at the solution (1, 0) is the identity."""
    x = [np.cos(angle), np.sin(angle)]
    return problem_at(x, lambda x: 2 * (x @ x - 1) - x[0], lambda x: 4 * x - [1, 0], constraints=CIRCLE)


@pytest.mark.parametrize(("curvature", "alpha", "trials"), [(2.0, 1.0, 1), (0.5, 0.25, 3), (0.25, 0.125, 4)])
def test_the_step_is_halved_until_it_gives_a_decrease(curvature, alpha, trials):
    problem, point = problem_at([1.0], lambda x: x[0] ** 2, lambda x: 2 * x)
    accepted = search(problem, point, curvature)
    assert accepted.alpha == pytest.approx(alpha)
    assert_allclose([accepted.point.x, accepted.point.g], 0, atol=1e-14)
    assert problem.user.objective.nfev == 1 + trials


def test_an_undefined_value_or_derivative_shortens_the_step():
    for fun, jac in [
        (lambda x: x[0] if x[0] > 0.5 else np.nan, np.ones_like),
        (lambda x: x[0], lambda x: np.where(x > 0.5, 1.0, np.nan)),
    ]:
        assert search(*problem_at([1.0], fun, jac)).alpha == pytest.approx(0.25)


def test_an_uphill_step_is_refused():
    assert search(*problem_at([1.0], lambda x: x[0], lambda x: -np.ones(1))) is None


def test_a_very_long_step_is_first_cut_to_ten_times_the_size_of_x():
    problem, point = problem_at([3.0, 1.0])
    assert step_length_range(problem, point, np.array([0.0, 600.0]))[0] == pytest.approx(0.05)
    assert step_length_range(problem, point, np.array([0.0, 29.0]))[0] == 1


def test_a_very_long_step_that_reaches_the_constraints_is_not_cut():
    problem, point = problem_at([0.0], constraints=NonlinearConstraint(lambda x: x, 500, 500, lambda x: np.ones(1)))
    assert step_length_range(problem, point, np.array([500.0]))[0] == 1
    assert step_length_range(problem, point, np.array([-500.0]))[0] == pytest.approx(0.02)


def test_the_objective_is_not_called_where_the_violation_has_exploded():
    problem, _ = maratos(1.0)
    problem.max_violation = 30.0
    assert np.isnan(problem.evaluate_trial(problem.locate(np.array([9.0, 0]))).f)
    assert problem.user.objective.nfev == 2  # the constraints' call comes after one of the objective
    assert problem.evaluate_trial(problem.locate(np.array([2.0, 0]))).f == 4


@pytest.mark.parametrize("angle", [0.5, 0.05])
def test_the_second_order_correction_is_the_least_norm_step_back_to_the_circle(angle):
    """The step is the tangent (sin², -sin cos), whose end misses the circle by sin². That is undone along x."""
    (problem, point), solver, sine = maratos(angle), LargeQPSolver(), np.sin(angle)
    d = np.array([sine**2, -sine * np.cos(angle)])
    corrected = second_order_correction(solver, subproblem(point), point, problem.locate(point.x + d), None)
    assert_allclose(corrected.d - d, -0.5 * sine**2 * point.x, atol=1e-12)
    assert problem.locate(point.x + corrected.d).v == pytest.approx(sine**4 / 4, rel=1e-6)


def test_a_correction_longer_than_its_step_is_refused():
    problem, point = maratos(0.5)
    tangent = 5 * np.array([np.sin(0.5), -np.cos(0.5)])
    qp = subproblem(point, np.sin(0.5) / 5)
    assert second_order_correction(LargeQPSolver(), qp, point, problem.locate(point.x + tangent), None) is None


def test_the_correction_lets_the_full_step_pass_where_it_raises_both_f_and_the_violation():
    problem, point = maratos(0.1)
    uncorrected = problem.evaluate(point.x + LargeQPSolver().solve(subproblem(point)).d)
    assert uncorrected.f > point.f
    assert uncorrected.v > point.v
    accepted = search(problem, point, penalty=2.0)
    assert accepted.alpha == 1
    assert np.linalg.norm(accepted.point.x - [1, 0]) < 0.1**2


@pytest.mark.parametrize("n", [3, 30])
def test_snapping_puts_active_variables_on_their_bounds_and_leaves_the_step_as_it_was(n):
    problem, point = problem_at(np.full(n, 0.3), bounds=[(0, 1)] * n)
    d = np.resize([-0.3 + 1e-15, 0.7 - 1e-15, 0.1], n)
    step = Step(d.copy(), np.resize([-1.0, 1.0, 0.0], n))
    assert_array_equal(point.x + snap_to_bounds(problem, point, step), np.resize([0, 1, 0.3 + 0.1], n))
    assert_array_equal(step.d, d)


@pytest.mark.parametrize("upper", [1, np.inf])
def test_a_multiplier_whose_sign_is_rounding_does_not_send_its_variable_to_the_other_bound(upper):
    problem, point = problem_at(np.array([0.3, 0.3]), bounds=[(0, upper)] * 2)
    step = Step(np.array([-0.3, 0.1]), np.array([1e-17, 0.0]))
    assert_array_equal(point.x + snap_to_bounds(problem, point, step), [0, 0.3 + 0.1])


@pytest.mark.parametrize("curvature", [1.2, 6.0, 40.0, 1000.0])
def test_a_refined_step_ends_at_the_minimum_along_it(curvature):
    """The true curvature is 2. With any other in the model, the full step is too long or too short."""
    problem, point = problem_at(np.array([1.0, -2, 3, 0.5]), lambda x: x @ x, jac=None)
    assert_allclose(search(problem, point, curvature).point.x, 0, atol=1e-4)


def test_a_refined_step_goes_on_along_a_bound_that_it_meets():
    problem, point = problem_at(np.zeros(3), lambda x: -x.sum(), jac=None, bounds=[(0, 0.25), (0, 1), (0, 2)])
    assert_allclose(search(problem, point, curvature=5.0).point.x, [0.25, 1, 2])


def test_a_step_is_not_refined_where_the_gradient_is_given():
    problem, point = problem_at(np.ones(4), lambda x: x @ x, lambda x: 2 * x)
    assert_allclose(search(problem, point, curvature=10.0).point.x, 0.8)
    assert problem.user.objective.nfev == 2


@pytest.mark.parametrize("entry", [np.inf, np.nan])
def test_no_step_length_is_tried_along_a_direction_that_is_not_finite(entry):
    point = SimpleNamespace(typical_norm=1.0, v=0.0, difference_step=0.0)
    first, least = step_length_range(None, point, np.array([1.0, entry]))
    assert first < least
