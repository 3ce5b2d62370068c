"""Draws points back to their limits: inside the rows beyond which the objective may not be called, or onto all."""

from __future__ import annotations

from math import inf

import numpy as np

from .._linalg.arrays import EPS, Array, Matrix, norm_inf, row_maxima
from .._linalg.sparse_plus_low_rank import identity
from .._qp.problem import QP
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem

NARROWLY = 0.1  # violation, relative to the size of x
MOST_PROJECTIONS = 15
DUST = 1e-13  # a move, or a gap to a bound, that is only rounding


def locate_keeping_feasible(problem: ScaledProblem, solver: QPSolver, point: Point, d: Array) -> Point:
    """The point x + d, moved back inside the kept rows if a short move does that. The objective is not called."""
    trial = problem.locate(point.x + d)
    return (
        trial
        if problem.keep_feasible is None or problem.may_call_objective(trial)
        else project_keep_feasible(problem, solver, point, trial)
    )


def restore_feasibility(problem: ScaledProblem, solver: QPSolver, point: Point) -> Point:
    """`point`, moved closer to the limits that it misses narrowly, and with its derivatives there."""
    closer = (
        project_onto_constraints(problem, solver, point.J, point) if point.v < NARROWLY * point.typical_norm else point
    )
    is_good = closer is not point and problem.complete(closer).f < inf and problem.differentiate(closer)
    return closer if is_good else point


def project_onto_constraints(problem: ScaledProblem, solver: QPSolver, J: Matrix, point: Point) -> Point:
    """The end of the shortest steps onto the limits, with these slopes, for as long as each clearly gains."""
    H, no_slope = identity(problem.n, 1.0, problem.user.sparse), np.zeros(problem.n)
    for _ in range(MOST_PROJECTIONS):
        if not 1e-13 < point.v < inf:
            break
        step = solver.solve(QP(H, no_slope, J, point.lower / point.v, point.upper / point.v))
        if step is None or not (trial := problem.locate(point.x + point.v * step.d)).v < 0.8 * point.v:
            break
        point = trial
    return point


def project_keep_feasible(problem: ScaledProblem, solver: QPSolver, point: Point, trial: Point) -> Point:
    assert problem.keep_feasible is not None
    longest = norm_inf(trial.x - point.x) + 1e-12
    trial = _without_dust(problem, point, trial)
    n, kept = problem.n, np.append(np.zeros(problem.n, dtype=bool), problem.keep_feasible)
    H, rounding = identity(n, 1.0, problem.user.sparse), rounding_margins(point, row_maxima(point.J))
    margins = np.zeros(kept.size)
    for overshoot in (0.01, 0.1, 0.5, 1.0):
        if trial.v == inf or problem.may_call_objective(trial):
            break
        # Aim inside the kept rows, and leave the others no worse.
        excess = np.abs(trial.signed_violation[n:]) * problem.keep_feasible
        margins[n:] = np.minimum(overshoot * excess + rounding, problem.max_margin)
        lower = np.where(kept, trial.lower + margins, np.minimum(trial.lower, 0.0))
        upper = np.where(kept, trial.upper - margins, np.maximum(trial.upper, 0.0))
        unit = norm_inf((excess + rounding) * (excess != 0))
        step = solver.solve(QP(H, np.zeros(n), point.J, lower / unit, upper / unit))
        if step is not None and unit * step.norm <= longest:
            trial = _without_dust(problem, point, problem.locate(trial.x + unit * step.d))
        elif step is not None:
            break
    return trial


def _without_dust(problem: ScaledProblem, point: Point, trial: Point) -> Point:
    """Where kept rows leave a variable no room, even a QP's rounding takes it outside. This undoes such moves."""
    if problem.may_call_objective(trial):
        return trial
    moves = np.abs(trial.x - point.x)
    x = np.where(moves <= 1e-10 * norm_inf(moves) + DUST, point.x, trial.x)
    x = np.where(x - problem.xl <= DUST, problem.xl, np.where(problem.xu - x <= DUST, problem.xu, x))
    return problem.locate(x) if np.count_nonzero(x != trial.x) else trial


def rounding_margins(point: Point, slopes: Array) -> Array:
    """How far inside its limit a step must aim for rounding to leave it inside, for rows with these slopes."""
    return (8 * EPS) * (np.abs(point.c) + slopes * max(point.typical_norm, norm_inf(point.x)))
