"""Algorithm 1: the steering, predictor and accelerator steps, and the updates of the penalty parameter."""

from __future__ import annotations

from math import inf

import numpy as np

from ..._core.hessian import HessianModel
from ..._core.linalg.arrays import Array, Hessian, bound_violation, inner, norm_1, norm_inf
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.penalty import MAX_PENALTY, blend, elastic_subproblem, least_violation_step
from ..._core.point import Point
from ..._core.problem import Problem
from ..._core.qp.problem import QP, Step
from ..._core.qp.solver import QPSolver
from ..common.kkt_error import NEGLIGIBLE_INFEASIBILITY
from ..common.line_search import MAX_RELATIVE_STEP, snap_to_bounds
from ..common.penalty import certificate_among, consistent_step, decreased_penalty
from .constants import Constants
from .line_search import Acceptance, Direction, FilterEntry, is_acceptable, trial_points

FIRST_FILTER_VIOLATION = 10.0  # The filter admits no violation above this, or above this many times the first.
MIN_PREDICTOR_DECREASE = 0.5  # σ rises tenfold while the predictor makes less than this of the steering decrease.


def _steering_and_predictor(
    problem: Problem, solver: QPSolver, point: Point, hessian: HessianModel, penalty: float, radius: float
) -> tuple[QP, Step | None, Step | None]:
    """Lines 5 and 8: the predictor's subproblem, the steering step and the predictor step."""
    qp, predictor = consistent_step(solver, point, hessian)  # (2.12a)
    if point.v <= NEGLIGIBLE_INFEASIBILITY or (predictor is not None and predictor.norm <= radius):
        return qp, predictor, predictor  # Departure: this predictor solves the steering LP too.
    steering = least_violation_step(problem, solver, point, radius)  # (2.10)
    if steering is not None and (steering.violation or predictor is None):
        elastic_qp = elastic_subproblem(problem, qp, point, penalty)  # (2.12b)
        if (elastic := solver.solve(elastic_qp, hessian.multipliers)) is not None:  # it may be unbounded
            return elastic_qp, steering, elastic
    return qp, steering, predictor


def _search_direction(
    problem: Problem, point: Point, steering: Step, predictor: Step, constants: Constants
) -> Direction:
    """(2.15) and (2.16): the convex combination nearest the predictor that keeps enough of the steering decrease."""
    steering_decrease = point.v - steering.violation
    target = point.v - constants.eta_v * steering_decrease
    if predictor.violation <= target or predictor is steering:
        s, violation = snap_to_bounds(problem, point, predictor), predictor.violation
    else:
        weight, violation = blend(point, steering.d, predictor.d, target)
        s = weight * steering.d + (1 - weight) * predictor.d
    return Direction(s, -inner(point.g, s), point.v - violation, steering_decrease)


def _penalty_for_descent(direction: Direction, penalty: float, constants: Constants) -> float:
    """(2.19): a penalty parameter for which the direction is one of descent for the penalty function."""
    denominator = direction.v_decrease - constants.eta_sigma * direction.steering_decrease
    if denominator <= 0 or direction.f_decrease + penalty * denominator >= 0:
        return penalty
    return min(max(penalty + constants.penalty_increase, -direction.f_decrease / denominator), MAX_PENALTY)


def _accelerator_step(
    solver: QPSolver, qp: QP, H: Hessian, point: Point, predictor: Step, radius: float
) -> Array | None:
    """(2.25): the minimiser of the model with the exact Hessian H on the predictor's working set, within the radius."""
    d = predictor.d
    step = solver.solve_on(QP(H, qp.g, qp.J, qp.lower, qp.upper, qp.weights), predictor.multipliers)
    if step is None:
        return None
    distance = float(np.linalg.norm(step.d - d))
    if distance <= 1e-6 * norm_inf(d):  # the predictor had the exact Hessian already
        return None
    accelerator = d + min(1.0, radius / distance, MAX_RELATIVE_STEP * point.typical_norm / distance) * (step.d - d)
    violation = norm_1(bound_violation(accelerator, qp.lower[: d.size], qp.upper[: d.size]))
    violation += norm_1(qp.signed_violation(accelerator))
    return accelerator if violation <= predictor.violation + NEGLIGIBLE_INFEASIBILITY else None


