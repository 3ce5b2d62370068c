"""RFSQP, feasible SQP with one tilted QP an iteration: Lawrence and Tits, SIAM Journal on Optimization 11 (2001).

This is the version of the paper's Section 4. Every inequality is a kept row, so the problem layer refuses
to call the objective outside them, in differences as well.
"""

from __future__ import annotations

from collections.abc import Generator
from math import inf, sqrt

import numpy as np

from .._hessian.exact import hessian_model
from .._hessian.quasi_newton import HessianModel
from .._linalg.arrays import EPS, Array, inner, norm_inf, row_maxima
from .._qp.problem import QP, Step
from .._qp.solver import QPSolver
from .._scaled.point import Point
from .._scaled.problem import ScaledProblem
from .._sqp.kkt_error import NEGLIGIBLE_INFEASIBILITY, bounds_admitting_zero, is_least_violation
from .._sqp.line_search import (
    backtracked_length,
    evaluate_trial,
    merit_error,
    second_order_correction,
    snap_to_bounds,
    step_length_range,
)
from .._sqp.parameters import PaperConstants, constant
from .._sqp.penalty import decreased_penalty, feasibility_step, step_past_rounding, without_multipliers
from .._sqp.projection import locate_keeping_feasible, project_keep_feasible, rounding_margins
from .._sqp.protocol import ExitReason, Iterate, Iterates, MethodExit, MethodState

SUMMARY = """Minimise by RFSQP, an SQP method whose iterates all satisfy the inequalities.

    The objective is never called where an inequality or a bound is violated, so it need not be defined there
    (Lawrence and Tits, SIAM J. Optim. 11, 2001)."""
COLUMNS = ("phase", "tilt")
KEEPS_FEASIBLE = True

JAMMED = 1e-2  # a step towards the equalities that is cut to this share is followed by one of the first phase
TELLING = 1e-3  # a step, relative to the size of x, that is too long for a row's curvature to hide in its errors
LEAST_OBJECTIVE = 0.1  # the objective's multiplier in (2.3), below which the tilts alone hold the step back
LEAST_PENALTY = 1e-8  # so that the violation must fall even where the objective is flat
UNBENT = 1e-5  # a step so short that the margin of its correction would be lost in rounding
MOST_COST = 0.1  # of the step's gain, that the correction's margin, or the equalities that it still misses, may cost
ARMIJO = 1e-4  # the share of the predicted gain in feasibility that a step of the first phase must earn


class Constants(PaperConstants):
    alpha: float = constant(0.1, "α", "Step 2", "share of the predicted decrease that a trial must earn", high=0.5)
    beta: float = constant(0.5, "β", "Step 2", "factor by which the arc search backs off", high=1)
    tau: float = constant(2.5, "τ", "QPᶜ", "power of the step's length by which the correction aims inside", 2, 3)
    epsilon_l: float = constant(1e-2, "ε_ℓ", "Step 3", "length of step below which the tilts shrink")
    c_min: float = constant(1e-3, "C_min", "Step 3", "least factor of a tilt")
    c_max: float = constant(1e3, "C_max", "Step 3", "greatest factor of a tilt")
    delta_c: float = constant(2.0, "δ_c", "Section 4", "by which such a factor changes", low=1)
    d_max: float = constant(10.0, "D", "Step 3", "longest least-squares estimate to trust, relative to ε_ℓ")


