"""Each named test for success is reached, and points that only look like solutions pass none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen

from sqpmethods import METHODS, Status, fisqp, squid
from tests.checks import assert_solved, assert_status, slacks
from tests.problems import DISC, HS71, UNIQUE, VALLEY, Problem, ineq
from tests.safeguards.diagnostics.test_rough_functions import noise

TIMES = np.arange(1.0, 11)


def assert_passed(result, test):
    assert_status(result, Status.SUCCESS)
    assert result.termination["test"] == test
    assert 0 <= result.termination["error"] <= result.termination["tolerance"]


# The named tests


def test_first_order_where_multipliers_balance_the_gradient(method):
    result = HS71.solve(method)
    assert_passed(result, "first_order")
    assert result.termination["tolerance"] == 1e-6


@pytest.mark.parametrize(("ftol", "tolerance"), [(1e-10, 1e-6), (1e-3, 1e-3), (10.0, 1e-2)])
def test_ftol_loosens_the_tolerance_up_to_a_limit(ftol, tolerance):
    result = HS71.solve(squid, ftol=ftol)
    assert_passed(result, "first_order")
    assert result.termination["tolerance"] == tolerance


def test_newton_decrease_for_an_ill_conditioned_fit_with_small_residuals(method):
    t = np.linspace(0, 1, 15)
    powers, data = np.vander(t, 5), np.exp(t)
    result = minimize(lambda p: np.sum((powers @ p - data) ** 2), np.ones(5), method=method)
    assert_status(result, Status.SUCCESS)
    assert method is not squid or result.termination["test"] == "newton_decrease"
    assert_allclose(result.fun, np.linalg.lstsq(powers, data, rcond=None)[1][0], rtol=1e-7)


def test_newton_step_where_the_least_value_is_zero(method):
    result = minimize(rosen, [-1.2, 1], method=method)
    assert_passed(result, "newton_step")
    assert_allclose(result.x, [1, 1], atol=2 * result.termination["tolerance"])


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("centre", [0.0, 1.0])
@pytest.mark.parametrize("power", [4, 6])
def test_a_minimum_of_zero_with_a_singular_hessian(power, centre, has_jac):
    jac = (lambda x: power * (x - centre) ** (power - 1)) if has_jac else None
    for seed in range(4):
        x0 = centre + np.random.default_rng(seed).uniform(-2, 2, 2 + seed)
        result = minimize(lambda x: np.sum((x - centre) ** power), x0, jac=jac, method=squid)
        assert_status(result, Status.SUCCESS)
        assert_allclose(result.x, centre, atol=1e-3)


def test_noise_level_for_a_noisy_objective(method):
    result = minimize(lambda x: DISC.f(x) + 1e-4 * noise(x), DISC.x0, method=method)
    assert_passed(result, "noise_level")
    assert DISC.f(result.x) <= 2e-3


def test_bundle_at_a_kink(method):
    centre = np.array([np.pi, np.e])
    result = minimize(
        lambda x: np.abs(x - centre).sum() + 1, [0, 0], jac=lambda x: np.where(x > centre, 1, -1), method=method
    )
    assert_passed(result, "bundle")
    assert_allclose(result.x, centre, atol=1e-3)


def test_acceptable_where_a_slight_kink_keeps_the_gradient_above_the_tolerance():
    """The KKT error is 3e-5 on both sides of the solution. A run whose differences miss the kink may pass by Newton."""
    problem = {
        "fun": lambda x: x[0] + (x[1] - 1) ** 2 + 3e-5 * abs(x[1] - 1),
        "jac": lambda x: np.array([1, 2 * (x[1] - 1) + np.copysign(3e-5, x[1] - 1)]),
        "constraints": ineq(lambda x: x[0] - 1, jac=lambda x: [1.0, 0.0]),
    }
    results = [minimize(x0=x0, **problem, method=method) for method in METHODS.values() for x0 in ([3, 2], [2, -1])]
    for result in results:
        assert_solved(result, [1, 1], 1e-4)
    accepted = [result for result in results if result.termination["test"] == "acceptable"]
    assert len(accepted) >= 3
    for result in accepted:
        assert 1e-6 < result.termination["error"] <= result.termination["tolerance"] == 1e-4


def test_a_failure_names_no_test(method):
    for result in (VALLEY.solve(method, maxiter=2), UNIQUE.solve(method), DISC.but(f=lambda x: np.nan).solve(method)):
        assert not result.success
        assert result.termination == {"test": None, "error": None, "tolerance": None}


# Points at which the gradient says little


def fit_saturation(method, data, x0):
    return minimize(lambda p: np.sum((p[0] * (1 - np.exp(-p[1] * TIMES)) - data) ** 2), x0, method=method)


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
def test_a_rate_that_runs_onto_a_plateau_is_no_success(method):
    """The data fall, while the model can only rise. So every increase of the rate improves the fit, ever less."""
    data = 2 + 0.1 * np.exp(-TIMES)
    result = fit_saturation(method, data, [1, 1])
    assert_status(result, Status.STALLED)
    assert "x[1] has run onto a plateau" in result.message
    assert_allclose(result.x[0], data.mean(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
@pytest.mark.parametrize("x0", [(1, 1), (0.01, 0.1), (0.1, 5), (1, 30), (1, 100)])
def test_a_rate_that_the_data_determine_is_found(method, x0):
    assert_solved(fit_saturation(method, 2 * (1 - np.exp(-0.5 * TIMES)), x0), [2, 0.5], 1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_objective_that_is_the_norm_of_a_vanishing_residual(method, unit):
    """Its gradient is nowhere small, and it has a kink at the solution."""
    result = minimize(lambda x: unit * np.hypot(10 * (x[1] - x[0] ** 2), 1 - x[0]), [-1.2, 1], method=method)
    assert_solved(result, [1, 1], 1e-3)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(("unit", "start"), [(1e-9, 0), (1e-9, 1), (1e4, 0), (1e9, 1)])
def test_a_variable_that_acts_only_through_constraints(method, order, unit, start):
    """x[0]² <= x[1] / unit <= 4, so the objective can fall only as x[1] grows."""
    problem = Problem(
        lambda x: (x[0] - 3) ** 2, [0.5, start * unit], ineq=lambda x: [x[1] / unit - x[0] ** 2, 4 - x[1] / unit]
    )
    assert_solved(problem.solve(method, order), [2, 4 * unit], 0, 1e-4)


# Infeasibility


@pytest.mark.parametrize(("unit", "nearest"), [(1e-6, 2), (1e-3, 2), (1e3, 1), (1e6, 1)])
def test_the_least_violation_is_in_the_users_units(method, unit, nearest):
    """The disc ends at x[0] = 1 and the half-plane starts at 2. The one in the smaller unit is the one to violate."""
    problem = Problem(lambda x: x @ x, [0.5, 0.5], ineq=lambda x: [unit * (1 - x @ x), x[0] - 2])
    result, least = problem.solve(method, 0), 3 * unit if nearest == 2 else 1.0
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, [nearest, 0], atol=1e-3)
    assert_allclose([result.constr_violation, -np.minimum(slacks(problem, result.x), 0).sum()], least, rtol=1e-3)
    assert f"{least:.3g}" in result.message


def test_the_least_violation_where_the_constraints_are_flat_at_the_start(method):
    """Between 1 and 2 the violations are t² - 1 and 8 - t³."""
    problem, t = Problem(lambda x: x @ x, [0, 0], ineq=lambda x: [1 - x @ x, x[0] ** 3 - 8]), np.linspace(1, 2, 10001)
    result = problem.solve(method, 0)
    assert_status(result, Status.INFEASIBLE)
    power = 2 if "squared" in result.message else 1
    assert_allclose(result.x, [t[np.argmin((t**2 - 1) ** power + (8 - t**3) ** power)], 0], atol=1e-3)


# The restart with interior-point steps


def cubic_constraints(n):
    """Each constraint holds beyond 2.1. Its violation has a local minimum at -1, near the start."""
    return Problem(lambda x: np.sum((x - 3) ** 2), np.full(n, -1.2), ineq=lambda x: x**3 - 3 * x - 3)


def test_a_struggling_run_on_a_sparse_problem_restarts_with_interior_point_steps():
    result = cubic_constraints(30).solve(fisqp)
    assert_solved(result, np.full(30, 3.0), 1e-4)
    assert result.phases["interior_point"] > 0
    assert result.phases["interior_point"] + result.phases["fisqp"] == result.nit


def test_an_infeasible_problem_is_still_recognised_after_the_restart(method):
    problem = Problem(lambda x: np.sum((x - 3) ** 2), np.full(30, 0.2), ineq=lambda x: np.append(1 - x**2, x[0] - 2))
    assert_status(problem.solve(method), Status.INFEASIBLE)


@pytest.mark.parametrize(
    ("n", "order", "options"),
    [(29, 1, {}), (30, 0, {}), (30, 1, {"interior_start": False})],
    ids=["few variables", "no derivatives", "switched off"],
)
def test_other_runs_do_not_restart_with_interior_point_steps(n, order, options):
    result = cubic_constraints(n).solve(fisqp, order, **options)
    assert result.phases["interior_point"] == 0 < result.phases["fisqp"]


def test_a_large_constant_does_not_let_a_saddle_pass_the_newton_test():
    """The Newton step on the axis promises less than 1e-8 of the objective, but the minima lie off it."""
    result = minimize(lambda x: 1e6 + 1e3 * x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [2.0, 0.0], method=squid)
    assert_allclose(np.abs(result.x), [0, 1], atol=1e-2)
