"""Keeps trial points inside the rows beyond which the objective may not be called."""

from __future__ import annotations

from math import inf

import numpy as np

from .._arrays import EPS, Array, norm_inf, row_maxima
from .._problem.point import Point
from .._problem.problem import Problem
from .._subproblems.qp import QP
from .._subproblems.solver import QPSolver
from .._subproblems.sparse_hessian import identity


def locate_inside(problem: Problem, solver: QPSolver, point: Point, d: Array) -> Point:
    """The point x + d, moved back inside the kept rows if a short move does that. The objective is not called."""
    trial = problem.locate(point.x + d)
    return trial if problem.kept is None or problem.admits(trial) else pulled_inside(problem, solver, point, trial)


def pulled_inside(problem: Problem, solver: QPSolver, point: Point, trial: Point) -> Point:
    assert problem.kept is not None
    longest = norm_inf(trial.x - point.x) + 1e-12
    trial = _without_dust(problem, point, trial)
    n, kept = problem.n, np.append(np.zeros(problem.n, dtype=bool), problem.kept)
    H, rounding = identity(n, 1.0, problem.model.sparse), rounding_margins(point, row_maxima(point.J))
    margins = np.zeros(kept.size)
    for overshoot in (0.01, 0.1, 0.5, 1.0):
        if trial.v == inf or problem.admits(trial):
            break
        # Aim inside the kept rows, and leave the others no worse.
        excess = np.abs(trial.excess[n:]) * problem.kept
        margins[n:] = np.minimum(overshoot * excess + rounding, problem.leeway)
        if overshoot > 0.1:  # the rows that hold may have no inside
            margins[n:] *= excess != 0
        lower = np.where(kept, trial.lower + margins, np.minimum(trial.lower, 0.0))
        upper = np.where(kept, trial.upper - margins, np.maximum(trial.upper, 0.0))
        unit = norm_inf((excess + rounding) * (excess != 0))
        step = solver.solve(QP(H, np.zeros(n), point.J, lower / unit, upper / unit))
        if step is not None and unit * step.length <= longest:
            trial = _without_dust(problem, point, problem.locate(trial.x + unit * step.d))
        elif step is not None:
            break
    return trial


def _without_dust(problem: Problem, point: Point, trial: Point) -> Point:
    """Where kept rows leave a variable no room, even a QP's rounding takes it outside. This undoes such moves."""
    if problem.admits(trial):
        return trial
    moves = np.abs(trial.x - point.x)
    dust = (moves > 0) & (moves <= 1e-10 * norm_inf(moves) + 1e-13)
    return problem.locate(np.where(dust, point.x, trial.x)) if np.count_nonzero(dust) else trial


def rounding_margins(point: Point, slopes: Array) -> Array:
    """How far inside its limit a step must aim for rounding to leave it inside, for rows with these slopes."""
    return (8 * EPS) * (np.abs(point.c) + slopes * point.size)
