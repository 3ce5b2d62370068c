"""Every form of `bounds`, beside the peers that accept it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

from .side_by_side import SLSQP, Form, Recorder, ball, each, objective, plane, reference, solve, squared_norm

FIXED = [(0, 5), (1, 1), (0, 5), (0, 5)]
FORMS = {
    "None": Form(lambda: {"bounds": None}),
    "list of tuples": Form(lambda: {"bounds": [(0, 5)] * 4}),
    "tuple of lists": Form(lambda: {"bounds": ([0, 5],) * 4}),
    "array": Form(lambda: {"bounds": np.array([[0.0, 5.0]] * 4)}),
    "zip": Form(lambda: {"bounds": zip([0] * 4, [5] * 4, strict=True)}),
    "None in a pair": Form(lambda: {"bounds": [(None, 1.2), (None, None), (0, None), (0, None)]}),
    "infinities": Form(lambda: {"bounds": [(-np.inf, 1.2), (-np.inf, np.inf), (0, np.inf), (0, np.inf)]}),
    "one-element arrays": Form(lambda: {"bounds": [(np.array([0.0]), np.array([5.0]))] * 4}),
    "NaN is no bound": Form(lambda: {"bounds": [(np.nan, np.nan)] * 2 + [(0, np.nan)] * 2}, [SLSQP]),
    "a single pair": Form(lambda: {"bounds": [(0, 1.2)]}),
    "scalar Bounds": Form(lambda: {"bounds": Bounds(0, 1.2)}),
    "one-sided Bounds": Form(lambda: {"bounds": Bounds(lb=0)}),
    "integer Bounds": Form(lambda: {"bounds": Bounds([0, 0, 0, 0], [5, 5, 5, 5])}),
    "broadcast Bounds": Form(lambda: {"bounds": Bounds(0, [1.2, 5, 5, 5])}),
    "keep_feasible": Form(lambda: {"bounds": Bounds(np.zeros(4), np.full(4, 5.0), keep_feasible=True)}),
    "a fixed variable": Form(lambda: {"bounds": FIXED}),
    "x0 outside": Form(lambda: {"x0": [9.0, -1.0, 0.5, 0.5]}),
    "bounds alone": Form(lambda: {"constraints": ()}),
}


@each("form", FORMS)
def test_form(method, form):
    form.check(method)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_x0_is_clipped_and_every_call_is_within_the_bounds(method, scheme):
    for solver, options in ((SLSQP, {}), (method, {"diff_scheme": scheme})):
        fun, row = Recorder(objective), Recorder(lambda x: 3.5 - squared_norm(x))
        arguments = {"x0": [9.0, -1.0, 0.5, 0.5], "bounds": [(0, 1.2)] * 4, "jac": scheme, "options": options}
        assert solve(solver, fun=fun, constraints=[plane(), {"type": "ineq", "fun": row}], **arguments).success
        assert_array_equal(fun.points[0], [1.2, 0.0, 0.5, 0.5])
        points = np.array(fun.points + row.points)
        assert points.min() >= 0
        assert points.max() <= 1.2


def test_a_fixed_variable_has_no_differenced_gradient(method):
    ours, theirs = solve(method, bounds=FIXED, jac=None), reference(SLSQP, bounds=FIXED, jac=None)
    assert np.isnan(ours.jac[1])
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert_allclose(ours.jac, theirs.jac, atol=1e-4, equal_nan=True)


@pytest.mark.parametrize(("limit", "feasible"), [(4.0, True), (3.0, False)])
def test_all_variables_fixed(method, limit, feasible):
    for solver in (SLSQP, method):
        result = solve(solver, bounds=[(1, 1)] * 4, constraints=ball(lb=limit, ub=limit), jac=None)
        assert result.success == feasible
        assert_array_equal(result.x, np.ones(4))
        assert result.fun == objective(np.ones(4))
        assert result.nfev == 1


def test_the_bounds_object_is_left_alone(method):
    bounds = Bounds([0, 0, 0, 0], [5, 5, 5, 5])
    solve(method, bounds=bounds)
    assert_array_equal([bounds.lb, bounds.ub], [[0] * 4, [5] * 4])
