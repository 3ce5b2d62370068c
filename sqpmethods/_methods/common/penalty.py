"""Departures of the methods on the 1-norm penalty function: the plain subproblem first, and a penalty that can fall."""

from __future__ import annotations

from math import sqrt

from ..._core.hessian import HessianModel
from ..._core.kkt import bounds_admitting_zero
from ..._core.linalg.arrays import Array, norm_1, norm_inf
from ..._core.method import MethodState
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, QP_FEASIBILITY_TOLERANCE, Step
from ..._core.qp.solver import QPSolver, least_dual_regularization
from .kkt_error import NEGLIGIBLE_INFEASIBILITY, is_least_violation
from .line_search import halves_violation

FIRST_PENALTY_SURPLUS = 2.0  # The penalty is first lowered when it exceeds the value needed by this factor.
PENALTY_SURPLUS_GROWTH = 1.1  # Each decrease of the penalty multiplies the surplus that the next one requires by this.
INCONSISTENT_STEP_RATIO = 1e3  # A step this many times as long as x shows nearly inconsistent linearised constraints.
DEPENDENCE_MULTIPLIER_RATIO = 10.0  # Multipliers this many times the gradient suggest nearly dependent constraints.
DIVERGING_MULTIPLIER_GROWTH = 1.2  # Multipliers that grow by this factor in one iteration count as diverging.
REGULARIZED_VIOLATION_FRACTION = 0.01  # Left by a regularised step whose multipliers are as large as the gradient.
REGULARIZED_MULTIPLIER_FRACTION = 0.1  # A regularised step is taken only if it shrinks the multipliers to this.


def consistent_step(solver: QPSolver, point: Point, hessian: HessianModel) -> tuple[QP, Step | None]:
    """The plain SQP subproblem and its step: None if the linearised constraints are, or nearly are, in conflict."""
    qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
    step = solver.solve(qp, hessian.multipliers)
    is_feasible = point.v <= NEGLIGIBLE_INFEASIBILITY
    if step is None:
        return step_past_rounding(solver, qp, point) if is_feasible else (qp, None)
    if _multipliers_diverge(point, hessian, step):
        qp, step = _regularized_step(solver, qp, point, step)
    is_very_long = step.norm > INCONSISTENT_STEP_RATIO * point.typical_norm
    if is_very_long and not is_feasible and not halves_violation(hessian.problem, point, step.d):
        return qp, None
    return qp, step


def _multipliers_diverge(point: Point, hessian: HessianModel, step: Step) -> bool:
    """Whether the multipliers are large and still growing. Large ones that have settled belong to the problem."""
    if not step.multiplier_norm > DEPENDENCE_MULTIPLIER_RATIO * point.gradient_norm > 0:
        return False
    if hessian.problem.is_large:  # the sparse QP solver regularises the constraints itself
        return False
    last = hessian.multipliers
    return last is None or step.multiplier_norm > DIVERGING_MULTIPLIER_GROWTH * norm_inf(last[step.d.size :])


def _regularized_step(solver: QPSolver, qp: QP, point: Point, step: Step) -> tuple[QP, Step]:
    """The subproblem with dual regularisation and its step, if that cures the large multipliers. Else `qp` and `step`.

    Constraints whose gradients are dependent on the feasible set are only nearly dependent close to it. Their
    linearisations then block directions that are feasible, with large multipliers. A regularisation in proportion
    to the violation frees those directions, and the step still removes most of the violation.
    """
    violation = max(point.v, QP_FEASIBILITY_TOLERANCE)
    regularization = REGULARIZED_VIOLATION_FRACTION * violation / point.gradient_norm
    regularized_qp = QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, None, regularization)
    regularized = solver.solve(regularized_qp)
    if regularized is None or regularized.multiplier_norm > REGULARIZED_MULTIPLIER_FRACTION * step.multiplier_norm:
        return qp, step
    if regularization * norm_1(regularized.y) > 0.5 * violation:  # this is the linearised violation that it leaves
        return qp, step
    return regularized_qp, regularized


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
