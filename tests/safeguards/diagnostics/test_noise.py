"""The estimate of noise, rounded values, jumps and kinks, on functions whose errors are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods._safeguards.diagnostics.noise import are_differences_confirmed, is_quantised, measure_roughness
from tests.methods.common.scaled import problem_at
from tests.problems import ineq
from tests.safeguards.diagnostics.test_rough_functions import noise

X = np.array([0.7, -0.4, 1.3])


def smooth(x):
    return np.exp(x[0]) + np.sin(2 * x[1]) + x[0] * x[2] ** 2


def roughness(fun, x=X, **arguments):
    """Under the floating-point settings that the driver gives its own arithmetic."""
    with np.errstate(all="ignore"):
        return measure_roughness(*problem_at(np.array(x, dtype=float), fun, None, **arguments))


@pytest.mark.parametrize("amplitude", [1e-10, 1e-7, 1e-4, 1e-2])
def test_noise_is_measured_within_a_factor_of_ten(amplitude):
    """The fourth difference of uniform noise has a standard deviation of sqrt(70 / 3) amplitudes."""
    estimates = [roughness(lambda x: smooth(x) + amplitude * noise(x), X + 0.01 * shift) for shift in range(20)]
    ratios = np.array([each.errors[0] / amplitude for each in estimates])
    assert np.mean((ratios > 0.5) & (ratios < 10)) >= 0.9
    assert np.median(ratios) == pytest.approx(2.2, abs=1)
    assert sum(each.kind == "noise" for each in estimates) >= 18


def test_noise_is_put_down_to_the_function_that_has_it():
    found = roughness(smooth, constraints=ineq(lambda x: [5 - x @ x, x[0] + 1e-5 * noise(x)]))
    assert found.errors[:2].tolist() == [0, 0]
    assert 5e-6 < found.errors[2] < 1e-4


@pytest.mark.parametrize("digits", [2, 4, 6])
def test_the_error_of_rounded_values_is_the_step_between_them(digits):
    found = roughness(lambda x: round(smooth(x), digits))
    assert found.kind == "rounded values"
    assert_allclose(found.errors, 10.0**-digits, rtol=1e-6)


@pytest.mark.parametrize("distance", [1e-4, 1e-8, 0])
def test_a_small_jump_is_measured_by_its_height(distance):
    found = roughness(lambda x: smooth(x) + 1e-3 * (x[0] > 0.7 + distance))
    assert found.kind == "jumps"
    assert_allclose(found.errors, 1e-3, rtol=0.1)
    assert found.discontinuity == 0


@pytest.mark.parametrize("distance", [1e-4, 1e-8, 0])
def test_a_large_jump_is_a_discontinuity_and_no_noise(distance):
    found = roughness(lambda x: smooth(x) + 100 * (x[0] > 0.7 + distance))
    assert_allclose(found.discontinuity, 100, rtol=0.1)
    assert found.errors[0] == 0


@pytest.mark.parametrize("distance", [1e-5, 1e-8, 0])
def test_a_kink_is_no_noise(distance):
    found = roughness(lambda x: smooth(x) + abs(x[0] - 0.7 - distance))
    assert found.errors[0] == 0
    assert 0.5 < found.kinks[0] < 4  # the slope changes by 2


def entropy(x):
    return np.sum(x * np.log(np.maximum(x, 1e-300)))


SMOOTH = {
    "ordinary": (smooth, X, None),
    "with a large constant": (lambda x: smooth(x) + 1e9, X, None),
    "oscillating": (lambda x: np.sin(300 * x).sum(), X, None),
    "steep step": (lambda x: np.tanh(1e3 * (x - X - 0.01)).sum(), X, None),
    "x log x at 1e-3": (entropy, [1e-3, 0.5, 0.2], [(0, 1)] * 3),
    "x log x at 1e-9": (entropy, [1e-9, 0.5, 0.2], [(0, 1)] * 3),
    "square root at zero": (lambda x: np.sqrt(x).sum(), [0, 0.5], [(0, 1)] * 2),
    "near overflow": (lambda x: np.exp(x[0]) + x[1] ** 2, [690, 1], None),
    "overflow nearby": (lambda x: np.exp(5e3 * (x[0] - 1)) + x[1] ** 2, [1, 1], None),
    "high power": (lambda x: np.sum(x**60), [3, 2], None),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_is_not_rough(name):
    fun, x, bounds = SMOOTH[name]
    found = roughness(fun, x, bounds=bounds)
    assert (found.errors[0], found.kinks[0], found.discontinuity) == (0, 0, 0)


def test_an_infinite_slope_at_the_point_is_no_error_in_the_values():
    found = roughness(entropy, [0, 0, 0], bounds=[(0, 1)] * 3)
    assert (found.errors[0], found.discontinuity) == (0, 0)


@pytest.mark.parametrize(("is_quick", "calls"), [(True, 13), (False, 28)])
def test_the_cost_of_a_measurement(is_quick, calls):
    problem, point = problem_at(X, lambda x: np.sum(x**3), None)
    before = problem.user.objective.nfev
    with np.errstate(all="ignore"):
        assert measure_roughness(problem, point, is_quick).errors[0] == 0
    assert problem.user.objective.nfev - before == calls


def test_differences_of_zero_from_rounded_values_are_told_from_an_unused_variable():
    assert is_quantised(*problem_at(X, lambda x: round(smooth(x), 3), None))
    assert not is_quantised(*problem_at(X, lambda x: x[0] ** 2, None))


def test_a_difference_of_noise_is_not_confirmed():
    assert are_differences_confirmed(*problem_at(X, smooth, None))
    assert not are_differences_confirmed(*problem_at(X[:1], lambda x: x @ x + 1e-4 * noise(x), None))
