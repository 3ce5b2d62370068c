"""`covariance` against the closed forms of textbook likelihoods."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from sqpmethods import covariance, least_squares, minimize
from tests.spies import Spy
from tests.tools.fitting.models import NOISE, residuals

COUNTS = np.array([20.0, 30, 50])
SHARES = COUNTS / COUNTS.sum()


def multinomial(order):
    derivatives = {"jac": lambda p, k: -k / p, "hess": lambda p, k: np.diag(k / p**2)}
    return {
        "fun": lambda p, k: -k @ np.log(p),
        "args": (COUNTS,),
        "bounds": [(1e-9, 1)] * 3,
        "constraints": LinearConstraint(np.ones(3), 1, 1),
        **dict(list(derivatives.items())[:order]),
    }


def solved(x0, **problem):
    result = minimize(x0=x0, **problem)
    assert result.success, result.message
    return {"result": result, **{name: value for name, value in problem.items() if name != "method"}}


def test_multinomial_shares(method, order):
    matrix = covariance(**solved([0.3, 0.3, 0.4], method=method, **multinomial(order)))
    assert_allclose(matrix, (np.diag(SHARES) - np.outer(SHARES, SHARES)) / COUNTS.sum(), rtol=1e-4)


@pytest.mark.parametrize(("location", "scale", "constant"), [(0, 1, 0), (1e4, 1e-2, 0), (0, 1e-7, 0), (3e6, 1e6, 1e5)])
def test_a_normal_sample_in_any_units(location, scale, constant):
    sample = location + scale * NOISE

    def nll(p):
        return constant + sample.size * np.log(p[1]) + 0.5 * np.sum((sample - p[0]) ** 2) / p[1] ** 2

    matrix = covariance(**solved([location + scale, 2 * scale], fun=nll, bounds=[(None, None), (0.1 * scale, None)]))
    assert_allclose(matrix * sample.size / sample.var(), np.diag([1, 0.5]), atol=2e-3)


def test_a_narrow_peak_far_from_the_origin_gets_short_steps():
    """At a step that suits the size of x, this likelihood is nothing like a parabola."""
    matrix = covariance(**solved([1000.001], fun=lambda x: np.log1p(((x[0] - 1000) / 0.01) ** 2)))
    assert_allclose(matrix, [[0.5e-4]], rtol=1e-4)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_the_constraints_curvature_counts(order, keep_feasible):
    """A mean direction: along the circle, the von Mises likelihood has the curvature 5, all of it the constraint's."""
    fun = Spy(lambda x: -(x @ [3, 4]))
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=keep_feasible)
    derivatives = {"jac": lambda x: -np.array([3.0, 4]), "hess": lambda x: np.zeros((2, 2))}
    if order:
        disc.jac, disc.hess = lambda x: 2 * x, (lambda x, v: 2 * v * np.eye(2)) if order == 2 else None
    matrix = covariance(**solved([0, 0], fun=fun, constraints=disc, **dict(list(derivatives.items())[:order])))
    assert_allclose(matrix, np.outer([0.8, -0.6], [0.8, -0.6]) / 5, rtol=1e-3)
    assert not keep_feasible or max(x @ x for x in fun.points) <= 1


@pytest.mark.parametrize("score", [0.5, 2.9, 3.1])
@pytest.mark.parametrize("as_bound", [False, True])
def test_an_inequality_removes_variance_beyond_three_standard_errors_of_its_multiplier(score, as_bound):
    """Without it, the estimate of x[0] would lie `score` standard errors below zero."""
    free = np.array([[4.0, 3], [3, 9]])
    H, centre = np.linalg.inv(free), np.array([-2 * score, 1])
    limit = {"bounds": [(0, 99), (-99, 99)]} if as_bound else {"constraints": LinearConstraint([7, 0], 0)}
    matrix = covariance(**solved([1, 1], fun=lambda x: 0.5 * (x - centre) @ H @ (x - centre), **limit))
    assert_allclose(matrix, np.diag([0, 1 / H[1, 1]]) if score > 3 else free, atol=1e-4)


def test_a_curved_inequality_that_is_hardly_pressed_adds_no_curvature():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    problem = solved([0, 0], fun=lambda x: 0.5 * np.sum((x - [1.2, 1.6]) ** 2), constraints=disc)
    assert_allclose(covariance(**problem), np.eye(2), atol=1e-5)


def test_a_variable_pressed_against_its_bound_has_no_variance_and_is_never_moved_across():
    H = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
    fun = Spy(lambda x: 0.5 * x @ H @ x + 9 * x[0] + x[1])
    problem = solved([1, 1, 1], fun=fun, bounds=[(0, 9), (-9, 9), (-9, 9)])
    matrix = covariance(**problem)
    assert_allclose(matrix, np.pad(np.linalg.inv(H[1:, 1:]), (1, 0)), rtol=1e-6)
    assert min(x[0] for x in fun.points) >= 0
    assert np.array_equal(fun.points[-1], problem["result"].x)


def test_the_gradient_may_come_with_the_value():
    problem = solved([1.0, 2], fun=lambda x: (np.cosh(x).sum() * 4, np.sinh(x) * 4), jac=True)
    assert_allclose(covariance(**problem), np.eye(2) / 4, atol=1e-8)


