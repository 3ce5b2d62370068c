"""How far a point is from optimal, or from least infeasible. Each is a change of a function, so x's units cancel."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, norm_1, norm_inf, transposed_product
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem

NEGLIGIBLE_INFEASIBILITY = 1e-9  # scaled violation at which no method looks for infeasibility
INFEASIBILITY_TOLERANCE = (
    1e-6  # the share of the violation that a unit step may still remove, at a point of least violation
)


def max_descent_moves(problem: ScaledProblem, point: Point, gradient: Array) -> Array:
    """How far each variable can move against `gradient`, up to its size."""
    if not problem.user.has_bounds:
        return point.typical_x
    n = problem.n
    return np.minimum(point.typical_x, np.abs(np.where(np.signbit(gradient), point.upper[:n], point.lower[:n])))


def complementarity_gaps(point: Point, y: Array) -> Array:
    """For each row with a multiplier, the change that puts it on the limit of the multiplier's side."""
    n = point.x.size
    return np.where(y, np.where(np.signbit(y), point.lower[n:], point.upper[n:]), y)


def optimality_error(problem: ScaledProblem, point: Point, y: Array, lenient: bool = False) -> tuple[float, float]:
    """The KKT error, and the objective's slope along the variables that can move.

    The error is the largest first-order change from moving one variable, or from putting one row on its limit.
    If `lenient`, a row that is beyond its limit does not count.
    """
    has_prices = norm_1(y)
    gradient = point.g + transposed_product(point.J, y) if has_prices else point.g
    reach = max_descent_moves(problem, point, gradient)
    error = norm_inf(gradient * reach)
    if has_prices:
        gains = y * complementarity_gaps(point, y)
        error = max(error, norm_inf(np.maximum(gains, 0.0) if lenient else gains))
    return error, norm_inf(point.g * reach)


def infeasibility_error(problem: ScaledProblem, point: Point, y: Array) -> tuple[float, float]:
    """Two parts of a bound, by duality, on the linearised violation that a step as large as x can remove.

    The first comes from the slope. The second is from rows that are not where their multipliers put them; it holds
    for the 1-norm, where |y| is at most one on the elastic rows.
    """
    gradient = transposed_product(point.J, y)
    slope = norm_1(gradient * max_descent_moves(problem, point, gradient))
    return slope, abs(point.v + y.dot(complementarity_gaps(point, y)))


def is_least_violation(
    problem: ScaledProblem, point: Point, y: Array, tolerance: float = INFEASIBILITY_TOLERANCE, norm: int = 1
) -> bool:
    """For the 2-norm, y is a multiple of the violations."""
    if point.v <= NEGLIGIBLE_INFEASIBILITY:
        return False
    slope, gap = infeasibility_error(problem, point, y)
    # The rows are put on their limits far more exactly than the bound needs, unless interior steps leave them slack.
    allowed = tolerance * point.v if problem.user.sparse else 100 * tolerance**2 * point.v + 1e-14
    if slope > tolerance * point.v or (norm == 1 and gap > allowed):
        return False
    # A violation that dwarfs the rows' slopes is only far from feasible, unless those slopes cancel.
    return slope <= tolerance * max(1.0, norm_inf(transposed_product(abs(point.J), np.abs(y)) * point.typical_x))


def with_bound_multipliers(point: Point, y: Array) -> Array:
    """(z, y), where z balances the rows' pull on each variable that lies on a bound."""
    n, pull = point.x.size, transposed_product(point.J, y)
    return np.append(np.where(np.where(pull > 0, -point.lower[:n], point.upper[:n]) < 1e-7, -pull, 0.0), y)


def bounds_admitting_zero(point: Point) -> tuple[Array, Array]:
    """Step limits widened to admit d = 0, for a point so nearly feasible that only rounding can make rows conflict."""
    return np.minimum(point.lower, 0.0), np.maximum(point.upper, 0.0)
