"""In any units from 1e-12 to 1e12, and with a constant added to the objective, `success` is true and most runs have it.

Each result is judged in the problem's original units, against a minimum that is known by construction.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from tests.checks import violation
from tests.derivatives import jacobian
from tests.problems import Problem
from tests.random_problems import around_a_solution
from tests.safeguards.test_properties import quick, seeds

pytestmark = pytest.mark.slow

EPS = np.finfo(float).eps
TIMES = np.linspace(0, 1, 15)
# Models of data at TIMES, each with its best parameters. Their normal equations have condition numbers above 1e4.
MODELS = {
    "quartic": (lambda p: np.vander(TIMES, 5) @ p, [1.5, -2.0, 0.7, 1.1, -0.6]),
    "two exponentials": (lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES), [1.0, 1.0, 2.0, 5.0]),
    "rational": (lambda p: (p[0] + p[1] * TIMES) / (1 + p[2] * TIMES), [1.0, 3.0, 0.8]),
}

exponents = st.integers(-12, 12)
orders = st.integers(0, 1)
# In the objective's own unit: far beyond 1e12 of those, rounding leaves nothing of the objective.
constants = st.just(0.0) | st.builds(lambda sign, exponent: sign * 10.0**exponent, st.sampled_from([1, -1]), exponents)


def hidden_by(constant):
    """Its rounding error, and a tolerance relative to |f| that never exceeds 1e-7 of these objectives' changes.

    No solver can tell a constant from a large residual, so the tolerance cannot be relative to the residual alone.
    """
    return 1e3 * EPS * abs(constant) + 1e-7 * min(abs(constant), 1.0)


def solve_in_units(problem, method, order, rng, objective_unit, constant):
    """With a random unit for each variable and each constraint. The result's x is in the original units."""
    units = 10 ** rng.uniform(-12, 12, len(problem.x0))

    def converted(function):
        if function is None:
            return None
        factors = 10 ** rng.uniform(-12, 12, np.shape(function(problem.x0)))
        return lambda z: factors * function(z / units)

    changed = Problem(
        lambda z: objective_unit * (problem.f(z / units) + constant),
        problem.x0 * units,
        converted(problem.eq),
        converted(problem.ineq),
        problem.bounds and problem.bounds * units[:, None],
    )
    result = minimize(**changed.arguments(order), method=method)
    result.x = result.x / units
    return result


def fit_with_residual(name, rng, residual_norm):
    """The residuals at `solution` are orthogonal to the model's derivatives, which makes it a least-squares fit."""
    model, solution = MODELS[name]
    solution = np.array(solution)
    complement = np.linalg.svd(jacobian(model, solution))[0][:, solution.size :]
    residuals = complement @ rng.normal(size=complement.shape[1])
    data = model(solution) + residual_norm * residuals / np.linalg.norm(residuals)
    start = solution * rng.uniform(0.7, 1.3, solution.size)
    return Problem(lambda p: np.sum((model(p) - data) ** 2), start, solution=solution)


def test_constrained_problems(method):
    successes = []

    @settings(quick, max_examples=25)
    @given(seed=seeds, n=st.integers(1, 5), order=orders, exponent=exponents, constant=constants)
    def check(seed, n, order, exponent, constant):
        rng = np.random.default_rng(seed)
        problem = around_a_solution(rng, n)
        result = solve_in_units(problem, method, order, rng, 10.0**exponent, constant)
        successes.append(result.success)
        if result.success:
            assert violation(problem, result.x) <= 1e-6
            assert problem.f(result.x) - problem.f(problem.solution) <= 1e-4 + hidden_by(constant)

    check()
    assert np.mean(successes) >= 0.8


def test_ill_conditioned_fits_with_small_residuals(method):
    successes = []

    @settings(quick, max_examples=15)
    @given(
        seed=seeds,
        name=st.sampled_from(list(MODELS)),
        digits=st.integers(2, 5),
        order=orders,
        exponent=exponents,
        constant=constants,
    )
    def check(seed, name, digits, order, exponent, constant):
        rng = np.random.default_rng(seed)
        problem, least = fit_with_residual(name, rng, 10.0**-digits), 100.0**-digits
        result = solve_in_units(problem, method, order, rng, 10.0**exponent, constant)
        successes.append(result.success)
        if result.success:
            assert problem.f(result.x) <= 1.01 * least + hidden_by(constant)

    check()
    assert np.mean(successes) >= 0.6
