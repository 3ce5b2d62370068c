"""Hundreds of dense variables, and thousands of sparse ones with no n-by-n array."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

from sqpmethods import Status, squid

from .banded import Banded
from .checks import assert_solved, assert_status
from .random_problems import around_a_solution
from .spies import Spy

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


def test_without_hessians_the_memory_is_limited(method):
    problem = Banded(N)
    assert_solved_sparsely(method, problem, problem.arguments(hessians=False))


def test_hessp_forms_no_matrix(method):
    problem = Banded(N)
    products = Spy(lambda x, p: problem.matrix @ p)
    assert_solved_sparsely(method, problem, {**problem.arguments(), "hess": None, "hessp": products})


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
