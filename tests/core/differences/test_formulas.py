"""Each difference formula against derivatives worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint

from sqpmethods._core.differences.formulas import (
    complex_step_partials,
    difference_quotient,
    partials_along_axes,
    perturbed_values,
)
from sqpmethods._core.differences.jacobian import Differences
from sqpmethods._safeguards.feasible_moves import interior_direction
from tests.core.differences.setups import batch_of, problem_of, stencil_of
from tests.spies import Spy


@pytest.mark.parametrize("offsets", [(0.5, -0.5), (0.25, 0.5), (-1.0, -3.0), (0.1, -0.7)])
def test_two_offsets_are_exact_for_a_parabola(offsets):
    assert difference_quotient([3 * t + 7 * t**2 for t in offsets], offsets) == pytest.approx(3)


@pytest.mark.parametrize(
    ("central", "one_sided", "error"),
    [(False, False, lambda h: h / 2), (True, False, lambda h: h**2 / 6), (True, True, lambda h: -(h**2) / 3)],
    ids=["forward", "central", "one-sided"],
)
@pytest.mark.parametrize("h", [1e-2, 1e-3])
def test_the_truncation_error_is_taylors(central, one_sided, error, h):
    """Every derivative of exp is one at zero."""
    x = np.zeros(1)
    batch = batch_of(np.exp, x)
    estimate = partials_along_axes(batch.user, batch.sample, np.ones(1), x, np.array([0]), x + h, central, one_sided)
    assert estimate.item() - 1 == pytest.approx(error(h), rel=2 * h)


def test_a_step_turns_back_at_a_bound_and_shrinks_between_two():
    x, bounds = np.array([0.0, 1.0, 0.0, 0.01, 0.5]), [(-1, 1), (-1, 1), (0, 1), (0, 0.05), (0.5, 0.5)]
    user, steps = problem_of(x, bounds=bounds), np.full(5, 0.1)
    assert_allclose(perturbed_values(user, x, steps, central=False), [[0.1, 0.9, 0.1, 0.05, 0.5]])
    assert_allclose(
        perturbed_values(user, x, steps, central=True), [[0.1, 0.9, 0.1, 0.03, 0.5], [-0.1, 0.8, 0.2, 0.05, 0.5]]
    )


def test_the_complex_step_is_exact_to_rounding_and_counts_its_calls():
    x = np.array([0.3, 1.7])
    (function,) = batch_of(lambda x: [np.exp(x[0]) * x[1], np.sin(x[1])], x).functions
    partials = complex_step_partials(function, x, np.arange(2), np.full(2, 1e-20))
    assert_allclose(partials.T, [[1.7 * np.exp(0.3), np.exp(0.3)], [0, np.cos(1.7)]], rtol=1e-15)
    assert function.nfev == 1 + 2


def test_the_interior_direction_is_the_shortest():
    """The third normal does not bind."""
    assert_allclose(interior_direction(np.array([[1.0, 0.0], [0.0, 1.0], [2.0, 2.0]])), [-1, -1])
    assert_allclose(interior_direction(np.array([[3.0, 4.0]])), [-3 / 25, -4 / 25])


def test_opposite_normals_leave_no_interior_direction():
    assert interior_direction(np.array([[1.0, 2.0], [-1.0, -2.0]])) is None


@pytest.mark.parametrize(("central", "tolerance"), [(False, 1e-5), (True, 1e-7)])
def test_the_gradient_at_the_tip_of_a_cone_in_which_no_axis_lies(central, tolerance):
    normals, x = np.array([[1.0, -2.0], [-2.0, 1.0]]), np.zeros(2)
    cost = Spy(lambda x: np.exp(2 * x[0] - 3 * x[1]))
    user = problem_of(x, cost, NonlinearConstraint(lambda x: normals @ x, -np.inf, 0, keep_feasible=True))
    gradient, _ = Differences(user).gradient_and_jacobians(x, x.tobytes(), stencil_of(2, central), True)
    assert_allclose(gradient, [2, -3], atol=tolerance)
    assert_array_equal(np.array(cost.points) @ normals.T <= 0, True)
