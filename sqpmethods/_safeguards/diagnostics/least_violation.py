"""Minimises the violation in the user's own units.

Scale factors weigh the constraints against each other, so a point of least scaled violation need not be the user's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, norm_1
from ..._core.penalty import feasibility_step
from ..._core.point import Point
from ..._large.qp.solver import LargeQPSolver
from ..._methods.common.kkt_error import NEGLIGIBLE_INFEASIBILITY, is_least_violation
from ..._methods.common.line_search import decrease_violation
from ..hessian import new_hessian
from ..problem import GuardedProblem
from ..scaling.rescale import with_scales
from ..scaling.scale_factors import nearest_powers_of_two

MAX_WEIGHT_RATIO = 2.0**10  # The most by which a constraint's scale factor is moved towards the others'.
MAX_VIOLATION_STEPS = 200  # The most SQP steps on the violation.
VIOLATION_TOLERANCE = 1e-4  # The share of the violation that a step may still remove, where the steps get no further.


class LeastViolation(NamedTuple):
    """Where the search ended. With a `certificate`, the constraints' multipliers, that point is stationary."""

    problem: GuardedProblem
    point: Point
    certificate: Array | None


def minimise_unscaled_violation(problem: GuardedProblem, solver: LargeQPSolver, point: Point) -> LeastViolation:
    """SQP steps on its 1-norm, with the scale factors made even."""
    factors = problem.value_scales()[1:]
    common = nearest_powers_of_two(np.array(point.v / norm_1(problem.user_violation(point))))
    weights = np.clip(common / factors, 1 / MAX_WEIGHT_RATIO, MAX_WEIGHT_RATIO)
    problem, point = with_scales(problem, point, problem.scales._replace(c=factors * weights))
    hessian = new_hessian(problem, solver, weight=0.0)
    for _ in range(MAX_VIOLATION_STEPS):
        qp, step = feasibility_step(problem, solver, point, hessian)
        if step is None or point.v <= NEGLIGIBLE_INFEASIBILITY:
            return LeastViolation(problem, point, None)
        is_stationary = is_least_violation(problem, point, step.y, VIOLATION_TOLERANCE)
        if is_least_violation(problem, point, step.y) or not (
            found := decrease_violation(problem, solver, qp, point, step)
        ):
            return LeastViolation(problem, point, step.y if is_stationary else None)
        hessian.update(point, found.point, step, found.alpha)
        point = found.point
    return LeastViolation(problem, point, None)
