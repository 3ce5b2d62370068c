"""Hundreds of dense variables, and thousands of sparse ones with no n-by-n array."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, linprog, minimize
from scipy.sparse.linalg import aslinearoperator

from sqpmethods import Status, report, rfsqp, squid
from tests.banded import Banded
from tests.checks import assert_solved, assert_status
from tests.random_problems import around_a_solution
from tests.spies import Spy

N = 3000
SQUARE = 8 * N * N  # the bytes of one dense Hessian


def measured(method, arguments):
    """The result, and the most bytes that Python and NumPy held at once."""
    import piqp  # noqa: F401
    import qdldl  # noqa: F401

    tracemalloc.start()
    try:
        return minimize(**arguments, method=method), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_solved_sparsely(method, problem, arguments):
    result, peak = measured(method, arguments)
    assert_solved(result, problem.solution, 1e-3)
    assert peak < SQUARE / 3
    return result


def test_sparse_derivatives_stay_sparse(method):
    problem = Banded(N)
    result = assert_solved_sparsely(method, problem, problem.arguments())
    assert_allclose(result.v[0], problem.prices, atol=1e-3)
    assert result.nit <= 15


def test_hessians_are_differenced_only_where_quasi_newton_steps_are_slow():
    """A chain of springs has a condition number of about n², and a stiff wall beside it brings that down to five."""

    def energy(x, wall):
        stretch = np.diff(x, prepend=0.0)
        return stretch @ stretch + wall * x @ x - 2 * x[-1], 2 * (wall * x - np.diff(stretch, append=1.0))

    easy, hard = (minimize(energy, np.zeros(1000), (wall,), jac=True, method=squid) for wall in (1.0, 0.0))
    assert easy.success
    assert easy.sparsity == []
    assert easy.njev <= 30
    assert_solved(hard, np.arange(1.0, 1001), 1e-3)
    assert [each["colours"] for each in hard.sparsity] == [3]
    assert hard.njev < 1000  # a step of L-BFGS can set only one more spring in motion


@pytest.mark.usefixtures("no_patience_with_quasi_newton_steps")
def test_without_hessians_their_patterns_are_found(method):
    problem = Banded(N)
    result = assert_solved_sparsely(method, problem, problem.arguments(hessians=False))
    found = [(each["constraints"], each["nonzeros"]) for each in result.sparsity if each["hessian"]]
    assert ([0], N) in found
    if method is not rfsqp:  # it starts on the boundary of its constraints, and may not probe the objective beyond
        assert ([], problem.matrix.nnz) in found
        assert "the Hessian of fun" in report(result)
        assert result.nit <= 15


def test_small_multipliers_of_light_terms_are_kept():
    """Each variable is drawn to its target, and x² <= 1 holds it back with the multiplier weight * (target - 1)."""
    rng = np.random.default_rng(0)
    target, weight = rng.choice([0.5, 1.1, 2.0], N), 10 ** rng.uniform(-3, 3, N)
    result = minimize(
        lambda x: (weight @ (x - target) ** 2, 2 * weight * (x - target)),
        np.zeros(N),
        jac=True,
        constraints=NonlinearConstraint(np.square, -np.inf, 1, jac=lambda x: sparse.diags_array(2 * x)),
        method=squid,
    )
    assert_allclose(result.v[0], weight * np.maximum(target - 1, 0), rtol=0.1)


def test_without_the_search_the_memory_is_limited():
    problem = Banded(N)
    arguments = {**problem.arguments(hessians=False), "options": {"detect_sparsity": False}}
    assert not assert_solved_sparsely(squid, problem, arguments).sparsity


@pytest.mark.usefixtures("no_patience_with_quasi_newton_steps")
def test_a_variable_that_meets_all_others_takes_one_more_colour():
    """Each x[i] is drawn to the last variable and to its own target, so the last is the mean of the targets."""
    targets = np.linspace(0, 2, 499)

    def cost(z):
        pulls, gaps = z[:-1] - z[-1], z[:-1] - targets
        return pulls @ pulls + gaps @ gaps, 2 * np.append(pulls + gaps, -pulls.sum())

    result = minimize(cost, np.zeros(500), jac=True, method=squid)
    assert_solved(result, np.append((targets + 1) / 2, 1))
    assert [(each["nonzeros"], each["colours"]) for each in result.sparsity] == [(3 * 500 - 2, 2)]


@pytest.mark.parametrize("has_products", [False, True])
def test_a_dense_hessian_is_left_to_limited_memory(has_products):
    """The added term is least at the solution, and joins every pair of variables."""
    problem = Banded(500)
    arguments = problem.arguments() | {
        "fun": lambda x: problem.cost(x) + np.sum(x - problem.solution) ** 2 / 500,
        "jac": lambda x: problem.gradient(x) + np.sum(x - problem.solution) / 250,
        "hess": None,
        "hessp": (lambda x, p: problem.matrix @ p + p.sum() / 250) if has_products else None,
    }
    result = minimize(**arguments, method=squid)
    assert_solved(result, problem.solution, 1e-3)
    assert not result.sparsity


def test_hessp_forms_no_matrix(method):
    problem = Banded(N)
    products = Spy(lambda x, p: problem.matrix @ p)
    result = assert_solved_sparsely(method, problem, {**problem.arguments(), "hess": None, "hessp": products})
    assert result.nit <= 15


def test_linear_operators_form_no_matrix(method):
    problem = Banded(N)
    arguments = problem.arguments(hess=lambda x, v: aslinearoperator(sparse.diags(2 * (problem.pattern.T @ v))))
    assert_solved_sparsely(method, problem, {**arguments, "hess": lambda x: aslinearoperator(problem.matrix)})


def test_hessp_serves_a_small_problem_as_hess_does(method):
    problem = Banded(20)
    arguments = problem.arguments()
    result = minimize(**{**arguments, "hess": None, "hessp": lambda x, p: problem.matrix @ p}, method=method)
    assert_solved(result, problem.solution)
    assert result.nhev > 0
    assert result.nit == minimize(**arguments, method=method).nit


def test_memory_grows_in_step_with_the_size():
    (_, small), (result, large) = (measured(squid, Banded(n).arguments()) for n in (1500, 15000))
    assert_solved(result, Banded(15000).solution, 1e-3)
    assert large <= 13 * small


@pytest.mark.parametrize("n", [100, 1000])
def test_a_banded_jacobian_costs_a_few_calls_at_any_size(method, n):
    problem = Banded(n)
    rows = Spy(problem.rows)
    arguments = problem.arguments(hessians=False, fun=rows, jac="2-point", finite_diff_jac_sparsity=problem.pattern)
    result = minimize(**arguments, method=method)
    assert_solved(result, problem.solution, 1e-3)
    assert len(rows.points) <= 12 * (result.nit + 3)
    assert all(np.all((problem.bounds.lb <= x) & (x <= problem.bounds.ub)) for x in rows.points)


def test_a_sparse_problem_that_is_infeasible(method):
    """The disc of x[500] and x[501] has a radius below 2.2."""
    problem = Banded(600)
    arguments = problem.arguments()
    arguments["constraints"].append(LinearConstraint(sparse.eye(600, format="csr")[[500]], 2.5, np.inf))
    result = minimize(**arguments, method=method)
    assert_status(result, Status.INFEASIBLE)
    assert (2, 0) in [(item["constraint"], item["row"]) for item in result.conflict]
    assert len(result.conflict) <= 3


def test_a_dense_jacobian_that_is_mostly_zeros(method):
    problem = Banded(500)
    result = minimize(**problem.arguments(jac=lambda x: problem.jacobian(x).toarray()), method=method)
    assert_solved(result, problem.solution, 1e-3)


@pytest.mark.parametrize("hessians", [False, True], ids=["gradients", "hessians"])
def test_a_hundred_dense_variables(method, hessians):
    problem = around_a_solution(np.random.default_rng(1), 100, curved=False)
    cost, rows, planes = problem.f, problem.ineq, problem.eq
    levels = planes.normals @ problem.solution
    result = minimize(
        cost,
        problem.x0,
        jac=lambda x: cost.slope + cost.matrix @ (x - cost.centre),
        hess=(lambda x: cost.matrix) if hessians else None,
        method=method,
        bounds=problem.bounds,
        constraints=[
            LinearConstraint(rows.normals, rows.normals @ problem.solution - rows.offsets, np.inf),
            LinearConstraint(planes.normals, levels, levels),
        ],
    )
    assert_solved(result, problem.solution, 1e-3)


def test_far_more_constraints_than_variables(method):
    """The point of a regular 2000-gon nearest (3, 0) is the middle of a side."""
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    sides = LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles)]), -np.inf, 1)
    result = minimize(lambda x: (x[0] - 3) ** 2 + x[1] ** 2, [-2, 5], method=method, constraints=sides)
    assert_solved(result, [1, 0], 1e-4)


@pytest.mark.parametrize("interior_start", [True, False])
def test_the_interior_point_phase_shows_in_the_log_and_in_the_phases(method, interior_start):
    problem = Banded(500)
    result = minimize(**problem.arguments(), method=method, options={"history": True, "interior_start": interior_start})
    assert_solved(result, problem.solution, 1e-4)
    assert any(row.get("barrier") for row in result.history) == interior_start
    assert [row["nit"] for row in result.history] == list(range(result.nit + 1))
    assert (result.phases["interior_point"] > 0) == interior_start
    assert sum(result.phases.values()) == result.nit


@pytest.mark.usefixtures("no_patience_with_quasi_newton_steps")
@pytest.mark.parametrize("hessians", [True, False])
def test_the_interior_start_and_the_search_for_hessians_keep_feasible(hessians):
    problem = Banded(500)
    cost, gradient = Spy(problem.cost), Spy(problem.gradient)
    arguments = problem.arguments(hessians, keep_feasible=True) | {"fun": cost, "jac": gradient}
    start = np.maximum(0.5 * problem.solution, problem.bounds.lb)
    result = minimize(**arguments | {"x0": start}, method=squid, options={"history": True})
    assert_solved(result, problem.solution, 1e-3)
    assert result.phases["interior_point"]
    for x in cost.points + gradient.points:
        assert np.all(problem.rows(x) <= problem.radii)
        assert np.all((problem.bounds.lb <= x) & (x <= problem.bounds.ub))


@pytest.mark.parametrize("interior_start", [True, False])
def test_a_concave_objective_on_circles(interior_start):
    """Each pair lies on the unit circle, where -2 a² - b² is least at a = 1. Its Hessian is negative definite."""
    n = 400
    weights, pairs = np.resize([2.0, 1.0], n), sparse.kron(sparse.eye(n // 2), np.ones((1, 2)), format="csr")
    circles = NonlinearConstraint(
        lambda x: pairs @ x**2,
        1,
        1,
        jac=lambda x: pairs @ sparse.diags(2 * x),
        hess=lambda x, v: sparse.diags(2 * (pairs.T @ v)),
    )
    result = minimize(
        lambda x: -weights @ x**2,
        np.linspace(0.3, 2, n),
        jac=lambda x: -2 * weights * x,
        hess=lambda x: sparse.diags(-2 * weights),
        bounds=Bounds(0, 5),
        constraints=circles,
        method=squid,
        options={"interior_start": interior_start},
    )
    assert_solved(result, np.resize([1.0, 0.0], n), 1e-3)


@pytest.mark.parametrize("n", [1000, 4000])
def test_a_singular_hessian_on_a_variable_in_every_constraint(n):
    """All variables are capped by one more, which costs its value."""
    targets = 3 * np.random.default_rng(0).random(n)
    cap = brentq(lambda t: 2 * np.maximum(targets - t, 0).mean() - 1, 0, 3)
    result = minimize(
        lambda z: z[-1] + np.mean((z[:-1] - targets) ** 2),
        np.append(np.zeros(n), 1),
        jac=lambda z: np.append(2 * (z[:-1] - targets) / n, 1),
        hess=lambda z: sparse.diags(np.append(np.full(n, 2 / n), 0)),
        constraints=LinearConstraint(sparse.hstack([sparse.eye(n), -np.ones((n, 1))]), ub=0),
        method=squid,
    )
    assert_solved(result, np.append(np.minimum(targets, cap), cap), 1e-4)


def test_thousands_of_violated_constraints_need_no_square_of_them(method):
    """The line nearest a parabola on [-1, 1], by the worst error, is Chebyshev's: 1/2, with that error."""
    s, ones = np.linspace(-1, 1, 3001), np.ones(3001)
    rows = LinearConstraint(np.vstack([np.c_[ones, s, ones], np.c_[-ones, -s, ones]]), np.append(s**2, -(s**2)))
    arguments = {"fun": lambda z: z[2], "x0": np.zeros(3), "jac": lambda z: np.eye(3)[2], "constraints": rows}
    result, peak = measured(method, arguments)
    assert_solved(result, [0.5, 0.0, 0.5], 1e-5)
    assert peak < SQUARE / 3


