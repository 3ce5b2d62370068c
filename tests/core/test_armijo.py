"""Backtracking by a fixed factor, against step lengths worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from sqpmethods._core.armijo import armijo_search, step_lengths
from sqpmethods._core.qp.solver import QPSolver
from tests.core.plain import plain_problem


def search(problem, point, d, required=0.0, factor=0.5, penalty=0.0):
    return armijo_search(problem, QPSolver(), point, np.array([d]), penalty, lambda alpha: alpha * required, factor)


def parabola(**more):
    return plain_problem([1], lambda x: x[0] ** 2, lambda x: 2 * x, **more)


@pytest.mark.parametrize(
    ("required", "factor", "trials"), [(1e-3, 0.5, 4), (1e-3, 0.1, 2), (10.0, 0.5, 5), (19.0, 0.5, 8)]
)
def test_the_first_length_with_enough_decrease_is_taken(required, factor, trials):
    """The decrease is 20 α - 100 α², which is enough for α up to (20 - required) / 100."""
    problem, point = parabola()
    trial, alpha = search(problem, point, -10.0, required, factor)
    assert alpha == pytest.approx(factor ** (trials - 1))
    assert_allclose([trial.x, trial.g / 2], 1 - 10 * alpha, atol=1e-15)
    assert problem.user.objective.nfev == 1 + trials


@pytest.mark.parametrize(("penalty", "expected"), [(3.5, 1.0), (2.6, 0.5), (2.3, 0.25)])
def test_the_violation_counts_with_the_penalty(penalty, expected):
    """Towards x >= 2, the merit function falls by penalty α - 2 α - α²."""
    problem, point = parabola(constraints=LinearConstraint([[1]], 2, np.inf))
    assert search(problem, point, 1.0, penalty=penalty).alpha == expected


def test_an_undefined_value_or_derivative_shortens_the_step():
    for fun, jac in [
        (lambda x: x[0] if x[0] > 0.6 else np.nan, np.ones_like),
        (lambda x: x[0], lambda x: np.where(x > 0.6, 1.0, np.nan)),
    ]:
        assert search(*plain_problem([1], fun, jac), -1.0).alpha == 0.25


def test_the_search_fails_where_no_length_gives_the_decrease():
    problem, point = plain_problem([1], lambda x: 0.0 if x[0] == 1 else 1.0, np.ones_like)
    assert search(problem, point, -4.0, required=1.0) is None


@pytest.mark.parametrize(("d", "count"), [(1.0, 52), (2.0**-50, 2), (0.0, 1), (np.inf, 1), (np.nan, 1)])
def test_the_lengths_end_where_the_move_is_a_rounding_error(d, count):
    assert list(step_lengths(parabola()[1], np.array([d]), 0.5)) == [0.5**k for k in range(count)]