def iterate(
    problem: ScaledProblem, solver: QPSolver, point: Point, method_state: MethodState, constants: Constants
) -> Iterates:
    """Algorithm RFSQP, with a step of the first phase wherever it has none to offer."""
    hessian, feasibility = method_state.hessian, None
    tilts, penalty = _Tilts(problem, constants), method_state.penalty or 0.0
    while True:
        found, step = None, None
        if problem.may_call_objective(point):
            room = _Room(problem, point)
            qp, step = _tilted_step(solver, point, hessian, room, tilts, penalty)  # Step 1(i)
        if step is not None:
            yield Iterate(point, step, (2, tilts.greatest()))
            method_state.penalty = penalty = _equality_penalty(problem, method_state, point, step, penalty)
            d = snap_to_bounds(problem, point, step)
            full, bend = _maratos_correction(problem, solver, qp, point, step, d, room, tilts, constants)  # Step 1(ii)
            found = _arc_search(problem, solver, point, d, bend, full, penalty, constants)  # Step 2
        if found is not None and step is not None:
            trial, length, blocking = found
            hessian.update(point, trial, step, length)  # Step 3(ii)
            tilts.update(solver, hessian, trial, step, length, blocking)  # Step 3(iii)
            point = trial
            if length > JAMMED or point.v <= NEGLIGIBLE_INFEASIBILITY:
                continue
        if point.v <= NEGLIGIBLE_INFEASIBILITY and problem.may_call_objective(point):
            return MethodExit(
                point,
                _why_stuck(
                    problem, solver, point, ExitReason.QP_FAILED if step is None else ExitReason.LINE_SEARCH_FAILED
                ),
            )
        feasibility = feasibility or hessian_model(problem, solver, weight=0.0)
        outcome = yield from _first_phase(problem, solver, point, feasibility, is_new=found is not None or step is None)
        if isinstance(outcome, MethodExit):
            return outcome
        point = outcome


class _Tilts:
    """Section 4: each row's tilt is its factor C times `size`. Ours: a row that acts linearly needs none."""

    def __init__(self, problem: ScaledProblem, constants: Constants) -> None:
        self.constants, self.equal = constants, problem.equal
        self.nonlinear = self.curved = problem.user.is_nonlinear() & (
            False if problem.keep_feasible is None else problem.keep_feasible
        )
        self.count = np.count_nonzero(self.curved)
        self.is_sure = not self.count  # that every row which may be curved is so
        self.factors, self.size = np.ones(problem.m), constants.epsilon_l**2

    def greatest(self) -> float:
        return self.size * norm_inf(self.factors) if self.count else 0.0

    def observe(self, point: Point, full: Point, d: Array, room: _Room, error: float) -> None:
        """Notes which rows kept to their linearisation, as far as rounding and the `error` of differences can tell."""
        if (length := norm_inf(d)) > TELLING * point.typical_norm and not self.is_sure:
            bends = np.abs(full.c - point.c - point.J.dot(d)) > (10 * error + 1e-11) * length * room.slopes
            self.curved = self.nonlinear & bends
            self.count = np.count_nonzero(self.curved)
            self.is_sure = self.count == np.count_nonzero(self.nonlinear)

    def update(
        self, solver: QPSolver, hessian: HessianModel, point: Point, step: Step, length: float, blocking: Array | None
    ) -> None:
        """More tilt for the rows that blocked the step, and less for all if only the objective did."""
        constants = self.constants
        if length < 1 and blocking is None:
            self.factors = np.maximum(self.factors / constants.delta_c, constants.c_min)
        elif length < 1 and blocking is not None:
            self.factors = np.minimum(np.where(blocking, constants.delta_c, 1.0) * self.factors, constants.c_max)
        if self.count:
            self.size = self._estimate(solver, hessian, point, step) ** 2

    def _estimate(self, solver: QPSolver, hessian: HessianModel, point: Point, step: Step) -> float:
        """Near a solution, the length of LSᴱ: the next step on the limits that held the last one."""
        constants, held = self.constants, step.multipliers
        length = sqrt(inner(step.d, step.d))
        if length >= constants.epsilon_l:
            return constants.epsilon_l
        estimate = solver.solve_on(QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper), held)
        if estimate is None or np.count_nonzero((estimate.multipliers * held < 0) > self.equal):  # λᴱ ≥ 0
            return length
        estimated = sqrt(inner(estimate.d, estimate.d))
        return estimated if estimated <= constants.d_max * constants.epsilon_l else length


class _Room:
    """Moves the limits of a QP's inequalities inside: past rounding at least, and never past one another."""

    def __init__(self, problem: ScaledProblem, point: Point) -> None:
        self.problem = problem
        if problem.keep_feasible is not None:
            self.slopes = row_maxima(point.J)
            self.rounding = rounding_margins(point, self.slopes)

    def inward(self, qp: QP, extra: Array | None = None) -> QP:
        problem = self.problem
        if problem.keep_feasible is None:
            return qp
        margins = np.zeros(qp.lower.size)
        margins[problem.n :] = np.minimum(self.rounding if extra is None else self.rounding + extra, problem.max_margin)
        return QP(qp.H, qp.g, qp.J, qp.lower + margins, qp.upper - margins, None, qp.dual_regularization)


