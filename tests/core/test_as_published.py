"""The option `as_published`, for all five methods, and its absolute test."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import sqpmethods
from sqpmethods import Status
from sqpmethods._core.constants import PaperConstants
from sqpmethods._core.options import read_options
from sqpmethods._core.termination import absolute_kkt
from sqpmethods._solve import Solver
from tests.checks import assert_kkt, assert_solved, assert_status
from tests.core.plain import plain_problem
from tests.problems import DISC, HS71, VALLEY, Problem


def passes(x, y, slope=1.0, upper=np.inf, **options):
    """For the problem of minimising slope * x subject to 0 <= x <= upper, which is a constraint with multiplier y."""
    row = LinearConstraint([[1]], 0, upper)
    problem, point = plain_problem([x], lambda x: slope * x[0], lambda x: np.array([slope]), constraints=row)
    return absolute_kkt(problem, point, np.array([0, y]), read_options(options, PaperConstants)[0]) is not None


@pytest.mark.parametrize(("error", "expected"), [(0.9e-6, True), (1.1e-6, False)])
def test_each_of_the_three_errors_must_be_within_the_tolerance(error, expected):
    assert passes(0.0, -1 + error) == expected  # the gradient of the Lagrangian
    assert passes(error / 100, -100.0, slope=100.0) == expected  # complementarity
    assert passes(-error, 0.0, slope=0.0) == expected  # the violation
    assert passes(0.0, -1 + 100 * error, tol=1e-4) == expected
    assert passes(-error / 100, 0.0, slope=0.0, feastol=1e-8) == expected


def test_a_multiplier_of_the_wrong_sign_passes_only_for_an_equality():
    assert not passes(0.0, 1.0, slope=-1.0)
    assert not passes(0.0, 1.0, slope=-1.0, upper=5.0)
    assert passes(0.0, 1.0, slope=-1.0, upper=0.0)


@pytest.mark.parametrize("problem", [DISC, HS71], ids=["disc", "hs71"])
def test_a_solution_is_found_and_passes_the_absolute_test(method, order, problem):
    result = problem.solve(method, order, as_published=True, tol=1e-5)
    assert_solved(result, problem.solution, 1e-4)
    assert_kkt(problem, result.x)
    assert result.termination["test"] == "absolute_kkt"
    assert result.termination["error"] <= result.termination["tolerance"] == 1e-5


def test_nothing_is_scaled_so_a_faint_objective_passes_at_the_start():
    result = DISC.but(f=lambda x: 1e-9 * DISC.f(x)).solve(sqpmethods.squid, as_published=True)
    assert_solved(result, DISC.x0, atol=0)
    assert result.nfev == 1


def test_conflicting_constraints_are_reported(method):
    result = DISC.but(ineq=lambda x: [x[0] - 1, -x[0]]).solve(method, 2, as_published=True)
    assert_status(result, Status.INFEASIBLE)
    assert -1e-6 <= result.x[0] <= 1 + 1e-6
    assert len(result.conflict) == 2


def test_the_objective_is_called_only_within_bounds_and_kept_constraints(method):
    visited = []
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, keep_feasible=True)
    result = minimize(
        lambda x: visited.append(x.copy()) or DISC.f(x),
        DISC.x0,
        jac=lambda x: 2 * (x - [3, 4]),
        bounds=[(0, 0.5), (-1, 1)],
        constraints=disc,
        method=method,
        options={"as_published": True},
    )
    assert_solved(result, [0.5, 0.75**0.5])
    assert all(0 <= x[0] <= 0.5 and x @ x <= 1 for x in visited)


def test_an_undefined_value_shortens_the_step(method):
    def cost(x):
        return 10 * x[0] - np.log(x[0]) if x[0] > 0 else np.nan

    result = minimize(cost, [1.0], jac=lambda x: 10 - 1 / x, method=method, options={"as_published": True})
    assert_solved(result, [0.1])


@pytest.mark.parametrize(
    ("option", "limit", "count", "status"),
    [("maxiter", 3, "nit", Status.ITERATION_LIMIT), ("maxfev", 12, "nfev", Status.EVALUATION_LIMIT)],
)
def test_a_budget_ends_the_run_at_its_best_point(method, option, limit, count, status):
    result = VALLEY.solve(method, as_published=True, **{option: limit})
    assert_status(result, status)
    assert limit - 1 <= result[count] <= limit
    assert result.fun == VALLEY.f(result.x) < VALLEY.f(np.array(VALLEY.x0))


def test_the_time_limit_holds(method):
    assert_status(VALLEY.solve(method, as_published=True, maxtime=1e-9), Status.TIME_LIMIT)


def test_the_callback_and_the_history_see_every_iteration(method):
    result, iterates = DISC.trace(method, as_published=True, history=True)
    assert [row["nit"] for row in result.history] == list(range(result.nit + 1))
    assert_allclose([row["fun"] for row in result.history], [DISC.f(x) for x in iterates])
    assert_array_equal(iterates[-1], result.x)


def test_a_callback_can_stop_the_run(method):
    def stop_at_two(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = VALLEY.solve(method, 1, stop_at_two, as_published=True)
    assert_status(result, Status.CALLBACK_STOP)
    assert result.nit == 2


def test_the_log_prints_the_history(method, capsys):
    result = DISC.solve(method, as_published=True, verbose=2, history=True)
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.split() == list(result.history[0])
    assert [int(line.split()[0]) for line in lines[: result.nit + 1]] == list(range(result.nit + 1))


def test_a_stored_result_can_be_reported_and_resumed_by_a_default_run(method, order):
    stopped = pickle.loads(pickle.dumps(HS71.solve(method, order, as_published=True, maxiter=2)))
    assert sqpmethods.report(stopped).startswith("ITERATION_LIMIT")
    assert_solved(HS71.solve(method, order, warm_start=stopped), HS71.solution, 1e-4)


def test_a_solution_can_be_reported_and_plotted(method):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    result = DISC.solve(method, as_published=True, history=True)
    assert result.message in " ".join(sqpmethods.report(result).split())
    figure = sqpmethods.plot(result)
    assert_allclose(figure.axes[0].lines[0].get_ydata(), [row["fun"] for row in result.history])
    pyplot.close(figure)


def test_a_wrong_gradient_gives_no_success(method):
    options = {"as_published": True, "maxiter": 20}
    result = minimize(lambda x: x @ x, [1.0, 2], jac=lambda x: -2 * x, method=method, options=options)
    assert result.status in (Status.STALLED, Status.ITERATION_LIMIT)
    assert result.fun <= 5


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("scaling", True),
        ("x_scale", 2.0),
        ("xtol", 1e-3),
        ("workers", 2),
        ("detect_sparsity", True),
        ("interior_start", True),
        ("warm_start", None),
    ],
)
def test_an_option_that_needs_more_than_the_core_is_refused_by_name(method, option, value):
    with pytest.raises(ValueError, match=f"{option}.*as_published"):
        DISC.solve(method, as_published=True, **{option: value or DISC.solve(method)})


def test_a_constant_that_the_user_passes_wins():
    line = Problem(lambda x: x[0] ** 2, [1])
    assert line.solve(sqpmethods.squid, as_published=True, history=True).history[0]["rho"] == 0.1
    assert line.solve(sqpmethods.squid, as_published=True, history=True, initial_rho=3.0).history[0]["rho"] == 3


def test_the_papers_own_value_of_each_constant_may_be_passed(method):
    """squid's ω is 1 - 1e-18, which rounds to the end of its range."""
    declared = Solver(method.__name__).published.Constants.declared
    values = {name: each.default for name, each in declared.items() if each.default is not None}
    assert_array_equal(DISC.solve(method, as_published=True, **values).x, DISC.solve(method, as_published=True).x)
