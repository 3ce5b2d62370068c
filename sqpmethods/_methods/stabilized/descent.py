"""Algorithm 2: the local and the global descent direction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._core.linalg.arrays import Array, Hessian, norm_inf, transposed_product
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY
from ..common.line_search import MAX_RELATIVE_STEP
from .constants import Constants
from .merit import AugmentedLagrangian

NEGLIGIBLE_REGULARIZATION = 1e-8  # A μᴿ up to this seldom changes the step, so the plain QP is tried first.
NEGLIGIBLE_LINEAR_RESIDUAL = 1e-4  # The plain QP's step serves if μᴿ would change it by less than this fraction.
MULTIPLIER_CANCELLATION_RATIO = 30.0  # Constraints count as dependent if the terms of Jᵀy exceed their sum this much.
FALLBACK_GROWTH = 1e4  # The factor by which μᴿ rises when the QP cannot be solved.
MAX_FALLBACK_REGULARIZATION = 1e-2  # The greatest μᴿ that this may give.
REGULARIZATION_GROWTH = 30.0  # The factor by which μᴿ rises at a time, while the constraints count as dependent.
MAX_FORGONE_DECREASE = 0.1  # Of the step's decrease of the linearised violation, which a rise of μᴿ may cost.


def epsilon_active_set(point: Point, y: Array, r: float, regularization: float, constants: Constants) -> Array:
    """(2.1): -1 or 1 for each variable and constraint within ε of its lower or upper bound, and 0 for the others.

    The slack of a constraint with a multiplier lies on the bound of that multiplier's sign.
    """
    epsilon = min(constants.epsilon_a, max(regularization, r**constants.gamma))
    active = np.zeros(point.lower.size)
    active[point.lower >= -epsilon] = -1.0
    active[point.upper <= epsilon] = 1.0
    np.copyto(active[point.x.size :], np.sign(y), where=y != 0)
    return active


def local_step(
    solver: QPSolver, qp: QP, point: Point, y: Array, merit: AugmentedLagrangian, active: Array, tolerance: float
) -> Step | None:
    """(2.20): the minimiser of `qp` on the ε-active set, if it meets the three conditions of (2.22)."""
    step = solver.solve_on(qp, active)
    if step is None or step.norm > MAX_RELATIVE_STEP:
        return None
    values = np.append(step.d, qp.J.dot(step.d))
    if np.any((active == 0) & ((values < qp.lower) | (values > qp.upper))):
        return None
    wrong_signed = np.where(qp.lower < qp.upper, np.minimum(active * step.multipliers, 0.0), 0.0)
    # Departure: they must also be small beside the step, which could otherwise come to rest on a wrong active set.
    if norm_inf(wrong_signed) > min(tolerance, 0.1 * norm_inf(qp.H.dot(step.d))):
        return None
    step.multipliers[wrong_signed < 0] = 0.0
    return None if merit.slope(point, y, step.d, step.y - y) >= 0 else step


def global_step(
    problem: Problem,
    solver: QPSolver,
    point: Point,
    H: Hessian,
    guess: Array | None,
    merit: AugmentedLagrangian,
    max_regularization: float,
) -> tuple[QP, Step | None]:
    """The convex QP (2.6) and its step. May raise μᴿ in `merit`, up to `max_regularization`."""
    if merit.regularization <= NEGLIGIBLE_REGULARIZATION and max_regularization:  # Departure: the plain QP is cheaper.
        qp = QP(H, point.g, point.J, point.lower, point.upper)
        step = solver.solve(qp, guess)
        if step is not None:
            is_unchanged = norm_inf(merit.linear_residuals(step)) <= NEGLIGIBLE_LINEAR_RESIDUAL * step.norm
            if is_unchanged and not multipliers_cancel(problem, point, step):
                return qp, step
    qp = merit.subproblem(point, H)
    step = solver.solve(qp, guess)
    # Departure: with inconsistent constraints a tiny μᴿ gives multipliers that the sparse QP solver cannot reach.
    while step is None and merit.regularization < MAX_FALLBACK_REGULARIZATION:
        merit.regularization = min(FALLBACK_GROWTH * merit.regularization, MAX_FALLBACK_REGULARIZATION)
        step = solver.solve(qp := merit.subproblem(point, H), guess)
    if step is None:
        return qp, None

    # Departure: μᴿ rises while the multipliers show dependent constraints, and the step still gains in feasibility.
    first_step, first_merit = step, replace(merit)
    while REGULARIZATION_GROWTH * merit.regularization <= max_regularization and multipliers_cancel(
        problem, point, step
    ):
        # An estimate whose terms mostly cancel is of the order of 1 / μᴿ, so it shrinks as μᴿ grows.
        raised = AugmentedLagrangian(
            merit.estimate / REGULARIZATION_GROWTH, REGULARIZATION_GROWTH * merit.regularization, merit.has_slacks
        )
        raised_qp = raised.subproblem(point, H)
        raised_step = solver.solve(raised_qp, guess)
        if raised_step is None:
            break
        if np.linalg.norm(raised.linear_residuals(raised_step)) > _allowed_residual(point, first_merit, first_step):
            break
        qp, step = raised_qp, raised_step
        merit.estimate, merit.regularization = raised.estimate, raised.regularization
    return qp, step


def _allowed_residual(point: Point, merit: AugmentedLagrangian, step: Step) -> float:
    """The 2-norm of the linearised violation that may be left by a step that takes the place of `step`."""
    before, after = float(np.linalg.norm(point.signed_violation)), float(np.linalg.norm(merit.linear_residuals(step)))
    return min(before, after + MAX_FORGONE_DECREASE * (before - after))


def multipliers_cancel(problem: Problem, point: Point, step: Step) -> bool:
    """Whether the terms of z + Jᵀy mostly cancel, as when the linearisations of dependent constraints disagree."""
    if step.multiplier_norm <= 2 * point.gradient_norm or point.v <= NEGLIGIBLE_INFEASIBILITY or problem.m < 2:
        return False
    if not problem.user.functions:  # linear constraints have no errors of linearisation over which to disagree
        return False
    total = norm_inf(transposed_product(point.J, step.y) + step.multipliers[: point.x.size])
    return norm_inf(transposed_product(abs(point.J), np.abs(step.y))) > MULTIPLIER_CANCELLATION_RATIO * total
