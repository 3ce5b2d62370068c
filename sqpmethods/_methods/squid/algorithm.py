"""The main algorithm."""

from __future__ import annotations

import numpy as np

from ..._core.constants import PaperConstants, constant
from ..._core.hessian import HessianModel
from ..._core.kkt import complementarity_gaps
from ..._core.linalg.arrays import Array, inner, norm_inf, transposed_product
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.penalty import MAX_PENALTY, blend, feasibility_step, without_multipliers
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from ..common.kkt_error import INFEASIBILITY_TOLERANCE, NEGLIGIBLE_INFEASIBILITY, is_least_violation, max_descent_moves
from ..common.line_search import SIGNIFICANT_VIOLATION, backtrack
from ..common.penalty import consistent_step, decreased_penalty

# ρ falls tenfold if the optimality step forgoes more of the feasibility step's decrease.
MAX_FORGONE_FEASIBILITY = 0.03
MIN_RESOLVED_DECREASE = 1e-12  # A smaller relative decrease of the linearised violation may be the QP's rounding error.
POOR_MODEL_STEP_LENGTH = 0.1  # A shorter step length shows that the linearised constraints are poor models.


class Constants(PaperConstants):
    initial_rho: float = constant(1.0, "ρ₀", "(3.6)", "initial weight of the objective")
    beta: float = constant(1e-2, "β", "(3.10)", "fraction of the feasibility step's decrease to retain", high=1)
    theta: float = constant(0.1, "θ", "(3.12)", "relative decrease of v below which infeasibility is suspected", high=1)
    kappa_rho: float = constant(1.0, "κ_ρ", "(3.13)", "bound on ρ, over the squared infeasibility residual")
    kappa_lambda: float = constant(10.0, "κ_λ", "(3.14)", "bound on the two multipliers' difference, over that square")
    epsilon: float = constant(1e-2, "ε", "(3.17)", "fraction of the decrease of v that the merit must show", high=1)
    delta: float = constant(0.5, "δ", "(3.18)", "least factor by which ρ falls", high=1)
    omega: float = constant(0.999, "ω", "(3.19)", "weight on the feasibility step above which ρ falls", high=1)
    eta: float = constant(1e-4, "η", "(3.20)", "fraction of the predicted decrease in the Armijo condition", high=1)


def _first_penalty_update(
    problem: Problem, point: Point, d_bar: Step, penalty: float, constants: Constants
) -> tuple[float, float]:
    """The penalty after (3.13), and the bound of (3.14) on the difference between the two steps' multipliers."""
    if point.v - d_bar.violation > constants.theta * point.v or point.v <= NEGLIGIBLE_INFEASIBILITY:  # (3.12)
        return penalty, np.inf
    # The test for infeasibility needs no smaller residual, and a smaller ρ would only make the QP ill-conditioned.
    residual = max(_infeasibility_residual(problem, point, d_bar.y), INFEASIBILITY_TOLERANCE)
    square = residual * residual
    return min(max(penalty, 1 / (constants.kappa_rho * square)), MAX_PENALTY), constants.kappa_lambda * square


def _infeasibility_residual(problem: Problem, point: Point, y: Array) -> float:
    """R_inf: the KKT error of the problem of minimising the violation, for its multipliers y."""
    gradient = transposed_product(point.J, y)
    complementarity = np.abs(point.signed_violation[problem.n :]) + y * complementarity_gaps(point, y)
    return max(norm_inf(gradient * max_descent_moves(problem, point, gradient)), norm_inf(complementarity))


def _optimality_step(
    solver: QPSolver,
    feasibility_qp: QP,
    point: Point,
    d_bar: Step,
    hessian: HessianModel,
    penalty: float,
    max_gap: float,
    constants: Constants,
) -> tuple[QP, Step | None]:
    """(3.9): the constraints that the feasibility step satisfies must hold, and the others are elastic."""
    if d_bar.violated is None:
        qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
        return qp, solver.solve(qp, hessian.multipliers)
    # With λ̂ = λ̄ + ρ y, the Hessian H(x, ρ, λ̂) is that of (3.7) plus ρ times the Lagrangian's for y.
    y: Array | None = None
    if hessian.is_exact and hessian.multipliers is not None:
        y = hessian.multipliers[point.x.size :]
        y = y * min(1.0, max_gap * penalty / (norm_inf(y) or 1.0))  # (3.14)
    H = hessian.for_subproblem(point, y)
    if d_bar.violation > constants.theta * point.v:  # the linearised constraints are far from consistent
        H = H + feasibility_qp.H * penalty
    qp = QP(H, point.g, point.J, point.lower, point.upper, np.where(d_bar.violated, penalty, np.inf))
    return qp, solver.solve(qp, penalty * d_bar.multipliers)


