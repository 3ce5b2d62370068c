"""A program written from the manual of release 0.3.0, and the results that it stored with that release.

It passes on that release, and must pass on every later one as it stands. So it shares no code with the other tests.
Run as a script, it writes the stored results.
"""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, rosen, rosen_der, rosen_hess

import sqpmethods
from sqpmethods import Status, covariance, curve_fit, least_squares, minimax, minimize, report, sensitivity

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

STORED = Path(__file__).parents[1] / "fixtures" / "release_0_3.pickle"
NAMES = ["squid", "steering", "fisqp", "stabilized", "rfsqp"]
TESTS = {"first_order", "newton_decrease", "newton_step", "noise_level", "acceptable", "bundle"}
TIMES = np.linspace(0, 2, 21)
DESIGN = np.column_stack([np.ones_like(TIMES), TIMES])
MEASURED = 1 + 2 * TIMES + 0.1 * np.cos(40 * TIMES)
UNITS = np.array([1e-6, 1e5])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2))
IN_DISC = [0.78641515, 0.61769831]  # Rosenbrock's minimum there
PAIRS = 300


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) - 2 * np.exp(-3 * TIMES)


def valley(name, **options):
    return minimize(rosen, [-0.5, 0.5], method=name, constraints={"type": "ineq", "fun": room}, options=options)


def room(x):
    return 1 - x @ x


def valley_with_hessians(name, **options):
    return minimize(rosen, [-0.5, 0.5], (), name, rosen_der, rosen_hess, constraints=DISC, options=options)


def valley_in_other_units(name, **options):
    disc = {"type": "ineq", "fun": lambda z: 1e7 * room(z / UNITS)}
    start = UNITS * [-0.5, 0.5]
    return minimize(lambda z: 1e-8 * rosen(z / UNITS), start, method=name, constraints=disc, options=options)


def sparse_discs(name, **options):
    def jac(x):
        return sp.hstack([sp.diags(2 * x[:PAIRS]), sp.diags(2 * x[PAIRS:])], "csr")

    discs = NonlinearConstraint(lambda x: x[:PAIRS] ** 2 + x[PAIRS:] ** 2, -np.inf, 1, jac)
    start = np.linspace(0, 0.5, 2 * PAIRS)
    return minimize(
        lambda x: np.sum((x - 1) ** 2), start, (), name, lambda x: 2 * (x - 1), constraints=discs, options=options
    )


def free_fit(name, **options):
    return least_squares(decay, [0.5, 0.2], method=name, options=options)


def constrained_fit(name, **options):
    product = NonlinearConstraint(np.prod, 6, 6)
    return least_squares(decay, [0.5, 0.2], bounds=(0, 20), method=name, constraints=product, options=options)


def smallest_circle(name, **options):
    points = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0], [2.0, 1.0]])
    return minimax(
        lambda x: np.sum((x - points) ** 2, axis=1), [-3, 5], method=name, bounds=[(-9, 9)] * 2, options=options
    )


SOLUTIONS = {
    valley: IN_DISC,
    valley_with_hessians: IN_DISC,
    valley_in_other_units: UNITS * IN_DISC,
    sparse_discs: np.full(2 * PAIRS, 0.5**0.5),
    free_fit: [2, 3],
    constrained_fit: [2, 3],
    smallest_circle: [2, 1],
}
each_solve = pytest.mark.parametrize("solve", SOLUTIONS, ids=lambda solve: solve.__name__)


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


def results_to_store(name):
    """By the solve's name, and the status."""
    results = {}
    for solve in SOLUTIONS:
        results[solve.__name__, "ITERATION_LIMIT"] = solve(name, history=True, maxiter=2)
        if solve is not sparse_discs:  # it is large
            results[solve.__name__, "SUCCESS"] = solve(name, history=True)
    outside = [DISC, LinearConstraint([1, 1], 3, np.inf)]
    results["conflict", "INFEASIBLE"] = minimize(
        rosen, [0, 0], method=name, constraints=outside, options={"history": True}
    )
    return results


@cache
def stored():
    return pickle.loads(STORED.read_bytes())


@each_solve
def test_a_stored_result_resumes_where_it_stopped(name, solve):
    earlier = stored()[name][solve.__name__, "ITERATION_LIMIT"]
    result = solve(name, warm_start=earlier, history=True)
    assert result.success, result.message
    assert_allclose(result.x, SOLUTIONS[solve], rtol=1e-3)
    assert_allclose(result.history[0]["fun"], earlier.history[-1]["fun"], rtol=1e-9)


def test_a_stored_result_reports(name):
    texts = {key: report(result) for key, result in stored()[name].items()}
    assert all(text.startswith(status) for (_, status), text in texts.items())
    assert "-0.1214" in texts["valley_with_hessians", "SUCCESS"]  # the disc's shadow price
    assert "fun[2]" in texts["smallest_circle", "SUCCESS"]
    assert "constraints[1]" in texts["conflict", "INFEASIBLE"]


