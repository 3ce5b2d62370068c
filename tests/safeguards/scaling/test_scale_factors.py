"""The parts of the scaling procedure, each against values worked out from its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqpmethods._safeguards.scaling.equilibration import Changes, balanced_lengths
from sqpmethods._safeguards.scaling.function_scaling import function_scales
from sqpmethods._safeguards.scaling.rescale import rescaled
from sqpmethods._safeguards.scaling.scale_factors import nearest_powers_of_two, reciprocal_power_of_two, scale_factors
from sqpmethods._safeguards.scaling.variable_scaling import guess_scales
from tests.methods.common.scaled import problem_at
from tests.problems import ineq

INF = np.inf


@pytest.fixture(autouse=True)
def floating_point_settings_of_the_driver():
    with np.errstate(all="ignore"):
        yield


# Powers of two


def test_the_nearest_power_of_two_is_nearest_in_the_logarithm():
    magnitudes = 10 ** np.random.default_rng(0).uniform(-60, 60, 200)
    assert_array_equal(nearest_powers_of_two(magnitudes), 2 ** np.round(np.log2(magnitudes)))


def test_the_square_of_a_scale_factor_neither_overflows_nor_vanishes():
    squares = np.append(nearest_powers_of_two(np.array([1e-300, 1e300])), reciprocal_power_of_two(1e-300)) ** 2
    assert np.all((squares > 0) & (squares < INF))


@pytest.mark.parametrize(("magnitude", "factor"), [(1, 1), (1.99, 1), (2, 0.5), (1000, 2**-9), (1e-3, 1024)])
def test_the_reciprocal_power_brings_a_magnitude_between_one_and_two(magnitude, factor):
    assert reciprocal_power_of_two(magnitude) == factor


@pytest.mark.parametrize("copies", [1, 20], ids=["short vector", "long vector"])
def test_only_unusual_magnitudes_are_scaled(copies):
    ordinary = [0, 0.1, 3, 10, INF, np.nan]
    assert scale_factors(np.tile(ordinary, copies), (0.1, 10)) is None
    factors = scale_factors(np.tile([*ordinary, 1e-3, 1e6], copies), (0.1, 10))
    assert_array_equal(factors, np.tile([1] * 6 + [2**-10, 2**20], copies))


# Equilibration


def changes_of(linear, quadratic=0.0):
    """From matrices with a row for the objective and for each constraint."""
    linear = np.array(linear, dtype=float)
    quadratic = np.broadcast_to(quadratic, linear.shape)
    entries = (linear + quadratic).nonzero()
    return Changes(*entries, linear[entries], quadratic[entries])


def balanced(linear, known, quadratic=0.0, widths=INF, violations=0.0, values=None):
    (functions, n), known = np.shape(linear), np.array(known, dtype=float)
    widths, violations = np.zeros(n) + widths, np.zeros(functions) + violations
    return balanced_lengths(changes_of(linear, quadratic), known, np.ones(n), widths, violations, values)


def test_the_length_for_a_level_solves_the_quadratic():
    """3 t = 10, 2.5 t² = 10, and 3 t + t² = 10."""
    changes = changes_of([[3, 0, 3]], [[0, 2.5, 1]])
    assert_allclose(changes.lengths_for(np.array([10.0])), [10 / 3, 2, 2])
    assert_allclose(changes.over(np.array([10 / 3, 2, 2])), 10)


def test_the_second_order_changes_of_a_separable_quadratic_are_its_coefficients():
    linear, quadratic = np.array([3.0, -1]), np.array([5.0, 0.25])
    problem, point = problem_at(
        np.zeros(2), lambda x: linear @ x + quadratic @ x**2, lambda x: linear + 2 * quadratic * x
    )
    problem.differentiate(near := problem.evaluate(np.array([0.01, -0.4])))
    changes = Changes.of_second_order(point, near, np.array([1.0, 40]))
    assert_allclose([changes.linear, changes.quadratic], [np.abs(linear), quadratic])


def test_an_unknown_length_changes_the_function_as_much_as_a_known_one():
    """The known variable changes the objective by 2 * 5, and the others by 1e-6 t and 1e3 t²."""
    assert_allclose(balanced([[2, 1e-6, 0]], [5, 0, 0], quadratic=[[0, 0, 1e3]]), [5, 1e7, 0.1])


def test_the_lengths_that_two_functions_ask_for_are_averaged_geometrically():
    assert_allclose(balanced([[1, 1e-2], [1, 1e-6]], [1, 0]), [1, 1e4])


def test_lengths_pass_along_a_chain_of_constraints():
    assert_allclose(balanced([[1, 0, 0], [1, 1e-3, 0], [0, 1, 1e-3]], [2, 0, 0]), [2, 2e3, 2e6])


def test_a_known_length_grows_only_if_it_is_weak_in_every_function():
    """It then gets half of the function's greatest change."""
    assert_allclose(balanced([[1, 1e-6]], [1, 1]), [1, 5e5])
    assert_allclose(balanced([[1, 1e-6], [1, 1]], [1, 1]), [1, 1])


