"""Finds redundant equality constraints, which follow from the others.

Where they hold, their gradients are linearly dependent, so LICQ fails. At nearby points, or with finite differences,
the gradients are only nearly dependent. The linearised constraints then exclude steps that they should allow, and huge
multipliers can cancel any gradient of the objective.
"""

from __future__ import annotations

import numpy as np

from ..._core.linalg.arrays import Array, norm_1, norm_inf, pseudorandom_vector
from ..._core.point import Point
from ..._large.qp.solver import LargeQPSolver
from ..._methods.common.projection import project_onto_constraints
from ..problem import GuardedProblem

MAX_CHECKED_EQUALITIES = 300  # With more equalities, the dense orthogonalisation costs too much.
MAX_DEPENDENCE_SINE = 0.03  # A gradient at a smaller angle to the span of the earlier ones may be dependent on them.
REDUNDANCY_TEST_STEP = 0.03  # The distance to the trial point, relative to the typical x.
REDUNDANCY_TOLERANCE = 1e-9  # The scaled violation at the trial point within which an equality still holds.
ERROR_MARGIN = 3.0  # The multiple of the constraints' errors that is allowed beyond that.


def find_dependent_equalities(problem: GuardedProblem, solver: LargeQPSolver, point: Point) -> Array | None:
    """A mask of the redundant equalities, or None if there are none.

    Gram-Schmidt orthogonalisation finds the candidates. They are redundant if they all still hold at a trial point
    some way off, which is projected onto the other constraints alone.
    """
    equalities = problem.user.equal[problem.n :].nonzero()[0]
    if problem.user.sparse or not problem.user.functions or not 1 < equalities.size <= MAX_CHECKED_EQUALITIES:
        return None
    basis, candidates = np.zeros((0, problem.n)), np.zeros(problem.m, dtype=bool)
    for i in equalities:
        normal = point.J[i] * point.typical_x
        orthogonal = normal - basis.dot(normal).dot(basis)
        if (length := np.linalg.norm(orthogonal)) > MAX_DEPENDENCE_SINE * np.linalg.norm(normal):
            basis = np.vstack([basis, orthogonal / length])
        else:
            candidates[i] = True
    if not candidates.any() or len(basis) == problem.n:
        return None
    tangent = pseudorandom_vector(problem.n, 0)
    tangent -= basis.dot(tangent).dot(basis)
    reduced = problem.but(redundant=candidates)
    trial = reduced.locate(point.x + REDUNDANCY_TEST_STEP * point.typical_x * tangent / norm_inf(tangent))
    trial = project_onto_constraints(reduced, solver, point.J, trial)
    has_moved = norm_inf((trial.x - point.x) / point.typical_x) > 0.1 * REDUNDANCY_TEST_STEP
    violations = np.abs(problem.locate(trial.x).signed_violation[problem.n :])
    tolerance = REDUNDANCY_TOLERANCE * trial.typical_norm + ERROR_MARGIN * norm_1(problem.constraint_errors(point))
    return candidates if has_moved and max(trial.v, norm_inf(violations[candidates])) <= tolerance else None
