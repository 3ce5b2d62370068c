"""The measured reduced Hessian and its Newton step, against linear algebra on the exact Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hilbert, null_space

from sqpmethods._large.qp.solver import LargeQPSolver
from sqpmethods._methods.common.hessian.quasi_newton import QuasiNewtonModel
from sqpmethods._safeguards.examination.first_order import RecentIterates
from sqpmethods._safeguards.examination.neighbourhood import Neighbourhood
from sqpmethods._safeguards.examination.newton_step import NewtonStep
from sqpmethods._safeguards.examination.reduced_model import MAX_MEASURED_DIRECTIONS, Measurement, NotMeasurable
from tests.methods.common.scaled import problem_at
from tests.problems import eq, ineq
from tests.random_problems import positive_definite

GIVEN = pytest.mark.parametrize("is_given", [True, False], ids=["gradients", "values"])


@pytest.fixture(autouse=True)
def floating_point_settings_of_the_driver():
    with np.errstate(all="ignore"):
        yield


def newton_step(x, fun, jac, **arguments):
    """All x here are at most one, so that every typical magnitude is one."""
    problem, point = problem_at(np.array(x, dtype=float), fun, jac, **arguments)
    solver = LargeQPSolver()
    kkt = RecentIterates(problem, point.x).best_first_order_error(point, None, solver, 1e-6)
    near = Neighbourhood(problem, solver, point, kkt.multipliers, kkt.lengths, kkt.error)
    return NewtonStep(near, Measurement(near).whole(QuasiNewtonModel(problem)))


def quadratic(H, centre, is_given=True, least=1.0):
    """The function and its gradient."""
    return lambda x: least + 0.5 * (x - centre) @ H @ (x - centre), (lambda x: H @ (x - centre)) if is_given else None


def on_a_plane(H, rng, is_given=True):
    """The step from near the minimiser of a quadratic under two equalities, the exact step, and the null space."""
    n = len(H)
    A, centre, x = rng.normal(size=(2, n)), rng.uniform(-0.5, 0.5, n), rng.uniform(-0.5, 0.5, n)
    Z = null_space(A)

    def exact_step(x):
        return -Z @ np.linalg.solve(Z.T @ H @ Z, Z.T @ H @ (x - centre))

    x = x + 0.99 * exact_step(x)
    plane = eq(lambda z: A @ (z - x), jac=lambda z: A)
    return newton_step(x, *quadratic(H, centre, is_given), constraints=plane), exact_step(x), Z


@GIVEN
@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_on_a_plane(seed, is_given):
    rng = np.random.default_rng(seed)
    H = positive_definite(rng, 6)
    step, d, Z = on_a_plane(H, rng, is_given)
    directions = step.model.directions
    assert_allclose(directions.T @ directions, Z @ Z.T, atol=1e-9)
    assert_allclose(step.model.curvatures, np.linalg.eigvalsh(Z.T @ H @ Z), rtol=1e-2 if not is_given else 1e-7)
    assert_allclose(step.d, d, atol=(1e-2 if not is_given else 1e-7) * np.abs(d).max())
    assert_allclose(step.decrease, 0.5 * d @ H @ d, rtol=1e-2)
    assert np.all(step.model.curvatures > step.model.resolutions)


@GIVEN
def test_a_linear_objective_has_the_curvature_of_its_constraint(is_given):
    """On a circle of radius r, -x[0] is -r cos(s / r) in the arc length s. Newton's step in s is -r tan(s / r)."""
    radius, angle = 0.5, 1e-3
    x, tangent = radius * np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
    circle = eq(lambda x: x @ x - radius**2, jac=(lambda x: 2 * x) if is_given else None)
    step = newton_step(x, lambda x: -x[0], (lambda x: np.array([-1.0, 0])) if is_given else None, constraints=circle)
    assert_allclose(step.model.curvatures, [np.cos(angle) / radius], rtol=1e-3)
    assert_allclose(step.d, -radius * np.tan(angle) * tangent, rtol=1e-3)
    assert_allclose(step.decrease, radius * (1 - np.cos(angle)), rtol=1e-3)
    assert_allclose(step.line_search().x, [radius, 0], atol=1e-6)