def _search_direction(point: Point, d_bar: Step | None, d_hat: Step | None, constants: Constants) -> tuple[Step, float]:
    """(3.10) and (3.11): a convex combination of the two steps, and its weight on the feasibility step."""
    if d_bar is None or d_hat is None:
        only_step = d_hat or d_bar
        assert only_step is not None
        return only_step, 0.0
    target = point.v - constants.beta * (point.v - d_bar.violation)
    if d_hat.violation <= target:
        return d_hat, 0.0
    weight, violation = blend(point, d_bar.d, d_hat.d, target)
    direction = Step(weight * d_bar.d + (1 - weight) * d_hat.d, np.append(np.zeros(d_hat.d.size), d_hat.y))
    direction.violation = violation
    return direction, weight


def _forgoes_too_much_feasibility(point: Point, d_bar: Step, d_hat: Step) -> bool:
    possible_decrease = point.v - d_bar.violation
    is_resolved = possible_decrease > MIN_RESOLVED_DECREASE * point.v
    return is_resolved and d_hat.violation - d_bar.violation > MAX_FORGONE_FEASIBILITY * possible_decrease


def _second_penalty_update(
    qp: QP, direction: Step, slope: float, v_decrease: float, weight: float, penalty: float, constants: Constants
) -> float:
    """A penalty above the multipliers, for which `direction` is one of descent for the merit function.

    Along it the objective has this `slope`, and the linearised violation falls by `v_decrease`.
    """
    fraction = 1 - constants.epsilon
    if direction.multiplier_norm > penalty and not direction.violation:  # (3.18)
        penalty = max(penalty / constants.delta, direction.multiplier_norm / fraction)
    if v_decrease > 0 and slope > fraction * penalty * v_decrease:  # (3.19)
        curvature = max(0.0, inner(direction.d, qp.H.dot(direction.d)))
        penalty = max(penalty / constants.delta, (slope + 0.5 * curvature) / (fraction * v_decrease))
    elif weight >= constants.omega:
        penalty /= constants.delta
    return penalty if penalty < MAX_PENALTY else MAX_PENALTY


class Squid(Method):
    name, columns = "squid", ("rho", "QPs")
    Constants = Constants

    def iterate(self, point: Point) -> Iterates:
        """Algorithm 1. As in the paper, `d_bar` is the feasibility step and `d_hat` the optimality step."""
        problem, solver, method_state, constants = self.problem, self.solver, self.state, self.constants
        hessian, violation_hessian = method_state.hessian, None
        penalty = method_state.penalty or 1 / constants.initial_rho
        needs_feasibility_step = was_slow = False
        while True:
            qps_before, d_bar, d_hat = solver.count, None, None
            if not needs_feasibility_step or point.v <= NEGLIGIBLE_INFEASIBILITY:
                qp, d_hat = consistent_step(
                    solver, point, hessian
                )  # Departure: (3.9) with no elastic constraint first.
            if d_hat is None:
                violation_hessian = violation_hessian or self.new_hessian(0.0)
                qp, d_bar = feasibility_step(problem, solver, point, violation_hessian)  # Step 2, (3.7)
                if d_bar is None:
                    return MethodExit(point, ExitReason.QP_FAILED)
                if is_least_violation(problem, point, d_bar.y):  # Step 3
                    is_minimum = violation_hessian.is_convex_at(point, d_bar.multipliers)
                    return MethodExit(point, certificate=d_bar.y, is_minimum=is_minimum)
                penalty, max_gap = _first_penalty_update(problem, point, d_bar, penalty, constants)  # Step 4
                if solver.count - qps_before < 2:  # Step 5
                    qp, d_hat = _optimality_step(solver, qp, point, d_bar, hessian, penalty, max_gap, constants)
            direction, weight = _search_direction(point, d_bar, d_hat, constants)  # Step 7
            yield Iterate(
                point, d_hat or without_multipliers(direction), (1 / penalty, solver.count - qps_before)
            )  # Step 6

            if d_bar is None:  # Departure: ρ may rise.
                penalty = decreased_penalty(method_state, penalty, direction.multiplier_norm / constants.delta)
            elif d_hat is not None and _forgoes_too_much_feasibility(point, d_bar, d_hat):  # Departure: ρ falls sooner.
                penalty *= 10
            slope, v_decrease = inner(point.g, direction.d), point.v - direction.violation
            penalty = _second_penalty_update(qp, direction, slope, v_decrease, weight, penalty, constants)  # Step 8
            method_state.penalty = penalty
            predicted = penalty * v_decrease - slope
            accepted = backtrack(
                problem, solver, qp, point, direction, penalty, predicted, constants.eta
            )  # Step 9, (3.20)
            if accepted is None:
                return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
            trial, alpha = accepted

            if violation_hessian is not None and d_bar is not None:
                violation_hessian.update(point, trial, d_bar, alpha)
            if d_hat is not None and (d_bar is None or d_bar.violation <= constants.theta * point.v):
                hessian.update(point, trial, d_hat, alpha)
            # Three signs that the linearised constraints are inconsistent, or poor models.
            is_slow = point.v > SIGNIFICANT_VIOLATION and trial.v > 0.5 * point.v
            was_inconsistent = d_bar is not None and d_bar.violated is not None
            needs_feasibility_step = alpha < POOR_MODEL_STEP_LENGTH or (is_slow and was_slow) or was_inconsistent
            point, was_slow = trial, is_slow
