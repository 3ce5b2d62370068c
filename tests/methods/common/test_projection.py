"""The projections, on a circle and a plane, whose nearest points are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sqpmethods._core.keep_feasible import locate_keeping_feasible
from sqpmethods._large.qp.solver import LargeQPSolver
from sqpmethods._methods.common.projection import project_onto_constraints, restore_feasibility
from tests.methods.common.scaled import problem_at

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, keep_feasible=True)


@pytest.mark.parametrize("radius", [1.04, 0.97, 1 + 1e-12])
def test_a_point_near_the_circle_moves_along_its_radius(radius):
    problem, point = problem_at(radius * np.array([0.6, 0.8]), lambda x: x[0], lambda x: [1, 0], constraints=CIRCLE)
    projected = restore_feasibility(problem, LargeQPSolver(), point)
    assert_allclose(projected.x, [0.6, 0.8], rtol=0, atol=1e-13)
    assert projected.f == projected.x[0]
    assert_allclose(projected.J, [[1.2, 1.6]])


def test_a_point_far_from_the_circle_is_not_restored():
    problem, point = problem_at([3.0, 4.0], constraints=CIRCLE)
    assert restore_feasibility(problem, LargeQPSolver(), point) is point


def test_the_projection_onto_a_plane_keeps_to_the_bounds():
    problem, point = problem_at([0.1, 1.0, 1.0], bounds=[(0, 9)] * 3, constraints=LinearConstraint([1, 1, 1], 1, 1))
    assert_allclose(project_onto_constraints(problem, LargeQPSolver(), point.J, point).x, [0, 0.5, 0.5], atol=1e-12)


def test_constraints_in_conflict_leave_the_point_where_it_is():
    problem, point = problem_at([0.5], constraints=LinearConstraint([[1], [1]], [0, 1], [0, 1]))
    assert project_onto_constraints(problem, LargeQPSolver(), point.J, point) is point


@pytest.mark.parametrize("length", [0.3, 1e-3, 1e-7])
def test_a_tangent_step_is_pulled_just_inside_without_a_call_of_the_objective(length):
    problem, point = problem_at([1.0, 0.0], constraints=DISC)
    trial = locate_keeping_feasible(problem, LargeQPSolver(), point, np.array([0, length]))
    assert trial.x[1] == pytest.approx(length)
    assert 0 <= 1 - trial.x @ trial.x <= 0.1 * length**2 + 1e-14
    assert problem.user.objective.nfev == 1


def test_a_step_that_stays_inside_is_left_alone_and_one_far_outside_is_not_accepted():
    problem, point = problem_at([1.0, 0.0], constraints=DISC)
    assert_allclose(locate_keeping_feasible(problem, LargeQPSolver(), point, np.array([-0.5, 0.5])).x, [0.5, 0.5])
    assert not problem.may_call_objective(locate_keeping_feasible(problem, LargeQPSolver(), point, np.array([0, 5.0])))