def _tilted_step(
    solver: QPSolver, point: Point, hessian: HessianModel, room: _Room, tilts: _Tilts, penalty: float
) -> tuple[QP, Step | None]:
    """The QP of Section 4, with γ at its optimal value: the predicted change of the merit, g @ d - penalty * v."""
    n, guess = point.x.size, hessian.multipliers
    qp = QP(hessian.for_subproblem(point), point.g, point.J, point.lower, point.upper)
    if tilts.count:
        eta = tilts.curved * tilts.factors * tilts.size
        inner_qp = room.inward(qp, eta * (penalty * point.v) if point.v else None)
        eta = np.copysign(eta, point.lower[n:] + point.upper[n:])
        step = solver.solve_tilted(inner_qp, -eta, guess)  # away from the nearer limit
        if step is not None and (mu := 1 + inner(step.y, eta)) > LEAST_OBJECTIVE:  # (2.3)
            step.multipliers /= mu
        else:  # as where the rows leave no interior
            step = None
    else:
        step = solver.solve(room.inward(qp), guess)
    if step is None and room.problem.keep_feasible is not None:
        step = solver.solve(qp, guess)
    if step is None and point.v <= NEGLIGIBLE_INFEASIBILITY:
        return step_past_rounding(solver, qp, point)
    return qp, step


def _equality_penalty(
    problem: ScaledProblem, method_state: MethodState, point: Point, step: Step, penalty: float
) -> float:
    """Ours: the weight of the equalities' violation in the merit function, above their multipliers."""
    needed = 1.1 * (step.multiplier_norm if problem.keep_feasible is None else norm_inf(step.y[~problem.keep_feasible]))
    if point.v:
        needed = max(needed, LEAST_PENALTY)
    return needed if needed > penalty else decreased_penalty(method_state, penalty, needed)


def _maratos_correction(
    problem: ScaledProblem, solver: QPSolver, qp: QP, point: Point, step: Step, d: Array, room: _Room, tilts: _Tilts,
    constants: Constants,
) -> tuple[Point | None, Array | None]:  # fmt: skip
    """QPᶜ: the arc's end if it is known, and its bend, which ends a little inside the rows that x + d shows curved."""
    if not problem.user.functions or step_length_range(problem, point, d, step.norm)[0] < 1:
        return None, None
    full, inward = problem.locate(point.x + d), None
    if problem.keep_feasible is not None and full.v < inf:
        tilts.observe(point, full, d, room, point.gradient_error)
    is_close = full.v <= 1e-14 + 1e-2 * point.v and not (tilts.count and step.multiplier_norm and step.norm > UNBENT)
    if full.v == inf or (is_close and problem.may_call_objective(full)):
        return full, None
    if tilts.count:
        length = step.norm / point.typical_norm
        inward = tilts.curved * room.slopes * (point.typical_norm * min(1e-2 * length, length**constants.tau))
        cost, gain = inner(np.abs(step.y), inward), max(0.0, -inner(point.g, d))
        if cost > MOST_COST * gain:  # Ours.
            inward *= MOST_COST * gain / cost
    corrected = second_order_correction(solver, room.inward(qp, inward), point, full, step.multipliers)
    if corrected is None:
        return full, None
    bent = problem.locate(point.x + (moved := snap_to_bounds(problem, point, corrected)))
    if (
        problem.may_call_objective(bent)
        and -MOST_COST * inner(point.g, d) < step.multiplier_norm * bent.v < 0.5 * step.multiplier_norm * full.v
    ):
        # Ours: equalities that are still missed at a real cost get a second correction.
        again = (
            second_order_correction(solver, room.inward(qp, inward), point, bent, step.multipliers)
            if bent.v > point.v
            else None
        )
        if again is not None:
            return None, snap_to_bounds(problem, point, again) - d
    return bent, moved - d


