"""Projections by least-norm Newton steps: onto all the constraints, or into those marked `keep_feasible`."""

from __future__ import annotations

from math import inf

import numpy as np

from .._linalg.arrays import EPS, Array, Matrix, norm_inf, row_maxima
from .._linalg.sparse_plus_low_rank import identity
from .._qp.problem import QP
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem

MAX_PROJECTED_VIOLATION = 0.1  # Feasibility is restored by projection only below this, relative to the typical x.
MAX_PROJECTION_STEPS = 15  # Newton steps in one projection onto the constraints.
PROJECTION_CONTRACTION = 0.8  # A projection stops at the first step that leaves more of the violation than this.
ROUND_OFF_DISTANCE = 1e-13  # A scaled move, violation or distance to a bound that is only rounding error.
OVERSHOOT_FRACTIONS = (0.01, 0.1, 0.5, 1.0)  # How far inside a constraint each try aims, relative to its violation.


def restore_feasibility(problem: ScaledProblem, solver: QPSolver, point: Point) -> Point:
    """The projection of a nearly feasible point, with its derivatives. If there is no better one, `point`."""
    if not point.v < MAX_PROJECTED_VIOLATION * point.typical_norm:
        return point
    projected = project_onto_constraints(problem, solver, point.J, point)
    is_usable = projected is not point and problem.complete(projected).f < inf and problem.differentiate(projected)
    return projected if is_usable else point


def project_onto_constraints(problem: ScaledProblem, solver: QPSolver, J: Matrix, point: Point) -> Point:
    """Takes least-norm steps onto the constraints, all with the Jacobian J, while each clearly lowers the violation."""
    H, zero_gradient = identity(problem.n, 1.0, problem.user.sparse), np.zeros(problem.n)
    for _ in range(MAX_PROJECTION_STEPS):
        if not ROUND_OFF_DISTANCE < point.v < inf:
            break
        # In units of the violation, which might otherwise lie below the QP solver's tolerance.
        step = solver.solve(QP(H, zero_gradient, J, point.lower / point.v, point.upper / point.v))
        if step is None:
            break
        trial = problem.locate(point.x + point.v * step.d)
        if not trial.v < PROJECTION_CONTRACTION * point.v:
            break
        point = trial
    return point


def locate_keeping_feasible(problem: ScaledProblem, solver: QPSolver, point: Point, d: Array) -> Point:
    """The point x + d, projected into the `keep_feasible` constraints if need be. The objective is not called."""
    trial = problem.locate(point.x + d)
    if problem.keep_feasible is None or problem.may_call_objective(trial):
        return trial
    return project_keep_feasible(problem, solver, point, trial)


def project_keep_feasible(problem: ScaledProblem, solver: QPSolver, point: Point, trial: Point) -> Point:
    """Moves `trial` into the `keep_feasible` constraints, with the Jacobian at `point`. It may remain outside.

    No move is longer than the step from `point` to `trial`, or worsens the other constraints' linearisations.
    """
    assert problem.keep_feasible is not None
    n, max_move = problem.n, norm_inf(trial.x - point.x) + 1e-12
    trial = _without_round_off(problem, point, trial)
    must_hold = np.append(np.zeros(n, dtype=bool), problem.keep_feasible)
    H, rounding = identity(n, 1.0, problem.user.sparse), rounding_margins(point, row_maxima(point.J))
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


def _without_round_off(problem: ScaledProblem, point: Point, trial: Point) -> Point:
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


def rounding_margins(point: Point, gradient_norms: Array) -> Array:
    """How far inside each constraint a step must aim for rounding errors to leave it inside."""
    return (8 * EPS) * (np.abs(point.c) + gradient_norms * max(point.typical_norm, norm_inf(point.x)))
