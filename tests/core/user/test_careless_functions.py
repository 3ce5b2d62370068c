"""Functions that overwrite x, reuse their output, or return it in an unusual form."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

from tests.checks import assert_same_run, assert_solved
from tests.problems import DISC, HS71, eq, ineq


def overwriting(function):
    def careless(*args):
        value = function(*args)
        for array in args:
            array[:] = np.nan
        return value

    return careless


def reusing(function):
    buffers = []

    def careless(*args):
        value = np.array(function(*args), dtype=float)
        buffers[:] = buffers or [value]
        buffers[0][...] = value
        return buffers[0]

    return careless


def read_only(function):
    def careful(*args):
        value = np.array(function(*args), dtype=float)
        value.flags.writeable = False
        return value

    return careful


def as_lists(function):
    return lambda *args: np.array(function(*args)).tolist()


@pytest.mark.parametrize("habit", [overwriting, reusing, read_only, as_lists])
@pytest.mark.parametrize("order", [0, 2])
def test_a_habit_of_every_function_changes_nothing(method, order, habit):
    arguments = HS71.arguments(order)
    for holder in (arguments, *map(vars, arguments["constraints"])):
        for part in ("fun", "jac", "hess")[: order + 1]:
            holder[part] = habit(holder[part])
    assert_same_run(minimize(**arguments, method=method), HS71.solve(method, order))


def test_a_callback_that_overwrites_x_changes_nothing(method):
    assert_same_run(HS71.solve(method, callback=lambda x: x.fill(0)), HS71.solve(method))


FORMS = {
    "objective in a list": {"fun": lambda x: [DISC.f(x)]},
    "objective in a matrix": {"fun": lambda x: np.full((1, 1), DISC.f(x))},
    "gradient as a column": {"jac": lambda x: 2 * (x - [3, 4])[:, None]},
    "constraints as a column": {"constraints": ineq(lambda x: np.array([[1 - x @ x], [x[0] + 5]]))},
    "numbers and arrays in a list": {"constraints": ineq(lambda x: [1 - x @ x, x + 5])},
    "empty constraints": {"constraints": [eq(lambda x: []), ineq(DISC.ineq), ineq(lambda x: np.zeros(0))]},
    "integer start": {"x0": (0, 0)},
}


@pytest.mark.parametrize("name", FORMS)
def test_an_unusual_form(method, name):
    result = minimize(**{**DISC.arguments(0), **FORMS[name]}, method=method)
    assert_solved(result, DISC.solution, 1e-4)
    assert isinstance(result.fun, float)


def test_nothing_but_an_empty_constraint(method):
    result = minimize(DISC.f, DISC.x0, method=method, constraints=ineq(lambda x: np.zeros(0)))
    assert_solved(result, [3, 4], 1e-4)
    assert result.multipliers.shape == (0,)


def test_a_forgotten_return_is_named(method):
    with pytest.raises(ValueError, match=r"constraints\[1\]"):
        minimize(DISC.f, DISC.x0, method=method, constraints=[ineq(DISC.ineq), eq(lambda x: None)])


def test_a_boolean_constraint_is_refused(method):
    for returns in (lambda x: x.sum() <= 1, lambda x: x <= 1, lambda x: [1 - x[0], bool(x[1] > 0)]):
        with pytest.raises(TypeError, match=r"constraints\[0\]\['fun'\] returned True or False.*b - a"):
            minimize(DISC.f, DISC.x0, method=method, constraints={"type": "ineq", "fun": returns})


def test_a_bound_that_is_nan_is_no_bound_and_gets_a_warning(method):
    with pytest.warns(Warning, match=r"constraints\[0\] has a bound that is NaN"):
        result = minimize(DISC.f, DISC.x0, method=method, constraints=NonlinearConstraint(np.sum, -1, np.nan))
    assert_solved(result, [3, 4], 1e-4)


def test_a_masked_value_is_undefined(method):
    result = minimize(lambda x: np.ma.sum(x - np.ma.log(x)) + 5, [4.0], method=method)
    assert_solved(result, [1], 1e-4)
