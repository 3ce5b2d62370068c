"""SQuID: Burke, Curtis and Wang, SIAM Journal on Optimization 24 (2014). Equation numbers are the paper's.

The paper weighs the objective by ρ. Here the violation is weighed by `penalty` = 1 / ρ, as in the other methods.
"""

from __future__ import annotations

import numpy as np

from .._hessian.exact import hessian_model
from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import Array, inner, norm_inf, transposed_product
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import (
    INFEASIBILITY_TOLERANCE,
    NEGLIGIBLE_INFEASIBILITY,
    complementarity_gaps,
    is_least_violation,
    room,
)
from .._sqp.line_search import backtrack
from .._sqp.parameters import PaperConstants, constant
from .._sqp.penalty import MAX_PENALTY, blend, consistent_step, decreased_penalty, feasibility_step, without_multipliers
from .._sqp.protocol import ExitReason, Iterate, Iterates, MethodExit, MethodState

SUMMARY = """Minimise by SQuID, an SQP method that detects infeasibility quickly.

    The default. It converges superlinearly both to a solution and, where the constraints cannot be met, to a
    point of least violation (Burke, Curtis and Wang, SIAM J. Optim. 24, 2014)."""
COLUMNS = ("rho", "QPs")

MOST_GIVEN_UP = 0.03  # of the possible gain in feasibility; an objective that costs more has ten times too much weight
UNRESOLVED = 1e-12  # a gain of this share of the violation may be only a subproblem's rounding
SHORT = 0.1  # a step that is cut to less than this shows that the linearised rows are poor models
EVIDENT = 1e-3  # a violation; Newton's method halves one like this in two tries, unless the rows are poor models


class Constants(PaperConstants):
    initial_rho: float = constant(1.0, "ρ₀", "(3.6)", "first weight of the objective")
    beta: float = constant(1e-2, "β", "(3.10)", "share of the feasibility step's gain that the step must keep", high=1)
    theta: float = constant(0.1, "θ", "(3.12)", "gain, relative to v, that suggests infeasibility", high=1)
    kappa_rho: float = constant(1.0, "κ_ρ", "(3.13)", "ρ relative to the squared infeasibility residual")
    kappa_lambda: float = constant(10.0, "κ_λ", "(3.14)", "the same for the gap between the two multipliers")
    epsilon: float = constant(1e-2, "ε", "(3.17)", "share of the feasibility gain that the merit must show", high=1)
    delta: float = constant(0.5, "δ", "(3.18)", "least factor by which ρ falls", high=1)
    omega: float = constant(0.999, "ω", "(3.19)", "weight on the feasibility step that lowers ρ", high=1)
    eta: float = constant(1e-4, "η", "(3.20)", "share of the predicted decrease that a trial must earn", high=1)


def iterate(
    problem: ScaledProblem, solver: QPSolver, point: Point, method_state: MethodState, constants: Constants
) -> Iterates:
    """Algorithm 1. `safe` is the feasibility step d̄, and `step` the optimality step d̂."""
    optimality, feasibility = method_state.hessian, None
    penalty = method_state.penalty or 1 / constants.initial_rho
    in_doubt = False  # whether the linearised rows may be inconsistent, or poor models
    was_slow = False
    while True:
        first_qp, safe, step = solver.count, None, None
        if not in_doubt or point.v <= NEGLIGIBLE_INFEASIBILITY:  # Ours: (3.9) with every row hard comes first.
            qp, step = consistent_step(solver, point, optimality)
        if step is None:
            feasibility = feasibility or hessian_model(problem, solver, weight=0.0)
            qp, safe = feasibility_step(problem, solver, point, feasibility)  # Step 2, (3.7)
            if safe is None:
                return MethodExit(point, ExitReason.QP_FAILED)
            if is_least_violation(problem, point, safe.y):  # Step 3
                return MethodExit(
                    point, certificate=safe.y, is_minimum=feasibility.is_convex_at(point, safe.multipliers)
                )
            penalty, spread = _first_update(problem, point, safe, penalty, constants)  # Step 4
            if solver.count - first_qp < 2:  # Step 5
                qp, step = _optimality_step(solver, qp, point, safe, optimality, penalty, spread, constants)
        direction, weight = _blend(point, safe, step, constants)  # Step 7
        yield Iterate(point, step or without_multipliers(direction), (1 / penalty, solver.count - first_qp))  # Step 6

        slope, gain = inner(point.g, direction.d), point.v - direction.violation
        if safe is None:
            penalty = decreased_penalty(method_state, penalty, direction.multiplier_norm / constants.delta)
        elif step is not None and _gives_up_too_much(point, safe, step):
            penalty *= 10  # Ours.
        method_state.penalty = penalty = _second_update(
            qp, direction, slope, gain, weight, penalty, constants
        )  # Step 8
        found = backtrack(problem, solver, qp, point, direction, penalty, penalty * gain - slope, constants.eta)  # 9
        if found is None:
            return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
        trial, length = found
        if feasibility is not None and safe is not None:
            feasibility.update(point, trial, safe, length)
        if step is not None and (safe is None or safe.violation <= constants.theta * point.v):
            optimality.update(point, trial, step, length)
        is_slow = point.v > EVIDENT and trial.v > 0.5 * point.v
        in_doubt = length < SHORT or (is_slow and was_slow) or (safe is not None and safe.violated is not None)
        point, was_slow = trial, is_slow


