"""What the interior-point iteration and its restoration share: trial points, and the regularised Newton equations."""

from __future__ import annotations

from math import isfinite
from typing import NamedTuple

import numpy as np

from ..._core.linalg.arrays import Array, norm_1, norm_inf
from ..._core.point import Point
from ..._methods.common.line_search import MAX_RELATIVE_STEP
from ..problem import LargeProblem
from ..qp.barrier import Barrier, Direction, Residuals

MAX_STEP_HALVINGS = 20  # Of the step length, in one line search of the interior-point phase.
FRACTION_TO_BOUNDARY = 0.99  # The least part of the way to the nearest bound that a step may go.


class Trial(NamedTuple):
    """A point along a Newton direction, whose objective has not been evaluated, with its slacks and their residuals."""

    point: Point
    slacks: Array
    sides: Array
    equalities: Array

    @property
    def infeasibility(self) -> float:
        return norm_1(self.sides) + norm_1(self.equalities)


def trial_along(problem: LargeProblem, point: Point, barrier: Barrier, direction: Direction, length: float) -> Trial:
    moved, slacks = problem.locate(point.x + length * direction.d), barrier.slacks + length * direction.slacks
    return Trial(moved, slacks, *barrier.reset_slacks(moved.lower, moved.upper, slacks))


def sum_of_squares(residuals: Trial | Residuals) -> float:
    """Of the primal residuals."""
    return float(residuals.sides.dot(residuals.sides) + residuals.equalities.dot(residuals.equalities))


def has_finite_objective(problem: LargeProblem, point: Point) -> bool:
    """Evaluates the objective, where that is allowed."""
    return problem.may_call_objective(point) and isfinite(problem.complete(point).f)


def step_lengths(point: Point, direction: Direction, fraction: float = FRACTION_TO_BOUNDARY) -> tuple[float, float]:
    """The longest primal step length, and the dual one."""
    primal, dual = direction.step_lengths(fraction)
    return min(primal, MAX_RELATIVE_STEP * point.typical_norm / (norm_inf(direction.d) or 1.0)), dual


def shift_scales(point: Point, is_linear: Array | None, linear_factor: float) -> Array:
    """With this diagonal in place of I, a shift of H restrains each variable's relative change equally.

    The variables marked in `is_linear` get only `linear_factor` times as much.
    """
    scales = point.typical_x**-2.0
    return scales if is_linear is None else np.where(is_linear, linear_factor * scales, scales)


def penalised(residuals: Residuals, barrier: Barrier, multipliers: Array, delta: float) -> Residuals:
    """The residuals of c(x) = δ y, the optimality condition under the quadratic penalty |c|² / (2 δ)."""
    allowed = delta * multipliers
    allowed[: barrier.n] = 0.0
    sides = residuals.sides - barrier.signs * allowed.take(barrier.owners)
    return Residuals(residuals.gradient, sides, residuals.equalities + allowed.take(barrier.equalities))
