"""The subproblems of the methods on the 1-norm penalty function."""

from __future__ import annotations

import numpy as np

from .hessian import HessianModel
from .kkt import linear_violation
from .linalg.arrays import Array
from .point import Point
from .problem import Problem
from .qp.problem import QP, Step
from .qp.solver import QPSolver

MAX_PENALTY = 1e20  # The largest weight of the violation in the merit function.
BLEND_BISECTIONS = 12  # They resolve the weight of a blend to 2e-4.
LP_CURVATURE = 1e-7  # Over the radius. It is too little to move an LP's solution.


def elastic_subproblem(problem: Problem, qp: QP, point: Point, penalty: float) -> QP:
    """`qp` with its constraints moved into the objective, as `penalty` times the 1-norm of their violation."""
    return QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, problem.penalty_weights(penalty, point))


def least_violation_step(problem: Problem, solver: QPSolver, point: Point, radius: float) -> Step | None:
    """The steering LP: the step within a box of this radius that minimises the linearised violation.

    A little curvature picks the shortest step among equally good ones.
    """
    n, lower, upper = problem.n, point.lower.copy(), point.upper.copy()
    lower[:n], upper[:n] = np.maximum(lower[:n], -radius), np.minimum(upper[:n], radius)
    H = problem.identity(LP_CURVATURE / radius)
    return solver.solve(QP(H, np.zeros(n), point.J, lower, upper, problem.penalty_weights(1.0, point)))


def feasibility_step(problem: Problem, solver: QPSolver, point: Point, hessian: HessianModel) -> tuple[QP, Step | None]:
    """The SQP subproblem for minimising the violation alone, and its step.

    Until there are multipliers, the Hessian is that of the violated constraints.
    """
    first_y = np.sign(point.signed_violation[problem.n :]) if hessian.multipliers is None else None
    H = hessian.for_subproblem(point, first_y)
    qp = QP(H, np.zeros(problem.n), point.J, point.lower, point.upper, problem.penalty_weights(1.0, point))
    return qp, solver.solve(qp, hessian.multipliers)


def without_multipliers(step: Step) -> Step:
    """A feasibility step as the driver should see it, since its multipliers say nothing about the objective."""
    return Step(step.d, np.zeros(step.multipliers.size))


def blend(point: Point, feasibility_d: Array, optimality_d: Array, target: float) -> tuple[float, float]:
    """The least w for which w * feasibility_d + (1 - w) * optimality_d has a linearised violation within `target`.

    Also returns that violation. It is convex in w, so bisection finds the one place where it crosses the target.
    """
    feasibility_Jd, optimality_Jd = point.J.dot(feasibility_d), point.J.dot(optimality_d)
    low, high, violation_at_high = 0.0, 1.0, linear_violation(point, feasibility_Jd)
    for _ in range(BLEND_BISECTIONS):
        weight = 0.5 * (low + high)
        violation = linear_violation(point, weight * feasibility_Jd + (1 - weight) * optimality_Jd)
        if violation <= target:
            high, violation_at_high = weight, violation
        else:
            low = weight
    return high, violation_at_high