def _arc_search(
    problem: ScaledProblem, solver: QPSolver, point: Point, d: Array, bend: Array | None, full: Point | None,
    penalty: float, constants: Constants,
) -> tuple[Point, float, Array | None] | None:  # fmt: skip
    """The first point of the arc that is feasible and lower, its length, and the rows that shortened it."""
    predicted, blocking = max(0.0, penalty * point.v - inner(point.g, d)), None
    length, shortest = step_length_range(problem, point, d)
    error = merit_error(problem, point, penalty)
    level = point.f + penalty * point.v + error
    # Past the first halving, a trial is worth its calls only if the gain that it promises would show.
    while length >= shortest and (length > 0.3 or length * predicted > 10 * error):
        move = d if length == 1 else length * d
        move = move if bend is None else move + length**2 * bend
        trial, full = full or problem.locate(point.x + move), None
        if not problem.may_call_objective(trial):  # the constraints come first, and the objective only if they hold
            blocking = (trial.signed_violation[problem.n :] != 0) | (False if blocking is None else blocking)
            trial = project_keep_feasible(problem, solver, point, trial)
        if trial.key == point.key:
            return None
        change = evaluate_trial(problem, point, trial).f + penalty * trial.v - level
        is_lower = change <= -constants.alpha * length * predicted and not _rises(problem, point, trial)
        if is_lower and problem.differentiate(trial):
            return trial, length, blocking
        length = min(constants.beta * length, backtracked_length(length, predicted, change) if change < inf else inf)
    return None


def _rises(problem: ScaledProblem, point: Point, trial: Point) -> bool:
    """Without nonlinear equalities the objective must fall from a feasible point, but for measured noise."""
    if trial.f <= point.f + problem.noise or point.v > 1e-12:
        return False
    return not np.count_nonzero(problem.user.is_nonlinear() & problem.equal[problem.n :])


def _why_stuck(problem: ScaledProblem, solver: QPSolver, point: Point, reason: ExitReason) -> ExitReason:
    if problem.keep_feasible is None:
        return reason
    qp = QP(HessianModel(problem).for_subproblem(point), point.g, point.J, *bounds_admitting_zero(point))
    room = _Room(problem, point)
    return ExitReason.NO_INTERIOR if solver.solve(room.inward(qp, 1e6 * room.rounding)) is None else reason


def _first_phase(
    problem: ScaledProblem, solver: QPSolver, point: Point, hessian: HessianModel, is_new: bool
) -> Generator[Iterate, None, Point | MethodExit]:
    """Ours: one SQP step on the 1-norm of the violation, which needs no objective. Returns the point or a halt."""
    qp, step = feasibility_step(problem, solver, point, hessian)
    if step is None:
        return MethodExit(point, ExitReason.QP_FAILED)
    if is_least_violation(problem, point, step.y):
        return MethodExit(point, certificate=step.y, is_minimum=hessian.is_convex_at(point, step.multipliers))
    if is_new:
        yield Iterate(point, without_multipliers(step), (1, None), may_stop=False)
    d, bend, gain = snap_to_bounds(problem, point, step), None, point.v - step.violation
    length, shortest = step_length_range(problem, point, d)
    may_correct, was_inside = length == 1 and bool(problem.user.functions), problem.may_call_objective(point)
    aims_inside = was_inside or not step.violation
    while length >= shortest:
        move = length * d if bend is None else length * d + length**2 * bend
        trial = locate_keeping_feasible(problem, solver, point, move) if aims_inside else problem.locate(point.x + move)
        is_lower = trial.v <= (1 + 4 * EPS) * point.v - ARMIJO * length * gain and trial.key != point.key
        if is_lower and _is_usable(problem, trial, was_inside):
            hessian.update(point, trial, step, length)
            return trial
        if (
            may_correct
            and trial.v < inf
            and (corrected := second_order_correction(solver, qp, point, trial, step.multipliers))
        ):
            bend = corrected.d - d
        else:
            length = backtracked_length(length, gain, trial.v - point.v)
        may_correct = False
    return MethodExit(
        point,
        ExitReason.LINE_SEARCH_FAILED
        if point.v > NEGLIGIBLE_INFEASIBILITY
        else _why_stuck(problem, solver, point, ExitReason.LINE_SEARCH_FAILED),
    )


def _is_usable(problem: ScaledProblem, trial: Point, was_inside: bool) -> bool:
    """Once inside the inequalities the iterates stay there, and there the objective must be defined."""
    is_allowed = problem.complete(trial).f < inf if problem.may_call_objective(trial) else not was_inside
    return is_allowed and problem.differentiate(trial)
