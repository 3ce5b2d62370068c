"""Origins, units, rounding and noise, on problems with known answers. None of them brings a false success."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from sqpmethods import squid
from tests.checks import assert_solved, violation
from tests.problems import DISC, VALLEY, eq, ineq
from tests.random_problems import around_a_solution
from tests.safeguards.test_properties import quick, seeds

sizes = st.integers(2, 5)


def solve_moved(problem, method, order, origins=0.0, units=1.0, boxed=True):
    """In variables z = origins + units * x. The result's x is turned back."""

    def moved(function):
        return function and (lambda z: function((z - origins) / units))

    arguments = problem.arguments(order)
    arguments.update(fun=moved(problem.f), x0=origins + units * arguments["x0"], bounds=None)
    for holder in (arguments, *map(vars, arguments["constraints"])):
        if order:
            holder["jac"] = lambda z, jac=holder["jac"]: jac((z - origins) / units) / units
    for constraint in arguments["constraints"]:
        constraint.fun = moved(constraint.fun)
    if problem.bounds is not None:
        lower, upper = origins + units * np.array(problem.bounds, dtype=float).T
        if boxed:
            arguments["bounds"] = list(zip(lower, upper, strict=True))
        else:  # as constraints, where they give no hint of a variable's range
            finite = np.isfinite(np.append(lower, upper))
            arguments["constraints"].append(ineq(lambda z: np.append(z - lower, upper - z)[finite]))
    result = minimize(**arguments, method=method)
    result.x = (result.x - origins) / units
    return result


def test_far_origins_give_the_answer_or_a_failure(method):
    successes = []

    @quick
    @given(seed=seeds, n=sizes, order=st.integers(0, 1), boxed=st.booleans())
    def check(seed, n, order, boxed):
        rng = np.random.default_rng(seed)
        problem = around_a_solution(rng, n)
        origins = rng.choice([-1, 0, 1], n) * 10 ** rng.uniform(0, 7, n)
        result = solve_moved(problem, method, order, origins, boxed=boxed)
        successes.append(result.success)
        if result.success or method is squid:
            assert_solved(result, problem.solution, 2e-3)

    check()
    assert np.mean(successes) >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize("change", ["origins", "units"])
@pytest.mark.parametrize("order", [0, 1])
def test_other_origins_or_units_cost_at_most_twice_the_calls_on_average(order, change):
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        problem = around_a_solution(rng, 4)
        result = solve_moved(problem, squid, order, **{change: 10 ** rng.uniform(-7 * (change == "units"), 7, 4)})
        assert_solved(result, problem.solution, 2e-3)
        ratios.append(result.nfev / problem.solve(squid, order).nfev)
    assert np.exp(np.mean(np.log(ratios))) <= 2


@pytest.mark.parametrize("origins", [(5.2e5, 6.1e6), (0, -1.7e7)])
def test_map_coordinates_without_bounds(method, origins):
    assert_solved(solve_moved(DISC, method, 0, np.array(origins)), DISC.solution, 1e-3)


@pytest.mark.slow
def test_rounded_or_noisy_values_give_an_answer_that_is_as_good_or_a_failure(method):
    successes = []

    @quick
    @given(seed=seeds, n=sizes, digits=st.integers(2, 10), is_rounded=st.booleans())
    @example(seed=394, n=3, digits=2, is_rounded=False)
    @example(seed=182, n=2, digits=2, is_rounded=False)
    @example(seed=2, n=4, digits=2, is_rounded=False)
    def check(seed, n, digits, is_rounded):
        rng, error = np.random.default_rng(seed), 10.0**-digits
        problem = around_a_solution(rng, n)

        def spoilt(x):
            return round(problem.f(x), digits) if is_rounded else problem.f(x) + error * rng.uniform(-1, 1)

        result = problem.but(f=spoilt).solve(method, 0)
        if result.success:
            assert violation(problem, result.x) <= 1e-6
            assert problem.f(result.x) <= problem.f(problem.solution) + 30 * error + 1e-6
        successes.append(result.success)

    check()
    assert np.mean(successes) >= 0.7


@quick
@given(seed=seeds, n=sizes, order=st.integers(0, 2))
def test_a_start_moved_by_a_few_ulps_gives_the_same_answer(method, seed, n, order):
    rng = np.random.default_rng(seed)
    problem = around_a_solution(rng, n)
    nudged = problem.x0 + np.spacing(problem.x0) * rng.integers(-4, 5, n)
    assert_solved(problem.but(x0=nudged).solve(method, order), problem.solve(method, order).x, 1e-3)


@pytest.mark.parametrize("order", [0, 1])
def test_a_second_solve_from_the_answer_succeeds_too(method, order):
    """The objective is zero there, as it would be for a variable with a far origin."""
    assert_solved(VALLEY.but(x0=VALLEY.solve(method, order).x).solve(method, order), VALLEY.solution, 1e-3)


@pytest.mark.parametrize("top", [100.0, 2000.0])
def test_a_polynomial_in_raw_units(method, top):
    """The columns of this linear program span up to thirteen orders of magnitude."""
    t = np.linspace(0, 1, 40)
    y, ones = np.sqrt(t + 0.05), np.ones((40, 1))
    plain, raw = (np.block([[np.vander(s, 5), -ones], [-np.vander(s, 5), -ones]]) for s in (t, top * t))
    best = linprog(np.eye(6)[5], plain, np.append(y, -y), bounds=(None, None)).fun
    result = minimize(
        lambda x: x[5], np.eye(6)[5], method=method, constraints=ineq(lambda x: np.append(y, -y) - raw @ x)
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("start", [(-2, -1, -3), (1, 1, 1), (3, 0, 0)])
def test_an_equality_given_three_times_with_a_factor_that_varies(start):
    sphere = eq(lambda x: (x @ x - 9) * np.array([1, 2, 5 + x[0]]))
    result = minimize(lambda x: x @ [1, 2, 2], start, method=squid, constraints=sphere)
    assert_solved(result, [-1, -2, -2], 1e-4)
    assert result.nfev <= 400