def test_thousands_of_inconsistent_constraints():
    """The least violation is that of the simplex method."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((1500, 4)), rng.standard_normal(1500)
    result = minimize(lambda x: x @ x, np.ones(4), constraints=LinearConstraint(A, ub=b), method=squid)
    least = -linprog(b, A_eq=A.T, b_eq=np.zeros(4), bounds=(0, 1)).fun  # by duality
    assert_status(result, Status.INFEASIBLE)
    assert_allclose(np.maximum(A @ result.x - b, 0).sum(), least, rtol=1e-6)


def test_a_large_dense_qp_with_few_free_variables():
    """The nearest point of the simplex, in the metric I + 1 1.T, which on the simplex is the Euclidean one."""
    n = 600
    target, H = np.linspace(0, 1, n), np.eye(n) + 1
    level = brentq(lambda t: np.maximum(target - t, 0).sum() - 1, 0, 1)
    result = minimize(
        lambda x: (0.5 * x @ H @ x - target @ x, H @ x - target),
        np.full(n, 1 / n),
        jac=True,
        hess=lambda x: H,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones((1, n)), 1, 1),
        method=squid,
    )
    assert_solved(result, np.maximum(target - level, 0), 1e-8)
    assert result.nit <= 2


def test_a_dense_hessian_beyond_the_dense_path_is_refused(monkeypatch):
    monkeypatch.setattr("sqpmethods._large.user_problem.MAX_DENSE_VARIABLES", 100)
    H = np.eye(101) + 1
    with pytest.raises(ValueError, match=r"hess returned a dense array .* must be sparse"):
        minimize(lambda x: (0.5 * x @ H @ x, H @ x), np.ones(101), jac=True, hess=lambda x: H, method=squid)
