"""Sparse Hessians from differences and from products, against the exact ones, and solves that depend on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from scipy.sparse.linalg import spsolve

from sqpmethods import squid
from sqpmethods._core.user.budget import Budget
from sqpmethods._large.differences.hessian import NotSparse, SparseCurvature
from sqpmethods._large.user_problem import SparseAwareProblem
from tests.checks import assert_solved

N = 150
ONES = np.ones(N)
PATTERNS = {
    "diagonal": (np.eye(N), 1),
    "band": (np.eye(N) + np.eye(N, k=1), 3),
    "arrow": (np.eye(N) + np.eye(N)[0], 2),
    "scattered": (np.eye(N) + np.eye(N)[np.random.default_rng(0).permutation(N)], 5),
}


def objective_curvature(A, has_products, x):
    """For the sum of max(A x, 0)**3, whose terms appear as they become positive."""

    def exact(x):
        return A.T @ np.diag(6 * np.maximum(A @ x, 0)) @ A

    def gradient(x):
        return A.T @ (3 * np.maximum(A @ x, 0) ** 2)

    hessp = (lambda x, p: exact(x) @ p) if has_products else None
    user = SparseAwareProblem(lambda x: 0.0, x, (), gradient, None, hessp, None, (), Budget())
    curvature = SparseCurvature(user, [user.objective])
    assert curvature.find_pattern(x, ONES)
    return curvature, exact


both_sources = pytest.mark.parametrize("has_products", [False, True])


@both_sources
@pytest.mark.parametrize("name", PATTERNS)
def test_the_hessian_of_the_objective(name, has_products):
    A, colours = PATTERNS[name]
    curvature, exact = objective_curvature(A, has_products, ONES)
    for x in (ONES, np.linspace(1, 3, N)):
        assert_allclose(curvature.hessian(x, ONES, np.array([2.0])).toarray(), 2 * exact(x), rtol=1e-4)
    assert curvature.colouring.count <= colours
    assert curvature.revisions == 0


@pytest.mark.parametrize(("offset", "most"), [(0, 3), (1, 7), (40, 7)])
def test_a_hessian_on_a_few_diagonals_is_found_in_a_few_gradients(offset, most):
    A = np.eye(N) + np.eye(N, k=offset)
    curvature, exact = objective_curvature(A, False, ONES)
    assert curvature.user.objective.njev <= most
    assert np.array_equal(curvature.colouring.pattern.toarray() != 0, exact(ONES) != 0)


def test_one_weak_entry_off_the_diagonals_is_found():
    A = np.vstack([np.eye(N), 0.1 * (np.eye(N)[3] + np.eye(N)[77])])
    curvature, exact = objective_curvature(A, False, ONES)
    assert_allclose(curvature.hessian(ONES, ONES, np.ones(1)).toarray(), exact(ONES), rtol=1e-4)


def test_differences_are_renewed_where_the_latest_step_shows_them_wrong():
    """The first variable's curvature falls to a tenth, over moves that are tiny beside those of the others."""
    weights, start = np.append(1e-3, np.zeros(N - 1)), np.append(1e-2, ONES[1:])
    user = SparseAwareProblem(
        lambda x: 0.0, start, (), lambda x: np.where(weights, weights * x**2, x), None, None, None, (), Budget()
    )
    curvature = SparseCurvature(user, [user.objective])
    assert curvature.find_pattern(start, ONES)
    for x in (start, 5 * weights, weights):
        hessian = curvature.hessian(x, ONES, np.ones(1))
    assert hessian[0, 0] == pytest.approx(2e-6, rel=1e-3)


@both_sources
def test_entries_that_appear_later_are_added(has_products):
    start, later = np.where(np.arange(N) < 50, 1.0, -2.0), np.linspace(1, 3, N)
    curvature, exact = objective_curvature(PATTERNS["band"][0], has_products, start)
    for x in (start, later):
        assert_allclose(curvature.hessian(x, ONES, np.ones(1)).toarray(), exact(x), rtol=1e-4)
    assert curvature.revisions == 1


@both_sources
def test_a_hessian_that_fills_in_is_reported(has_products):
    curvature, _ = objective_curvature(np.vstack([np.eye(N), -ONES / 10]), has_products, ONES)
    curvature.hessian(ONES, ONES, np.ones(1))
    with pytest.raises(NotSparse):
        curvature.hessian(np.linspace(-3, 1, N), ONES, np.ones(1))


def test_several_constraints_share_their_differences():
    def product(i):
        return NonlinearConstraint(
            lambda x: x[i] * x[i + 1], 0, 1, jac=lambda x: x[i + 1] * np.eye(N)[i] + x[i] * np.eye(N)[i + 1]
        )

    user = SparseAwareProblem(
        lambda x: 0.0, ONES, (), None, None, None, None, [product(i) for i in range(20)], Budget()
    )
    curvature, weights = SparseCurvature(user, user.functions), np.arange(1.0, 21)
    assert curvature.find_pattern(ONES, ONES)
    upper = np.diag(np.pad(weights, (0, N - 21)), 1)
    for x in (ONES, 3 * ONES):
        assert_allclose(curvature.hessian(x, ONES, weights).toarray(), upper + upper.T, rtol=1e-6)
    assert user.functions[0].nhev == 1  # a quadratic's differences are taken once
    assert user.objective.nfev < 20


@pytest.mark.parametrize(("n", "weight"), [(400, 1.0), (900, 0.01), (600, 2.0)])
def test_a_penalty_that_is_zero_at_the_start(method, n, weight):
    target = np.linspace(1, 2, n)

    def cost(x):
        excess = max(x.sum() - n, 0)
        return np.sum((x - target) ** 2) + weight * excess**2, 2 * (x - target) + 2 * weight * excess

    result = minimize(cost, np.zeros(n), jac=True, bounds=Bounds(0, 3), method=method, options={"maxiter": 300})
    assert_solved(result, target - weight * (target.sum() - n) / (weight * n + 1), 1e-3)


@pytest.mark.parametrize(("n", "level"), [(400, 5.0), (700, -30.0), (1200, 300.0)])
def test_a_hessian_that_is_singular_at_the_start(method, n, level):
    """Smoothing with Huber's loss. Far from the data only the smoothness term is curved, and it ignores a constant."""
    data = level + np.sin(np.linspace(0, 9, n)) + 0.2 * np.random.default_rng(0).standard_normal(n)
    D = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n), format="csr")

    def cost(x):
        clipped = np.clip(x - data, -1, 1)
        return clipped @ (x - data - clipped / 2) + 0.05 * np.sum((D @ x) ** 2), clipped + 0.1 * D.T @ (D @ x)

    result = minimize(cost, np.zeros(n), jac=True, method=method)
    assert_solved(result, spsolve(sparse.csc_matrix(sparse.eye(n) + 0.1 * D.T @ D), data), 1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("no_patience_with_quasi_newton_steps")
def test_many_small_constraints_do_not_multiply_the_calls_of_the_objective():
    """Each variable is drawn to 2, and kept within its own constraint x² <= 1."""
    n = 400
    units = np.eye(n)
    discs = [
        {"type": "ineq", "fun": lambda x, i=i: 1 - x[i] ** 2, "jac": lambda x, i=i: -2 * x[i] * units[i]}
        for i in range(n)
    ]
    result = minimize(
        lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)), np.zeros(n), jac=True, constraints=discs, method=squid
    )
    assert_solved(result, np.ones(n))
    assert result.nfev <= 80
    assert [each["constraints"] for each in result.sparsity] == [[], list(range(n))]
