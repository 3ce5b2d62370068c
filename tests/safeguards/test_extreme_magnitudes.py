"""Solutions far from the start, conflicts that are small beside x, and problems too stiff to solve."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint

from sqpmethods import Status, least_squares, minimize
from tests.checks import assert_solved, assert_status

METHODS = ["squid", "steering", "fisqp", "rfsqp", "stabilized"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("total", [1e3, 1e7, 1e12])
@pytest.mark.parametrize("slope", [0.0, 1e-3])
def test_the_most_even_split_of_a_large_sum(method, total, slope):
    budget = {"type": "eq", "fun": lambda x: x.sum() - total}
    tilt = np.array([slope, 0.0])
    result = minimize(
        lambda x: x @ x + tilt @ x, np.zeros(2), jac=lambda x: 2 * x + tilt, constraints=budget, method=method
    )
    assert_solved(result, [total / 2 - slope / 4, total / 2 + slope / 4], rtol=1e-5)


def schedule(now, length, method, **options):
    """A job that must start and end within the minute after `now`."""
    rows = LinearConstraint([[1, 0], [-1, 1], [0, 1]], [now, length, -np.inf], [np.inf, np.inf, now + 60])
    return minimize(lambda x: x[1] - now, [now, now + 100], constraints=rows, method=method, options=options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("now", "length"), [(1.8e9, 70), (1.8e9, 61), (1.8e9, 60.0001), (1.8e12, 70), (1e4, 60.00001)])
def test_large_terms_do_not_excuse_a_conflict(method, now, length):
    result = schedule(now, length, method)
    assert not result.success
    assert f"{result.constr_violation:.3g} (" in result.message
    assert "feastol" in result.message


def test_a_conflict_in_unix_time_is_measured():
    result = schedule(1.8e9, 70, "squid")
    assert_status(result, Status.INFEASIBLE)
    start, end = result.x - 1.8e9
    assert max(-start, 0) + max(70 - (end - start), 0) + max(end - 60, 0) == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize(("now", "length", "feastol"), [(1.8e9, 70, 11), (1e4, 60.00001, 1e-4)])
def test_feastol_allows_a_slight_conflict(now, length, feastol):
    result = schedule(now, length, "squid", feastol=feastol)
    assert result.success, result.message
    assert result.constr_violation <= feastol


def test_a_stalled_run_describes_the_point_that_it_returns():
    """Unscaled, the line search rejects a feasible trial point, and the method never leaves x0."""
    budget = LinearConstraint([1, 1], 1, 1)
    result = minimize(
        lambda x: 1e30 * (x @ x), np.zeros(2), jac=lambda x: 2e30 * x, constraints=budget, options={"scaling": False}
    )
    assert_status(result, Status.STALLED)
    assert result.constr_violation < 1e-12
    assert "violated" not in result.message


@pytest.mark.parametrize("method", METHODS)
def test_handing_over_to_the_interior_point_phase_spends_iterations(method):
    """A smoother whose normal equations are beyond double precision. maxtime only keeps a failure from hanging."""
    n = 500
    y = 1 + 2 * np.linspace(0, 1, n) + np.random.default_rng(0).normal(0, 0.1, n)
    differences = sparse.csr_array(np.diff(np.eye(n), 2, axis=0))
    A, b = sparse.vstack([sparse.eye_array(n), 1e7 * differences]).tocsr(), np.append(y, np.zeros(n - 2))
    options = {"maxiter": 30, "maxtime": 60}
    result = least_squares(lambda p: A @ p - b, np.zeros(n), jac=lambda p: A, method=method, options=options)
    assert result.status in (Status.SUCCESS, Status.STALLED, Status.ITERATION_LIMIT)