def _first_update(
    problem: ScaledProblem, point: Point, safe: Step, penalty: float, constants: Constants
) -> tuple[float, float]:
    """The penalty after (3.12) and (3.13), and the bound of (3.14) on the gap between the two multipliers."""
    if point.v - safe.violation > constants.theta * point.v or point.v <= NEGLIGIBLE_INFEASIBILITY:
        return penalty, np.inf
    # The verdict needs no smaller residual, and a smaller ρ would only blur the QP.
    residual = max(_infeasibility_residual(problem, point, safe.y), INFEASIBILITY_TOLERANCE)
    square = residual * residual
    return min(max(penalty, 1 / (constants.kappa_rho * square)), MAX_PENALTY), constants.kappa_lambda * square


def _infeasibility_residual(problem: ScaledProblem, point: Point, y: Array) -> float:
    """R_inf: the violation's steepest slope along one variable, or the most that one row is at odds with its y."""
    slopes = transposed_product(point.J, y)
    at_odds = np.abs(point.signed_violation[problem.n :]) + y * complementarity_gaps(point, y)
    return max(norm_inf(slopes * room(problem, point, slopes)), norm_inf(at_odds))


def _optimality_step(
    solver: QPSolver, first: QP, point: Point, safe: Step, optimality: HessianModel, penalty: float, spread: float,
    constants: Constants,
) -> tuple[QP, Step | None]:  # fmt: skip
    """(3.9): the rows that the feasibility step meets stay hard, and the others are elastic."""
    if safe.violated is None:
        qp = QP(optimality.for_subproblem(point), point.g, point.J, point.lower, point.upper)
        return qp, solver.solve(qp, optimality.multipliers)
    # With λ̂ = λ̄ + ρ y, the Hessian H(x, ρ, λ̂) is that of (3.7) plus ρ times a Lagrangian's.
    y: Array | None = None
    if optimality.is_exact and optimality.multipliers is not None:
        y = optimality.multipliers[point.x.size :]
        y = y * min(1.0, spread * penalty / (norm_inf(y) or 1.0))  # (3.14)
    H = optimality.for_subproblem(point, y)
    if safe.violation > constants.theta * point.v:  # the rows really conflict
        H = H + first.H * penalty
    qp = QP(H, point.g, point.J, point.lower, point.upper, np.where(safe.violated, penalty, np.inf))
    return qp, solver.solve(qp, penalty * safe.multipliers)


def _blend(point: Point, safe: Step | None, step: Step | None, constants: Constants) -> tuple[Step, float]:
    """(3.10) and (3.11): the direction, and its weight on the feasibility step."""
    if safe is None or step is None:
        alone = step or safe
        assert alone is not None
        return alone, 0.0
    goal = point.v - constants.beta * (point.v - safe.violation)
    if step.violation <= goal:
        return step, 0.0
    weight, violation = blend(point, safe.d, step.d, goal)
    mixed = Step(weight * safe.d + (1 - weight) * step.d, np.append(np.zeros(step.d.size), step.y))
    mixed.violation = violation
    return mixed, weight


def _gives_up_too_much(point: Point, safe: Step, step: Step) -> bool:
    possible = point.v - safe.violation
    return step.violation - safe.violation > MOST_GIVEN_UP * possible and possible > UNRESOLVED * point.v


def _second_update(
    qp: QP, direction: Step, slope: float, gain: float, weight: float, penalty: float, constants: Constants
) -> float:
    """(3.18) and (3.19): a penalty above the multipliers, for which the direction lowers the merit."""
    keep = 1 - constants.epsilon
    if direction.multiplier_norm > penalty and not direction.violation:
        penalty = max(penalty / constants.delta, direction.multiplier_norm / keep)
    if gain > 0 and slope > keep * penalty * gain:
        curvature = max(0.0, inner(direction.d, qp.H.dot(direction.d)))
        penalty = max(penalty / constants.delta, (slope + 0.5 * curvature) / (keep * gain))
    elif weight >= constants.omega:
        penalty /= constants.delta
    return penalty if penalty < MAX_PENALTY else MAX_PENALTY
