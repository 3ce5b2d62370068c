"""The plain models of the Lagrangian's Hessian, against Nocedal and Wright's Procedure 18.2 and values by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint

from sqpmethods._core.hessian import ExactHessian, HessianModel, plain_hessian
from sqpmethods._core.qp.problem import Step
from tests.core.plain import plain_problem, point_of

A = np.array([[3.0, 1], [1, 2]])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2))


def quadratic(H, constraints=DISC, has_hessian=True):
    hess = (lambda x: H) if has_hessian else None
    return plain_problem([0, 0], lambda x: 0.5 * x @ H @ x, lambda x: H @ x, hess, constraints=constraints)


def after_step(kind, H, s, y, weight=1.0):
    problem, old = quadratic(H)
    model, new = kind(problem, weight), point_of(problem, s)
    model.update(old, new, Step(new.x, np.array([0, 0, y])), 1.0)
    return model, new


@pytest.mark.parametrize(("weight", "y"), [(1.0, 0.0), (1.0, 0.7), (0.0, 0.7)])
def test_the_first_update_is_bfgs_from_the_identity_for_the_lagrangian(weight, y):
    s = np.array([1.0, -2])
    w = (weight * A + 2 * y * np.eye(2)) @ s
    model, point = after_step(HessianModel, A, s, y, weight)
    assert_allclose(model.for_subproblem(point), np.eye(2) - np.outer(s, s) / (s @ s) + np.outer(w, w) / (s @ w))


@pytest.mark.parametrize("curvature", [0.1, 0.0, -5.0])
def test_too_little_curvature_is_damped_to_a_fifth(curvature):
    model, point = after_step(HessianModel, np.diag([curvature, 9.0]), [2, 0], 0.0)
    assert_allclose(model.for_subproblem(point), np.diag([0.2, 1]))


def test_a_step_of_zero_changes_nothing():
    model, point = after_step(HessianModel, A, [0, 0], 0.7)
    assert_array_equal(model.for_subproblem(point), np.eye(2))


@pytest.mark.parametrize("weight", [1.0, 0.0])
def test_the_exact_hessian_is_that_for_the_last_multipliers_unless_others_are_given(weight):
    model, point = after_step(ExactHessian, A, [1, 1], 0.7, weight)
    assert_allclose(model.for_subproblem(point), weight * A + 1.4 * np.eye(2))
    assert_allclose(model.exact(point, np.array([-3.0])), weight * A - 6 * np.eye(2))


@pytest.mark.parametrize(
    ("diagonal", "expected"), [([1e-3, 4], [1e-3, 4]), ([0, 4], [1, 5]), ([-2, 4], [1, 7]), ([0, 0], [1, 1])]
)
def test_only_a_hessian_that_is_not_positive_definite_is_shifted(diagonal, expected):
    problem, point = quadratic(np.diag(np.array(diagonal, dtype=float)))
    model = ExactHessian(problem)
    assert_allclose(model.for_subproblem(point), np.diag(expected))
    assert_allclose(model.exact(point), np.diag(diagonal))


def test_the_model_is_exact_only_if_each_of_its_terms_has_a_hessian():
    without = NonlinearConstraint(DISC.fun, -np.inf, 1, DISC.jac)
    assert plain_hessian(quadratic(A)[0]).is_exact
    assert not plain_hessian(quadratic(A)[0], may_be_exact=False).is_exact
    assert not plain_hessian(quadratic(A, without)[0]).is_exact
    assert not plain_hessian(quadratic(A, has_hessian=False)[0]).is_exact
    assert plain_hessian(quadratic(A, has_hessian=False)[0], weight=0.0).is_exact
