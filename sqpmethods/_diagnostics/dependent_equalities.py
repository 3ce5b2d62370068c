"""Finds equalities that only repeat others.

Where such rows hold, their gradients are dependent. Just beside that, or once differenced, they are only nearly so.
They then bar steps that they should allow, and huge multipliers on them can balance any slope.
"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, norm_inf, pseudorandom_vector
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.projection import project_onto_constraints

MOST_ROWS = 300
PARALLEL = 0.03  # the sine of the angle to the earlier rows, below which a row is a suspect
PROBE = 0.03  # relative to the variables' sizes
HOLDS = 1e-9  # the violation at the probe, in scaled units, within which a suspect is redundant


def find_dependent_equalities(problem: ScaledProblem, solver: QPSolver, point: Point) -> Array | None:
    """The equalities that still hold where a probe along the earlier ones ends. None if there are no such."""
    rows = problem.user.equal[problem.n :].nonzero()[0]
    if problem.user.sparse or not problem.user.functions or not 1 < rows.size <= MOST_ROWS:
        return None
    basis, suspects = np.zeros((0, problem.n)), np.zeros(problem.m, dtype=bool)
    for i in rows:
        normal = point.J[i] * point.typical_x
        rest = normal - basis.dot(normal).dot(basis)
        if (length := np.linalg.norm(rest)) > PARALLEL * np.linalg.norm(normal):
            basis = np.vstack([basis, rest / length])
        else:
            suspects[i] = True
    along = pseudorandom_vector(problem.n, 0)
    along -= basis.dot(along).dot(basis)
    if not suspects.any() or len(basis) == problem.n:
        return None
    lean = problem.but(redundant=suspects)
    probe = project_onto_constraints(
        lean, solver, point.J, lean.locate(point.x + PROBE * point.typical_x * along / norm_inf(along))
    )
    has_moved = norm_inf((probe.x - point.x) / point.typical_x) > 0.1 * PROBE
    holds = np.abs(problem.locate(probe.x).signed_violation[problem.n :]) <= HOLDS * probe.typical_norm
    return suspects if has_moved and probe.v <= HOLDS and holds[suspects].all() else None
