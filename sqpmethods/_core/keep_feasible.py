"""Keeps trial points inside the constraints that are marked `keep_feasible`, by least-norm Newton steps."""

from __future__ import annotations

from math import inf

import numpy as np

from .linalg.arrays import EPS, Array, norm_inf
from .point import Point
from .problem import Problem
from .qp.problem import QP
from .qp.solver import QPSolver

ROUND_OFF_DISTANCE = 1e-13  # A scaled move, violation or distance to a bound that is only rounding error.
OVERSHOOT_FRACTIONS = (0.01, 0.1, 0.5, 1.0)  # How far inside a constraint each try aims, relative to its violation.


def locate_keeping_feasible(problem: Problem, solver: QPSolver, point: Point, d: Array) -> Point:
    """The point x + d, projected into the `keep_feasible` constraints if need be. The objective is not called."""
    trial = problem.locate(point.x + d)
    if problem.keep_feasible is None or problem.may_call_objective(trial):
        return trial
    return project_keep_feasible(problem, solver, point, trial)


def project_keep_feasible(problem: Problem, solver: QPSolver, point: Point, trial: Point) -> Point:
    """Moves `trial` into the `keep_feasible` constraints, with the Jacobian at `point`. It may remain outside.

    No move is longer than the step from `point` to `trial`, or worsens the other constraints' linearisations.
    """
    assert problem.keep_feasible is not None
    n, max_move = problem.n, norm_inf(trial.x - point.x) + 1e-12
    trial = _without_round_off(problem, point, trial)
    must_hold = np.append(np.zeros(n, dtype=bool), problem.keep_feasible)
    H, rounding = problem.identity(1.0), rounding_margins(point)
    margins = np.zeros(must_hold.size)
    for overshoot in OVERSHOOT_FRACTIONS:
        if trial.v == inf or problem.may_call_objective(trial):
            break
        violations = np.where(problem.keep_feasible, np.abs(trial.signed_violation[n:]), 0.0)
        margins[n:] = np.minimum(overshoot * violations + rounding, problem.max_margin)
        lower = np.where(must_hold, trial.lower + margins, np.minimum(trial.lower, 0.0))
        upper = np.where(must_hold, trial.upper - margins, np.maximum(trial.upper, 0.0))
        unit = norm_inf(np.where(violations != 0, violations + rounding, 0.0))
        step = solver.solve(QP(H, np.zeros(n), point.J, lower / unit, upper / unit))
        if step is None:
            continue
        if not unit * step.norm <= max_move:
            break
        trial = _without_round_off(problem, point, problem.locate(trial.x + unit * step.d))
    return trial


def _without_round_off(problem: Problem, point: Point, trial: Point) -> Point:
    """Undoes the components of the move to `trial` that are only rounding errors, if `trial` is outside.

    Where the `keep_feasible` constraints leave a variable no room, even those errors violate them.
    """
    if problem.may_call_objective(trial):
        return trial
    moves = np.abs(trial.x - point.x)
    x = np.where(moves <= 1e-10 * norm_inf(moves) + ROUND_OFF_DISTANCE, point.x, trial.x)
    at_lower, at_upper = x - problem.xl <= ROUND_OFF_DISTANCE, problem.xu - x <= ROUND_OFF_DISTANCE
    x = np.where(at_upper, problem.xu, x)
    x = np.where(at_lower, problem.xl, x)
    return problem.locate(x) if np.count_nonzero(x != trial.x) else trial


def rounding_margins(point: Point) -> Array:
    """How far inside each constraint a step must aim for rounding errors to leave it inside."""
    return (8 * EPS) * (np.abs(point.c) + abs(point.J).dot(np.maximum(np.abs(point.x), 1.0)))
