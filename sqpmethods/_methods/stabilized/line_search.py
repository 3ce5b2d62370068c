"""Algorithm 4: the flexible line search, which accepts a decrease of M for either of two penalty parameters."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from ..._core.keep_feasible import locate_keeping_feasible
from ..._core.linalg.arrays import Array, inner, norm_1
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from ..common.line_search import (
    along_arc,
    corrected_for_residuals,
    second_order_correction,
    step_length_range,
)
from .merit import AugmentedLagrangian


class Direction(NamedTuple):
    """A primal-dual search direction."""

    p: Array  # the step in x
    new_y: Array  # the multipliers after a full step
    curvature: float = 0.0  # of the model along it, if that is negative


class PrimalDualPoint(NamedTuple):
    """The outcome of the search."""

    point: Point
    y: Array
    alpha: float
    mu: float  # the penalty parameter for the next search, (2.29)


def flexible_search(
    problem: Problem,
    solver: QPSolver,
    qp: QP,
    step: Step,
    direction: Direction,
    start: PrimalDualPoint,
    merit: AugmentedLagrangian,
    gamma_s: float,
) -> PrimalDualPoint | None:
    """Backtracks along `direction`, whose descent part is `step`, the solution of `qp`. None if nothing is accepted."""
    point, y = start.point, start.y
    mu = max(start.mu, merit.regularization)
    slope = -abs(inner(step.d, qp.H.dot(step.d)))  # Departure: the true slope is steeper, and huge if μᴿ is tiny.
    error = problem.merit_error(point, step.multiplier_norm + point.v / merit.regularization)

    def is_sufficient(trial: Point, trial_y: Array, penalty_parameter: float, required_change: float) -> bool:
        before = merit.value(point, y, penalty_parameter) + error
        return merit.value(trial, trial_y, penalty_parameter) <= before + required_change  # (2.27)

    alpha, min_alpha = step_length_range(problem, point, direction.p, 0.0 if direction.curvature else step.norm)
    correction, may_correct = None, alpha == 1 and bool(problem.user.functions)
    while alpha >= min_alpha:
        trial = locate_keeping_feasible(problem, solver, point, along_arc(direction.p, correction, alpha))
        trial_y = direction.new_y if alpha == 1 else y + alpha * (direction.new_y - y)
        if trial.key == point.key:
            changes_y = alpha == 1 and norm_1(trial_y - y) > 1e-12 * norm_1(y)
            return PrimalDualPoint(point, trial_y, 1.0, mu) if changes_y else None
        if problem.evaluate_trial(trial).f < inf:
            if correction is None and (
                better := corrected_for_residuals(problem, solver, qp, point, trial, step, alpha)
            ):
                trial, correction = better, better.x - point.x - direction.p
            required_change = gamma_s * (alpha * slope + 0.5 * alpha**2 * direction.curvature)  # (2.26)
            if is_sufficient(trial, trial_y, mu, required_change):
                if problem.differentiate(trial):
                    return PrimalDualPoint(trial, trial_y, alpha, mu)
            elif is_sufficient(trial, trial_y, merit.regularization, required_change) and problem.differentiate(trial):
                return PrimalDualPoint(trial, trial_y, alpha, max(0.5 * mu, merit.regularization))
        corrected = None
        if may_correct and trial.v < inf:  # Departure: a second-order correction.
            corrected = second_order_correction(solver, qp, point, trial, step.multipliers)
        if corrected is None:
            alpha *= 0.5
        else:
            correction = corrected.d - step.d
        may_correct = False
    return None
