"""Algorithm I, with the constants and the radius rule of Section 4."""

from __future__ import annotations

from ..._core.armijo import Accepted, armijo_search
from ..._core.constants import PaperConstants, constant
from ..._core.kkt import linear_violation
from ..._core.linalg.arrays import Array, inner, norm_inf
from ..._core.method import ExitReason, Iterate, Iterates, Method, MethodExit
from ..._core.penalty import MAX_PENALTY, elastic_subproblem, least_violation_step
from ..._core.point import Point
from ..._core.qp.problem import QP, Step

TAU = 0.5  # The factor by which Step 6 shortens a step.
LP_ACCURACY = 1e-8  # In (2.10), a smaller decrease counts as none. It is relative to a violation below one.


class Constants(PaperConstants):
    initial_penalty: float = constant(1.0, "π₁", "Algorithm I", "initial penalty parameter")
    penalty_factor: float = constant(10.0, "10", "Section 4", "factor by which the penalty rises", low=1)
    epsilon_1: float = constant(0.1, "ε₁", "(2.12)", "fraction of the LP's decrease that the step must make", high=1)
    epsilon_2: float = constant(0.1, "ε₂", "(2.13)", "fraction of the LP's decrease that the model must show", high=1)
    eta: float = constant(1e-4, "η", "(2.14)", "fraction of the predicted decrease in the Armijo condition", high=1)
    eta_1: float = constant(0.25, "η₁", "Section 4", "actual over predicted decrease below which Δ shrinks", high=1)
    eta_2: float = constant(0.75, "η₂", "Section 4", "actual over predicted decrease above which Δ grows", high=1)
    initial_radius: float = constant(1.0, "Δ₁", "(2.8)", "initial trust radius of the LP")
    min_radius: float = constant(1e-3, "Δ_min", "Step 7", "least trust radius")
    max_radius: float = constant(1e3, "Δ_max", "Step 7", "greatest trust radius")


class Steering(Method):
    name, columns = "steering", ("penalty", "radius")
    Constants = Constants

    def iterate(self, point: Point) -> Iterates:
        """Algorithm I. The stop of Step 1 is the judge's."""
        problem, solver, state, constants = self.problem, self.solver, self.state, self.constants
        penalty, radius = state.penalty or constants.initial_penalty, state.radius or constants.initial_radius
        while True:
            qp, step = self.penalty_step(point, penalty)  # Step 1
            if step is not None and not step.violation:  # Step 2
                penalty = self.penalty_for_consistent_step(step, penalty)
            elif step is not None:
                lp_step = least_violation_step(problem, solver, point, radius)  # Step 3, (2.8)
                if lp_step is None:
                    return MethodExit(point, ExitReason.QP_FAILED)
                if (certificate := self.infeasibility_certificate(point, step, lp_step, penalty)) is not None:
                    return MethodExit(point, certificate=certificate)
                while step and penalty < MAX_PENALTY and _must_steer(qp, point, step, lp_step, penalty, constants):
                    penalty *= constants.penalty_factor  # Steps 4 and 5
                    qp = elastic_subproblem(problem, qp, point, penalty)
                    growth = constants.penalty_factor if lp_step.violation else 1.0  # of violated rows' multipliers
                    step = solver.solve(qp, growth * step.multipliers)
            if step is None:
                return MethodExit(point, ExitReason.QP_FAILED)
            state.penalty, state.radius = penalty, radius
            yield Iterate(point, step, (penalty, radius))

            predicted = _model_decrease(qp, point, step, penalty, 1.0)
            accepted = self.line_search(point, qp, step, penalty, predicted)  # Step 6
            if accepted is None:
                return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
            trial, alpha = accepted
            if alpha < 1:
                predicted = _model_decrease(qp, point, step, penalty, alpha)
            actual = point.f - trial.f + penalty * (point.v - trial.v)
            radius = _next_radius(alpha * step.norm, actual, predicted, constants)  # Step 7
            self.hessian.update(point, trial, step, alpha)
            point = trial  # Step 8

    def penalty_step(self, point: Point, penalty: float) -> tuple[QP, Step | None]:
        """The subproblem (2.6), and its solution."""
        weights = self.problem.penalty_weights(penalty, point)
        qp = QP(self.hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper, weights)
        return qp, self.solver.solve(qp, self.hessian.multipliers)

    def penalty_for_consistent_step(self, step: Step, penalty: float) -> float:
        """Step 2: where the step meets the linearised constraints, the penalty stays."""
        return penalty

    def infeasibility_certificate(self, point: Point, step: Step, lp_step: Step, penalty: float) -> Array | None:
        """The LP's multipliers if (2.10) holds: the point is infeasible, and the LP lowers the violation no further."""
        is_infeasible = norm_inf(point.signed_violation) > self.tolerance
        is_stationary = point.v - lp_step.violation <= LP_ACCURACY * min(point.v, 1.0)
        return lp_step.y if is_infeasible and is_stationary else None

    def line_search(self, point: Point, qp: QP, step: Step, penalty: float, predicted: float) -> Accepted | None:
        """(2.14), where `predicted` is the model's decrease at the full step."""
        required = self.constants.eta * predicted
        return armijo_search(self.problem, self.solver, point, step.d, penalty, lambda alpha: alpha * required, TAU)


def _model_decrease(qp: QP, point: Point, step: Step, penalty: float, alpha: float) -> float:
    """q(0) - q(alpha * d), for the model (2.5) of the penalty function."""
    d = step.d
    violation = step.violation if alpha == 1 else linear_violation(point, alpha * point.J.dot(d))
    return penalty * (point.v - violation) - alpha * (inner(point.g, d) + 0.5 * alpha * inner(d, qp.H.dot(d)))


def _must_steer(qp: QP, point: Point, step: Step, lp_step: Step, penalty: float, constants: Constants) -> bool:
    """Whether one of the three steering conditions fails."""
    lp_decrease = point.v - lp_step.violation
    if step.violation and not lp_step.violation:  # (2.11)
        return True
    if point.v - step.violation < constants.epsilon_1 * lp_decrease:  # (2.12)
        return True
    return _model_decrease(qp, point, step, penalty, 1.0) < constants.epsilon_2 * penalty * lp_decrease  # (2.13)


def _next_radius(distance_moved: float, actual: float, predicted: float, constants: Constants) -> float:
    """The rule of Section 4, from the actual and the predicted decrease of the penalty function."""
    radius = distance_moved
    if actual < constants.eta_1 * predicted:
        radius = 0.5 * distance_moved
    elif actual > constants.eta_2 * predicted:
        radius = 2.0 * distance_moved
    return min(max(radius, constants.min_radius), constants.max_radius)
