"""`x_scale` gives the variables' scales, and the run then measures no others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqpmethods import minimax, report, squid
from tests.checks import assert_solved
from tests.problems import DISC, Problem
from tests.safeguards.scaling.test_units import in_units

UNITS = [2.0**-40, 2.0**30]


@pytest.mark.parametrize("order", [0, 1])
def test_the_right_scales_give_the_run_in_natural_units(method, order):
    natural = DISC.but(x0=[0, 0])
    result, expected = in_units(natural, UNITS).solve(method, order, x_scale=UNITS), natural.solve(method, order)
    assert_solved(result, expected.x * UNITS, 0, 1e-6)
    assert result.nit == expected.nit


@pytest.mark.parametrize("scaling", [True, False])
def test_the_scales_stay_though_others_would_suit_better(scaling):
    assert "Scales:     [1.02e+03 1.02e+03]" in report(DISC.solve(squid, 0, x_scale=1000, scaling=scaling))


def test_the_report_lists_measured_scales_and_no_ones():
    assert "Scales" in report(in_units(DISC, UNITS).solve(squid))
    assert "Scales" not in report(DISC.solve(squid))
    assert "Scales" not in report(DISC.solve(squid, x_scale=1))


def test_a_scale_far_below_the_value_sets_the_step_of_differences():
    well = Problem(lambda x: -np.exp(-((x[0] - 1.7e9) ** 2)), [1.7e9 + 0.5])
    assert_solved(well.solve(squid, 0, x_scale=1), [1.7e9], 1e-3, 0)


def test_they_overrule_those_of_a_warm_start():
    result = DISC.solve(squid, warm_start=DISC.solve(squid, maxiter=3), x_scale=[1, 4])
    assert_solved(result, DISC.solution, 1e-3)
    assert "Scales:     [1 4]" in report(result)


def test_minimax_takes_one_for_each_of_the_users_variables():
    result = minimax(lambda x: x / UNITS - [1, 2], [0, 0], absolute=True, options={"x_scale": UNITS})
    assert_allclose(result.x / UNITS, [1, 2], atol=1e-6)
    assert "Scales:     [9.09e-13 1.07e+09]" in report(result)


@pytest.mark.parametrize("value", [0, -1, np.inf, np.nan, "jac", [1, 2, 3], [1, None]], ids=str)
def test_bad_values_are_refused(value):
    with pytest.raises(ValueError, match="x_scale"):
        DISC.solve(squid, x_scale=value)
