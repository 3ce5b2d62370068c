"""The KKT error and the change of the objective that it is held against, at points where both are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods._large.qp.solver import LargeQPSolver
from sqpmethods._safeguards.examination.first_order import RecentIterates, is_quadratic_between
from tests.methods.common.scaled import problem_at
from tests.problems import eq, ineq

TOLERANCE = 1e-6


def linear_at(x, slopes, constant=100.0, **arguments):
    slopes = np.array(slopes, dtype=float)
    return problem_at(np.array(x, dtype=float), lambda x: constant + slopes @ x, lambda x: slopes, **arguments)


def error_with(problem, point, y=(), recent=()):
    multipliers = np.append(np.zeros(problem.n), y)
    return RecentIterates(problem, np.zeros(problem.n), recent).first_order_error(point, multipliers, TOLERANCE)


def derivatives_at(problem, x):
    point = problem.evaluate(np.array(x, dtype=float))
    assert problem.differentiate(point)
    return point


def test_each_slope_counts_over_its_variables_magnitude():
    """The changes are 3 * 1, since a typical magnitude is at least one, and 0.5 * 20."""
    kkt = error_with(*linear_at([0.1, -20], [3, 0.5]))
    assert (kkt.error, kkt.reference, kkt.ratio, kkt.worst_error) == (10, 10, 1, 10)


@pytest.mark.parametrize(("gap", "error"), [(0, 0), (0.25, 0.75), (50, 3)])
def test_a_slope_towards_a_bound_counts_only_as_far_as_the_bound(gap, error):
    assert error_with(*linear_at([1], [3], bounds=[(1 - gap, 9)])).error == error


def test_the_error_is_that_of_the_lagrangian():
    """(1, 2) - 1.25 * (1, 1) = (-0.25, 0.75)."""
    plane = eq(lambda x: x.sum() - 1, jac=np.ones_like)
    kkt = error_with(*linear_at([0.5, 0.5], [1, 2], constraints=plane), y=[-1.25])
    assert (kkt.error, kkt.reference) == (0.75, 2)


def test_a_multiplier_on_an_inactive_constraint_counts_times_its_slack():
    half_plane = ineq(lambda x: x.sum() - 0.9, jac=np.ones_like)
    assert_allclose(error_with(*linear_at([0.5, 0.5], [2, 2], constraints=half_plane), y=[-2]).error, 2 * 0.1)


@pytest.mark.parametrize("known", [None, np.array([0, 0, -1.0])], ids=["no multipliers", "poor multipliers"])
def test_least_squares_multipliers_replace_worse_ones(known):
    """The least-squares multiplier of (1, 2) on the normal (1, 1) is -1.5."""
    problem, point = linear_at([0.5, 0.5], [1, 2], constraints=eq(lambda x: x.sum() - 1, jac=np.ones_like))
    kkt = RecentIterates(problem, point.x).best_first_order_error(point, known, LargeQPSolver(), TOLERANCE)
    assert_allclose(kkt.multipliers, [0, 0, -1.5], atol=1e-9)
    assert_allclose(kkt.error, 0.5)


@pytest.mark.parametrize("has_iterate", [True, False], ids=["from an iterate", "from a probe"])
@pytest.mark.parametrize(("constant", "reference"), [(0.5, 0.5), (1e3, 6), (-1e3, 6)])
def test_near_a_minimum_the_reference_is_the_lesser_of_magnitude_and_curvature(constant, reference, has_iterate):
    problem, point = problem_at(np.array([0.5 + 1e-8]), lambda x: constant + 3 * (x[0] - 0.5) ** 2, lambda x: 6 * x - 3)
    kkt = error_with(problem, point, recent=[derivatives_at(problem, [0.8])] if has_iterate else [])
    assert_allclose([kkt.error, kkt.reference], [6e-8, reference], rtol=1e-4)


def test_the_uncertainty_of_a_difference_is_of_the_size_of_its_error():
    """At a minimum, a forward difference is all truncation error: half the curvature times the step."""
    problem, point = problem_at(np.array([0.5]), lambda x: 1 + 30 * (x[0] - 0.5) ** 2, None)
    kkt = error_with(problem, point, recent=[derivatives_at(problem, [0.8])])
    assert_allclose(kkt.error, 30 * point.difference_step, rtol=0.1)
    assert 0.05 * kkt.error < kkt.worst_error - kkt.error < kkt.error


def test_a_quadratic_is_told_from_an_exponential():
    for fun, jac, expected in ((lambda x: x @ x, lambda x: 2 * x, True), (lambda x: np.exp(x).sum(), np.exp, False)):
        problem, point = problem_at(np.array([1.0, 2.0]), fun, jac)
        assert is_quadratic_between(point, derivatives_at(problem, [4, -5])).tolist() == [expected] * 2


@pytest.mark.parametrize(("x", "start", "length"), [(1e6, 0, 1e6), (1e6, 1e6 - 5, 5), (1e6, 1e6, 1), (3, 1e6, 3)])
def test_a_length_counts_only_if_the_variable_is_that_large_and_has_moved_that_far(x, start, length):
    problem, point = linear_at([x], [1])
    assert RecentIterates(problem, np.array([start], dtype=float)).lengths(point) == [length]
