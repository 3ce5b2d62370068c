"""The numerical parts of a fit, each alone."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, approx_fprime

from sqpmethods._core.qp.problem import QP
from sqpmethods._tools.fitting.factored_qp import FactoredQPSolver
from sqpmethods._tools.fitting.gauss_newton import convexified_factor, levenberg_marquardt_shift, sized_secant_update
from sqpmethods._tools.fitting.loss import LOSSES, Loss
from sqpmethods._tools.fitting.residuals import Linearisation
from sqpmethods._tools.fitting.trust_region import TrustRegion
from tests.methods.common.scaled import problem_at

SQUARES = Loss("linear", 1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_the_derivatives_of_its_cost(name):
    loss, residuals = Loss(name, 2.0), np.array([-5.0, -0.7, 0.1, 1.1, 3.0])
    first, roots = loss.derivatives(residuals, residuals)
    assert_allclose(first, approx_fprime(residuals, loss.cost), atol=1e-6)
    second = approx_fprime(residuals, lambda r: loss.derivatives(r, r)[0]).diagonal()
    assert_allclose(1.0 if roots is None else roots**2, np.maximum(second, 0), atol=1e-6)


@pytest.mark.parametrize("name", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("previous", [None, -50.0])
def test_the_model_of_a_residual_that_is_still_moving_lies_above_its_cost(name, previous):
    loss, residual = Loss(name, 2.0), np.array([5.0])
    (slope,), (root,) = loss.derivatives(residual, previous)
    for move in np.linspace(-20, 20, 41):
        assert loss.cost(residual + move) <= loss.cost(residual) + slope * move + 0.5 * (root * move) ** 2 + 1e-12


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("rows", [2, 50])
def test_the_factor_taken_in_blocks_is_that_of_the_whole_jacobian(wrap, rows, rng, monkeypatch):
    monkeypatch.setattr("sqpmethods._tools.fitting.residuals.JACOBIAN_BLOCK_ENTRIES", 28)
    J = rng.normal(size=(rows, 4))
    R = Linearisation(np.ones(rows), wrap(J), SQUARES).factor
    assert_allclose(R, np.triu(R), atol=0)
    assert_allclose(R.T @ R, J.T @ J, atol=1e-12)


def test_the_secant_update_meets_the_secant_equation_and_shrinks_with_the_residuals(rng):
    S, (s, change) = np.diag([4.0, 5, 6]), rng.normal(size=(2, 3))
    updated = sized_secant_update(S, s, change, s + 0.1 * change)
    assert_allclose(updated @ s, change)
    assert_allclose(updated, updated.T)
    assert np.abs(sized_secant_update(S, s, 1e-9 * change, s)).max() < 1e-7


@pytest.mark.parametrize("C", [np.diag([1.0, 0, 2]), np.diag([-0.1, 0.3, 0.0])], ids=["convex", "indefinite"])
def test_a_positive_definite_sum_is_factored_as_it_is(C, rng):
    R = np.triu(rng.normal(size=(3, 3))) + 3 * np.eye(3)
    factor = convexified_factor(R, C, np.zeros((0, 3)), np.zeros(3, dtype=bool))
    assert_allclose(factor.T @ factor, R.T @ R + C, atol=1e-12)


def test_an_indefinite_sum_keeps_its_curvature_along_the_working_set():
    C, J = np.diag([-5.0, 0.5, -0.5]), np.array([[1.0, 0.1, 0]])
    factor, Z = convexified_factor(np.eye(3), C, J, np.array([False, False, False, True])), null_space(J)
    assert np.abs(factor.diagonal()).min() > 0.01
    assert_allclose(Z.T @ factor.T @ factor @ Z, Z.T @ (np.eye(3) + C) @ Z, atol=1e-10)


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("radius", [1e-3, 1.0, 1e9])
def test_the_shift_brings_the_step_to_the_radius(radius, is_constrained, rng):
    R, g, normal = np.triu(rng.normal(size=(4, 4))) * [1, 0.1, 1e-2, 1e-3], rng.normal(size=4), np.ones((1, 4))
    problem, point = problem_at(np.zeros(4), lambda x: g @ x, lambda x: g, constraints=LinearConstraint(normal, 0, 0))
    region = TrustRegion(problem)
    region.radius = radius
    shift = levenberg_marquardt_shift(R, point, np.array([False] * 4 + [is_constrained]), region)
    Z = null_space(normal) if is_constrained else np.eye(4)
    length = np.linalg.norm(np.linalg.solve(Z.T @ (R.T @ R + shift * np.eye(4)) @ Z, Z.T @ g))
    assert length <= 1.05 * radius
    assert shift == 0 if radius == 1e9 else length >= 0.999 * radius


def test_a_factored_qp_is_solved_where_its_hessian_is_singular_in_floating_point():
    """It minimises ‖R (d - target)‖², with a bound that stops the last variable one short of its target."""
    R, target, solver = np.array([[1.0, 1, 0], [0, 1e-9, 0], [0, 0, 1]]), np.array([-1.0, 1, 3]), FactoredQPSolver()
    H = solver.matrix_of(R)
    assert np.linalg.matrix_rank(H) == 2
    upper = np.array([np.inf, np.inf, 2, 10])
    step = solver.solve(QP(H, -R.T @ (R @ target), np.ones((1, 3)), np.full(4, -np.inf), upper))
    assert_allclose(step.d, [-1, 1, 2], atol=1e-6)
    assert_allclose(step.multipliers, [0, 0, 1, 0], atol=1e-9)
