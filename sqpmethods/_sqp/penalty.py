"""What the 1-norm penalty methods share: their two basic steps, the blend of two steps, and relief for the penalty."""

from __future__ import annotations

from math import sqrt

import numpy as np

from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import Array, norm_1, norm_inf
from .._qp.problem import FEASIBILITY, QP, Step
from .._qp.solver import QPSolver, least_dual_regularization
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .kkt_error import NEGLIGIBLE_INFEASIBILITY, bounds_admitting_zero, is_least_violation
from .line_search import halves_violation, linear_violation
from .protocol import MethodState

MAX_PENALTY = 1e20
DEAR = 10.0  # a multiplier, relative to the objective's slope, that suggests nearly dependent rows
GROWING = 1.2  # from one step to the next
WILD = 1e3  # a step this many times as long as x shows that the rows all but conflict
FIRST_BAR, BAR_GROWTH = 2.0, 1.1  # the penalty over what is needed that brings relief, and its rise with each one
BISECTIONS = 12  # so that a blend's weight is fine enough to be told from squid's ω
KEPT = 0.01  # the share of the violation that soft rows leave, at multipliers as large as the slope
RELIEVED = 0.1  # the share of the multipliers that they must leave at most, to be worth that


def least_violation_step(problem: ScaledProblem, solver: QPSolver, point: Point, radius: float) -> Step | None:
    """The steering LP: the least linearised violation within `radius`."""
    return solver.least_violation(point.J, point.lower, point.upper, problem.penalty_weights(1.0, point), radius)


def consistent_step(solver: QPSolver, point: Point, hessian: HessianModel) -> tuple[QP, Step | None]:
    """The classical SQP step, with every row hard. None if the rows conflict, or all but do."""
    qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
    step = solver.solve(qp, hessian.multipliers)
    if step is not None and step.multiplier_norm > DEAR * point.gradient_norm > 0 and _are_unsettled(hessian, step):
        qp, step = _with_less_strain(solver, qp, point, step)
    if point.v <= NEGLIGIBLE_INFEASIBILITY:
        if step is None:
            return step_past_rounding(solver, qp, point)
    elif (
        step is not None
        and step.norm > WILD * point.typical_norm
        and not halves_violation(hessian.problem, point, step.d)
    ):
        return qp, None
    return qp, step


def _are_unsettled(hessian: HessianModel, step: Step) -> bool:
    """Large multipliers that have stopped growing are real. The sparse path softens its rows by itself."""
    last = hessian.multipliers
    return not hessian.problem.user.sparse and (
        last is None or step.multiplier_norm > GROWING * norm_inf(last[step.d.size :])
    )


def _with_less_strain(solver: QPSolver, qp: QP, point: Point, hard: Step) -> tuple[QP, Step]:
    """Rows that are dependent where they hold are only nearly so nearby, and then bar the way at a great price.

    Rows as soft as a small share of the violation let the step through, and still remove nearly all of it.
    """
    dual_regularization = KEPT * max(point.v, FEASIBILITY) / point.gradient_norm
    softer = QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, None, dual_regularization)
    step = solver.solve(softer)
    if (
        step is None
        or step.multiplier_norm > RELIEVED * hard.multiplier_norm
        or dual_regularization * norm_1(step.y) > 0.5 * max(point.v, FEASIBILITY)
    ):
        return qp, hard
    return softer, step


def step_past_rounding(solver: QPSolver, qp: QP, point: Point) -> tuple[QP, Step | None]:
    """For a feasible point whose rows seem to conflict: they are dependent, and rounding or differences blur them."""
    qp = QP(qp.H, qp.g, qp.J, *bounds_admitting_zero(point), None, least_dual_regularization(qp.H))
    return qp, solver.solve(qp)


def feasibility_step(
    problem: ScaledProblem, solver: QPSolver, point: Point, hessian: HessianModel
) -> tuple[QP, Step | None]:
    """The SQP step on the 1-norm of the violation alone. Its first Hessian is that of the violated rows."""
    H = hessian.for_subproblem(
        point, np.sign(point.signed_violation[problem.n :]) if hessian.multipliers is None else None
    )
    qp = QP(H, np.zeros(problem.n), point.J, point.lower, point.upper, problem.penalty_weights(1.0, point))
    return qp, solver.solve(qp, hessian.multipliers)


def without_multipliers(step: Step) -> Step:
    """A feasibility step as the driver should see it: its multipliers say nothing of the objective."""
    return Step(step.d, np.zeros(step.multipliers.size))


def certificate_among(problem: ScaledProblem, point: Point, *candidates: Array) -> Array | None:
    """The first of these multipliers that shows `point` to be a stationary point of the violation."""
    return next((y for y in candidates if is_least_violation(problem, point, y)), None)


def decreased_penalty(method_state: MethodState, penalty: float, needed: float) -> float:
    """A lower penalty, if it is far above what the multipliers need.

    The papers only ever raise it, and one bad start then forces short steps to the end. Each relief raises the
    bar for the next, so there are finitely many and the convergence proofs apply from the last.
    """
    bar = method_state.numbers.get("relief", FIRST_BAR)
    if not needed or penalty <= bar * needed:
        return penalty
    method_state.numbers["relief"] = BAR_GROWTH * bar
    return max(needed, 0.3 * sqrt(penalty * needed))  # over halfway in digits, as the multipliers may rise again


def blend(point: Point, safe: Array, bold: Array, goal: float) -> tuple[float, float]:
    """The least weight on `safe`, against `bold`, that brings the linearised violation down to `goal`.

    Also returns that violation. It is convex in the weight, so bisection finds the one crossing.
    """
    J_safe, J_bold = point.J.dot(safe), point.J.dot(bold)
    low, high, violation = 0.0, 1.0, linear_violation(point, J_safe)
    for _ in range(BISECTIONS):
        weight = 0.5 * (low + high)
        if (there := linear_violation(point, weight * J_safe + (1 - weight) * J_bold)) <= goal:
            high, violation = weight, there
        else:
            low = weight
    return high, violation