@pytest.mark.parametrize("known", [0, 1])
def test_no_length_grows_beyond_the_width_of_the_bounds(known):
    assert_allclose(balanced([[1, 1e-6]], [1, known], widths=[INF, 30]), [1, 30])


def test_a_far_violation_overrules_the_magnitude_of_the_start():
    assert_allclose(balanced([[0], [2]], [1], violations=[0, 1e7], values=np.array([0, 1e7])), [5e6])


def test_lengths_follow_the_variables_units_and_ignore_the_functions():
    rng = np.random.default_rng(0)
    linear, quadratic, known = rng.uniform(0.1, 9, (3, 4)), rng.uniform(0, 1, (3, 4)), np.array([2, 0, 0.01, 0])
    units, factors = 10 ** rng.uniform(-12, 12, 4), 10 ** rng.uniform(-12, 12, (3, 1))
    lengths = balanced(factors * linear / units, known * units, factors * quadratic / units**2)
    assert_allclose(lengths, balanced(linear, known, quadratic) * units, rtol=1e-12)


# The variables' and the functions' scale factors


def guessed(x0, bounds=None):
    return guess_scales(problem_at(np.array(x0, dtype=float), bounds=bounds)[0].user)


def test_the_guess_is_the_magnitude_of_the_start():
    assert guessed([0, 0.01, -100]).x is None
    assert_array_equal(guessed([0, 3, -1e6, 1e-6]).x, [1, 1, 2**20, 2**-20])


def test_the_guess_for_a_start_at_zero_is_the_width_of_close_bounds():
    assert_array_equal(guessed([0, 0], [(0, 1e-6), (-5, 5)]).x, [2**-20, 1])


def test_narrow_bounds_far_from_zero_give_an_origin():
    scales = guessed([1e6, 2], [(1e6 - 500, 1e6 + 500), (0, 5)])
    assert_array_equal([scales.x, scales.origin], [[1024, 1], [1e6, 0]])


@pytest.mark.parametrize(("slope", "factor"), [(1e-9, 2**30), (0.1, 1), (100, 1), (1e9, 2**-29)])
def test_an_objective_with_an_unusual_gradient_is_scaled_to_one(slope, factor):
    scales = function_scales(*problem_at(np.ones(1), lambda x: slope * x[0], lambda x: np.array([slope])))
    assert scales.f == factor


def test_a_gradient_that_is_small_only_near_a_minimum_is_not_scaled_up():
    assert function_scales(*problem_at(np.full(3, 1e-9), lambda x: 50 * x @ x, lambda x: 100 * x)).f == 1


def test_each_constraint_is_scaled_by_its_own_gradient():
    A = np.array([[2.0**-30, 0], [1, 3], [5, 2.0**30]])
    scales = function_scales(*problem_at(np.zeros(2), constraints=ineq(lambda x: A @ x, jac=lambda x: A)))
    assert_array_equal(scales.c, [2**30, 1, 2**-30])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_measurement_finds_the_unit_of_a_variable_that_starts_at_zero(unit):
    units = np.array([1, unit])
    problem, point = rescaled(
        *problem_at(np.array([1.0, 0]), lambda x: np.sum((x / units - 2) ** 2), lambda x: 2 * (x / units - 2) / units)
    )
    assert_allclose(np.log10(problem.scales.x), np.log10(units), atol=1)
    assert_array_equal(point.user_x, [1, 0])
    assert 1 / 16 <= point.gradient_norm <= 128
