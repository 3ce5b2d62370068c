"""The parts of the scaling procedure, each against values worked out from its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqpmethods._core.options import Options
from sqpmethods._safeguards.scaling.equilibration import Changes, balanced, shortened
from sqpmethods._safeguards.scaling.function_scaling import function_scales
from sqpmethods._safeguards.scaling.rescale import first_scales, rescaled
from sqpmethods._safeguards.scaling.scale_factors import nearest_powers_of_two, scale_factors
from sqpmethods._safeguards.scaling.variable_scaling import Lengths, Start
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
    squares = nearest_powers_of_two(np.array([1e-300, 1e300])) ** 2
    assert np.all((squares > 0) & (squares < INF))


def test_only_unusual_magnitudes_are_scaled():
    ordinary = [0, 0.1, 3, 10, INF, np.nan]
    assert scale_factors(np.array(ordinary), 0.1, 10) is None
    assert_array_equal(scale_factors(np.array([*ordinary, 1e-3, 1e6]), 0.1, 10), [1] * 6 + [2**-10, 2**20])


# Equilibration


def changes_of(linear, quadratic=0.0):
    """From matrices with a row for the objective and for each constraint."""
    linear = np.array(linear, dtype=float)
    return Changes.of(linear, 2 * np.broadcast_to(quadratic, linear.shape))


def lengths_of(linear, known, quadratic=0.0, widths=INF, needed=0.0):
    (functions, n), known = np.shape(linear), np.array(known, dtype=float)
    widths, needed = np.zeros(n) + widths, np.zeros(functions) + needed
    return balanced(changes_of(linear, quadratic), np.where(known, known, 1.0), known > 0, widths, needed)


def test_the_length_for_a_level_solves_the_quadratic():
    """3 t = 10, 2.5 t² = 10, and 3 t + t² = 10."""
    changes = changes_of([[3, 0, 3]], [[0, 2.5, 1]])
    assert_allclose(changes.moves(np.array([10.0])), [10 / 3, 2, 2])
    assert_allclose(changes.over(np.array([10 / 3, 2, 2])), 10)


def test_a_length_is_shortened_until_its_curvature_is_in_proportion():
    """The first variable changes the function by 9, and 100 t² is four times that at t = 0.6."""
    changes, lengths = changes_of([[9, 0]], [[0, 100]]), np.array([1, 1e6])
    assert_allclose(shortened(changes, lengths, np.ones(1), np.zeros(2)), [1, 0.6])
    assert_allclose(shortened(changes, lengths, np.array([2500.0]), np.zeros(2)), [1, 10])
    assert_allclose(shortened(changes, lengths, np.ones(1), np.array([0, 50])), [1, 50])


def test_a_zero_without_a_slope_shortens_no_length():
    changes = changes_of([[1e-15, 0]], [[3, 100]])
    assert_array_equal(shortened(changes, np.ones(2), np.array([1e-30]), np.zeros(2)), [1, 1])


def test_an_unknown_length_changes_the_function_as_much_as_a_known_one():
    """The known variable changes the objective by 2 * 5, and the others by 1e-6 t and 1e3 t²."""
    assert_allclose(lengths_of([[2, 1e-6, 0]], [5, 0, 0], quadratic=[[0, 0, 1e3]]), [5, 1e7, 0.1])


def test_an_unknown_length_changes_as_far_as_most_of_its_functions_agree():
    assert_allclose(lengths_of([[1, 1e-2], [1, 1e-6]], [1, 0]), [1, 1e2])
    assert_allclose(lengths_of([[1, 1e-2], [1, 1e6]], [1, 0]), [1, 1])
    assert_allclose(lengths_of([[1, 1e4], [1, 1e6], [1, 1e-17]], [1, 0]), [1, 1e-4])


def test_lengths_pass_along_a_chain_of_constraints():
    assert_allclose(lengths_of([[1, 0, 0], [1, 1e-3, 0], [0, 1, 1e-3]], [2, 0, 0]), [2, 2e3, 2e6])


def test_a_known_length_grows_only_if_it_is_weak_in_every_function():
    """It then gets half of the function's greatest change."""
    assert_allclose(lengths_of([[1, 1e-6]], [1, 1]), [1, 5e5])
    assert_allclose(lengths_of([[1, 1e-6], [1, 1]], [1, 1]), [1, 1])