@GIVEN
def test_the_small_eigenvalues_of_an_ill_conditioned_hessian(is_given):
    """Those of Hilbert's matrix of order 7 span a factor of 5e8."""
    H, centre = hilbert(7), np.linspace(-0.5, 0.5, 7)
    eigenvalues, vectors = np.linalg.eigh(H)
    factor, x = (vectors * np.sqrt(eigenvalues)).T, centre + 0.05 * vectors[:, 0]
    jac = (lambda x: H @ (x - centre)) if is_given else None
    step = newton_step(x, lambda x: 1e-10 + 0.5 * np.sum((factor @ (x - centre)) ** 2), jac)
    assert_allclose(step.model.curvatures, eigenvalues, rtol=0.02)
    assert_allclose(x + step.d, centre, atol=1e-3)


def test_a_large_null_space_is_measured_in_a_krylov_subspace():
    rng = np.random.default_rng(0)
    H = positive_definite(rng, 60)
    step, d, Z = on_a_plane(H, rng)
    directions = step.model.directions
    assert 1 < len(directions) <= MAX_MEASURED_DIRECTIONS
    assert_allclose(directions @ directions.T, np.eye(len(directions)), atol=1e-9)
    assert_allclose(directions @ Z @ Z.T, directions, atol=1e-7)
    assert_allclose(directions @ H @ directions.T, np.diag(step.model.curvatures), atol=1e-6)
    assert_allclose(step.decrease, 0.5 * d @ H @ d, rtol=1e-3)
    assert np.linalg.norm(step.d - d) <= 0.03 * np.linalg.norm(d)
    assert step.model.is_complete


def test_a_krylov_subspace_is_not_built_from_forward_differences():
    rng = np.random.default_rng(0)
    with pytest.raises(NotMeasurable):
        on_a_plane(positive_definite(rng, 40), rng, is_given=False)


@GIVEN
def test_a_saddle_shows_its_direction_of_negative_curvature(is_given):
    """The eigenvalues are -1 along (1, -1) and 3 along (1, 1)."""
    step = newton_step([0, 0], *quadratic(np.array([[1.0, 2], [2, 1]]), np.zeros(2), is_given))
    assert_allclose(step.model.curvatures, [-1, 3], rtol=1e-2)
    assert_allclose(abs(step.model.directions[0] @ [1, -1]), np.sqrt(2), rtol=1e-4)


@GIVEN
def test_an_active_bound_is_left_out_of_the_null_space(is_given):
    functions = quadratic(np.diag([2.0, 5]), np.array([-1, 0.3]), is_given)
    step = newton_step([0, 0.3001], *functions, bounds=[(0, 1), (0, 1)])
    assert step.near.active.tolist() == [True, False]
    assert_allclose(step.model.curvatures, [5], rtol=1e-2)
    assert_allclose(step.d, [0, -1e-4], rtol=1e-2)


def test_the_step_stops_at_an_inactive_constraint():
    """The nearest point to (0.5, 0.5) with x[0] <= 0.2. The squared distance falls from 0.5 to 0.09."""
    wall = ineq(lambda x: 0.2 - x[0], jac=lambda x: [-1.0, 0])
    step = newton_step([0, 0], *quadratic(2 * np.eye(2), np.full(2, 0.5)), constraints=wall)
    assert_allclose(step.d, [0.2, 0.5], atol=1e-6)
    assert_allclose(step.decrease, 0.41, rtol=1e-6)


def test_no_model_is_measured_across_a_kink():
    with pytest.raises(NotMeasurable):
        newton_step([0.5, 0.5], lambda x: 1 + np.abs(x - 0.5).sum(), None)