def test_takes_a_result_of_least_squares():
    result = least_squares(residuals, [1, 1, 1])
    matrix = covariance(lambda p: 0.5 * np.sum(residuals(p) ** 2), result)
    assert_allclose(matrix, np.linalg.inv(result.jac.T @ result.jac), rtol=0.1)


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_curved_line_of_solutions_is_named(has_jac):
    def jac(x):
        return np.array([2 * (x[0] * x[1] - 4) * x[1], 2 * (x[0] * x[1] - 4) * x[0], x[2]])

    problem = solved([1, 1, 1], fun=lambda x: (x[0] * x[1] - 4) ** 2 + x[2] ** 2 / 2, jac=jac if has_jac else None)
    with pytest.warns(OptimizeWarning, match=r"singular.*\(x\[0\]: 1, x\[1\]: -[\d.]+\)"):
        matrix = covariance(**problem)
    assert np.isinf(matrix.diagonal()[:2]).all()
    assert matrix[2, 2] == pytest.approx(1)


def test_a_variable_that_does_not_enter_is_named():
    with pytest.warns(OptimizeWarning, match=r"\(x\[1\]: 1\)"):
        assert covariance(**solved([1, 1], fun=lambda x: 7 + x[0] ** 2))[0, 0] == pytest.approx(0.5)


def test_a_weakly_active_constraint_is_named(order):
    derivatives = dict(list({"jac": lambda x: x, "hess": lambda x: np.eye(2)}.items())[:order])
    halves = [LinearConstraint([1, 0], -5, 5), LinearConstraint([[1, -1], [1, 1]], [-9, 0], 9)]
    problem = solved([1, 2], fun=lambda x: x @ x / 2, constraints=halves, **derivatives)
    with pytest.warns(OptimizeWarning, match=r"one-sided.*constraints\[1\].*1.*lower"):
        assert_allclose(covariance(**problem), np.eye(2), atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"args": (2 * COUNTS,)}, "fun is 205"),
        ({"constraints": ()}, r"sizes \[1\], and these have \[\]"),
        ({"constraints": LinearConstraint([1, 2, 3], 1, 1)}, r"constraints\[0\] is 2.3\d* at result.x"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 2)}, "does not lie on|nothing balances"),
        ({"bounds": [(0.25, 1)] * 3}, "outside the bounds"),
    ],
)
def test_refuses_the_result_of_another_problem(changes, words):
    with pytest.raises(ValueError, match=f"result is not a solution of this problem.*({words})"):
        covariance(**{**solved([0.3, 0.3, 0.4], **multinomial(0)), **changes})


def test_refuses_a_problem_without_the_bounds_that_held_the_result():
    problem = solved([2, 2], fun=lambda x: x @ x, bounds=[(1, 9), (-9, 9)])
    with pytest.raises(ValueError, match=r"result is not a solution.*x\[0\]"):
        covariance(**{**problem, "bounds": None})


def test_refuses_a_failure_and_the_results_of_other_solvers():
    problem = multinomial(0)
    with pytest.raises(ValueError, match=r"result must be a success.*Iteration limit"):
        covariance(result=minimize(x0=[0.3, 0.3, 0.4], options={"maxiter": 1}, **problem), **problem)
    with pytest.raises(TypeError, match="result must be the result of one of sqpmethods"):
        covariance(result=scipy.optimize.minimize(x0=[0.3, 0.3, 0.4], **problem), **problem)


def test_refuses_a_solution_on_a_kink():
    X = np.column_stack([np.ones(NOISE.size), np.linspace(-1, 1, NOISE.size)])
    problem = solved([0, 0], fun=lambda p: np.abs(X @ (p - [1, 2]) - NOISE).sum())
    with pytest.raises(ValueError, match="lies on a kink"):
        covariance(**problem)


@pytest.mark.parametrize("has_jac", [False, True])
def test_warns_of_a_kink_that_the_run_never_noticed(has_jac):
    smooth = solved([1.0, 1], fun=lambda x: x @ x, jac=lambda x: 2 * x, hess=lambda x: 2 * np.eye(2))
    centre = smooth["result"].x[1]
    jac = (lambda x: 2 * x + [0, np.sign(x[1] - centre)]) if has_jac else None
    with pytest.warns(OptimizeWarning, match=r"may be wrong.*along x\[1\] disagree"):
        covariance(lambda x: x @ x + abs(x[1] - centre), smooth["result"], jac=jac)


def test_warns_of_a_wrong_hessian():
    problem = solved([1.0, 1], fun=lambda x: x @ x, jac=lambda x: 2 * x)
    with pytest.warns(OptimizeWarning, match=r"along x\[0\] disagree"):
        covariance(**problem, hess=lambda x: np.diag([1.0, 2]))


def test_noise_in_the_likelihood_lengthens_the_steps():
    def nll(x):
        return 5 + 2 * np.sum((x - 3) ** 2) + 1e-8 * np.sin(1e13 * x @ [1, 1.7])

    assert_allclose(covariance(**solved([2.0, 4], fun=nll)), np.eye(2) / 4, atol=2e-3)


def test_refuses_more_variables_than_a_full_matrix_can_have():
    problem = solved(np.ones(5001), fun=lambda x: x @ x, jac=lambda x: 2 * x)
    with pytest.raises(ValueError, match=r"5,001 variables.*5,000"):
        covariance(**problem)
