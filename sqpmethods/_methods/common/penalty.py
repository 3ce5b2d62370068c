"""Departures of the methods on the 1-norm penalty function: the plain subproblem first, and a penalty that can fall."""

from __future__ import annotations

from math import sqrt

from ..._core.hessian import HessianModel
from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import Array
from ..._core.method import MethodState
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver, least_dual_regularization
from .kkt_error import NEGLIGIBLE_INFEASIBILITY, is_least_violation

FIRST_PENALTY_SURPLUS = 2.0  # The penalty is first lowered when it exceeds the value needed by this factor.
PENALTY_SURPLUS_GROWTH = 1.1  # Each decrease of the penalty multiplies the surplus that the next one requires by this.


def consistent_step(solver: QPSolver, point: Point, hessian: HessianModel) -> tuple[QP, Step | None]:
    """The plain SQP subproblem and its step: None if the linearised constraints are in conflict."""
    qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
    step = solver.solve(qp, hessian.multipliers)
    if step is None and point.v <= NEGLIGIBLE_INFEASIBILITY:
        return step_past_rounding(solver, qp, point)
    return qp, step


def step_past_rounding(solver: QPSolver, qp: QP, point: Point) -> tuple[QP, Step | None]:
    """The subproblem, relaxed to admit d = 0, and its step.

    At a feasible point only errors of rounding or differencing in dependent constraints can make `qp` inconsistent.
    """
    qp = QP(qp.H, qp.g, qp.J, *bounds_admitting_zero(point), None, least_dual_regularization(qp.H))
    return qp, solver.solve(qp)


def certificate_among(problem: Problem, point: Point, *candidates: Array) -> Array | None:
    """The first of these multipliers that shows `point` to be an infeasible stationary point of the violation."""
    return next((y for y in candidates if is_least_violation(problem, point, y)), None)


def decreased_penalty(method_state: MethodState, penalty: float, needed: float) -> float:
    """A lower penalty if `penalty` is far above the value that the multipliers need, and otherwise `penalty`.

    The papers only ever raise it, so that one bad start forces short steps to the end of the run. Each decrease
    makes the next one harder. So there are finitely many, and the convergence proofs apply from the last.
    """
    surplus = method_state.penalty_surplus or FIRST_PENALTY_SURPLUS
    if not needed or penalty <= surplus * needed:
        return penalty
    method_state.penalty_surplus = PENALTY_SURPLUS_GROWTH * surplus
    return max(needed, 0.3 * sqrt(penalty * needed))  # not all the way at once, since the multipliers may rise again
