"""The line-search exact penalty method with steering rules: Byrd, López-Calva and Nocedal, Mathematical
Programming 133 (2012). Equation numbers are the paper's."""

from __future__ import annotations

from .._linalg.arrays import inner
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.line_search import backtrack, linear_violation
from .._sqp.parameters import PaperConstants, constant
from .._sqp.penalty import MAX_PENALTY, certificate_among, consistent_step, decreased_penalty, least_violation_step
from .._sqp.protocol import ExitReason, Iterate, Iterates, MethodExit, MethodState

SUMMARY = """Minimise by an exact penalty SQP method that steers its own penalty.

    Its subproblems have a solution even where the linearised constraints have none (Byrd, López-Calva and Nocedal,
    Math. Program. 133, 2012)."""
COLUMNS = ("penalty", "radius")


class Constants(PaperConstants):
    initial_penalty: float = constant(1.0, "π₁", "Algorithm I", "first weight of the violation")
    penalty_factor: float = constant(10.0, "10", "Section 4", "factor by which the penalty rises", low=1)
    epsilon_1: float = constant(0.1, "ε₁", "(2.12)", "share of the LP's gain that the step must make", high=1)
    epsilon_2: float = constant(0.05, "ε₂", "(2.13)", "share of it that the model must show", high=1)
    eta: float = constant(1e-4, "η", "(2.14)", "share of the predicted decrease that a trial must earn", high=1)
    eta_1: float = constant(0.25, "η₁", "Section 4", "agreement with the model below which Δ shrinks", high=1)
    eta_2: float = constant(0.75, "η₂", "Section 4", "agreement with the model above which Δ grows", high=1)
    initial_radius: float = constant(1.0, "Δ₁", "(2.8)", "first radius of the LP")
    min_radius: float = constant(1e-3, "Δ_min", "Step 7", "least radius")
    max_radius: float = constant(1e3, "Δ_max", "Step 7", "greatest radius")


def iterate(
    problem: ScaledProblem, solver: QPSolver, point: Point, method_state: MethodState, constants: Constants
) -> Iterates:
    """Algorithm I."""
    hessian = method_state.hessian
    penalty = method_state.penalty or constants.initial_penalty
    radius = method_state.numbers.get("radius", constants.initial_radius)
    while True:
        qp = QP(
            hessian.for_subproblem(point),
            point.g,
            point.J,
            point.lower,
            point.upper,
            problem.penalty_weights(penalty, point),
        )
        step = solver.solve(qp, hessian.multipliers)  # Step 1, (2.6)
        if step is None:  # Ours: without curvature the model may be unbounded, until the penalty is high enough.
            qp, step = consistent_step(solver, point, hessian)
        if step is not None and step.violation:  # Step 2
            if (best := least_violation_step(problem, solver, point, radius)) is None:  # Step 3, (2.8)
                return MethodExit(point, ExitReason.QP_FAILED)
            if (certificate := certificate_among(problem, point, step.y / penalty, best.y)) is not None:  # (2.10)
                return MethodExit(point, certificate=certificate)
            while step is not None and penalty < MAX_PENALTY and _must_steer(qp, point, step, best, penalty, constants):
                penalty *= constants.penalty_factor  # Steps 4 and 5
                qp = QP(qp.H, qp.g, qp.J, qp.lower, qp.upper, problem.penalty_weights(penalty, point))
                step = solver.solve(qp, constants.penalty_factor * step.multipliers)
        elif step is not None and step.multiplier_norm > penalty:  # violated by less than the QP solver can tell
            penalty = min(constants.penalty_factor * step.multiplier_norm, MAX_PENALTY)
        elif step is not None:
            penalty = decreased_penalty(method_state, penalty, 2 * step.multiplier_norm)
        if step is None:
            return MethodExit(point, ExitReason.QP_FAILED)
        method_state.penalty, method_state.numbers["radius"] = penalty, radius
        yield Iterate(point, step, (penalty, radius))

        predicted = _model_decrease(qp, point, step, penalty, 1.0)
        found = backtrack(problem, solver, qp, point, step, penalty, predicted, constants.eta)  # Step 6, (2.14)
        if found is None:
            return MethodExit(point, ExitReason.LINE_SEARCH_FAILED)
        trial, length = found
        if length < 1:
            predicted = _model_decrease(qp, point, step, penalty, length)
        actual = point.f - trial.f + penalty * (point.v - trial.v)
        radius = _next_radius(length * step.norm, actual, predicted, constants)  # Step 7
        hessian.update(point, trial, step, length)
        point = trial


def _model_decrease(qp: QP, point: Point, step: Step, penalty: float, length: float) -> float:
    """q(0) - q(length * d), for the model (2.5)."""
    d = step.d
    violation = step.violation if length == 1 else linear_violation(point, length * point.J.dot(d))
    return penalty * (point.v - violation) - length * (inner(point.g, d) + 0.5 * length * inner(d, qp.H.dot(d)))


def _must_steer(qp: QP, point: Point, step: Step, best: Step, penalty: float, constants: Constants) -> bool:
    """Whether one of the three steering conditions fails."""
    possible = point.v - best.violation
    if step.violation and not best.violation:  # (2.11)
        return True
    if point.v - step.violation < constants.epsilon_1 * possible:  # (2.12)
        return True
    return _model_decrease(qp, point, step, penalty, 1.0) < constants.epsilon_2 * penalty * possible  # (2.13)


def _next_radius(moved: float, actual: float, predicted: float, constants: Constants) -> float:
    factor = 0.5 if actual < constants.eta_1 * predicted else 2.0 if actual > constants.eta_2 * predicted else 1.0
    return min(max(factor * moved, constants.min_radius), constants.max_radius)
