"""`report` explains a result in the user's terms."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from sqpmethods import report, squid
from tests.problems import DISC, UNIQUE, VALLEY, eq, ineq

# Each active constraint and bound of `solve`, with the magnitude of its function.
ACTIVE = {
    "constraints[0] row 1 (upper)": 1e6,
    "constraints[1] row 0 (equal)": 1e-4,
    "constraints[2] row 0 (lower)": 1.0,
    "constraints[3] row 0 (lower)": 1.0,
    "bounds on x[4] (upper)": 1.0,
    "bounds on x[5] (lower)": 1.0,
}


def solve(method, moves=(0,) * 6):
    target = np.array([3, 4, 2, -1, 5, -2, -3])
    constraints = [
        NonlinearConstraint(lambda x: [x[0], 1e6 * (x[:2] @ x[:2])], -np.inf, [9, 1e6 + moves[0]]),
        eq(lambda x: 1e-4 * (x[2] - x[0]) - moves[1]),
        ineq(lambda x: x[3] - x[1] - moves[2]),
        LinearConstraint(2 * np.eye(7)[[6]], 1 + moves[3], 8),
    ]
    bounds = [(-9, 9)] * 4 + [(-9, 1 + moves[4]), (0.5 + moves[5], 9), (-9, 9)]
    result = minimize(
        lambda x: 1e3 * np.sum((x - target) ** 2), np.ones(7), method=method, bounds=bounds, constraints=constraints
    )
    assert result.success, result.message
    return result


def table(text):
    return {name: float(value) for name, value in re.findall(r"^ +(\S.*\)) +(\S+)$", text, re.MULTILINE)}


def test_each_price_is_what_moving_its_bound_costs(method):
    prices = table(report(solve(method)))
    assert set(prices) == set(ACTIVE)
    for unit, (name, size) in zip(np.eye(6), ACTIVE.items(), strict=True):
        up, down = (solve(method, move * size * unit).fun for move in (0.01, -0.01))
        assert_allclose(prices[name], (up - down) / (0.02 * size), rtol=2e-3, err_msg=name)


def test_the_counts_are_given_in_a_short_text(method):
    result = solve(method)
    text = report(result)
    assert f"{result.nit} iterations" in text
    assert f"{result.nfev} objective calls" in text
    assert len(text.splitlines()) <= 25


def test_the_iterations_of_each_phase_and_the_test_that_was_passed_are_given():
    result = solve(squid)
    result.update(
        phases={"interior_point": 12, "squid": 3, "bundle": 0},
        termination={"test": "first-order", "error": 2e-9, "tolerance": 1e-6},
    )
    assert "Iterations: 12 by the interior-point method, 3 by squid\n" in report(result)
    assert "first-order test, with error 2e-09 and tolerance 1e-06" in report(result)
    del result["phases"], result["termination"]  # as in a result that an earlier release stored
    assert set(table(report(result))) == set(ACTIVE)


def test_a_conflict_is_listed_with_its_violations(method):
    result = UNIQUE.solve(method)
    listed = table(report(result))
    assert list(listed) == ["constraints[0] row 0 (lower)", "constraints[0] row 1 (lower)"]
    assert_allclose(list(listed.values()), np.maximum(-np.array(UNIQUE.ineq(result.x)), 0), atol=1e-5)


def test_an_interior_solution_has_no_prices(method):
    text = report(VALLEY.solve(method))
    assert table(text) == {}
    assert "No constraint or bound is active" in text


def test_a_run_cut_short_says_how_to_go_on():
    assert "warm_start" in report(VALLEY.solve(squid, maxiter=2)).partition("Next:")[2]


def test_of_many_active_bounds_those_with_the_largest_prices_are_listed():
    prices = np.arange(1.0, 51)
    text = report(minimize(lambda x: prices @ x, np.ones(50), method=squid, bounds=[(0, 2)] * 50))
    assert len(text.splitlines()) <= 40
    assert_allclose(table(text)["bounds on x[49] (lower)"], 50, rtol=1e-4)


def test_another_solvers_result_is_refused():
    with pytest.raises(TypeError, match="sqpmethods"):
        report(DISC.solve("SLSQP"))
