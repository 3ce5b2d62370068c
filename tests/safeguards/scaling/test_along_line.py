"""The measurements along a line, on plain functions whose slopes, curvatures and errors are known."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods._safeguards.scaling.along_line import measure_errors, measure_parabola

EPS = np.finfo(float).eps
SIDES = pytest.mark.parametrize("is_two_sided", [True, False], ids=["two sides", "one side"])
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def noise(t):
    return zlib.crc32(np.float64(t).tobytes()) / 2**31 - 1


@SIDES
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1, 1e9])
def test_slope_and_curvature_are_found_from_a_step_in_the_wrong_unit(unit, is_two_sided):
    found = measure_parabola(lambda t: np.exp([t / unit]), np.array([EPS]), 1e-4, (0, 1e12), is_two_sided)
    assert_allclose(found.slopes * unit, 1, rtol=1e-3)
    assert found.curvatures * unit**2 == pytest.approx(1, rel=0.05) or found.step < 1e-6 * unit


def test_a_suitable_step_costs_two_calls():
    distances = []
    measure_parabola(lambda t: distances.append(t) or np.exp([t]), np.array([EPS]), 1e-4, (0, 1))
    assert distances == [0, 1e-4, -1e-4]


def test_each_value_is_measured_at_a_step_that_suits_its_errors():
    """The first needs a long step, over which the second is no parabola."""

    def sample(t):
        return np.array([t + t * t + 1e-6 * noise(t), np.cos(1e3 * t)])

    found = measure_parabola(sample, np.array([1e-6, EPS]), 0.1, (0, 0.1))
    assert_allclose(found.curvatures, [2, -1e6], rtol=1e-2)


def test_steps_keep_within_the_limits_and_the_domain():
    distances = []

    def sample(t):
        distances.append(t)
        return np.log([1e-6 + t])

    found = measure_parabola(sample, np.array([14 * EPS]), 1.0, (0, 1e-3))
    assert_allclose([found.slopes, found.curvatures], [[1e6], [-1e12]], rtol=1e-2)
    assert max(np.abs(distances)) == 1e-3


@SIDES
def test_each_cause_of_errors_is_told_from_the_others(is_two_sided):
    def sample(t):
        smooth = np.exp(t)
        return smooth + np.array([0, 1e-6 * noise(t), round(smooth, 4) - smooth, 1e-3 * (t > 1e-4), abs(t - 1e-5)])

    found = measure_errors(sample, np.full(5, EPS), is_two_sided)
    jump = 1e-3 if is_two_sided else 0  # from one side it cannot be told from a kink
    assert_allclose(found.errors, [0, 2e-6, 1e-4, jump, 0], rtol=0.5)
    assert found.is_noise[1:4].tolist() == [True, False, False]
    assert found.is_rounded.tolist() == [False, False, True, False, False]
    assert (found.kinks > 0).tolist() == [False, False, False, not is_two_sided, True]
