"""Scale factors that were measured in the middle of a run, and are far off by its end, excuse nothing."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from sqpmethods._safeguards import loop
from sqpmethods._safeguards.events import Reason, Restart
from sqpmethods._safeguards.scaling.function_scaling import function_scales
from sqpmethods._safeguards.scaling.rescale import with_scales
from tests.checks import assert_solved


@pytest.fixture
def rescale_to(monkeypatch):
    """Makes the next run start as usual, and then at once take the given scale factors."""
    start = loop.start

    def install(factors):
        def start_and_rescale(run):
            run.apply(first := start(run))
            scales = first.problem.scales._replace(x=np.array(factors))
            problem, point = with_scales(first.problem, first.point, scales)
            return Restart(Reason.MEASUREMENTS, *with_scales(problem, point, function_scales(problem, point)))

        monkeypatch.setattr(loop, "start", start_and_rescale)

    return install


def test_tiny_factors_do_not_hide_a_slope(method, rescale_to):
    """Beside the first variable's slope the others look flat, and the last two gain only if they move together."""
    rescale_to([1, 2.0**-30, 2.0**-30])
    cost, limits = np.array([-1.0, 1, -2]), LinearConstraint([[1, 0, 0], [0, 1, -1]], [-np.inf, 0], [1, 0])
    result = minimize(cost.dot, np.zeros(3), jac=lambda x: cost, method=method, bounds=[(0, 2)] * 3, constraints=limits)
    assert_solved(result, [1, 2, 2], 1e-6)


def test_huge_factors_do_not_pass_a_violation_off_as_rounding(method, rescale_to):
    rescale_to([1, 2.0**50])
    gap, cost = LinearConstraint([[0, 1], [0, 1]], [0.5, -np.inf], [np.inf, -0.5]), np.array([1.0, 0])
    bounds = [(0, 1), (None, None)]
    assert not minimize(cost.dot, [0, 0], jac=lambda x: cost, method=method, bounds=bounds, constraints=gap).success
