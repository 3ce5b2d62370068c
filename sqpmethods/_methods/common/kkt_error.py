"""The KKT errors of the problem and of minimising its violation.

Each is measured as a first-order change of a function, so the units of x cancel.
"""

from __future__ import annotations

import numpy as np

from ..._core.kkt import complementarity_gaps
from ..._core.linalg.arrays import Array, norm_1, norm_inf, transposed_product
from ..._core.point import Point
from ..._core.problem import Problem

NEGLIGIBLE_INFEASIBILITY = 1e-9  # The scaled violation up to which no method tests for local infeasibility.
INFEASIBILITY_TOLERANCE = 1e-6  # The share of the violation that a step may still remove at a point of least violation.


def max_descent_moves(problem: Problem, point: Point, gradient: Array) -> Array:
    """How far each variable can move against `gradient` within its bounds, up to its typical magnitude."""
    if not problem.user.has_bounds:
        return point.typical_x
    n = problem.n
    return np.minimum(point.typical_x, np.abs(np.where(np.signbit(gradient), point.upper[:n], point.lower[:n])))


def infeasibility_error(problem: Problem, point: Point, y: Array) -> tuple[float, float]:
    """Two parts of a bound, by duality, on the linearised violation that a step as large as x can remove.

    The first is the stationarity error. The second is the complementarity gap, which is valid for the 1-norm of the
    violation, where |y| <= 1 on the elastic constraints.
    """
    gradient = transposed_product(point.J, y)
    stationarity = norm_1(gradient * max_descent_moves(problem, point, gradient))
    return stationarity, abs(point.v + y.dot(complementarity_gaps(point, y)))


def is_least_violation(
    problem: Problem, point: Point, y: Array, tolerance: float = INFEASIBILITY_TOLERANCE, norm: int = 1
) -> bool:
    """Whether `point` is an infeasible stationary point of the violation, with the multipliers y.

    For the 2-norm, y is a multiple of the violations.
    """
    if point.v <= NEGLIGIBLE_INFEASIBILITY:
        return False
    stationarity, gap = infeasibility_error(problem, point, y)
    # Active-set steps close the gap almost exactly. The interior-point steps of a sparse problem leave some slack.
    gap_tolerance = tolerance * point.v if problem.is_large else 100 * tolerance**2 * point.v + 1e-14
    if stationarity > tolerance * point.v or (norm == 1 and gap > gap_tolerance):
        return False
    # Beside a huge violation any gradient is small, so the constraints' gradients must also cancel each other.
    return stationarity <= tolerance * max(1.0, norm_inf(transposed_product(abs(point.J), np.abs(y)) * point.typical_x))


def with_bound_multipliers(point: Point, y: Array) -> Array:
    """(z, y), where z cancels J.T @ y for each variable that a bound keeps from moving against it."""
    n, gradient = point.x.size, transposed_product(point.J, y)
    distances = np.where(gradient > 0, -point.lower[:n], point.upper[:n])
    return np.append(np.where(distances < 1e-7, -gradient, 0.0), y)
