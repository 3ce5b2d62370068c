"""Jacobians by column and by colour, each alone against the analytic one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, OptimizeWarning

from sqpmethods._large.differences.by_colour import ColouredDifferences, detect_and_colour
from sqpmethods._parallel.differences import ParallelBatch, ParallelDifferences
from tests.core.differences.setups import SineSums, batch_of, problem_of, stencil_of
from tests.spies import Spy

N = 60
X = np.linspace(-1, 1, N)
TRIDIAGONAL = np.eye(N) + 2 * np.eye(N, k=1) - 3 * np.eye(N, k=-1)
BOX = [(-1, 1)] * N  # X touches it at both ends
each_scheme = pytest.mark.parametrize(
    ("central", "tolerance"), [(False, 3e-7), (True, 1e-9)], ids=["forward", "central"]
)


def by_column(differences, x, central=False):
    stencil = stencil_of(x.size, central)
    return differences.jacobians(x, np.full(x.size, stencil.step), stencil, {})[0]


def by_colour(differences, x, central=False):
    stencil = stencil_of(x.size, central)
    return differences.jacobians(x, np.full(x.size, stencil.step), stencil, {})[0].toarray()


@each_scheme
def test_by_column_takes_one_or_two_calls_for_each_variable_within_the_bounds(central, tolerance):
    function = Spy(SineSums(TRIDIAGONAL))
    jacobian = by_column(batch_of(function, X, BOX), X, central)
    assert_allclose(jacobian, function.function.jacobian(X), atol=tolerance)
    assert len(function.points) == 1 + (2 * N if central else N)
    assert np.abs(function.points).max() <= 1


@each_scheme
def test_by_column_turns_back_at_the_edges_of_a_domain(central, tolerance):
    x = np.array([1.0, 2.0])
    batch = batch_of(lambda x: [x[0] ** 2 * x[1] if x[0] <= 1 and x[1] >= 2 else np.nan], x)
    assert_allclose(by_column(batch, x, central), [[4, 1]], atol=tolerance)


def test_by_column_checks_unused_variables_with_one_call_until_one_is_used():
    function = Spy(lambda x: [x[0] + max(x[0], 0) * x[-1]])
    differences = batch_of(function, X)
    differences.skips_unused = True
    by_column(differences, X)
    before = len(function.points)
    assert_allclose(by_column(differences, X / 2), np.eye(1, N), atol=1e-7)
    assert len(function.points) - before == 3  # at x, with all the unused variables, and with the first
    assert_allclose(by_column(differences, -X)[0, [0, -1]], [0, 1], atol=1e-7)


@each_scheme
def test_by_colour_takes_a_call_or_two_for_each_colour_and_one_for_the_check(central, tolerance):
    function = Spy(SineSums(TRIDIAGONAL))
    differences = ColouredDifferences(batch_of(function, X, BOX), sp.csr_array(TRIDIAGONAL), is_given=True)
    assert_allclose(by_colour(differences, X, central), function.function.jacobian(X), atol=tolerance)
    assert len(function.points) == 1 + (6 if central else 3) + 1
    assert np.abs(function.points).max() <= 1


@each_scheme
@pytest.mark.parametrize("column", [30, 31, 32])
def test_by_colour_finds_an_entry_that_its_pattern_lacks_whatever_its_colour(central, tolerance, column):
    function = SineSums(TRIDIAGONAL.copy())
    function.a[5, column] = 0.01
    differences = ColouredDifferences(batch_of(function, X), sp.csr_array(TRIDIAGONAL), is_given=True)
    with pytest.warns(OptimizeWarning, match=rf"lacks entry \(5, {column}\)"):
        assert_allclose(by_colour(differences, X, central), function.jacobian(X), atol=tolerance)
    assert_array_equal(differences.pattern.toarray() > 0, function.a != 0)


def test_by_colour_stores_a_dense_linear_row_and_needs_no_colours_for_it():
    sparse, weights = SineSums(TRIDIAGONAL), np.linspace(1, 2, N)
    differences = detect_and_colour(batch_of(lambda x: np.append(sparse(x), weights @ x), X), X, np.ones(N), False)
    assert differences.colours.max() + 1 == 3
    assert_allclose(by_colour(differences, X / 2), np.vstack([sparse.jacobian(X / 2), weights]), atol=3e-7)


def test_a_dense_jacobian_is_not_coloured():
    assert detect_and_colour(batch_of(SineSums(np.ones((3, N))), X), X, np.ones(N), False) is None


@each_scheme
def test_the_gradient_and_the_jacobian_come_from_shared_points(central, tolerance):
    x, cost, constraint = X[:4], Spy(lambda x: np.exp(x).sum()), Spy(SineSums(TRIDIAGONAL[:3, :4]))
    user = problem_of(x, cost, NonlinearConstraint(constraint, -np.inf, 0))
    gradient, (jacobian,) = ParallelDifferences(user).gradient_and_jacobians(
        x, x.tobytes(), stencil_of(4, central), True
    )
    assert_allclose(gradient, np.exp(x), atol=tolerance)
    assert_allclose(jacobian, constraint.function.jacobian(x), atol=tolerance)
    assert_array_equal(cost.points, constraint.points)


def test_a_batch_calls_all_its_functions_at_one_point_before_the_next():
    log, x = [], np.zeros(2)
    user = problem_of(x, Spy(np.sum, log, "f"), NonlinearConstraint(Spy(lambda x: 2 * x, log, "c"), -np.inf, 0))
    values = ParallelBatch(user, [user.objective, *user.functions], None).sample([x + 1, x + 2])
    assert_array_equal(values, [[2, 2, 2], [4, 4, 4]])
    assert [name for name, _ in log] == ["f", "c"] * 3
