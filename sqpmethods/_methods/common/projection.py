"""Projections onto the constraints, by least-norm Newton steps."""

from __future__ import annotations

from math import inf

import numpy as np

from ..._core.keep_feasible import ROUND_OFF_DISTANCE
from ..._core.linalg.arrays import Matrix
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP
from ..._core.qp.solver import QPSolver

MAX_PROJECTED_VIOLATION = 0.1  # Feasibility is restored by projection only below this, relative to the typical x.
MAX_PROJECTION_STEPS = 15  # Newton steps in one projection onto the constraints.
PROJECTION_CONTRACTION = 0.8  # A projection stops at the first step that leaves more of the violation than this.


def restore_feasibility(problem: Problem, solver: QPSolver, point: Point) -> Point:
    """The projection of a nearly feasible point, with its derivatives. If there is no better one, `point`."""
    if not point.v < MAX_PROJECTED_VIOLATION * point.typical_norm:
        return point
    projected = project_onto_constraints(problem, solver, point.J, point)
    is_usable = projected is not point and problem.complete(projected).f < inf and problem.differentiate(projected)
    return projected if is_usable else point


def project_onto_constraints(problem: Problem, solver: QPSolver, J: Matrix, point: Point) -> Point:
    """Takes least-norm steps onto the constraints, all with the Jacobian J, while each clearly lowers the violation."""
    H, zero_gradient = problem.identity(1.0), np.zeros(problem.n)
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
