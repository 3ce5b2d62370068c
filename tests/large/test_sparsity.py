"""Patterns of differenced Jacobians in whole solves: found, checked and widened. Each solution is known exactly."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint, OptimizeWarning, brentq, minimize

from sqpmethods import minimax, report, squid
from tests.problems import ineq
from tests.spies import Spy

N = 120
HALF = N // 2
ON_THE_CIRCLE = np.full(N, 0.5**0.5)


def discs(x):
    """Variables i and i + n/2 lie in the unit disc."""
    return 1 - x[: x.size // 2] ** 2 - x[x.size // 2 :] ** 2


def solve(constraints, n=N, wish=1.0, method=squid, differenced=False, x0=None, bounds=None, **options):
    return minimize(
        lambda x: np.sum((x - wish) ** 2),
        np.linspace(0, 0.5, n) if x0 is None else x0,
        jac=None if differenced else lambda x: 2 * (x - wish),
        method=method,
        bounds=bounds,
        constraints=constraints,
        options=options,
    )


def assert_at(result, x, atol=1e-4):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, atol=atol)


def test_a_pattern_is_found_and_saves_most_calls(method):
    found, plain = Spy(discs), Spy(discs)
    result = solve(ineq(found), method=method)
    assert_at(result, ON_THE_CIRCLE)
    counts = {"nonzeros": N, "colours": 2, "widenings": 0}
    assert result.sparsity == [{"constraints": [0], "hessian": False, "given": False, **counts}]
    assert "found: 120 nonzeros, 2 colours for 120 variables" in report(result)
    assert solve(ineq(plain), method=method, detect_sparsity=False, maxiter=result.nit).sparsity == []
    assert len(found.points) < len(plain.points) / 5


def test_the_objectives_of_minimax_have_a_pattern_too():
    result = minimax(lambda x: (x - 1) ** 2 + 2, np.linspace(2, 3, N))
    assert np.isclose(result.fun, 2)
    assert "Sparsity of fun, found" in report(result)


def test_the_option_is_checked():
    with pytest.raises(ValueError, match="detect_sparsity must be True or False"):
        solve(ineq(discs), detect_sparsity="auto")


def test_a_small_problem_makes_the_same_calls_with_and_without_detection():
    spies = {detects: Spy(discs) for detects in (True, False)}
    for detects, spy in spies.items():
        solve(ineq(spy), n=40, differenced=True, detect_sparsity=detects)
    np.testing.assert_array_equal(spies[True].points, spies[False].points)


def test_a_dense_jacobian_costs_few_calls_to_recognise():
    spies = {detects: Spy(lambda x: 1 - np.cumsum(x**2)[HALF::20]) for detects in (True, False)}
    results = [solve(ineq(spy), detect_sparsity=detects) for detects, spy in spies.items()]
    np.testing.assert_array_equal(results[0].x, results[1].x)
    assert len(spies[True].points) - len(spies[False].points) <= 20


def test_products_that_vanish_at_the_start_and_bounds_that_are_tight():
    constraint, lower, upper = Spy(lambda x: 0.25 - x[:HALF] * x[HALF:]), np.zeros(N), np.full(N, 2.0)
    upper[[0, 1]] = 0.0, 1e-9
    result = solve(ineq(constraint), wish=0.8, x0=np.zeros(N), bounds=list(zip(lower, upper, strict=True)))
    expected = np.full(N, 0.5)
    expected[[0, 1, HALF, HALF + 1]] = 0, 0, 0.8, 0.8
    assert_at(result, expected)
    assert np.all((lower <= constraint.points) & (constraint.points <= upper))
    assert constraint.repeats <= 1  # the final call
    assert result.sparsity[0]["nonzeros"] == N - 2  # with x[0] fixed at zero, the first row is constant


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_dependence_that_is_switched_on_later(scheme, noise):
    def constraint(x):
        return 2 - x[:HALF] - np.maximum(x[HALF:] - 1, 0) ** 2 + noise * np.sin(1e9 * x[:HALF])

    result = solve(ineq(constraint), wish=3.0, x0=np.zeros(N), diff_scheme=scheme)
    u = brentq(lambda u: (u - 2) + 2 * u * (1 + u * u), 0, 2)
    assert_at(result, np.repeat([2 - u * u, 1 + u], HALF), atol=1e-2 if noise else 1e-4)
    assert result.sparsity[0]["nonzeros"] == N
    assert result.sparsity[0]["widenings"] >= 1


@pytest.mark.parametrize("n", [4, N])
def test_a_given_pattern_that_lacks_an_entry_is_widened_with_a_warning(n):
    pattern = np.hstack([np.eye(n // 2)] * 2)
    pattern[1, n // 2 + 1] = 0
    with pytest.warns(
        OptimizeWarning, match=rf"constraints\[0\].finite_diff_jac_sparsity lacks entry \(1, {n // 2 + 1}\)"
    ):
        result = solve(NonlinearConstraint(discs, 0, np.inf, finite_diff_jac_sparsity=pattern), n=n)
    assert_at(result, ON_THE_CIRCLE[:n])


def test_an_entry_that_is_credited_to_another_of_its_colour_is_found():
    pattern = sp.eye_array(N - 1, N)  # one colour, so each row's difference holds the entries of both neighbours
    constraint = NonlinearConstraint(lambda x: x[:-1] ** 2 + x[1:] ** 2, -np.inf, 1, finite_diff_jac_sparsity=pattern)
    with pytest.warns(OptimizeWarning, match="lacks entry"):
        result = solve(constraint)
    assert_at(result, ON_THE_CIRCLE)


def test_noise_from_every_variable_does_not_widen_a_given_pattern():
    def noisy(x):
        return discs(x) + 1e-8 * np.sin(1e9 * x.sum() + np.arange(HALF))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = solve(NonlinearConstraint(noisy, 0, np.inf, finite_diff_jac_sparsity=np.hstack([np.eye(HALF)] * 2)))
    assert_at(result, ON_THE_CIRCLE, atol=1e-3)
    assert result.sparsity[0]["colours"] == 2


@pytest.mark.parametrize("is_given", [False, True])
def test_a_linear_dense_row_costs_the_others_no_colours(is_given):
    pattern = np.vstack([np.hstack([np.eye(HALF)] * 2), np.ones(N)]) if is_given else None
    constraint = NonlinearConstraint(
        lambda x: np.append(discs(x), 0.6 - x.mean()), 0, np.inf, finite_diff_jac_sparsity=pattern
    )
    result = solve(constraint)
    assert_at(result, np.full(N, 0.6))
    assert result.sparsity[0]["colours"] == 2


def test_a_dense_row_that_is_linear_only_near_the_start():
    def constraint(x):
        return np.append(discs(x), 0.65 - np.mean(x + np.maximum(x - 0.55, 0) ** 2 * 20))

    result = solve(ineq(constraint))
    assert_at(result, np.full(N, 0.6))
    assert result.sparsity[0]["colours"] == N


def test_many_scalar_constraints_share_colours_and_a_dense_one_stays_apart():
    each = [ineq(lambda x, i=i: 1 - x[i] ** 2 - x[HALF + i] ** 2) for i in range(HALF)]
    result = solve([ineq(lambda x: N - x @ x), *each])
    assert_at(result, ON_THE_CIRCLE)
    assert [(found["constraints"], found["colours"]) for found in result.sparsity] == [(list(range(1, HALF + 1)), 2)]


def test_constraints_that_read_what_the_objective_left_keep_its_points():
    model = {}

    def cost(x):
        model["second"] = x[HALF:].copy()
        return np.sum((x - 1) ** 2)

    constraint = ineq(lambda x: 1 - x[:HALF] ** 2 - model["second"] ** 2)
    assert_at(minimize(cost, np.linspace(0, 0.5, N), method=squid, constraints=constraint), ON_THE_CIRCLE)


@pytest.mark.parametrize("pattern", [None, np.hstack([np.eye(HALF)] * 2)], ids=["detected", "given"])
def test_a_start_from_which_two_variables_can_only_move_in_opposite_ways(pattern):
    def constraint(x):
        return discs(x) if x[0] >= 0 and x[1] <= 1.5 else np.full(HALF, np.nan)

    x0 = np.append([0, 1.5], np.zeros(N - 2))
    assert_at(solve(NonlinearConstraint(constraint, 0, np.inf, finite_diff_jac_sparsity=pattern), x0=x0), ON_THE_CIRCLE)


def test_variables_that_the_objective_ignores_cost_one_call_until_it_heeds_them():
    def cost(x):
        return (x[0] - 2) ** 2 + max(x[0] - 1, 0) ** 3 * (x[-1] - 1) ** 2

    result = minimize(cost, np.zeros(400), method=squid)
    assert_at(result, np.concatenate([[2], np.zeros(398), [1]]))
    assert result.nfev < minimize(cost, np.zeros(400), method=squid, options={"detect_sparsity": False}).nfev / 3


def test_workers_take_the_coloured_points():
    constraint, here = Spy(discs), []

    def counting_map(task, items):
        before = len(constraint.points)
        values = list(map(task, items))
        here.append(len(constraint.points) - before)
        return values

    serial = Spy(discs)
    np.testing.assert_array_equal(solve(ineq(constraint), workers=counting_map).x, solve(ineq(serial)).x)
    assert len(constraint.points) == len(serial.points)
    assert sum(here) > 0.8 * len(constraint.points)


def test_workers_repeat_no_call_when_a_gradient_outgrows_the_cache(monkeypatch):
    monkeypatch.setattr("sqpmethods._core.user.functions.CACHE_BYTES", 40 * 8 * N)
    serial, spread = (solve((), differenced=True, workers=workers) for workers in (None, map))
    assert_at(spread, np.ones(N))
    assert spread.nfev == serial.nfev


@pytest.mark.slow
@pytest.mark.parametrize("form", ["returned dense", "dense row", "dense row in a given pattern"])
def test_memory_follows_the_nonzeros(form, monkeypatch):
    """One dense Jacobian would take 64 MB."""
    monkeypatch.setattr("sqpmethods._core.user.functions.CACHE_BYTES", 1 << 20)
    n = 4002
    pairs = sp.hstack([sp.eye_array(n // 2)] * 2, format="csr")
    if form == "returned dense":
        buffer = np.zeros(pairs.shape)
        constraint = NonlinearConstraint(discs, 0, np.inf, jac=lambda x: (pairs * (-2 * x)).tocsr().toarray(out=buffer))
    else:
        pattern = sp.vstack([pairs, np.ones((1, n))]) if "given" in form else None
        constraint = NonlinearConstraint(
            lambda x: np.append(discs(x), n - x @ x), 0, np.inf, finite_diff_jac_sparsity=pattern
        )
    tracemalloc.start()
    try:
        result = solve(constraint, n=n, maxiter=2 * (form == "returned dense"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == 9
    assert peak < 48e6