@pytest.mark.slow
def test_a_stored_result_plots(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    results = stored()[name].values()
    figure = sqpmethods.plot(*results)
    curves = [line for line in figure.axes[0].lines if not line.get_label().startswith("_")]
    assert [len(line.get_xdata()) for line in curves] == [len(result.history) for result in results]
    pyplot.close(figure)


def test_a_stored_solution_has_a_covariance(name):
    result = stored()[name]["valley_with_hessians", "SUCCESS"]
    matrix = covariance(rosen, result, jac=rosen_der, hess=rosen_hess, constraints=DISC)
    assert_allclose(matrix, np.linalg.inv(rosen_hess(IN_DISC)), rtol=1e-2)  # the disc is hardly pressed


def test_termination_and_phases(name):
    result, stopped = valley(name), valley(name, maxiter=1)
    assert result.termination["test"] in TESTS
    assert result.termination["error"] <= result.termination["tolerance"]
    assert result.phases == {"interior_point": 0, name: result.nit, "bundle": 0}
    assert stopped.termination == {"test": None, "error": None, "tolerance": None}


def test_least_squares_has_scipys_fields_and_our_status(name):
    fit = least_squares(
        lambda p, y, weight: weight * (DESIGN @ p - y), [0, 0], "3-point", (-np.inf, [np.inf, 1.5]), name,
        x_scale="jac", args=(MEASURED,), kwargs={"weight": 2},
    )  # fmt: skip
    assert (fit.status, fit.success) == (Status.SUCCESS, True)
    assert_allclose(fit.x, [np.mean(MEASURED - 1.5 * TIMES), 1.5], rtol=1e-6)
    assert_allclose(fit.cost, 0.5 * fit.fun @ fit.fun)
    assert_allclose(fit.jac, 2 * DESIGN, atol=1e-5)
    assert_allclose(fit.grad, fit.jac.T @ fit.fun, atol=1e-5)
    assert fit.active_mask.tolist() == [0, 1]


def test_a_robust_loss_discounts_an_outlier():
    spoilt = 1 + 2 * TIMES + 50 * (TIMES == 1)
    assert_allclose(
        least_squares(lambda p: DESIGN @ p - spoilt, [0, 0], loss="cauchy", f_scale=0.1).x, [1, 2], atol=1e-3
    )


def test_curve_fit_with_an_equality():
    """A line through (1, 3), whose slope then has a closed form."""
    popt, pcov, info, _, ier = curve_fit(
        lambda t, a, b: a + b * t, TIMES, MEASURED, [0, 0], np.full(TIMES.size, 0.1), True,
        constraints=LinearConstraint([1, 1], 3, 3), full_output=True,
    )  # fmt: skip
    lever = TIMES - 1
    slope = lever @ (MEASURED - 3) / (lever @ lever)
    assert_allclose(popt, [3 - slope, slope], rtol=1e-6)
    assert_allclose(pcov, 0.01 / (lever @ lever) * np.array([[1, -1], [-1, 1]]), rtol=1e-4)
    assert (ier, info["result"].success, info["fvec"].shape) == (1, True, TIMES.shape)


def test_curve_fit_warns_of_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(OptimizeWarning):
        _, pcov = curve_fit(lambda t, a, b: (a + b) * t, TIMES, MEASURED)
    assert np.all(pcov.diagonal() > 1e6)


def test_covariance_of_multinomial_shares():
    counts = np.array([20, 30, 50])
    problem = {"bounds": [(1e-9, 1)] * 3, "constraints": {"type": "eq", "fun": lambda shares: shares.sum() - 1}}
    result = minimize(lambda shares: -counts @ np.log(shares), [0.3, 0.3, 0.4], **problem)
    matrix = covariance(lambda shares: -counts @ np.log(shares), result, **problem)
    assert_allclose(matrix, (np.diag(counts / 100) - np.outer(counts, counts) / 1e4) / 100, rtol=1e-3)


def test_sensitivity_to_a_radius():
    """The nearest point to (3, 4) is r (0.6, 0.8), at a squared distance of (5 - r)², with the multiplier 5 / r - 1."""

    def problem(p):
        disc = NonlinearConstraint(lambda x: x @ x, -np.inf, p[0] ** 2)
        return {"fun": lambda x: np.sum((x - [3, 4]) ** 2), "constraints": disc}

    slopes = sensitivity(problem, [2.0], minimize(x0=[0.1, 0.1], **problem([2.0])))
    assert_allclose([*slopes.x[:, 0], *slopes.fun, *slopes.v[0][0]], [0.6, 0.8, -6, -1.25], rtol=1e-3)


if __name__ == "__main__":
    assert sqpmethods.__version__ == "0.3.0"
    STORED.write_bytes(pickle.dumps({name: results_to_store(name) for name in NAMES}, protocol=4))
