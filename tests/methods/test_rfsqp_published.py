"""The steps of Lawrence and Tits's Algorithm RFSQP, as published. conformance/ compares it with their Table 1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import Status, rfsqp
from tests.checks import assert_solved, assert_status, slacks
from tests.problems import DISC, HS71, UNIQUE, Problem
from tests.spies import watch

# From the bottom of the unit disc, with the gradient (-0.1, 1).
ON_THE_BOUNDARY = DISC.but(f=lambda x: x[1] - 0.1 * x[0], x0=[0, -1])


def trials(spy, problem):
    return [x - problem.x0 for x in spy.points[1:]]


@pytest.mark.parametrize("problem", [DISC, DISC.but(x0=[5, -7]), HS71], ids=["inside", "outside", "equality"])
def test_solves_without_calling_the_objective_outside(problem, order):
    result, spies = watch(problem, rfsqp, order, as_published=True, tol=1e-5)
    assert_solved(result, problem.solution, 1e-4)
    assert min(slacks(problem.but(eq=None), x).min() for x in spies["fun"].points) >= 0


def test_the_first_phase_detects_infeasibility(order):
    result, spies = watch(UNIQUE, rfsqp, order, as_published=True)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, UNIQUE.solution, atol=1e-3)
    assert spies["fun"].points == []


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5])
def test_the_first_tilt_is_the_tolerance(epsilon):
    """The constraint is active, so ∇g·d = η ∇f·d."""
    _, spies = watch(ON_THE_BOUNDARY, rfsqp, as_published=True, tol=epsilon, maxiter=1)
    d = trials(spies["fun0"], ON_THE_BOUNDARY)[0]
    assert -2 * d[1] == pytest.approx(epsilon * (d[1] - 0.1 * d[0]), rel=1e-5)


def test_gamma_may_exceed_the_slope_of_the_objective():
    """With η = 1, minimise ‖d‖² / 2 + γ subject to -10 d[0] <= γ and -d[0] - d[1] <= γ. Only the second is active."""
    problem = Problem(lambda x: -10 * x[0], [0, 0], ineq=lambda x: [x[0] + x[1]])
    _, spies = watch(problem, rfsqp, as_published=True, epsilon_l=1, maxiter=1)
    assert_allclose(trials(spies["fun0"], problem)[0], [1, 1], rtol=1e-4)


def test_the_correction_aims_inside_an_almost_active_constraint():
    """g(x + d) + ∇g(x)·dᶜ = -min(‖d‖ / 100, ‖d‖ to the power τ)."""
    _, spies = watch(ON_THE_BOUNDARY, rfsqp, as_published=True, maxiter=1)
    d, corrected = trials(spies["fun0"], ON_THE_BOUNDARY)[:2]
    end = ON_THE_BOUNDARY.x0 + d
    assert end @ end - 1 - 2 * (corrected - d)[1] == pytest.approx(-np.linalg.norm(d) / 100)


def test_a_constraint_that_is_not_almost_active_halves_the_step_and_doubles_its_tilt():
    """At the centre of the disc its gradient is zero, so d is minus that of the objective."""
    problem = DISC.but(x0=[0, 0])
    result, spies = watch(problem, rfsqp, as_published=True, history=True, maxiter=1)
    assert_allclose(trials(spies["fun0"], problem)[:4], np.outer([1, 1 / 2, 1 / 4, 1 / 8], [6, 8]))
    assert_allclose([row["tilt"] for row in result.history], [1e-6, 2e-6])


def test_the_run_goes_on_until_the_step_is_short():
    """(4.1). With exact Hessians the gradient of this flat quartic is within the tolerance long before that."""
    result = Problem(lambda x: x[0] ** 4, [1]).solve(rfsqp, 2, as_published=True, history=True, tol=1e-3)
    assert_status(result, Status.SUCCESS)
    assert result.history[-1]["d_norm"] <= 1e-3 < result.history[-2]["d_norm"]
    assert result.history[-2]["optimality"] < 1e-3
