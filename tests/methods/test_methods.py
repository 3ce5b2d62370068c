"""What each of the five methods must do, with every order of derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sqpmethods import Status
from tests.checks import assert_kkt, assert_solved, assert_status
from tests.problems import DISC, HS71, ISOLATED, MARATOS, VALLEY, Problem

SOLVABLE = {
    "unconstrained": VALLEY.but(x0=[-1.2, 1], ineq=None, bounds=None, solution=[1, 1]),
    "one variable": Problem(lambda x: np.exp(x[0]) - 2 * x[0], [3], solution=[np.log(2)]),
    "bounds alone": DISC.but(ineq=None, bounds=[(-1, 2), (-np.inf, 9)], solution=[2, 4]),
    "inequality": DISC,
    "far infeasible start": DISC.but(x0=[-300, 200]),
    "equality": DISC.but(eq=DISC.ineq, ineq=None),
    "bounds, an equality and an inequality": HS71,
    "start outside the bounds": HS71.but(x0=[-2, 9, 7, 0]),
    "linear programme": Problem(
        lambda x: -x[0] - 2 * x[1],
        [0, 0],
        ineq=lambda x: [4 - x[0] - x[1], 6 - x[0] - 3 * x[1]],
        bounds=[(0, np.inf)] * 2,
        solution=[3, 1],
    ),
    "no objective": Problem(lambda x: 0 * x[0], [2, 3], eq=lambda x: [x @ x - 2, x[0] - x[1]], solution=[1, 1]),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_solves(method, order, name):
    problem = SOLVABLE[name]
    result = problem.solve(method, order)
    assert_solved(result, problem.solution, 1e-4)
    assert_kkt(problem, result.x)


def test_detects_infeasibility(method, order):
    result = ISOLATED.solve(method, order)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, ISOLATED.solution, atol=1e-3)


@pytest.mark.parametrize("angle", [0.1, 1, 2.5])
def test_does_not_crawl_on_the_maratos_example(method, order, angle):
    result = MARATOS.but(x0=[np.cos(angle), np.sin(angle)]).solve(method, order)
    assert_solved(result, MARATOS.solution, 1e-4)
    assert result.nit <= 30


@pytest.mark.parametrize("orders", [(2, 0, 1), (0, 2, 2), (1, 2, 0), (2, 2, 1)], ids=str)
def test_takes_any_mixture_of_derivatives(method, orders):
    arguments = HS71.arguments(orders[0])
    arguments["constraints"] = [HS71.arguments(order)["constraints"][i] for i, order in enumerate(orders[1:])]
    assert_solved(minimize(**arguments, method=method), HS71.solution, 1e-4)


def test_multipliers_make_the_lagrangian_stationary(method, order):
    """At (0.6, 0.8) the gradient is (-4.8, -6.4), which is 4 times that of 1 - x @ x."""
    result = DISC.solve(method, order)
    assert_allclose(result.multipliers, [4], rtol=1e-4)
    assert_allclose(result.v[0], [-4], rtol=1e-4)
    assert_allclose(result.jac, [-4.8, -6.4], rtol=1e-4)


def test_a_tolerance_finer_than_the_arithmetic_still_succeeds(method):
    result = HS71.solve(method, 0, ftol=1e-15)
    assert_solved(result, HS71.solution, 1e-6)


def test_a_tight_tolerance_is_met(method):
    result = VALLEY.solve(method, gtol=1e-10)
    assert_solved(result, VALLEY.solution, 1e-9)
    assert result.optimality <= 1e-10


@pytest.mark.parametrize("start", [0, 1e-6])
@pytest.mark.parametrize(("n", "total"), [(3, 1e3), (2, 1e8), (1, 3e10), (3, 1e12), (3, -7e13)])
def test_a_plane_far_from_the_start_is_reached(method, n, total, start):
    result = Problem(lambda x: x @ x, [start] * n, eq=lambda x: [x.sum() - total]).solve(method)
    assert result.success, result.message
    assert result.x == pytest.approx([total / n] * n)