@pytest.mark.parametrize("known", [0, 1])
def test_no_length_grows_beyond_the_width_of_the_bounds(known):
    assert_allclose(lengths_of([[1, 1e-6]], [1, known], widths=[INF, 30]), [1, 30])


def test_a_far_violation_overrules_the_magnitude_of_the_start():
    """The length grows to half of the move that removes it."""
    assert_allclose(lengths_of([[0], [2]], [1], needed=[0, 1e7]), [2.5e6])


def test_lengths_follow_the_variables_units_and_ignore_the_functions():
    """Three functions have one median, so the first guess of an unknown length plays no part."""
    rng = np.random.default_rng(0)
    linear, quadratic, known = rng.uniform(0.1, 9, (3, 4)), rng.uniform(0, 1, (3, 4)), np.array([2, 0, 0.01, 0])
    units, factors = 10 ** rng.uniform(-12, 12, 4), 10 ** rng.uniform(-12, 12, (3, 1))
    lengths = lengths_of(factors * linear / units, known * units, factors * quadratic / units**2)
    assert_allclose(lengths, lengths_of(linear, known, quadratic) * units, rtol=1e-12)


# The variables' and the functions' scale factors


def guessed(x0, bounds=None):
    return first_scales(problem_at(np.array(x0, dtype=float), bounds=bounds)[0].user, Options())


def test_the_guess_is_the_magnitude_of_the_start():
    assert guessed([0, 0.01, -100]).x is None
    assert_array_equal(guessed([0, 3, -1e6, 1e-6]).x, [1, 1, 2**20, 2**-20])


def test_the_guess_for_a_start_at_zero_is_the_width_of_close_bounds():
    assert_array_equal(guessed([0, 0], [(0, 1e-6), (-5, 5)]).x, [2**-20, 1])


def test_narrow_bounds_far_from_zero_give_an_origin():
    scales = guessed([1e6, 2, 1], [(1e6 - 1000, 1e6 + 1000), (0, 5), (0, 5)])
    assert_array_equal([scales.x, scales.origin], [[2048, 1, 1], [1e6, 0, 0]])


def test_lengths_near_their_median_get_one_factor():
    assert_array_equal(guessed([3e5, 1e6, 3e6, 1e9, 2]).x, [2**20, 2**20, 2**20, 2**30, 2])


@pytest.mark.parametrize(("slope", "factor"), [(1e-9, 2**30), (0.1, 1), (100, 1), (1e9, 2**-30)])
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
        *problem_at(np.array([1.0, 0]), lambda x: np.sum((x / units - 2) ** 2), lambda x: 2 * (x / units - 2) / units),
        Options(),
    )
    misses = np.log10(problem.scales.x / units)
    assert np.ptp(misses) < 1
    assert_allclose(misses, 0, atol=1.5)
    assert_array_equal(point.user_x, [1, 0])
    assert 1 / 16 <= point.gradient_norm <= 128


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("centre", [1e3, 6e4, -1e7])
def test_the_length_of_a_narrow_well_does_not_depend_on_its_distance_from_zero(centre, has_jac):
    """Its width is 0.05, and the start is half of that from its middle."""

    def well(x):
        return 2 - np.exp(-(((x[0] - centre) / 0.05) ** 2))

    def slope(x):
        return (2 - well(x)) * 2 * (x - centre) / 0.05**2

    problem, point = problem_at(np.array([centre + 0.025]), well, slope if has_jac else None)
    (length,) = Lengths(problem, point, Start(point.user_x, np.ones(1))).measured(np.zeros(1))
    assert 0.02 < length < 1


def test_a_balanced_start_costs_no_call():
    problem, point = problem_at(np.array([3.0, 0, -40]), lambda x: x @ x + x.sum(), None)
    calls = problem.user.objective.nfev
    assert rescaled(problem, point, Options())[0] is problem
    assert problem.user.objective.nfev == calls


def test_a_start_that_is_small_by_accident_keeps_the_users_units():
    """As the nodes of a trajectory do that starts from nearly zero."""
    x0, steps = np.array([1e-9, 30, 200, 600]), np.diff(np.eye(4), axis=0)
    problem, point = problem_at(x0, lambda x: x[3], lambda x: np.eye(4)[3], None, ineq(steps.dot, jac=lambda x: steps))
    guessed = problem.but(scales=first_scales(problem.user, Options()))
    assert guessed.scales.x is not None
    assert rescaled(guessed, guessed.adopt(point, problem), Options())[0].scales.x is None