def _next_penalty(
    qp: QP, point: Point, predictor: Step, direction: Direction, penalty: float, constants: Constants
) -> float:
    """(2.36)."""
    if not predictor.violation:
        return penalty

    def model_decrease(d: Array, v_decrease: float) -> float:
        return penalty * v_decrease - float(point.g.dot(d) + 0.5 * d.dot(qp.H.dot(d)))

    predictor_decrease = point.v - predictor.violation
    required = constants.eta_phi * model_decrease(predictor.d, predictor_decrease)
    if model_decrease(direction.s, direction.v_decrease) < required:
        penalty += constants.penalty_increase
    if predictor_decrease < MIN_PREDICTOR_DECREASE * direction.steering_decrease:  # Departure: σ rises faster.
        return min(10 * penalty, MAX_PENALTY)
    return penalty


def _next_radius(distance_moved: float, alpha: float, constants: Constants) -> float:
    """Departure: the steering LP may look well beyond a full step, and only a little beyond a shortened one."""
    factor = MAX_RELATIVE_STEP if alpha == 1 else 2
    return min(max(factor * distance_moved, constants.min_radius), constants.max_radius)


class Fisqp(Method):
    name, columns = "fisqp", ("penalty", "kind")
    Constants = Constants

    def iterate(self, point: Point) -> Iterates:
        """Algorithm 1. `kind` is that of the last accepted pair: "v", "o", "b" or "p"."""
        problem, solver, method_state, constants = self.problem, self.solver, self.state, self.constants
        hessian = method_state.hessian
        predictor_hessian = (
            self.new_hessian(may_be_exact=False) if constants.bfgs_predictor and hessian.is_exact else hessian
        )
        penalty, radius = method_state.penalty or constants.initial_penalty, constants.max_radius
        entries = [FilterEntry(FIRST_FILTER_VIOLATION * max(1.0, point.v), -inf)]
        in_penalty_mode, kind = False, None
        while True:
            qp, steering, predictor = _steering_and_predictor(
                problem, solver, point, predictor_hessian, penalty, radius
            )
            if steering is None or predictor is None:
                return MethodExit(point, ExitReason.QP_FAILED)
            if steering.violation:  # line 7
                certificate = certificate_among(problem, point, predictor.y / penalty, steering.y)
                if certificate is not None:
                    return MethodExit(point, certificate=certificate)
            yield Iterate(point, predictor, (penalty, kind))  # line 9

            direction = _search_direction(problem, point, steering, predictor, constants)  # line 11
            if not predictor.violation:  # Departure: σ may fall.
                penalty = decreased_penalty(method_state, penalty, 4 * predictor.multiplier_norm)
            penalty = _penalty_for_descent(direction, penalty, constants)  # line 12
            H = hessian.exact(point, predictor.y) if hessian.is_exact else qp.H
            accelerator = None
            if hessian.is_exact and constants.accelerate:  # line 13
                accelerator = _accelerator_step(solver, qp, H, point, predictor, constants.accelerator_radius)

            acceptance = Acceptance(problem, point, direction, H, penalty, entries, constants)
            trials = trial_points(problem, solver, qp, point, predictor, direction.s, accelerator, constants.xi)
            if (accepted := acceptance.first_accepted(trials, in_penalty_mode)) is None:  # lines 15 to 33
                return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
            trial, alpha, kind = accepted
            if kind in ("v", "b"):
                entries.append(acceptance.current_entry(alpha))
            in_penalty_mode = kind == "b" or (kind == "p" and not is_acceptable(trial, entries))

            method_state.penalty = penalty = _next_penalty(
                qp, point, predictor, direction, penalty, constants
            )  # line 34
            radius = _next_radius(norm_inf(trial.x - point.x), alpha, constants)
            hessian.update(point, trial, predictor, alpha)
            if predictor_hessian is not hessian:
                predictor_hessian.update(point, trial, predictor, alpha)
            point = trial
