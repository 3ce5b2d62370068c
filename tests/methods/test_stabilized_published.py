"""The steps of Gill, Kungurtsev and Robinson's Algorithm 5, as published."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from sqpmethods import Status, stabilized
from sqpmethods._core.method import MethodState
from sqpmethods._core.qp.solver import QPSolver
from sqpmethods._methods.stabilized.merit import AugmentedLagrangian
from sqpmethods._methods.stabilized.paper import Direction, PrimalDualPoint, Stabilized
from tests.checks import assert_solved, assert_status
from tests.methods.common.scaled import problem_at
from tests.methods.test_stabilized import DEGENERATE, STATIONARY
from tests.problems import DISC, HS71, ISOLATED, MARATOS, NACTIVE, Problem
from tests.spies import assert_within_bounds, watch

# The projection of the origin on a line. Its multiplier is -1.
LINE = Problem(lambda x: 0.5 * (x @ x), [0, 0], eq=lambda x: [x[0] - 1], solution=[1, 0])


def published(problem, order=2, **options):
    return problem.trace(stabilized, order, as_published=True, history=True, **options)


@pytest.mark.parametrize("problem", [DISC, HS71, MARATOS], ids=["disc", "hs71", "maratos"])
def test_solves_within_the_bounds(problem, order):
    result, spies = watch(problem, stabilized, order, as_published=True, tol=1e-4)
    assert_solved(result, problem.solution, 1e-3)
    assert result.termination["test"] == "absolute_kkt"
    if problem.bounds:
        assert_within_bounds(spies, problem.bounds)


@pytest.mark.parametrize("name", DEGENERATE)
def test_solves_without_independent_constraints(name):
    assert_solved(published(DEGENERATE[name])[0], DEGENERATE[name].solution)


@pytest.mark.parametrize("name", STATIONARY)
def test_leaves_a_stationary_start(name):
    result, _ = published(STATIONARY[name])
    assert_status(result, Status.SUCCESS)
    assert_allclose(np.abs(result.x), STATIONARY[name].solution, atol=1e-5)


def test_2_15_follows_the_residual_below_its_first_value():
    """A step with μᴿ divides the errors in x and y by 1 + 1 / μᴿ. The residual is the error in x."""
    result, iterates = published(LINE, initial_regularization=0.5, gamma=0.6)
    errors, mus = 1 - iterates[:5, 0], [row["mu"] for row in result.history[:5]]
    assert_allclose(mus, np.minimum(0.5, errors**0.6))
    assert_allclose(errors[1:], (errors / (1 + 1 / np.array(mus)))[:-1])


def test_2_19_at_least_halves_the_regularisation_and_2_33_ends_at_an_m_iterate():
    result, _ = published(NACTIVE)
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(result.x, [-0.2, 0], atol=1e-5)
    rows = [row for row in result.history if row["kind"]]
    ratios = {kind: {new["mu"] / old["mu"] for old, new in pairwise(rows) if new["kind"] == kind} for kind in "MF"}
    assert ratios["M"] == {0.5}
    assert ratios["F"] <= {1}
    assert 0.5 * rows[-1]["mu"] < 1e-6


@pytest.mark.parametrize(("xi", "limit", "expected"), [(0.25, 9, 0.25), (3, 9, 3), (3, 2, 2)])
def test_2_24_takes_a_step_of_length_xi_or_to_the_first_bound(xi, limit, expected):
    problem = Problem(lambda x: -0.5 * xi * x[0] ** 2, [0], bounds=[(-limit, limit)])
    assert abs(published(problem, maxiter=1)[1][1, 0]) == pytest.approx(expected)


@pytest.mark.parametrize(("gamma_s", "expected"), [(0.1, 1), (0.3, 0.5)])
def test_2_26_demands_a_share_of_the_negative_curvature(gamma_s, expected):
    """The full step gains 0.1, where the model promises 0.5."""
    problem = Problem(lambda x: 0.4 * x[0] ** 4 - 0.5 * x[0] ** 2, [0])
    assert abs(published(problem, gamma_s=gamma_s, maxiter=1)[1][1, 0]) == pytest.approx(expected)


@pytest.mark.parametrize(("gamma_s", "expected"), [(0.05, -0.8), (0.15, 0.1)])
def test_2_26_demands_a_share_of_the_slope(gamma_s, expected):
    """With the identity as its model, the full step gains a tenth of what the slope promises."""
    problem = Problem(lambda x: 0.9 * x[0] ** 2, [1])
    assert published(problem, 1, gamma_s=gamma_s, maxiter=1)[1][1, 0] == pytest.approx(expected)


def test_the_curvature_of_the_model_is_that_of_the_doubly_augmented_matrix():
    """(1.12), with our sign of y, and for another μ than that of the subproblem."""
    H, A, y, mu = np.diag([2.0, 3, 1]), np.array([[1.0, 2, 0], [0, 1, -1]]), np.array([0.3, -2]), 0.4
    constraint = LinearConstraint(A, [1, 2], [1, 2])
    problem, point = problem_at([1.0, 1, 1], lambda x: 0.5 * x @ H @ x, H.dot, constraints=constraint)
    state = MethodState(SimpleNamespace(exact=lambda *_: H, multipliers=None))
    method = Stabilized(problem, QPSolver(), None, state, Stabilized.Constants(), 1e-6)
    descent = method.solve_convex_qp(point, H, AugmentedLagrangian(np.ones(2), 0.1, has_slacks=False))
    direction = Direction(descent.step.d, descent.step.y)
    v, B = np.append(direction.p, direction.new_y - y), np.block([[H + 2 / mu * A.T @ A, -A.T], [-A, mu * np.eye(2)]])
    assert method.model_curvature(PrimalDualPoint(point, y, 1, 1), descent, direction, mu) == pytest.approx(v @ B @ v)


def test_2_30_waits_for_a_small_regularisation():
    """The start is the solution, so μᴿ halves from 1e-4 until it is within 1e-6."""
    result, iterates = published(Problem(lambda x: x @ x, [0, 0]))
    assert_solved(result, [0, 0], 0)
    assert (len(iterates) - 1, result.nfev) == (7, 1)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_undefined_value_halves_the_step():
    """Newton's step from 4 is -12."""
    result, iterates = published(Problem(lambda x: x[0] - np.log(x[0]), [4]))
    assert iterates[1, 0] == pytest.approx(1)
    assert_solved(result, [1])


def test_it_ends_where_every_trial_is_undefined():
    result = stabilized(lambda x: 1.0 if x[0] == 1 else np.nan, [1.0], jac=np.ones_like, as_published=True)
    assert_status(result, Status.STALLED)
    assert result.x == [1]


def test_every_kind_of_iterate_occurs():
    runs = [published(problem)[0] for problem in (HS71, NACTIVE, ISOLATED)]
    assert {row["kind"] for run in runs for row in run.history} - {None} == set("VOMF")
