"""Follows a model down to data that are far smaller than its start."""

from __future__ import annotations

import numpy as np

from ..._core.point import Point
from ..._safeguards.events import Reason, Restart
from ..._safeguards.run import GuardedRun
from ..._safeguards.scaling.rescale import with_function_scales, with_scales
from ..._safeguards.scaling.scale_factors import nearest_powers_of_two
from .jacobian import ScaledJacobian

VANISHED_SHARE = 1e-6  # The model has vanished if it is this small beside its change over a variable's typical size.


def rescale_vanished_model(run: GuardedRun, point: Point) -> Restart | None:
    """The tests for success would take such a model for a solution at zero.

    So the variables that could outweigh it are set to zero. The residuals there are the data, which give those
    variables their scales. If they are zero too, that point is the solution.
    """
    problem, options = run.problem, run.options
    if not (0 < point.f < VANISHED_SHARE**2 * run.scaled_at.f and options.scaling and options.x_scale is None):
        return None
    jacobian = ScaledJacobian(problem, point)
    has_vanished = jacobian.residual_norm + jacobian.norms.dot(np.abs(point.x)) < VANISHED_SHARE * jacobian.norms
    if not has_vanished.any():
        return None
    origin = problem.evaluate(np.where(has_vanished, 0.0, point.x))
    if not origin.f < np.inf or (not origin.f and origin.v > point.v):
        return None
    point = origin if origin.f <= point.f and origin.v <= point.v and problem.differentiate(origin) else point
    shares = np.where(has_vanished & (origin.f > 0), np.sqrt(2 * origin.f) / jacobian.norms, 1.0)
    factors = nearest_powers_of_two(shares) * (1.0 if problem.scales.x is None else problem.scales.x)
    return Restart(
        Reason.MEASUREMENTS, *with_function_scales(*with_scales(problem, point, problem.scales._replace(x=factors)))
    )
