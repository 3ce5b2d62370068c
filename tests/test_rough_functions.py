"""Single precision, noise and kinks: the answer is as close as the function allows, and the verdict is true."""

import zlib

import numpy as np
import pytest
from scipy.optimize import minimize

from .checks import assert_solved
from .problems import DISC, HS71, eq, ineq


def noise(x):
    """Between -1 and 1, with no order, but the same whenever x is."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


def single(function):
    return lambda x: np.asarray(function(x.astype(np.float32)), dtype=np.float32)


def test_single_precision_throughout(method):
    result = DISC.but(f=single(DISC.f), ineq=single(DISC.ineq)).solve(method, 0)
    assert_solved(result, DISC.solution, 5e-3)


def test_single_precision_returned_as_a_python_float(method):
    """Nothing in its type shows that the usual difference step is lost in rounding."""
    result = DISC.but(f=lambda x: float(single(DISC.f)(x))).solve(method, 0)
    assert_solved(result, DISC.solution, 5e-3)


@pytest.mark.parametrize("problem", [DISC, DISC.but(ineq=None, solution=[3, 4]), HS71], ids=["disc", "free", "hs71"])
def test_noise_in_the_objective(method, problem):
    result = problem.but(f=lambda x: problem.f(x) + 1e-8 * noise(x)).solve(method, 0)
    assert_solved(result, problem.solution, 2e-3)


def test_noise_in_a_constraint(method):
    result = DISC.but(ineq=lambda x: [1 - x @ x + 1e-8 * noise(x)]).solve(method, 0)
    assert_solved(result, DISC.solution, 2e-3)


def test_noise_that_drowns_the_function_gives_no_false_success(method):
    result = DISC.but(f=lambda x: DISC.f(x) + noise(x), ineq=None).solve(method, 0)
    assert not result.success or DISC.f(result.x) <= 4  # twice the width of the noise


TARGET = np.array([2.0, -0.3, 0.6, -1.5])
KINKED = {
    # Each entry of the target is shrunk towards zero by 1.
    "abs in the objective": (lambda x: 0.5 * np.sum((x - TARGET) ** 2) + np.abs(x).sum(), (), [1, 0, 0, -0.5]),
    "abs in a constraint": (
        lambda x: np.sum((x - TARGET) ** 2),
        ineq(lambda x: 1.5 - np.abs(x).sum()),
        [1, 0, 0, -0.5],
    ),
    # The largest of the four products is least where all are equal.
    "max in the objective": (lambda x: np.max(x * [1, 2, 3, 6]), eq(lambda x: x.sum() - 12), [6, 3, 2, 1]),
    "max in a constraint": (lambda x: np.sum((x - TARGET) ** 2), ineq(lambda x: 0.5 - x.max()), [0.5, -0.3, 0.5, -1.5]),
}


@pytest.mark.parametrize("x0", [[0, 0, 0, 0], [0.9, 0.4, -0.7, 0.2]], ids=["on the kinks", "off them"])
@pytest.mark.parametrize("name", KINKED)
def test_a_solution_on_a_kink(method, name, x0):
    cost, constraints, solution = KINKED[name]
    assert_solved(minimize(cost, x0, method=method, constraints=constraints), solution, 2e-3)


def test_the_verdict_says_when_it_rests_on_nearby_gradients(method):
    """No single gradient is anywhere near zero."""
    centre = np.array([np.pi, np.e])
    result = minimize(
        lambda x: np.abs(x - centre).sum(), [0, 0], jac=lambda x: np.where(x > centre, 1, -1), method=method
    )
    assert_solved(result, centre, 1e-4)
    assert "kink" in result.message
